//! The mesh over Kafka: librdkafka's mock cluster, or the broker that `SELFSERV_TEST_BROKERS` names.

mod binding;
mod mistakes;
mod outage;
mod replicas;
mod transport;
mod triggers;

use crate::harness::{Api, Mesh, Port, until};
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::message::{Header, Headers, OwnedHeaders};
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{DefaultProducerContext, FutureProducer, FutureRecord};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

const PARTITIONS: i32 = 4;
const TIME: Duration = Duration::from_secs(30);

pub struct Cluster {
    producer: FutureProducer,
    mock: Option<MockCluster<'static, DefaultProducerContext>>,
    config: ClientConfig,
    prefix: String,
}

#[derive(Clone, Debug)]
pub struct Record {
    pub raw_headers: Vec<(String, Vec<u8>)>,
    pub partition: i32,
    pub key: String,
    pub value: Vec<u8>,
    pub headers: BTreeMap<String, String>,
}

impl Cluster {
    pub fn new() -> Self {
        std::env::var("SELFSERV_TEST_BROKERS").map_or_else(|_| Self::mock(), |brokers| Self::at(brokers, None))
    }

    /// For a test that takes brokers away or makes them misbehave.
    fn mock() -> Self {
        let mock = MockCluster::new(1).unwrap();
        Self::at(mock.bootstrap_servers(), Some(mock))
    }

    fn at(brokers: String, mock: Option<MockCluster<'static, DefaultProducerContext>>) -> Self {
        let mut config = ClientConfig::new();
        config
            .set("bootstrap.servers", brokers)
            .set("message.max.bytes", "8000000")
            .set("fetch.wait.max.ms", "20");
        Self {
            producer: config.create().unwrap(),
            mock,
            config,
            prefix: format!("t{:08x}", fastrand::u32(..)),
        }
    }

    /// A mesh of these nodes, with no addresses for peers. Nothing is started.
    pub async fn mesh(&self, definition: &str, nodes: &[&str]) -> Mesh {
        let mut mesh = Mesh::new(definition).await;
        let listed = mesh.file["nodes"].as_object_mut().unwrap();
        listed.retain(|name, node| {
            node.as_object_mut().unwrap().remove("peer").is_some() && nodes.contains(&name.as_str())
        });
        mesh.file["partitions"] = PARTITIONS.into();
        mesh.file["kafka"] = json!({"brokers": self.config.get("bootstrap.servers"), "prefix": self.prefix});
        mesh
    }

    /// The nodes are running, and the definition is deployed.
    pub async fn mesh_with(&self, definition: &str, nodes: &[&str]) -> Mesh {
        let mut mesh = self.mesh(definition, nodes).await;
        mesh.start(nodes).await;
        mesh.home.deploy(definition).await;
        mesh
    }

    pub fn topic(&self, name: &str) -> String {
        format!("{}.{name}", self.prefix)
    }

    async fn create(&self, name: &str, partitions: i32) -> String {
        let topic = self.topic(name);
        if let Some(mock) = &self.mock {
            mock.create_topic(&topic, partitions, 1).unwrap();
        } else {
            let admin: AdminClient<_> = self.config.create().unwrap();
            let new = [NewTopic::new(&topic, partitions, TopicReplication::Fixed(1))];
            admin
                .create_topics(&new, &AdminOptions::new())
                .await
                .unwrap()
                .remove(0)
                .unwrap();
        }
        topic
    }

    pub async fn write(
        &self,
        name: &str,
        partition: i32,
        key: &str,
        value: impl AsRef<[u8]>,
        headers: &[(&str, &str)],
    ) {
        let headers: Vec<_> = headers
            .iter()
            .map(|(name, value)| ((*name).into(), (*value).into()))
            .collect();
        self.write_raw(name, partition, key, value, &headers).await;
    }

    pub async fn write_raw(
        &self,
        name: &str,
        partition: i32,
        key: &str,
        value: impl AsRef<[u8]>,
        headers: &[(String, Vec<u8>)],
    ) {
        let headers = headers.iter().map(|(key, value)| Header {
            key,
            value: Some(value),
        });
        let topic = self.topic(name);
        let headers = headers.fold(OwnedHeaders::new(), OwnedHeaders::insert);
        let record = FutureRecord::to(&topic)
            .partition(partition)
            .key(key)
            .payload(value.as_ref())
            .headers(headers);
        self.producer
            .send(record, TIME)
            .await
            .map_err(|(error, _)| error)
            .unwrap();
    }

    /// All that the topic has now.
    pub async fn read(&self, name: &str) -> Vec<Record> {
        let mut config = self.config.clone();
        let topic = self.topic(name);
        let read = move || {
            config
                .set("group.id", "test")
                .set("enable.auto.commit", "false")
                .set("enable.partition.eof", "true");
            let consumer = config.create::<BaseConsumer>().unwrap();
            let mut list = TopicPartitionList::new();
            for partition in consumer.fetch_metadata(Some(&topic), TIME).unwrap().topics()[0].partitions() {
                list.add_partition_offset(&topic, partition.id(), Offset::Beginning)
                    .unwrap();
            }
            consumer.assign(&list).unwrap();
            let mut records = Vec::new();
            let mut ended = BTreeSet::new();
            while ended.len() < list.count() {
                let message = match consumer.poll(TIME).unwrap() {
                    Err(KafkaError::PartitionEOF(partition)) => {
                        ended.insert(partition);
                        continue;
                    }
                    message => message.unwrap(),
                };
                let text = |bytes: Option<&[u8]>| String::from_utf8_lossy(bytes.unwrap_or_default()).into_owned();
                let headers = || message.headers().into_iter().flat_map(|all| all.iter());
                records.push(Record {
                    raw_headers: headers()
                        .map(|header| (header.key.into(), header.value.unwrap_or_default().into()))
                        .collect(),
                    partition: message.partition(),
                    key: text(message.key()),
                    value: message.payload().unwrap_or_default().into(),
                    headers: headers()
                        .map(|header| (header.key.into(), text(header.value)))
                        .collect(),
                });
            }
            records
        };
        tokio::task::spawn_blocking(read).await.unwrap()
    }

    pub async fn until_read(&self, name: &str, count: usize) -> Vec<Record> {
        until(name, async || self.read(name).await.len() >= count).await;
        self.read(name).await
    }
}

/// The sum of what the reader of an inbox has stored with the broker.
fn stored_offsets(mut config: ClientConfig, inbox: &str) -> i64 {
    let consumer = config.set("group.id", inbox).create::<BaseConsumer>().unwrap();
    let mut list = TopicPartitionList::new();
    list.add_partition_range(inbox, 0, PARTITIONS - 1);
    consumer
        .committed_offsets(list, TIME)
        .unwrap()
        .elements()
        .iter()
        .map(|it| it.offset().to_raw().unwrap().max(0))
        .sum()
}

/// One of several processes of a node.
pub struct Replica {
    pub name: String,
    pub api: Api,
    node: &'static str,
    _port: Port,
}

impl Replica {
    fn start(mesh: &mut Mesh, node: &'static str, number: usize) -> Self {
        let port = Port::free();
        let replica = Self {
            name: format!("{node}{number}"),
            api: Api::at(port.address()),
            node,
            _port: port,
        };
        replica.restart(mesh);
        replica
    }

    fn restart(&self, mesh: &mut Mesh) {
        mesh.file["nodes"][self.node]["replicas"] = true.into();
        mesh.file["nodes"][self.node]["api"] = "${env:API}".into();
        let mut command = mesh.command(self.node, &self.name);
        command.env("API", &self.api.address);
        mesh.spawn(&self.name, command);
    }
}

/// Waits until each has some of the partitions, and they have all of them.
async fn until_shared(replicas: &[&Replica]) {
    for replica in replicas {
        replica.api.until_ready().await;
    }
    until("the partitions to be shared", async || {
        let mut counts = Vec::new();
        for replica in replicas {
            counts.push(replica.api.metric("partitions").await);
        }
        !counts.contains(&0) && counts.iter().sum::<u64>() == PARTITIONS as u64
    })
    .await;
}
