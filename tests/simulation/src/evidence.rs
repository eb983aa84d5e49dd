//! What the nodes did, read from their journals as the commits are made.

use super::communities::{is_members_work, stem};
use super::undoing::{self, Fate};
use bytes::Bytes;
use prost::Message as _;
use selfserv_coordinator::{CallOrder, Outcome};
use selfserv_language::definition::Definition;
use selfserv_proto::facts::{Fact, fact};
use selfserv_proto::flow::{Envelope, Header, UndoRecord, control_child::Order, envelope::Message};
use selfserv_proto::store::{Commit, Step};
use selfserv_proto::trace::{Execution, Fault, Status, Summary, Trace, Update};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};

/// Whether the service does the work, gives a doubtful answer such as a gateway's 504, and then refuses the repeat.
pub(super) fn acts_and_then_refuses(order: &CallOrder) -> bool {
    let is_unlucky =
        crc32fast::hash(format!("{}#{}", order.idempotency_key, order.id.serial).as_bytes()).is_multiple_of(6);
    is_unlucky && order.secret.is_empty() && order.request.starts_with(br#"["shaky""#)
}

/// The first item of a request says how the service behaves. Only a shaky one depends on more than the request.
pub(super) fn service(order: &CallOrder) -> Outcome {
    let Ok(json) = serde_json::from_slice::<Value>(&order.request) else {
        return Ok(Bytes::new());
    };
    let number = crc32fast::hash(&order.request) % 100;
    let is_unlucky = |text: &str, one_in: u32| crc32fast::hash(text.as_bytes()).is_multiple_of(one_in);
    // A member's call is an instance of its own, and the same key always fares the same there.
    let key = &order.idempotency_key;
    let occasion = match order.id.serial {
        0 if is_members_work(key) => key.clone(),
        0 => order.instance.clone(),
        serial => serial.to_string(),
    };
    match json[0].as_str() {
        _ if order.service == "quote" => Ok((json["limit"].as_i64().unwrap_or(0) - i64::from(number % 30) + 5)
            .to_string()
            .into()),
        _ if is_members_work(key) && !key.contains("-undo") && is_unlucky(&format!("{key}?"), 4) => Err(Fault {
            in_doubt: !is_unlucky(&format!("{key}!"), 3),
            ..Fault::new("unavailable", "")
        }),
        _ if acts_and_then_refuses(order) => Err(Fault::new("refused", "")),
        Some("echo") => Ok(json[1].to_string().into()),
        Some("flaky") if number.is_multiple_of(2) => Err(Fault::new("refused", "")),
        Some("shaky") if is_unlucky(&occasion, 5) => Err(Fault {
            in_doubt: true,
            ..Fault::new("unavailable", "")
        }),
        Some("shaky") if is_unlucky(&order.idempotency_key, 3) => Err(Fault::new("refused", "")),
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
    pub path: Bytes,
    pub key: String,
    /// For an undo: the key of the call that it reverses.
    pub undoes: String,
    pub child: String,
    /// What the service answered, or would have.
    pub outcome: Outcome,
    pub ending: Ending,
    pub was_answered: bool,
    /// The service did the work, whatever its last answer was.
    pub has_acted_unseen: bool,
    pub fate: Fate,
    /// It is a call of a community.
    pub is_referred: bool,
    /// The commit that ordered it.
    commit: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Ending {
    Completed,
    Refused,
    InDoubt,
    /// It was taken back before it left the node.
    NotMade,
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
    /// What people decided about each state's incidents, in order, and when.
    pub decisions: BTreeMap<String, Vec<(i64, String)>>,
    /// For each state and kind, when the trace shows one ending other than by an abort.
    pub rows: BTreeMap<(String, String), Vec<i64>>,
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
    decisions: BTreeMap<String, Vec<(i64, String)>>,
    pub calls: Vec<Call>,
    pub undos: Vec<Call>,
    /// By node and key.
    open_calls: BTreeMap<(String, Bytes), Call>,
    /// Where the undo log last had each undo record, by its name or its nested instance.
    filed: BTreeMap<String, Bytes>,
    /// The job that undid each undo record, by the undo record's name.
    reversals: BTreeMap<String, (u64, UndoRecord)>,
    /// When each activation was first swept, and which nodes have fenced it.
    sweeps: BTreeMap<Bytes, (usize, BTreeSet<String>)>,
    /// Every entry of a trace that was ever sent anywhere.
    written: BTreeSet<EntryId>,
    /// A parent has ordered it undone, whether or not it had completed.
    pub is_recalled: bool,
    pub executions: BTreeMap<EntryId, Execution>,
    stored: BTreeSet<EntryId>,
    /// Entries that the repository got only after the end.
    late: usize,
}

#[derive(Default)]
pub(super) struct Evidence {
    pub records: BTreeMap<String, Record>,
    moment: usize,
    commits: usize,
    pub bytes: usize,
    pub violations: Vec<String>,
}

fn entries(trace: &Trace) -> impl Iterator<Item = EntryId> {
    let executions = trace
        .executions
        .iter()
        .map(|execution| (execution.provider.clone(), execution.serial));
    let executions = executions.chain(trace.sealed.iter().map(|sealed| (sealed.node.clone(), sealed.serial)));
    executions.chain(
        trace
            .notifications
            .iter()
            .map(|sent| (sent.from_node.clone(), sent.serial)),
    )
}

impl Evidence {
    pub fn read(&mut self, node: &str, commit: &[u8]) {
        self.bytes += commit.len();
        let commit = Commit::decode(commit).unwrap();
        self.commits += 1;
        for step in commit.steps {
            self.moment += 1;
            let record = self.records.entry(step.instance.clone()).or_default();
            self.violations
                .extend(record.read_calls(node, &step, self.moment, self.commits, commit.at));
            for parcel in step.sent {
                let record = self.records.entry(step.instance.clone()).or_default();
                if parcel.to == selfserv_engine::REPOSITORY {
                    record.read_update(Update::decode(parcel.content).unwrap());
                    continue;
                }
                let Envelope { instance, message, .. } = Envelope::decode(parcel.content).unwrap();
                match message.unwrap() {
                    Message::ControlChild(control) if matches!(control.order(), Order::Undo | Order::Revoke) => {
                        self.records.entry(instance).or_default().is_recalled = true;
                    }
                    message => record.read_message(node, message, self.moment),
                }
            }
        }
    }
}

impl Record {
    fn read_calls(&mut self, node: &str, step: &Step, moment: usize, commit: usize, now: i64) -> Option<String> {
        for change in &step.changes {
            let key = (node.to_owned(), change.key.clone());
            match Fact::decode(change.fact.clone()).unwrap().kind {
                None => {
                    let Some(mut call) = self.open_calls.remove(&key) else {
                        continue;
                    };
                    (call.ended, call.times.1) = (moment, now);
                    if call.commit == commit && call.child.is_empty() {
                        call.ending = Ending::NotMade;
                    }
                    let list = if call.key.contains("-undo") {
                        &mut self.undos
                    } else {
                        &mut self.calls
                    };
                    list.insert(list.partition_point(|other| other.started <= call.started), call);
                }
                Some(fact::Kind::Fence(fence)) => self.fence(node, fence.path, moment),
                Some(fact::Kind::UndoRecord(undo_record)) => {
                    drop(self.filed.insert(undo_record.name, undo_record.path))
                }
                Some(fact::Kind::Reversal(reversal)) => {
                    let undo_record = reversal.undo_record.unwrap();
                    self.reversals.insert(
                        format!("{}-{}-undo", step.instance, undo_record.name),
                        (reversal.job, undo_record),
                    );
                }
                Some(fact::Kind::Call(call)) if call.notice.is_some() => {}
                Some(fact::Kind::Call(call)) if call.started_at.is_some() && !self.open_calls.contains_key(&key) => {
                    let order = CallOrder::new(&step.instance, &Header::default(), &call)?;
                    let invocation = call.invocation?;
                    let mut fences = self.sweeps.iter().filter(|(_, (_, fenced))| fenced.contains(node));
                    if !call.abandoned && fences.any(|(swept, _)| order.id.path.starts_with(swept)) {
                        return Some(format!(
                            "`{node}` called `{}` in an activation that it had fenced",
                            invocation.state
                        ));
                    }
                    let call = Call {
                        outcome: service(&order),
                        has_acted_unseen: call.child.is_empty() && acts_and_then_refuses(&order),
                        state: invocation.state,
                        request: order.request,
                        started: moment,
                        ended: usize::MAX,
                        times: (call.started_at?, i64::MAX),
                        path: order.id.path,
                        key: order.idempotency_key,
                        undoes: order.undoes.unwrap_or_default(),
                        child: call.child,
                        ending: Ending::InDoubt,
                        was_answered: false,
                        fate: Fate::Either,
                        is_referred: call.is_referred,
                        commit,
                    };
                    self.open_calls.insert(key, call);
                }
                // A freeze took it back before it was made.
                Some(fact::Kind::Call(call)) if call.started_at.is_none() => drop(self.open_calls.remove(&key)),
                Some(_) => {}
            }
        }
        None
    }

    pub fn reversal(&self, undo: &Call) -> Option<(u64, &UndoRecord)> {
        self.reversals
            .get(undo.key.trim_end_matches(char::is_numeric))
            .map(|(job, undo_record)| (*job, undo_record))
    }

    /// Its own path, unless it was a `redo`.
    pub fn filed_at<'a>(&'a self, call: &'a Call) -> &'a Bytes {
        let name = call.key.split_once('-').map_or("", |(_, name)| name);
        self.filed
            .get(name)
            .or(self.filed.get(&call.child))
            .unwrap_or(&call.path)
    }

    fn swept_at(&self, call: &Call) -> Option<usize> {
        self.sweeps
            .iter()
            .filter(|(path, _)| call.path.starts_with(path))
            .map(|(_, (at, _))| *at)
            .min()
    }

    /// Whether it began in an activation that its owner had swept already.
    pub fn is_stray(&self, call: &Call) -> bool {
        self.swept_at(call).is_some_and(|at| call.started > at)
    }

    /// When the flow stopped waiting for it.
    pub fn end_of(&self, call: &Call) -> usize {
        self.swept_at(call).map_or(call.ended, |at| at.min(call.ended))
    }

    /// Finds each call in the trace, which says how it ended.
    pub fn match_with_trace(&mut self) -> Result<(), String> {
        // A call that a sweep ended within the step that started it was never made, and is only in the trace.
        let traced = self
            .executions
            .values()
            .filter(|row| row.kind == "undo" || (row.kind == "call" && !row.input.is_empty()));
        let mut traced: Vec<&Execution> = traced.collect();
        fn named(row: &Execution) -> &str {
            if row.kind == "call" { stem(&row.key) } else { &row.key }
        }
        for call in self.calls.iter_mut().chain(&mut self.undos) {
            let is_same =
                |row: &&Execution| call.key.ends_with(&format!("-{}", named(row))) && row.started_at == call.times.0;
            let alike = (0..traced.len()).filter(|at| is_same(&traced[*at]));
            let at = alike.min_by_key(|at| {
                (
                    traced[*at].child != call.child,
                    traced[*at].ended_at.abs_diff(call.times.1),
                )
            });
            let row = traced.remove(at.ok_or_else(|| format!("the trace lacks the call of `{}`", call.state))?);
            call.was_answered = row.status() != Status::Cancelled;
            // Only the trace says which member had it. `communities` checks that against what the members did.
            if call.is_referred {
                call.key += &row.key[named(row).len()..];
                call.outcome = row.fault.clone().map_or(Ok(row.output.clone()), Err);
                if row.child.is_empty() {
                    call.child.clear();
                }
            }
            call.ending = match (row.status(), &row.fault) {
                (Status::Completed, _) => Ending::Completed,
                (Status::Failed, Some(fault)) if !fault.in_doubt => Ending::Refused,
                _ => call.ending,
            };
            if call.has_acted_unseen && call.ending == Ending::Refused {
                return Err(format!("a refusal has removed the doubt about `{}`", call.state));
            }
        }
        let unmade = traced.iter().find(|row| row.started_at != row.ended_at);
        unmade.map_or(Ok(()), |row| {
            Err(format!("the trace has a call of `{}` that nobody made", row.state))
        })
    }

    fn fence(&mut self, node: &str, path: Bytes, moment: usize) {
        self.sweeps
            .entry(path)
            .or_insert((moment, BTreeSet::new()))
            .1
            .insert(node.into());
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
        let trace = Trace::decode(update.trace).unwrap();
        let before = self.stored.len();
        self.stored.extend(entries(&trace));
        self.late += if self.ends.is_empty() {
            0
        } else {
            self.stored.len() - before
        };
        self.executions.extend(
            trace
                .executions
                .into_iter()
                .map(|execution| ((execution.provider.clone(), execution.serial), execution)),
        );
        for incident in update
            .incidents
            .iter()
            .filter(|it| it.kind == "fault" && it.resolution != "withdrawn")
        {
            let decided = incident.resolved_at.map(|at| (at, incident.resolution.clone()));
            self.decisions
                .entry(incident.state.clone())
                .or_default()
                .extend(decided);
        }
        self.ends
            .extend(update.summary.filter(|summary| summary.status().has_ended()));
        if !update.input.is_empty() {
            self.input = update.input;
        }
    }

    /// Checks what must hold of any instance. With `in_reach`, no node was ever given up on.
    /// With `in_full`, all of it was to be undone.
    pub fn story(&self, definition: &Definition, in_reach: bool, in_full: bool) -> Result<Story, String> {
        let [summary] = &self.ends[..] else {
            return Err(format!("an instance ended {} times", self.ends.len()));
        };
        if let Some(lost) = self.written.difference(&self.stored).next() {
            return Err(format!("the trace entry {lost:?} never reached the repository"));
        }
        if in_reach && self.late > 0 {
            return Err(format!(
                "an instance ended with {} entries of its trace still on their way",
                self.late
            ));
        }
        let fates = undoing::judge(definition, self, in_full)?;
        let calls = self.calls.iter().zip(fates).filter(|(call, _)| !self.is_stray(call));
        let mut rows = BTreeMap::<_, Vec<i64>>::new();
        for row in self.executions.values().filter(|row| row.status() != Status::Cancelled) {
            let is_timeout = row.kind == "fault" && row.fault.as_ref().is_some_and(|fault| fault.r#type == "timeout");
            let times = rows
                .entry((
                    row.state.clone(),
                    if is_timeout { "timeout".into() } else { row.kind.clone() },
                ))
                .or_default();
            times.insert(times.partition_point(|time| *time < row.ended_at), row.ended_at);
        }
        let faults = || {
            self.executions
                .values()
                .filter_map(|row| row.fault.as_ref())
                .chain(&summary.fault)
        };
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
                .map(|(call, fate)| Call {
                    fate,
                    ended: if self.end_of(call) < call.ended {
                        usize::MAX
                    } else {
                        call.ended
                    },
                    ..call.clone()
                })
                .collect(),
            told: self.told.clone(),
            decisions: self.decisions.clone(),
            deadlocked: faults().any(|fault| fault.r#type == "deadlock"),
            has_aborted: !self.sweeps.is_empty() || !cut_short.is_empty(),
            cut_short,
            rows,
        })
    }
}
