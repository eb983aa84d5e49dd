//! What reaches a provider, a trace and a log.

use crate::harness::{Mesh, NODES, Relay, Reply, until};
use serde_json::json;

#[tokio::test]
async fn a_third_node_gets_only_what_it_uses_though_it_carries_the_whole_trace() {
    let definition = "
service: s
states:
  one: {call: a/one, with: '${ input }', as: x, next: two}
  two: {call: b/two, with: '${ x }', as: y, next: three}
  three: {call: c/three, with: '${ y }'}";
    let mut mesh = Mesh::new(definition).await;
    let relay = Relay::to(mesh.file["nodes"]["c"]["peer"].as_str().unwrap()).await;
    mesh.start(&["c"]).await;
    for node in &NODES[..3] {
        mesh.start_with(node, |own| own["nodes"]["c"]["peer"] = relay.address().into())
            .await;
    }
    mesh.services.script("one", [Reply::of(200, r#""only-for-b""#)]);
    mesh.services.script("two", [Reply::of(200, r#""meant-for-c""#)]);
    mesh.home.deploy(definition).await;
    mesh.home.result(json!("only-for-a")).await;
    assert!(relay.has_seen("meant-for-c") && !relay.has_seen("only-for-a") && !relay.has_seen("only-for-b"));
    let rows = mesh
        .home
        .rows("select input, output from executions where state != 'three' order by state")
        .await;
    assert_eq!(
        rows,
        json!([
            [r#""only-for-a""#, r#""only-for-b""#],
            [r#""only-for-b""#, r#""meant-for-c""#]
        ])
    );
    // Nothing was sent ahead, so those rows did go through `c`.
    for node in ["a", "b"] {
        assert_eq!(mesh.api(node).metric("messages_sent_total").await, 1);
    }
}

#[tokio::test]
async fn secret_fields_reach_services_and_no_trace_or_log() {
    let definition = r#"
service: s
secret: [card, session, PIN]
input: {properties: {card: {maxLength: 20}}}
output: {paid: '${ input.card }', guest: '${ input.guest }'}
states:
  login: {call: a/login, with: '${ input }', as: session, next: pay}
  pay:
    call: b/pay
    with: {number: '${ input.card }', auth: 'Bearer ${ session }'}
    on: [{fault: declined, do: [{alert: 'declined: ${ fault.message } with ${ session }'}, freeze]}]"#;
    let mesh = Mesh::with(definition).await;
    mesh.services.script("login", [Reply::of(200, r#""s3ss10n-key""#)]);
    mesh.services.script(
        "pay",
        [Reply::of(
            422,
            r#"{"type": "declined", "message": "card 4242-4242 is stolen", "pin": 12}"#,
        )],
    );
    let id = mesh
        .home
        .start(json!({"card": "4242-4242", "guest": "Ada", "more": [{"Pin": 987654}]}))
        .await;
    until("the incident", async || mesh.home.status(&id).await == "frozen").await;
    let frozen = mesh.home.get(&format!("/v1/instances/{id}")).await.text + &mesh.home.get("/v1/incidents").await.text;
    mesh.home.command(&id, "incidents/skip").await;
    assert_eq!(
        mesh.home.output(&id).await,
        json!({"paid": "[redacted]", "guest": "Ada"})
    );
    assert_eq!(
        mesh.services.calls("pay"),
        [json!({"number": "4242-4242", "auth": "Bearer s3ss10n-key"})]
    );
    let refused = mesh
        .home
        .post("/v1/services/s/instances", r#"{"card": "4242-4242-4242-4242-4242"}"#)
        .await;
    assert_eq!(refused.code, 422);

    let trace = mesh.home.get(&format!("/v1/instances/{id}/trace")).await.text;
    assert!(
        trace.contains("card [redacted] is stolen") && trace.contains("Bearer [redacted]") && trace.contains("Ada"),
        "{trace}"
    );
    assert!(
        mesh.log("home")
            .contains("declined: card [redacted] is stolen with [redacted]")
    );
    let files = ["", "-wal"].map(|end| {
        String::from_utf8_lossy(&std::fs::read(mesh.path(&format!("home/traces.sqlite{end}"))).unwrap()).into_owned()
    });
    for text in [frozen, trace, refused.text]
        .into_iter()
        .chain(files)
        .chain(NODES.map(|node| mesh.log(node)))
    {
        assert!(
            ["4242-4242", "s3ss10n", "987654", r#""pin":12"#]
                .iter()
                .all(|secret| !text.contains(secret)),
            "{text:.2000}"
        );
    }
}

#[tokio::test]
async fn a_secret_stays_one_wherever_it_is_made_and_whoever_is_given_it() {
    let inner =
        "{service: inner, states: {relay: {call: c/relay, with: {n: '${ input.n }', card: '${ input.card }'}}}}";
    let policies = "
policy_set: rescue
policies: {again: {fault: declined, rules: [{do: [{run: {call: c/rescue, with: {s: '${ made }'}}}, skip]}]}}";
    let definition = r#"
service: s
secret: [card, fixed, made, scoped, element, account]
vars: {fixed: hush-fixed}
states:
  make: {set: {made: '${ "hush-" + "made" }'}, next: scope}
  scope: {states: {nothing: {}}, result: hush-scoped, as: scoped, next: all}
  all: {each: {in: '["hush-element"]', as: element}, call: a/each, with: {e: '${ element }'}, next: nest}
  nest: {call: b/inner, with: {n: '${ fixed }', card: hush-card}, next: undoable}
  undoable:
    call: a/undoable
    with: {s: '${ scoped }', half: '${ input.account * 1.0 }'}
    undo: {call: b/reverse, with: {m: '${ made }'}}
    next: declined
  declined: {call: b/declined, policies: [rescue], next: complain}
  complain: {call: c/complain, with: {m: 'the ${ made }', card: hush-other}}"#;
    let mut mesh = Mesh::new(&format!("{definition} {inner} {policies}")).await;
    mesh.file["nodes"]["b"]["services"]
        .as_object_mut()
        .unwrap()
        .remove("inner");
    mesh.offer("c/complain", "exec: [sh, -c, 'cat >&2; exit 3']");
    mesh.start(&NODES).await;
    mesh.services
        .script("declined", [Reply::of(422, r#"{"type": "declined"}"#)]);
    mesh.api("b").deploy(inner).await;
    mesh.home.deploy(policies).await;
    mesh.home.deploy(definition).await;
    let id = mesh.home.start(json!({"account": 98765432})).await;
    assert_eq!(mesh.home.end(&id).await["fault"]["type"], "exit.3");
    assert_eq!(
        mesh.services.calls("relay"),
        [json!({"n": "hush-fixed", "card": "hush-card"})]
    );
    assert_eq!(
        [mesh.services.calls("rescue"), mesh.services.calls("reverse")].concat(),
        [json!({"s": "hush-made"}), json!({"m": "hush-made"})]
    );
    assert!(mesh.log("c").contains("the [redacted]"), "{}", mesh.log("c"));
    let all = "select input, output, fault from executions union all select input, output, fault from instances";
    let traces = [
        mesh.home.rows(all).await.to_string(),
        mesh.api("b").rows(all).await.to_string(),
    ];
    for text in traces.into_iter().chain(NODES.map(|node| mesh.log(node))) {
        assert!(!text.contains("hush-") && !text.contains("98765432"), "{text}");
    }
}

#[tokio::test]
async fn a_secret_number_too_long_for_a_double_is_redacted_where_it_is_passed_on() {
    let mesh = Mesh::with(
        "{service: s, secret: [pin], output: done, states: {
            get: {call: a/get, as: pin, next: use}, use: {call: b/use, with: {code: '${ pin }'}}}}",
    )
    .await;
    mesh.services
        .script("get", [crate::harness::Reply::of(200, "89014103211118510720123")]);
    mesh.home.run(json!({})).await;
    let stored = mesh.home.rows("select input from executions where state = 'use'").await;
    assert_eq!(stored, json!([[r#"{"code":"[redacted]"}"#]]));
}
