//! A composite constituent is undone with its parent.

use super::{begin, incident, mesh_for, play_out, story_of};
use crate::harness::{Mesh, NODES, Reply};
use serde_json::json;

const CHILD: &str = "{service: child, states: {
    one: {call: a/one, undo: {call: a/undo_one}, next: two}, two: {call: b/two, undo: {call: b/undo_two}}}}";

fn parent(keys: &str, last: &str) -> String {
    format!(
        "states: {{first: {{call: a/first, undo: {{call: a/undo_first}}, next: nested}}, nested: {{call: c/child, {keys} next: last}}, last: {{{last}}}}}"
    )
}

async fn mesh() -> Mesh {
    let mesh = mesh_for(&[CHILD, "a/first a/undo_first b/undo_whole"]).await;
    mesh.api("c").deploy(CHILD).await;
    mesh
}

#[tokio::test]
async fn one_that_has_completed_is_undone_in_its_turn_even_after_restarts() {
    let mut mesh = mesh().await;
    let id = begin(&mesh, &parent("", "receive: never")).await;
    let provider = mesh.api("c");
    provider
        .until_rows("select status from instances", json!([["completed"]]))
        .await;
    for node in NODES.iter() {
        mesh.kill(node);
    }
    mesh.start(&NODES).await;
    mesh.home.command(&id, "cancel").await;
    assert_eq!(
        story_of(&mesh, &id).await,
        "cancelled: first one two undo_two undo_one undo_first"
    );
    assert_eq!(
        provider
            .rows("select state from executions where kind = 'undo' order by id")
            .await,
        json!([["two"], ["one"]])
    );

    let own = parent("undo: {call: b/undo_whole},", "fail: broken");
    assert_eq!(
        play_out(&mesh, &own).await,
        "failed (broken): first one two undo_whole undo_first"
    );
    mesh.services.script("undo_whole", [Reply::fault("refused")]);
    assert_eq!(
        play_out(&mesh, &own).await,
        "failed (broken): first one two undo_whole undo_two undo_one undo_first"
    );
    assert_eq!(play_out(&mesh, &parent("", "")).await, "completed: first one two");
}

#[tokio::test]
async fn one_that_is_aborted_undoes_itself_unless_the_cancel_says_not_to() {
    let mesh = mesh().await;
    mesh.services.hold("two");
    for (command, expected) in [
        ("cancel", "first one two undo_two undo_one undo_first"),
        ("cancel?undo=false", "first one two"),
    ] {
        let id = begin(&mesh, &parent("", "")).await;
        mesh.services.called("two").await;
        mesh.home.command(&id, command).await;
        assert_eq!(story_of(&mesh, &id).await, format!("cancelled: {expected}"));
    }
}

#[tokio::test]
async fn an_undo_that_fails_inside_it_is_the_parents_incident() {
    let mesh = mesh().await;
    mesh.services.script("undo_two", [Reply::fault("too_late")]);
    let id = begin(&mesh, &parent("", "fail: broken")).await;
    let open = incident(&mesh, &id, 1).await;
    assert_eq!([&open["state"], &open["fault"]["type"]], ["nested", "too_late"]);
    mesh.home.command(&id, "incidents/retry").await;
    incident(&mesh, &id, 2).await;
    mesh.home.command(&id, "incidents/skip").await;
    assert_eq!(
        story_of(&mesh, &id).await,
        "failed (broken): first one two undo_two undo_two undo_one undo_first"
    );
}
