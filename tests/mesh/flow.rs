//! Control and data flow from provider to provider.

use crate::harness::{Mesh, NODES};
use serde_json::json;

const NOTIFICATIONS: &str = "select from_state || '>' || to_state from notifications order by 1";

#[tokio::test]
async fn figure_5_takes_each_of_its_ways() {
    let mesh =
        Mesh::with(&include_str!("../../compiler/language/tests/language/figure5.yaml").replace("figure5", "s")).await;
    for (c1, c3, expected) in [(true, true, "s1 s2 s3 s4 s6"), (false, false, "s1 s3 s5 s6")] {
        let id = mesh.home.start(json!({"c1": c1, "c2": true, "c3": c3})).await;
        mesh.home.output(&id).await;
        let sql = format!("select group_concat(state, ' ' order by state) from executions where instance = '{id}'");
        assert_eq!(mesh.home.rows(&sql).await, json!([[expected]]));
    }
    // Three nodes hold the join and all find no transition, yet the instance fails once, with a whole trace.
    let failed = mesh.home.run(json!({"c1": false, "c2": false})).await;
    assert_eq!(
        (&failed["fault"]["type"], &failed["fault"]["state"]),
        (&json!("no_transition"), &json!("first"))
    );
    let sql = format!(
        "select state from executions where instance = '{}' order by 1",
        failed["id"].as_str().unwrap()
    );
    assert_eq!(mesh.home.rows(&sql).await, json!([["first"], ["s1"], ["s3"]]));
}

#[tokio::test]
async fn a_chain_takes_one_message_per_edge_and_goes_on_without_the_wrapper() {
    let mut mesh = Mesh::with(
        "{service: s, output: '${ z }', states: {
            one: {call: a/one, with: 1, as: x, next: route}, route: {next: [{when: 'x == 1', to: two, set: {x: 10}}]},
            two: {call: b/two, with: '${ x + 1 }', as: y, next: three}, three: {call: c/three, with: '${ [x, y] }', as: z}}}",
    )
    .await;
    mesh.services.hold("one");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("one").await;
    mesh.kill("home");
    mesh.services.release("one");
    mesh.services.called("three").await;
    mesh.start(&["home"]).await;
    assert_eq!(mesh.home.output(&id).await, json!([10, 11]));
    assert_eq!(
        mesh.home.rows(NOTIFICATIONS).await,
        json!([["one>two"], ["three>wrapper"], ["two>three"], ["wrapper>one"]])
    );
    for node in &NODES[1..] {
        assert_eq!(mesh.api(node).metric("messages_sent_total").await, 1, "{node}");
    }
}

#[tokio::test]
async fn an_or_split_and_its_join_involve_the_wrapper_only_at_the_start_and_the_end() {
    let mesh = Mesh::with(
        "{service: s, states: {
            pick: {call: a/pick, with: '${ input }', split: or, next: [
                {when: result.x, to: x}, {when: result.y, to: y}, {otherwise: true, to: x}]},
            x: {call: b/x, next: meet}, y: {call: a/y, next: meet}, meet: {join: or, call: c/meet}}}",
    )
    .await;
    for (round, (x, y, between)) in (1..).zip([
        (true, true, "pick>x pick>y x>meet y>meet"),
        (false, true, "pick>y y>meet"),
        (false, false, "pick>x x>meet"),
    ]) {
        let id = mesh.home.start(json!({"x": x, "y": y})).await;
        mesh.home.output(&id).await;
        let sent = |node: &str| {
            let hop = "from_state || '>' || to_state";
            format!(
                "select group_concat({hop}, ' ' order by {hop}) from notifications where instance = '{id}' and 'home' {node}"
            )
        };
        assert_eq!(
            mesh.home.rows(&sent("in (from_node, to_node)")).await,
            json!([["meet>wrapper wrapper>pick"]])
        );
        assert_eq!(
            mesh.home.rows(&sent("not in (from_node, to_node)")).await,
            json!([[between]])
        );
        assert_eq!(mesh.home.metric("messages_sent_total").await, round);
        assert_eq!(mesh.services.calls("meet").len() as u64, round);
    }
}

#[tokio::test]
async fn rounds_of_a_loop_stay_apart_when_a_losing_successor_is_down() {
    let mut mesh = Mesh::with(
        "{service: s, vars: {i: 0, seen: []}, output: '${ seen }', states: {
            round: {next: [{when: 'i < 5', to: count}, last], parallel: {
                left: {states: {l: {call: a/l, with: '${ i }', as: x}}},
                right: {states: {inner: {result: '${ y }', as: z, states: {r: {call: b/r, with: '${ i * 100 }', as: y}}}}}}},
            count: {set: {i: '${ i + 1 }', seen: '${ seen + [x + z] }'}, next: round},
            last: {call: c/last, with: '${ [x, z] }'}}}",
    )
    .await;
    mesh.kill("c");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called_times("r", 6).await;
    mesh.start(&["c"]).await;
    assert_eq!(mesh.home.output(&id).await, json!([0, 101, 202, 303, 404]));
    assert_eq!(mesh.services.calls("last"), [json!([5, 500])]);
    assert_eq!(
        mesh.home.rows("select count(*) from executions").await,
        json!([[6 + 6 + 5 + 1]])
    );
}

#[tokio::test]
async fn bytes_grow_linearly_with_the_length_of_a_run() {
    let mesh = Mesh::with(
        "{service: s, vars: {i: 0}, states: {
            ping: {call: a/ping, with: '${ i + 1 }', as: i, next: pong},
            pong: {call: b/pong, next: [{when: 'i < input.rounds', to: ping}, end]}}}",
    )
    .await;
    let mut totals = Vec::new();
    for rounds in [30, 300] {
        mesh.home.run(json!({"rounds": rounds})).await;
        totals.push(
            mesh.api("a").metric("message_bytes_sent_total").await
                + mesh.api("b").metric("message_bytes_sent_total").await,
        );
    }
    assert!(totals[1] - totals[0] < 12 * totals[0], "{totals:?}");
    assert_eq!(
        mesh.home
            .rows("select count(*), (select count(*) from notifications) from executions")
            .await,
        json!([[660, 662]])
    );
}

#[tokio::test]
async fn an_or_join_sees_the_writes_of_a_thread_that_chose_an_edge_with_a_token() {
    let mesh = Mesh::with(
        "{service: s, vars: {x: old}, states: {
            fork: {split: and, next: [common, choose]}, common: {call: a/common, next: meet},
            choose: {call: b/choose, with: new, as: x, next: [{when: 'x == \"new\"', to: common}, meet]},
            meet: {join: or, call: c/meet, with: '${ x }'}}}",
    )
    .await;
    mesh.services.hold("choose");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("common").await;
    mesh.services.release("choose");
    mesh.home.output(&id).await;
    assert_eq!(mesh.services.calls("meet"), ["new", "new"]);
}

#[tokio::test]
async fn a_write_in_one_branch_is_seen_by_a_later_read_in_the_other() {
    let mesh = Mesh::with(
        "{service: s, vars: {x: old}, output: '${ x }', states: {both: {parallel: {
            left: {states: {write: {call: a/write, with: new, as: x, next: written}, written: {call: c/written}}},
            right: {states: {gate: {call: c/gate, next: read}, read: {call: b/read, with: '${ x }'}}}}}}}",
    )
    .await;
    mesh.services.hold("gate");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("written").await;
    mesh.services.release("gate");
    assert_eq!(mesh.home.output(&id).await, "new");
    assert_eq!(mesh.services.calls("read"), ["new"]);
    assert_eq!(
        mesh.home
            .rows("select provider from executions where state in ('write', 'read') order by 1")
            .await,
        json!([["a"], ["b"]])
    );
}

#[tokio::test]
async fn a_fault_aborts_the_other_branch_and_keeps_its_trace() {
    let mesh = Mesh::with(
        "{service: s, states: {both: {parallel: {
            left: {states: {one: {call: a/one, next: two}, two: {call: b/two, next: late}, late: {call: a/late}}},
            right: {states: {gate: {call: c/gate, next: stop}, stop: {fail: {type: full, data: {id: '${ instance.id }'}}}}}}}}}",
    )
    .await;
    ["two", "gate"].into_iter().for_each(|name| mesh.services.hold(name));
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("two").await;
    mesh.services.release("gate");
    assert_eq!(
        mesh.home.end(&id).await["fault"],
        json!({"type": "full", "message": "", "data": {"id": id}, "state": "stop"})
    );
    assert_eq!(
        mesh.home.rows("select state, status from executions order by 1").await,
        json!([
            ["gate", "completed"],
            ["one", "completed"],
            ["stop", "failed"],
            ["two", "cancelled"]
        ])
    );
    mesh.services.release("two");
    mesh.services.quiet(&["late"]).await;
}

#[tokio::test]
async fn what_cannot_be_evaluated_fails_only_its_own_instance() {
    let mesh = Mesh::with(
        "{service: s, output: '${ 1 / input.last }', states: {
            one: {call: a/one, with: '${ 1 / input.first }', next: [{when: input.go, to: pause}]},
            pause: {wait: {until: '${ input.until }'}, next: nap}, nap: {wait: '${ input.nap }'}}}",
    )
    .await;
    let good = json!({"first": 1, "go": true, "until": "2001-01-01T00:00:00Z", "nap": "5ms", "last": 1});
    for (field, value, kind, state) in [
        ("first", json!(0), "expression", "one"),
        ("go", json!("yes"), "expression", "one"),
        ("go", json!(false), "no_transition", "one"),
        ("until", json!("soon"), "expression", "pause"),
        ("until", json!(1_935_820_800), "expression", "pause"),
        ("nap", json!("P1M"), "expression", "nap"),
        ("nap", json!(5), "expression", "nap"),
        ("last", json!(0), "expression", "wrapper"),
    ] {
        let mut input = good.clone();
        input[field] = value;
        let fault = &mesh.home.run(input).await["fault"];
        assert_eq!(
            (&fault["type"], &fault["state"]),
            (&json!(kind), &json!(state)),
            "{fault}"
        );
    }
    assert_eq!(mesh.home.run(good).await["output"], 1);
}

#[tokio::test]
async fn a_wait_that_is_already_over_ends_at_once() {
    let mesh = Mesh::with(
        "{service: s, output: done, states: {
            early: {wait: '${ timestamp(input.due) - timestamp(input.now) }', next: late},
            late: {wait: {until: '${ input.due }'}}}}",
    )
    .await;
    let input = json!({"due": "2001-05-06 08:00:00+00", "now": "2031-05-06T10:00+02:00[Europe/Oslo]"});
    assert_eq!(mesh.home.run(input).await["output"], "done");
}

#[tokio::test]
async fn values_of_several_megabytes_cross_the_links() {
    let mesh = Mesh::with(
        "{service: s, output: '${ size(x) + size(y) }', states: {
            one: {call: a/one, with: '${ input }', as: x, next: two}, two: {call: b/two, with: '${ x }', as: y}}}",
    )
    .await;
    assert_eq!(mesh.home.run(json!("x".repeat(3 << 20))).await["output"], 6 << 20);
    assert_eq!(
        mesh.home
            .rows("select sum(length(input) + length(output)) from executions")
            .await,
        json!([[4 * ((3 << 20) + 2)]])
    );
}

#[tokio::test]
async fn a_composite_on_another_node_is_a_constituent() {
    let mut mesh = Mesh::new("b/work").await;
    mesh.start(&NODES).await;
    let inner = "{service: inner, input: {required: [n]}, output: '${ x }', states: {
        work: {call: b/work, with: '${ input.n }', as: x, next: [{when: 'x > 0', to: end}, refuse]}, refuse: {fail: negative}}}";
    mesh.api("a").deploy(inner).await;
    mesh.home
        .deploy("{service: s, output: '${ y }', states: {nest: {call: a/inner, with: '${ input }', as: y}}}")
        .await;
    let parent = mesh.home.run(json!({"n": 4})).await;
    assert_eq!(parent["output"], 4);
    let children = mesh.api("a").rows("select id, parent, status from instances").await;
    assert_eq!(
        children,
        json!([[
            mesh.home.rows("select child from executions").await[0][0],
            parent["id"],
            "completed"
        ]])
    );
    assert_eq!(mesh.home.run(json!({"n": -1})).await["fault"]["type"], "negative");
    assert_eq!(mesh.home.run(json!({})).await["fault"]["type"], "bad_input");
}

#[tokio::test]
async fn recursion_works_and_has_a_limit() {
    let mesh = Mesh::with(
        "{service: s, vars: {below: 0}, output: '${ below + 1 }', states: {
            test: {next: [{when: 'input > 0', to: down}, end]}, down: {call: home/s, with: '${ input - 1 }', as: below}}}",
    )
    .await;
    assert_eq!(mesh.home.run(json!(64)).await["output"], 65);
    assert_eq!(mesh.home.run(json!(65)).await["fault"]["type"], "too_large");
}

#[tokio::test]
async fn with_a_central_placement_providers_talk_only_to_the_wrapper() {
    let definition = "
service: s
placement: central
output: ${ [x, y] }
states:
  one: {call: a/one, with: '${ input }', as: x, next: both}
  both: {parallel: {left: {states: {two: {call: b/two, with: '${ x + 1 }', as: y}}}, right: {states: {three: {call: c/three}}}}}";
    let mesh = Mesh::with(definition).await;
    assert_eq!(mesh.home.result(json!(1)).await, json!([1, 2]));
    assert_eq!(
        mesh.home
            .rows("select distinct from_node, to_node from notifications")
            .await,
        json!([["home", "home"]])
    );
    for node in ["a", "b", "c"] {
        let api = mesh.api(node);
        assert_eq!(
            [
                api.metric("messages_received_total").await,
                api.metric("messages_sent_total").await
            ],
            [1, 1]
        );
    }
}
