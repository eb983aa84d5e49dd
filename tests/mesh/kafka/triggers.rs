//! Starts and signals from users' topics.

use super::Cluster;
use crate::harness::until;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::{Offset, TopicPartitionList};
use serde_json::json;

const ORDER: &str = "
service: s
input: {type: object, required: [id]}
output: ${ [input.id, first, second] }
states:
  pay: {receive: paid, as: first, next: again}
  again: {receive: paid, as: second}";

#[tokio::test]
async fn each_record_acts_once_even_if_it_is_read_again() {
    let cluster = Cluster::new();
    let mut mesh = cluster.mesh(ORDER, &["home"]).await;
    let orders = cluster.create("orders", 2).await;
    let payments = cluster.create("payments", 1).await;
    mesh.file["nodes"]["home"]["triggers"] = json!({
        "order": {"topic": orders, "start": "s", "when": "headers.kind == 'keyed'", "key": "${ value.id }"},
        "walk-in": {"topic": orders, "start": "s", "when": "headers.kind == 'plain'", "with": {"id": "${ key }"}},
        "payment": {"topic": payments, "signal": "paid", "service": "s", "key": "${ key }", "with": "${ value.sum }"},
    });
    let keyed = [("kind", "keyed")];
    let plain = [("kind", "plain")];
    // These wait for the service to be deployed.
    cluster.write("orders", 0, "", r#"{"id": 1}"#, &keyed).await;
    cluster.write("orders", 1, "", r#"{"id": 1}"#, &keyed).await;
    cluster.write("orders", 0, "w", "{}", &plain).await;
    cluster.write("orders", 1, "w", "{}", &plain).await;
    mesh.start(&["home"]).await;
    until("the reason", async || {
        mesh.log("home").contains("is waiting: no service `s` is deployed")
    })
    .await;
    mesh.home.deploy(ORDER).await;
    let inputs = "select input from instances order by input desc";
    let started = json!([[r#"{"id":1}"#], [r#"{"id":"w"}"#], [r#"{"id":"w"}"#]]);
    mesh.home
        .until_rows("select count(*) from instances", json!([[3]]))
        .await;
    cluster.write("payments", 0, "1", r#"{"sum": 10}"#, &[]).await;
    let paid = "select count(*) from executions where state = 'pay' and status = 'completed'";
    cluster.write("payments", 0, "1", "{not json", &[]).await;
    cluster.write("payments", 0, "2", r#"{"sum": 1}"#, &[]).await;
    cluster.write("payments", 0, "1", "{}", &[]).await;
    let dead = cluster.until_read("home.dead", 3).await;
    for reason in [
        "not acceptable JSON",
        "for the key `2`: `home` has no instance",
        "`with`",
    ] {
        assert!(
            dead.iter()
                .any(|letter| letter.headers["selfserv-reason"].contains(reason)),
            "{reason}: {dead:?}"
        );
    }

    // As if the offsets had never been stored.
    mesh.kill("home");
    for (trigger, topic, partitions) in [
        ("order", &orders, 2),
        ("walk-in", &orders, 2),
        ("payment", &payments, 1),
    ] {
        let group = cluster.topic(&format!("home.trigger.{trigger}"));
        let consumer = cluster
            .config
            .clone()
            .set("group.id", group)
            .create::<BaseConsumer>()
            .unwrap();
        let mut list = TopicPartitionList::new();
        (0..partitions).for_each(|partition| list.add_partition_offset(topic, partition, Offset::Offset(0)).unwrap());
        consumer.commit(&list, CommitMode::Sync).unwrap();
    }
    mesh.start(&["home"]).await;
    cluster.write("payments", 0, "1", r#"{"sum": 20}"#, &[]).await;
    mesh.home
        .until_rows(
            "select output from instances where status = 'completed'",
            json!([["[1,10,20]"]]),
        )
        .await;
    assert_eq!(mesh.home.rows(paid).await, json!([[1]]));
    // These come after the repeats, in both partitions.
    for partition in 0..2 {
        cluster
            .write("orders", partition, "", "[]", &[("kind", "neither")])
            .await;
        cluster.write("orders", partition, "", "{}", &[]).await;
    }
    let unfit = async || {
        cluster
            .read("home.dead")
            .await
            .iter()
            .filter(|it| it.headers["selfserv-reason"].contains("`when`"))
            .count()
    };
    until("the last records", async || unfit().await == 4).await;
    assert_eq!(mesh.home.rows(inputs).await, started);
}

#[tokio::test]
async fn from_the_end_means_from_when_the_node_is_ready_and_a_missing_topic_is_reported() {
    let definition = "{service: s, states: {nothing: {}}}";
    let cluster = Cluster::new();
    let mut mesh = cluster.mesh(definition, &["home"]).await;
    let notes = cluster.create("notes", 1).await;
    let typo = cluster.topic("nots");
    mesh.file["nodes"]["home"]["triggers"] =
        json!({"note": {"topic": notes, "start": "s", "from": "end"}, "typo": {"topic": typo, "start": "s"}});
    cluster.write("notes", 0, "", "1", &[]).await;
    let replica = super::Replica::start(&mut mesh, "home", 0);
    replica.api.until_ready().await;
    cluster.write("notes", 0, "", "2", &[]).await;
    replica.api.deploy(definition).await;
    replica
        .api
        .until_rows("select input from instances", json!([["2"]]))
        .await;
    until("the reason", async || {
        mesh.log(&replica.name).contains(&format!("there is no topic `{typo}`"))
    })
    .await;
}
