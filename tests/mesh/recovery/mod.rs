//! Faults, undoing and incidents across nodes, and the examples of the three models that recovery covers.

mod actions;
mod assurance_points;
mod incidents;
mod nesting;
mod policy_sets;
mod recovery_nets;
mod undoing;

use crate::harness::{Mesh, NODES, until};
use serde_json::{Value, json};

/// A file of `examples/recovery`, as the service `s` and with its providers spread over `a`, `b` and `c`.
fn example(name: &str) -> String {
    let path = format!("{}/examples/recovery/{name}.yaml", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(path)
        .unwrap()
        .replace(&format!("service: {name}\n"), "service: s\n");
    let mut parts = text.split("call: ");
    let mut providers = Vec::new();
    let first = parts.next().unwrap().to_owned();
    parts.fold(first, |text, part| {
        let (provider, rest) = part.split_once('/').unwrap();
        if !providers.contains(&provider) {
            providers.push(provider);
        }
        format!(
            "{text}call: {}/{rest}",
            NODES[1 + providers.iter().position(|it| *it == provider).unwrap() % 3]
        )
    })
}

/// A mesh that offers what all the texts call, with nothing deployed.
async fn mesh_for(texts: &[&str]) -> Mesh {
    let mut mesh = Mesh::new(&texts.join(" ")).await;
    mesh.start(&NODES).await;
    mesh
}

/// The status, with the type of the fault if there is one, and then the calls.
async fn story_of(mesh: &Mesh, id: &str) -> String {
    let instance = mesh.home.end(id).await;
    let fault = instance["fault"]["type"]
        .as_str()
        .map_or(String::new(), |kind| format!(" ({kind})"));
    format!(
        "{}{fault}: {}",
        instance["status"].as_str().unwrap(),
        mesh.services.take_story()
    )
}

async fn story(mesh: &Mesh, input: Value) -> String {
    story_of(mesh, &mesh.home.start(input).await).await
}

/// Deploys the states and rules as the service `s`, and starts it.
async fn begin(mesh: &Mesh, body: &str) -> String {
    mesh.home.deploy(&format!("{{service: s, {body}}}")).await;
    mesh.home.start(json!({})).await
}

async fn play_out(mesh: &Mesh, body: &str) -> String {
    story_of(mesh, &begin(mesh, body).await).await
}

/// Waits until the instance has frozen with this incident.
async fn incident(mesh: &Mesh, id: &str, number: u64) -> Value {
    let mut instance = Value::Null;
    until("an incident", async || {
        instance = mesh.home.get(&format!("/v1/instances/{id}")).await.json;
        instance["status"] == "frozen" && instance["incidents"][0]["number"] == number
    })
    .await;
    instance["incidents"][0].take()
}

/// Waits until the provider's answer to a call has got as far as the wrapper's undo log.
async fn recorded(mesh: &Mesh, id: &str, state: &str) {
    let sql =
        format!("select count(*) > 0 from executions where instance = '{id}' and state = '{state}' and kind = 'call'");
    mesh.home.until_rows(&sql, json!([[1]])).await;
}
