//! Retries, substitutes and the other ways in which a rule settles a fault.

use super::{begin, mesh_for, play_out, story_of};
use crate::harness::Reply;
use serde_json::json;
use std::time::Duration;

#[tokio::test]
async fn a_retry_keeps_its_key_only_while_the_outcome_is_unknown() {
    let body = "states: {one: {call: a/one, undo: {call: a/undo_one, with: '${ result }'}, with: 1, next: bad,
        on: [{fault: [sold_out, unavailable], do: [{retry: {times: 2, delay: 100ms, backoff: 2}}]}]}, bad: {fail: broken}}";
    let mesh = mesh_for(&[body]).await;
    mesh.services.script(
        "one",
        [
            vec![Reply::fault("sold_out")],
            vec![Reply::of(500, ""); 5],
            vec![Reply::default()],
        ]
        .concat(),
    );
    let id = begin(&mesh, body).await;
    mesh.home.end(&id).await;
    let requests = mesh.services.requests("one");
    assert!(requests.len() == 7 && requests[0].key != requests[1].key && requests[1].key == requests[6].key);
    assert!(
        requests[1].at - requests[0].at >= Duration::from_millis(100)
            && requests[6].at - requests[5].at >= Duration::from_millis(200)
    );
    assert_eq!(mesh.services.calls("undo_one"), [json!(1)]);
    assert_eq!(
        mesh.home
            .rows(
                "select kind, service, input ->> 'retry' from executions where kind in ('rule', 'action') order by id"
            )
            .await,
        json!([
            ["rule", "fault(sold_out, unavailable)", null],
            ["action", "retry", 1],
            ["action", "retry", 2]
        ])
    );
    mesh.services.take_story();
    // Another fault is not the rule's business.
    mesh.services
        .script("one", [Reply::fault("sold_out"), Reply::fault("declined")]);
    assert_eq!(play_out(&mesh, body).await, "failed (declined): one one");
}

#[tokio::test]
async fn each_attempt_has_its_own_timeout_and_other_rules_stay_in_force() {
    let body = |delay: &str| {
        format!(
            "output: '${{ x }}', states: {{one: {{call: a/one, as: x, timeout: 300ms, on: [
                {{fault: timeout, do: [{{retry: {{times: 2, delay: {delay}}}}}, {{skip: {{result: late}}}}]}}, {{signal: stop, do: [{{skip: {{result: stopped}}}}]}}]}}}}"
        )
    };
    let mesh = mesh_for(&[&body("1ms")]).await;
    mesh.services.hold("one");
    assert_eq!(mesh.home.output(&begin(&mesh, &body("1ms")).await).await, "late");
    assert_eq!(
        mesh.home
            .rows("select count(*) from executions where kind = 'fault'")
            .await,
        json!([[3]])
    );
    assert_eq!(mesh.services.calls("one").len(), 1);
    let id = begin(&mesh, &body("1h").replace("[{retry", "[{alert: waiting}, {retry")).await;
    mesh.home
        .until_rows(
            "select input from executions where service = 'alert'",
            json!([["\"waiting\""]]),
        )
        .await;
    mesh.home.signal(&id, "stop", json!(null)).await;
    assert_eq!(mesh.home.output(&id).await, "stopped");
}

#[tokio::test]
async fn a_scope_undoes_its_failed_attempt_and_starts_from_the_variables_that_it_had() {
    let body = "vars: {n: 0}, output: '${ n }', states: {region: {on: [{fault: any, do: [{retry: 1}]}], states: {
        one: {call: a/one, with: '${ n + 1 }', as: n, undo: {call: a/undo_one}, next: two}, two: {call: b/two}}}}";
    let mesh = mesh_for(&[body]).await;
    mesh.services.script("two", [Reply::fault("busy"), Reply::default()]);
    let id = begin(&mesh, body).await;
    assert_eq!(mesh.home.output(&id).await, 1);
    assert_eq!(story_of(&mesh, &id).await, "completed: one two undo_one one two");
}

#[tokio::test]
async fn a_substitute_stands_for_the_state_in_every_way() {
    let body = |keys: &str| {
        format!(
            "vars: {{item: 0}}, states: {{book: {{call: a/air, with: {{to: '${{ item }}'}}, {keys} as: x, undo: {{call: a/undo_air}}, next: use,
                on: [{{fault: sold_out, do: [{{instead: {{call: b/bus}}}}, {{instead: {{call: b/rail, undo: {{call: b/undo_rail}}}}}}]}}]}},
                use: {{call: c/use, with: '${{ x }}', next: bad}}, bad: {{fail: broken}}}}"
        )
    };
    let mesh = mesh_for(&[&body("")]).await;
    for (keys, used) in [
        ("", json!({"to": 0})),
        ("each: {in: [7]},", json!([{"to": 7}])),
        ("until: true,", json!({"to": 0})),
    ] {
        mesh.services.script("air", [Reply::fault("sold_out")]);
        mesh.services.script("bus", [Reply::fault("full")]);
        let id = begin(&mesh, &body(keys)).await;
        mesh.home.end(&id).await;
        assert_eq!(mesh.services.calls("use"), [used], "{keys}");
        assert_eq!(
            story_of(&mesh, &id).await,
            "failed (broken): air bus rail use undo_rail"
        );
    }
    for name in ["air", "bus", "rail"].iter() {
        mesh.services
            .script(name, [Reply::fault(if *name == "air" { "sold_out" } else { "full" })]);
    }
    assert_eq!(play_out(&mesh, &body("")).await, "failed (sold_out): air bus rail");
}

#[tokio::test]
async fn the_losers_of_a_race_are_aborted_and_undone() {
    let body = "output: '${ x }', states: {one: {fail: broken, as: x, on: [{fault: any, ensures: result > 1, do: [{race: [
        {call: a/poor, with: 1, undo: {call: a/undo_poor}}, {call: b/good, with: 2, undo: {call: b/undo_good}}, {call: c/slow, undo: {call: c/undo_slow}}]}]}]}}";
    let mesh = mesh_for(&[body]).await;
    ["good", "slow"].iter().for_each(|name| mesh.services.hold(name));
    let id = begin(&mesh, body).await;
    for name in ["undo_poor", "slow"] {
        mesh.services.called(name).await;
    }
    mesh.services.release("good");
    assert_eq!(mesh.home.output(&id).await, 2);
    assert_eq!(
        ["undo_poor", "undo_good", "undo_slow"].map(|name| mesh.services.calls(name).len()),
        [1, 0, 1]
    );
}

#[tokio::test]
async fn a_rule_can_end_the_instance_past_all_outer_rules() {
    let body = |action: &str| {
        format!(
            "on: [{{fault: any, do: [{{skip: {{result: 1}}}}]}}], output: caught, states: {{
                one: {{call: a/one, undo: {{call: a/undo_one}}, next: two}}, two: {{requires: 'false', call: b/two, on: [{{fault: precondition, do: [{action}]}}]}}}}"
        )
    };
    let mesh = mesh_for(&[&body("")]).await;
    for (action, expected) in [
        ("rollback", "failed (precondition): one undo_one"),
        ("cancel", "cancelled: one undo_one"),
        ("{cancel: {undo: false}}", "cancelled: one"),
        ("{raise: other}", "completed: one"),
    ] {
        assert_eq!(play_out(&mesh, &body(action)).await, expected);
    }
    assert_eq!(
        mesh.home
            .rows("select count(*) from executions where kind = 'rule' and fault ->> 'type' = 'other'")
            .await,
        json!([[1]])
    );
}

#[tokio::test]
async fn a_rule_that_keeps_firing_slows_down() {
    let body = "vars: {n: 0}, states: {one: {fail: broken, on: [{fault: any, when: n < 40, do: [{set: {n: '${ n + 1 }'}}, {goto: one}]}]}}";
    let mesh = mesh_for(&[]).await;
    let instance = mesh.home.end(&begin(&mesh, body).await).await;
    // After ten faults, the distances are 2, 4, … 58 ms.
    assert!(
        instance["ended_at"].as_i64().unwrap() - instance["started_at"].as_i64().unwrap() >= 870,
        "{instance}"
    );
    // Where the rule's own way out fails, the rules do not get that fault too.
    let body = "states: {one: {fail: broken, next: [{when: 'false', to: end}], on: [{fault: any, do: [skip]}]}}";
    assert_eq!(play_out(&mesh, body).await, "failed (no_transition): ");
}

#[tokio::test]
async fn going_back_aborts_the_branches_since_the_checkpoint_and_decides_again() {
    let body = "states: {
        placed: {call: a/place, with: {go: true}, undo: {call: a/undo_place}, split: or, next: [{when: result.go, to: pack}, {when: result.go, to: charge}]},
        pack: {call: c/pack, undo: {call: c/undo_pack}, next: ship},
        charge: {call: b/charge, on: [{fault: declined, do: [{back: {to: placed, times: 2}}]}], next: ship},
        ship: {join: or, call: a/ship}}";
    let mesh = mesh_for(&[body]).await;
    mesh.services
        .script("charge", [Reply::fault("declined"), Reply::default()]);
    ["pack", "charge"].iter().for_each(|name| mesh.services.hold(name));
    let id = begin(&mesh, body).await;
    mesh.services.called("pack").await;
    mesh.services.release("charge");
    mesh.services.called_times("pack", 2).await;
    mesh.services.release("pack");
    mesh.home.output(&id).await;
    let counts =
        ["place", "undo_place", "charge", "pack", "undo_pack", "ship"].map(|name| mesh.services.calls(name).len());
    assert_eq!(counts, [1, 0, 2, 2, 1, 1]);
}

#[tokio::test]
async fn a_receive_after_a_place_waits_again_when_it_is_retried() {
    let body = "output: '${ code }', states: {choice: {place: true, next: [enter, give_up]}, give_up: {wait: 1h},
        enter: {receive: code, as: code, ensures: result > 1, on: [{fault: postcondition, do: [{retry: 1}]}]}}";
    let mesh = mesh_for(&[]).await;
    let id = begin(&mesh, body).await;
    for code in [0, 5] {
        mesh.home.signal(&id, "code", json!(code)).await;
    }
    assert_eq!(mesh.home.output(&id).await, 5);
    assert_eq!(
        mesh.home
            .rows("select output from executions where kind = 'receive' order by 1")
            .await,
        json!([["0"], ["5"]])
    );
}

#[tokio::test]
async fn going_back_in_one_branch_leaves_the_other_alone() {
    let body = |join: &str| {
        format!(
            "states: {{fork: {{split: and, next: [point, other]}}, point: {{next: work}}, other: {{call: a/other, undo: {{call: a/undo_other}}, next: after}},
                work: {{call: b/work, on: [{{fault: any, do: [{{back: point}}]}}], next: after}},
                after: {{join: {join}, call: c/after, undo: {{call: c/undo_after}}}}}}"
        )
    };
    let mesh = mesh_for(&[&body("and")]).await;
    for (join, visits) in [("and", 1), ("or", 1), ("xor", 2)] {
        mesh.services.script("work", [Reply::fault("busy"), Reply::default()]);
        ["work", "after"].iter().for_each(|name| mesh.services.hold(name));
        let id = begin(&mesh, &body(join)).await;
        super::recorded(&mesh, &id, "other").await;
        mesh.services.release("work");
        mesh.services.called_times("work", 2).await;
        mesh.services.release("after");
        mesh.home.output(&id).await;
        let counts = ["other", "undo_other", "after", "undo_after"].map(|name| mesh.services.calls(name).len());
        let completed = format!(
            "select count(*) from executions where instance = '{id}' and state = 'after' and status = 'completed'"
        );
        assert_eq!(
            (counts, mesh.home.rows(&completed).await),
            ([1, 0, visits, 0], json!([[visits]])),
            "{join}"
        );
        mesh.services.take_story();
    }
}

#[tokio::test]
async fn a_retry_keeps_the_elements_that_were_added_and_the_closing() {
    let body = "output: '${ all }', states: {many: {call: a/one, with: '${ item }', as: all,
        each: {in: [1], dynamic: until_closed, concurrency: 1}, on: [{fault: busy, do: [{retry: 1}]}]}}";
    let mesh = mesh_for(&[body]).await;
    mesh.services
        .script("one", [Reply::default(), Reply::fault("busy"), Reply::default()]);
    mesh.services.hold("one");
    let id = begin(&mesh, body).await;
    for (route, element) in [("elements", "2"), ("elements", "3"), ("close", "")] {
        assert_eq!(
            mesh.home
                .post(&format!("/v1/instances/{id}/states/many/{route}"), element)
                .await
                .code,
            202
        );
    }
    mesh.services.release("one");
    assert_eq!(mesh.home.output(&id).await, json!([1, 2, 3]));
}

#[tokio::test]
async fn a_substitute_whose_result_is_rejected_is_undone() {
    let body = "states: {one: {fail: broken, ensures: result > 1, on: [{fault: broken, do: [
        {instead: {call: a/poor, with: 1, undo: {call: a/undo_poor}}}, {instead: {call: b/good, with: 2, undo: {call: b/undo_good}}}]}]}}";
    assert_eq!(
        play_out(&mesh_for(&[body]).await, body).await,
        "completed: poor undo_poor good"
    );
}
