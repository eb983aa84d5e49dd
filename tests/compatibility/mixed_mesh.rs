//! A mesh in which some nodes run a release.

use crate::harness::{Api, Mesh, NODES, current_binary, until};
use crate::setups::Setup;
use rdkafka::mocking::MockCluster;
use rdkafka::producer::DefaultProducerContext;
use rustix::process::Signal;
use serde_json::{Value, json};
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};

/// What a node logs about a message or a record that it could not take.
const COMPLAINTS: [&str; 5] = [
    "refused a message",
    "dead letter",
    "cannot be read",
    "is damaged",
    "panicked",
];

#[derive(Clone, Copy)]
pub enum Transport {
    Grpc,
    Tls,
    Kafka,
}

pub struct MixedMesh {
    mesh: Mesh,
    setup: &'static Setup,
    release: &'static Path,
    _broker: Option<MockCluster<'static, DefaultProducerContext>>,
}

impl Deref for MixedMesh {
    type Target = Mesh;

    fn deref(&self) -> &Mesh {
        &self.mesh
    }
}

impl DerefMut for MixedMesh {
    fn deref_mut(&mut self) -> &mut Mesh {
        &mut self.mesh
    }
}

impl MixedMesh {
    /// Nothing is started.
    pub async fn new(setup: &'static Setup, release: &'static Path) -> Self {
        let mut mesh = Mesh::new("").await;
        for node in setup.released {
            mesh.use_binary(node, release);
        }
        let mut broker = None;
        match setup.transport {
            Transport::Grpc => {}
            Transport::Tls => mesh.secure(),
            Transport::Kafka => broker = Some(use_kafka(&mut mesh)),
        }
        Self {
            mesh,
            setup,
            release,
            _broker: broker,
        }
    }

    /// Starts all the nodes. `services` are scripted ones, each written `node/name`, with spaces between.
    pub async fn launch(&mut self, services: &str) {
        offer_scripted(self, services);
        self.start(&NODES).await;
    }

    /// Marks the point of a scenario at which the setup's upgrades, if it has any, take place.
    pub async fn upgrade_here(&mut self) {
        let setup = self.setup;
        for node in setup.upgraded {
            assert_runs(self, node, self.release);
            stop(self, node, setup.stopped_by).await;
            self.use_binary(node, current_binary());
        }
        self.start(setup.upgraded).await;
    }

    pub async fn assert_all_went_as_set_up(&self) {
        for node in NODES {
            until_all_is_delivered(&self.api(node)).await;
        }
        for node in NODES {
            let is_released = self.setup.released.contains(&node) && !self.setup.upgraded.contains(&node);
            assert_runs(self, node, if is_released { self.release } else { current_binary() });
            assert_refused_nothing(self, node, &self.api(node)).await;
        }
    }
}

pub fn offer_scripted(mesh: &mut Mesh, services: &str) {
    for service in services.split_whitespace() {
        let (_, name) = service.split_once('/').unwrap();
        mesh.offer(service, &format!("{{http: 'URL/{name}', backoff: 10ms}}"));
    }
}

/// The broker lasts as long as what this gives.
pub fn use_kafka(mesh: &mut Mesh) -> MockCluster<'static, DefaultProducerContext> {
    let broker = MockCluster::new(1).unwrap();
    for node in mesh.file["nodes"].as_object_mut().unwrap().values_mut() {
        node.as_object_mut().unwrap().remove("peer");
    }
    // The mock makes each topic with four partitions.
    mesh.file["partitions"] = 4.into();
    mesh.file["kafka"] = json!({"brokers": broker.bootstrap_servers()});
    broker
}

pub async fn stop(mesh: &mut Mesh, process: &str, signal: Signal) {
    mesh.send(process, signal);
    let exit = mesh.exit_of(process).await;
    assert_eq!(exit.success(), signal == Signal::TERM, "{process}: {exit}");
}

pub fn assert_runs(mesh: &Mesh, process: &str, binary: &Path) {
    let link = PathBuf::from(format!("/proc/{}/exe", mesh.pid(process).as_raw_nonzero()));
    assert_eq!(link.read_link().unwrap(), binary.canonicalize().unwrap(), "{process}");
}

/// A message that is still on its way has not had the chance to be refused.
pub async fn until_all_is_delivered(api: &Api) {
    until("empty outboxes", async || {
        let metrics = api.get("/metrics").await.text;
        metrics
            .lines()
            .filter(|line| line.starts_with("selfserv_outbox_bytes"))
            .all(|line| line.ends_with(" 0"))
    })
    .await;
}

/// The metrics are those of the running process, and the log has its predecessors' lines too.
pub async fn assert_refused_nothing(mesh: &Mesh, process: &str, api: &Api) {
    let metrics = api.get("/metrics").await.text;
    for counter in ["selfserv_messages_refused_total", "selfserv_dead_letters_total"] {
        assert!(
            metrics.contains(&format!("\n{counter} 0\n")),
            "{process}: {counter} is not 0"
        );
    }
    let log = mesh.log(process);
    for complaint in COMPLAINTS {
        assert!(!log.contains(complaint), "{process} has logged `{complaint}`");
    }
}

/// Each execution of an instance as `state kind provider status`, in the order of the alphabet.
pub async fn executions(api: &Api, id: &str) -> Vec<String> {
    let columns = "state || ' ' || kind || ' ' || provider || ' ' || status";
    lines(
        api.rows(&format!(
            "select {columns} from executions where instance = '{id}' order by 1"
        ))
        .await,
    )
}

/// Each notification of an instance as `from > to`, in the order of the alphabet.
pub async fn notifications(api: &Api, id: &str) -> Vec<String> {
    let columns = "from_state || ' > ' || to_state";
    lines(
        api.rows(&format!(
            "select {columns} from notifications where instance = '{id}' order by 1"
        ))
        .await,
    )
}

fn lines(rows: Value) -> Vec<String> {
    rows.as_array()
        .unwrap()
        .iter()
        .map(|row| row[0].as_str().unwrap().to_owned())
        .collect()
}
