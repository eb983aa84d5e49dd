//! The `pull` binding: calls wait as tasks until a worker claims them. A worker answers through the call's
//! callback, so only the leases are kept here, and losing them loses no work.

use super::answer::{Attempt, Unavailable};
use super::callback::Ticket;
use super::request::traceparent;
use crate::health::lock;
use selfserv_coordinator::{CallOrder, id};
use serde_json::json;
use std::collections::{BTreeMap, HashMap};
use std::sync::Mutex;
use std::time::Duration;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout_at};

/// Holds the service's calls under way, of which a partition has a bounded number.
pub(crate) struct Queue {
    lease: Duration,
    /// How many tasks may be claimed at once.
    concurrency: usize,
    tasks: Mutex<Tasks>,
    has_more: Notify,
}

#[derive(Default)]
struct Tasks {
    /// By the digest of the call's secret.
    all: HashMap<u128, Task>,
    /// Oldest first.
    unclaimed: BTreeMap<(i64, u64), u128>,
    count: u64,
}

struct Task {
    order: CallOrder,
    attempt: u32,
    place: (i64, u64),
    lease: watch::Sender<Option<Lease>>,
}

#[derive(Clone, Copy)]
struct Lease {
    claim: u64,
    until: Instant,
}

/// Another worker has claimed the task.
pub(crate) struct Taken;

/// Takes a task out of the queue, however its attempt ends.
struct Posted<'a>(&'a Queue, u128);

impl Drop for Posted<'_> {
    fn drop(&mut self) {
        let mut tasks = lock(&self.0.tasks);
        if let Some(task) = tasks.all.remove(&self.1) {
            tasks.unclaimed.remove(&task.place);
        }
        self.0.has_more.notify_one();
    }
}

/// A time that cannot overflow.
fn after(length: Duration) -> Instant {
    Instant::now() + length.min(Duration::from_secs(1 << 32))
}

impl Queue {
    pub(super) fn new(lease: Duration, concurrency: usize) -> Self {
        Self {
            lease,
            concurrency,
            tasks: Mutex::default(),
            has_more: Notify::new(),
        }
    }

    /// Ends only if no worker answers. An answer drops it.
    pub(super) async fn attempt(&self, order: &CallOrder, attempt: u32, timeout: Duration) -> Attempt {
        let key = id::digest(&[&order.secret]);
        let (sender, mut lease) = watch::channel(None);
        let _posted = {
            let mut tasks = lock(&self.tasks);
            tasks.count += 1;
            let place = (order.started_at, tasks.count);
            tasks.all.insert(
                key,
                Task {
                    order: order.clone(),
                    attempt,
                    place,
                    lease: sender,
                },
            );
            tasks.unclaimed.insert(place, key);
            Posted(self, key)
        };
        self.has_more.notify_one();
        if !timeout_at(after(timeout), lease.changed())
            .await
            .is_ok_and(|claimed| claimed.is_ok())
        {
            return Err(Unavailable::untouched(format!(
                "no worker claimed it within {timeout:?}"
            )));
        }
        let deadline = after(timeout);
        loop {
            let until = lease
                .borrow_and_update()
                .map_or(deadline, |lease| lease.until.min(deadline));
            if !timeout_at(until, lease.changed())
                .await
                .is_ok_and(|renewed| renewed.is_ok())
            {
                let late = format!("its worker did not finish within {timeout:?}");
                return Err(Unavailable::doubtful(if until == deadline {
                    &late
                } else {
                    "its worker's lease ran out"
                }));
            }
        }
    }

    /// The oldest task in JSON, as soon as there is one.
    pub async fn claim(&self) -> String {
        loop {
            if let Some(task) = self.try_claim() {
                return task;
            }
            self.has_more.notified().await;
        }
    }

    pub fn try_claim(&self) -> Option<String> {
        let mut tasks = lock(&self.tasks);
        if tasks.all.len() - tasks.unclaimed.len() >= self.concurrency {
            return None;
        }
        let key = tasks.unclaimed.pop_first()?.1;
        if !tasks.unclaimed.is_empty() {
            self.has_more.notify_one();
        }
        let Task {
            order, attempt, lease, ..
        } = tasks.all.get(&key)?;
        let claim = fastrand::u64(..);
        lease.send_replace(Some(Lease {
            claim,
            until: after(self.lease),
        }));
        let task = json!({
            "callback": Ticket::of(order, Some(claim)).path(), "lease_ms": self.lease.as_millis() as u64, "attempt": attempt,
            "idempotency_key": order.idempotency_key, "undoes": order.undoes, "traceparent": traceparent(order),
        });
        // The request is JSON already, and may be large.
        let request = if order.request.is_empty() {
            "null".into()
        } else {
            String::from_utf8_lossy(&order.request)
        };
        Some(format!(r#"{{"request":{request},{}"#, &task.to_string()[1..]))
    }

    /// Renews the lease, and gives its length. A task that nobody has claimed since goes back to its former
    /// worker, which is how a lease outlasts a restart of the node. Nothing if it is not in this queue.
    pub fn heartbeat(&self, ticket: &Ticket) -> Option<Result<Duration, Taken>> {
        let tasks = &mut *lock(&self.tasks);
        let claim = ticket.claim?;
        let task = tasks.all.get(&id::digest(&[&ticket.secret]))?;
        if task.lease.borrow().is_some_and(|lease| lease.claim != claim) {
            return Some(Err(Taken));
        }
        tasks.unclaimed.remove(&task.place);
        task.lease.send_replace(Some(Lease {
            claim,
            until: after(self.lease),
        }));
        Some(Ok(self.lease))
    }
}
