//! Who is offered an item, and who gets it.

use super::{example, restart, staffed};
use serde_json::{Value, json};

#[tokio::test]
async fn an_offer_goes_by_name_role_position_line_capability_or_expression() {
    let offers = [
        ("everyone", "ann bob cho dee eve"),
        ("{people: [dee, ann, nobody]}", "ann dee"),
        ("{roles: clerk}", "ann bob"),
        ("{roles: [auditor, manager], people: eve}", "bob cho eve"),
        ("{positions: head}", "cho"),
        ("{reports_to: cho}", "ann bob eve"),
        ("{capabilities: [french, law]}", "ann"),
        ("{roles: clerk, when: 'person.attributes.limit >= item.amount'}", "bob"),
        ("{when: 'person.attributes.limit > 0'}", "ann bob"),
        ("{people: '${ input.who }'}", "cho eve"),
        ("{roles: '${ input.role }'}", "bob"),
        ("{people: '${ input.none }'}", ""),
    ];
    let region = |(number, (offer, _)): (usize, &(&str, &str))| {
        format!("r{number}: {{states: {{s{number}: {{human: {{at: a, offer: {offer}}}, with: {{amount: 50}}}}}}}}")
    };
    let regions: Vec<String> = offers.iter().enumerate().map(region).collect();
    let (mesh, desk) = staffed(&format!(
        "{{service: s, states: {{all: {{parallel: {{{}}}}}}}}}",
        regions.join(", ")
    ))
    .await;
    let id = mesh
        .home
        .start(json!({"who": ["eve", "cho"], "role": "auditor", "none": null}))
        .await;
    for (number, (offer, people)) in offers.iter().enumerate() {
        let item = desk.item(&id, &format!("s{number}")).await;
        assert_eq!(
            item["offered_to"],
            people.split_whitespace().collect::<Value>(),
            "{offer}"
        );
        assert_eq!(item["status"], if people.is_empty() { "unoffered" } else { "offered" });
    }
    assert_eq!(desk.list("dee", "", "state").await.as_array().unwrap().len(), 2);
    assert_eq!(
        desk.page("dee", "").await["counts"],
        json!({"offered": 2, "allocated": 0, "started": 0, "suspended": 0, "team": 0, "all": 12, "unoffered": 1})
    );
    let fault = mesh.home.fault(json!({"who": 5, "role": "x", "none": null})).await;
    assert!(
        fault["type"] == "expression" && fault["message"].as_str().unwrap().contains("needs names"),
        "{fault}"
    );
}

#[tokio::test]
async fn the_system_allocates_in_turn_by_queue_by_experience_or_at_random() {
    let state =
        |way: &str| format!("  {way}: {{human: {{at: a, offer: {{people: [ann, bob, cho]}}, allocate: {way}}}}}\n");
    let ways = [
        "round_robin",
        "shortest_queue",
        "most_experienced",
        "least_experienced",
        "random",
    ];
    let next: Vec<String> = ways
        .iter()
        .map(|way| format!("{{when: \"input == '{way}'\", to: {way}}}"))
        .collect();
    let definition = format!(
        "service: s\nstates:\n  pick: {{next: [{}]}}\n{}",
        next.join(", "),
        ways.map(state).concat()
    );
    let (mut mesh, desk) = staffed(&definition).await;
    let home = mesh.home.clone();
    let given = async |way: &str| desk.item(&home.start(json!(way)).await, way).await;
    let mut items = Vec::new();
    for round in 0..4 {
        items.push(given("round_robin").await);
        if round == 1 {
            mesh.kill("a");
            mesh.start(&["a"]).await;
        }
    }
    assert_eq!(
        items.iter().map(|item| item["person"].clone()).collect::<Value>(),
        json!(["ann", "bob", "cho", "ann"])
    );
    assert_eq!(items[0]["status"], "allocated");
    desk.finish("cho", &items[2], json!({})).await;
    for expected in ["cho", "bob", "cho"] {
        assert_eq!(given("shortest_queue").await["person"], expected);
    }
    for way in ["most_experienced", "least_experienced"] {
        desk.finish("ann", &given(way).await, json!({})).await;
        let people = [given(way).await, given(way).await, given(way).await].map(|item| item["person"].clone());
        assert_eq!(
            people,
            if way == "most_experienced" {
                ["ann"; 3]
            } else {
                ["bob", "cho", "bob"]
            }
        );
    }
    // All at once, so that most are allocated before the repository has heard of the others.
    let start = |way: &'static str| {
        (0..60)
            .map(|_| home.clone())
            .map(move |home| async move { home.start(json!(way)).await })
            .collect::<tokio::task::JoinSet<_>>()
    };
    start("round_robin").join_all().await;
    let counts = "select count(*) from work_items where state = 'round_robin' group by person order by person";
    mesh.api("a").until_rows(counts, json!([[22], [21], [21]])).await;
    start("random").join_all().await;
    mesh.api("a")
        .until_rows(
            "select count(*), count(distinct person) from work_items where state = 'random'",
            json!([[60, 3]]),
        )
        .await;
}

#[tokio::test]
async fn four_eyes_hold_in_either_order_and_even_against_an_administrator() {
    let (mesh, desk) = staffed(
        "
service: s
states:
  both:
    parallel:
      left: {states: {first: {human: {at: a, offer: {roles: clerk}}}}}
      right: {states: {second: {human: {at: a, offer: {roles: clerk}, not_by: first}}}}",
    )
    .await;
    let id = mesh.home.start(json!({})).await;
    let first = desk.item(&id, "first").await;
    let second = desk.item(&id, "second").await;
    desk.does("ann", "claim", &second).await;
    assert_eq!(desk.sheet(&first).await["offered_to"], json!(["bob"]));
    desk.refuses("ann", "claim", &first, json!({}), 403, "not offered")
        .await;
    desk.refuses(
        "dee",
        "allocate",
        &first,
        json!({"to": "ann"}),
        403,
        "someone else must",
    )
    .await;
    desk.does("ann", "release", &second).await;
    desk.finish("ann", &first, json!({})).await;
    desk.does("bob", "claim", &second).await;
    desk.refuses(
        "bob",
        "delegate",
        &second,
        json!({"to": "ann"}),
        403,
        "someone else must",
    )
    .await;
    desk.finish("bob", &second, json!({})).await;
    mesh.home.output(&id).await;
}

#[tokio::test]
async fn work_stays_with_who_knows_the_case_or_goes_to_each_of_several() {
    let (mesh, desk) = staffed(
        "
service: s
output: ${ [votes, reviews] }
states:
  open: {human: {at: a, offer: {roles: clerk}}, next: elsewhere}
  elsewhere: {call: b/look, next: close}
  close: {human: {at: a, same_as: open}, next: vote}
  vote:
    each: {in: input, as: who}
    human: {at: a, offer: {people: '${ who }'}, decisions: ['yes', 'no'], signed: by, allocate: round_robin, start: system}
    as: votes
    next: review
  review:
    each: {in: '[1, 2]'}
    human: {at: a, offer: {roles: clerk}, not_by: review, signed: by}
    as: reviews",
    )
    .await;
    let id = mesh.home.start(json!(["dee", "cho"])).await;
    desk.finish("bob", &desk.item(&id, "open").await, json!({})).await;
    let close = desk.item(&id, "close").await;
    assert_eq!(close["offered_to"], json!(["bob"]));
    desk.finish("bob", &close, json!({})).await;
    for vote in desk.items(&id, "vote", 2).await {
        let person = vote["person"].as_str().unwrap();
        desk.act(
            person,
            "complete",
            &vote,
            json!({"decision": if person == "dee" { "yes" } else { "no" }}),
        )
        .await;
    }
    let reviews = desk.items(&id, "review", 2).await;
    desk.finish("bob", &reviews[0], json!({})).await;
    assert_eq!(desk.list("bob", "", "id").await, json!([]));
    desk.finish("ann", &reviews[1], json!({})).await;
    let output = mesh.home.output(&id).await;
    assert_eq!(
        output[0],
        json!([{"decision": "yes", "by": "dee"}, {"decision": "no", "by": "cho"}])
    );
    assert_ne!(output[1][0], output[1][1]);
}

#[tokio::test]
async fn a_pile_takes_a_task_s_later_items_and_a_chain_an_instance_s() {
    let definition = "{service: s, states: {one: {human: {at: a, offer: everyone}, next: two}, two: {human: {at: a, offer: everyone}}}}";
    let (mut mesh, desk) = staffed(definition).await;
    let home = mesh.home.clone();
    let begin = async || desk.item(&home.start(json!({})).await, "one").await;
    let second_of = async |first: &Value| {
        desk.does("ann", "complete", first).await;
        desk.item(first["instance"].as_str().unwrap(), "two").await
    };
    let piled = begin().await;
    desk.refuses("bob", "pile", &piled, json!({}), 403, "lacks the privilege")
        .await;
    desk.does("ann", "pile", &piled).await;
    mesh.kill("a");
    mesh.start(&["a"]).await;
    let next = begin().await;
    assert_eq!((&next["status"], &next["person"]), (&json!("started"), &json!("ann")));
    assert_eq!(second_of(&piled).await["status"], "offered");
    desk.refuses("bob", "unpile", &piled, json!({}), 404, "no pile").await;
    desk.does("ann", "unpile", &piled).await;
    let chained = begin().await;
    assert_eq!(chained["status"], "offered");
    desk.does("ann", "chain", &chained).await;
    assert_eq!(second_of(&chained).await["person"], "ann");
    assert_eq!(second_of(&next).await["status"], "offered");
}

#[tokio::test]
async fn the_approval_example_survives_the_loss_of_every_node_at_each_step() {
    let (mut mesh, nodes) = example("approval", &["payment"]).await;
    let desk = mesh.desk("bank");
    let started = mesh
        .home
        .post(
            "/v1/services/payment/instances",
            r#"{"payee": "<b>Lyon</b>", "amount": 5000}"#,
        )
        .await;
    let id = started.json["id"].as_str().unwrap();
    let prepare = desk.item(id, "prepare").await;
    assert_eq!(prepare["title"], "Prepare 5000 for <b>Lyon</b>");
    desk.does("bob", "start", &prepare).await;
    desk.act("bob", "save", &prepare, json!({"form": {"iban": "FR7612"}}))
        .await;
    restart(&mut mesh, &nodes).await;
    desk.does("bob", "complete", &prepare).await;
    restart(&mut mesh, &nodes).await;
    // Ann's limit is too low, and Bob has prepared it.
    let approve = desk.item(id, "approve").await;
    assert_eq!(approve["offered_to"], json!(["cho"]));
    desk.finish(
        "cho",
        &approve,
        json!({"decision": "return", "form": {"note": "wrong account"}}),
    )
    .await;
    let again = desk.item(id, "prepare").await;
    assert_eq!(desk.sheet(&again).await["data"]["last_review"]["note"], "wrong account");
    desk.finish("ann", &again, json!({"form": {"iban": "FR7699"}})).await;
    desk.finish("cho", &desk.item(id, "approve").await, json!({"decision": "approve"}))
        .await;
    restart(&mut mesh, &nodes).await;
    assert_eq!(
        mesh.home.output(id).await,
        json!({"decision": "approve", "by": "cho", "transfer": {"reference": "FR7699/5000"}})
    );
    let kinds = mesh
        .home
        .rows("select kind, count(*) from executions where provider = 'bank' group by kind")
        .await;
    assert_eq!(kinds, json!([["human", 4]]));
    assert_eq!(mesh.home.rows("select count(*) from work_items").await, json!([[0]]));
}

#[tokio::test]
async fn a_deployment_warns_of_what_an_offer_names_and_nobody_has() {
    let offer = |offer: &str| format!("{{service: s, states: {{ask: {{human: {{at: a, offer: {offer}}}}}}}}}");
    let known = "{people: [ann, '${ input.who }'], roles: clerk, positions: head, reports_to: cho, capabilities: law}";
    let (mesh, _) = staffed(&offer(known)).await;
    assert_eq!(mesh.home.deploy(&offer(known)).await["warnings"], json!([]));
    for key in ["people", "roles", "positions", "reports_to", "capabilities"] {
        let warnings = mesh.home.deploy(&offer(&format!("{{{key}: [zoe]}}"))).await["warnings"].take();
        assert_eq!(warnings.as_array().unwrap().len(), 1, "{warnings}");
        assert!(
            warnings
                .to_string()
                .contains(&format!("nobody at `a` answers to `{key}: zoe`")),
            "{warnings}"
        );
    }
}
