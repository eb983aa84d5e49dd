//! Policy sets: the assembly-line rules, and changing a set under running instances.

use super::{begin, example, mesh_for, play_out, story, story_of};
use crate::harness::Reply;
use serde_json::json;

#[tokio::test]
async fn the_assembly_line_rules() {
    let station = example("station");
    let policies = example("assembly").replace("300ms", "1ms").replace("100ms", "1ms");
    let mesh = mesh_for(&[&station, &policies]).await;
    for file in [&policies, &station] {
        assert_eq!(mesh.home.deploy(file).await["warnings"], json!([]));
    }
    let device = |status: &str| Reply::of(200, &json!({"device": status}).to_string());
    let collect = async |replies: &[Reply], spare: Reply, device: &str| {
        mesh.services.script("collect", replies);
        mesh.services.script("collect_spare", [spare]);
        story(&mesh, json!({"plan": "Planning", "device": device})).await
    };
    let down = Reply::fault("timeout");
    let four = "collect collect collect collect";
    let busy = Reply::fault("missing_pieces");
    // Retry, where a result that fails the rule's postcondition is no success. Attempts after a timeout share a key.
    assert_eq!(
        collect(
            &[down.clone(), device("Idle"), device("Active")],
            device("Idle"),
            "Ready"
        )
        .await,
        "completed: identify collect collect record"
    );
    // Alternate, and then Ignore.
    assert_eq!(
        collect(std::slice::from_ref(&down), device("Active"), "Ready").await,
        "completed: identify collect collect_spare record"
    );
    assert_eq!(
        mesh.home
            .rows("select input from executions where state = 'outage.instead1'")
            .await,
        json!([[r#"{"vehicle":{}}"#]])
    );
    assert_eq!(
        collect(std::slice::from_ref(&down), device("Idle"), "Ready").await,
        "completed: identify collect collect_spare record"
    );
    assert_eq!(
        mesh.home
            .rows("select output from instances where service = 's' order by id desc limit 1")
            .await,
        json!([["null"]])
    );
    // No precondition holds, and the return mode terminates.
    assert_eq!(
        collect(&[down], device("Active"), "Broken").await,
        "cancelled: identify collect"
    );
    // A sequence, with the first to succeed at its end.
    mesh.services.hold("count_by_hand");
    let raced = collect(std::slice::from_ref(&busy), device("Active"), "Ready")
        .await
        .replace(" count_by_hand", "");
    assert_eq!(raced, format!("completed: identify {four} collect_spare record"));
    // The return mode continues, and the lower policy gets no turn.
    mesh.services.release("count_by_hand");
    mesh.services.script("count_by_hand", [device("Idle")]);
    let raced = collect(&[busy], device("Idle"), "Ready")
        .await
        .replace(" count_by_hand", "");
    assert_eq!(
        raced,
        format!("failed (missing_pieces): identify {four} collect_spare forget")
    );
    // A switch, with Cancel, or with Call and then the return mode that suppresses.
    assert_eq!(
        collect(&[Reply::fault("invalid_serial")], device(""), "Ready").await,
        "cancelled: identify collect forget"
    );
    assert_eq!(
        collect(&[Reply::fault("odd")], device(""), "Ready").await,
        "completed: identify collect report record"
    );
    assert_eq!(
        mesh.home
            .rows("select input from executions where state = 'anything_else.run1'")
            .await,
        json!([[r#"{"fault":"odd","vehicle":{}}"#]])
    );
    assert_eq!(
        mesh.home
            .rows("select input ->> 'type' from executions where service = 'alert'")
            .await,
        json!([["odd"]])
    );
    assert_eq!(
        mesh.home
            .rows("select distinct output ->> 'policy' from executions where kind = 'rule' order by 1")
            .await,
        json!([
            ["assembly/anything_else"],
            ["assembly/outage"],
            ["assembly/wrong_pieces"]
        ])
    );
}

#[tokio::test]
async fn a_new_version_governs_instances_that_are_already_running() {
    let body = "vars: {city: Rome}, states: {gate: {receive: go, next: book},
        book: {call: a/book, as: x, policies: house, next: use}, use: {call: a/use, with: '${ x }', next: bad}, bad: {fail: broken}}";
    let set = |service: &str| {
        format!(
            "{{policy_set: house, policies: {{outage: {{fault: sold_out, rules: [{{do: [
                {{instead: {{call: {service}, with: '${{ city }}', undo: {{call: {service}_undo, with: '${{ city }}'}}}}}}, {{instead: {{call: b/walk}}}}]}}]}}}}}}"
        )
    };
    let mut mesh = mesh_for(&[body, &set("b/rail"), &set("c/bus")]).await;
    let deployed = mesh.home.deploy(&format!("{{service: s, {body}}}")).await;
    assert!(
        deployed["warnings"][0]
            .as_str()
            .unwrap()
            .contains("no policy set `house` yet")
    );
    let mut ids = Vec::new();
    for _ in 0..3 {
        ids.push(mesh.home.start(json!({})).await);
    }
    let go = async |mesh: &crate::harness::Mesh, id: &str| {
        mesh.services.script("book", [Reply::fault("sold_out")]);
        mesh.home.signal(id, "go", json!(null)).await;
    };
    go(&mesh, &ids[0]).await;
    assert_eq!(story_of(&mesh, &ids[0]).await, "failed (sold_out): book");

    // A rule that has begun finishes under its own version, through a restart too.
    mesh.home.deploy(&set("b/rail")).await;
    mesh.services.hold("rail");
    go(&mesh, &ids[1]).await;
    mesh.services.called("rail").await;
    assert_eq!(mesh.home.deploy(&set("c/bus")).await["version"], 2);
    mesh.kill("home");
    mesh.start(&["home"]).await;
    mesh.services.release("rail");
    assert_eq!(
        story_of(&mesh, &ids[1]).await,
        "failed (broken): book rail use rail_undo"
    );

    // `c` has taken no part in the service so far.
    go(&mesh, &ids[2]).await;
    mesh.home.end(&ids[2]).await;
    assert_eq!(
        [mesh.services.calls("use"), mesh.services.calls("bus_undo")],
        [["Rome"], ["Rome"]]
    );
    assert_eq!(story_of(&mesh, &ids[2]).await, "failed (broken): book bus use bus_undo");

    for (path, body, words) in [
        ("/v1/services/house/instances", String::new(), "is a policy set"),
        ("/v1/services", set("c/tram"), "unknown service `c/tram`"),
        ("/v1/services", set("c/bus").replace("house", "s"), "already a service"),
        (
            "/v1/services",
            "{service: t, states: {one: {call: home/house}}}".into(),
            "unknown service `home/house`",
        ),
    ] {
        let answer = mesh.home.post(path, body).await;
        assert!(answer.code >= 400 && answer.text.contains(words), "{}", answer.text);
    }
    let deployed = mesh.home.deploy(&set("c/bus").replace("city", "ctiy")).await;
    assert!(
        deployed["warnings"][0]
            .as_str()
            .unwrap()
            .contains("did you mean `city`?"),
        "{deployed}"
    );
}

#[tokio::test]
async fn priorities_and_the_combining_rule_choose_the_policies() {
    let set = |combine: &str| {
        format!(
            "{{policy_set: house, combine: {combine}, policies: {{
                low: {{fault: [broken, other], rules: [{{do: [{{run: {{call: a/low}}}}]}}], otherwise: suppress}},
                high: {{fault: [broken, third], priority: 5, rules: [{{do: [{{run: {{call: b/late}}}}]}}, {{priority: 1, do: [{{run: {{call: b/early}}}}]}}]}}}}}}"
        )
    };
    let body = "policies: house, on: [{fault: broken, do: [{run: {call: c/own}}]}], states: {one: {fail: broken}}";
    let mesh = mesh_for(&[body, &set("")]).await;
    for (combine, expected) in [
        ("highest", "failed (broken): own early late"),
        ("first", "completed: own low"),
        ("all", "completed: own early late low"),
    ] {
        mesh.home.deploy(&set(combine)).await;
        assert_eq!(play_out(&mesh, body).await, expected, "{combine}");
    }
}

#[tokio::test]
async fn a_policy_sees_the_variables_of_its_element_and_shared_ones() {
    let set = "{policy_set: house, policies: {all: {fault: any, rules: [{do: [{skip: {result: '${ [item, index, input, shared] }'}}]}]}}}";
    let body = "vars: {shared: 0}, output: '${ list }', on: [{signal: add, do: [{set: {shared: 1}}]}], states: {
        gate: {receive: go, next: [{when: shared > 0, to: all}]},
        all: {each: {in: [7]}, as: list, result: '${ x }', states: {one: {fail: broken, as: x, policies: house}}}}";
    let mesh = mesh_for(&[]).await;
    mesh.home.deploy(set).await;
    let id = begin(&mesh, body).await;
    for name in ["add", "go"] {
        mesh.home.signal(&id, name, json!(null)).await;
    }
    assert_eq!(mesh.home.output(&id).await, json!([[7, 0, {}, 1]]));
}
