//! Which variables the parts of a definition read and write.

use super::{Action, Definition, Kind, Rule, StateId};
use crate::data::{Expression, Template, builtin};
use crate::tables::Assignments;
use std::collections::BTreeSet;

/// Built-in names are left out: nothing assigns them, so they never conflict.
#[derive(Clone, Debug, Default)]
pub(crate) struct Uses<'a> {
    pub reads: BTreeSet<&'a str>,
    pub writes: BTreeSet<&'a str>,
}

impl<'a> Uses<'a> {
    pub fn touches(&self, name: &str) -> bool {
        self.reads.contains(name) || self.writes.contains(name)
    }

    pub fn add(&mut self, other: &Self) {
        self.reads.extend(&other.reads);
        self.writes.extend(&other.writes);
    }

    /// The variables that one side writes and the other uses.
    pub fn conflicts(&self, other: &Self) -> Vec<&'a str> {
        let ours = self.writes.iter().filter(|name| other.touches(name));
        ours.chain(other.writes.intersection(&self.reads)).copied().collect()
    }

    fn read(&mut self, names: impl IntoIterator<Item = &'a str>) {
        self.reads.extend(names.into_iter().filter(|name| !builtin::ALL.contains(name)));
    }

    pub fn template(&mut self, template: &'a Template) {
        self.read(template.reads());
    }

    fn condition(&mut self, condition: &'a Option<Expression>) {
        self.read(condition.iter().flat_map(Expression::reads).map(String::as_str));
    }

    fn assignments(&mut self, assignments: &'a Assignments) {
        for (name, template) in assignments {
            self.writes.insert(name);
            self.template(template);
        }
    }

    /// What the owner evaluates for a rule, which leaves out its inline states.
    pub fn rule(&mut self, rule: &'a Rule) {
        self.condition(&rule.when);
        for action in &rule.actions {
            if let Action::Set(assignments) = action {
                self.assignments(assignments);
            }
        }
    }
}

impl Definition {
    /// What a state itself evaluates, which leaves out the states inside it.
    pub(crate) fn own_uses(&self, state: StateId) -> Uses<'_> {
        let state = &self.states[state];
        let mut uses = Uses::default();
        match &state.kind {
            Kind::Call(call) => uses.template(&call.request),
            Kind::Scope { result: Some(template), .. } | Kind::Fail(template) => uses.template(template),
            Kind::Wait(pause) => uses.template(pause.template()),
            Kind::Set(assignments) => uses.assignments(assignments),
            Kind::Empty | Kind::Receive { .. } | Kind::Scope { .. } => {}
        }
        uses.writes.extend(state.store.as_deref());
        for transition in &state.next {
            uses.condition(&transition.when);
            uses.assignments(&transition.set);
        }
        state.rules.iter().for_each(|rule| uses.rule(rule));
        uses
    }

    /// For each state, its own uses and those of everything inside it.
    pub(crate) fn deep_uses(&self) -> Vec<Uses<'_>> {
        let mut deep = vec![Uses::default(); self.states.len()];
        for state in 0..self.states.len() {
            let own = self.own_uses(state);
            self.ancestors(state).chain([state]).for_each(|holder| deep[holder].add(&own));
        }
        deep
    }
}
