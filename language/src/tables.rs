//! What runs: one node's coordinators, with their precondition and postprocessing tables.
//!
//! Postprocessing tables are stored factored, as a graph of [`Step`]s that coordinators share.
//! A plan travels and is stored as JSON, so these types are part of the peer and storage formats.

use crate::data::{Expression, InputSchema, Template};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

/// Names a state's coordinator, and the scope or join of the same state.
pub type CoordinatorId = u32;
/// An index into [`Plan::steps`].
pub type StepId = usize;
/// All templates see the values from before.
pub type Assignments = Vec<(String, Template)>;

/// The owner of the top level.
pub const WRAPPER: CoordinatorId = 0;

/// One node's part of one version of a composite service.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Plan {
    pub deployment: String,
    pub service: String,
    pub version: u32,
    pub node: String,
    pub wrapper_node: String,
    pub coordinators: BTreeMap<CoordinatorId, Coordinator>,
    /// What follows each parallel state. Every node with a possible successor holds the join,
    /// decides for itself, and starts only its own states.
    pub joins: BTreeMap<CoordinatorId, StepId>,
    /// The scopes with owners that this node works in.
    pub scopes: BTreeMap<CoordinatorId, Scope>,
    /// A step refers only to earlier ones.
    pub steps: Vec<Step>,
    /// The node's services that the deployment calls.
    pub services: BTreeSet<String>,
    /// Only on the wrapper's node.
    pub front: Option<Front>,
}

/// What the wrapper knows beyond its coordinator.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Front {
    pub input: Option<InputSchema>,
    pub vars: Assignments,
    /// The signals that are kept until a `receive` takes them.
    pub buffered_signals: BTreeSet<String>,
    /// Every node that takes part.
    pub nodes: BTreeSet<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Coordinator {
    pub state: String,
    pub work: Work,
    /// The variables that are still needed once the work has started.
    pub keep: BTreeSet<String>,
    /// How the state is left: a [`Step::Split`].
    pub route: StepId,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Work {
    Nothing,
    Call { provider: String, service: String, request: Template },
    Wait(Pause),
    Receive { signal: String, buffered: bool },
    Set(Assignments),
    Fail(Template),
    Own(Owner),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Pause {
    For(Template),
    Until(Template),
}

/// The coordinator of a scope that needs one: it starts the body and alone decides how the scope ends.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Owner {
    pub body: StepId,
    pub rules: Vec<Rule>,
    pub timeout: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub event: Event,
    pub when: Option<Expression>,
    pub actions: Vec<Action>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Signal(String),
    /// Milliseconds since the state became active.
    After(u64),
    /// Fault types, where `any` matches all.
    Fault(Vec<String>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Goto(StepId),
    Set(Assignments),
    Run(StepId),
}

/// One node's view of a scope that has an owner.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scope {
    pub owner_node: String,
    /// The nodes that this one may send to from inside the scope, and so must send a sweep's marker to.
    pub tells: BTreeSet<String>,
    /// The nodes whose markers it must wait for.
    pub hears: BTreeSet<String>,
    /// The variables that the owner keeps while the scope is active. Empty on other nodes.
    pub shared: BTreeSet<String>,
}

/// `Leaf` is a parameter so that the compiler can build routes before it knows the nodes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Step<Leaf = Vec<Recipient>> {
    Split(Split),
    /// Opens an activation of a parallel state, with a thread for each branch.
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
    pub state: String,
    /// Computes the result, where no work has given one.
    pub result: Option<Template>,
    pub store: Option<String>,
    pub arms: Vec<Arm>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Arm {
    pub when: Option<Expression>,
    pub set: Assignments,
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
    /// The state may start.
    Start,
    /// A thread has reached the end of a parallel state.
    Meet,
    /// An activation of the owner has finished.
    Done,
}

impl Work {
    /// Its name in the trace.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Nothing => "empty",
            Self::Call { .. } => "call",
            Self::Wait(_) => "wait",
            Self::Receive { .. } => "receive",
            Self::Set(_) => "set",
            Self::Fail(_) => "fail",
            Self::Own(_) => "owner",
        }
    }
}

impl std::fmt::Display for Event {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Signal(name) => write!(out, "signal({name})"),
            Self::After(delay) => write!(out, "after({})", crate::data::format_duration(*delay)),
            Self::Fault(types) => write!(out, "fault({})", types.join(", ")),
        }
    }
}

impl Pause {
    pub fn template(&self) -> &Template {
        let (Self::For(template) | Self::Until(template)) = self;
        template
    }
}

impl Rule {
    /// Whether it ends the state.
    pub fn settles(&self) -> bool {
        self.actions.iter().any(|action| matches!(action, Action::Goto(_)))
    }
}

impl Owner {
    /// Where its activations and its `goto`s start.
    pub fn routes(&self) -> impl Iterator<Item = StepId> {
        let actions = self.rules.iter().flat_map(|rule| &rule.actions);
        let started = actions.filter_map(|action| match action {
            Action::Goto(step) | Action::Run(step) => Some(*step),
            Action::Set(_) => None,
        });
        [self.body].into_iter().chain(started)
    }
}

impl Coordinator {
    /// Every step at which it can send a token on its way.
    pub fn routes(&self) -> Vec<StepId> {
        match &self.work {
            Work::Own(owner) => owner.routes().chain([self.route]).collect(),
            _ => vec![self.route],
        }
    }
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

impl Plan {
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a plan has only string and integer keys")
    }

    /// Reads a plan, and makes sure that its steps can be followed without checking each one.
    pub fn decode(json: &[u8]) -> Result<Self, String> {
        let plan: Self = serde_json::from_slice(json).map_err(|error| error.to_string())?;
        let mut steps = plan.steps.iter().enumerate();
        let acyclic = steps.all(|(id, step)| step.children().iter().all(|child| *child < id));
        let mut routes = plan.coordinators.values().flat_map(Coordinator::routes).chain(plan.joins.values().copied());
        let leaves_by_split =
            |coordinator: &Coordinator| matches!(plan.steps.get(coordinator.route), Some(Step::Split(_)));
        if acyclic && routes.all(|step| step < plan.steps.len()) && plan.coordinators.values().all(leaves_by_split) {
            Ok(plan)
        } else {
            Err("its tables refer to steps that they do not have".into())
        }
    }

    /// The other nodes that this one may have to send to.
    pub fn peers(&self) -> BTreeSet<&str> {
        let linked = self.scopes.values().flat_map(|scope| scope.tells.iter().chain([&scope.owner_node]));
        linked.chain([&self.wrapper_node]).map(String::as_str).filter(|node| *node != self.node).collect()
    }
}
