//! Puts one node together, and takes it apart.

use crate::bindings::Bindings;
use crate::catalogue::Catalogue;
use crate::communities::Communities;
use crate::health::Health;
use crate::mesh::NodeConfig;
use crate::partition::{Partition, Settings};
use crate::peers::{Link, Peers};
use crate::problem::{Problem, ProblemKind};
use crate::repository::Repository;
use crate::storage::{FileJournal, NodeFolder, SledShelf, StorageError};
use crate::worker::{NodeView, Outlets, Request, Worker};
use crate::{STACK_BYTES, now};
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, mpsc};
use tokio::sync::{Mutex, Semaphore, oneshot};

/// How many API requests may be under way, waiting ones included.
const MAX_REQUESTS: usize = 16_384;

/// A running node. Its methods are the operations of the API.
#[derive(Clone)]
pub struct Node {
    pub(crate) parts: Arc<Parts>,
}

pub(crate) struct Parts {
    name: String,
    pub health: Arc<Health>,
    pub catalogue: Arc<Catalogue>,
    pub repository: Arc<Repository>,
    pub bindings: Arc<Bindings>,
    pub communities: Arc<Communities>,
    pub peers: Arc<Peers>,
    pub partitions: Vec<mpsc::Sender<Request>>,
    pub deploying: Mutex<()>,
    pub admission: Semaphore,
}

impl Node {
    /// Recovers from `folder`, and sets to work. Blocks, and must be called within the runtime.
    pub(crate) fn open(
        config: &NodeConfig,
        partitions: u32,
        addresses: &BTreeMap<String, String>,
        folder: &Path,
    ) -> Result<Self, String> {
        let name = &config.name;
        let folder = NodeFolder::open(folder, name, partitions).map_err(|error| error.to_string())?;
        let catalogue = Arc::new(Catalogue::open(&folder.catalogue()).map_err(|error| error.to_string())?);
        let health = Arc::new(Health::default());
        let (queues, requests): (Vec<_>, Vec<_>) = (0..partitions).map(|_| mpsc::channel()).unzip();
        let peers = Arc::new(Peers::new(name, partitions, folder.epoch, addresses));
        let parts = Parts {
            name: name.clone(),
            repository: Arc::new(Repository::open(&folder.traces(), health.clone())?),
            bindings: Arc::new(Bindings::new(config, health.clone())?),
            communities: Arc::new(Communities::open(config, peers.names(), &folder.memberships())?),
            peers,
            partitions: queues,
            deploying: Mutex::new(()),
            admission: Semaphore::new(MAX_REQUESTS),
            catalogue,
            health,
        };
        let node = Self { parts: Arc::new(parts) };
        // All recover before any runs, so that a node that cannot start has done nothing.
        let workers: Result<Vec<Worker>, _> = (0..partitions).map(|number| node.recover(&folder, number)).collect();
        let workers = workers.inspect_err(|_| node.parts.health.stopped.cancel()).map_err(|error| error.to_string())?;
        for (worker, requests) in workers.into_iter().zip(requests) {
            let thread = std::thread::Builder::new().name("partition".into()).stack_size(STACK_BYTES);
            thread.spawn(move || worker.run(&requests)).map_err(|error| error.to_string())?;
        }
        node.keep_leases();
        Ok(node)
    }

    fn recover(&self, folder: &NodeFolder, number: u32) -> Result<Worker, StorageError> {
        let parts = &self.parts;
        let journal = Box::new(FileJournal::open(&folder.journal(number))?);
        let shelf = Box::new(SledShelf::open(&folder.derived(number))?);
        let open_link = |to: &str| (to.to_owned(), Link::open(parts.peers.clone(), to, number, &parts.health));
        let links: BTreeMap<String, Link> = parts.peers.names().map(open_link).collect();
        let view = NodeView {
            node: parts.name.clone(),
            catalogue: parts.catalogue.clone(),
            bindings: parts.bindings.clone(),
            communities: parts.communities.clone(),
            health: parts.health.clone(),
            links: links.iter().map(|(to, link)| (to.clone(), link.state.clone())).collect(),
        };
        let partition = Partition::recover(Settings::for_node(&parts.name), view, journal, shelf, now())?;
        let outlets = Outlets {
            links,
            repository: parts.repository.clone(),
            bindings: parts.bindings.clone(),
            health: parts.health.clone(),
            requests: parts.partitions[number as usize].clone(),
            stored: Arc::default(),
            calls: Default::default(),
        };
        Ok(Worker::new(number, partition, outlets, parts.health.clone()))
    }

    pub fn name(&self) -> &str {
        &self.parts.name
    }

    pub(crate) fn ready(&self) -> Result<(), Problem> {
        self.parts.health.readiness().map_err(|why| ProblemKind::Unavailable.because(why))
    }

    /// Runs work that computes for long or waits for the disk.
    pub(crate) async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let node = self.clone();
        tokio::task::spawn_blocking(move || work(&node)).await.map_err(Problem::internal)?
    }

    /// Starts nothing new, lets calls under way finish, and closes the journals.
    pub(crate) async fn wind_down(&self) {
        let parts = &self.parts;
        parts.health.draining.cancel();
        parts.bindings.drain().await;
        let stop = |partition: &mpsc::Sender<Request>| {
            let (done, stopped) = oneshot::channel();
            let _ = partition.send(Request::Stop(done));
            stopped
        };
        futures_util::future::join_all(parts.partitions.iter().map(stop)).await;
        // What the repository misses here, it gets from the journal at the next start.
        let _ = parts.repository.flush().await;
        parts.health.stopped.cancel();
    }
}
