//! A definition as a tree of states, with names resolved.

mod copy;
mod read;
mod read_actions;
mod read_flow;
mod read_human;
mod read_policies;
mod read_repetition;
mod read_rules;
mod read_state;
mod resolve;
mod uses;

pub use read::keys;
pub(crate) use read::read;
pub(crate) use uses::Uses;

use crate::data::{Expression, InputSchema, Template};
use crate::rule_set::RuleSet;
use crate::source::{Diagnostic, Diagnostics, Named, Severity, Span};
use crate::tables::{self, Assignments, Bounds, Governance, Pause, Shape, SplitMode, Trigger};
use std::collections::{BTreeMap, BTreeSet};

/// An index into [`Definition::states`].
pub type StateId = usize;

/// The top level. The trace calls it `wrapper`.
pub const ROOT: StateId = 0;

#[derive(Clone, Debug)]
pub struct Definition {
    pub name: Named,
    pub description: Option<String>,
    pub input: Option<InputSchema>,
    pub vars: Assignments,
    pub output: Template,
    pub verify: bool,
    /// Every coordinator is on the wrapper's node, and providers only serve calls.
    pub is_central: bool,
    /// The fields and variables that are kept out of traces, in lower case.
    pub secret: BTreeSet<String>,
    pub states: Vec<State>,
    /// Present if the file is a policy set. The states are then those that its rules run.
    pub policy_set: Option<PolicySet>,
    /// Present if the file is a rule set, which has no states of its own.
    pub rule_set: Option<RuleSet>,
    /// Present if it comes from a YAWL specification.
    pub imported: Option<Imported>,
}

#[derive(Clone, Debug)]
pub struct Imported {
    /// Checks the input in the place of the schema, and gives what is to be stored of it.
    pub admission: Template,
    /// All the root net's variables, as XML.
    pub data: Template,
    /// By which rule sets name it.
    pub identifier: Option<String>,
    /// The decompositions that no service does.
    pub unbound: Vec<Named>,
}

/// Rules for the faults of other definitions' states.
#[derive(Clone, Debug)]
pub struct PolicySet {
    /// Those of all its policies, in the order in which they are tried.
    pub rules: Vec<Rule>,
    /// The variables that it expects those definitions to have.
    pub expected: Vec<Named>,
}

/// The policy sets that deal with a state's faults after its own rules, and the rule set that comes after those.
#[derive(Clone, Debug)]
pub struct Attachment {
    pub sets: Vec<Named>,
    pub rule_set: Option<(Span, Governance)>,
    /// The inline state through which their rules run theirs.
    pub consultant: StateId,
    /// All that they might read, each as a path of one name.
    pub in_reach: Vec<Vec<String>>,
}

#[derive(Clone, Debug, Default)]
pub struct State {
    pub name: Named,
    pub parent: Option<StateId>,
    /// Which of its parent's regions it is in.
    pub region: usize,
    /// Run by one of its parent's rules, rather than listed in a region.
    pub inline: bool,
    pub kind: Kind,
    /// The variable that gets the result.
    pub store: Option<String>,
    pub next: Vec<Transition>,
    pub rules: Vec<Rule>,
    pub policies: Option<Attachment>,
    pub timeout: Option<u64>,
    pub requires: Option<Expression>,
    pub ensures: Option<Expression>,
    pub undo: Option<Undo>,
    /// A `back` or a `redo` needs to know that it has completed.
    pub is_checkpoint: bool,
    pub split: SplitMode,
    pub join: Join,
    /// The siblings that its completion aborts, forces to complete, and closes to new elements.
    pub cancels: Vec<StateId>,
    pub completes: Vec<StateId>,
    pub closes: Vec<StateId>,
    /// The milestone: a sibling that must be active, or hold a token, for this one to start.
    pub during: Option<StateId>,
    pub locks: Vec<Named>,
    pub each: Option<Each>,
    /// Tested before each round of the work.
    pub repeat_while: Option<Expression>,
    /// Tested after each round.
    pub repeat_until: Option<Expression>,
    /// What it waits for before it takes a token from a place. An imported task may have one, and lowering moves others here.
    pub trigger: Option<Trigger>,
    /// As in [`crate::tables::Entry`].
    pub expiry: Option<Template>,
    /// Set by lowering.
    pub shape: Shape,
    /// For a loop, whose rounds have taken over `as`: that variable, for a result that no round gives.
    pub spare_store: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Join {
    #[default]
    Xor,
    And,
    Or,
    /// The others are absorbed, or else all that could still come are cancelled.
    First {
        count: usize,
        cancels_rest: bool,
    },
    Threads(usize),
}

#[derive(Clone, Debug)]
pub struct Each {
    pub items: Template,
    /// The variable that holds the element.
    pub item: String,
    pub bounds: Bounds,
}

#[derive(Clone, Debug, Default)]
pub enum Kind {
    #[default]
    Empty,
    /// Like `Empty`, but hands on the result that it is given. Nobody writes these.
    Pass,
    Place,
    Call(Call),
    /// `states` or `parallel`. Without a `result` it hands on that of its last state.
    Scope {
        regions: Vec<Region>,
        result: Option<Template>,
    },
    Wait(Pause),
    Receive {
        signal: String,
        buffered: bool,
    },
    Set(Assignments),
    /// Renders to `{type, message, data}`.
    Fail(Template),
    /// Has a policy set run one of its states, as a nested instance.
    Consult,
    /// Undoes what these siblings have done since the checkpoint. A `back` leaves through one.
    Rewind {
        checkpoint: StateId,
        states: Vec<StateId>,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Call {
    pub node: String,
    pub service: String,
    pub request: Template,
    /// Makes the result from the reply, which it reads as `result`. Only imported tasks have one.
    pub reply: Option<Template>,
    /// Present if it is a `human` state.
    pub brief: Option<Template>,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub struct Undo {
    pub call: Call,
    /// The variable that is about to get the result, and reads as it.
    pub store: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Region {
    pub name: Named,
    pub start: StateId,
    pub states: Vec<StateId>,
}

#[derive(Clone, Debug)]
pub struct Transition {
    pub to: Target,
    pub when: Option<Expression>,
    pub set: Assignments,
    /// Taken only if no other is.
    pub otherwise: bool,
    /// How many tokens it sends.
    pub threads: usize,
    pub span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    State(StateId),
    End,
    Exit,
    /// A name that was reported as unknown. A checked definition has none.
    Unknown,
}

pub type Rule = tables::Rule<Target, StateId, StateId>;
pub type Action = tables::Action<Target, StateId, StateId>;

impl Imported {
    /// It can be played without them, and not deployed.
    pub fn report_unbound(&self, severity: Severity) -> Option<Diagnostic> {
        let names: Vec<&str> = self.unbound.iter().take(12).map(|id| id.text.as_str()).collect();
        let more = Some(self.unbound.len() - names.len())
            .filter(|more| *more > 0)
            .map(|more| format!(" and {more} more"));
        let message = format!(
            "no service is bound to `{}`{}",
            names.join("`, `"),
            more.unwrap_or_default()
        );
        let hint = format!(
            "put `tasks: {{{}: node/service}}`, `default: node/service` or `people: node` in NAME.bindings.yaml beside this file",
            names.first()?
        );
        Some(Diagnostic {
            severity,
            ..Diagnostic::error(message, self.unbound[0].span).hint(hint)
        })
    }
}

impl PolicySet {
    /// Warns of what it reads and none of the definitions that name it has. `reaches` is what each of those has.
    pub fn report_strangers<'a>(
        &self,
        reaches: impl Iterator<Item = &'a BTreeSet<String>>,
        diagnostics: &mut Diagnostics,
    ) {
        let known: BTreeSet<&str> = reaches.flatten().map(String::as_str).collect();
        for read in self
            .expected
            .iter()
            .filter(|read| !known.is_empty() && !known.contains(read.text.as_str()))
        {
            let message = format!(
                "no service with this policy set has a variable `{}`, so it reads as null",
                read.text
            );
            diagnostics.push(Diagnostic::warning(message, read.span).suggest(&read.text, known.iter().copied()));
        }
    }
}

impl Transition {
    pub fn to(to: Target, span: Span) -> Self {
        Self {
            to,
            when: None,
            set: Assignments::new(),
            otherwise: false,
            threads: 1,
            span,
        }
    }
}

impl State {
    pub fn regions(&self) -> &[Region] {
        match &self.kind {
            Kind::Scope { regions, .. } => regions,
            _ => &[],
        }
    }

    pub fn is_scope(&self) -> bool {
        matches!(self.kind, Kind::Scope { .. })
    }

    pub fn is_place(&self) -> bool {
        matches!(self.kind, Kind::Place)
    }

    pub fn repeats(&self) -> bool {
        self.repeat_while.is_some() || self.repeat_until.is_some()
    }

    /// Whether something can happen to it while it is active.
    pub fn has_rules(&self) -> bool {
        !self.rules.is_empty() || self.timeout.is_some() || self.policies.is_some()
    }

    /// Where its rules can leave to.
    pub fn escapes(&self) -> impl Iterator<Item = Target> {
        self.rules.iter().flat_map(Rule::escapes)
    }

    pub fn actions(&self) -> impl Iterator<Item = &Action> {
        self.rules.iter().flat_map(|rule| &rule.actions)
    }

    /// The states that its rules and policies run.
    pub fn inlines(&self) -> impl Iterator<Item = StateId> {
        self.rules
            .iter()
            .flat_map(Rule::inlines)
            .chain(self.policies.iter().map(|policies| policies.consultant))
    }

    pub fn call(&self) -> Option<&Call> {
        if let Kind::Call(call) = &self.kind {
            Some(call)
        } else {
            None
        }
    }

    pub fn human(&self) -> Option<&Call> {
        self.call().filter(|call| call.brief.is_some())
    }

    pub fn governance(&self) -> Option<&Governance> {
        Some(&self.policies.as_ref()?.rule_set.as_ref()?.1)
    }
}

impl Call {
    /// Sets an item before people while the state has not started.
    pub fn as_trigger(&self, has_data: bool) -> Option<Trigger> {
        let mut brief = self.brief.clone()?;
        // What is for one element or round cannot be evaluated yet.
        if let (Template::Map(parts), false) = (&mut brief, has_data) {
            parts.retain(|(key, part)| key == "offer" || part.reads().is_empty());
        }
        let request = if has_data {
            self.request.clone()
        } else {
            Template::Map(Vec::new())
        };
        Some(Trigger::Person {
            node: self.node.clone(),
            request,
            brief,
        })
    }
}

impl Definition {
    /// A rule set is deployed and has versions as a service does, so it is one that does nothing.
    pub fn of_rule_set(set: RuleSet) -> Self {
        let name = Named {
            text: set.name.clone(),
            span: Span::default(),
        };
        let idle = |text: &str| State {
            name: Named {
                text: text.into(),
                span: name.span,
            },
            next: vec![Transition::to(Target::End, name.span)],
            ..State::default()
        };
        let regions = vec![Region {
            name: name.clone(),
            start: 1,
            states: vec![1],
        }];
        let top = State {
            kind: Kind::Scope { regions, result: None },
            ..idle("wrapper")
        };
        Self {
            states: vec![
                top,
                State {
                    parent: Some(ROOT),
                    ..idle("rules")
                },
            ],
            description: set.description.clone(),
            rule_set: Some(set),
            name,
            input: None,
            vars: Vec::new(),
            output: Template::default(),
            verify: true,
            is_central: false,
            secret: BTreeSet::new(),
            policy_set: None,
            imported: None,
        }
    }

    /// Whether it is a policy set or a rule set, and so cannot be started.
    pub fn is_set(&self) -> bool {
        self.policy_set.is_some() || self.rule_set.is_some()
    }

    /// Undos are among them.
    pub fn calls(&self) -> impl Iterator<Item = &Call> {
        self.states
            .iter()
            .flat_map(|state| state.call().into_iter().chain(state.undo.iter().map(|undo| &undo.call)))
    }

    pub fn attachments(&self) -> impl Iterator<Item = &Attachment> {
        self.states.iter().filter_map(|state| state.policies.as_ref())
    }

    /// The policy sets that it names, each with what they can read.
    pub fn reach_of_policies(&self) -> BTreeMap<String, BTreeSet<String>> {
        let names = |attachment: &Attachment| attachment.in_reach.iter().flatten().cloned().collect::<BTreeSet<_>>();
        self.attachments()
            .flat_map(|it| it.sets.iter().map(move |set| (set.text.clone(), names(it))))
            .collect()
    }

    /// Each with whether it is the top level's.
    pub fn governances(&self) -> impl Iterator<Item = (bool, &Governance)> {
        self.states
            .iter()
            .enumerate()
            .filter_map(|(id, state)| Some((id == ROOT, state.governance()?)))
    }

    /// A state and all that are inside it or run by their rules.
    pub fn family(&self, state: StateId) -> Vec<StateId> {
        family(&self.states, state)
    }

    pub(crate) fn names_within(&self, states: &[StateId]) -> BTreeSet<String> {
        states
            .iter()
            .flat_map(|state| self.family(*state))
            .map(|id| self.states[id].name.text.clone())
            .collect()
    }

    /// The scopes around a state, innermost first.
    pub fn ancestors(&self, state: StateId) -> impl Iterator<Item = StateId> {
        std::iter::successors(self.states[state].parent, |parent| self.states[*parent].parent)
    }

    /// The `each` states whose elements a state is part of, innermost first.
    pub(crate) fn enclosing_each(&self, state: StateId) -> impl Iterator<Item = StateId> {
        let in_body = [state]
            .into_iter()
            .chain(self.ancestors(state))
            .filter(|inner| !self.states[*inner].inline);
        in_body
            .filter_map(|inner| self.states[inner].parent)
            .filter(|outer| self.states[*outer].each.is_some())
    }
}

fn family(states: &[State], state: StateId) -> Vec<StateId> {
    let mut found = vec![state];
    let mut next = 0;
    while let Some(state) = found.get(next).map(|id| &states[*id]) {
        let listed = state.regions().iter().flat_map(|region| &region.states).copied();
        found.extend(listed.chain(state.inlines()));
        next += 1;
    }
    found
}
