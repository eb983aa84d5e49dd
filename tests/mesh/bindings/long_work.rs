//! Services that answer 202, and call back.

use super::{RELAY, assert_fault, launch};
use crate::harness::{Mesh, Reply, until};
use serde_json::json;

async fn mesh_with(callback: &str, definition: &str) -> Mesh {
    let mut mesh = Mesh::new("a/undo").await;
    mesh.offer(
        "a/one",
        &format!("{{http: URL/one, concurrency: 1, backoff: 10ms, callback: {callback}}}"),
    );
    mesh.offer("home/any", "{community: {members: [a/one]}}");
    mesh.services.script("one", [Reply::of(202, "queued")]);
    launch(&mut mesh, definition).await;
    mesh
}

/// Starts an instance, and gives its id and the path of its callback once the node has stored the 202.
async fn accepted(mesh: &Mesh) -> (String, String) {
    let count = mesh.services.calls("one").len();
    let id = mesh.home.start(json!({})).await;
    mesh.services.called_times("one", count + 1).await;
    // The gauge is set twice a second, so it may still be from before the call.
    tokio::time::sleep(std::time::Duration::from_millis(1100)).await;
    until("the 202", async || mesh.api("a").metric("calls_under_way").await == 0).await;
    (id, latest_callback(mesh))
}

fn latest_callback(mesh: &Mesh) -> String {
    let url = mesh.services.requests("one").pop().unwrap().headers["selfserv-callback"]
        .to_str()
        .unwrap()
        .to_owned();
    url.strip_prefix(&format!("http://{}", mesh.api("a").address))
        .unwrap()
        .into()
}

#[tokio::test]
async fn a_callback_works_once_outlasts_a_crash_and_cannot_be_guessed() {
    let mut mesh = mesh_with("true", RELAY).await;
    let (first, callback) = accepted(&mesh).await;
    let (second, other) = accepted(&mesh).await;
    mesh.kill("a");
    mesh.start(&["a"]).await;
    let a = mesh.api("a");
    let (call, _) = callback.rsplit_once('.').unwrap();
    for forged in [
        format!("{call}."),
        format!("{call}.{}", other.rsplit('.').next().unwrap()),
        "/v1/callbacks/x".into(),
    ] {
        assert_eq!(a.post(&forged, "1").await.code, 410, "{forged}");
    }
    assert_eq!(
        (
            a.post(&callback, "{oops").await.code,
            a.post(&callback, " ".repeat(5 << 20)).await.code
        ),
        (400, 413)
    );
    assert_eq!(mesh.home.status(&first).await, "running");
    assert_eq!(
        (a.post(&callback, "[7]").await.code, a.post(&callback, "[8]").await.code),
        (204, 410)
    );
    assert_eq!(mesh.home.output(&first).await, json!([7]));

    assert_eq!(
        a.post(&format!("{other}/fail"), r#"{"type": "jammed", "message": "tray 2"}"#)
            .await
            .code,
        204
    );
    assert_fault(&mesh.home.end(&second).await["fault"], "jammed", "tray 2");
    assert_eq!(mesh.services.requests("one").len(), 2);
}

#[tokio::test]
async fn a_service_may_call_back_before_its_202_or_answer_at_once() {
    let mesh = mesh_with("true", RELAY).await;
    mesh.services.hold("one");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("one").await;
    assert_eq!(mesh.api("a").post(&latest_callback(&mesh), "1").await.code, 204);
    assert_eq!(mesh.home.output(&id).await, 1);
    mesh.services.release("one");
    mesh.services.script("one", [Reply::of(200, "2")]);
    assert_eq!(mesh.home.result(json!({})).await, 2);
}

#[tokio::test]
async fn work_that_is_overdue_is_cancelled_and_undone() {
    let definition = "{service: s, states: {one: {call: a/one, undo: {call: a/undo}}}}";
    let mesh = mesh_with("{within: 50ms, cancel: URL/told}", definition).await;
    assert_fault(
        &mesh.home.fault(json!({})).await,
        "unavailable",
        "did not call back in time",
    );
    let key = mesh.services.requests("one").remove(0).key;
    assert_eq!(mesh.services.requests("undo")[0].headers["selfserv-undoes"], key);
    mesh.services.called("told").await;
    assert_eq!(mesh.services.calls("told")[0]["call"], key);
    assert_eq!(mesh.api("a").post(&latest_callback(&mesh), "1").await.code, 410);

    // One that never got as far as its 202 may be at work too.
    mesh.services.script("one", [Reply::of(500, "")]);
    mesh.home.fault(json!({})).await;
    mesh.services.called_times("told", 2).await;
}

#[tokio::test]
async fn it_is_told_of_freeze_resume_and_cancel_directly_and_as_a_member() {
    for definition in [RELAY.into(), RELAY.replace("a/one", "home/any")] {
        let mut mesh = mesh_with("{cancel: URL/told, freeze: URL/told, resume: URL/told}", &definition).await;
        let (id, callback) = accepted(&mesh).await;
        mesh.home.freeze(&id).await;
        mesh.services.called("told").await;
        mesh.home.command(&id, "resume").await;
        mesh.services.called_times("told", 2).await;
        mesh.services.hold("told");
        mesh.home.command(&id, "cancel").await;
        assert_eq!(mesh.home.end(&id).await["status"], "cancelled");
        mesh.services.called_times("told", 3).await;

        let sent = mesh.services.requests("told").len();
        mesh.kill("a");
        mesh.start(&["a"]).await;
        until("the notice again", async || mesh.services.requests("told").len() > sent).await;
        let notices = mesh.services.calls("told");
        let key = mesh.services.requests("one").remove(0).key;
        assert_eq!(
            notices
                .iter()
                .map(|it| it["event"].as_str().unwrap())
                .collect::<Vec<_>>(),
            ["freeze", "resume", "cancel"]
        );
        assert!(notices.iter().all(|it| it["call"] == key) && notices.is_sorted_by_key(|it| it["sequence"].as_u64()));
        assert_eq!(mesh.api("a").post(&callback, "1").await.code, 410);
    }
}
