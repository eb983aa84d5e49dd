//! Event-condition-action rules. A definition and an owner's table have the same ones, and differ only in
//! how they name a way out (`Way`), an inline state (`Inline`) and a state inside the owner (`Named`).

use super::{Assignments, CoordinatorId, StepId};
use crate::data::{Expression, Template, format_duration};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule<Way = StepId, Inline = StepId, Named = Selection> {
    pub event: Event,
    pub when: Option<Expression>,
    /// Must hold of the result of a `retry` or an `instead`, for it to count as completed.
    pub ensures: Option<Expression>,
    pub actions: Vec<Action<Way, Inline, Named>>,
    /// The policy that it comes from.
    pub policy: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Signal(String),
    /// Milliseconds since the state became active.
    After(u64),
    /// When this gives, as the state becomes active. Only imported tasks have these.
    At(Template),
    /// Fault types, where `any` matches all.
    Fault(Vec<String>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Action<Way = StepId, Inline = StepId, Named = Selection> {
    Goto(Way),
    Set(Assignments),
    Run(Inline),
    Alert(Template),
    Retry(Retry),
    /// Runs all these at once, and the first to complete stands for the state.
    Instead(Vec<Inline>),
    Skip(Template),
    Back {
        checkpoint: String,
        times: u32,
        way: Way,
    },
    /// Renders to `{type, message, data}`.
    Raise(Option<Template>),
    Rollback,
    Cancel {
        undoes: bool,
    },
    Freeze,
    Undo(Option<Named>),
    Redo {
        state: Named,
        copy: Inline,
    },
    /// Passes over the rest of a policy set's rules.
    Decline,
    /// Goes on at a later action, unless the condition holds. A `switch` is made of these.
    Jump {
        unless: Option<Expression>,
        to: usize,
    },
}

/// Times are milliseconds.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Retry {
    pub times: u32,
    pub delay: u64,
    pub backoff: f64,
    pub max_delay: u64,
}

/// A state inside an owner, for `undo` and `redo`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Selection {
    pub state: String,
    /// It and the states inside it, and the nodes that record their undo records.
    pub states: BTreeSet<String>,
    pub keepers: BTreeSet<String>,
    /// What may come after it, and where those are coordinated.
    pub successors: Vec<CoordinatorId>,
    pub nodes: BTreeSet<String>,
}

impl Event {
    pub fn is_timer(&self) -> bool {
        matches!(self, Self::After(_) | Self::At(_))
    }

    pub fn matches_fault(&self, kind: &str) -> bool {
        matches!(self, Self::Fault(types) if types.iter().any(|wanted| wanted == "any" || wanted == kind))
    }
}

impl std::fmt::Display for Event {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Signal(name) => write!(out, "signal({name})"),
            Self::After(delay) => write!(out, "after({})", format_duration(*delay)),
            Self::At(_) => out.write_str("timer"),
            Self::Fault(types) => write!(out, "fault({})", types.join(", ")),
        }
    }
}

impl Retry {
    /// The pause before a retry, counted from 1. `jitter`, from 0 to 1, adds up to a quarter.
    pub fn pause(&self, retry: u32, jitter: f64) -> u64 {
        let plain = self.delay as f64 * self.backoff.powi(retry.saturating_sub(1).min(1000) as i32);
        ((plain * (1.0 + jitter / 4.0)) as u64).min(self.max_delay)
    }
}

impl<Way: Copy, Inline: Copy, Named> Action<Way, Inline, Named> {
    /// As it is written, and as the trace shows it.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Goto(_) => "goto",
            Self::Set(_) => "set",
            Self::Run(_) => "run",
            Self::Alert(_) => "alert",
            Self::Retry(_) => "retry",
            Self::Instead(contenders) if contenders.len() > 1 => "race",
            Self::Instead(_) => "instead",
            Self::Skip(_) => "skip",
            Self::Back { .. } => "back",
            Self::Raise(_) => "raise",
            Self::Rollback => "rollback",
            Self::Cancel { .. } => "cancel",
            Self::Freeze => "freeze",
            Self::Undo(_) => "undo",
            Self::Redo { .. } => "redo",
            Self::Decline => "continue",
            Self::Jump { .. } => "switch",
        }
    }

    pub(crate) fn always_settles(&self) -> bool {
        matches!(self, Self::Goto(_) | Self::Skip(_) | Self::Freeze) || self.gives_up()
    }

    /// Whether it ends the state with no way on.
    pub(crate) fn gives_up(&self) -> bool {
        matches!(self, Self::Raise(_) | Self::Rollback | Self::Cancel { .. })
    }

    /// Whether it needs the state's work to have stopped.
    pub fn interrupts(&self) -> bool {
        self.always_settles()
            || matches!(
                self,
                Self::Retry(_) | Self::Instead(_) | Self::Back { .. } | Self::Undo(None)
            )
    }

    pub fn escape(&self) -> Option<Way> {
        if let Self::Goto(way) | Self::Back { way, .. } = self {
            Some(*way)
        } else {
            None
        }
    }

    pub fn inlines(&self) -> &[Inline] {
        match self {
            Self::Run(inline) | Self::Redo { copy: inline, .. } => std::slice::from_ref(inline),
            Self::Instead(contenders) => contenders,
            _ => &[],
        }
    }

    pub fn named(&self) -> Option<&Named> {
        if let Self::Undo(Some(state)) | Self::Redo { state, .. } = self {
            Some(state)
        } else {
            None
        }
    }

    /// The same action, in other terms.
    pub fn translate<Terms: Translation<Way, Inline, Named>>(
        &self,
        terms: &mut Terms,
    ) -> Action<Terms::Way, Terms::Inline, Terms::Named> {
        match self {
            Self::Goto(way) => Action::Goto(terms.way(*way)),
            Self::Set(assignments) => Action::Set(assignments.clone()),
            Self::Run(inline) => Action::Run(terms.inline(*inline)),
            Self::Alert(message) => Action::Alert(message.clone()),
            Self::Retry(retry) => Action::Retry(*retry),
            Self::Instead(contenders) => Action::Instead(contenders.iter().map(|it| terms.inline(*it)).collect()),
            Self::Skip(result) => Action::Skip(result.clone()),
            Self::Back { checkpoint, times, way } => Action::Back {
                checkpoint: checkpoint.clone(),
                times: *times,
                way: terms.way(*way),
            },
            Self::Raise(fault) => Action::Raise(fault.clone()),
            Self::Rollback => Action::Rollback,
            Self::Cancel { undoes } => Action::Cancel { undoes: *undoes },
            Self::Freeze => Action::Freeze,
            Self::Decline => Action::Decline,
            Self::Undo(state) => Action::Undo(state.as_ref().map(|state| terms.named(state))),
            Self::Redo { state, copy } => Action::Redo {
                state: terms.named(state),
                copy: terms.inline(*copy),
            },
            Self::Jump { unless, to } => Action::Jump {
                unless: unless.clone(),
                to: *to,
            },
        }
    }
}

/// Gives new names to what actions refer to.
pub trait Translation<Way, Inline, Named> {
    type Way;
    type Inline;
    type Named;
    fn way(&mut self, way: Way) -> Self::Way;
    fn inline(&mut self, inline: Inline) -> Self::Inline;
    fn named(&mut self, state: &Named) -> Self::Named;
}

impl Action {
    pub(super) fn routes_mut(&mut self) -> &mut [StepId] {
        match self {
            Self::Goto(step) | Self::Run(step) | Self::Back { way: step, .. } | Self::Redo { copy: step, .. } => {
                std::slice::from_mut(step)
            }
            Self::Instead(contenders) => contenders,
            _ => &mut [],
        }
    }
}

impl<Way: Copy, Inline: Copy, Named> Rule<Way, Inline, Named> {
    /// Whether it aborts the state's work. For a signal or a timer, such a rule is sure to settle.
    pub fn interrupts(&self) -> bool {
        self.actions.iter().any(Action::interrupts)
    }

    pub fn may_retry(&self) -> bool {
        self.actions
            .iter()
            .any(|action| matches!(action, Action::Retry(_) | Action::Freeze))
    }

    pub fn escapes(&self) -> impl Iterator<Item = Way> {
        self.actions.iter().filter_map(Action::escape)
    }

    pub fn inlines(&self) -> impl Iterator<Item = Inline> {
        self.actions.iter().flat_map(Action::inlines).copied()
    }

    /// The inline states that may take the place of the state's work.
    pub fn substitutes(&self) -> impl Iterator<Item = Inline> {
        self.actions
            .iter()
            .filter(|action| matches!(action, Action::Instead(_)))
            .flat_map(Action::inlines)
            .copied()
    }

    /// For each action, and then for the end of the list, whether the rule can get there.
    pub fn reachable(&self) -> Vec<bool> {
        let mut reached = vec![false; self.actions.len() + 1];
        reached[0] = true;
        for (at, action) in self.actions.iter().enumerate() {
            if let Action::Jump { to, .. } = action {
                reached[*to] |= reached[at];
            }
            let stops = action.always_settles() || matches!(action, Action::Jump { unless: None, .. });
            reached[at + 1] |= reached[at] && !stops;
        }
        reached
    }

    pub(crate) fn always_settles(&self) -> bool {
        !self.reachable()[self.actions.len()]
    }

    pub(super) fn is_well_formed(&self) -> bool {
        self.actions.iter().enumerate().all(|(at, action)| match action {
            Action::Jump { to, .. } => (at + 1..=self.actions.len()).contains(to),
            Action::Instead(contenders) => !contenders.is_empty(),
            _ => true,
        })
    }

    /// Everything that the owner evaluates for it.
    pub fn each_expression<'a>(&'a self, visit: &mut impl FnMut(&'a Expression)) {
        self.when.iter().chain(&self.ensures).for_each(&mut *visit);
        if let Event::At(time) = &self.event {
            time.each_expression(visit)
        }
        for action in &self.actions {
            match action {
                Action::Set(assignments) => assignments.iter().for_each(|(_, value)| value.each_expression(visit)),
                Action::Alert(template) | Action::Skip(template) | Action::Raise(Some(template)) => {
                    template.each_expression(visit)
                }
                Action::Jump {
                    unless: Some(condition),
                    ..
                } => visit(condition),
                _ => {}
            }
        }
    }

    pub fn translate<Terms: Translation<Way, Inline, Named>>(
        &self,
        terms: &mut Terms,
    ) -> Rule<Terms::Way, Terms::Inline, Terms::Named> {
        Rule {
            event: self.event.clone(),
            when: self.when.clone(),
            ensures: self.ensures.clone(),
            actions: self.actions.iter().map(|action| action.translate(terms)).collect(),
            policy: self.policy.clone(),
        }
    }
}
