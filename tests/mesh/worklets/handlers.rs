//! The ten kinds of exception, and the primitives that settle a state.

use super::{add_rule, governed, incident, raise};
use crate::harness::Reply;
use crate::people::{example, restart};
use serde_json::json;

#[tokio::test]
async fn constraints_are_checked_around_instances_and_states_and_compensations_map_data_back() {
    let mesh = governed(
        "
rule_set: r
trees:
  - {on: instance_precondition, rules: [{when: input.bad, do: {compensate: {service: w_first, with: {n: '${ n + 1 }'}}}}]}
  - on: precondition
    state: work
    rules: [{when: n == 1, do: {compensate: [{service: w_left, with: {n: 10, input: 5}}, {service: w_right, with: {m: 20, other: 1}}]}}]
  - {on: postcondition, state: work, rules: [{when: 'result.n == 10 && got.m == 20', do: {compensate: {service: w_after, with: {m: '${ m + 1 }'}}}}]}
  - {on: instance_postcondition, rules: [{when: m == 21, do: {compensate: {service: w_last, with: {n: '${ n + m }'}}}}]}
---
service: s
vars: {n: 0, m: 0, other: 0}
output: ${ [n, m, other, got] }
rules: {set: r, writes: n}
states:
  outer:
    states:
      work: {call: a/work, with: {n: '${ n }', m: '${ m }'}, as: got, rules: {set: r, writes: [n, m]}}",
    )
    .await;
    assert_eq!(
        mesh.home.result(json!({"bad": false})).await,
        json!([0, 0, 0, {"n": 0, "m": 0}])
    );
    assert_eq!(mesh.services.take_story(), "work");
    // Each waits for the other, so they must run at once.
    mesh.services.hold("left");
    let id = mesh.home.start(json!({"bad": true})).await;
    mesh.services.called("right").await;
    mesh.services.called("left").await;
    mesh.services.quiet(&["work"]).await;
    mesh.services.release("left");
    assert_eq!(mesh.home.output(&id).await, json!([31, 21, 0, {"n": 10, "m": 20}]));
    assert!(mesh.services.take_story().ends_with("work after last"));
}

const FAULTS: &str = "
rule_set: r
trees:
  - {on: timeout, state: work, rules: [{do: {complete: {result: late}}}]}
  - {on: unavailable, state: work, rules: [{do: [restart, {compensate: w_repair}]}]}
  - {on: violation, state: work, rules: [{when: \"fault.type == 'postcondition'\", do: fail}, {when: details.n > 1, do: {remove: item}}]}
  - on: abort
    state: work
    rules:
      - {when: \"fault.type == 'noted'\", do: {compensate: w_note}}
      - {when: \"fault.type == 'fatal'\", do: [{remove: instance}, {compensate: w_note}]}
  - {on: trigger, state: work, rules: [{when: \"trigger == 'again'\", do: restart}]}
---
service: s
output: ${ [x, is_on] }
states:
  before: {call: a/before, undo: {call: a/unbefore}, next: work}
  work:
    call: a/work
    as: x
    ensures: result != 'wrong'
    on: [{fault: removed, to: end}, {fault: own, do: [{skip: {result: own}}]}]
    rules: r
    next: after
  after: {set: {is_on: true}}";

#[tokio::test]
async fn each_kind_of_fault_has_its_tree_after_the_state_s_own_rules() {
    let mesh = governed(FAULTS).await;
    let ok = || Reply::of(200, r#""fine""#);
    for (replies, status, output, story) in [
        (
            vec![Reply::fault("own")],
            "completed",
            json!(["own", true]),
            "before work",
        ),
        (
            vec![Reply::fault("timeout")],
            "completed",
            json!(["late", true]),
            "before work",
        ),
        (
            vec![Reply::fault("no_provider"), ok()],
            "completed",
            json!(["fine", true]),
            "before work repair work",
        ),
        (
            vec![Reply::of(200, r#""wrong""#)],
            "completed",
            json!([null, true]),
            "before work",
        ),
        (
            vec![Reply::fault("noted")],
            "failed",
            json!(null),
            "before work note unnote unbefore",
        ),
        (
            vec![Reply::fault("fatal")],
            "cancelled",
            json!(null),
            "before work note unnote unbefore",
        ),
    ] {
        mesh.services.script("work", replies);
        let ended = mesh.home.run(json!({})).await;
        assert_eq!(
            (&ended["status"], &ended["output"], mesh.services.take_story()),
            (&json!(status), &output, story.into()),
            "{ended}"
        );
    }
    assert_eq!(
        mesh.home
            .rows("select count(*) from executions where fault ->> 'type' = 'forced'")
            .await,
        json!([[1]])
    );
    mesh.home
        .deploy(
            &FAULTS
                .split("---")
                .nth(1)
                .unwrap()
                .replace("    as: x", "    as: x\n    timeout: 50ms"),
        )
        .await;
    mesh.services.hold("work");
    assert_eq!(mesh.home.result(json!({})).await, json!(["late", true]));
}

#[tokio::test]
async fn people_raise_exceptions_for_a_running_state() {
    let mesh = governed(FAULTS).await;
    mesh.services.hold("work");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("work").await;
    mesh.tool(&["raise", &id, "again", "--state", "work", "--server", &mesh.home.address]);
    mesh.services.called_times("work", 2).await;
    for (body, code, why) in [
        (json!({"trigger": "x"}), 404, "the top level has no `rules`"),
        (
            json!({"trigger": "x", "state": "before"}),
            404,
            "no state `before` has `rules`",
        ),
        (json!({"state": "work"}), 400, "what has happened"),
        (json!({"on": "timeout", "state": "work"}), 400, "`violation`"),
    ] {
        let answer = mesh
            .home
            .post(&format!("/v1/instances/{id}/exceptions"), body.to_string())
            .await;
        assert!(answer.code == code && answer.text.contains(why), "{}", answer.text);
    }
    // One that is dismissed leaves the work as it was.
    raise(&mesh, &id, json!({"state": "work", "trigger": "rain"})).await;
    assert_eq!(
        incident(&mesh, &id).await["message"],
        r#"`r` has no rule for this trigger "rain""#
    );
    mesh.home.command(&id, "incidents/skip").await;
    raise(
        &mesh,
        &id,
        json!({"on": "violation", "state": "work", "details": {"n": 2}}),
    )
    .await;
    assert_eq!(mesh.home.output(&id).await, json!([null, null]));
    assert_eq!(mesh.services.calls("work").len(), 2);
    assert_eq!(
        mesh.home.get("/v1/rule-sets/r").await.json["trees"][4]["triggers"],
        json!(["again"])
    );
}

#[tokio::test]
async fn a_fault_with_no_rule_freezes_until_one_is_added_or_an_operator_decides() {
    let mesh = governed(FAULTS).await;
    let stuck = async || {
        mesh.services
            .script("work", [Reply::fault("novel"), Reply::of(200, "1")]);
        let id = mesh.home.start(json!({})).await;
        assert_eq!(incident(&mesh, &id).await["type"], "novel");
        id
    };
    for (decision, status, output) in [
        ("retry", "completed", json!([1, true])),
        ("skip", "completed", json!([null, true])),
        ("fail", "failed", json!(null)),
    ] {
        let id = stuck().await;
        mesh.home.command(&id, &format!("incidents/{decision}")).await;
        let ended = mesh.home.end(&id).await;
        assert_eq!(
            (&ended["status"], &ended["output"]),
            (&json!(status), &output),
            "{decision}"
        );
    }
    let id = stuck().await;
    let rule = json!({"when": "fault.type == 'novel'", "do": {"complete": {"result": "${ fault.type }"}}});
    assert_eq!(
        add_rule(&mesh, json!({"instance": id, "rule": rule, "replace": true}))
            .await
            .json["replaced"],
        true
    );
    assert_eq!(mesh.home.output(&id).await, json!(["novel", true]));
}

#[tokio::test]
async fn the_concert_moves_or_is_called_off_and_learns_on_the_night() {
    let (mut mesh, nodes) = example("concert", &["move", "call_off", "concert_rules", "concert"]).await;
    let home = mesh.home.clone();
    let desk = mesh.desk("promoter");
    let start = async |demand: u32| {
        home.post("/v1/services/concert/instances", json!({"demand": demand}).to_string())
            .await
            .json["id"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let ids = [
        start(18000).await,
        start(12000).await,
        start(7000).await,
        start(1000).await,
        start(19000).await,
    ];
    restart(&mut mesh, &nodes).await;
    for (id, venue) in ids.iter().zip(["large hall", "medium hall", "small hall"]) {
        let show = desk.item(id, "show").await;
        assert_eq!(show["title"], format!("Run the show in the {venue}"));
        desk.until_is(&show, "is_frozen", json!(false)).await;
        desk.does("stage_manager", "complete", &show).await;
        assert_eq!(home.output(id).await["venue"], venue);
    }
    assert_eq!(home.end(&ids[3]).await["status"], "cancelled");
    let undone = format!(
        "select service from executions where instance = '{}' and kind = 'undo' order by started_at",
        ids[3]
    );
    assert_eq!(
        home.rows(&undone).await,
        json!([["tickets/refund"], ["venues/release"]])
    );

    let id = &ids[4];
    let show = desk.item(&ids[4], "show").await;
    raise(&mesh, id, json!({"trigger": "the hall is flooded"})).await;
    incident(&mesh, id).await;
    restart(&mut mesh, &nodes).await;
    let handler = "[{compensate: call_off}, {remove: instance}]";
    mesh.tool(&[
        "add-rule",
        id,
        "--when",
        "trigger == 'the hall is flooded'",
        "--do",
        handler,
        "--replace",
        "--server",
        &home.address,
    ]);
    assert_eq!(home.end(id).await["status"], "cancelled");
    assert_eq!(desk.sheet(&show).await["status"], "withdrawn");
    // The instance's tree sees the variables as they are by then.
    let told =
        "select count(*) from executions where service = 'tickets/announce' and input ->> 'called_off' = 'large hall'";
    assert_eq!(home.rows(told).await, json!([[2]]));
}

#[tokio::test]
async fn an_operator_changes_data_restarts_and_completes_with_no_rule() {
    let mesh = governed("{service: s, vars: {n: 1, m: 1}, output: '${ [x, n] }', states: {work: {call: a/work, with: '${ n }', as: x, rules: {set: r, writes: n}}}}").await;
    mesh.services.hold("work");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("work").await;
    for (body, why) in [
        (json!({"set": {"m": 2}}), "not among the `writes`"),
        (json!({"do": "restrat"}), "restart"),
    ] {
        let mut body = body;
        (body["state"], body["trigger"]) = ("work".into(), "typo".into());
        let answer = mesh
            .home
            .post(&format!("/v1/instances/{id}/exceptions"), body.to_string())
            .await;
        assert!(answer.code == 400 && answer.text.contains(why), "{}", answer.text);
    }
    mesh.tool(&[
        "raise",
        &id,
        "wrong n",
        "--state",
        "work",
        "--set",
        r#"{"n": 2}"#,
        "--do",
        "restart",
        "--server",
        &mesh.home.address,
    ]);
    mesh.services.called_times("work", 2).await;
    raise(
        &mesh,
        &id,
        json!({"state": "work", "trigger": "done by phone", "do": {"complete": {"result": "${ n * 10 }"}}}),
    )
    .await;
    assert_eq!(
        (mesh.home.output(&id).await, mesh.services.calls("work")),
        (json!([20, 2]), vec![json!(1), json!(2)])
    );
}
