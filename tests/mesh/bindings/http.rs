//! What the `http` binding makes of each answer.

use crate::harness::{Mesh, NODES, Port, Reply};
use serde_json::json;
use std::time::Duration;

const ONE: &str = "{service: s, output: '${ x }', states: {one: {call: a/one, as: x}}}";

#[tokio::test]
async fn each_answer_is_a_result_or_a_fault() {
    let mesh = Mesh::with(ONE).await;
    for (reply, output) in [
        (Reply::of(204, ""), json!(null)),
        (Reply::of(201, "\u{feff}[1, 2.5]"), json!([1, 2.5])),
    ] {
        mesh.services.script("one", [reply]);
        assert_eq!(mesh.home.output(&mesh.home.start(json!({})).await).await, output);
    }
    for (reply, kind, data) in [
        (
            Reply::of(422, r#"{"type": "sold_out", "left": 0}"#),
            "sold_out",
            json!({"type": "sold_out", "left": 0}),
        ),
        (Reply::of(404, r#"{"type": 7}"#), "http.404", json!({"type": 7})),
        (Reply::of(403, "<h1>no</h1>"), "http.403", json!("<h1>no</h1>")),
        (
            Reply::of(307, "").with("location", &mesh.services.url("elsewhere")),
            "http.307",
            json!(null),
        ),
        (Reply::of(200, "{oops"), "bad_reply", json!("{oops")),
        (Reply::of(200, &"[".repeat(9999)), "bad_reply", json!("[".repeat(9999))),
        (Reply::of(200, &" ".repeat(5 << 20)), "too_large", json!(null)),
    ] {
        let before = mesh.services.requests("one").len();
        mesh.services.script("one", [reply]);
        let fault = &mesh.home.run(json!({})).await["fault"];
        assert_eq!(
            (&fault["type"], &fault["data"], &fault["state"]),
            (&json!(kind), &data, &json!("one"))
        );
        assert_eq!(
            mesh.services.requests("one").len(),
            before + 1,
            "{kind} was tried again"
        );
    }
    assert!(mesh.services.requests("elsewhere").is_empty());
}

#[tokio::test]
async fn an_unavailable_service_is_tried_five_times_with_one_key_and_never_too_soon() {
    let mesh = Mesh::with(ONE).await;
    let busy = Reply::of(429, "").with("retry-after", "1");
    mesh.services.script(
        "one",
        [busy, Reply::of(408, ""), Reply::of(500, ""), Reply::of(503, "")],
    );
    assert_eq!(mesh.home.run(json!({})).await["fault"]["type"], "unavailable");
    let requests = mesh.services.requests("one");
    assert_eq!(mesh.services.calls("one").len(), 1);
    let waits: Vec<Duration> = requests.windows(2).map(|pair| pair[1].at - pair[0].at).collect();
    assert_eq!(waits.len(), 4);
    assert!(
        waits
            .iter()
            .zip([1000, 20, 40, 80])
            .all(|(wait, least)| wait.as_millis() >= least),
        "{waits:?}"
    );
}

#[tokio::test]
async fn a_closed_port_or_a_silent_service_is_unavailable_and_its_address_stays_private() {
    let mut mesh = Mesh::new("a/one b/two").await;
    let closed = Port::free();
    mesh.file["nodes"]["a"]["services"]["one"]["http"] = format!("http://{}/secret", closed.address()).into();
    mesh.file["nodes"]["b"]["services"]["two"]["timeout"] = "20ms".into();
    mesh.services.hold("two");
    mesh.start(&NODES).await;
    for (service, cause) in [("a/one", "refused"), ("b/two", "no answer within 20ms")] {
        mesh.home.deploy(&ONE.replace("a/one", service)).await;
        let fault = &mesh.home.run(json!({})).await["fault"];
        let message = fault["message"].as_str().unwrap();
        assert!(
            fault["type"] == "unavailable" && message.contains(cause) && !message.contains("127.0.0.1"),
            "{fault}"
        );
    }
}

#[tokio::test]
async fn calls_continue_the_caller_s_trace_and_respect_the_service_s_concurrency() {
    let mut mesh = Mesh::new(ONE).await;
    mesh.file["nodes"]["a"]["services"]["one"]["concurrency"] = 1.into();
    mesh.start(&NODES).await;
    mesh.home.deploy(ONE).await;
    mesh.services.hold("one");
    let parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    mesh.home
        .try_send("POST", "/v1/services/s/instances", &[("traceparent", parent)], "")
        .await
        .unwrap();
    mesh.services.called("one").await;
    let second = mesh.home.start(json!({})).await;
    crate::harness::until("both calls", async || {
        mesh.api("a").metric("calls_under_way").await == 2
    })
    .await;
    assert_eq!(mesh.services.requests("one").len(), 1);
    mesh.services.release("one");
    mesh.home.output(&second).await;
    let contexts: Vec<String> = mesh
        .services
        .requests("one")
        .iter()
        .map(|request| request.headers["traceparent"].to_str().unwrap().into())
        .collect();
    assert!(
        contexts[0].starts_with(&parent[..36]) && contexts[0] != parent && !contexts[1].starts_with(&parent[..36]),
        "{contexts:?}"
    );
    assert!(contexts.iter().all(|context| context.len() == parent.len()));
}

#[tokio::test]
async fn a_restart_does_not_forget_that_a_call_may_have_got_through() {
    let mut mesh = Mesh::with("{service: s, states: {one: {call: a/one, undo: {call: a/undo}}}}").await;
    mesh.services.hold("one");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("one").await;
    mesh.kill("a");
    mesh.services.script("one", [Reply::of(503, "the disk is full")]);
    mesh.services.release("one");
    mesh.start(&["a"]).await;
    assert!(!mesh.home.end(&id).await["fault"].to_string().contains("disk"));
    assert_eq!(mesh.services.take_story(), "one undo");
    crate::harness::until("the log", async || mesh.log("a").contains("the disk is full")).await;
}
