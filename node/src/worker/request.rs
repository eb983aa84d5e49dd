//! What a partition's thread can be asked.

use crate::problem::Problem;
use bytes::Bytes;
use selfserv_coordinator::{CallNews, Outcome};
use selfserv_engine::Census;
use selfserv_proto::facts::UsedKey;
use selfserv_proto::flow::{CallId, Header};
use selfserv_proto::replica::{CommandKey, Origin};
use selfserv_proto::trace::{Summary, Whereabouts};
use selfserv_proto::work::{Habit, Sheet};
use selfserv_wrapper::Command;
use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};

/// The queue of these is bounded by its senders: the API's admission, the peers' window, and the calls under way.
pub(crate) enum Request {
    Api(Ask, Asker),
    Deliver(Delivery),
    Call(CallReport),
    Census(Vec<String>, oneshot::Sender<Census>),
    Locate(String, oneshot::Sender<Whereabouts>),
    /// An instance, and the id of one of its items.
    Sheet(String, String, oneshot::Sender<Option<Sheet>>),
    Recall(CommandKey, oneshot::Sender<Option<UsedKey>>),
    Stop(oneshot::Sender<()>),
}

pub(crate) struct CallReport {
    pub instance: String,
    pub id: CallId,
    pub news: CallNews,
    pub came_at: i64,
}

/// What tells a command from a repeat of it.
pub(crate) enum Identity {
    /// The record that it comes from.
    Record(Origin),
    Key(CommandKey),
}

pub(crate) enum Ask {
    Look,
    /// With `keyed`, an instance of this id may exist already.
    Start {
        header: Header,
        input: Bytes,
        keyed: bool,
    },
    Command(Command, Option<Identity>),
    /// A command that has no instance has been carried out under this key, with this answer.
    Remember(CommandKey, Bytes),
    EndHabit(Habit),
    /// The late answer to a call, or with no outcome, whether it still waits for one.
    Callback {
        id: CallId,
        secret: Bytes,
        outcome: Option<Outcome>,
    },
}

pub(crate) struct Asker {
    pub instance: String,
    pub until_ended: bool,
    /// Gets no summary if only the repository can know the instance.
    pub answer: oneshot::Sender<Result<Option<Summary>, Problem>>,
}

impl Asker {
    pub(super) fn tell(self, answer: Result<Option<Summary>, Problem>) {
        let _ = self.answer.send(answer);
    }
}

pub(crate) struct Delivery {
    pub runs: Vec<Run>,
    /// From a topic: where to read on from.
    pub offset: Option<u64>,
    /// Gets the offset, or else the last sequence number, once the journal has it.
    pub receipts: watch::Sender<u64>,
    pub _window: OwnedSemaphorePermit,
}

/// Consecutive messages of one link.
pub(crate) struct Run {
    pub from: Arc<str>,
    pub epoch: u64,
    pub first: u64,
    pub envelopes: Vec<Bytes>,
}
