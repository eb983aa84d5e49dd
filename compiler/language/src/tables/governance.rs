//! Ties an owner to a rule set, which is looked up at each event and so may change while instances run.

use super::Assignments;
use crate::data::Template;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Governance {
    pub set: String,
    /// The names that its trees may have for the state. A new tree gets the first.
    pub states: Vec<String>,
    /// The variables that a compensation may change.
    pub writes: Vec<String>,
    /// With none of its own, the state needs a worklet.
    pub has_work: bool,
    pub adapter: Option<Adapter>,
}

/// For an imported task or net, whose variables are XML and have names of their own.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Adapter {
    /// These give JSON objects, which together are the case.
    pub case: Vec<Template>,
    /// The same, once the work has given its result.
    pub case_after: Vec<Template>,
    /// Makes the state's result from a worklet's output or a handler's, which it reads as `result`.
    pub reply: Option<Template>,
    /// Takes in a compensation's output, which these read as `result`.
    pub intake: Assignments,
}

impl Governance {
    pub fn templates(&self) -> impl Iterator<Item = &Template> {
        self.adapter.iter().flat_map(|it| {
            it.case
                .iter()
                .chain(&it.case_after)
                .chain(&it.reply)
                .chain(it.intake.iter().map(|(_, value)| value))
        })
    }
}

impl super::Coordinator {
    pub fn governance(&self) -> Option<&Governance> {
        if let super::Work::Own(owner) = &self.work {
            owner.governance()
        } else {
            None
        }
    }
}

impl super::Plan {
    /// Each with whether it is the top level's. Only the wrapper's node has any.
    pub fn governances(&self) -> impl Iterator<Item = (bool, &Governance)> {
        self.coordinators
            .iter()
            .filter_map(|(id, it)| Some((*id == super::WRAPPER, it.governance()?)))
    }
}
