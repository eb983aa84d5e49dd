//! Who undoes what a community has had done.

use super::{candidates, change, launch, mesh_with, prepare};
use crate::harness::{Mesh, Reply, until};
use serde_json::json;

const WITH_UNDOS: &str = "{select: first, lost_after: 1ms, members: [
    {service: a/north, undo: a/unnorth}, {service: b/south, undo: {call: b/unsouth, with: [was, '${ input + 0 }']}}]}";

/// Books, and then waits to be told how to end.
fn booking(undo: &str, rules: &str) -> String {
    format!(
        "{{service: s, states: {{book: {{call: home/hotels, with: 7, next: gate, on: [{rules}], {undo}}},
          gate: {{receive: go, next: [{{when: result, to: end}}, stop]}}, stop: {{fail: stopped}}}}}}"
    )
}

fn undone_by(service: &str) -> String {
    format!("undo: {{call: {service}, with: '${{ result }}'}}")
}

async fn finish(mesh: &Mesh, completes: bool) -> String {
    let id = mesh.home.start(json!({})).await;
    mesh.home.signal(&id, "go", json!(completes)).await;
    assert_eq!(
        mesh.home.end(&id).await["status"],
        if completes { "completed" } else { "failed" }
    );
    id
}

fn assert_undoes(mesh: &Mesh, undo: &str, call: &str) {
    assert_eq!(
        mesh.services.requests(undo)[0].headers["selfserv-undoes"],
        mesh.services.requests(call)[0].key
    );
}

#[tokio::test]
async fn an_undo_goes_to_the_member_that_did_the_work_even_if_it_has_left() {
    let mut mesh = mesh_with(WITH_UNDOS, &booking(&undone_by("home/hotels"), "")).await;
    mesh.services.script("north", [Reply::busy()]);
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("south").await;
    mesh.kill("home");
    mesh.offer("home/hotels", "{community: {members: [a/north]}}");
    mesh.start(&["home"]).await;
    mesh.home.signal(&id, "go", json!(false)).await;
    mesh.home.end(&id).await;
    assert_undoes(&mesh, "unsouth", "south");
    assert_eq!(mesh.services.calls("unsouth"), [json!(["was", 7])]);
    assert_eq!(mesh.services.take_story(), "north south unsouth");
    assert_eq!(
        mesh.home
            .rows("select provider from executions where kind = 'undo'")
            .await,
        json!([["b"]])
    );
}

#[tokio::test]
async fn another_community_undoes_through_its_member_on_the_same_node() {
    let mut mesh = prepare("{members: [a/north, b/south, c/east]}", "a/unnorth b/unsouth").await;
    mesh.offer(
        "c/refunds",
        "{community: {members: [b/unsouth, a/unnorth], select: first}}",
    );
    let mesh = launch(mesh, &booking(&undone_by("c/refunds"), "")).await;
    assert_eq!(
        change(&mesh.api("a"), "leave", "c/refunds", "a/unnorth", "").await.json["status"],
        "left"
    );
    for story in ["north unnorth", "south unsouth"] {
        finish(&mesh, false).await;
        assert_eq!(mesh.services.take_story(), story);
    }
    let id = mesh.home.start(json!({})).await;
    mesh.home.signal(&id, "go", json!(false)).await;
    until("an incident", async || mesh.home.status(&id).await == "frozen").await;
    assert_eq!(
        mesh.home.get("/v1/incidents").await.json["incidents"][0]["fault"]["type"],
        "no_provider"
    );
    assert_eq!(mesh.services.take_story(), "east");
}

#[tokio::test]
async fn a_member_passed_over_with_its_outcome_unknown_is_undone_though_the_instance_completes() {
    let mesh = launch(prepare(WITH_UNDOS, "c/refund").await, &booking("", "")).await;
    for (undo, status, story) in [
        (undone_by("home/hotels"), 500, "north south unnorth"),
        (undone_by("c/refund"), 500, "north south refund"),
        (undone_by("home/hotels"), 503, "north south unnorth"),
        (undone_by("home/hotels"), 429, "north south"),
        (String::new(), 500, "north south"),
    ] {
        mesh.home.deploy(&booking(&undo, "")).await;
        assert_eq!(
            change(&mesh.home, "leave", "home/hotels", "a/north", "").await.code,
            200
        );
        assert_eq!(change(&mesh.home, "join", "home/hotels", "a/north", "").await.code, 200);
        mesh.services.script("north", [Reply::of(status, "")]);
        finish(&mesh, true).await;
        if let Some(undo) = story.split(' ').nth(2) {
            assert_undoes(&mesh, undo, "north");
            assert_eq!(mesh.services.calls(undo), [json!(null)]);
        }
        assert_eq!(mesh.services.take_story(), story);
    }
}

#[tokio::test]
async fn a_member_is_not_undone_while_a_retry_can_still_return_to_it() {
    let mesh = mesh_with(
        WITH_UNDOS,
        &booking(&undone_by("home/hotels"), "{fault: unavailable, do: {retry: 1}}"),
    )
    .await;
    mesh.services.script("north", [Reply::of(500, ""), Reply::default()]);
    mesh.services.script("south", [Reply::of(500, "")]);
    let id = finish(&mesh, true).await;
    assert_eq!(
        candidates(&mesh, &id).await,
        "a/north in_doubt, b/south in_doubt, a/north chosen, b/south not_needed"
    );
    assert_eq!(
        (mesh.services.requests("north").len(), mesh.services.calls("unsouth")),
        (2, vec![json!(["was", null])])
    );
    assert_eq!(mesh.services.take_story(), "north south unsouth");
}

#[tokio::test]
async fn a_member_that_dies_at_work_holds_nothing_up_and_is_undone_when_it_returns() {
    let mut mesh = mesh_with(WITH_UNDOS, &booking(&undone_by("home/hotels"), "")).await;
    mesh.services.hold("north");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("north").await;
    mesh.kill("a");
    mesh.home.signal(&id, "go", json!(true)).await;
    mesh.home.output(&id).await;
    assert_eq!(
        mesh.home
            .rows("select provider, status from executions where kind = 'undo'")
            .await,
        json!([["a", "running"]])
    );
    mesh.start(&["a"]).await;
    mesh.services.called("unnorth").await;
    assert_undoes(&mesh, "unnorth", "north");
    assert_eq!(
        mesh.services.requests("north").len(),
        1,
        "it repeated a call that it had been relieved of"
    );
    assert_eq!(mesh.services.take_story(), "north south unnorth");
}

#[tokio::test]
async fn a_cancel_undoes_a_member_at_work_and_a_composite_member_undoes_its_own() {
    let mut mesh = prepare(WITH_UNDOS, "c/room c/unroom").await;
    mesh.offer("b/chain", "{community: {members: [c/inn]}}");
    let mesh = launch(mesh, &booking(&undone_by("home/hotels"), "")).await;
    mesh.services.hold("north");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("north").await;
    mesh.home.command(&id, "cancel").await;
    assert_eq!(mesh.home.end(&id).await["status"], "cancelled");
    assert_eq!(mesh.services.take_story(), "north unnorth");

    mesh.api("c")
        .deploy("{service: inn, states: {room: {call: c/room, undo: {call: c/unroom}}}}")
        .await;
    for (undo, completes, story) in [
        ("", false, "room unroom"),
        ("", true, "room"),
        ("undo: {call: b/chain}", false, "room unroom"),
    ] {
        mesh.home
            .deploy(&booking(undo, "").replace("home/hotels", "b/chain"))
            .await;
        finish(&mesh, completes).await;
        assert_eq!(mesh.services.take_story(), story);
    }
}
