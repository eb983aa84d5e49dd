//! A partition: the unit of ordering and recovery. It feeds inputs to its instances, gathers their
//! changes into one commit, and releases their effects only once that commit is in the journal.

mod census;
mod deadlines;
mod gate;
mod inquiries;
mod instances;
mod links;
mod outsiders;
mod recovery;
mod repeats;
mod step;
mod used_keys;

pub use census::Census;
pub use links::REPOSITORY;

use crate::persistence::{Journal, Result};
use bytes::Bytes;
use inquiries::Inquiries;
use instances::Instances;
use links::Links;
use prost::Message as _;
use repeats::Repeats;
use selfserv_community::Market;
use selfserv_coordinator::{CallNews, CallOrder, Facts, Refusal, awaits_callback, id, key, span::Span, whereabouts};
use selfserv_proto::flow::{CallId, Envelope, Header, envelope::Message};
use selfserv_proto::replica::Origin;
use selfserv_proto::store::{Commit, Parcel, Step};
use selfserv_proto::trace::{Summary, Update, Whereabouts};
use selfserv_proto::work::{Habit, Sheet};
use selfserv_wrapper::{Command, Input};
use std::collections::{BTreeMap, VecDeque};

/// How many instances are woken, and how many messages between nested instances are passed, per commit.
const TICK_BATCH: usize = 256;
const MAX_FRESH_BYTES: usize = 32 << 20;
/// How far the inbox topic has been read is kept like a link's last message, under a name that no node can have.
const INBOX: &str = "#inbox";

#[derive(Clone, Debug)]
pub struct Settings {
    pub node: String,
    /// A checkpoint follows this much journal, which bounds the time to restart.
    pub checkpoint_bytes: u64,
    /// An instance left alone for this long goes to the instance store.
    pub idle_ms: i64,
    /// With more instances than this in memory, they go as soon as they can.
    pub resident: usize,
    /// A deadline stops waiting for a peer that has been asked, and has sent nothing for this long.
    pub silence_ms: i64,
}

impl Settings {
    pub fn for_node(node: &str) -> Self {
        Self {
            node: node.into(),
            checkpoint_bytes: 16 << 20,
            idle_ms: 5000,
            resident: 4000,
            silence_ms: 2000,
        }
    }
}

/// What may be done once a commit is durable.
#[derive(Debug, Default)]
pub struct Released {
    /// For peers and the repository, in order.
    pub parcels: Vec<Parcel>,
    pub calls: Vec<CallEvent>,
    pub ended: Vec<Summary>,
    pub spans: Vec<Span>,
    /// The messages that were not taken: each one's sender, its instance, and why.
    pub refused: Vec<(String, String, &'static str)>,
}

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "nearly all are the large one")]
pub enum CallEvent {
    Start(CallOrder),
    Abandon(String, CallId),
}

pub struct Partition<E> {
    settings: Settings,
    environment: E,
    journal: Box<dyn Journal>,
    instances: Instances,
    links: Links,
    inquiries: Inquiries,
    repeats: Repeats,
    serial: u64,
    committed_serial: u64,
    /// Ended instances that the repository has not confirmed yet, and the parcel that tells it of each.
    ended: BTreeMap<String, Summary>,
    ended_order: VecDeque<(u64, String)>,
    steps: Vec<Step>,
    pending_bytes: usize,
    /// Committed since large instances last went to the instance store.
    fresh_bytes: usize,
    released: Released,
}

impl<E: Market> Partition<E> {
    /// The instance, unless only the repository knows it.
    pub fn summary(&mut self, instance: &str, now: i64) -> Result<Option<Summary>> {
        let live = self.instances.with(instance, now, selfserv_wrapper::summary)?;
        Ok(live.or_else(|| self.ended.get(instance).cloned()))
    }

    /// The caller makes sure that the id is new.
    pub fn start(&mut self, instance: &str, header: Header, input: Bytes, now: i64) -> Result<()> {
        // Another node's tables may have an instance of this id here, and must not get the input.
        if self.instances.with(instance, now, |facts| facts.has(key::HEADER))? {
            return Ok(());
        }
        self.step(instance, Some(header), Input::Start(input), (now, now))
            .map(drop)
    }

    pub fn command(&mut self, instance: &str, command: Command, now: i64) -> Result<Option<Refusal>> {
        let needed = if matches!(command, Command::Work(_)) {
            key::HEADER
        } else {
            key::INSTANCE
        };
        if !self.instances.with(instance, now, |facts| facts.has(needed))? {
            return Ok(Some(Refusal::Ending));
        }
        Ok(self.step(instance, None, Input::Command(command), (now, now))?.refusal)
    }

    /// Does nothing if it has taken this record before. The records of one source must come in order.
    pub fn command_once(
        &mut self,
        instance: &str,
        command: Command,
        origin: &Origin,
        now: i64,
    ) -> Result<Option<Refusal>> {
        let source = format!("#{}", origin.source);
        let (latest, next) = self.links.received_from(&source).unwrap_or_default();
        // The time tells a repeat from a record of a topic that has been made anew.
        if origin.offset < next && origin.timestamp <= latest {
            return Ok(None);
        }
        let refusal = self.command(instance, command, now)?;
        if refusal.is_none() {
            self.links
                .set_received(&source, latest.max(origin.timestamp), origin.offset + 1);
        }
        Ok(refusal)
    }

    /// The news came at the time `came_at`, and may have waited since.
    pub fn call_news(&mut self, instance: &str, id: CallId, news: CallNews, came_at: i64, now: i64) -> Result<()> {
        self.step(instance, None, Input::Call(id, news), (came_at, now))
            .map(drop)
    }

    /// The call, if it waits for a callback with this secret.
    pub fn awaits_callback(
        &mut self,
        instance: &str,
        id: &CallId,
        secret: &[u8],
        now: i64,
    ) -> Result<Option<CallOrder>> {
        self.instances
            .with(instance, now, |facts| awaits_callback(instance, facts, id, secret))
    }

    /// Blank if this node has nothing of the instance.
    pub fn whereabouts(&mut self, instance: &str, now: i64) -> Result<Whereabouts> {
        let look = |facts: &Facts| {
            let header = facts.get::<Header>(key::HEADER)?;
            Some(whereabouts(
                self.environment.plan(&header.deployment)?.as_ref(),
                header,
                facts,
            ))
        };
        self.instances.with(instance, now, look).map(Option::unwrap_or_default)
    }

    pub fn sheet(&mut self, instance: &str, item: &str, now: i64) -> Result<Option<Sheet>> {
        self.instances
            .with(instance, now, |facts| selfserv_coordinator::sheet(facts, item))
    }

    /// It goes the way of the event that began it, so that every replica sees the two in order.
    pub fn end_habit(&mut self, instance: &str, habit: Habit) {
        let update = Update {
            instance: instance.into(),
            habit: Some(habit),
            ..Update::default()
        };
        let sent = vec![self.links.send(REPOSITORY, update.encode_to_vec().into())];
        self.record(Step {
            instance: instance.into(),
            changes: Vec::new(),
            sent,
        });
    }

    /// Takes one message of a link, unless it is a duplicate.
    pub fn deliver(&mut self, from: &str, epoch: u64, sequence: u64, envelope: &[u8], now: i64) -> Result<()> {
        if !self.links.accept(from, epoch, sequence) {
            return Ok(());
        }
        self.inquiries.note_message(from, now);
        match Envelope::decode(envelope) {
            Ok(Envelope {
                instance,
                message: Some(Message::Acceptance(answer)),
                ..
            }) if id::is_of_nobody(&instance) => {
                self.inquiry_answered(from, answer.call, now)?;
            }
            Ok(Envelope {
                instance,
                message: Some(Message::Offer(offer)),
                ..
            }) if id::is_of_nobody(&instance) => {
                self.inquiries.to_answer.insert(from.into(), (instance, offer));
            }
            Ok(Envelope {
                instance,
                header,
                message: Some(message),
                happened_at,
            }) => {
                let times = (happened_at.unwrap_or(now), now);
                let check =
                    |facts: &Facts| gate::check(&self.environment, facts, (&instance, header.as_ref()), from, &message);
                let verdict = match id::slot(&instance) {
                    _ if from == self.settings.node => Ok(()),
                    None => Err("that is not the id of an instance"),
                    Some(_) => self.instances.with(&instance, now, check)?,
                };
                match verdict {
                    Ok(()) => drop(self.step(&instance, header, Input::Message { from, message }, times)?),
                    Err(reason) => self
                        .released
                        .refused
                        .push((from.into(), format!("{instance:.26}"), reason)),
                }
            }
            _ => self
                .released
                .refused
                .push((from.into(), String::new(), "it cannot be read")),
        }
        Ok(())
    }

    /// Where to read the inbox topic from after a restart. It is committed with the messages before it.
    pub fn set_inbox_offset(&mut self, offset: u64) {
        self.links.set_received(INBOX, 0, offset);
    }

    pub fn inbox_offset(&self) -> Option<u64> {
        self.links.received_from(INBOX).map(|(_, offset)| offset)
    }

    /// Each sender's epoch, and its last message.
    pub fn received(&self) -> impl Iterator<Item = (&str, (u64, u64))> {
        self.links.received()
    }

    /// Fails if another process has taken the journal over.
    pub fn uphold(&mut self) -> Result<()> {
        self.journal.uphold()
    }

    /// A destination has everything up to `sequence`.
    pub fn confirm(&mut self, to: &str, sequence: u64) {
        self.links.confirm(to, sequence);
        while let Some((parcel, instance)) = self.ended_order.front().filter(|_| to == REPOSITORY) {
            if *parcel > sequence {
                break;
            }
            self.ended.remove(instance);
            self.ended_order.pop_front();
        }
    }

    /// Fires timers, and passes on what instances of this partition have sent each other.
    pub fn tick(&mut self, now: i64) -> Result<()> {
        for instance in self.instances.due(now, TICK_BATCH)? {
            self.wake(&instance, now)?;
        }
        let node = self.settings.node.clone();
        for _ in 0..TICK_BATCH {
            let Some(parcel) = self.links.first_for(&node) else {
                break;
            };
            self.deliver(&node, 0, parcel.sequence, &parcel.content, now)?;
            self.links.confirm(&node, parcel.sequence);
        }
        self.release_repeats(now)?;
        self.answer_inquiries(now)
    }

    /// When [`Self::tick`] next has something to do.
    pub fn next_tick(&self) -> Option<i64> {
        let has_messages = self.links.first_for(&self.settings.node).is_some() || !self.inquiries.to_answer.is_empty();
        if has_messages {
            Some(i64::MIN)
        } else {
            self.instances.next_due().into_iter().chain(self.repeats.due).min()
        }
    }

    fn record(&mut self, step: Step) {
        self.pending_bytes += step.encoded_len();
        self.steps.push(step);
    }

    fn note_end(&mut self, sequence: u64, summary: Summary) {
        self.ended_order.push_back((sequence, summary.id.clone()));
        self.ended.insert(summary.id.clone(), summary);
    }

    /// Makes the steps so far durable. After an error nothing is lost, and it may be tried again.
    pub fn commit(&mut self, now: i64) -> Result<Released> {
        if !self.steps.is_empty() || self.links.has_unsaved_receipts() {
            let (received, delivered) = self.links.unsaved_marks();
            let commit = Commit {
                steps: std::mem::take(&mut self.steps),
                received,
                delivered,
                serial: self.serial,
                at: now,
            };
            if let Err(error) = self.journal.append(&commit.encode_to_vec()) {
                self.steps = commit.steps;
                return Err(error);
            }
            self.links.marks_saved();
            self.inquiries.note_commit(now);
            self.fresh_bytes += self.pending_bytes;
            (self.pending_bytes, self.committed_serial) = (0, self.serial);
            let sent = commit.steps.into_iter().flat_map(|step| step.sent);
            self.released
                .parcels
                .extend(sent.filter(|parcel| parcel.to != self.settings.node));
        }
        Ok(std::mem::take(&mut self.released))
    }

    /// The size of the next commit.
    pub fn pending_bytes(&self) -> usize {
        self.pending_bytes
    }

    /// Whether it has taken in so much that instances should go to the instance store at once.
    pub fn needs_room(&self) -> bool {
        self.is_swollen() || self.instances.is_crowded(&self.settings)
    }

    fn is_swollen(&self) -> bool {
        self.fresh_bytes > MAX_FRESH_BYTES
    }

    /// Whether the instance has changes that are not durable yet.
    pub fn is_uncommitted(&self, instance: &str) -> bool {
        self.steps.iter().any(|step| step.instance == instance)
    }

    /// The bytes in each outbox.
    pub fn backlogs(&self) -> impl Iterator<Item = (&str, usize)> {
        self.links.backlogs()
    }

    pub fn resident_instances(&self) -> usize {
        self.instances.resident()
    }

    pub fn environment(&self) -> &E {
        &self.environment
    }
}
