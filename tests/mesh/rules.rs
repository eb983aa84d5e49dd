//! Signals, timers and the rules that react to them.

use crate::harness::{Mesh, Reply};
use serde_json::json;

#[tokio::test]
async fn a_signal_interrupts_a_scope_and_its_writes_are_discarded() {
    let mesh = Mesh::with(
        "{service: s, vars: {x: before}, output: '${ [x, rescued, why, told] }', states: {
            work: {next: usual, states: {one: {call: a/one, with: inside, as: x, next: two}, two: {call: b/two, next: late}, late: {call: c/late}},
                on: [{signal: stop, when: signal.really, do: [
                    {set: {rescued: '${ x }', why: '${ signal.why }'}}, {run: {call: c/tell, with: '${ signal.why }', as: told}}, {goto: end}]}]},
            usual: {call: a/usual}}}",
    )
    .await;
    mesh.services.hold("two");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("two").await;
    mesh.home.signal(&id, "stop", json!({"really": false})).await;
    mesh.home
        .signal(&id, "stop", json!({"really": true, "why": "rain"}))
        .await;
    assert_eq!(mesh.home.output(&id).await, json!(["before", "inside", "rain", "rain"]));
    assert_eq!(
        mesh.home
            .rows("select state, kind, status from executions order by 1")
            .await,
        json!([
            ["one", "call", "completed"],
            ["two", "call", "cancelled"],
            ["work", "rule", "completed"],
            ["work", "action", "completed"],
            ["work", "action", "completed"],
            ["work", "action", "completed"],
            ["work.run1", "call", "completed"],
            ["wrapper", "signal", "cancelled"],
        ])
    );
    mesh.services.release("two");
    mesh.services.quiet(&["late", "usual"]).await;
}

#[tokio::test]
async fn a_rule_that_settles_nothing_changes_what_later_states_see() {
    let mesh = Mesh::with(
        "{service: s, vars: {n: 0}, output: '${ n }', on: [{signal: add, do: [{set: {n: '${ n + signal }'}}]}], states: {
            one: {call: a/one, next: two, on: [{after: 10ms, do: [{run: {call: c/remind}}]}]}, two: {call: b/two, with: '${ n }'}}}",
    )
    .await;
    mesh.services.hold("one");
    let id = mesh.home.start(json!({})).await;
    for amount in [2, 3] {
        mesh.home.signal(&id, "add", json!(amount)).await;
    }
    mesh.services.called("remind").await;
    mesh.services.release("one");
    assert_eq!(mesh.home.output(&id).await, 5);
    assert_eq!(
        (mesh.services.calls("two"), mesh.services.calls("remind").len()),
        (vec![json!(5)], 1)
    );
}

#[tokio::test]
async fn a_timer_moves_on_while_the_provider_is_down_and_the_late_token_is_fenced() {
    let mut mesh = Mesh::with(
        "{service: s, states: {
            work: {states: {one: {call: a/one, next: two}, two: {call: b/two, next: after}, after: {call: c/after}},
                on: [{signal: arm, do: [{run: {wait: 1h}}]}, {after: 1h, to: end}, {signal: go, to: slow}]},
            slow: {call: b/slow, on: [{after: 50ms, to: other}]}, other: {call: c/other}}}",
    )
    .await;
    mesh.kill("b");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("one").await;
    mesh.home.signal(&id, "arm", json!(null)).await;
    mesh.home.signal(&id, "go", json!(null)).await;
    mesh.home.output(&id).await;
    assert_eq!(mesh.services.calls("other").len(), 1);
    mesh.start(&["b"]).await;
    mesh.home
        .until_rows("select count(*) from executions where state = 'one'", json!([[1]]))
        .await;
    mesh.services.quiet(&["after"]).await;
}

#[tokio::test]
async fn a_signal_goes_to_every_parallel_rule_and_stops_at_the_innermost_that_settles() {
    let mesh = Mesh::with(
        "{service: s, output: '${ [l, r, outer] }', on: [{signal: go, do: [{set: {outer: true}}, {goto: end}]}], states: {both: {parallel: {
            left: {states: {p: {wait: 1h, on: [{signal: go, do: [{set: {l: 1}}, {goto: end}]}]}}},
            right: {states: {q: {receive: go, on: [{signal: go, do: [{set: {r: 2}}, {goto: end}]}]}}}}}}}",
    )
    .await;
    let id = mesh.home.start(json!({})).await;
    mesh.home.signal(&id, "go", json!(null)).await;
    assert_eq!(mesh.home.output(&id).await, json!([1, 2, null]));
}

#[tokio::test]
async fn buffered_signals_are_taken_in_order_and_unbuffered_ones_only_while_waiting() {
    let mesh = Mesh::with(
        "{service: s, output: '${ [p, q, r] }', states: {
            gate: {receive: open, next: first}, first: {receive: bid, as: p, next: second}, second: {receive: bid, as: q, next: third},
            third: {receive: {signal: now, buffered: false}, as: r}}}",
    )
    .await;
    let id = mesh.home.start(json!({})).await;
    for (name, payload) in [("bid", 1), ("now", 2), ("bid", 3), ("bid", 4), ("open", 5), ("now", 6)] {
        mesh.home.signal(&id, name, json!(payload)).await;
    }
    assert_eq!(mesh.home.output(&id).await, json!([1, 3, 6]));
    assert_eq!(
        mesh.home
            .rows("select service, input from executions where kind = 'signal' order by 2")
            .await,
        json!([["now", "2"], ["bid", "4"]])
    );
}

#[tokio::test]
async fn the_signal_buffer_has_a_bound_that_an_awaited_signal_passes() {
    let mesh = Mesh::with("{service: s, states: {gate: {receive: open, next: take}, take: {receive: bulk}}}").await;
    let id = mesh.home.start(json!({})).await;
    let payload = json!("x".repeat((4 << 20) - 2));
    for _ in 0..4 {
        mesh.home.signal(&id, "bulk", payload.clone()).await;
    }
    let refused = mesh.home.post(&format!("/v1/instances/{id}/signals/bulk"), "1").await;
    assert_eq!((refused.code, refused.headers.contains_key("retry-after")), (429, true));
    mesh.home.signal(&id, "open", json!(null)).await;
    mesh.home.output(&id).await;
}

#[tokio::test]
async fn faults_and_timeouts_go_to_the_nearest_rule_that_settles_them() {
    let mesh = Mesh::with(
        "{service: s, output: '${ [noted, caught, x] }', states: {
            outer: {on: [{fault: [sold_out, timeout], do: [{set: {caught: '${ fault.state + \" \" + fault.type }'}}, {goto: end}]}], states: {
                book: {call: a/book, as: x, next: slow, on: [{fault: any, do: [{run: {call: c/note, with: '${ fault.data }'}}]}]},
                slow: {call: b/slow, timeout: 50ms, as: noted}}}}}",
    )
    .await;
    mesh.services.script(
        "book",
        [
            Reply::of(409, r#"{"type": "sold_out"}"#),
            Reply::of(409, r#"{"type": "other"}"#),
            Reply::default(),
        ],
    );
    mesh.services.hold("slow");
    assert_eq!(
        mesh.home.run(json!({})).await["output"],
        json!([null, "book sold_out", null])
    );
    assert_eq!(mesh.home.run(json!({})).await["fault"]["type"], "other");
    assert_eq!(
        mesh.home.run(json!({})).await["output"],
        json!([null, "slow timeout", null])
    );
    assert_eq!(
        mesh.services.calls("note"),
        [json!({"type": "sold_out"}), json!({"type": "other"})]
    );
}

#[tokio::test]
async fn a_fault_s_message_that_is_not_text_is_its_json() {
    let mesh = Mesh::with("{service: s, states: {stop: {fail: {type: refused, message: '${ input.why }'}}}}").await;
    for (why, message) in [
        (json!(42), "42"),
        (json!({"a": [true]}), r#"{"a":[true]}"#),
        (json!("x"), "x"),
        (json!(null), ""),
    ] {
        assert_eq!(mesh.home.fault(json!({"why": why})).await["message"], message);
    }
}

#[tokio::test]
async fn conditions_test_that_data_exists_and_what_it_is() {
    let definition = "
service: s
states:
  work: {call: a/work, with: '${ input }', requires: 'has(input.n) && input.n > 0', ensures: 'has(result.m) && result.m > 0'}";
    let mesh = Mesh::with(definition).await;
    for (input, fault) in [
        (json!({}), "precondition"),
        (json!({"n": 0}), "precondition"),
        (json!({"n": 1}), "postcondition"),
        (json!({"n": 1, "m": 0}), "postcondition"),
    ] {
        assert_eq!(mesh.home.fault(input).await["type"], fault);
    }
    mesh.home.result(json!({"n": 1, "m": 1})).await;
    assert_eq!(mesh.services.calls("work").len(), 3);
}
