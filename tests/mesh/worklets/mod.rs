//! Rule sets: worklets, exlets, and rules that are added while instances run.

mod handlers;
mod selection;
mod suspensions;

use crate::harness::{Answer, Mesh, from_yaml, until};
use serde_json::{Value, json};

/// The files are separated by `---`. A worklet `w_NAME` that the text mentions calls `b/NAME` with its input, and gives the reply.
pub async fn governed(files: &str) -> Mesh {
    let words = files.split(|character: char| !character.is_alphanumeric() && character != '_');
    let worklet = |name: &str| {
        format!(
            "{{service: w_{name}, output: '${{ x }}', states: {{w: {{call: b/{name}, with: '${{ input }}', as: x, undo: {{call: b/un{name}}}}}}}}}"
        )
    };
    let worklets: std::collections::BTreeSet<String> =
        words.filter_map(|word| word.strip_prefix("w_")).map(worklet).collect();
    let all: Vec<&str> = worklets.iter().map(String::as_str).chain(files.split("---")).collect();
    let mut mesh = Mesh::new(&all.concat()).await;
    mesh.file["nodes"]["a"]["people"] = from_yaml("ann: {}");
    mesh.start(&["home", "a", "b"]).await;
    for file in all {
        mesh.home.deploy(file).await;
    }
    mesh
}

pub async fn raise(mesh: &Mesh, id: &str, body: Value) {
    let answer = mesh
        .home
        .post(&format!("/v1/instances/{id}/exceptions"), body.to_string())
        .await;
    assert!(answer.code < 300, "{}", answer.text);
}

pub async fn add_rule(mesh: &Mesh, body: Value) -> Answer {
    mesh.home.post("/v1/rule-sets/r/rules", body.to_string()).await
}

/// Waits until the instance is frozen, and gives its incident's fault.
pub async fn incident(mesh: &Mesh, id: &str) -> Value {
    until("the freeze", async || mesh.home.status(id).await == json!("frozen")).await;
    let mut instance = mesh.home.get(&format!("/v1/instances/{id}")).await.json;
    assert_eq!(instance["incidents"][0]["kind"], "exception");
    instance["incidents"][0]["fault"].take()
}
