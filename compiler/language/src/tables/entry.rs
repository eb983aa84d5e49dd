//! A state's precondition table.

use super::{CoordinatorId, Pause, ResetNet, StepId};
use crate::data::Template;
use serde::{Deserialize, Serialize};

/// Names where tokens wait. A place has its own id, as does a state that need not tell its edges apart.
pub type QueueId = u32;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    pub inputs: Vec<QueueId>,
    pub join: Join,
    pub trigger: Option<Trigger>,
    /// For an imported task: the time at which it stops waiting for its trigger, takes the token, and times out. Null
    /// if its timer runs only once it has started.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expiry: Option<Template>,
    /// The milestone, which must be marked.
    pub during: Option<Slot>,
    /// Held from the start of a visit to its end, against the whole instance.
    pub locks: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Join {
    /// One token, from any input.
    #[default]
    Any,
    All,
    Threads(usize),
    First {
        count: usize,
        /// What is aborted as it starts. Without this, it expects the other tokens.
        cancels: Option<Vec<CoordinatorId>>,
        /// Where the threads of those tokens end.
        absorb: StepId,
    },
    Or(ResetNet),
}

/// What a state waits for before it takes a token from a place. A signal or a time gives the state's result.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Trigger {
    Signal {
        name: String,
        buffered: bool,
    },
    Time(Pause),
    /// One of that node's people starts the item.
    Person {
        node: String,
        request: Template,
        brief: Template,
    },
}

impl Trigger {
    pub fn templates(&self) -> Vec<&Template> {
        match self {
            Self::Signal { .. } => Vec::new(),
            Self::Time(pause) => vec![pause.template()],
            Self::Person { request, brief, .. } => vec![request, brief],
        }
    }
}

/// Somewhere that a thread can be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Slot {
    Queue(QueueId),
    Busy(CoordinatorId),
}
