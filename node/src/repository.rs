//! Runs the trace repository: one thread stores updates in batches, and queries run beside it.

use crate::health::{Health, lock};
use crate::problem::{Problem, ProblemKind};
use bytes::Bytes;
use prost::Message;
use selfserv_proto::trace::{Summary, Update};
use selfserv_tracestore::{Error, Position, QueryError, Reader, Writer};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};
use tokio::sync::{Semaphore, oneshot};

/// How long updates gather, unless a query is waiting. The journal holds them meanwhile.
const LINGER: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(1);
const LONGEST_EXPIRY_PAUSE: Duration = Duration::from_secs(60);
pub(crate) const QUERY_TIME: Duration = Duration::from_secs(10);
const CONCURRENT_QUERIES: usize = 4;
/// On Linux, how much less of a busy processor a query gets than instances do.
const QUERY_NICENESS: i32 = 5;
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
    /// One each, so that slow queries cannot keep anyone from a trace or a list.
    queries: Arc<Semaphore>,
    views: Arc<Semaphore>,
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
            views: Arc::new(Semaphore::new(CONCURRENT_QUERIES)),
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

    /// Blocks, and sees only what has been stored.
    pub fn look_up<T>(&self, read: impl FnOnce(&Reader) -> Result<T, Error>) -> Result<T, String> {
        lock(&self.lookups)
            .at_once(read)
            .map_err(|error| format!("{PART} cannot be read: {error}"))
    }

    /// For what takes little time.
    pub async fn view<T: Send + 'static, E: Into<QueryError>>(
        &self,
        read: impl FnOnce(Reader) -> Result<T, E> + Send + 'static,
    ) -> Result<T, Problem> {
        let job = self
            .prepare(&self.views, |reader| read(reader).map_err(Into::into))
            .await?;
        tokio::task::spawn_blocking(job).await.map_err(Problem::internal)?
    }

    /// For what may take up to [`QUERY_TIME`].
    pub async fn query<T: Send + 'static>(
        &self,
        read: impl FnOnce(Reader) -> Result<T, QueryError> + Send + 'static,
    ) -> Result<T, Problem> {
        let job = self.prepare(&self.queries, read).await?;
        let (answer, answered) = oneshot::channel();
        // A thread of its own, since its priority cannot be raised again.
        let thread = thread::Builder::new().name("query".into()).spawn(move || {
            if cfg!(target_os = "linux") {
                let _ = rustix::process::nice(QUERY_NICENESS);
            }
            drop(answer.send(job()))
        });
        thread.map_err(Problem::internal)?;
        // SQLite cannot be interrupted inside one of its functions.
        let answer = tokio::time::timeout(QUERY_TIME + RETRY, answered).await;
        answer
            .map_err(|_| problem_of(QueryError::TooSlow(QUERY_TIME)))?
            .map_err(Problem::internal)?
    }

    async fn prepare<T, F: FnOnce(Reader) -> Result<T, QueryError>>(
        &self,
        turns: &Arc<Semaphore>,
        read: F,
    ) -> Result<impl FnOnce() -> Result<T, Problem> + use<T, F>, Problem> {
        let turn = tokio::time::timeout(QUERY_TIME, turns.clone().acquire_owned()).await;
        let turn = turn.map_err(|_| ProblemKind::Overloaded.because("too many queries are running"))?;
        self.flush().await?;
        let path = self.path.clone();
        Ok(move || {
            let _turn = turn;
            read(Reader::open(&path).map_err(Problem::internal)?).map_err(problem_of)
        })
    }
}

pub(crate) fn problem_of(error: QueryError) -> Problem {
    match error {
        QueryError::Unreadable(_) => Problem::internal(error),
        QueryError::NotFound(_) => ProblemKind::NotFound.because(error.to_string()),
        _ => ProblemKind::BadRequest.because(error.to_string()),
    }
}

fn write(mut writer: Writer, queue: &mpsc::Receiver<Job>, mut expiry: Option<Expiry>, health: &Health) {
    let mut updates = Vec::new();
    let mut positions = Vec::new();
    let mut confirmations = Vec::new();
    while !health.stopped.is_cancelled() {
        let is_expiring = expiry
            .as_mut()
            .is_some_and(|expiry| expiry.advance(&mut writer, health));
        let first = if updates.is_empty() && !is_expiring {
            queue.recv_timeout(RETRY).ok()
        } else {
            None
        };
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
        for confirm in confirmations.drain(..) {
            confirm();
        }
        for done in flushes {
            done.send(()).unwrap_or(());
        }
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
        Self {
            retention,
            next_pass: Instant::now(),
            after: 0,
        }
    }

    /// Whether there is more to do now.
    fn advance(&mut self, writer: &mut Writer, health: &Health) -> bool {
        if Instant::now() < self.next_pass {
            return false;
        }
        let cutoff = crate::now() - self.retention.as_millis() as i64;
        let outcome = writer
            .expire_work(cutoff)
            .and_then(|has_more| Ok((has_more, writer.expire(cutoff, self.after)?)));
        health.set_notice(
            "retention",
            outcome
                .as_ref()
                .err()
                .map(|error| format!("old traces cannot be deleted: {error}")),
        );
        let (has_more_work, after) = outcome.unwrap_or_default();
        self.after = after.unwrap_or(0);
        let has_more = has_more_work || after.is_some();
        if !has_more {
            self.next_pass = Instant::now() + (self.retention / 10).clamp(RETRY, LONGEST_EXPIRY_PAUSE);
        }
        has_more
    }
}
