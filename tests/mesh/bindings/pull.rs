//! Workers that fetch their work.

use super::{RELAY, assert_fault, launch};
use crate::harness::{Api, Mesh, until};
use serde_json::{Value, json};
use std::time::Duration;

async fn mesh_with(binding: &str) -> (Mesh, Api) {
    let mut mesh = Mesh::new("").await;
    mesh.offer("a/one", binding);
    launch(&mut mesh, RELAY).await;
    let api = mesh.api("a");
    (mesh, api)
}

async fn claim(a: &Api) -> Value {
    let answer = a.post("/v1/queues/one/claim?wait=60s", "").await;
    assert_eq!(answer.code, 200, "{}", answer.text);
    answer.json
}

async fn tell(a: &Api, task: &Value, what: &str, body: &str) -> u16 {
    a.post(
        &format!("{}{what}", task["callback"].as_str().unwrap()),
        body.to_owned(),
    )
    .await
    .code
}

#[tokio::test]
async fn each_task_goes_to_one_worker_and_a_bad_answer_loses_nothing() {
    let (mesh, a) = mesh_with("{pull: true}").await;
    assert_eq!(a.post("/v1/queues/one/claim?wait=10ms", "").await.code, 204);
    assert!(
        a.post("/v1/queues/once/claim", "")
            .await
            .text
            .contains("did you mean `one`?")
    );
    let workers: tokio::task::JoinSet<_> = (0..20)
        .map(|_| a.clone())
        .map(|a| async move { claim(&a).await })
        .collect();
    let mut ids = Vec::new();
    for number in 0..20 {
        ids.push(mesh.home.start(json!(number)).await);
    }
    let mut tasks = workers.join_all().await;
    tasks.sort_by_key(|task| task["request"].as_u64());
    assert_eq!(tell(&a, &tasks[0], "", "<html>").await, 400);
    assert_eq!(tell(&a, &tasks[0], "", &"1".repeat(5 << 20)).await, 413);
    assert_eq!(
        tell(&a, &tasks.pop().unwrap(), "/fail", r#"{"type": "blurred"}"#).await,
        204
    );
    for (number, task) in tasks.iter().enumerate() {
        assert_eq!(tell(&a, task, "", &format!("[{}]", task["request"])).await, 204);
        assert_eq!(mesh.home.output(&ids[number]).await, json!([number]));
    }
    assert_eq!(mesh.home.end(&ids[19]).await["fault"]["type"], "blurred");
}

#[tokio::test]
async fn a_task_whose_lease_runs_out_goes_to_another_worker_until_the_attempts_are_used_up() {
    let (mesh, a) = mesh_with("{pull: {lease: 2s}, attempts: 2, backoff: 1ms}").await;
    let id = mesh.home.start(json!(1)).await;
    let first = claim(&a).await;
    for _ in 0..25 {
        assert_eq!(tell(&a, &first, "/heartbeat", "").await, 200);
        assert_eq!(a.post("/v1/queues/one/claim?wait=100ms", "").await.code, 204);
    }
    let second = claim(&a).await;
    assert_eq!(
        (&second["idempotency_key"], &second["attempt"]),
        (&first["idempotency_key"], &json!(2))
    );
    assert_eq!(tell(&a, &first, "/heartbeat", "").await, 410);
    assert_fault(&mesh.home.end(&id).await["fault"], "unavailable", "lease ran out");
    assert_eq!(tell(&a, &second, "", "1").await, 410);
}

#[tokio::test]
async fn a_task_times_out_with_no_worker_or_with_one_that_never_finishes() {
    let (mesh, a) = mesh_with("{pull: true, timeout: 1s, attempts: 1}").await;
    assert_fault(&mesh.home.fault(json!(1)).await, "unavailable", "no worker claimed it");
    let (id, _) = tokio::join!(mesh.home.start(json!(2)), claim(&a));
    assert_fault(
        &mesh.home.end(&id).await["fault"],
        "unavailable",
        "did not finish within 1s",
    );
}

#[tokio::test]
async fn a_worker_keeps_its_task_over_a_restart_and_learns_of_a_cancel() {
    let (mut mesh, a) = mesh_with("{pull: true}").await;
    let kept = mesh.home.start(json!(1)).await;
    let task = claim(&a).await;
    let cancelled = mesh.home.start(json!(2)).await;
    let other = claim(&a).await;
    mesh.kill("a");
    mesh.start(&["a"]).await;
    assert_eq!(tell(&a, &task, "/heartbeat", "").await, 200);
    until("the tasks", async || a.metric("calls_under_way").await == 2).await;
    assert_eq!(
        (
            tell(&a, &task, "/heartbeat", "").await,
            tell(&a, &other, "/heartbeat", "").await
        ),
        (200, 200)
    );
    assert_eq!(a.post("/v1/queues/one/claim", "").await.code, 204);
    mesh.home.command(&cancelled, "cancel").await;
    until("the worker to be told", async || {
        tell(&a, &other, "/heartbeat", "").await == 410
    })
    .await;
    assert_eq!(tell(&a, &task, "", "3").await, 204);
    assert_eq!(mesh.home.output(&kept).await, 3);
}

#[tokio::test]
async fn tasks_keep_their_order_over_a_restart_and_only_so_many_are_claimed_at_once() {
    let (mut mesh, a) = mesh_with("{pull: true, concurrency: 1}").await;
    for number in 0..6 {
        mesh.home.start(json!(number)).await;
        until("the task", async || a.metric("calls_total").await > number).await;
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    mesh.kill("a");
    mesh.start(&["a"]).await;
    until("the tasks", async || a.metric("calls_under_way").await == 6).await;
    for number in 0..6 {
        let task = claim(&a).await;
        assert_eq!(
            (&task["request"], a.post("/v1/queues/one/claim", "").await.code),
            (&json!(number), 204)
        );
        assert_eq!(tell(&a, &task, "", "").await, 204);
    }
}
