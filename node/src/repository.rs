//! Runs the trace repository: one thread stores updates in batches, and queries run beside it.

use crate::health::{Health, lock};
use crate::problem::{Problem, ProblemKind};
use bytes::Bytes;
use prost::Message;
use selfserv_proto::trace::{Summary, Update};
use selfserv_tracestore::{Answer, Error, Position, Reader, Writer};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};
use tokio::sync::{Semaphore, oneshot};

/// How long updates gather, unless a query is waiting. The journal holds them meanwhile.
const LINGER: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(1);
const LONGEST_EXPIRY_PAUSE: Duration = Duration::from_secs(60);
const QUERY_TIME: Duration = Duration::from_secs(10);
const CONCURRENT_QUERIES: usize = 4;
const PART: &str = "the trace repository";

enum Job {
    /// Encoded updates, where they end if they are from a topic, and what to do once they are on disk.
    Store(Vec<Bytes>, Option<Position>, Box<dyn FnOnce() + Send>),
    Flush(oneshot::Sender<()>),
}

pub(crate) struct Repository {
    path: PathBuf,
    /// How far the traces topic was in it when it was opened.
    pub positions: Vec<Position>,
    /// Bounded by the outboxes that feed it, or by the window of the topic's reader.
    jobs: mpsc::Sender<Job>,
    thread: Thread,
    lookups: Mutex<Reader>,
    queries: Arc<Semaphore>,
}

impl Repository {
    pub fn open(path: &Path, retention: Option<Duration>, health: Arc<Health>) -> Result<Self, String> {
        let describe = |error: Error| format!("cannot open the trace repository {}: {error}", path.display());
        let writer = Writer::open(path).map_err(describe)?;
        let positions = writer.positions().map_err(describe)?;
        let lookups = Mutex::new(Reader::open(path).map_err(describe)?);
        let (jobs, queue) = mpsc::channel();
        let thread = thread::Builder::new()
            .name("repository".into())
            .spawn(move || write(writer, &queue, retention.map(Expiry::new), &health));
        let thread = thread.map_err(|error| error.to_string())?.thread().clone();
        Ok(Self {
            path: path.into(),
            positions,
            jobs,
            thread,
            lookups,
            queries: Arc::new(Semaphore::new(CONCURRENT_QUERIES)),
        })
    }

    pub fn store(&self, updates: Vec<Bytes>, position: Option<Position>, then: impl FnOnce() + Send + 'static) {
        let _ = self.jobs.send(Job::Store(updates, position, Box::new(then)));
    }

    /// Returns when everything handed over so far can be read.
    pub async fn flush(&self) -> Result<(), Problem> {
        let (done, flushed) = oneshot::channel();
        let _ = self.jobs.send(Job::Flush(done));
        self.thread.unpark();
        match tokio::time::timeout(QUERY_TIME, flushed).await {
            Ok(Ok(())) => Ok(()),
            _ => Err(ProblemKind::Unavailable.because("the trace repository is behind, or cannot be written")),
        }
    }

    /// Blocks for one indexed read.
    pub fn summary(&self, id: &str) -> Result<Option<Summary>, Problem> {
        lock(&self.lookups).summary(id).map_err(Problem::internal)
    }

    pub async fn query(&self, sql: String) -> Result<Answer, Problem> {
        let answer = self.read(move |reader| reader.query(&sql, QUERY_TIME)).await?;
        answer.map_err(|error| ProblemKind::BadRequest.because(error.to_string()))
    }

    pub async fn trace(&self, id: String) -> Result<Option<serde_json::Value>, Problem> {
        self.read(move |reader| reader.trace(&id)).await?.map_err(Problem::internal)
    }

    pub async fn incidents(&self) -> Result<serde_json::Value, Problem> {
        self.read(|reader| reader.open_incidents()).await?.map_err(Problem::internal)
    }

    async fn read<T: Send + 'static>(&self, read: impl FnOnce(Reader) -> T + Send + 'static) -> Result<T, Problem> {
        let turn = tokio::time::timeout(QUERY_TIME, self.queries.clone().acquire_owned()).await;
        let turn = turn.map_err(|_| ProblemKind::Overloaded.because("too many queries are running"))?;
        self.flush().await?;
        let path = self.path.clone();
        let task = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            Reader::open(&path).map(read)
        });
        task.await.map_err(Problem::internal)?.map_err(Problem::internal)
    }
}

fn write(mut writer: Writer, queue: &mpsc::Receiver<Job>, mut expiry: Option<Expiry>, health: &Health) {
    let (mut updates, mut positions, mut confirmations) = (Vec::new(), Vec::new(), Vec::new());
    while !health.stopped.is_cancelled() {
        let is_expiring = expiry.as_mut().is_some_and(|expiry| expiry.advance(&mut writer, health));
        let first = if updates.is_empty() && !is_expiring { queue.recv_timeout(RETRY).ok() } else { None };
        if !matches!(first, Some(Job::Flush(_))) && (!is_expiring || !updates.is_empty()) {
            thread::park_timeout(if updates.is_empty() { LINGER } else { RETRY });
        }
        let mut flushes = Vec::new();
        for job in first.into_iter().chain(queue.try_iter()) {
            match job {
                Job::Flush(done) => flushes.push(done),
                Job::Store(encoded, position, then) => {
                    updates.extend(encoded.into_iter().filter_map(|update| Update::decode(update).ok()));
                    positions.extend(position);
                    confirmations.push(then);
                }
            }
        }
        if !updates.is_empty()
            && let Err(error) = writer.store(&updates, &positions)
        {
            health.set_trouble(PART, Some(format!("{PART} cannot be written: {error}")));
            continue;
        }
        health.set_trouble(PART, None);
        updates.clear();
        positions.clear();
        confirmations.drain(..).for_each(|confirm| confirm());
        flushes.into_iter().for_each(|done| done.send(()).unwrap_or(()));
    }
}

/// Goes through the old instances a few at a time, between the batches of new ones.
struct Expiry {
    retention: Duration,
    next_pass: Instant,
    after: i64,
}

impl Expiry {
    fn new(retention: Duration) -> Self {
        Self { retention, next_pass: Instant::now(), after: 0 }
    }

    /// Whether there is more to do now.
    fn advance(&mut self, writer: &mut Writer, health: &Health) -> bool {
        if Instant::now() < self.next_pass {
            return false;
        }
        let outcome = writer.expire(crate::now() - self.retention.as_millis() as i64, self.after);
        health.set_notice(
            "retention",
            outcome.as_ref().err().map(|error| format!("old traces cannot be deleted: {error}")),
        );
        self.after = outcome.ok().flatten().unwrap_or(0);
        if self.after == 0 {
            self.next_pass = Instant::now() + (self.retention / 10).clamp(RETRY, LONGEST_EXPIRY_PAUSE);
        }
        self.after != 0
    }
}
