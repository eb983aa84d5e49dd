//! A broker that is away, or refuses what it is sent.

use super::{Cluster, Replica, until_shared};
use crate::harness::{Api, until};
use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};
use serde_json::json;

const CHAIN: &str = "
service: s
output: ${ y }
states:
  one: {call: a/one, with: '${ input }', as: x, next: two}
  two: {call: home/two, with: '${ x }', as: y}";

async fn until_waiting(api: &Api) {
    until("the reason", async || {
        let answer = api.try_send("GET", "/readyz", &[], "").await;
        answer
            .is_some_and(|answer| answer.code == 503 && answer.text.contains("work is waiting for Kafka at 127.0.0.1"))
    })
    .await;
}

#[tokio::test]
async fn work_waits_for_a_broker_that_is_away_and_then_goes_on() {
    let cluster = Cluster::mock();
    let mock = cluster.mock.as_ref().unwrap();
    let mut mesh = cluster.mesh(CHAIN, &["home", "a"]).await;
    mesh.offer("home/two", "http: URL/two");
    mesh.file["kafka"]["takeover"] = "4s".into();
    mock.broker_down(1).unwrap();
    // One node of each kind, and both start with the broker away.
    let home = Replica::start(&mut mesh, "home", 0);
    mesh.spawn("a", mesh.command("a", "a"));
    until_waiting(&home.api).await;
    until_waiting(&mesh.api("a")).await;
    mock.broker_up(1).unwrap();
    until_shared(&[&home]).await;
    mesh.api("a").until_ready().await;
    home.api.deploy(CHAIN).await;

    mesh.services.hold("one");
    let mut ids = Vec::new();
    for number in 0..8 {
        ids.push(home.api.start(json!(number)).await);
    }
    mesh.services.called_times("one", 8).await;
    mock.broker_down(1).unwrap();
    mesh.services.release("one");
    until_waiting(&home.api).await;
    until("the sender to say so", async || {
        mesh.log("a").contains("has records waiting for")
    })
    .await;
    until("the replica to let go", async || {
        home.api.metric("partitions").await == 0
    })
    .await;
    let refused = home.api.post("/v1/services/s/instances", "9").await;
    assert!(
        refused.code == 503 && refused.headers.contains_key("retry-after"),
        "{}",
        refused.text
    );
    assert!(mesh.log("a").contains("Connection refused") && mesh.services.calls("two").is_empty());

    mock.broker_up(1).unwrap();
    home.api.until_ready().await;
    for (id, number) in ids.iter().zip(0..) {
        assert_eq!(home.api.output(id).await, number);
    }
    assert_eq!(
        (mesh.services.requests("one").len(), mesh.services.requests("two").len()),
        (8, 8)
    );
    assert_eq!(home.api.rows("select count(*) from executions").await, json!([[16]]));
}

#[tokio::test]
async fn a_record_that_the_broker_refuses_is_not_lost_and_a_lower_limit_is_learnt() {
    let cluster = Cluster::mock();
    let mock = cluster.mock.as_ref().unwrap();
    let mut mesh = cluster.mesh(CHAIN, &["home", "a"]).await;
    mesh.offer("home/two", "reply: done");
    mesh.start(&["home", "a"]).await;
    mesh.home.deploy(CHAIN).await;
    let large = json!("x".repeat(600_000));
    for refusal in [
        RDKafkaRespErr::RD_KAFKA_RESP_ERR_NOT_ENOUGH_REPLICAS,
        RDKafkaRespErr::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED,
        RDKafkaRespErr::RD_KAFKA_RESP_ERR_PRODUCER_FENCED,
        RDKafkaRespErr::RD_KAFKA_RESP_ERR_CLUSTER_AUTHORIZATION_FAILED,
    ] {
        mock.request_errors(RDKafkaApiKey::Produce, &[refusal; 2]);
        assert_eq!(mesh.home.result(json!(1)).await, "done", "{refusal:?}");
    }
    // A query waits until every trace is in the topic, so the next record is that of the next instance.
    assert_eq!(mesh.home.rows("select count(*) from executions").await, json!([[8]]));
    mock.request_errors(
        RDKafkaApiKey::Produce,
        &[RDKafkaRespErr::RD_KAFKA_RESP_ERR_MSG_SIZE_TOO_LARGE],
    );
    assert_eq!(mesh.home.result(large.clone()).await, "done");
    until("the new limit", async || {
        mesh.log("home").contains("the limit is now 500000")
    })
    .await;
    assert_eq!(mesh.home.fault(large).await["type"], "too_large");
}
