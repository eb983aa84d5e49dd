//! Members that do not answer, and members that are not plain services.

use super::{BOOK, candidates, launch, mesh_with, prepare, roster};
use crate::harness::{Reply, until};
use rustix::process::Signal;
use serde_json::json;

#[tokio::test]
async fn only_an_unavailable_member_is_passed_over_and_the_trace_says_who_was_asked() {
    let members = "[{service: c/east, when: 'input.city == \"Oslo\"'}, a/north, b/south, c/west]";
    let mesh = mesh_with(
        &format!("{{members: {members}, select: first, rest: {{after: 99}}}}"),
        BOOK,
    )
    .await;
    mesh.services.script("north", [Reply::busy()]);
    let id = mesh.home.start(json!({"city": "Rome"})).await;
    assert_eq!(
        candidates(&mesh, &id).await,
        "a/north unavailable, b/south chosen, c/west not_needed, c/east ineligible"
    );
    let row = mesh
        .home
        .rows("select service, provider, member, idempotency_key from executions")
        .await;
    assert_eq!(
        row,
        json!([["home/hotels", "b", "b/south", mesh.services.requests("south")[0].key]])
    );
    assert_eq!(mesh.services.take_story(), "north south");

    for (reply, kind) in [
        (Reply::fault("bad_card"), "bad_card"),
        (Reply::of(200, "<html>"), "bad_reply"),
    ] {
        mesh.services.script("north", [reply]);
        assert_eq!(mesh.home.fault(json!({})).await["type"], kind);
        assert_eq!(mesh.services.take_story(), "north");
    }
    ["north", "south", "west"]
        .into_iter()
        .for_each(|name| mesh.services.script(name, [Reply::of(500, "")]));
    let fault = mesh.home.fault(json!({})).await;
    assert!(
        fault["type"] == "unavailable" && fault["message"].as_str().unwrap().contains("`c/west`: "),
        "{fault}"
    );
}

#[tokio::test]
async fn a_member_that_accepts_too_late_never_runs_the_request() {
    let mesh = mesh_with(
        "{members: [a/north, a/east, b/south], select: first, accept_within: 1s}",
        BOOK,
    )
    .await;
    mesh.home.result(json!(1)).await;
    mesh.send("a", Signal::STOP);
    let id = mesh.home.start(json!(2)).await;
    assert_eq!(
        candidates(&mesh, &id).await,
        "a/north not_accepted, a/east not_accepted, b/south chosen"
    );
    mesh.send("a", Signal::CONT);
    // Links keep order, so by now the node has seen the earlier offer.
    until("north again", async || {
        mesh.home.result(json!(3)).await;
        mesh.services.calls("north").len() > 1
    })
    .await;
    assert_eq!(
        (mesh.services.calls("north"), mesh.services.calls("east")),
        (vec![json!(1), json!(3)], vec![])
    );
}

#[tokio::test]
async fn work_that_is_accepted_outlasts_a_restart_of_either_node_and_is_given_up_with_a_lost_disk() {
    let mut mesh = mesh_with("{members: [a/north, b/south], select: first, lost_after: 1h}", BOOK).await;
    mesh.services.hold("north");
    let id = mesh.home.start(json!(1)).await;
    mesh.services.called("north").await;
    ["a", "home"].into_iter().for_each(|node| mesh.kill(node));
    mesh.start(&["home", "a"]).await;
    mesh.services.release("north");
    assert_eq!(candidates(&mesh, &id).await, "a/north chosen, b/south not_needed");
    assert_eq!(mesh.services.take_story(), "north");

    mesh.services.hold("north");
    let id = mesh.home.start(json!(2)).await;
    mesh.services.called("north").await;
    until("the receipt", async || {
        mesh.home.metric("outbox_bytes{to=\"a\"}").await == 0
    })
    .await;
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    mesh.kill("a");
    std::fs::remove_dir_all(mesh.path("a")).unwrap();
    mesh.start(&["a"]).await;
    assert_eq!(candidates(&mesh, &id).await, "a/north in_doubt, b/south chosen");
}

#[tokio::test]
async fn a_member_that_keeps_failing_is_rested_and_probed() {
    let mesh = mesh_with(
        "{members: [a/north, b/south], select: first, rest: {after: 2, for: 3s}}",
        BOOK,
    )
    .await;
    mesh.services.script("north", [Reply::busy()]);
    for _ in 0..3 {
        mesh.home.result(json!({})).await;
    }
    assert_eq!(mesh.services.take_story(), "north south north south south");
    assert_eq!(roster(&mesh).await, "a/north resting, b/south active");
    until("the rest to end", async || {
        roster(&mesh).await == "a/north active, b/south active"
    })
    .await;
    for _ in 0..2 {
        mesh.home.result(json!({})).await;
    }
    assert_eq!(mesh.services.take_story(), "north north");
}

#[tokio::test]
async fn requests_and_replies_are_mapped_through_nested_communities_and_composite_members() {
    let outer = "{select: first, result: ['${ member.service }', '${ result }'], members: [
        {service: a/chain, with: {town: '${ input.city }'}, result: '${ result.room }'}, b/south]}";
    let mut mesh = prepare(outer, "c/clerk").await;
    mesh.offer(
        "a/chain",
        "{community: {members: [{service: b/inn, when: 'input.town != \"Rome\"', with: '${ [input.town] }'}]}}",
    );
    let mesh = launch(mesh, BOOK).await;
    let inn = "{service: inn, output: '${ x }', states: {ask: {call: c/clerk, with: {room: '${ input[0] }'}, as: x}}}";
    mesh.api("b").deploy(inn).await;

    let id = mesh.home.start(json!({"city": "Oslo"})).await;
    assert_eq!(mesh.home.output(&id).await, json!(["a/chain", "Oslo"]));
    assert_eq!(
        candidates(&mesh, &id).await,
        "a/chain chosen, b/south not_needed, b/inn chosen"
    );
    let nested = mesh
        .api("b")
        .rows("select 'b', 'b/inn', id, parent from instances")
        .await;
    assert_eq!(
        mesh.home
            .rows("select provider, member, child, instance from executions")
            .await,
        nested
    );
    for request in [json!({"city": "Rome"}), json!({})] {
        assert_eq!(mesh.home.result(request.clone()).await, json!(["b/south", request]));
    }
    mesh.services.script("clerk", [Reply::of(200, "{}")]);
    assert_eq!(mesh.home.fault(json!({"city": "Oslo"})).await["type"], "bad_reply");
}

#[tokio::test]
async fn a_freeze_reaches_a_composite_member() {
    let mut mesh = prepare("{members: [a/inn, b/south], select: first}", "c/one c/two").await;
    mesh.file["nodes"]["a"]["services"] = json!({});
    let mesh = launch(mesh, BOOK).await;
    mesh.api("a")
        .deploy("{service: inn, states: {one: {call: c/one, next: two}, two: {call: c/two}}}")
        .await;
    mesh.services.hold("one");
    mesh.services.script("two", [Reply::busy()]);
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("one").await;
    mesh.home.freeze(&id).await;
    assert_eq!(
        mesh.api("a").rows("select status from instances").await,
        json!([["frozen"]])
    );
    mesh.services.release("one");
    mesh.services.quiet(&["two", "south"]).await;
    mesh.home.command(&id, "resume").await;
    assert_eq!(candidates(&mesh, &id).await, "a/inn unavailable, b/south chosen");
}

#[tokio::test]
async fn a_member_that_keeps_outlasting_the_timeout_is_rested_until_it_joins_again() {
    let definition = BOOK.replace("as: x", "timeout: 2s, on: [{fault: timeout, do: {retry: 9}}], as: x");
    let mesh = mesh_with(
        "{members: [a/north, b/south], select: first, rest: {after: 1, for: 1h}}",
        &definition,
    )
    .await;
    mesh.services.hold("north");
    assert_eq!(
        (mesh.home.result(json!(1)).await, roster(&mesh).await),
        (json!(1), "a/north resting, b/south active".into())
    );
    assert_eq!(
        super::change(&mesh.api("a"), "join", "home/hotels", "a/north", "")
            .await
            .json["status"],
        "active"
    );
}
