//! Postprocessing tables, as a graph of steps that coordinators share.

use super::{Assignments, CoordinatorId, QueueId, StepId, Undo};
use crate::data::{Expression, Template};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// `Leaf` is a parameter so that the compiler can build routes before it knows the nodes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
#[allow(clippy::large_enum_variant)] // Most steps are splits.
pub enum Step<Leaf = Vec<Recipient>> {
    Split(Split),
    /// Opens an activation that has several threads, and starts one for each branch.
    Fork {
        scope: CoordinatorId,
        branches: Vec<StepId>,
    },
    Notify(Leaf),
    /// Ends the instance with this output.
    Finish(Template),
}

/// Leaves a state: stores its result and takes its transitions.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Split {
    pub id: CoordinatorId,
    pub state: String,
    /// Computes the result, where no work has given one. The template `null` is not the same as none.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
    pub result: Option<Template>,
    pub store: Option<String>,
    /// For work other than a call, whose provider sees to it.
    pub undo: Option<Undo>,
    pub ensures: Option<Expression>,
    /// Its completion goes in the undo log, for `back` or `redo`.
    pub is_checkpoint: bool,
    pub mode: SplitMode,
    pub arms: Vec<Arm>,
    /// Opens an activation for the threads that it starts, which tells their join how many to expect.
    pub opens: Option<CoordinatorId>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SplitMode {
    #[default]
    Xor,
    And,
    Or,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Arm {
    pub when: Option<Expression>,
    pub otherwise: bool,
    pub set: Assignments,
    pub threads: usize,
    pub then: StepId,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Recipient {
    pub node: String,
    pub to: CoordinatorId,
    pub port: Port,
    /// The states that the trace shows as notified. None after a join, whose inputs were shown already.
    pub states: Vec<String>,
    /// The variables that are live on this edge.
    pub carry: BTreeSet<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Port {
    /// A token for one of the state's incoming edges.
    Edge(QueueId),
    /// A thread has reached the end of an activation that has several.
    Meet,
    /// An activation of the owner has finished.
    Done,
}

fn present<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Template>, D::Error> {
    Template::deserialize(deserializer).map(Some)
}

impl<Leaf> Step<Leaf> {
    pub fn children(&self) -> Vec<StepId> {
        match self {
            Self::Split(split) => split.arms.iter().map(|arm| arm.then).collect(),
            Self::Fork { branches, .. } => branches.clone(),
            Self::Notify(_) | Self::Finish(_) => Vec::new(),
        }
    }
}
