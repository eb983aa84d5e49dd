//! Finds the variables that one thread may write while another uses them. Tokens cannot carry those,
//! so the owner of a scope around both threads keeps them.

use crate::definition::{Action, Definition, Kind, ROOT, Rule, StateId, Uses};
use crate::source::Diagnostic;
use crate::tables::Event;
use std::collections::BTreeSet;

#[derive(Debug)]
pub(crate) struct Sharing {
    pub variable: String,
    /// The outermost scope in which it is shared.
    pub scope: StateId,
    /// The states inside that scope that use it.
    pub users: Vec<StateId>,
}

pub(crate) fn shared_variables(definition: &Definition) -> Vec<Sharing> {
    let deep = definition.deep_uses();
    let mut read = deep[ROOT].reads.clone();
    read.extend(definition.output.reads());
    let conflicts: Vec<BTreeSet<&str>> = (0..deep.len()).map(|scope| conflicts_in(definition, &deep, scope)).collect();
    let mut found = Vec::new();
    for (scope, variables) in conflicts.iter().enumerate() {
        for variable in variables.intersection(&read) {
            if definition.ancestors(scope).any(|outer| conflicts[outer].contains(variable)) {
                continue;
            }
            let uses_it = |state: &StateId| {
                deep[*state].touches(variable)
                    && definition.ancestors(*state).any(|outer| outer == scope)
                    && definition.own_uses(*state).touches(variable)
            };
            found.push(Sharing {
                variable: (*variable).into(),
                scope,
                users: (0..deep.len()).filter(uses_it).collect(),
            });
        }
    }
    found
}

fn conflicts_in<'a>(definition: &'a Definition, deep: &[Uses<'a>], scope: StateId) -> BTreeSet<&'a str> {
    let state = &definition.states[scope];
    let mut conflicts = BTreeSet::new();
    let mut body = Uses::default();
    for region in state.regions() {
        let mut thread = Uses::default();
        region.states.iter().for_each(|member| thread.add(&deep[*member]));
        conflicts.extend(thread.conflicts(&body));
        body.add(&thread);
    }
    // A rule for a fault runs when the rest has stopped. So do the actions of one that settles,
    // but they still see what was written inside.
    let live_rules = || state.rules.iter().filter(|rule| !matches!(rule.event, Event::Fault(_)));
    let uses_of = |rule: &'a Rule| {
        let mut uses = Uses::default();
        uses.rule(rule);
        inline_states(rule).for_each(|inline| uses.add(&deep[inline]));
        uses
    };
    for rule in live_rules() {
        let uses = uses_of(rule);
        if rule.settles() {
            conflicts.extend(body.writes.intersection(&uses.reads));
            continue;
        }
        conflicts.extend(uses.conflicts(&body));
        // A basic inline state reads when it starts and writes when it ends, both through the owner.
        for inline in inline_states(rule).filter(|inline| matches!(definition.states[*inline].kind, Kind::Scope { .. }))
        {
            conflicts.extend(live_rules().flat_map(|other| uses_of(other).conflicts(&deep[inline])));
        }
    }
    conflicts
}

fn inline_states(rule: &Rule) -> impl Iterator<Item = StateId> {
    rule.actions.iter().filter_map(|action| match action {
        Action::Run(inline) => Some(*inline),
        _ => None,
    })
}

impl Sharing {
    pub fn warning(&self, definition: &Definition) -> Diagnostic {
        let message = format!("`{}` is shared: one thread may write it while another uses it", self.variable);
        let mut warning = Diagnostic::warning(message, definition.states[self.scope].name.span)
            .hint("the last write wins, and one node coordinates the states that use it");
        for user in self.users.iter().take(4) {
            let writes = definition.own_uses(*user).writes.contains(self.variable.as_str());
            warning =
                warning.related(definition.states[*user].name.span, if writes { "writes it" } else { "reads it" });
        }
        warning
    }
}
