//! What the nodes did, read from their journals as the commits are made.

use bytes::Bytes;
use prost::Message as _;
use selfserv_coordinator::Outcome;
use selfserv_proto::facts::{Fact, fact};
use selfserv_proto::flow::{Envelope, envelope::Message};
use selfserv_proto::store::{Commit, Step};
use selfserv_proto::trace::{Execution, Fault, Status, Summary, Trace, Update};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};

/// Every service is this function of its request, whose first item says how it behaves.
pub(super) fn service(request: &[u8]) -> Outcome {
    let json: Value = serde_json::from_slice(request).unwrap();
    let number = crc32fast::hash(request) % 100;
    match json[0].as_str() {
        Some("echo") => Ok(json[1].to_string().into()),
        Some("flaky") if number.is_multiple_of(2) => Err(Fault::new("refused", "")),
        _ => Ok(number.to_string().into()),
    }
}

/// A call, as its provider saw it. Moments are numbers of steps, in the order of commits across the mesh.
#[derive(Clone, Debug)]
pub(super) struct Call {
    pub state: String,
    pub request: Bytes,
    pub started: usize,
    pub ended: usize,
    /// The same in virtual time, which guides the search.
    pub times: (i64, i64),
    path: Bytes,
}

#[derive(Clone, Debug)]
pub(super) enum Told {
    Signal(String, Bytes),
    Extend(String, Option<Bytes>),
}

/// One instance's run, in the terms of the reference interpreter.
#[derive(Debug)]
pub(super) struct Story {
    pub input: Bytes,
    pub summary: Summary,
    /// Leaves out those that began in an activation which its owner had swept already.
    pub calls: Vec<Call>,
    /// What clients told it, in order, and when.
    pub told: Vec<(i64, Told)>,
    /// For each state and kind, when the trace shows one ending other than by an abort.
    pub rows: BTreeMap<(String, String), Vec<i64>>,
    /// The states that the trace shows timing out.
    pub timed_out: BTreeSet<String>,
    /// The states that the trace shows being aborted.
    pub cut_short: BTreeSet<String>,
    pub deadlocked: bool,
    pub has_aborted: bool,
}

/// Names an entry of a trace.
type EntryId = (String, u64);

#[derive(Default)]
pub(super) struct Record {
    pub input: Bytes,
    pub ends: Vec<Summary>,
    pub told: Vec<(i64, Told)>,
    calls: Vec<Call>,
    /// By node and key.
    open_calls: BTreeMap<(String, Bytes), usize>,
    /// When each activation was first swept, and which nodes have fenced it.
    sweeps: BTreeMap<Bytes, (usize, BTreeSet<String>)>,
    /// Every entry of a trace that was ever sent anywhere.
    written: BTreeSet<EntryId>,
    executions: BTreeMap<EntryId, Execution>,
    stored: BTreeSet<EntryId>,
    /// Entries that the repository got only after the end.
    late: usize,
}

#[derive(Default)]
pub(super) struct Evidence {
    pub records: BTreeMap<String, Record>,
    moment: usize,
    pub violations: Vec<String>,
}

fn entries(trace: &Trace) -> impl Iterator<Item = EntryId> {
    let executions = trace.executions.iter().map(|execution| (execution.provider.clone(), execution.serial));
    executions.chain(trace.notifications.iter().map(|sent| (sent.from_node.clone(), sent.serial)))
}

impl Evidence {
    pub fn read(&mut self, node: &str, commit: &[u8]) {
        let commit = Commit::decode(commit).unwrap();
        for step in commit.steps {
            self.moment += 1;
            let record = self.records.entry(step.instance.clone()).or_default();
            self.violations.extend(record.read_calls(node, &step, self.moment, commit.at));
            for parcel in step.sent {
                match parcel.to.as_str() {
                    crate::partition::REPOSITORY => record.read_update(Update::decode(parcel.content).unwrap()),
                    _ => record.read_message(
                        node,
                        Envelope::decode(parcel.content).unwrap().message.unwrap(),
                        self.moment,
                    ),
                }
            }
        }
    }
}

impl Record {
    fn read_calls(&mut self, node: &str, step: &Step, moment: usize, now: i64) -> Option<String> {
        for change in &step.changes {
            let key = (node.to_owned(), change.key.clone());
            match Fact::decode(change.fact.clone()).unwrap().kind {
                None => self
                    .open_calls
                    .remove(&key)
                    .into_iter()
                    .for_each(|index| (self.calls[index].ended, self.calls[index].times.1) = (moment, now)),
                Some(fact::Kind::Fence(fence)) => self.fence(node, fence.path, moment),
                Some(fact::Kind::Call(call)) if call.started_at.is_some() && !self.open_calls.contains_key(&key) => {
                    let invocation = call.invocation.unwrap();
                    let path = invocation.id.unwrap().path;
                    if !call.abandoned
                        && self
                            .sweeps
                            .iter()
                            .any(|(swept, (_, fenced))| path.starts_with(swept) && fenced.contains(node))
                    {
                        return Some(format!(
                            "`{node}` called `{}` in an activation that it had fenced",
                            invocation.state
                        ));
                    }
                    self.open_calls.insert(key, self.calls.len());
                    self.calls.push(Call {
                        state: invocation.state,
                        request: invocation.request,
                        started: moment,
                        times: (call.started_at?, i64::MAX),
                        ended: usize::MAX,
                        path,
                    });
                }
                // A freeze took it back before it was made.
                Some(fact::Kind::Call(call)) if call.started_at.is_none() => {
                    self.open_calls.remove(&key).into_iter().for_each(|index| self.calls[index].state.clear());
                }
                Some(_) => {}
            }
        }
        None
    }

    fn fence(&mut self, node: &str, path: Bytes, moment: usize) {
        self.sweeps.entry(path).or_insert((moment, BTreeSet::new())).1.insert(node.into());
    }

    fn read_message(&mut self, node: &str, message: Message, moment: usize) {
        let trace = match message {
            Message::Sweep(sweep) => return self.fence(node, sweep.path, moment),
            Message::Notification(notification) => notification.token.unwrap().trace,
            Message::Escalation(escalation) => escalation.token.unwrap().trace,
            Message::Reply(reply) => reply.trace,
            Message::Report(report) => report.trace,
            _ => return,
        };
        self.written.extend(entries(&Trace::decode(trace).unwrap()));
    }

    fn read_update(&mut self, update: Update) {
        let (trace, before) = (Trace::decode(update.trace).unwrap(), self.stored.len());
        self.stored.extend(entries(&trace));
        self.late += if self.ends.is_empty() { 0 } else { self.stored.len() - before };
        self.executions.extend(
            trace.executions.into_iter().map(|execution| ((execution.provider.clone(), execution.serial), execution)),
        );
        self.ends.extend(update.summary.filter(|summary| summary.status().has_ended()));
        if !update.input.is_empty() {
            self.input = update.input;
        }
    }

    /// Checks what must hold of any instance. With `in_reach`, no node was ever given up on.
    pub fn story(&self, in_reach: bool) -> Result<Story, String> {
        let [summary] = &self.ends[..] else { return Err(format!("an instance ended {} times", self.ends.len())) };
        if let Some(lost) = self.written.difference(&self.stored).next() {
            return Err(format!("the trace entry {lost:?} never reached the repository"));
        }
        if in_reach && self.late > 0 {
            return Err(format!("an instance ended with {} entries of its trace still on their way", self.late));
        }
        // A call that a sweep ended within the step that started it was never made, and is only in the trace.
        let traced = self.executions.values().filter(|row| row.kind == "call" && !row.input.is_empty());
        let mut traced: Vec<&Execution> = traced.collect();
        let made = || self.calls.iter().filter(|call| !call.state.is_empty());
        for call in made() {
            let at = traced.iter().position(|row| row.state == call.state && row.input == call.request);
            traced.remove(at.ok_or_else(|| format!("the trace lacks the call of `{}`", call.state))?);
        }
        if let Some(row) = traced.iter().find(|row| row.started_at != row.ended_at) {
            return Err(format!("the trace has a call of `{}` that nobody made", row.state));
        }
        let swept_at = |call: &Call| {
            self.sweeps.iter().filter(|(path, _)| call.path.starts_with(path)).map(|(_, (at, _))| *at).min()
        };
        let calls = made().filter(|call| swept_at(call).is_none_or(|at| call.started <= at));
        let mut rows = BTreeMap::<_, Vec<i64>>::new();
        for row in self.executions.values().filter(|row| row.status() != Status::Cancelled) {
            let times = rows.entry((row.state.clone(), row.kind.clone())).or_default();
            times.insert(times.partition_point(|time| *time < row.ended_at), row.ended_at);
        }
        let faults = || self.executions.values().filter_map(|row| row.fault.as_ref()).chain(&summary.fault);
        let cut_short: BTreeSet<String> = self
            .executions
            .values()
            .filter(|row| row.status() == Status::Cancelled && row.kind != "signal")
            .map(|row| row.state.clone())
            .collect();
        Ok(Story {
            input: self.input.clone(),
            summary: summary.clone(),
            calls: calls
                .map(|call| Call {
                    ended: if swept_at(call).is_some_and(|at| at < call.ended) { usize::MAX } else { call.ended },
                    ..call.clone()
                })
                .collect(),
            told: self.told.clone(),
            deadlocked: faults().any(|fault| fault.r#type == "deadlock"),
            timed_out: faults().filter(|fault| fault.r#type == "timeout").map(|fault| fault.state.clone()).collect(),
            has_aborted: !self.sweeps.is_empty() || !cut_short.is_empty(),
            cut_short,
            rows,
        })
    }
}
