//! What is refused at the start, and why.

use super::{Cluster, Replica};
use crate::cli::outcome;
use serde_json::json;

#[tokio::test]
async fn a_partition_count_that_differs_is_refused() {
    let cluster = Cluster::new();
    let mesh = cluster.mesh("", &["home", "a"]).await;
    let topic = cluster.create("a.inbox", 3).await;
    let (code, _, said) = outcome(&mut mesh.command("home", "home"));
    assert!(
        code == 1 && said.contains(&format!("`{topic}` has 3 partitions, and the mesh has 4")),
        "{said}"
    );
}

#[tokio::test]
async fn a_second_process_is_refused_unless_both_are_replicas_and_folders_keep_their_kind() {
    let cluster = Cluster::new();
    let mut mesh = cluster.mesh("", &["home"]).await;
    mesh.start(&["home"]).await;
    mesh.file["nodes"]["home"]["api"] = "127.0.0.1:0".into();
    let refusal = |mesh: &crate::harness::Mesh, data: &str, reason: &str| {
        let (code, _, said) = outcome(mesh.command("home", data).env("API", "127.0.0.1:0"));
        assert!(code == 1 && said.contains(reason), "{said}");
    };
    refusal(&mesh, "second", "another process is running as `home`");
    mesh.kill("home");
    let replica = Replica::start(&mut mesh, "home", 0);
    replica.api.until_ready().await;
    mesh.kill(&replica.name);
    refusal(&mesh, "home", "has a journal of its own");
    mesh.file["kafka"]["prefix"] = cluster.topic("other").into();
    refusal(&mesh, &replica.name, "was built from other topics");
    mesh.file["nodes"]["home"]["replicas"] = false.into();
    refusal(&mesh, &replica.name, "is that of a replica");
}

#[tokio::test]
async fn mistakes_in_the_mesh_file_are_named_with_their_cause() {
    let mut mesh = crate::harness::Mesh::new("").await;
    let sound = mesh.file.clone();
    let kafka = |more: serde_json::Value| {
        let mut kafka = json!({"brokers": "127.0.0.1:1"});
        kafka
            .as_object_mut()
            .unwrap()
            .extend(more.as_object().cloned().unwrap());
        Some(kafka)
    };
    let trigger = |trigger| json!({"triggers": {"t": trigger}});
    for (kafka, home, reason) in [
        (Some(json!({"prefix": "p"})), json!({}), "`brokers`"),
        (
            kafka(json!({"brokers": "localhost"})),
            json!({}),
            "not a broker's address",
        ),
        (
            kafka(json!({"prefix": "a b"})),
            json!({}),
            "cannot be in the name of a topic",
        ),
        (kafka(json!({"takeover": "1s"})), json!({}), "from 2s to 5m"),
        (
            kafka(json!({"settings": {"acks": 1}})),
            json!({}),
            "`acks` must be `all`",
        ),
        (
            kafka(json!({"settings": {"group.id": "g"}})),
            json!({}),
            "sets `group.id` itself",
        ),
        (
            kafka(json!({"settings": {"lingr.ms": 1}})),
            json!({}),
            "No such configuration property",
        ),
        (kafka(json!({"tls": {"ca": "none.pem"}})), json!({}), "cannot read"),
        (kafka(json!({"tls": {"ca": "mesh.json"}})), json!({}), "ssl.ca.location"),
        (
            kafka(json!({"sasl": {"mechanism": "md5", "username": "u", "password": "p"}})),
            json!({}),
            "SCRAM-SHA-256",
        ),
        (None, json!({"replicas": true}), "`replicas` needs a broker"),
        (
            None,
            trigger(json!({"topic": "t", "start": "s"})),
            "`triggers` needs a broker",
        ),
        (
            None,
            json!({"services": {"q": {"kafka": {"request": "a", "reply": "b"}}}}),
            "`kafka` needs a broker",
        ),
        (
            kafka(json!({})),
            json!({"services": {"q": {"kafka": {"request": "a", "reply": "a"}}}}),
            "its own reply",
        ),
        (
            kafka(json!({})),
            trigger(json!({"topic": "t", "start": "s", "key": "value.id"})),
            "the same for every record",
        ),
        (
            kafka(json!({})),
            trigger(json!({"topic": "t", "signal": "go"})),
            "to which instance",
        ),
        (
            kafka(json!({})),
            trigger(json!({"topic": "t", "start": "s", "key": "${ input }"})),
            "`input`",
        ),
    ] {
        mesh.file = sound.clone();
        mesh.file
            .as_object_mut()
            .unwrap()
            .extend(kafka.map(|kafka| ("kafka".into(), kafka)));
        mesh.file["nodes"]["home"]
            .as_object_mut()
            .unwrap()
            .extend(home.as_object().cloned().unwrap());
        let (code, _, said) = outcome(&mut mesh.command("home", "home"));
        assert!(code != 0 && said.contains(reason), "{reason}: {said}");
    }
}
