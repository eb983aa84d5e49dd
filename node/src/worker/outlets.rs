//! Where a partition's released effects go: links, the repository, and service bindings.

use super::{Asker, CallReport, NodeView, Request, Tenure};
use crate::bindings::Bindings;
use crate::health::Health;
use crate::peers::Link;
use crate::repository::Repository;
use futures_util::future::AbortHandle;
use selfserv_engine::{CallEvent, Partition, REPOSITORY};
use selfserv_proto::flow::CallId;
use selfserv_proto::store::Parcel;
use selfserv_proto::trace::Summary;
use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};

pub(crate) struct Outlets {
    pub links: BTreeMap<String, Link>,
    /// With Kafka, updates reach the repository by way of a topic.
    pub traces: Option<Link>,
    pub tenure: Arc<Tenure>,
    pub repository: Arc<Repository>,
    pub bindings: Arc<Bindings>,
    pub health: Arc<Health>,
    /// The partition's own queue, for the outcomes of calls.
    pub requests: mpsc::Sender<Request>,
    /// How far the repository has stored this partition's updates.
    pub stored: Arc<AtomicU64>,
    /// Each with the size of its request.
    pub calls: HashMap<(String, CallId), (AbortHandle, usize)>,
    pub call_bytes: usize,
}

impl Outlets {
    pub(super) fn release(&mut self, parcels: Vec<Parcel>, calls: Vec<CallEvent>) {
        let health = self.health.clone();
        let counters = &health.metrics;
        let mut updates = Vec::new();
        let mut last = 0;
        for parcel in parcels {
            if let Some(traces) = self.traces.as_ref().filter(|_| parcel.to == REPOSITORY) {
                traces.send(parcel);
            } else if parcel.to == REPOSITORY {
                last = parcel.sequence;
                updates.push(parcel.content);
            } else if let Some(link) = self.links.get(&parcel.to) {
                counters.sent.fetch_add(1, Ordering::Relaxed);
                counters
                    .sent_bytes
                    .fetch_add(parcel.content.len() as u64, Ordering::Relaxed);
                link.send(parcel);
            } else {
                tracing::warn!(
                    "a message waits for the node `{}`, which the mesh file does not list",
                    parcel.to
                );
            }
        }
        if !updates.is_empty() {
            let stored = self.stored.clone();
            self.repository
                .store(updates, None, move || stored.store(last, Ordering::Release));
        }
        let mut starting = Vec::new();
        for event in calls {
            match event {
                CallEvent::Abandon(instance, id) => {
                    self.forget_call(&instance, &id).iter().for_each(AbortHandle::abort)
                }
                CallEvent::Start(order) => {
                    let key = (order.instance.clone(), order.id.clone());
                    // A member that restarts twice in a row hears twice that it may go on.
                    if order.is_repeat && self.calls.contains_key(&key) {
                        continue;
                    }
                    counters.calls.fetch_add(1, Ordering::Relaxed);
                    let bytes = order.request.len();
                    let (task, abortion) = AbortHandle::new_pair();
                    starting.push((order, abortion));
                    self.call_bytes += bytes;
                    self.call_bytes -= self.calls.insert(key, (task, bytes)).map_or(0, |(_, earlier)| earlier);
                }
            }
        }
        if !starting.is_empty() {
            let requests = self.requests.clone();
            self.bindings.start(starting, self.tenure.clone(), move |order, news| {
                let instance = order.instance.clone();
                let id = order.id.clone();
                let _ = requests.send(Request::Call(CallReport {
                    instance,
                    id,
                    news,
                    came_at: crate::now(),
                }));
            });
        }
    }

    /// Tells those who wait that their instances have ended. Like calls, they all share one wake-up of the runtime.
    pub(super) fn announce(&self, ends: Vec<(Vec<Asker>, Summary)>) {
        if !ends.is_empty() {
            self.bindings.runtime.spawn(async move {
                for (askers, summary) in ends {
                    for asker in askers {
                        asker.tell(Ok(Some(summary.clone())));
                    }
                }
            });
        }
    }

    /// Confirmations are collected rather than sent, since none is worth waking the partition for.
    pub(super) fn confirm(&self, partition: &mut Partition<NodeView>) {
        partition.confirm(REPOSITORY, self.stored.load(Ordering::Acquire));
        for (node, link) in &self.links {
            partition.confirm(node, link.state.confirmed());
        }
    }

    pub(super) fn forget_call(&mut self, instance: &str, id: &CallId) -> Option<AbortHandle> {
        let (task, bytes) = self.calls.remove(&(instance.to_owned(), id.clone()))?;
        self.call_bytes -= bytes;
        Some(task)
    }

    pub(super) fn calls_under_way(&self) -> usize {
        self.calls.len()
    }
}

/// Whoever has the partition next repeats the calls.
impl Drop for Outlets {
    fn drop(&mut self) {
        for (task, _) in self.calls.values() {
            task.abort();
        }
    }
}
