//! Work that another node takes on as its own: nested composites, members of communities, and people.

use crate::harness::{Reply, from_yaml};
use crate::mixed_mesh::{MixedMesh, executions};
use crate::recovery::assert_undoes;
use crate::setups::in_every_setup;
use serde_json::json;

in_every_setup!(
    a_nested_instance_completes_and_is_undone_with_its_parent,
    a_community_fails_over_and_undoes_through_its_member,
    people_finish_the_items_that_they_had,
);

async fn a_nested_instance_completes_and_is_undone_with_its_parent(mesh: &mut MixedMesh) {
    const INNER: &str = "
service: inner
output: ${ y }
states:
  one: {call: b/one, with: '${ input + 1 }', as: x, undo: {call: b/unone}, next: two}
  two: {call: c/two, with: '${ x * 2 }', as: y, undo: {call: c/untwo}}";
    const OUTER: &str = "
service: s
states:
  nest: {call: a/inner, with: '${ input }', as: n, next: refuse}
  refuse: {fail: {type: refused, message: '${ n }'}}";
    mesh.launch("b/one b/unone c/two c/untwo").await;
    mesh.api("a").deploy(INNER).await;
    mesh.home.deploy(OUTER).await;
    mesh.services.hold("two");
    let id = mesh.home.start(json!(20)).await;
    mesh.services.called("two").await;

    mesh.upgrade_here().await;
    mesh.services.release("two");

    let instance = mesh.home.end(&id).await;
    assert_eq!(
        [&instance["fault"]["type"], &instance["fault"]["message"]],
        ["refused", "42"]
    );
    assert_undoes(mesh, "untwo", "two");
    assert_undoes(mesh, "unone", "one");
    assert_eq!(mesh.services.take_story(), "one two untwo unone");
    assert_eq!(
        executions(&mesh.home, &id).await,
        ["nest call a completed", "nest undo a completed", "refuse fail a failed"]
    );
    let children = mesh
        .api("a")
        .rows(&format!("select id from instances where parent = '{id}'"))
        .await;
    assert_eq!(
        children,
        mesh.home.rows("select child from executions where kind = 'call'").await
    );
    assert_eq!(
        executions(&mesh.api("a"), children[0][0].as_str().unwrap()).await,
        [
            "one call b completed",
            "one undo b completed",
            "two call c completed",
            "two undo c completed"
        ]
    );
}

async fn a_community_fails_over_and_undoes_through_its_member(mesh: &mut MixedMesh) {
    const BOOKING: &str = "
service: s
states:
  book: {call: a/hotels, with: 7, as: x, undo: {call: a/hotels, with: '${ result }'}, next: refuse}
  refuse: {fail: {type: refused, message: '${ x }'}}";
    // The long times keep a member from being passed over only because its node is being upgraded.
    mesh.offer(
        "a/hotels",
        "community: {select: first, accept_within: 1m, lost_after: 1m, admit: [c], members: [b/north]}",
    );
    mesh.offer("b/north", "{http: URL/north, attempts: 1}");
    mesh.launch("c/south c/unsouth").await;
    let membership = "/v1/communities/a/hotels/members/c/south";
    let joined = mesh
        .api("c")
        .try_send("PUT", membership, &[], r#"{"undo": "c/unsouth"}"#)
        .await
        .unwrap();
    assert_eq!(joined.code, 200, "{}", joined.text);
    mesh.home.deploy(BOOKING).await;
    mesh.services.script("north", [Reply::busy()]);
    mesh.services.hold("south");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("south").await;

    mesh.upgrade_here().await;
    mesh.services.release("south");

    assert_eq!(mesh.home.end(&id).await["fault"]["message"], "7");
    assert_undoes(mesh, "unsouth", "south");
    assert_eq!(mesh.services.take_story(), "north south unsouth");
    assert_eq!(
        executions(&mesh.home, &id).await,
        ["book call c completed", "book undo c completed", "refuse fail a failed"]
    );
    let candidates = "select c.member, outcome from candidates c join executions e on e.id = execution
                      where kind = 'call' order by position";
    assert_eq!(
        mesh.home.rows(candidates).await,
        json!([["b/north", "unavailable"], ["c/south", "chosen"]])
    );
}

async fn people_finish_the_items_that_they_had(mesh: &mut MixedMesh) {
    const REVIEW: &str = "
service: s
output: ${ [draft.text, verdict.text] }
states:
  write: {human: {at: a, offer: everyone}, with: '${ input }', as: draft, next: check}
  check: {human: {at: a, offer: everyone, not_by: write}, with: '${ draft }', as: verdict}";
    mesh.file["nodes"]["a"]["people"] = from_yaml("{ann: {}, bob: {}}");
    mesh.launch("").await;
    mesh.home.deploy(REVIEW).await;
    let desk = mesh.desk("a");
    let id = mesh.home.start(json!("a poem")).await;
    let writing = desk.item(&id, "write").await;
    assert_eq!(desk.does("ann", "start", &writing).await["data"], "a poem");

    mesh.upgrade_here().await;
    assert_eq!(desk.item(&id, "write").await["person"], "ann");
    desk.act("ann", "complete", &writing, json!({"form": {"text": "roses"}}))
        .await;
    let checking = desk.item(&id, "check").await;
    assert_eq!(checking["offered_to"], json!(["bob"]));
    desk.finish("bob", &checking, json!({"form": {"text": "fine"}})).await;

    assert_eq!(mesh.home.output(&id).await, json!(["roses", "fine"]));
    assert_eq!(
        executions(&mesh.home, &id).await,
        ["check human a completed", "write human a completed"]
    );
}
