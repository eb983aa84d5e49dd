//! A partition's thread. Each round takes a share of what has queued up, commits it with one sync, and then
//! answers requests and releases effects.

mod handle;
mod intake;
mod launch;
mod outlets;
mod request;
mod view;

pub(crate) use handle::{PartitionHandle, PartitionHandles, Tenure};
pub(crate) use outlets::Outlets;
pub(crate) use request::{Ask, Asker, CallReport, Delivery, Identity, Request, Run};
pub(crate) use view::NodeView;

use crate::health::Health;
use crate::now;
use crate::problem::{Problem, ProblemKind};
use crate::telemetry::Gauges;
use intake::Intake;
use selfserv_coordinator::{CallNews, Refusal, Surroundings};
use selfserv_engine::persistence::{Result, StorageError};
use selfserv_engine::{Partition, REPOSITORY};
use std::collections::{HashMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use tokio::sync::{oneshot, watch};

const MAX_COMMIT_BYTES: usize = 8 << 20;
const HOUSEKEEPING: Duration = Duration::from_millis(500);
/// How long a stopping partition waits for reachable peers to confirm its outbox.
const FAREWELL: Duration = Duration::from_secs(1);

/// Starts are refused above these.
const MAX_OUTBOX_BYTES: usize = 128 << 20;
const MAX_REPOSITORY_BACKLOG: usize = 32 << 20;
const MAX_CALLS: usize = 50_000;
const MAX_CALL_BYTES: usize = 64 << 20;
/// Peers have to wait above this much that cannot be passed on.
const MAX_STUCK_BYTES: usize = 256 << 20;

pub(crate) struct Worker {
    number: u32,
    partition: Partition<NodeView>,
    intake: Intake<Request>,
    outlets: Outlets,
    health: Arc<Health>,
    /// Why the journal cannot be written. Until it can, nothing more is taken in.
    stalled: Option<String>,
    deliveries: VecDeque<Delivery>,
    outcomes: VecDeque<CallReport>,
    /// These wait for the next commit.
    askers: Vec<(Asker, Option<Problem>)>,
    receipts: Vec<(watch::Sender<u64>, u64)>,
    /// These wait for their instance to end.
    waiters: HashMap<String, Vec<Asker>>,
    stopping: Option<(Instant, oneshot::Sender<()>)>,
}

impl Worker {
    pub fn new(
        number: u32,
        partition: Partition<NodeView>,
        requests: mpsc::Receiver<Request>,
        outlets: Outlets,
    ) -> Self {
        let health = outlets.health.clone();
        let (deliveries, outcomes, askers, receipts, waiters) = Default::default();
        Self {
            number,
            partition,
            intake: Intake::new(requests),
            outlets,
            health,
            stalled: None,
            deliveries,
            outcomes,
            askers,
            receipts,
            waiters,
            stopping: None,
        }
    }

    pub fn run(self) {
        let health = self.health.clone();
        let number = self.number;
        let node = self.partition.environment().node.clone();
        let _in_log = tracing::error_span!("partition", node, number).entered();
        let _ending = self.outlets.tenure.ended.clone().drop_guard();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| self.serve()));
        health.metrics.set_gauges(number, None);
        match outcome {
            Ok(Ok(())) => {}
            Ok(Err(StorageError::Superseded(why))) => {
                tracing::warn!("`{node}` has let go of partition {number}: {why}")
            }
            Ok(Err(error)) => health.fail(error.to_string()),
            Err(_) => health.fail("a partition stopped on an internal error; its journal is intact".into()),
        }
    }

    fn serve(mut self) -> Result<()> {
        let mut housekeeping = Instant::now();
        self.commit()?;
        self.keep_house(now())?;
        while !self.may_stop() {
            self.intake.begin_round(self.patience(housekeeping));
            self.uphold()?;
            let (now, begun) = (now(), Instant::now());
            while let Some(request) = self.intake.next(begun.elapsed()) {
                self.take(request, now)?;
                self.pass_on_outcomes(now)?;
                if !self.has_room() {
                    break;
                }
            }
            self.outlets.confirm(&mut self.partition);
            if self.stalled.is_none() {
                self.advance(now)?;
            }
            let is_time =
                housekeeping.elapsed() >= HOUSEKEEPING || (self.partition.needs_room() && self.stalled.is_none());
            if self.stalled.is_none() || is_time {
                self.commit()?;
            }
            if is_time {
                self.keep_house(now)?;
                housekeeping = Instant::now();
            }
        }
        self.stop()
    }

    fn uphold(&mut self) -> Result<()> {
        if self.outlets.tenure.is_due() {
            let asked_at = Instant::now();
            self.partition.uphold()?;
            self.outlets.tenure.renew(asked_at);
        }
        Ok(())
    }

    /// How long to wait for a request.
    fn patience(&self, housekeeping: Instant) -> Duration {
        let longest = if self.stopping.is_some() {
            Duration::from_millis(5)
        } else {
            HOUSEKEEPING.saturating_sub(housekeeping.elapsed())
        };
        if self.stalled.is_some() {
            return longest;
        }
        if !self.outcomes.is_empty() || (!self.deliveries.is_empty() && self.accepts_deliveries()) {
            return Duration::ZERO;
        }
        let until = |due: i64| Duration::from_millis(due.saturating_sub(now()).max(0) as u64);
        self.partition.next_tick().map_or(longest, until).min(longest)
    }

    fn take(&mut self, request: Request, now: i64) -> Result<()> {
        match request {
            Request::Deliver(delivery) => self.deliveries.push_back(delivery),
            Request::Call(report) => self.outcomes.push_back(report),
            Request::Recall(key, answer) => drop(answer.send(self.partition.recall(&key, now)?)),
            Request::Census(deployments, answer) => drop(answer.send(self.partition.census(deployments))),
            Request::Locate(instance, answer) => drop(answer.send(self.partition.whereabouts(&instance, now)?)),
            Request::Sheet(instance, item, answer) => drop(answer.send(self.partition.sheet(&instance, &item, now)?)),
            Request::Stop(done) => self.stopping = Some((Instant::now(), done)),
            Request::Api(ask, asker) => match &self.stalled {
                None => {
                    let problem = self.ask(ask, &asker.instance, now)?;
                    self.askers.push((asker, problem));
                }
                Some(_) if matches!(ask, Ask::Look) && !self.partition.is_uncommitted(&asker.instance) => {
                    self.answer(asker, now)?
                }
                Some(trouble) => asker.tell(Err(ProblemKind::Unavailable.because(trouble))),
            },
        }
        Ok(())
    }

    fn ask(&mut self, ask: Ask, instance: &str, now: i64) -> Result<Option<Problem>> {
        match ask {
            Ask::Look => Ok(None),
            Ask::EndHabit(habit) => {
                self.partition.end_habit(instance, habit);
                Ok(None)
            }
            Ask::Callback { id, secret, outcome } => {
                let Some(order) = self.partition.awaits_callback(instance, &id, &secret, now)? else {
                    return Ok(Some(crate::api::no_such_call()));
                };
                let Some(outcome) = outcome else { return Ok(None) };
                self.outlets
                    .forget_call(instance, &id)
                    .iter()
                    .for_each(futures_util::future::AbortHandle::abort);
                let news = CallNews::Ended(self.outlets.bindings.finish(&order, outcome));
                self.partition.call_news(instance, id, news, now, now).map(|()| None)
            }
            Ask::Command(command, None) => Ok(self.partition.command(instance, command, now)?.map(problem_of)),
            Ask::Command(command, Some(Identity::Key(key))) => Ok(self
                .partition
                .command_under(&key, instance, command, now)?
                .map(problem_of)),
            Ask::Remember(key, answer) => self.partition.remember(&key, answer, now).map(|()| None),
            Ask::Command(command, Some(Identity::Record(origin))) => Ok(self
                .partition
                .command_once(instance, command, &origin, now)?
                .map(problem_of)),
            Ask::Start { header, input, keyed } => {
                if keyed {
                    if self.partition.summary(instance, now)?.is_some() {
                        return Ok(None);
                    }
                    // Asked second: an instance leaves the partition only once the repository has it.
                    match self.outlets.repository.summary(instance) {
                        Ok(None) => {}
                        known => return Ok(known.err()),
                    }
                }
                if let Some(overload) = self.overload() {
                    return Ok(Some(ProblemKind::Overloaded.because(overload)));
                }
                self.health.metrics.started.fetch_add(1, Relaxed);
                self.partition.start(instance, header, input, now).map(|()| None)
            }
        }
    }

    fn overload(&self) -> Option<String> {
        if self.outlets.calls_under_way() >= MAX_CALLS {
            return Some(format!("{MAX_CALLS} calls are under way"));
        }
        if self.outlets.call_bytes >= MAX_CALL_BYTES {
            return Some(format!(
                "calls with {} MiB of requests are under way",
                MAX_CALL_BYTES >> 20
            ));
        }
        self.partition.backlogs().find_map(|(to, bytes)| match to {
            REPOSITORY => (bytes > MAX_REPOSITORY_BACKLOG).then(|| "the trace repository is behind".into()),
            _ => (bytes > MAX_OUTBOX_BYTES).then(|| format!("{} MiB of messages are waiting for `{to}`", bytes >> 20)),
        })
    }

    /// Backlogs for reachable peers do not count, or two busy nodes could wait for each other.
    fn accepts_deliveries(&self) -> bool {
        let is_stuck = |to: &str| to == REPOSITORY || self.partition.environment().has_given_up_on(to);
        !self
            .partition
            .backlogs()
            .any(|(to, bytes)| bytes > MAX_STUCK_BYTES && is_stuck(to))
    }

    fn has_room(&self) -> bool {
        self.partition.pending_bytes() <= MAX_COMMIT_BYTES
    }

    fn pass_on_outcomes(&mut self, now: i64) -> Result<()> {
        while self.stalled.is_none()
            && self.has_room()
            && let Some(CallReport {
                instance,
                id,
                news,
                came_at,
            }) = self.outcomes.pop_front()
        {
            if !matches!(news, CallNews::Doubt) {
                self.outlets.forget_call(&instance, &id);
            }
            self.partition.call_news(&instance, id, news, came_at, now)?;
        }
        Ok(())
    }

    fn advance(&mut self, now: i64) -> Result<()> {
        self.pass_on_outcomes(now)?;
        while self.has_room()
            && self.accepts_deliveries()
            && let Some(delivery) = self.deliveries.pop_front()
        {
            let mut sequence = 0;
            for run in &delivery.runs {
                sequence = run.first.saturating_sub(1);
                self.health
                    .metrics
                    .received
                    .fetch_add(run.envelopes.len() as u64, Relaxed);
                for envelope in &run.envelopes {
                    sequence = sequence.saturating_add(1);
                    self.partition.deliver(&run.from, run.epoch, sequence, envelope, now)?;
                }
            }
            if let Some(offset) = delivery.offset {
                self.partition.set_inbox_offset(offset);
            }
            self.receipts
                .push((delivery.receipts, delivery.offset.unwrap_or(sequence)));
        }
        self.partition.tick(now)
    }

    fn commit(&mut self) -> Result<()> {
        let (now, since) = (now(), (self.partition.pending_bytes() > 0).then(Instant::now));
        let released = match self.partition.commit(now) {
            Ok(released) => released,
            Err(error @ StorageError::Superseded(_)) => return Err(error),
            Err(error) => {
                self.set_stalled(Some(format!(
                    "the journal cannot be written, so nothing new is accepted: {error}"
                )));
                let detail =
                    format!("the journal cannot be written ({error}); this request may take effect once it can");
                for (asker, _) in self.askers.drain(..) {
                    asker.tell(Err(ProblemKind::Unavailable.because(&detail)));
                }
                return Ok(());
            }
        };
        if self.stalled.is_some() {
            self.set_stalled(None);
        }
        if let Some(since) = since {
            self.intake.commit_time = since.elapsed();
            self.health.metrics.commit_times.observe(self.intake.commit_time);
        }
        for (from, instance, why) in &released.refused {
            self.health.note_refusal(from, instance, why);
        }
        self.partition.environment().spans.record(released.spans);
        // Before anyone hears of an end, so that a query made after it finds the instance.
        self.outlets.release(released.parcels, released.calls);
        for (receipts, sequence) in self.receipts.drain(..) {
            receipts.send_replace(sequence);
        }
        let mut ends = Vec::new();
        for summary in released.ended {
            self.health.metrics.count_end(&summary);
            ends.extend(self.waiters.remove(&summary.id).map(|askers| (askers, summary)));
        }
        self.outlets.announce(ends);
        for (asker, problem) in std::mem::take(&mut self.askers) {
            match problem {
                Some(problem) => asker.tell(Err(problem)),
                None => self.answer(asker, now)?,
            }
        }
        Ok(())
    }

    fn set_stalled(&mut self, trouble: Option<String>) {
        self.health
            .set_trouble(&format!("journal {}", self.number), trouble.clone());
        self.stalled = trouble;
    }

    fn answer(&mut self, asker: Asker, now: i64) -> Result<()> {
        match self.partition.summary(&asker.instance, now)? {
            Some(summary) if asker.until_ended && !summary.status().has_ended() => {
                self.waiters.entry(summary.id).or_default().push(asker);
            }
            summary => asker.tell(Ok(summary)),
        }
        Ok(())
    }

    fn keep_house(&mut self, now: i64) -> Result<()> {
        self.waiters.retain(|_, askers| {
            askers.retain(|asker| !asker.answer.is_closed());
            !askers.is_empty()
        });
        if self.stalled.is_none() {
            self.partition.evict(now)?;
            match self.partition.checkpoint_if_due() {
                // Until a new file can be started, the current one grows.
                Err(error @ StorageError::Io { .. }) => tracing::warn!("could not start a new journal file: {error}"),
                other => other?,
            }
        }
        let backlogs = self
            .partition
            .backlogs()
            .map(|(to, bytes)| (to.to_owned(), bytes))
            .collect();
        let links_down = self
            .outlets
            .links
            .iter()
            .filter(|(_, link)| !link.state.is_up())
            .map(|(to, _)| to.clone())
            .collect();
        let resident = self.partition.resident_instances();
        let calls = self.outlets.calls_under_way();
        self.health.metrics.set_gauges(
            self.number,
            Some(Gauges {
                resident,
                calls,
                backlogs,
                links_down,
            }),
        );
        Ok(())
    }

    fn may_stop(&self) -> bool {
        let Some((since, _)) = &self.stopping else {
            return self.outlets.tenure.ended.is_cancelled();
        };
        let is_due = |to: &str| self.outlets.links.get(to).is_some_and(|link| link.state.is_up());
        let is_done = self.outcomes.is_empty() && !self.partition.backlogs().any(|(to, bytes)| bytes > 0 && is_due(to));
        is_done || since.elapsed() > FAREWELL
    }

    fn stop(mut self) -> Result<()> {
        // A stalled partition has uncommitted changes in memory, so it leaves as if killed.
        if self.stalled.is_none() {
            for asker in std::mem::take(&mut self.waiters).into_values().flatten() {
                self.answer(
                    Asker {
                        until_ended: false,
                        ..asker
                    },
                    now(),
                )?;
            }
            self.partition.close()?;
        }
        drop(self.outlets);
        if let Some((_, done)) = self.stopping {
            done.send(()).unwrap_or(());
        }
        Ok(())
    }
}

fn problem_of(refusal: Refusal) -> Problem {
    match refusal {
        Refusal::Full(bound) => ProblemKind::Overloaded.because(bound),
        Refusal::Ending => ProblemKind::Conflict.because("the instance is ending"),
        Refusal::Untimely(why) => ProblemKind::Conflict.because(why),
        Refusal::Unfit(why) => ProblemKind::BadRequest.because(why),
        Refusal::Forbidden(why) => ProblemKind::Forbidden.because(why),
        Refusal::KeyReused => Problem::key_reused(),
        Refusal::Unknown(what) => ProblemKind::NotFound.because(what),
    }
}
