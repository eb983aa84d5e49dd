//! Signing in, the commands, and what a mesh file may say of people.

use super::{PEOPLE, staffed};
use crate::cli::outcome;
use crate::harness::{Desk, Mesh, from_yaml, selfserv};
use serde_json::{Value, json};

const SECRET: &str = "
service: s
secret: pin
states:
  w: {human: {at: a, offer: {roles: clerk}, title: 'Card ${ input.pin }'}, with: '${ input }'}";

#[tokio::test]
async fn a_person_s_token_is_theirs_alone_and_shows_only_their_work() {
    let mut mesh = Mesh::new("").await;
    let token = |name: &str| format!("the-token-of-{name}");
    let node = &mut mesh.file["nodes"]["a"];
    node["people"] = from_yaml(PEOPLE);
    ["ann", "bob", "cho"]
        .into_iter()
        .for_each(|name| node["people"][name]["token"] = token(name).into());
    node["tokens"] = json!({"ann": {"token": token("ops"), "roles": ["operate", "read"]}});
    mesh.start(&["home", "a"]).await;
    let refused = mesh
        .home
        .post("/v1/services", SECRET.replace("at: a", "at: home"))
        .await;
    assert!(refused.text.contains("`home` has no people"), "{}", refused.text);
    mesh.home.deploy(SECRET).await;
    let [ann, bob, cho, ops] = ["ann", "bob", "cho", "ops"].map(|name| Desk(mesh.api("a").showing(&token(name))));
    let item = ops.item(&mesh.home.start(json!({"pin": "98765"})).await, "w").await;
    assert_eq!(mesh.api("a").get("/v1/work?as=ann").await.code, 401);
    assert_eq!(ann.0.get("/v1/caller").await.json["person"], "ann");
    for path in ["/v1/work?as=bob", "/v1/instances", "/v1/events", "/v1/services"] {
        assert_eq!(ann.0.get(path).await.code, 403, "{path}");
    }
    // A token that only has a person's name is not that person.
    ops.refuses("ann", "start", &item, json!({}), 403, "their own").await;
    ops.refuses("", "start", &item, json!({}), 403, "only a person").await;
    assert_eq!(
        (cho.sheet(&item).await["status"].take(), cho.list("", "", "id").await),
        (json!(404), json!([]))
    );
    assert_eq!(ann.0.get("/v1/people").await.json["people"][0].get("attributes"), None);
    assert_eq!(ann.does("", "start", &item).await["data"], json!({"pin": "98765"}));
    ann.0
        .post(
            &format!("/v1/work/{}/save", item["id"].as_str().unwrap()),
            r#"{"form": {"a": 1}}"#,
        )
        .await;
    for (desk, draft) in [(&ann, json!({"a": 1})), (&cho, json!({"a": 1})), (&bob, Value::Null)] {
        let sheet = desk.sheet(&item).await;
        assert_eq!((&sheet["person"], &sheet["draft"]), (&json!("ann"), &draft));
    }
    let stored = ops.0.rows("select title, instr(item, '98765') from work_rows").await;
    assert_eq!(stored, json!([["Card [redacted]", 0]]));
}

#[tokio::test]
async fn the_commands_list_show_and_complete_items() {
    let (mesh, desk) = staffed("{service: s, output: '${ x }', states: {w: {human: {at: a, offer: everyone, decisions: ok}, with: {n: 4}, as: x}}}").await;
    let id = mesh.home.start(json!({})).await;
    let item = desk.item(&id, "w").await["id"].as_str().unwrap().to_owned();
    let run = |arguments: &[&str]| mesh.tool(&[arguments, &["--server", &desk.0.address]].concat());
    assert!(
        run(&["people"])
            .lines()
            .any(|line| line.starts_with("cho") && line.contains("head"))
    );
    let list = run(&["work", "--as", "ann"]);
    assert!(list.starts_with("1 offered") && list.contains(&item), "{list}");
    assert_eq!(
        run(&["work", &item, "start", "--as", "ann"]).trim(),
        format!("{item} started (ann)")
    );
    run(&["work", &item, "reallocate", "--to", "bob", "--as", "ann"]);
    assert!(run(&["work", &item, "--as", "bob"]).contains(r#"data: {"n":4}"#));
    run(&[
        "work",
        &item,
        "complete",
        "--form",
        r#"{"m": 5}"#,
        "--decision",
        "ok",
        "--as",
        "bob",
    ]);
    assert_eq!(mesh.home.output(&id).await, json!({"m": 5, "decision": "ok"}));
    let actions: Vec<Value> = run(&["events"])
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap()["action"].take())
        .collect();
    assert_eq!(actions, ["create", "start", "reallocate", "complete"]);
}

#[test]
fn mistakes_about_people_are_named() {
    for (node, expected) in [
        (
            "api: '127.0.0.1:0', people: {ann: {reports_to: bo}, bob: {}}",
            "did you mean `bob`?",
        ),
        (
            "api: '127.0.0.1:0', people: {ann: {reports_to: bob}, bob: {reports_to: ann}}",
            "report to each other",
        ),
        ("api: '127.0.0.1:0', people: {ann: {privileges: admin}}", "administer"),
        (
            "api: '127.0.0.1:0', people: {ann: {token: 0123456789abcdef}, bob: {token: 0123456789abcdef}}",
            "the same token as `ann`",
        ),
        (
            "api: '127.0.0.1:0', people: {ann: {}}, services: {people: {reply: 1}}",
            "cannot have a service `people`",
        ),
        ("people: {ann: {}}", "give it an `api` address"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("mesh.yaml"), format!("nodes: {{n: {{{node}}}}}")).unwrap();
        let (code, _, said) = outcome(selfserv(folder.path()).args(["up", "--mesh", "mesh.yaml", "--data", "data"]));
        assert!(code != 0 && said.contains(expected), "{node}: {said}");
    }
}
