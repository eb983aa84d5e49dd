//! Freeze, resume and cancel.

use crate::harness::{Mesh, NODES, until};
use rustix::process::Signal;
use serde_json::json;
use std::time::{Duration, Instant};

const CHAIN: &str = "{service: s, states: {one: {call: a/one, next: two}, two: {call: b/two}}}";
const HISTORY: &str =
    "select group_concat(status, ' ' order by from_at, to_at is null, to_at) from statuses where execution is null";

#[tokio::test]
async fn a_freeze_survives_restarts_and_holds_states_timers_and_signals() {
    let mut mesh = Mesh::with(
        "{service: s, on: [{signal: ping, do: [{run: {call: c/ping}}]}], states: {
            one: {call: a/one, next: two}, two: {call: b/two}}}",
    )
    .await;
    mesh.services.hold("one");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("one").await;
    mesh.home.freeze(&id).await;
    mesh.home.signal(&id, "ping", json!(null)).await;
    mesh.services.release("one");
    for node in NODES {
        mesh.kill(node);
    }
    mesh.start(&NODES).await;
    mesh.services.quiet(&["two", "ping"]).await;
    assert_eq!(
        mesh.home.rows("select status from instances").await,
        json!([["frozen"]])
    );
    mesh.home.command(&id, "resume").await;
    mesh.home.output(&id).await;
    assert_eq!(mesh.services.calls("ping").len(), 1);
    assert_eq!(
        mesh.home.rows(HISTORY).await,
        json!([["running frozen running completed"]])
    );
}

#[tokio::test]
async fn a_node_that_was_away_makes_no_call_for_an_instance_frozen_meanwhile() {
    let mut mesh = Mesh::with(CHAIN).await;
    mesh.kill("a");
    let id = mesh.home.start(json!({})).await;
    mesh.home.freeze(&id).await;
    mesh.start(&["a"]).await;
    until("its answer to the freeze", async || {
        mesh.api("a").metric("messages_sent_total").await > 0
    })
    .await;
    mesh.services.quiet(&["one"]).await;
    mesh.home.command(&id, "resume").await;
    mesh.home.output(&id).await;
    assert_eq!(mesh.services.requests("one").len(), 1);
}

#[tokio::test]
async fn a_signal_that_came_in_time_during_a_freeze_beats_the_timeout() {
    let mut mesh = Mesh::new("").await;
    mesh.start(&["home"]).await;
    // A busy machine may need a longer timeout for the signal to be in time at all.
    for limit in (0..).map(|round| Duration::from_secs(1 << round)) {
        let gate = json!({"receive": "go", "as": "x", "timeout": format!("{}s", limit.as_secs())});
        mesh.home
            .deploy(&json!({"service": "s", "output": "${ x }", "states": {"gate": gate}}).to_string())
            .await;
        let start = Instant::now();
        let id = mesh.home.start(json!({})).await;
        mesh.home.post(&format!("/v1/instances/{id}/freeze"), "").await;
        mesh.home.post(&format!("/v1/instances/{id}/signals/go"), "7").await;
        if start.elapsed() < limit / 2 {
            tokio::time::sleep(limit).await;
            mesh.home.command(&id, "resume").await;
            return assert_eq!(mesh.home.output(&id).await, 7);
        }
    }
}

#[tokio::test]
async fn a_dead_or_hung_node_does_not_hold_up_a_freeze_or_a_cancel() {
    let mut mesh = Mesh::with(CHAIN).await;
    mesh.services.hold("one");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("one").await;
    mesh.kill("b");
    mesh.send("a", Signal::STOP);
    let said = mesh.tool(&["where", &id, "--server", &mesh.home.address]);
    assert!(
        said.contains("`a` did not answer: the request timed out after 2s"),
        "{said}"
    );
    mesh.home.freeze(&id).await;
    mesh.home.command(&id, "cancel").await;
    assert_eq!(mesh.home.end(&id).await["status"], "cancelled");
    assert_eq!(mesh.home.rows(HISTORY).await, json!([["running frozen cancelled"]]));
    // Each does its part when it is back.
    mesh.send("a", Signal::CONT);
    mesh.start(&["b"]).await;
    mesh.home
        .until_rows("select state, status from executions", json!([["one", "cancelled"]]))
        .await;
    mesh.services.release("one");
    mesh.services.quiet(&["two"]).await;
}

#[tokio::test]
async fn a_frozen_instance_does_not_end_until_it_is_resumed() {
    let mesh = Mesh::with(CHAIN).await;
    mesh.services.hold("two");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("two").await;
    mesh.home.freeze(&id).await;
    mesh.services.release("two");
    mesh.home
        .until_rows("select count(*) from executions", json!([[2]]))
        .await;
    assert_eq!(mesh.home.status(&id).await, "frozen");
    mesh.home.command(&id, "resume").await;
    mesh.home.output(&id).await;
}

#[tokio::test]
async fn freeze_resume_and_cancel_reach_a_nested_instance() {
    let inner = "{service: inner, states: {one: {call: b/one, next: two}, two: {call: c/two, next: three}, three: {call: b/three}}}";
    let mut mesh = Mesh::new(inner).await;
    mesh.start(&NODES).await;
    mesh.api("a").deploy(inner).await;
    mesh.home.deploy("{service: s, states: {nest: {call: a/inner}}}").await;
    ["one", "two"].into_iter().for_each(|name| mesh.services.hold(name));
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("one").await;
    mesh.home.freeze(&id).await;
    assert_eq!(
        mesh.api("a").rows("select status from instances").await,
        json!([["frozen"]])
    );
    mesh.services.release("one");
    mesh.services.quiet(&["two"]).await;
    mesh.home.command(&id, "resume").await;
    mesh.services.called("two").await;
    mesh.home.command(&id, "cancel").await;
    assert_eq!(mesh.home.end(&id).await["status"], "cancelled");
    assert_eq!(
        mesh.api("a").rows(HISTORY).await,
        json!([["running frozen running cancelled"]])
    );
    assert_eq!(
        mesh.home
            .rows(&HISTORY.replace("execution is null", "execution is not null"))
            .await,
        json!([["running frozen running cancelled"]])
    );
}

#[tokio::test]
async fn a_loop_that_never_waits_starves_nobody_and_can_be_cancelled() {
    let mesh = Mesh::with(
        "{service: s, vars: {i: 0}, output: done, states: {
            enter: {next: [{when: 'input == \"here\"', to: idle}, call]}, idle: {next: [{when: 'true', to: idle}, end]},
            call: {call: a/one, next: [{when: 'input == \"there\"', to: spin}, end]},
            spin: {set: {i: '${ i + 1 }'}, next: [{when: 'i > 0', to: spin}, end]}}}",
    )
    .await;
    let mut spinning = Vec::new();
    // Enough to have some in both partitions.
    for place in ["here", "there"].repeat(4) {
        spinning.push(mesh.home.start(json!(place)).await);
    }
    for _ in 0..10 {
        assert_eq!(mesh.home.run(json!("brief")).await["output"], "done");
    }
    for id in &spinning {
        assert_eq!(mesh.home.status(id).await, "running");
        mesh.home.command(id, "cancel").await;
    }
    for id in &spinning {
        assert_eq!(mesh.home.end(id).await["status"], "cancelled");
    }
}

#[tokio::test]
async fn undoing_does_not_come_between_a_freeze_and_a_cancel_in_any_history() {
    let inner =
        "{service: inner, states: {two: {call: b/two, undo: {call: b/untwo}, next: three}, three: {call: c/three}}}";
    let outer = "{service: s, states: {one: {call: a/one, undo: {call: a/unone}, next: nest}, nest: {call: a/inner}}}";
    let mut mesh = Mesh::new(&format!("{inner} a/one a/unone")).await;
    mesh.start(&NODES).await;
    mesh.api("a").deploy(inner).await;
    mesh.home.deploy(outer).await;
    ["three", "unone"].into_iter().for_each(|name| mesh.services.hold(name));
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("three").await;
    mesh.home.freeze(&id).await;
    mesh.home.command(&id, "cancel").await;
    mesh.services.called("unone").await;
    assert_eq!(mesh.home.status(&id).await, "running");
    mesh.services.release("unone");
    assert_eq!(mesh.home.end(&id).await["status"], "cancelled");
    assert_eq!(mesh.services.calls("untwo").len(), 1);
    for api in [mesh.api("home"), mesh.api("a")] {
        assert_eq!(api.rows(HISTORY).await, json!([["running frozen cancelled"]]));
    }
    let found = mesh
        .home
        .get("/v1/reports/sequence?pattern=running,frozen,cancelled")
        .await
        .json;
    let services: Vec<_> = found["rows"].as_array().unwrap().iter().map(|row| &row[1]).collect();
    assert_eq!(services, ["s", "a/inner"]);
}
