//! Freezes, cancels and signals, which the wrapper's node passes on to the providers.

use crate::mixed_mesh::{MixedMesh, executions};
use crate::recovery::assert_undoes;
use crate::setups::in_every_setup;
use serde_json::json;

in_every_setup!(
    a_freeze_holds_and_a_cancel_undoes,
    signals_are_kept_and_interrupt_a_scope
);

async fn a_freeze_holds_and_a_cancel_undoes(mesh: &mut MixedMesh) {
    const CHAIN: &str = "
service: s
states:
  one: {call: a/one, undo: {call: a/unone}, next: two}
  two: {call: b/two, undo: {call: b/untwo}, next: three}
  three: {call: c/three}";
    mesh.launch("a/one a/unone b/two b/untwo c/three").await;
    mesh.home.deploy(CHAIN).await;
    mesh.services.hold("one");
    mesh.services.hold("two");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("one").await;
    mesh.home.freeze(&id).await;

    mesh.upgrade_here().await;
    mesh.services.release("one");
    mesh.services.quiet(&["two"]).await;
    assert_eq!(mesh.home.status(&id).await, "frozen");
    mesh.home.command(&id, "resume").await;
    mesh.services.called("two").await;
    mesh.home.command(&id, "cancel").await;

    assert_eq!(mesh.home.end(&id).await["status"], "cancelled");
    assert_undoes(mesh, "untwo", "two");
    assert_undoes(mesh, "unone", "one");
    assert_eq!(mesh.services.take_story(), "one two untwo unone");
    assert_eq!(
        executions(&mesh.home, &id).await,
        [
            "one call a completed",
            "one undo a completed",
            "two call b cancelled",
            "two undo b completed"
        ]
    );
    let history = "select status from statuses where execution is null order by from_at, to_at is null, to_at";
    assert_eq!(
        mesh.home.rows(history).await,
        json!([["running"], ["frozen"], ["running"], ["cancelled"]])
    );
}

async fn signals_are_kept_and_interrupt_a_scope(mesh: &mut MixedMesh) {
    const LISTENING: &str = "
service: s
output: ${ [why, word, told] }
states:
  work:
    states:
      one: {call: a/one, next: two}
      two: {call: b/two, next: late}
      late: {call: c/late}
    on: [{signal: stop, do: [{set: {why: '${ signal }'}}, {goto: listen}]}]
    next: listen
  listen: {receive: word, as: word, next: tell}
  tell: {call: c/tell, with: '${ why + word }', as: told}";
    mesh.launch("a/one b/two c/late c/tell").await;
    mesh.home.deploy(LISTENING).await;
    mesh.services.hold("two");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("two").await;
    mesh.home.signal(&id, "word", json!("bow")).await;

    mesh.upgrade_here().await;
    mesh.home.signal(&id, "stop", json!("rain")).await;

    assert_eq!(mesh.home.output(&id).await, json!(["rain", "bow", "rainbow"]));
    assert_eq!(mesh.services.take_story(), "one two tell");
    let expected = [
        "listen receive home completed",
        "one call a completed",
        "tell call c completed",
        "two call b cancelled",
        "work action home completed",
        "work action home completed",
        "work rule home completed",
    ];
    // A node that has only just come back may report the aborted work after the end.
    mesh.home
        .until_rows("select count(*) from executions", json!([[expected.len()]]))
        .await;
    assert_eq!(executions(&mesh.home, &id).await, expected);
}
