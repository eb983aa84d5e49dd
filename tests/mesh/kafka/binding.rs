//! A service that is asked on one topic and answers on another.

use super::Cluster;
use serde_json::json;

const QUOTE: &str = "{service: s, output: '${ x }', states: {ask: {call: home/quote, with: '${ input }', as: x}}}";

#[tokio::test]
async fn replies_faults_silence_and_oversize_requests() {
    let cluster = Cluster::new();
    let mut mesh = cluster.mesh(QUOTE, &["home"]).await;
    let request = cluster.create("requests", 1).await;
    let reply = cluster.create("replies", 2).await;
    let binding = format!("kafka: {{request: {request}, reply: {reply}}}, attempts: 2, backoff: 10ms");
    mesh.offer("home/quote", &format!("{{{binding}}}"));
    mesh.offer("home/silent", &format!("{{{binding}, timeout: 300ms}}"));
    mesh.start(&["home"]).await;
    mesh.home.deploy(QUOTE).await;
    let mut seen = 0;
    let mut next_request = async || {
        seen += 1;
        cluster.until_read("requests", seen).await.remove(seen - 1)
    };

    let id = mesh.home.start(json!({"km": 5})).await;
    let first = next_request().await;
    assert_eq!(
        (&first.value[..], &first.headers["reply-to"]),
        (&br#"{"km":5}"#[..], &reply)
    );
    assert!(first.key == first.headers["correlation-id"] && first.headers["traceparent"].starts_with("00-"));
    cluster.write("replies", 0, "somebody else's", "1", &[]).await;
    cluster
        .write("replies", 0, &first.key, "", &[("selfserv-fault", "unavailable")])
        .await;
    assert_eq!(next_request().await.key, first.key);
    cluster
        .write("replies", 1, "", "10", &[("correlation-id", &first.key)])
        .await;
    cluster.write("replies", 1, &first.key, "11", &[]).await;
    assert_eq!(mesh.home.output(&id).await, 10);

    let oversize = format!("\"{}\"", "x".repeat(4 << 20));
    let sold_out = [("selfserv-fault", "sold_out")];
    for (value, headers, fault) in [
        (r#"{"message": "none"}"#, &sold_out[..], "sold_out"),
        ("<ok/>", &[], "bad_reply"),
        (&oversize, &[], "too_large"),
    ] {
        let id = mesh.home.start(json!(1)).await;
        cluster
            .write("replies", 0, &next_request().await.key, value, headers)
            .await;
        assert_eq!(mesh.home.end(&id).await["fault"]["type"], fault);
    }
    assert_eq!(mesh.home.fault(json!("x".repeat(1_100_000))).await["type"], "too_large");
    mesh.home.deploy(&QUOTE.replace("quote", "silent")).await;
    let fault = mesh.home.fault(json!(1)).await;
    assert!(
        fault["type"] == "unavailable" && fault["message"].as_str().unwrap().contains("no answer within"),
        "{fault}"
    );
}
