//! A partition's outboxes and its duplicate filter. Each link numbers its messages, so one number
//! per peer is enough to drop every duplicate.

use bytes::Bytes;
use selfserv_proto::store::{Checkpoint, LinkMark, Parcel};
use std::collections::{BTreeMap, VecDeque};

/// The trace repository has an outbox like a peer's, under a name that no node can have.
pub const REPOSITORY: &str = "";

#[derive(Default)]
pub(super) struct Links {
    outboxes: BTreeMap<String, Outbox>,
    inboxes: BTreeMap<String, Inbox>,
}

#[derive(Default)]
struct Outbox {
    /// The first entry of `queue` has the number after this.
    confirmed: u64,
    queue: VecDeque<Bytes>,
    bytes: usize,
    unsaved: bool,
}

#[derive(Default)]
struct Inbox {
    epoch: u64,
    received: u64,
    unsaved: bool,
}

fn entry<'a, T: Default>(map: &'a mut BTreeMap<String, T>, node: &str) -> &'a mut T {
    map.entry(node.into()).or_default()
}

impl Links {
    pub fn send(&mut self, to: &str, content: Bytes) -> Parcel {
        let outbox = entry(&mut self.outboxes, to);
        outbox.bytes += content.len();
        outbox.queue.push_back(content.clone());
        Parcel {
            to: to.into(),
            sequence: outbox.confirmed + outbox.queue.len() as u64,
            content,
        }
    }

    pub fn confirm(&mut self, to: &str, sequence: u64) {
        let Some(outbox) = self.outboxes.get_mut(to) else {
            return;
        };
        while outbox.confirmed < sequence
            && let Some(content) = outbox.queue.pop_front()
        {
            (outbox.confirmed, outbox.bytes, outbox.unsaved) =
                (outbox.confirmed + 1, outbox.bytes - content.len(), true);
        }
    }

    /// Whether a message is new. If so, it now counts as received.
    pub fn accept(&mut self, from: &str, epoch: u64, sequence: u64) -> bool {
        let inbox = entry(&mut self.inboxes, from);
        let is_new = inbox.epoch != epoch || sequence > inbox.received;
        if is_new {
            *inbox = Inbox {
                epoch,
                received: sequence,
                unsaved: true,
            };
        }
        is_new
    }

    /// Each sender's epoch, and its last message.
    pub fn received(&self) -> impl Iterator<Item = (&str, (u64, u64))> {
        self.inboxes
            .iter()
            .map(|(from, inbox)| (from.as_str(), (inbox.epoch, inbox.received)))
    }

    pub fn received_from(&self, from: &str) -> Option<(u64, u64)> {
        self.inboxes.get(from).map(|inbox| (inbox.epoch, inbox.received))
    }

    pub fn set_received(&mut self, from: &str, epoch: u64, received: u64) {
        self.inboxes.insert(
            from.into(),
            Inbox {
                epoch,
                received,
                unsaved: true,
            },
        );
    }

    pub fn first_for(&self, to: &str) -> Option<Parcel> {
        let outbox = self.outboxes.get(to)?;
        Some(Parcel {
            content: outbox.queue.front()?.clone(),
            to: to.into(),
            sequence: outbox.confirmed + 1,
        })
    }

    pub fn undelivered(&self) -> impl Iterator<Item = Parcel> {
        self.outboxes.iter().flat_map(|(to, outbox)| {
            let numbered = outbox.queue.iter().zip(outbox.confirmed + 1..);
            numbered.map(|(content, sequence)| Parcel {
                to: to.clone(),
                sequence,
                content: content.clone(),
            })
        })
    }

    pub fn backlog_for(&self, to: &str) -> usize {
        self.outboxes.get(to).map_or(0, |outbox| outbox.bytes)
    }

    pub fn backlogs(&self) -> impl Iterator<Item = (&str, usize)> {
        self.outboxes.iter().map(|(to, outbox)| (to.as_str(), outbox.bytes))
    }

    /// A receipt must be durable before the peer hears of it. A confirmation can wait for the next
    /// commit, since losing it only causes a duplicate.
    pub fn has_unsaved_receipts(&self) -> bool {
        self.inboxes.values().any(|inbox| inbox.unsaved)
    }

    /// What has been received, and what has been delivered.
    pub fn unsaved_marks(&self) -> (Vec<LinkMark>, Vec<LinkMark>) {
        self.marks(false)
    }

    fn marks(&self, all: bool) -> (Vec<LinkMark>, Vec<LinkMark>) {
        let mark = |node: &String, epoch, sequence| LinkMark {
            node: node.clone(),
            epoch,
            sequence,
        };
        let inboxes = self.inboxes.iter().filter(|(_, inbox)| all || inbox.unsaved);
        let outboxes = self.outboxes.iter().filter(|(_, outbox)| all || outbox.unsaved);
        (
            inboxes
                .map(|(node, inbox)| mark(node, inbox.epoch, inbox.received))
                .collect(),
            outboxes.map(|(node, outbox)| mark(node, 0, outbox.confirmed)).collect(),
        )
    }

    pub fn marks_saved(&mut self) {
        for inbox in self.inboxes.values_mut() {
            inbox.unsaved = false;
        }
        for outbox in self.outboxes.values_mut() {
            outbox.unsaved = false;
        }
    }

    /// Applies what a commit recorded.
    pub fn replay(&mut self, sent: Vec<Parcel>, received: Vec<LinkMark>, delivered: Vec<LinkMark>) {
        for parcel in sent {
            self.send(&parcel.to, parcel.content);
        }
        for mark in received {
            self.inboxes.insert(
                mark.node,
                Inbox {
                    epoch: mark.epoch,
                    received: mark.sequence,
                    unsaved: false,
                },
            );
        }
        for mark in delivered.iter() {
            self.confirm(&mark.node, mark.sequence);
        }
    }

    pub fn checkpoint(&self) -> Checkpoint {
        let (received, delivered) = self.marks(true);
        Checkpoint {
            received,
            delivered,
            undelivered: self.undelivered().collect(),
            ..Checkpoint::default()
        }
    }

    pub fn restore(checkpoint: Checkpoint) -> Self {
        let mut links = Self::default();
        for mark in checkpoint.delivered {
            entry(&mut links.outboxes, &mark.node).confirmed = mark.sequence;
        }
        links.replay(checkpoint.undelivered, checkpoint.received, Vec::new());
        links
    }
}
