//! What runs: one node's coordinators, with their precondition and postprocessing tables.
//!
//! Postprocessing tables are stored factored, as a graph of [`Step`]s that coordinators share.
//! A plan travels and is stored as JSON, so these types are part of the peer and storage formats.

mod entry;
mod governance;
pub mod human;
mod reset_net;
mod rules;
mod steps;
mod trust;

pub use entry::{Entry, Join, QueueId, Slot, Trigger};
pub use governance::{Adapter, Governance};
pub use reset_net::{Firing, ResetNet};
pub use rules::{Action, Event, Retry, Rule, Selection, Translation};
pub use steps::{Arm, Port, Recipient, Split, SplitMode, Step};
pub use trust::{Key, Rights};

use crate::data::{Expression, InputSchema, Template};
use crate::rule_set::RuleSet;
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
    /// The states of each region that is not known to be free of deadlock.
    pub watches: BTreeMap<CoordinatorId, Vec<CoordinatorId>>,
    /// A step refers only to earlier ones.
    pub steps: Vec<Step>,
    /// The node's services that the deployment calls.
    pub services: BTreeSet<String>,
    /// The `undo` of each call that this node provides, wherever its coordinator is.
    pub undos: BTreeMap<CoordinatorId, Undo>,
    /// Whether an instance can have anything for the wrapper's undo log.
    // Tables are stored, and sent to other releases, under this name.
    #[serde(rename = "has_ledger")]
    pub has_undo_log: bool,
    /// By the node that has them.
    pub rights: BTreeMap<String, Rights>,
    /// None where one node does all.
    pub key: Option<Key>,
    /// Only on the wrapper's node.
    pub front: Option<Front>,
}

/// What the wrapper knows beyond its coordinator.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Front {
    pub description: Option<String>,
    pub input: Option<InputSchema>,
    /// As in [`crate::definition::Imported`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub admission: Option<Template>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identifier: Option<String>,
    pub vars: Assignments,
    /// The signals that are kept until a `receive` takes them.
    pub buffered_signals: BTreeSet<String>,
    /// Every node that takes part.
    pub nodes: BTreeSet<String>,
    /// Every service that it calls, as `node/name`.
    pub calls: BTreeSet<String>,
    /// The policy sets that the service names, each with the variables that it can read.
    pub reach_of_policies: BTreeMap<String, BTreeSet<String>>,
    /// Each node's [`Plan::key`].
    pub keys: BTreeMap<String, Key>,
    /// The secret fields in lower case, and the states whose whole result is secret.
    pub secret_fields: BTreeSet<String>,
    pub secret_results: BTreeSet<String>,
    /// The rules, if this is a policy set. Their inline states are the numbers of its errands.
    pub policy_rules: Option<Vec<Rule>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule_set: Option<RuleSet>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Coordinator {
    pub state: String,
    pub entry: Entry,
    /// Must hold whenever the work starts.
    pub requires: Option<Expression>,
    pub work: Work,
    /// The variables that are still needed once the work has started.
    pub keep: BTreeSet<String>,
    /// How the state is left: a [`Step::Split`].
    pub route: StepId,
    /// What its completion aborts, forces to complete, and closes. All are on this node, as is `wakes`.
    pub cancels: Vec<CoordinatorId>,
    pub completes: Vec<CoordinatorId>,
    pub closes: Vec<CoordinatorId>,
    /// The states whose preconditions may change when this one starts or ends.
    pub wakes: Vec<CoordinatorId>,
    /// Its entry in [`Plan::watches`], if its region could get stuck.
    pub watch: Option<CoordinatorId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Work {
    Nothing,
    /// Holds tokens for these states, which take them in this order of preference.
    Place(Vec<CoordinatorId>),
    Call {
        provider: String,
        service: String,
        request: Template,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        reply: Option<Template>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        brief: Option<Box<Template>>,
        undo: Option<Undo>,
    },
    Wait(Pause),
    Receive {
        signal: String,
        buffered: bool,
    },
    Set(Assignments),
    Fail(Template),
    Own(Owner),
    /// Starts the nested instance that its token asks for, to run a state of a policy set.
    Consult,
    /// For `back`: undoes what these states have done since the checkpoint, and gives its result again.
    Rewind {
        checkpoint: String,
        states: BTreeSet<String>,
    },
}

/// How to reverse a state's work.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Undo {
    pub provider: String,
    pub service: String,
    pub request: Template,
    /// The variable that is about to get the result, and reads as it.
    pub store: Option<String>,
}

/// What the state was as written, before it was given an owner.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Shape {
    Scope,
    /// Basic work with `each`, `while` or `until`.
    Repeated,
    Call,
    #[default]
    Other,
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
    pub shape: Shape,
    /// Gets the result of a `skip` or an `instead`, where the state's own goes there by another way.
    pub spare_store: Option<String>,
    pub rules: Vec<Rule>,
    pub policies: Option<Policies>,
    pub timeout: Option<u64>,
    /// With this, the body runs once for each element.
    pub each: Option<Box<Each>>,
    /// The body may finish with a join still expecting tokens, so even then it is swept.
    pub leaves_traces: bool,
}

/// The policy sets whose rules come after an owner's own. They are looked up at each fault.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Policies {
    pub sets: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub governance: Option<Box<Governance>>,
    /// Leads to a [`Work::Consult`].
    pub route: StepId,
    /// The state's request, if it is one call.
    pub request: Option<Template>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Each {
    pub items: Template,
    pub item: String,
    pub bounds: Bounds,
    /// The parts of variables that elements read: each a variable, and then fields in it.
    pub seed: BTreeSet<Vec<String>>,
    /// Where the thread of the elements that outlast the state ends.
    pub absorb: Option<StepId>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Bounds {
    pub concurrency: Option<Template>,
    pub min: Option<Template>,
    pub max: Option<Template>,
    pub threshold: Option<Template>,
    /// Past the threshold, the other elements run to their end instead of being cancelled.
    pub finishes_rest: bool,
    /// The results are in the order in which they came, as in YAWL.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub gathers_as_completed: bool,
    pub growth: Growth,
}

/// Whether elements may be added to a running `each`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Growth {
    #[default]
    Fixed,
    /// As long as some element has not completed.
    WhileRunning,
    UntilClosed,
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
    /// Variables that are shared outside, of which each element of this `each` has its own copy.
    pub private: BTreeSet<String>,
    /// The nodes that may record an undo record inside the scope, and so must answer before it can be undone.
    pub keepers: BTreeSet<String>,
}

impl Work {
    /// Its name in the trace.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Nothing => "empty",
            Self::Place(_) => "place",
            Self::Call { brief: Some(_), .. } => "human",
            Self::Call { .. } | Self::Consult => "call",
            Self::Wait(_) => "wait",
            Self::Receive { .. } => "receive",
            Self::Set(_) => "set",
            Self::Fail(_) => "fail",
            Self::Own(Owner { each: Some(_), .. }) => "each",
            Self::Own(_) => "owner",
            Self::Rewind { .. } => "back",
        }
    }
}

impl Bounds {
    pub fn templates(&self) -> impl Iterator<Item = &Template> {
        [&self.concurrency, &self.min, &self.max, &self.threshold]
            .into_iter()
            .flatten()
    }
}

impl Pause {
    pub fn template(&self) -> &Template {
        let (Self::For(template) | Self::Until(template)) = self;
        template
    }
}

impl Undo {
    /// The variables that it needs, beyond the result.
    pub fn reads(&self) -> impl Iterator<Item = &str> {
        let is_result = |name: &str| name == crate::data::builtin::RESULT || Some(name) == self.store.as_deref();
        self.request.reads().into_iter().filter(move |name| !is_result(name))
    }
}

impl Owner {
    /// Where its activations start.
    pub(crate) fn inner_routes(&self) -> impl Iterator<Item = StepId> {
        self.rules
            .iter()
            .flat_map(Rule::inlines)
            .chain(self.policies.iter().map(|it| it.route))
            .chain([self.body])
    }

    pub fn governance(&self) -> Option<&Governance> {
        self.policies.as_ref()?.governance.as_deref()
    }

    /// Whether the body may be started more than once in a visit.
    pub fn may_retry(&self) -> bool {
        self.policies.is_some() || self.rules.iter().any(Rule::may_retry)
    }
}

impl Coordinator {
    /// The nodes that it asks for work, each with the service.
    pub fn calls(&self) -> impl Iterator<Item = (&str, &str)> {
        let work = if let Work::Call { provider, service, .. } = &self.work {
            Some((&**provider, &**service))
        } else {
            None
        };
        work.into_iter()
            .chain(self.offers_at().map(|node| (node, human::PEOPLE)))
    }

    /// What it asks of a node's people, with that node.
    pub fn brief(&self) -> Option<(&str, &Template)> {
        if let Work::Call {
            provider,
            brief: Some(brief),
            ..
        } = &self.work
        {
            Some((provider, brief))
        } else {
            None
        }
    }

    /// The node whose people it waits for, before it takes a token.
    pub fn offers_at(&self) -> Option<&str> {
        if let Some(Trigger::Person { node, .. }) = &self.entry.trigger {
            Some(node)
        } else {
            None
        }
    }

    /// Every step at which it can send a token on its way.
    pub fn routes(&self) -> Vec<StepId> {
        let mut routes = vec![self.route];
        if let Join::First { absorb, .. } = self.entry.join {
            routes.push(absorb);
        }
        if let Work::Own(owner) = &self.work {
            routes.extend(owner.rules.iter().flat_map(Rule::escapes));
            routes.extend(
                owner
                    .inner_routes()
                    .chain(owner.each.as_ref().and_then(|each| each.absorb)),
            );
        }
        routes
    }

    pub(crate) fn renumber_routes(&mut self, mut renumber: impl FnMut(StepId) -> StepId) {
        let mut routes = vec![&mut self.route];
        if let Join::First { absorb, .. } = &mut self.entry.join {
            routes.push(absorb);
        }
        if let Work::Own(Owner {
            body,
            rules,
            each,
            policies,
            ..
        }) = &mut self.work
        {
            routes.extend(policies.iter_mut().map(|policies| &mut policies.route));
            routes.extend(
                [body]
                    .into_iter()
                    .chain(each.as_mut().and_then(|each| each.absorb.as_mut())),
            );
            for action in rules.iter_mut().flat_map(|rule| &mut rule.actions) {
                routes.extend(action.routes_mut());
            }
        }
        for step in routes {
            *step = renumber(*step);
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
        let mut routes = plan
            .coordinators
            .values()
            .flat_map(Coordinator::routes)
            .chain(plan.joins.values().copied());
        let is_place =
            |id: &CoordinatorId| matches!(plan.coordinators.get(id).map(|it| &it.work), Some(Work::Place(_)));
        let is_sound = |coordinator: &Coordinator| {
            matches!(plan.steps.get(coordinator.route), Some(Step::Split(_)))
                && !matches!(&coordinator.entry.join, Join::Or(net) if !net.is_well_formed())
                && !matches!(&coordinator.work, Work::Own(owner) if !owner.rules.iter().all(Rule::is_well_formed))
                && !matches!(&coordinator.work, Work::Place(consumers) if consumers.iter().any(is_place))
        };
        if acyclic && routes.all(|step| step < plan.steps.len()) && plan.coordinators.values().all(is_sound) {
            Ok(plan)
        } else {
            Err("its tables refer to steps that they do not have".into())
        }
    }

    pub fn is_policy_set(&self) -> bool {
        self.front.as_ref().is_some_and(|front| front.policy_rules.is_some())
    }

    pub fn rule_set(&self) -> Option<&RuleSet> {
        self.front.as_ref()?.rule_set.as_ref()
    }

    /// What it is, in words, unless it is a service that can be started.
    pub fn kind_of_set(&self) -> Option<&'static str> {
        self.is_policy_set()
            .then_some("a policy set")
            .or(self.rule_set().map(|_| "a rule set"))
    }

    pub fn is_set(&self) -> bool {
        self.kind_of_set().is_some()
    }

    /// The other nodes that this one may have to send to.
    pub fn peers(&self) -> BTreeSet<&str> {
        let linked = self
            .scopes
            .values()
            .flat_map(|scope| scope.tells.iter().chain([&scope.owner_node]));
        let taking_part = self.front.iter().flat_map(|front| &front.nodes);
        linked
            .chain(taking_part)
            .chain([&self.wrapper_node])
            .map(String::as_str)
            .filter(|node| *node != self.node)
            .collect()
    }
}
