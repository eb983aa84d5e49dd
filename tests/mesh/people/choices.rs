//! A place whose token goes to whichever item someone starts.

use super::staffed;
use serde_json::json;

const CHOICE: &str = "
service: s
output: ${ [here, there, word] }
states:
  ready: {place: true, next: [local, remote, called]}
  local: {human: {at: a, offer: everyone, title: 'For ${ input }'}, with: '${ input }', as: here, timeout: 1h}
  remote: {human: {at: b, offer: everyone}, as: there}
  called: {receive: word, as: word}";

#[tokio::test]
async fn starting_an_item_withdraws_the_others_and_claiming_does_not() {
    let (mut mesh, desk) = staffed(CHOICE).await;
    let other = mesh.desk("b");
    let id = mesh.home.start(json!(5)).await;
    let local = desk.item(&id, "local").await;
    let remote = other.item(&id, "remote").await;
    assert_eq!(
        (&local["title"], &desk.sheet(&local).await["data"]),
        (&json!("For 5"), &json!(5))
    );
    other.does("zoe", "claim", &remote).await;
    // The arbiter is away, so nobody can tell yet.
    mesh.kill("home");
    assert_eq!(desk.does("ann", "start", &local).await["status"], "starting");
    desk.refuses("ann", "complete", &local, json!({}), 409, "is starting")
        .await;
    mesh.start(&["home"]).await;
    desk.until_is(&local, "status", json!("started")).await;
    other.until_is(&remote, "status", json!("withdrawn")).await;
    assert_eq!(other.list("zoe", "", "id").await, json!([]));
    desk.act("ann", "complete", &local, json!({"form": {"n": 1}})).await;
    assert_eq!(mesh.home.output(&id).await, json!([{"n": 1}, null, null]));

    for ending in ["signals/word", "cancel"] {
        let id = mesh.home.start(json!(6)).await;
        let local = desk.item(&id, "local").await;
        let remote = other.item(&id, "remote").await;
        mesh.home.command(&id, ending).await;
        mesh.home.end(&id).await;
        desk.until_is(&local, "status", json!("withdrawn")).await;
        other.until_is(&remote, "status", json!("withdrawn")).await;
    }
    for node in ["home", "a", "b"] {
        crate::harness::until("nothing to be left", async || {
            mesh.api(node).metric("resident_instances").await == 0
        })
        .await;
        assert_eq!(mesh.api(node).metric("messages_refused_total").await, 0);
    }
}

#[tokio::test]
async fn of_two_organisations_that_start_at_once_one_gets_the_token() {
    let (mesh, desk) = staffed(
        &CHOICE
            .replace(", called]", "]")
            .replace("called: {receive: word, as: word}", "")
            .replace(", word]", "]")
            .replace(", timeout: 1h", ""),
    )
    .await;
    let other = mesh.desk("b");
    for number in 0..15 {
        let id = mesh.home.start(json!(number)).await;
        let local = desk.item(&id, "local").await;
        let remote = other.item(&id, "remote").await;
        tokio::join!(
            desk.try_act("ann", "start", &local, json!({})),
            other.try_act("zoe", "start", &remote, json!({}))
        );
        let mut statuses = [json!(0), json!(0)];
        crate::harness::until("the choice", async || {
            statuses = [
                desk.sheet(&local).await["status"].take(),
                other.sheet(&remote).await["status"].take(),
            ];
            statuses
                .iter()
                .all(|status| status == "started" || status == "withdrawn")
        })
        .await;
        assert_ne!(statuses[0], statuses[1]);
        let is_local = statuses[0] == "started";
        if is_local {
            desk.does("ann", "complete", &local).await
        } else {
            other.does("zoe", "complete", &remote).await
        };
        assert_eq!(
            mesh.home.output(&id).await,
            if is_local { json!([{}, null]) } else { json!([null, {}]) }
        );
    }
}

#[tokio::test]
async fn a_choice_in_a_loop_is_offered_anew_and_a_winner_that_cannot_begin_is_withdrawn() {
    let (mesh, desk) = staffed(
        "
service: s
vars: {n: 0}
states:
  ready: {place: true, next: [more, several, barred]}
  more: {human: {at: a, offer: everyone}, next: [{to: ready, set: {n: '${ n + 1 }'}}]}
  several: {human: {at: a, offer: everyone, title: 'Part ${ part }'}, each: {in: '[1, 2]', as: part}, next: ready}
  barred: {human: {at: a, offer: everyone, title: 'Round ${ n }'}, requires: 'n < 0'}",
    )
    .await;
    let id = mesh.home.start(json!({})).await;
    let early = desk.item(&id, "barred").await;
    desk.finish("ann", &desk.item(&id, "more").await, json!({})).await;
    desk.until_is(&early, "status", json!("withdrawn")).await;
    assert_eq!(desk.item(&id, "barred").await["title"], "Round 1");
    assert_eq!(
        desk.does("bob", "start", &desk.item(&id, "several").await).await["title"],
        "Part 1"
    );
    let parts = desk.items(&id, "several", 2).await;
    desk.does("bob", "complete", &parts[0]).await;
    desk.finish("ann", &parts[1], json!({})).await;
    desk.refuses(
        "ann",
        "start",
        &desk.item(&id, "barred").await,
        json!({}),
        409,
        "withdrawn",
    )
    .await;
    assert_eq!(mesh.home.end(&id).await["fault"]["type"], "precondition");
    crate::harness::until("an empty list", async || desk.list("", "", "id").await == json!([])).await;
}
