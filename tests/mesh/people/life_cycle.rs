//! What people and administrators can do with an item.

use super::staffed;
use serde_json::{Value, json};

const CHECK: &str = "
service: s
output: ${ verdict }
states:
  check:
    human:
      at: a
      title: Check ${ input }
      instructions: Take care
      form: {type: object, required: [n], properties: {n: {type: integer, description: '${ not evaluated }'}}}
      decisions: [pass, refuse]
      offer: {roles: clerk}
    with: {of: '${ input }'}
    as: verdict";

#[tokio::test]
async fn an_item_goes_from_hand_to_hand_and_only_a_valid_form_ends_it() {
    let (mesh, desk) = staffed(CHECK).await;
    let id = mesh.home.start(json!(7)).await;
    let item = desk.item(&id, "check").await;
    let sheet = desk.sheet(&item).await;
    assert_eq!(
        (&sheet["title"], &sheet["data"], &sheet["instructions"]),
        (&json!("Check 7"), &json!({"of": 7}), &json!("Take care"))
    );
    assert_eq!(sheet["form"]["properties"]["n"]["description"], "${ not evaluated }");
    assert_eq!(
        desk.list("ann", "", "actions").await,
        json!([["claim", "start", "pile", "chain"]])
    );
    desk.refuses("cho", "claim", &item, json!({}), 404, "not for you").await;
    desk.refuses("", "claim", &item, json!({}), 403, "only a person").await;
    desk.refuses("ann", "clam", &item, json!({}), 400, "`claim`").await;
    desk.refuses("ann", "complete", &item, json!({}), 409, "is offered")
        .await;
    desk.does("bob", "claim", &item).await;
    assert_eq!(desk.list("ann", "", "id").await, json!([]));
    assert_eq!(desk.list("cho", "queue=team", "person").await, json!(["bob"]));
    desk.refuses(
        "bob",
        "delegate",
        &item,
        json!({"to": "eve"}),
        403,
        "does not report to",
    )
    .await;
    desk.refuses("bob", "delegate", &item, json!({"to": "anne"}), 400, "`ann`")
        .await;
    desk.refuses("bob", "skip", &item, json!({}), 403, "does not allow `skip`")
        .await;
    desk.does("bob", "release", &item).await;
    desk.does("ann", "claim", &item).await;
    desk.act("ann", "delegate", &item, json!({"to": "eve"})).await;
    desk.does("eve", "start", &item).await;
    desk.act("eve", "save", &item, json!({"form": {"n": "draft"}})).await;
    assert_eq!(
        desk.act("eve", "reallocate", &item, json!({"to": "bob", "keep": true}))
            .await["person"],
        "bob"
    );
    assert_eq!(desk.sheet(&item).await["draft"], json!({"n": "draft"}));
    desk.act("bob", "reallocate", &item, json!({"to": "ann"})).await;
    assert_eq!(desk.sheet(&item).await["draft"], Value::Null);
    desk.does("ann", "suspend", &item).await;
    assert_eq!(desk.list("ann", "queue=suspended", "id").await, json!([item["id"]]));
    desk.refuses("ann", "complete", &item, json!({}), 409, "is suspended")
        .await;
    desk.does("ann", "resume", &item).await;
    desk.refuses(
        "ann",
        "complete",
        &item,
        json!({"form": {"n": "x"}, "decision": "pass"}),
        400,
        "form.n",
    )
    .await;
    desk.refuses(
        "ann",
        "complete",
        &item,
        json!({"form": {"n": 1}, "decision": "maybe"}),
        400,
        "`pass` or `refuse`",
    )
    .await;
    desk.refuses("ann", "complete", &item, json!({"from": {}}), 400, "unknown field")
        .await;
    let done = desk
        .act(
            "ann",
            "complete",
            &item,
            json!({"form": {"n": 1, "decision": "pass"}, "decision": "refuse"}),
        )
        .await;
    assert_eq!(mesh.home.output(&id).await, json!({"n": 1, "decision": "refuse"}));
    let story: Vec<&str> = done["history"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["action"].as_str().unwrap())
        .collect();
    assert_eq!(
        story.join(" "),
        "create claim release claim delegate start reallocate reallocate suspend resume complete"
    );
    desk.refuses("ann", "complete", &item, json!({}), 409, "already ended as completed")
        .await;
}

#[tokio::test]
async fn of_two_who_claim_at_once_exactly_one_wins() {
    let (mesh, desk) = staffed(CHECK).await;
    for number in 0..25 {
        let item = desk.item(&mesh.home.start(json!(number)).await, "check").await;
        let (ann, bob) = tokio::join!(
            desk.try_act("ann", "claim", &item, json!({})),
            desk.try_act("bob", "start", &item, json!({}))
        );
        assert!(
            [ann.code, bob.code] == [200, 409] || [ann.code, bob.code] == [409, 200],
            "{} {}",
            ann.text,
            bob.text
        );
        assert_eq!(
            desk.sheet(&item).await["person"],
            if ann.code == 200 { "ann" } else { "bob" }
        );
    }
    let mut seen = Vec::new();
    let mut after = String::new();
    loop {
        let page = desk.page("", &format!("limit=10&order=newest&after={after}")).await;
        seen.extend(
            page["items"]
                .as_array()
                .unwrap()
                .iter()
                .map(|item| item["title"].clone()),
        );
        let Some(next) = page["next"].as_str() else { break };
        after = next.into();
    }
    assert_eq!(
        seen,
        (0..25)
            .rev()
            .map(|number| format!("Check {number}"))
            .collect::<Vec<_>>()
    );
}

#[tokio::test]
async fn an_administrator_offers_and_allocates_what_nobody_has_been_offered() {
    let (mesh, desk) = staffed(
        "
service: s
output: ${ [skipped, why] }
states:
  loose: {human: {at: a, allow: skip}, as: skipped, next: handed}
  handed: {human: {at: a, offer: {roles: clerk}, allocate: administrator, start: system}, next: hopeless}
  hopeless:
    human: {at: a, offer: {roles: astronaut}, unoffered: fail}
    on: [{fault: unavailable, to: refused}]
  refused:
    human: {at: a, offer: {roles: clerk}, allocate: round_robin}
    on: [{fault: declined, do: [{set: {why: '${ fault.message }'}}, skip]}]",
    )
    .await;
    let id = mesh.home.start(json!({})).await;
    let loose = desk.item(&id, "loose").await;
    assert_eq!(desk.list("dee", "queue=unoffered", "id").await, json!([loose["id"]]));
    assert_eq!(desk.0.get("/v1/work?as=ann&queue=unoffered").await.code, 400);
    assert_eq!(
        desk.act("dee", "offer", &loose, json!({"to": ["cho", "bob"]})).await["status"],
        "offered"
    );
    desk.refuses(
        "cho",
        "allocate",
        &loose,
        json!({"to": "cho"}),
        403,
        "only an administrator",
    )
    .await;
    desk.does("cho", "start", &loose).await;
    desk.refuses("cho", "suspend", &loose, json!({}), 403, "does not allow")
        .await;
    desk.act("", "allocate", &loose, json!({"to": "bob"})).await;
    desk.refuses("cho", "complete", &loose, json!({}), 409, "`bob` has this item")
        .await;
    desk.does("bob", "skip", &loose).await;
    let handed = desk.item(&id, "handed").await;
    assert_eq!(handed["status"], "unoffered");
    assert_eq!(
        desk.act("dee", "allocate", &handed, json!({"to": "ann"})).await["status"],
        "started"
    );
    desk.does("ann", "complete", &handed).await;
    let refused = desk.item(&id, "refused").await;
    assert_eq!(desk.does("ann", "release", &refused).await["person"], "bob");
    desk.act("bob", "fail", &refused, json!({"message": "no time"})).await;
    assert_eq!(mesh.home.output(&id).await, json!([null, "no time"]));
}

#[tokio::test]
async fn a_restricted_person_starts_one_item_at_a_time_and_in_order() {
    let (mesh, desk) =
        staffed("{service: s, states: {w: {human: {at: a, offer: {people: eve}, allocate: random}}}}").await;
    let first = desk.item(&mesh.home.start(json!(1)).await, "w").await;
    let second = desk.item(&mesh.home.start(json!(2)).await, "w").await;
    desk.refuses("eve", "start", &second, json!({}), 409, "in order").await;
    desk.does("eve", "start", &first).await;
    desk.refuses("eve", "start", &second, json!({}), 409, "one item at a time")
        .await;
    desk.does("eve", "suspend", &first).await;
    desk.does("eve", "start", &second).await;
    desk.refuses("eve", "resume", &first, json!({}), 409, "one item at a time")
        .await;
}

#[tokio::test]
async fn deadlines_escalate_a_freeze_stops_people_and_a_cancel_clears_their_lists() {
    let (mesh, desk) = staffed(
        "
service: s
output: ${ x.by }
states:
  signed: {human: {at: a, offer: everyone, signed: by}, undo: {call: b/revoke, with: '${ result }'}, next: late}
  late:
    human: {at: a, offer: {roles: clerk}}
    as: x
    undo: {call: b/never}
    on:
      - {after: 10ms, do: [{run: {call: b/remind}}]}
      - {signal: overdue, do: [{instead: {human: {at: a, offer: {positions: head}, signed: by}}}, {raise: {type: lost}}]}",
    )
    .await;
    let reach_late = async || {
        let id = mesh.home.start(json!({})).await;
        desk.finish("dee", &desk.item(&id, "signed").await, json!({})).await;
        let late = desk.item(&id, "late").await;
        desk.does("ann", "start", &late).await;
        (id, late)
    };
    let (id, late) = reach_late().await;
    mesh.services.called("remind").await;
    mesh.home.signal(&id, "overdue", json!(null)).await;
    desk.finish("cho", &desk.item(&id, "late.instead1").await, json!({}))
        .await;
    assert_eq!(
        (mesh.home.output(&id).await, &desk.sheet(&late).await["status"]),
        (json!("cho"), &json!("withdrawn"))
    );

    let (id, late) = reach_late().await;
    mesh.home.freeze(&id).await;
    assert_eq!(desk.list("ann", "", "actions").await, json!([["save"]]));
    desk.refuses("ann", "complete", &late, json!({}), 409, "frozen").await;
    mesh.home.command(&id, "resume").await;
    desk.until_is(&late, "is_frozen", json!(false)).await;
    mesh.home.command(&id, "cancel").await;
    assert_eq!(mesh.home.end(&id).await["status"], "cancelled");
    assert_eq!(desk.list("", "", "id").await, json!([]));
    desk.refuses("ann", "complete", &late, json!({}), 409, "withdrawn")
        .await;
    assert_eq!(
        (mesh.services.calls("revoke"), mesh.services.calls("never")),
        (vec![json!({"by": "dee"})], vec![])
    );
}

#[tokio::test]
async fn a_completed_item_is_done_again_on_a_signal() {
    let (mesh, desk) = staffed(
        "
service: s
output: ${ first }
on: [{signal: again, do: [{redo: one}]}]
states:
  one: {human: {at: a, offer: everyone}, as: first, next: two}
  two: {human: {at: a, offer: everyone}}",
    )
    .await;
    let id = mesh.home.start(json!({})).await;
    desk.finish("ann", &desk.item(&id, "one").await, json!({"form": 1}))
        .await;
    let two = desk.item(&id, "two").await;
    mesh.home.signal(&id, "again", json!(null)).await;
    let again = desk.item(&id, "one").await;
    desk.refuses("ann", "start", &two, json!({}), 409, "suspended").await;
    desk.finish("bob", &again, json!({"form": 2})).await;
    desk.until_is(&two, "is_frozen", json!(false)).await;
    desk.finish("ann", &two, json!({})).await;
    assert_eq!(mesh.home.output(&id).await, 2);
}
