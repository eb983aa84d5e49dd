//! How a node is doing: readiness, and the numbers behind `/metrics`.

use selfserv_proto::trace::Status;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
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
    pub counters: Counters,
    gauges: Mutex<BTreeMap<u32, Gauges>>,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub started: AtomicU64,
    ended: [AtomicU64; 3],
    pub calls: AtomicU64,
    pub sent: AtomicU64,
    pub sent_bytes: AtomicU64,
    pub dead_letters: AtomicU64,
}

/// One partition's levels.
#[derive(Default)]
pub(crate) struct Gauges {
    pub resident: usize,
    pub calls: usize,
    pub backlogs: Vec<(String, usize)>,
}

const ENDINGS: [Status; 3] = [Status::Completed, Status::Failed, Status::Cancelled];

impl Counters {
    pub fn count_end(&self, status: Status) {
        if let Some(index) = ENDINGS.iter().position(|ending| *ending == status) {
            self.ended[index].fetch_add(1, Relaxed);
        }
    }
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
        self.troubles.send_modify(|troubles| drop(troubles.insert(part.into(), why)));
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
        self.failure.send_modify(|failure| *failure = failure.take().or(Some(cause)));
    }

    pub fn set_gauges(&self, partition: u32, gauges: Gauges) {
        lock(&self.gauges).insert(partition, gauges);
    }

    pub fn forget_gauges(&self, partition: u32) {
        lock(&self.gauges).remove(&partition);
    }

    /// In Prometheus's text format.
    pub fn metrics(&self) -> String {
        let mut text = String::new();
        let mut family = |name: &str, help: &str, samples: Vec<(String, u64)>| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            let _ = writeln!(text, "# HELP selfserv_{name} {help}\n# TYPE selfserv_{name} {kind}");
            for (labels, value) in samples {
                let _ = writeln!(text, "selfserv_{name}{labels} {value}");
            }
        };
        let plain = |value: u64| vec![(String::new(), value)];
        let (counters, gauges) = (&self.counters, lock(&self.gauges));
        let sum = |level: fn(&Gauges) -> usize| plain(gauges.values().map(level).sum::<usize>() as u64);
        let ended = ENDINGS.iter().zip(&counters.ended);
        let ended = ended.map(|(status, count)| (format!("{{status=\"{}\"}}", status.name()), count.load(Relaxed)));
        let mut backlogs = BTreeMap::<String, u64>::new();
        for (to, bytes) in gauges.values().flat_map(|gauges| &gauges.backlogs) {
            *backlogs.entry(format!("{{to=\"{to}\"}}")).or_default() += *bytes as u64;
        }
        family("ready", "Whether the node accepts work.", plain(self.readiness().is_ok().into()));
        family("instances_started_total", "Instances started through the API.", plain(counters.started.load(Relaxed)));
        family("instances_ended_total", "Instances that ended here, nested ones too.", ended.collect());
        family("calls_total", "Calls of this node's elementary services.", plain(counters.calls.load(Relaxed)));
        family("messages_sent_total", "Messages for other nodes.", plain(counters.sent.load(Relaxed)));
        family("message_bytes_sent_total", "The size of those messages.", plain(counters.sent_bytes.load(Relaxed)));
        family("dead_letters_total", "Kafka records that were set aside.", plain(counters.dead_letters.load(Relaxed)));
        family("partitions", "Partitions that this process runs.", sum(|_| 1));
        family("resident_instances", "Instances with state in memory.", sum(|gauges| gauges.resident));
        family("calls_under_way", "Calls that have not been answered.", sum(|gauges| gauges.calls));
        family(
            "outbox_bytes",
            "Unconfirmed bytes for each peer, and for the repository (\"\").",
            backlogs.into_iter().collect(),
        );
        text
    }
}
