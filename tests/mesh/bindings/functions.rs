//! Rust functions, in a node that this process embeds.

use super::assert_fault;
use selfserv_node::mesh::{Call, Mesh, Service};
use selfserv_node::{Fault, Host, Hosting, Source, StartOptions, instance_json};
use serde_json::{Value, json};
use std::sync::{Arc, Mutex};
use std::time::Duration;

#[tokio::test]
async fn each_way_to_return_is_a_result_or_a_fault() {
    let calls = Arc::<Mutex<Vec<Call>>>::default();
    let record = calls.clone();
    let mut service = Service::function(move |call: Call| {
        record.lock().unwrap().push(call.clone());
        async move {
            match call.request.as_str().unwrap() {
                "refuse" => Err(Fault {
                    data: "not JSON".into(),
                    ..Fault::new("sold_out", "none left")
                }),
                "panic" => panic!("on purpose"),
                "hang" => std::future::pending().await,
                "large" => Ok(json!("x".repeat(5 << 20))),
                "deep" => Ok((0..110).fold(json!(1), |inner, _| json!([inner]))),
                other => Ok(json!([other])),
            }
        }
    });
    (service.timeout, service.attempts, service.backoff) = (Duration::from_millis(200), 2, Duration::ZERO);
    let mut mesh = Mesh::single("n");
    let data = tempfile::tempdir().unwrap();
    assert!(mesh.offer("elsewhere/work", service.clone()).is_err());
    mesh.offer("n/work", service).unwrap();
    let host = Host::start(&mesh, Hosting::All, data.path()).await.unwrap();
    let node = host.node("n").unwrap();
    let definition = "{service: s, output: '${ x }', states: {a: {call: n/work, with: '${ input }', as: x, undo: {call: n/work, with: undo}}}}";
    node.deploy(Source::new("", definition.as_bytes())).await.unwrap();
    let run = async |input: &str| {
        calls.lock().unwrap().clear();
        let id = node
            .start("s", json!(input).to_string().as_bytes(), StartOptions::default())
            .await
            .unwrap()
            .id;
        let instance = instance_json(&node.instance(&id, Duration::from_secs(90)).await.unwrap());
        (
            serde_json::from_str::<Value>(&instance).unwrap(),
            calls.lock().unwrap().clone(),
        )
    };
    assert_eq!(run("fine").await.0["output"], json!(["fine"]));
    let (refused, calls) = run("refuse").await;
    assert_eq!(
        (&refused["fault"]["type"], &refused["fault"]["data"], calls.len()),
        (&json!("sold_out"), &json!("not JSON"), 1)
    );
    for (input, kind, words, attempts) in [
        ("panic", "unavailable", "panicked", 2),
        ("hang", "unavailable", "no answer within 200ms", 2),
        ("large", "too_large", "4 MiB", 1),
        ("deep", "bad_reply", "100 levels", 1),
    ] {
        let (instance, mut calls) = run(input).await;
        assert_fault(&instance["fault"], kind, words);
        let undone = calls.pop().unwrap().undoes;
        assert_eq!(
            calls
                .into_iter()
                .map(|call| Some(call.idempotency_key))
                .collect::<Vec<_>>(),
            vec![undone; attempts]
        );
    }
    host.stop().await.unwrap();
}
