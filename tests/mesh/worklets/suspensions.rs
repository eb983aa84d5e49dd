//! Suspending, continuing and removing, from one item up to all instances.

use super::{add_rule, governed, incident, raise};
use crate::harness::{Mesh, Reply};
use serde_json::{Value, json};

fn rules(state: &str) -> String {
    let rule = |reach: &str| {
        format!(
            "      - {{when: \"trigger == 'pause {reach}'\", do: [{{suspend: {reach}}}, {{compensate: w_fix}}, {{continue: {reach}}}]}}
      - {{when: \"trigger == 'remove {reach}'\", do: {{remove: {reach}}}}}\n"
        )
    };
    let all = ["item", "instance", "ancestors", "all"].map(rule).concat();
    format!(
        "rule_set: r\ntrees:\n  - on: trigger\n    state: {state}\n    rules:\n{all}      - {{when: \"trigger == 'halt'\", do: {{suspend: instance}}}}\n"
    )
}

/// `s` has an item of its own, beside a nested instance with two.
async fn family() -> Mesh {
    let services = "
service: inner
states:
  both:
    parallel:
      left: {states: {own: {human: {at: a, offer: everyone}, rules: r}}}
      right: {states: {sibling: {human: {at: a, offer: everyone}}}}
---
service: s
states:
  both:
    parallel:
      left: {states: {nested: {call: home/inner}}}
      right: {states: {parents: {human: {at: a, offer: everyone}}}}";
    governed(&format!("{}---{services}", rules("own"))).await
}

/// The outer instance, the inner one, and the items `own`, `sibling` and `parents`.
async fn start(mesh: &Mesh) -> (String, String, [Value; 3]) {
    let outer = mesh.home.start(json!({})).await;
    let desk = mesh.desk("a");
    let parents = desk.item(&outer, "parents").await;
    let children = format!("select id from instances where parent = '{outer}'");
    crate::harness::until("the nested instance", async || {
        mesh.home.rows(&children).await != json!([])
    })
    .await;
    let inner = mesh.home.rows(&children).await[0][0].as_str().unwrap().to_owned();
    let items = [
        desk.item(&inner, "own").await,
        desk.item(&inner, "sibling").await,
        parents,
    ];
    (outer, inner, items)
}

#[tokio::test]
async fn a_suspension_reaches_an_item_its_instance_its_ancestors_or_all_instances() {
    let mut mesh = family().await;
    let desk = mesh.desk("a");
    let (_, inner, [own, sibling, parents]) = start(&mesh).await;
    let (_, _, [cousin, ..]) = start(&mesh).await;
    let items = [own, sibling, parents, cousin];
    for (round, (reach, stopped)) in [
        ("item", [1, 0, 0, 0]),
        ("instance", [1, 1, 0, 0]),
        ("ancestors", [1, 1, 1, 0]),
        ("all", [1, 1, 0, 1]),
    ]
    .into_iter()
    .enumerate()
    {
        mesh.services.hold("fix");
        raise(
            &mesh,
            &inner,
            json!({"state": "own", "trigger": format!("pause {reach}")}),
        )
        .await;
        mesh.services.called_times("fix", round + 1).await;
        if reach == "all" {
            mesh.kill("home");
            mesh.start(&["home"]).await;
        }
        for (item, _) in items.iter().zip(stopped).filter(|(_, is_stopped)| *is_stopped == 1) {
            desk.until_is(item, "is_frozen", json!(true)).await;
        }
        let position = mesh.home.get(&format!("/v1/instances/{inner}/position")).await.json["states"].take();
        let suspended = position
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["activity"] == "suspended");
        let suspended: Vec<_> = suspended.map(|it| &it["state"]).collect();
        assert_eq!(suspended, [if reach == "item" { "own" } else { "wrapper" }], "{reach}");
        for (item, is_stopped) in items.iter().zip(stopped) {
            assert_eq!(
                desk.try_act("ann", "claim", item, json!({})).await.code,
                [200, 409][is_stopped],
                "{reach} {}",
                item["state"]
            );
            desk.try_act("ann", "release", item, json!({})).await;
        }
        mesh.services.release("fix");
        for item in &items {
            desk.until_is(item, "is_frozen", json!(false)).await;
        }
    }
    // A handler that fails half way leaves nobody suspended.
    mesh.services.script("fix", [Reply::fault("broken")]);
    raise(&mesh, &inner, json!({"state": "own", "trigger": "pause all"})).await;
    assert_eq!(mesh.home.end(&inner).await["fault"]["type"], "broken");
    desk.until_is(&items[3], "is_frozen", json!(false)).await;
    let freezes = format!(
        "select count(*) from work_events where item = {} and action = 'freeze'",
        items[3]["id"]
    )
    .replace('"', "'");
    mesh.api("a").until_rows(&freezes, json!([[2]])).await;
}

#[tokio::test]
async fn a_removal_reaches_the_ancestors_or_all_instances() {
    let mesh = family().await;
    let first = start(&mesh).await;
    let second = start(&mesh).await;
    let third = start(&mesh).await;
    raise(&mesh, &first.1, json!({"state": "own", "trigger": "remove ancestors"})).await;
    for id in [&first.0, &first.1] {
        assert_eq!(mesh.home.end(id).await["status"], "cancelled");
    }
    assert_eq!(mesh.home.status(&second.1).await, "running");
    raise(&mesh, &second.1, json!({"state": "own", "trigger": "remove all"})).await;
    for (outer, inner, _) in [second, third] {
        assert_eq!(mesh.home.end(&inner).await["status"], "cancelled");
        assert_eq!(mesh.home.end(&outer).await["fault"]["type"], "cancelled");
    }
    assert_eq!(mesh.desk("a").list("", "", "id").await, json!([]));
}

#[tokio::test]
async fn no_state_starts_while_suspended_and_what_is_left_so_waits_for_an_operator() {
    let definition = "{service: s, description: w_better, states: {both: {parallel: {
        left: {states: {own: {receive: go, rules: r}}}, right: {states: {one: {call: a/one, next: two}, two: {call: b/two}}}}}}}";
    let mesh = governed(&format!("{}---\n{definition}", rules("own"))).await;
    ["one", "fix"].into_iter().for_each(|name| mesh.services.hold(name));
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("one").await;
    raise(
        &mesh,
        &id,
        json!({"state": "own", "trigger": "pause instance", "details": 1}),
    )
    .await;
    mesh.services.called("fix").await;
    mesh.services.release("one");
    mesh.services.quiet(&["two"]).await;
    // The running compensation gives way to another handler, which takes over its suspension.
    let rule = json!({"when": "details == 1", "do": [{"compensate": "w_better"}, {"continue": "instance"}]});
    assert_eq!(
        add_rule(&mesh, json!({"instance": id, "rule": rule, "replace": true}))
            .await
            .json["replaced"],
        true
    );
    mesh.services.called("two").await;
    assert_eq!(mesh.services.calls("better").len(), 1);
    raise(&mesh, &id, json!({"state": "own", "trigger": "halt"})).await;
    assert_eq!(incident(&mesh, &id).await["type"], "suspended");
    mesh.home.command(&id, "resume").await;
    mesh.home.signal(&id, "go", json!(null)).await;
    mesh.home.output(&id).await;
}
