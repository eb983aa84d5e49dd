//! `init`, `bundle`, `completions` and the OpenAPI document.

use crate::cli::{folder_with, outcome};
use crate::documents::files_under;
use crate::harness::{Mesh, NODES, Reply, selfserv, until};
use serde_json::{Value, json};
use std::fs;

#[test]
fn init_makes_a_project_that_runs_and_overwrites_nothing() {
    let folder = folder_with(&[]);
    let run = |arguments: &[&str]| outcome(selfserv(folder.path()).args(arguments));
    assert_eq!(run(&["init", "new"]).0, 0);
    let (code, output, _) = run(&["run", "new/order.yaml"]);
    assert_eq!(
        (code, &serde_json::from_str::<Value>(&output).unwrap()["receipt"]),
        (0, &json!("paid-30"))
    );
    let (code, _, timeline) = run(&[
        "run",
        "new/order.yaml",
        "--input",
        &super::order().to_string().replace("Lyon", "Atlantis"),
    ]);
    assert!(code == 1 && timeline.contains("bank/refund"), "{timeline}");
    fs::write(folder.path().join("new/order.yaml"), "mine").unwrap();
    assert!(run(&["init", "new"]).2.contains("nothing was written"));
    assert_eq!(
        fs::read_to_string(folder.path().join("new/order.yaml")).unwrap(),
        "mine"
    );
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            ["retire", "insecure"]
                .iter()
                .all(|word| run(&["completions", shell]).1.contains(word)),
            "{shell}"
        );
    }
}

#[tokio::test]
async fn a_bundle_runs_its_node_and_has_nothing_of_the_others() {
    let definition =
        "{service: s, output: '${ y }', states: {one: {call: a/one, next: two}, two: {call: b/two, as: y}}}";
    let mut mesh = Mesh::new(definition).await;
    mesh.offer(
        "a/one",
        r#"{http: URL/one, headers: {key: "${file:keys/a.txt}", other: "${env:OF_A}", third: only-a-inline}}"#,
    );
    mesh.offer("b/two", "exec: [sh, only-b.sh]");
    mesh.file["nodes"]["home"]["tokens"] =
        json!({"t": {"token": "only-home-has-this-token", "roles": ["run", "deploy"]}});
    fs::create_dir(mesh.path("keys")).unwrap();
    fs::write(mesh.path("keys/a.txt"), "only-a-in-a-file").unwrap();
    fs::write(mesh.path("only-b.sh"), "echo 2 # only-b").unwrap();
    mesh.secure();
    mesh.tool(&["bundle", "--mesh", "mesh.json"]);
    for node in NODES {
        let folder = mesh.path("bundles").join(node);
        let all: String = files_under(folder.clone())
            .iter()
            .map(|file| fs::read_to_string(file).unwrap())
            .collect();
        for other in NODES.iter().chain(&["ca"]) {
            let key = fs::read_to_string(mesh.path(&format!("pki/{other}.key"))).unwrap();
            assert_eq!(
                (all.contains(&key), all.contains(&format!("only-{other}"))),
                (*other == node, *other == node && node != "c"),
                "{node} {other}"
            );
        }
        assert_eq!(all.contains("- `OF_A`"), node == "a");
        let mut command = selfserv(&folder);
        command
            .args(["node", "--mesh", "mesh.yaml", "--name", node, "--data", "data"])
            .envs((node == "a").then_some(("OF_A", "x")));
        mesh.spawn(node, command);
        mesh.api(node).until_ready().await;
    }
    let home = mesh.home.showing("only-home-has-this-token");
    home.deploy(definition).await;
    assert_eq!(home.result(json!(1)).await, 2);
    assert_eq!(mesh.services.requests("one")[0].headers["key"], "only-a-in-a-file");

    mesh.file["kafka"] =
        json!({"brokers": "127.0.0.1:1", "sasl": {"mechanism": "plain", "username": "u", "password": "shared"}});
    mesh.write_file("mesh.json", &mesh.file);
    let (code, _, said) = outcome(selfserv(&mesh.path("")).args(["bundle", "--mesh", "mesh.json", "--out", "more"]));
    assert!(
        code == 1 && said.contains("every provider would get `kafka.sasl.password`") && !mesh.path("more").exists(),
        "{said}"
    );
}

#[tokio::test]
async fn answers_are_as_the_openapi_document_says() {
    let definition = "{service: s, states: {task: {call: home/task, next: work}, work: {call: a/work, on: [{fault: any, do: [freeze]}]}}}";
    let mut mesh = Mesh::new(definition).await;
    mesh.offer("home/task", "pull: true");
    mesh.services.script("work", [Reply::fault("no")]);
    mesh.start(&NODES).await;
    let document = mesh.home.get("/openapi.json").await.json;
    let check = async |method: &str, route: &str, path: &str, body: &str| {
        let answer = mesh.home.try_send(method, path, &[], body.to_owned()).await.unwrap();
        let responses = &document["paths"][route][method.to_lowercase()]["responses"];
        let response = responses
            .get(answer.code.to_string())
            .or(responses.get("default").filter(|_| answer.code >= 400))
            .expect(route);
        let content = &document.pointer(&response["$ref"].as_str().unwrap()[1..]).unwrap()["content"];
        let mut schema = content[answer.headers["content-type"].to_str().unwrap()]["schema"].clone();
        schema["components"] = document["components"].clone();
        assert!(schema.as_object().unwrap().len() > 1, "{route} has another type");
        jsonschema::validate(&schema, &answer.json).unwrap_or_else(|error| panic!("{route}: {error}"));
        answer.json
    };
    check("POST", "/v1/services", "/v1/services", definition).await;
    check("POST", "/v1/services", "/v1/services", "states: 1").await;
    let id = check("POST", "/v1/services/{name}/instances", "/v1/services/s/instances", "").await["id"]
        .as_str()
        .unwrap()
        .to_owned();
    let task = check(
        "POST",
        "/v1/queues/{service}/claim",
        "/v1/queues/task/claim?wait=60s",
        "",
    )
    .await;
    mesh.home.post(task["callback"].as_str().unwrap(), "").await;
    until("the incident", async || mesh.home.status(&id).await == "frozen").await;
    for route in [
        "/v1/status",
        "/v1/services",
        "/v1/catalogue",
        "/v1/incidents",
        "/v1/instances/{id}",
        "/v1/instances/{id}/trace",
        "/v1/services/{name}/versions",
    ] {
        check("GET", route, &route.replace("{id}", &id).replace("{name}", "s"), "").await;
    }
    check(
        "POST",
        "/v1/query",
        "/v1/query",
        r#"{"sql": "select * from instances"}"#,
    )
    .await;
    check(
        "DELETE",
        "/v1/services/{name}/versions/{version}",
        "/v1/services/s/versions/1",
        "",
    )
    .await;
    let ended = check(
        "POST",
        "/v1/instances/{id}/incidents/{decision}",
        &format!("/v1/instances/{id}/incidents/fail?wait=60s"),
        "",
    )
    .await;
    assert_eq!(ended["status"], "failed");
}
