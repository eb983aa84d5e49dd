//! Which variables the parts of a definition read and write.

use super::{Action, Definition, Kind, Rule, StateId, Undo};
use crate::data::{Expression, Template, builtin};
use crate::tables::{Assignments, Trigger};
use std::collections::BTreeSet;

/// Built-in names are left out: nothing assigns them, so they never conflict.
#[derive(Clone, Debug, Default)]
pub(crate) struct Uses<'a> {
    pub reads: BTreeSet<&'a str>,
    pub writes: BTreeSet<&'a str>,
    /// What is read in full detail, built-in names included.
    pub paths: BTreeSet<&'a [String]>,
}

impl<'a> Uses<'a> {
    pub fn touches(&self, name: &str) -> bool {
        self.reads.contains(name) || self.writes.contains(name)
    }

    pub fn add(&mut self, other: &Self) {
        self.reads.extend(&other.reads);
        self.writes.extend(&other.writes);
        self.paths.extend(&other.paths);
    }

    /// The variables that one side writes and the other uses.
    pub fn conflicts(&self, other: &Self) -> Vec<&'a str> {
        let ours = self.writes.iter().filter(|name| other.touches(name));
        ours.chain(other.writes.intersection(&self.reads)).copied().collect()
    }

    fn expression(&mut self, expression: &'a Expression) {
        self.reads.extend(
            expression
                .reads()
                .iter()
                .map(String::as_str)
                .filter(|name| !builtin::ALL.contains(name)),
        );
        self.paths.extend(expression.paths().iter().map(Vec::as_slice));
    }

    pub fn template(&mut self, template: &'a Template) {
        template.each_expression(&mut |expression| self.expression(expression));
    }

    fn condition(&mut self, condition: &'a Option<Expression>) {
        for condition in condition.iter() {
            self.expression(condition);
        }
    }

    fn assignments(&mut self, assignments: &'a Assignments) {
        for (name, template) in assignments {
            self.writes.insert(name);
            self.template(template);
        }
    }

    /// What the owner evaluates for a rule, which leaves out its inline states.
    pub fn rule(&mut self, rule: &'a Rule) {
        rule.each_expression(&mut |expression| self.expression(expression));
        for action in &rule.actions {
            if let Action::Set(assignments) = action {
                self.assignments(assignments);
            }
        }
    }

    fn undo(&mut self, undo: &'a Undo) {
        let mut own = Self::default();
        own.template(&undo.call.request);
        own.reads.retain(|name| Some(*name) != undo.store.as_deref());
        self.add(&own);
    }
}

impl Definition {
    /// The variables that a state itself reads or writes.
    pub fn variables_of(&self, state: StateId) -> BTreeSet<&str> {
        let Uses { reads, writes, .. } = self.own_uses(state);
        &reads | &writes
    }

    /// What a state itself evaluates, which leaves out the states inside it.
    pub(crate) fn own_uses(&self, state: StateId) -> Uses<'_> {
        let state = &self.states[state];
        let mut uses = Uses::default();
        match &state.kind {
            Kind::Call(call) => [&call.request]
                .into_iter()
                .chain(&call.reply)
                .chain(&call.brief)
                .for_each(|it| uses.template(it)),
            Kind::Scope {
                result: Some(template), ..
            }
            | Kind::Fail(template) => uses.template(template),
            Kind::Wait(pause) => uses.template(pause.template()),
            Kind::Set(assignments) => uses.assignments(assignments),
            Kind::Empty
            | Kind::Pass
            | Kind::Place
            | Kind::Receive { .. }
            | Kind::Scope { .. }
            | Kind::Rewind { .. }
            | Kind::Consult => {}
        }
        for template in state.trigger.iter().flat_map(Trigger::templates) {
            uses.template(template);
        }
        if let Some(governance) = state.governance() {
            // It may leave them as they are.
            uses.reads.extend(governance.writes.iter().map(String::as_str));
            uses.writes.extend(governance.writes.iter().map(String::as_str));
            for template in governance.templates() {
                uses.template(template);
            }
        }
        if let Some(each) = &state.each {
            for template in each.bounds.templates().chain([&each.items]) {
                uses.template(template);
            }
        }
        if let Some(undo) = &state.undo {
            uses.undo(undo);
        }
        // Policies see what their thread has, which is no reason to share anything.
        uses.paths.extend(
            state
                .policies
                .iter()
                .flat_map(|policies| &policies.in_reach)
                .map(Vec::as_slice),
        );
        uses.condition(&state.requires);
        uses.condition(&state.ensures);
        uses.condition(&state.repeat_while);
        uses.condition(&state.repeat_until);
        uses.writes.extend(state.store.as_deref());
        for transition in &state.next {
            uses.condition(&transition.when);
            uses.assignments(&transition.set);
        }
        for rule in &state.rules {
            uses.rule(rule);
        }
        uses
    }

    /// For each state of a lowered definition, its own uses and those of everything inside it, as seen
    /// from outside: what the elements of an `each` write is private to them.
    pub(crate) fn deep_uses(&self) -> Vec<Uses<'_>> {
        let mut deep = vec![Uses::default(); self.states.len()];
        for state in 0..self.states.len() {
            let mut uses = self.own_uses(state);
            for holder in [state].into_iter().chain(self.ancestors(state)) {
                deep[holder].add(&uses);
                let outer = self.states[holder].parent.filter(|_| !self.states[holder].inline);
                if let Some(each) = outer.and_then(|outer| self.states[outer].each.as_ref()) {
                    uses.writes.clear();
                    uses.reads.remove(each.item.as_str());
                }
            }
        }
        deep
    }
}
