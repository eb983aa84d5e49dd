//! The numbers behind `/metrics`.

use crate::health::lock;
use crate::node::Node;
use selfserv_proto::trace::{Status, Summary};
use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const ENDINGS: [Status; 3] = [Status::Completed, Status::Failed, Status::Cancelled];
/// In seconds.
const BUCKETS: [f64; 14] = [
    0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0, 600.0, 3600.0, 86_400.0,
];

#[derive(Default)]
pub(crate) struct Metrics {
    pub started: AtomicU64,
    ended: [AtomicU64; 3],
    pub calls: AtomicU64,
    pub call_faults: AtomicU64,
    pub sent: AtomicU64,
    pub sent_bytes: AtomicU64,
    pub received: AtomicU64,
    pub refused: AtomicU64,
    pub dead_letters: AtomicU64,
    pub denied: AtomicU64,
    pub overloaded: AtomicU64,
    pub lost_spans: AtomicU64,
    instance_times: Histogram,
    pub call_times: Histogram,
    pub commit_times: Histogram,
    gauges: Mutex<BTreeMap<u32, Gauges>>,
}

/// One partition's levels.
#[derive(Default)]
pub(crate) struct Gauges {
    pub resident: usize,
    pub calls: usize,
    pub backlogs: Vec<(String, usize)>,
    pub links_down: Vec<String>,
}

#[derive(Default)]
pub(crate) struct Histogram {
    /// The last is for what exceeds every bound.
    counts: [AtomicU64; BUCKETS.len() + 1],
    microseconds: AtomicU64,
}

impl Histogram {
    pub fn observe(&self, time: Duration) {
        self.counts[BUCKETS.partition_point(|bound| *bound < time.as_secs_f64())].fetch_add(1, Relaxed);
        self.microseconds.fetch_add(time.as_micros() as u64, Relaxed);
    }

    fn samples(&self) -> Vec<(String, f64)> {
        let bounds = BUCKETS.iter().map(f64::to_string).chain(["+Inf".into()]);
        let mut total = 0.0;
        let mut samples = Vec::new();
        for (bound, count) in bounds.zip(&self.counts) {
            total += count.load(Relaxed) as f64;
            samples.push((format!("_bucket{{le=\"{bound}\"}}"), total));
        }
        [
            samples,
            vec![
                ("_sum".into(), self.microseconds.load(Relaxed) as f64 / 1e6),
                ("_count".into(), total),
            ],
        ]
        .concat()
    }
}

impl Metrics {
    pub fn count_end(&self, summary: &Summary) {
        if let Some(index) = ENDINGS.iter().position(|ending| *ending == summary.status()) {
            self.ended[index].fetch_add(1, Relaxed);
            let time = summary.ended_at.unwrap_or_default().saturating_sub(summary.started_at);
            self.instance_times.observe(Duration::from_millis(time.max(0) as u64));
        }
    }

    pub fn set_gauges(&self, partition: u32, gauges: Option<Gauges>) {
        let mut all = lock(&self.gauges);
        all.remove(&partition);
        all.extend(gauges.map(|gauges| (partition, gauges)));
    }

    pub(super) fn sum(&self, level: fn(&Gauges) -> usize) -> usize {
        lock(&self.gauges).values().map(level).sum()
    }

    /// The bytes that wait for a destination, and whether every partition's link to it is up.
    pub(super) fn link(&self, to: &str) -> (usize, bool) {
        let gauges = lock(&self.gauges);
        let backlogs = gauges
            .values()
            .flat_map(|it| &it.backlogs)
            .filter(|(other, _)| other == to);
        (
            backlogs.map(|(_, bytes)| bytes).sum(),
            gauges.values().flat_map(|it| &it.links_down).all(|other| other != to),
        )
    }
}

impl Node {
    /// In Prometheus's text format. A node's name has nothing that a label would have to escape.
    pub(crate) fn metrics(&self) -> String {
        let health = &self.parts.health;
        let mut text = String::new();
        let mut family = |name: &str, help: &str, samples: Vec<(String, f64)>| {
            let kind = [("_total", "counter"), ("_duration_seconds", "histogram")]
                .into_iter()
                .find(|it| name.ends_with(it.0));
            let _ = writeln!(
                text,
                "# HELP selfserv_{name} {help}\n# TYPE selfserv_{name} {}",
                kind.map_or("gauge", |it| it.1)
            );
            for (rest, value) in samples {
                writeln!(text, "selfserv_{name}{rest} {value}").unwrap_or(());
            }
        };
        let all = &health.metrics;
        let plain = |value: f64| vec![(String::new(), value)];
        let count = |counter: &AtomicU64| plain(counter.load(Relaxed) as f64);
        let sum = |level| plain(all.sum(level) as f64);
        let ended = ENDINGS
            .iter()
            .zip(&all.ended)
            .map(|(status, it)| (format!("{{status=\"{}\"}}", status.name()), it.load(Relaxed) as f64));
        let links = |value: fn((usize, bool)) -> f64| {
            self.parts
                .peers
                .names()
                .map(|to| (format!("{{to=\"{to}\"}}"), value(all.link(to))))
                .collect()
        };
        let about = format!("{{node=\"{}\",version=\"{}\"}}", self.name(), env!("CARGO_PKG_VERSION"));
        let expiry = self
            .parts
            .credentials
            .as_ref()
            .and_then(|credentials| credentials.expiry());
        family(
            "build_info",
            "The node's name, and the version of selfserv.",
            vec![(about, 1.0)],
        );
        family(
            "ready",
            "Whether the node accepts work.",
            plain(health.readiness().is_ok().into()),
        );
        family(
            "instances_started_total",
            "Instances started through the API or by a trigger.",
            count(&all.started),
        );
        family(
            "instances_ended_total",
            "Instances that ended here, nested ones too.",
            ended.collect(),
        );
        family(
            "instance_duration_seconds",
            "From the start of an instance to its end.",
            all.instance_times.samples(),
        );
        family(
            "calls_total",
            "Calls of this node's elementary services.",
            count(&all.calls),
        );
        family(
            "call_faults_total",
            "Those that ended in a fault.",
            count(&all.call_faults),
        );
        family(
            "call_duration_seconds",
            "How long they took to be answered, with all attempts.",
            all.call_times.samples(),
        );
        family(
            "calls_under_way",
            "Calls that have not been answered.",
            sum(|gauges| gauges.calls),
        );
        family(
            "commit_duration_seconds",
            "How long the journal took to make a commit durable.",
            all.commit_times.samples(),
        );
        family("messages_sent_total", "Messages for other nodes.", count(&all.sent));
        family(
            "message_bytes_sent_total",
            "The size of those messages.",
            count(&all.sent_bytes),
        );
        family(
            "messages_received_total",
            "Messages from other nodes, repeats included.",
            count(&all.received),
        );
        family(
            "messages_refused_total",
            "Messages whose sender had no right to send them.",
            count(&all.refused),
        );
        family(
            "dead_letters_total",
            "Kafka records that were set aside.",
            count(&all.dead_letters),
        );
        family(
            "requests_denied_total",
            "API requests with no fitting token, host or origin.",
            count(&all.denied),
        );
        family(
            "requests_overloaded_total",
            "API requests that were answered with 429.",
            count(&all.overloaded),
        );
        family(
            "spans_lost_total",
            "Spans that did not reach the OpenTelemetry collector.",
            count(&all.lost_spans),
        );
        family("partitions", "Partitions that this process runs.", sum(|_| 1));
        family(
            "resident_instances",
            "Instances with state in memory.",
            sum(|gauges| gauges.resident),
        );
        family(
            "link_up",
            "Whether messages for a peer can be sent.",
            links(|(_, is_up)| is_up.into()),
        );
        family(
            "outbox_bytes",
            "What waits to be confirmed by a peer.",
            links(|(bytes, _)| bytes as f64),
        );
        family(
            "repository_backlog_bytes",
            "What waits to be stored in the trace repository.",
            plain(all.link("").0 as f64),
        );
        let expiry = expiry.map(|at| plain(at as f64)).unwrap_or_default();
        family(
            "certificate_expiry_timestamp_seconds",
            "When the node's certificate expires.",
            expiry,
        );
        text
    }
}
