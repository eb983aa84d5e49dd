//! Ripple-down rules, which choose a worklet for a state or a handler for an exception from an instance's data.
//!
//! The first rule of a list whose condition holds is entered, and then its exceptions are tried in the same way. The
//! last rule entered *fires*.

mod add;
mod differences;
mod read;
mod read_handler;
mod select;
mod triggers;
mod write;

pub use add::read_rule;
pub use differences::differences;
pub use read::keys;
pub use select::{CASE, Test, Verdict, variables};

use crate::data::{Expression, Template};
use crate::source::{Diagnostic, Diagnostics, Span};
use crate::tables::Governance;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// Levels of rules in a tree. With [`MAX_VALUE_DEPTH`], this keeps a set's source within the YAML reader's limit.
pub const MAX_LEVELS: usize = 24;
/// Of a cornerstone or a template.
const MAX_VALUE_DEPTH: usize = 40;
const MAX_TREES: usize = 1000;
/// In one tree.
pub const MAX_RULES: usize = 1000;
/// Of a set as [`RuleSet::to_source`] writes it.
const MAX_SOURCE_BYTES: usize = 2 << 20;
const MAX_STATE_BYTES: usize = 128;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RuleSet {
    pub name: String,
    pub description: Option<String>,
    pub trees: Vec<Tree>,
}

/// When a tree is consulted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Selection,
    InstancePrecondition,
    InstancePostcondition,
    InstanceTrigger,
    Precondition,
    Postcondition,
    Trigger,
    Timeout,
    Abort,
    Unavailable,
    Violation,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tree {
    pub kind: Kind,
    /// Empty if the kind is for an instance.
    pub state: String,
    /// Each is followed by its exceptions. Being flat, they need no recursion to store or to walk.
    rules: Vec<Rule>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rule {
    pub id: u32,
    pub when: Option<Expression>,
    /// With none, the rule concludes that nothing is to be done.
    pub handler: Vec<Primitive>,
    /// The cornerstone: the case that the rule was made for.
    pub case: Option<serde_json::Value>,
    pub description: Option<String>,
    /// How many rules this one is an exception to.
    pub level: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Primitive {
    /// The only one in a selection rule's handler.
    Select(Worklet),
    Suspend(Reach),
    Continue(Reach),
    Remove(Reach),
    Restart,
    /// With the item's result.
    Complete(Template),
    Fail,
    Compensate(Vec<Worklet>),
}

/// What a primitive acts on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reach {
    Item,
    Instance,
    Ancestors,
    All,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Worklet {
    pub service: String,
    // A request of null is not the same as none.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
    pub request: Option<Template>,
}

fn present<'de, From: serde::Deserializer<'de>>(from: From) -> Result<Option<Template>, From::Error> {
    Template::deserialize(from).map(Some)
}

impl RuleSet {
    pub fn tree(&self, kind: Kind, state: &str) -> Option<&Tree> {
        self.trees.iter().find(|tree| tree.kind == kind && tree.state == state)
    }

    /// Warns of each tree that none of `users` would ask, if any names this set. Each says whether it is a top level's.
    pub fn report_idle_trees<'a>(
        &self,
        users: impl Iterator<Item = (bool, &'a Governance)>,
        span: Span,
        diagnostics: &mut Diagnostics,
    ) {
        let users = users.filter(|(_, it)| it.set == self.name);
        let names = |(is_top, it): (bool, &'a Governance)| it.states.iter().map(move |it| if is_top { "" } else { it });
        let asked: BTreeSet<&str> = users.flat_map(names).collect();
        let trees: BTreeSet<&str> = self.trees.iter().map(|tree| tree.state.as_str()).collect();
        for state in trees.difference(&asked).filter(|_| !asked.is_empty()) {
            let owner = if state.is_empty() {
                "the top level".into()
            } else {
                format!("a state `{state}`")
            };
            let message = format!(
                "no service has {owner} with `rules: {}`, so its trees are never asked",
                self.name
            );
            diagnostics.push(Diagnostic::warning(message, span).suggest(state, asked.iter().copied()));
        }
    }

    /// How many rules of an earlier version it lacks, going by their ids.
    pub fn rules_dropped_from(&self, earlier: &Self) -> usize {
        let dropped = |old: &Tree| {
            let kept: BTreeSet<u32> = self
                .tree(old.kind, &old.state)
                .iter()
                .flat_map(|it| it.rules())
                .map(|rule| rule.id)
                .collect();
            old.rules().iter().filter(|rule| !kept.contains(&rule.id)).count()
        };
        earlier.trees.iter().map(dropped).sum()
    }

    /// The services that its rules may start.
    pub fn worklets(&self) -> BTreeSet<&str> {
        let primitives = self.trees.iter().flat_map(Tree::rules).flat_map(|rule| &rule.handler);
        primitives
            .flat_map(Primitive::worklets)
            .map(|worklet| worklet.service.as_str())
            .collect()
    }
}

impl Kind {
    pub const ALL: [Kind; 11] = [
        Self::Selection,
        Self::InstancePrecondition,
        Self::InstancePostcondition,
        Self::InstanceTrigger,
        Self::Precondition,
        Self::Postcondition,
        Self::Trigger,
        Self::Timeout,
        Self::Abort,
        Self::Unavailable,
        Self::Violation,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Selection => "selection",
            Self::InstancePrecondition => "instance_precondition",
            Self::InstancePostcondition => "instance_postcondition",
            Self::InstanceTrigger => "instance_trigger",
            Self::Precondition => "precondition",
            Self::Postcondition => "postcondition",
            Self::Trigger => "trigger",
            Self::Timeout => "timeout",
            Self::Abort => "abort",
            Self::Unavailable => "unavailable",
            Self::Violation => "violation",
        }
    }

    pub fn named(name: &str) -> Option<Kind> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    pub fn is_for_instance(self) -> bool {
        matches!(
            self,
            Self::InstancePrecondition | Self::InstancePostcondition | Self::InstanceTrigger
        )
    }
}

impl Tree {
    /// In the order of the file.
    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    pub fn rule(&self, id: u32) -> Option<&Rule> {
        self.rules.iter().find(|rule| rule.id == id)
    }
}

impl Primitive {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Select(_) => "select",
            Self::Suspend(_) => "suspend",
            Self::Continue(_) => "continue",
            Self::Remove(_) => "remove",
            Self::Restart => "restart",
            Self::Complete(_) => "complete",
            Self::Fail => "fail",
            Self::Compensate(_) => "compensate",
        }
    }

    pub fn worklets(&self) -> &[Worklet] {
        match self {
            Self::Select(worklet) => std::slice::from_ref(worklet),
            Self::Compensate(worklets) => worklets,
            _ => &[],
        }
    }
}

impl Reach {
    pub const ALL: [Reach; 4] = [Self::Item, Self::Instance, Self::Ancestors, Self::All];

    pub fn name(self) -> &'static str {
        match self {
            Self::Item => "item",
            Self::Instance => "instance",
            Self::Ancestors => "ancestors",
            Self::All => "all",
        }
    }
}

/// Looser than a definition's names, since a task of YAWL has its id as its name.
fn is_state(text: &str) -> bool {
    !text.is_empty() && text.len() <= MAX_STATE_BYTES && !text.contains(char::is_control)
}

fn nests_within(value: &serde_json::Value, levels: usize) -> bool {
    match value {
        serde_json::Value::Array(items) => levels > 0 && items.iter().all(|it| nests_within(it, levels - 1)),
        serde_json::Value::Object(fields) => levels > 0 && fields.values().all(|it| nests_within(it, levels - 1)),
        _ => true,
    }
}
