//! The partitions that this process runs. A node with no replicas has them all, for as long as it runs.

use super::Request;
use crate::health::lock;
use crate::peers::LinkState;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};
use tokio::sync::{OnceCell, oneshot, watch};
use tokio_util::sync::CancellationToken;

pub(crate) struct PartitionHandles(Vec<Mutex<Option<Arc<PartitionHandle>>>>);

/// A running partition, as the rest of the node sees it.
pub(crate) struct PartitionHandle {
    pub number: u32,
    pub requests: mpsc::Sender<Request>,
    pub tenure: Arc<Tenure>,
    /// With Kafka: its link to the traces topic.
    pub traces: Option<Arc<LinkState>>,
    /// Set once the repository is known to have what ended before this tenure.
    pub has_history: OnceCell<()>,
}

/// One stretch for which this process has a partition.
pub(crate) struct Tenure {
    /// Of its journal, if that is shared.
    pub epoch: u64,
    pub ended: CancellationToken,
    /// For a replica: how long after a look at the journal no other can have been given the partition.
    lease: Option<Duration>,
    upheld_at: watch::Sender<Instant>,
}

impl PartitionHandles {
    pub fn new(partitions: u32) -> Self {
        Self((0..partitions).map(|_| Mutex::default()).collect())
    }

    pub fn count(&self) -> u32 {
        self.0.len() as u32
    }

    pub fn get(&self, number: u32) -> Option<Arc<PartitionHandle>> {
        lock(self.0.get(number as usize)?)
            .clone()
            .filter(|handle| !handle.tenure.ended.is_cancelled())
    }

    pub fn all(&self) -> Vec<Arc<PartitionHandle>> {
        (0..self.count()).filter_map(|number| self.get(number)).collect()
    }

    pub fn put(&self, handle: &Arc<PartitionHandle>) {
        *lock(&self.0[handle.number as usize]) = Some(handle.clone());
    }
}

impl PartitionHandle {
    /// Returns when the worker has closed its journal.
    pub async fn stop(&self) {
        let (done, stopped) = oneshot::channel();
        let _ = self.requests.send(Request::Stop(done));
        let _ = stopped.await;
        self.tenure.ended.cancel();
    }

    /// Returns when the traces topic has what the partition has released so far, or the tenure ends.
    pub async fn publish_traces(&self) -> Option<()> {
        let Some(link) = &self.traces else { return Some(()) };
        self.tenure.ended.run_until_cancelled(link.flush()).await
    }
}

impl Tenure {
    /// `since` is a moment before the journal was claimed.
    pub fn new(epoch: u64, lease: Option<Duration>, since: Instant, stopped: &CancellationToken) -> Self {
        Self {
            epoch,
            ended: stopped.child_token(),
            lease,
            upheld_at: watch::Sender::new(since),
        }
    }

    /// The task goes when the tenure does.
    pub fn spawn<Task: Future<Output: Send> + Send + 'static>(&self, task: Task) {
        tokio::spawn(self.ended.clone().run_until_cancelled_owned(task));
    }

    pub fn is_safe_now(&self) -> bool {
        self.lease.is_none_or(|lease| self.upheld_at.borrow().elapsed() < lease)
    }

    /// Holds up whatever a process that has been paused would do, until it knows that it has not been replaced.
    pub async fn is_safe(&self) {
        if let Some(lease) = self.lease {
            let _ = self.upheld_at.subscribe().wait_for(|at| at.elapsed() < lease).await;
        }
    }

    pub(super) fn is_due(&self) -> bool {
        self.lease
            .is_some_and(|lease| self.upheld_at.borrow().elapsed() > lease / 4)
    }

    pub(super) fn renew(&self, upheld_at: Instant) {
        self.upheld_at.send_replace(upheld_at);
    }
}
