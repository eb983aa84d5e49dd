//! Deadlines, faults and undoing, where the rule is on one version and the work on another.

use crate::harness::{Reply, until};
use crate::mixed_mesh::{MixedMesh, executions};
use crate::setups::{MIXED_PROVIDERS, in_every_setup};
use serde_json::json;
use std::time::Duration;

in_every_setup!(
    deadlines_stand_and_held_calls_are_undone,
    a_failure_is_retried_and_then_undone_in_reverse
);

#[track_caller]
pub fn assert_undoes(mesh: &MixedMesh, undo: &str, call: &str) {
    assert_eq!(mesh.services.calls(call).len(), 1, "`{call}` has one key");
    assert_eq!(mesh.services.calls(undo).len(), 1, "`{undo}` has one key");
    assert_eq!(
        mesh.services.requests(undo)[0].headers["selfserv-undoes"],
        mesh.services.requests(call)[0].key
    );
}

async fn deadlines_stand_and_held_calls_are_undone(mesh: &mut MixedMesh) {
    // The limits are long enough for the calls to be made first on a busy machine.
    const DEADLINES: &str = "
service: s
output: ${ [x, y, z] }
states:
  fork: {split: and, next: [limited, timed, prompt]}
  limited:
    call: a/limited
    as: x
    timeout: 4s
    undo: {call: a/unlimited}
    on: [{fault: timeout, do: [undo, {skip: {result: timed out}}]}]
  timed:
    call: b/timed
    as: y
    undo: {call: b/untimed}
    on: [{after: 4s, do: [undo, {skip: {result: moved on}}]}]
  prompt: {call: c/prompt, with: in time, as: z, timeout: 1h, undo: {call: c/unprompt}}";
    mesh.launch("a/limited a/unlimited b/timed b/untimed c/prompt c/unprompt")
        .await;
    mesh.home.deploy(DEADLINES).await;
    for service in ["limited", "timed", "prompt"] {
        mesh.services.hold(service);
    }
    let id = mesh.home.start(json!({})).await;
    for service in ["limited", "timed", "prompt"] {
        mesh.services.called(service).await;
    }

    mesh.upgrade_here().await;
    mesh.services.release("prompt");

    // The other two never answer, so neither the undoing nor the end has waited for them.
    assert_eq!(mesh.home.output(&id).await, json!(["timed out", "moved on", "in time"]));
    assert_undoes(mesh, "unlimited", "limited");
    assert_undoes(mesh, "untimed", "timed");
    assert_eq!(mesh.services.calls("prompt"), ["in time"]);
    assert!(mesh.services.calls("unprompt").is_empty());
    assert_eq!(
        executions(&mesh.home, &id).await,
        [
            "limited action home completed",
            "limited action home completed",
            "limited call a cancelled",
            "limited fault home failed",
            "limited rule home completed",
            "limited undo a completed",
            "prompt call c completed",
            "timed action home completed",
            "timed action home completed",
            "timed call b cancelled",
            "timed rule home completed",
            "timed undo b completed",
        ]
    );
}

async fn a_failure_is_retried_and_then_undone_in_reverse(mesh: &mut MixedMesh) {
    const BOOKING: &str = "
service: s
states:
  one: {call: a/one, with: 1, undo: {call: a/unone, with: '${ result }'}, next: two}
  two: {call: b/two, with: 2, undo: {call: b/untwo, with: '${ result }'}, next: three}
  three: {call: c/three, on: [{fault: sold_out, do: [{retry: 1}]}]}";
    mesh.launch("a/one a/unone b/two b/untwo c/three").await;
    mesh.home.deploy(BOOKING).await;
    mesh.services.script("three", [Reply::fault("sold_out")]);
    mesh.services.script("unone", [Reply::fault("closed")]);
    mesh.services.hold("untwo");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("untwo").await;

    mesh.upgrade_here().await;
    mesh.services.release("untwo");
    until("the incident", async || mesh.home.status(&id).await == "frozen").await;
    mesh.home.command(&id, "incidents/skip").await;

    let instance = mesh.home.end(&id).await;
    assert_eq!(
        [&instance["status"], &instance["fault"]["type"]],
        ["failed", "sold_out"]
    );
    assert_undoes(mesh, "untwo", "two");
    assert_undoes(mesh, "unone", "one");
    assert_eq!(mesh.services.calls("untwo"), [2]);
    assert_eq!(mesh.services.calls("unone"), [1]);
    assert_eq!(mesh.services.take_story(), "one two three three untwo unone");
    assert_eq!(
        executions(&mesh.home, &id).await,
        [
            "one call a completed",
            "one incident home completed",
            "one undo a failed",
            "three action home completed",
            "three call c failed",
            "three call c failed",
            "three rule home completed",
            "two call b completed",
            "two undo b completed",
        ]
    );
}

#[tokio::test]
async fn after_an_outage_only_a_current_provider_s_answer_beats_the_deadline() {
    const BOTH: &str = "
service: s
output: ${ [x, y] }
states:
  fork: {split: and, next: [old, new]}
  old: {call: a/old, with: won, as: x, timeout: 5s, undo: {call: a/unold}, on: &lost [{fault: timeout, do: [undo, skip]}]}
  new: {call: b/new, with: won, as: y, timeout: 5s, undo: {call: b/unnew}, on: *lost}";
    let scenario = async |mesh: &mut MixedMesh| {
        mesh.launch("a/old a/unold b/new b/unnew").await;
        mesh.home.deploy(BOTH).await;
        ["old", "new"]
            .into_iter()
            .for_each(|service| mesh.services.hold(service));
        let id = mesh.home.start(json!({})).await;
        mesh.services.called("old").await;
        mesh.services.called("new").await;
        mesh.kill("home");
        ["old", "new"]
            .into_iter()
            .for_each(|service| mesh.services.release(service));
        tokio::time::sleep(Duration::from_secs(5)).await;
        mesh.start(&["home"]).await;

        assert_eq!(mesh.home.output(&id).await, json!([null, "won"]));
        assert_undoes(mesh, "unold", "old");
        assert!(mesh.services.calls("unnew").is_empty());
    };
    MIXED_PROVIDERS.run(scenario).await;
}
