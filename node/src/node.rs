//! Puts one node together, and takes it apart.

use crate::api::KeysInUse;
use crate::bindings::Bindings;
use crate::catalogue::Catalogue;
use crate::communities::Communities;
use crate::entry_log::EntryLog;
use crate::health::Health;
use crate::kafka::{Broker, Bus, Replica};
use crate::mesh::{Mesh, NodeConfig};
use crate::office::Records;
use crate::peers::Peers;
use crate::problem::{Problem, ProblemKind};
use crate::repository::Repository;
use crate::security::Credentials;
use crate::telemetry::Spans;
use crate::worker::PartitionHandles;
use selfserv_engine::persistence::StorageError;
use selfserv_storage::NodeFolder;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use tokio::sync::{Mutex, Semaphore};

/// How many API requests may be under way, waiting ones included.
const MAX_REQUESTS: usize = 16_384;
/// How large their bodies may be together.
const MAX_UPLOAD_BYTES: usize = 64 << 20;

/// A running node. Its methods are the operations of the API.
#[derive(Clone)]
pub struct Node {
    pub(crate) parts: Arc<Parts>,
    /// See [`Self::with_idempotency_key`].
    pub(crate) idempotency_key: Option<Arc<[u8]>>,
}

pub(crate) struct Parts {
    pub config: Arc<NodeConfig>,
    /// From which the keys of its deployments are derived. A replica has it once it is ready.
    pub secret: OnceLock<String>,
    pub credentials: Option<Arc<Credentials>>,
    pub spans: Arc<Spans>,
    pub folder: NodeFolder,
    pub health: Arc<Health>,
    pub catalogue: Arc<Catalogue>,
    pub repository: Arc<Repository>,
    pub records: Arc<Records>,
    pub bindings: Arc<Bindings>,
    pub communities: Arc<Communities>,
    pub peers: Arc<Peers>,
    pub partition_handles: PartitionHandles,
    pub deploying: Mutex<()>,
    pub keys_in_use: KeysInUse,
    pub admission: Semaphore,
    pub uploads: Arc<Semaphore>,
}

impl Node {
    /// Recovers from `folder`, and sets to work. Blocks, and must be called within the runtime.
    /// With no `addresses`, peers are reached through the mesh's broker.
    pub(crate) fn open(
        config: NodeConfig,
        mesh: &Mesh,
        addresses: Option<&BTreeMap<String, String>>,
        folder: &Path,
    ) -> Result<Self, String> {
        let config = Arc::new(config);
        let name = &config.name;
        let partitions = mesh.partitions;
        let describe = |error: StorageError| error.to_string();
        let credentials = Credentials::open(mesh, name)?;
        let folder = NodeFolder::open(folder, name, partitions, config.is_replicated).map_err(describe)?;
        let health = Arc::new(Health::default());
        let unfinished = health.stopped.clone().drop_guard();
        let repository = Arc::new(Repository::open(&folder.traces(), config.retention, health.clone())?);
        let broker = config
            .kafka
            .as_ref()
            .or(mesh.kafka.as_ref())
            .map(|kafka| Broker::new(kafka, name, credentials.clone()).map(Arc::new))
            .transpose()?;
        let names: BTreeMap<_, _> = mesh
            .nodes
            .iter()
            .map(|node| (node.name.clone(), String::new()))
            .collect();
        let bus = broker.clone().filter(|_| addresses.is_none()).map(|broker| {
            let peers = names.keys().map(String::as_str).filter(|peer| peer != name);
            Arc::new(Bus::new(
                broker,
                &config,
                partitions,
                peers,
                &repository,
                health.clone(),
            ))
        });
        let registry = bus
            .as_ref()
            .and_then(|bus| bus.replica.as_ref())
            .map(|replica| &replica.registry);
        let entry_log = |path: &Path| EntryLog::open(path, registry).map_err(describe);
        let deployments = folder.catalogue();
        let memberships = folder.memberships();
        let peers = Arc::new(Peers::new(
            name,
            partitions,
            folder.epoch,
            addresses.unwrap_or(&names),
            bus.clone(),
            credentials.clone(),
        ));
        for it in credentials.iter() {
            drop(tokio::spawn(
                health
                    .stopped
                    .clone()
                    .run_until_cancelled_owned(it.clone().watch(health.clone())),
            ));
        }
        let parts = Parts {
            records: Records::new(config.clone(), repository.clone()),
            catalogue: Arc::new(Catalogue::open(entry_log(&deployments)?, &deployments).map_err(describe)?),
            bindings: Arc::new(Bindings::new(&config, broker.as_ref(), health.clone())?),
            communities: Arc::new(Communities::open(
                &config,
                peers.names(),
                entry_log(&memberships)?,
                &memberships,
            )?),
            partition_handles: PartitionHandles::new(partitions),
            deploying: Mutex::new(()),
            keys_in_use: KeysInUse::default(),
            admission: Semaphore::new(MAX_REQUESTS),
            uploads: Arc::new(Semaphore::new(MAX_UPLOAD_BYTES)),
            spans: Arc::new(Spans::start(name, &health)?),
            secret: if config.is_replicated {
                OnceLock::new()
            } else {
                folder.secret.clone().into()
            },
            credentials,
            repository,
            peers,
            health,
            folder,
            config: config.clone(),
        };
        let node = Self {
            parts: Arc::new(parts),
            idempotency_key: None,
        };
        let _ = node.parts.bindings.node.set(Arc::downgrade(&node.parts));
        if node.replica().is_none() {
            node.run_own_partitions().map_err(describe)?;
        }
        for bus in bus.iter() {
            bus.start(&node);
        }
        node.keep_leases();
        unfinished.disarm();
        Ok(node)
    }

    pub fn name(&self) -> &str {
        &self.parts.config.name
    }

    pub(crate) fn bus(&self) -> Option<&Arc<Bus>> {
        self.parts.peers.bus.as_ref()
    }

    pub(crate) fn replica(&self) -> Option<&Replica> {
        self.bus()?.replica.as_ref()
    }

    /// Brings the catalogue and the memberships up to what other replicas have done.
    pub(crate) async fn refresh(&self) -> Result<(), Problem> {
        let Some(replica) = self.replica() else { return Ok(()) };
        replica
            .registry
            .catch_up()
            .await
            .map_err(|why| ProblemKind::Unavailable.because(why))
    }

    pub(crate) async fn until_ready(&self) {
        let _ = self
            .parts
            .health
            .troubles
            .subscribe()
            .wait_for(BTreeMap::is_empty)
            .await;
    }

    pub(crate) fn ready(&self) -> Result<(), Problem> {
        self.parts
            .health
            .readiness()
            .map_err(|why| ProblemKind::Unavailable.because(why))
    }

    /// Runs work that computes for long or waits for the disk.
    pub(crate) async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let node = self.clone();
        tokio::task::spawn_blocking(move || work(&node))
            .await
            .map_err(Problem::internal)?
    }

    /// Starts nothing new, lets calls under way finish, and closes the journals.
    pub(crate) async fn wind_down(&self) {
        let parts = &self.parts;
        parts.health.draining.cancel();
        parts.bindings.drain().await;
        futures_util::future::join_all(parts.partition_handles.all().iter().map(|handle| handle.stop())).await;
        // What the repository misses here, it gets from the journal at the next start.
        let _ = parts.repository.flush().await;
        parts.health.stopped.cancel();
        parts.health.leaving.close();
        parts.health.leaving.wait().await;
    }
}
