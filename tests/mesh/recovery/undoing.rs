//! What is undone, in which order, and with which keys.

use super::{begin, mesh_for, play_out, recorded, story_of};
use crate::harness::{Mesh, NODES, Reply};
use serde_json::json;

const SAGA: &str = "{service: s, states: {
    one: {call: a/one, with: {id: 1}, as: first, undo: {call: a/undo_one, with: ['${ result.id }', '${ first.id }']}, next: two},
    two: {call: b/two, with: {id: 2}, undo: {call: b/undo_two, with: {id: '${ result.id }', after: '${ first.id }'}}, next: three},
    three: {call: c/three, undo: {call: c/undo_three}}}}";

#[tokio::test]
async fn each_undo_finishes_before_the_next_begins_and_survives_the_loss_of_every_node() {
    let mut mesh = Mesh::with(SAGA).await;
    mesh.services.script("three", [Reply::fault("declined")]);
    mesh.services.hold("undo_two");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("undo_two").await;
    mesh.services.quiet(&["undo_one"]).await;
    assert_eq!(mesh.home.status(&id).await, "running");
    // Neither stops an undoing that has begun.
    for command in ["cancel", "cancel?undo=false"] {
        mesh.home.command(&id, command).await;
    }
    for node in NODES.iter() {
        mesh.kill(node);
    }
    mesh.services.release("undo_two");
    mesh.start(&NODES).await;
    mesh.home.end(&id).await;
    assert_eq!(mesh.services.calls("undo_one"), [json!([1, 1])]);
    assert_eq!(mesh.services.calls("undo_two"), [json!({"id": 2, "after": 1})]);
    let call = &mesh.services.requests("two")[0];
    let undos = mesh.services.requests("undo_two");
    assert!(
        undos.len() == 2
            && undos
                .iter()
                .all(|undo| undo.headers["selfserv-undoes"] == call.key && undo.key != call.key)
    );
    let keys = mesh
        .home
        .rows("select idempotency_key from executions where state = 'two' order by kind")
        .await;
    assert_eq!(keys, json!([[call.key], [undos[0].key]]));
    assert_eq!(
        story_of(&mesh, &id).await,
        "failed (declined): one two three undo_two undo_one"
    );
    assert_eq!(
        mesh.home
            .rows("select state, service, provider from executions where kind = 'undo' order by started_at")
            .await,
        json!([["two", "b/undo_two", "b"], ["one", "a/undo_one", "a"]])
    );
}

#[tokio::test]
async fn a_call_is_undone_exactly_if_it_may_have_been_done() {
    let mesh = Mesh::with(SAGA).await;
    for (command, expected) in [
        ("cancel", "cancelled: one two undo_two undo_one"),
        ("cancel?undo=false", "cancelled: one two"),
    ] {
        mesh.services.hold("two");
        let id = mesh.home.start(json!({})).await;
        mesh.services.called("two").await;
        mesh.home.command(&id, command).await;
        mesh.home.end(&id).await;
        assert!(
            mesh.services
                .calls("undo_two")
                .iter()
                .all(|body| *body == json!({"id": null, "after": 1}))
        );
        assert_eq!(story_of(&mesh, &id).await, expected);
    }
    mesh.services.release("two");
    for (reply, expected) in [
        (Reply::busy(), "failed (unavailable): one two undo_one"),
        (Reply::of(503, ""), "failed (unavailable): one two undo_two undo_one"),
        (Reply::of(500, ""), "failed (unavailable): one two undo_two undo_one"),
        (
            Reply::of(200, "not JSON"),
            "failed (bad_reply): one two undo_two undo_one",
        ),
        // The undo's own request cannot be evaluated.
        (Reply::of(200, "7"), "failed (expression): one two undo_two undo_one"),
    ] {
        mesh.services.script("two", [reply]);
        assert_eq!(super::story(&mesh, json!({})).await, expected);
    }
}

#[tokio::test]
async fn undoing_waits_only_for_nodes_that_may_have_something_to_undo() {
    let body = |undo: &str| {
        format!(
            "states: {{gate: {{receive: go, next: region}}, region: {{on: [{{signal: stop, do: [undo, {{instead: {{call: c/other}}}}, skip]}}],
                states: {{one: {{call: a/one, undo: {{call: a/undo_one}}, next: two}}, two: {{call: b/two{undo}}}}}}}}}"
        )
    };
    let mut mesh = mesh_for(&[&body(", undo: {call: b/undo_two}")]).await;
    for undo in ["", ", undo: {call: b/undo_two}"] {
        let id = begin(&mesh, &body(undo)).await;
        mesh.kill("b");
        mesh.home.signal(&id, "go", json!(null)).await;
        recorded(&mesh, &id, "one").await;
        mesh.home.signal(&id, "stop", json!(null)).await;
        if undo.is_empty() {
            assert_eq!(story_of(&mesh, &id).await, "completed: one undo_one other");
            mesh.start(&["b"]).await;
        } else {
            mesh.services.quiet(&["undo_one", "other"]).await;
            mesh.start(&["b"]).await;
            mesh.home.end(&id).await;
            // The token and the sweep race to `b` as it comes back.
            assert_eq!(mesh.services.calls("undo_one").len(), 1);
            assert!(mesh.services.calls("two").is_empty() || mesh.services.calls("undo_two").len() == 1);
        }
        mesh.services.quiet(&[]).await;
        mesh.services.take_story();
    }
}

#[tokio::test]
async fn a_fault_undoes_the_scopes_that_it_leaves_and_no_others() {
    let body = |inner: &str| {
        format!(
            "vars: {{n: 0}}, states: {{outer: {{on: [{{fault: any, do: [skip]}}], states: {{
                kept: {{call: a/kept, undo: {{call: a/undo_kept}}, next: inner}},
                inner: {{{inner} next: [{{to: inner, set: {{n: '${{ n + 1 }}'}}}}], states: {{
                    one: {{call: b/one, with: '${{ n }}', undo: {{call: c/undo_one, with: '${{ result }}'}}, next: [{{when: n == 1, to: bad}}, end]}},
                    bad: {{fail: broken}}}}}}}}}}}}"
        )
    };
    let mesh = mesh_for(&[&body("")]).await;
    let id = begin(&mesh, &body("")).await;
    mesh.home.end(&id).await;
    assert_eq!(mesh.services.calls("undo_one"), [json!(1)]);
    assert_eq!(story_of(&mesh, &id).await, "completed: kept one one undo_one");
    // `raise` settles the fault for its own scope.
    assert_eq!(
        play_out(&mesh, &body("on: [{fault: any, do: [raise]}],")).await,
        "completed: kept one one"
    );
}

#[tokio::test]
async fn a_scopes_own_undo_stands_for_its_children_unless_it_fails() {
    let body = "states: {
        group: {result: 5, undo: {call: c/undo_group, with: '${ result }'}, next: last, states: {
            one: {call: a/one, undo: {call: a/undo_one}, next: two}, two: {call: b/two, undo: {call: b/undo_two}}}},
        last: {wait: 1ms, undo: {call: a/undo_wait}, next: bad}, bad: {fail: broken}}";
    let mesh = mesh_for(&[body]).await;
    assert_eq!(
        play_out(&mesh, body).await,
        "failed (broken): one two undo_wait undo_group"
    );
    mesh.services.script("undo_group", [Reply::fault("refused")]);
    assert_eq!(
        play_out(&mesh, body).await,
        "failed (broken): one two undo_wait undo_group undo_two undo_one"
    );
}

#[tokio::test]
async fn elements_are_undone_together_unless_they_ran_in_turn() {
    let body = |concurrency: usize| {
        format!(
            "states: {{all: {{call: a/one, with: '${{ item }}', each: {{in: [1, 2, 3], concurrency: {concurrency}}},
                undo: {{call: b/undo_one, with: ['${{ result }}', '${{ index }}']}}, next: bad}}, bad: {{fail: broken}}}}"
        )
    };
    let mesh = mesh_for(&[&body(1)]).await;
    mesh.home.end(&begin(&mesh, &body(1)).await).await;
    assert_eq!(
        mesh.services.calls("undo_one"),
        [json!([3, 2]), json!([2, 1]), json!([1, 0])]
    );
    mesh.services.take_story();
    mesh.services.hold("undo_one");
    let id = begin(&mesh, &body(3)).await;
    mesh.services.called_times("undo_one", 3).await;
    mesh.services.release("undo_one");
    assert_eq!(
        story_of(&mesh, &id).await,
        "failed (broken): one one one undo_one undo_one undo_one"
    );
}

#[tokio::test]
async fn undoing_goes_on_when_the_scope_that_asked_for_it_is_aborted() {
    let body = "on: [{signal: stop, do: [undo, skip]}], states: {
        first: {call: c/first, undo: {call: c/undo_first}, next: region},
        region: {on: [{fault: any, do: [undo, {instead: {call: c/other}}]}], states: {
            one: {call: a/one, undo: {call: a/undo_one}, next: two}, two: {call: b/two, undo: {call: b/undo_two}, next: bad}, bad: {fail: broken}}}}";
    let mesh = mesh_for(&[body]).await;
    mesh.services.hold("undo_two");
    let id = begin(&mesh, body).await;
    mesh.services.called("undo_two").await;
    mesh.home.signal(&id, "stop", json!(null)).await;
    mesh.services.quiet(&["undo_one", "undo_first"]).await;
    mesh.services.release("undo_two");
    assert_eq!(
        story_of(&mesh, &id).await,
        "completed: first one two undo_two undo_one undo_first"
    );
}

#[tokio::test]
async fn an_operator_can_give_up_undoing_at_a_node_that_is_gone() {
    let body = "states: {one: {call: b/one, undo: {call: b/undo_one}, next: pause}, pause: {receive: go, next: bad}, bad: {fail: broken}}";
    let mut mesh = mesh_for(&[body]).await;
    let id = begin(&mesh, body).await;
    mesh.home
        .until_rows("select count(*) from executions where state = 'one'", json!([[1]]))
        .await;
    // The token follows the undo record on the same link.
    mesh.home.freeze(&id).await;
    mesh.home.command(&id, "resume").await;
    mesh.kill("b");
    mesh.home.signal(&id, "go", json!(null)).await;
    for (query, body) in [("?no_undo=true", ""), ("", r#"{"undo": false}"#)] {
        assert_eq!(
            mesh.home
                .post(&format!("/v1/instances/{id}/cancel{query}"), body)
                .await
                .code,
            400
        );
    }
    let path = format!("/v1/instances/{id}/cancel?undo=false");
    crate::harness::until("the end", async || mesh.home.post(&path, "").await.code != 202).await;
    assert_eq!(story_of(&mesh, &id).await, "failed (broken): one");
}
