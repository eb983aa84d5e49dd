//! A definition as a tree of states, with names resolved.

mod read;
mod read_flow;
mod read_rules;
mod read_state;
mod uses;

pub use read::keys;
pub(crate) use read::read;
pub(crate) use uses::Uses;

use crate::data::{Expression, InputSchema, Template};
use crate::source::{Named, Span};
use crate::tables::{Assignments, Event, Pause};

/// An index into [`Definition::states`].
pub type StateId = usize;

/// The top level. The trace calls it `wrapper`.
pub const ROOT: StateId = 0;

#[derive(Clone, Debug)]
pub struct Definition {
    pub name: Named,
    pub input: Option<InputSchema>,
    pub vars: Assignments,
    pub output: Template,
    pub verify: bool,
    pub states: Vec<State>,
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
    pub timeout: Option<u64>,
}

#[derive(Clone, Debug, Default)]
pub enum Kind {
    #[default]
    Empty,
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
}

#[derive(Clone, Debug)]
pub struct Call {
    pub node: String,
    pub service: String,
    pub request: Template,
    pub span: Span,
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

#[derive(Clone, Debug)]
pub struct Rule {
    pub event: Event,
    pub when: Option<Expression>,
    pub actions: Vec<Action>,
}

#[derive(Clone, Debug)]
pub enum Action {
    Goto(Target),
    Set(Assignments),
    Run(StateId),
}

impl Transition {
    pub fn to(to: Target, span: Span) -> Self {
        Self { to, when: None, set: Assignments::new(), span }
    }
}

impl Rule {
    /// Whether it ends the state.
    pub fn settles(&self) -> bool {
        self.actions.iter().any(|action| matches!(action, Action::Goto(_)))
    }
}

impl State {
    pub fn regions(&self) -> &[Region] {
        match &self.kind {
            Kind::Scope { regions, .. } => regions,
            _ => &[],
        }
    }

    /// Whether something can happen to it while it is active.
    pub fn has_rules(&self) -> bool {
        !self.rules.is_empty() || self.timeout.is_some()
    }

    /// Where its rules can leave to.
    pub fn escapes(&self) -> impl Iterator<Item = Target> {
        self.rules.iter().flat_map(|rule| &rule.actions).filter_map(|action| match action {
            Action::Goto(target) => Some(*target),
            _ => None,
        })
    }
}

impl Definition {
    pub fn calls(&self) -> impl Iterator<Item = &Call> {
        self.states.iter().filter_map(|state| match &state.kind {
            Kind::Call(call) => Some(call),
            _ => None,
        })
    }

    /// The scopes around a state, innermost first.
    pub fn ancestors(&self, state: StateId) -> impl Iterator<Item = StateId> {
        std::iter::successors(self.states[state].parent, |parent| self.states[*parent].parent)
    }

    /// Turns a state into a scope around a new state that does its work, and returns the new one.
    /// The outer state keeps the transitions and rules, so both have the name that the user wrote.
    pub(crate) fn wrap(&mut self, outer: StateId) -> StateId {
        let inner = self.states.len();
        let name = self.states[outer].name.clone();
        let region = Region { name: name.clone(), start: inner, states: vec![inner] };
        let kind = std::mem::replace(&mut self.states[outer].kind, Kind::Scope { regions: vec![region], result: None });
        let next = vec![Transition::to(Target::End, name.span)];
        let state = State { name, parent: Some(outer), kind, next, ..State::default() };
        for child in state.regions().iter().flat_map(|region| &region.states) {
            self.states[*child].parent = Some(inner);
        }
        self.states.push(state);
        inner
    }
}
