//! How a node is doing: whether it is ready, stopping or stopped, and what is in its way.

use crate::telemetry::Metrics;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};
use tokio::sync::watch;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

#[derive(Default)]
pub(crate) struct Health {
    /// From here on nothing new is started.
    pub draining: CancellationToken,
    /// The partitions have closed, so servers and links may go.
    pub stopped: CancellationToken,
    /// What has something left to do once the node has stopped.
    pub leaving: TaskTracker,
    /// Why the node cannot go on.
    pub failure: watch::Sender<Option<String>>,
    /// Why each part that cannot write is waiting.
    pub troubles: watch::Sender<BTreeMap<String, String>>,
    /// The parts whose trouble is in the log.
    logged: Mutex<BTreeSet<String>>,
    pub metrics: Metrics,
}

/// No lock here guards anything that a panic could leave half done.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Health {
    pub fn readiness(&self) -> Result<(), String> {
        if self.draining.is_cancelled() {
            return Err("the node is stopping".into());
        }
        self.troubles.borrow().values().next().cloned().map_or(Ok(()), Err)
    }

    /// The node is not ready until this part is set to have no trouble.
    pub fn set_waiting(&self, part: &str, why: String) {
        self.troubles
            .send_modify(|troubles| drop(troubles.insert(part.into(), why)));
    }

    pub fn set_trouble(&self, part: &str, trouble: Option<String>) {
        self.set_notice(part, trouble.clone());
        self.troubles.send_if_modified(|troubles| match trouble {
            Some(trouble) => troubles.insert(part.into(), trouble).is_none(),
            None => troubles.remove(part).is_some(),
        });
    }

    /// For trouble that leaves the node ready. Logs only changes, however often something is tried again.
    pub fn set_notice(&self, part: &str, trouble: Option<String>) {
        match trouble {
            Some(trouble) if lock(&self.logged).insert(part.into()) => tracing::error!("{trouble}"),
            None if lock(&self.logged).remove(part) => tracing::info!("{part} is working again"),
            _ => {}
        }
    }

    pub fn fail(&self, cause: String) {
        self.failure
            .send_modify(|failure| *failure = failure.take().or(Some(cause)));
    }

    /// A message that is not taken. A flood of them must not become one of lines.
    pub fn note_refusal(&self, from: &str, instance: &str, why: &str) {
        let count = self.metrics.refused.fetch_add(1, Relaxed) + 1;
        if count <= 100 || count.is_power_of_two() {
            let from = format!("{from:.128}").escape_debug().to_string();
            let instance = instance.escape_debug().to_string();
            tracing::warn!(
                from,
                instance,
                count,
                "refused a message from `{from}`: {}",
                why.replace(char::is_control, " ")
            );
        }
    }
}
