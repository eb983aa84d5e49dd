//! `human` states. The people are at `a`.

mod access;
mod choices;
mod events;
mod life_cycle;
mod routing;

use crate::harness::{Desk, Mesh, from_yaml};

pub const PEOPLE: &str = "
ann: {roles: clerk, capabilities: [french, law], position: teller, reports_to: cho, privileges: [pile, chain], attributes: {limit: 10}}
bob: {roles: [clerk, auditor], capabilities: french, reports_to: cho, attributes: {limit: 99}}
cho: {roles: manager, position: head, reports_to: dee}
dee: {privileges: administer}
eve: {roles: trainee, reports_to: ann, restrictions: [in_order, one_at_a_time]}";

pub async fn staffed(definition: &str) -> (Mesh, Desk) {
    let mut mesh = Mesh::new(definition).await;
    mesh.file["nodes"]["a"]["people"] = from_yaml(PEOPLE);
    mesh.file["nodes"]["b"]["people"] = from_yaml("zoe: {}");
    mesh.start(&["home", "a", "b"]).await;
    mesh.home.deploy(definition).await;
    let desk = mesh.desk("a");
    (mesh, desk)
}

/// An example's nodes, on ports of the test's own. Its files are deployed to the first.
pub async fn example(folder: &str, files: &[&str]) -> (Mesh, Vec<String>) {
    let read = |name: &str| {
        std::fs::read_to_string(crate::cli::project().join(format!("examples/{folder}/{name}.yaml"))).unwrap()
    };
    let (mut mesh, mut nodes) = (Mesh::new("").await, from_yaml(&read("mesh"))["nodes"].take());
    for ((_, node), spare) in nodes.as_object_mut().unwrap().iter_mut().zip(crate::harness::NODES) {
        ["api", "peer"]
            .into_iter()
            .for_each(|key| node[key] = mesh.file["nodes"][spare][key].clone());
    }
    let names: Vec<String> = nodes.as_object().unwrap().keys().cloned().collect();
    mesh.file["nodes"] = nodes;
    mesh.start(&names.iter().map(String::as_str).collect::<Vec<_>>()).await;
    for file in files {
        mesh.home.deploy(&read(file)).await;
    }
    (mesh, names)
}

pub async fn restart(mesh: &mut Mesh, nodes: &[String]) {
    for node in nodes.iter() {
        mesh.kill(node);
    }
    mesh.start(&nodes.iter().map(String::as_str).collect::<Vec<_>>()).await;
}
