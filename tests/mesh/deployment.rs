//! All or nothing, with immutable versions.

use crate::harness::{Mesh, NODES};
use serde_json::json;

const OLD: &str = "{service: s, output: old, states: {one: {call: a/one, next: two}, two: {call: b/two}}}";

#[tokio::test]
async fn a_refused_deployment_names_the_cause_and_changes_nothing() {
    let mut mesh = Mesh::with(OLD).await;
    mesh.kill("c");
    let catalogue = || std::fs::read(mesh.path("a/catalogue/00000000000000000000.log")).unwrap();
    let before = catalogue();
    for (call, code, words) in [
        ("b/tow", 422, ["unknown service `b/tow`", "did you mean `two`?"]),
        ("d/two", 422, ["unknown service `d/two`", "the mesh has no node `d`"]),
        ("home/absent", 422, ["unknown service `home/absent`", "definition:1:"]),
        ("c/two", 424, ["the provider `c` is unreachable", "Connection refused"]),
    ] {
        let answer = mesh
            .home
            .post("/v1/services", OLD.replace("old", "new").replace("b/two", call))
            .await;
        assert_eq!(answer.code, code, "{}", answer.text);
        assert!(
            words
                .iter()
                .all(|word| answer.json["detail"].as_str().unwrap().contains(word)),
            "{}",
            answer.text
        );
        assert_eq!(answer.json["diagnostics"][0]["line"], 1);
    }
    assert_eq!(catalogue(), before);
    let instance = mesh.home.run(json!({})).await;
    assert_eq!((&instance["version"], &instance["output"]), (&json!(1), &json!("old")));
}

#[tokio::test]
async fn an_instance_keeps_its_version_through_a_new_deployment_and_a_restart() {
    let mut mesh = Mesh::with(OLD).await;
    mesh.services.hold("one");
    let first = mesh.home.start(json!({})).await;
    assert_eq!(mesh.home.deploy(&format!("# the same\n{OLD}")).await["version"], 1);
    assert_eq!(
        mesh.home
            .deploy(&OLD.replace("old", "new").replace("b/two", "a/one"))
            .await["version"],
        2
    );
    for node in NODES {
        mesh.kill(node);
    }
    mesh.start(&NODES).await;
    let second = mesh.home.start(json!({})).await;
    mesh.services.release("one");
    assert_eq!(
        [mesh.home.output(&first).await, mesh.home.output(&second).await],
        ["old", "new"]
    );
    assert_eq!(mesh.services.calls("two").len(), 1);
    assert_eq!(mesh.home.deploy(OLD).await["version"], 3);
}

#[tokio::test]
async fn nodes_whose_mesh_files_disagree_say_how() {
    let mut mesh = Mesh::new(OLD).await;
    mesh.start(&["home"]).await;
    mesh.file["partitions"] = 3.into();
    mesh.start(&["b"]).await;
    mesh.file["partitions"] = 2.into();
    mesh.file["nodes"].as_object_mut().unwrap().remove("b");
    mesh.start(&["a"]).await;
    let text = mesh.home.post("/v1/services", OLD).await.text;
    assert!(
        text.contains("has 3 partitions, not 2") && text.contains("`a` must talk to `b`"),
        "{text}"
    );
}

#[tokio::test]
async fn a_provider_that_lost_its_folder_fails_instances_until_it_is_deployed_to_again() {
    let mut mesh = Mesh::with(OLD).await;
    assert_eq!(mesh.home.run(json!({})).await["output"], "old");
    mesh.kill("a");
    std::fs::remove_dir_all(mesh.path("a")).unwrap();
    mesh.start(&["a"]).await;
    mesh.kill("b");
    let fault = &mesh.home.run(json!({})).await["fault"];
    assert!(
        fault["message"].as_str().unwrap().contains("deploy it again"),
        "{fault}"
    );
    mesh.start(&["b"]).await;
    assert_eq!(mesh.home.deploy(OLD).await["version"], 1);
    for _ in 0..4 {
        assert_eq!(mesh.home.run(json!({})).await["output"], "old");
    }
}
