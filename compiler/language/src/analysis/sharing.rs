//! Finds the variables that tokens cannot carry, because a write and a use of one are not ordered by any
//! token. The owner of a scope around both keeps them.

use super::Analysis;
use crate::definition::{Action, Definition, Join, Kind, ROOT, Rule, State, StateId, Uses};
use crate::net::{Bits, END, EXIT, Net, TaskId};
use crate::source::Diagnostic;
use crate::tables::Event;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Debug)]
pub(crate) struct Sharing {
    pub variable: String,
    /// The outermost scope in which it is shared.
    pub scope: StateId,
    /// The states inside that scope that use it.
    pub users: Vec<StateId>,
    /// The `each` states inside that scope whose elements have copies of their own.
    pub copies: Vec<StateId>,
    /// Its value can depend on timing.
    pub is_racy: bool,
}

/// Variables, and whether each is racy.
type Conflicts<'a> = BTreeMap<&'a str, bool>;

struct Finder<'a> {
    analysis: &'a Analysis,
    definition: &'a Definition,
    deep: Vec<Uses<'a>>,
}

pub(super) fn find(analysis: &Analysis) -> Vec<Sharing> {
    let definition = &analysis.definition;
    let finder = Finder {
        analysis,
        definition,
        deep: definition.deep_uses(),
    };
    let mut read: BTreeSet<&str> = finder.deep.iter().flat_map(|uses| &uses.reads).copied().collect();
    read.extend(definition.output.reads());
    let conflicts: Vec<Conflicts> = (0..definition.states.len())
        .map(|scope| finder.conflicts_in(scope))
        .collect();
    let mut found: Vec<Sharing> = Vec::new();
    let has_policies = |state: StateId| definition.states[state].policies.is_some();
    for (scope, variables) in conflicts.iter().enumerate() {
        for variable in variables.keys().filter(|variable| read.contains(*variable)) {
            if finder
                .scopes_seeing(scope, variable)
                .any(|outer| conflicts[outer].contains_key(variable))
            {
                continue;
            }
            let states = || {
                (0..conflicts.len()).filter(|state| {
                    finder.deep[*state].touches(variable) || finder.copies(*state, variable) || has_policies(*state)
                })
            };
            let inside: Vec<StateId> = states()
                .filter(|state| finder.scopes_seeing(*state, variable).any(|outer| outer == scope))
                .collect();
            let copies: Vec<StateId> = inside
                .iter()
                .copied()
                .chain([scope])
                .filter(|state| finder.copies(*state, variable))
                .collect();
            let is_user = |state: &StateId| {
                has_policies(*state)
                    || definition.own_uses(*state).touches(variable)
                    || (copies.contains(state) && finder.deep[*state].touches(variable))
            };
            found.push(Sharing {
                variable: (*variable).into(),
                scope,
                users: inside.iter().copied().filter(is_user).collect(),
                is_racy: inside
                    .iter()
                    .chain([&scope])
                    .any(|state| conflicts[*state].get(variable) == Some(&true)),
                copies,
            });
        }
    }
    found
}

impl<'a> Finder<'a> {
    /// Whether a state has an `each` whose elements have their own copy of the variable.
    fn copies(&self, id: StateId, variable: &str) -> bool {
        let state = &self.definition.states[id];
        let writes = || {
            state
                .regions()
                .iter()
                .any(|region| self.deep[region.start].writes.contains(variable))
        };
        state
            .each
            .as_ref()
            .is_some_and(|each| each.item == variable || writes())
    }

    /// The scopes around a state in which the name means the same variable as in the state.
    fn scopes_seeing(&self, state: StateId, variable: &str) -> impl Iterator<Item = StateId> {
        let boundary = self
            .definition
            .enclosing_each(state)
            .find(|each| self.copies(*each, variable));
        self.definition
            .ancestors(state)
            .take_while(move |outer| Some(*outer) != boundary)
    }

    fn conflicts_in(&self, scope: StateId) -> Conflicts<'a> {
        let state = &self.definition.states[scope];
        let mut racy = Vec::new();
        let mut ordered = Vec::new();
        let mut body = Uses::default();
        for region in state.regions() {
            let mut thread = Uses::default();
            for member in &region.states {
                thread.add(&self.deep[*member]);
            }
            racy.extend(thread.conflicts(&body));
            body.add(&thread);
            let net = self.analysis.net(region);
            if net.has_threads() {
                racy.extend(self.between_threads(net).into_iter().chain(self.lost_to_aborts(net)));
                ordered.extend(self.passed_by_or_joins(net));
            }
        }
        if let Some(each) = &state.each {
            body.writes.clear();
            body.reads.remove(each.item.as_str());
        } else if let [region] = state.regions()
            && let [only] = region.states[..]
            && let inner = &self.definition.states[only]
            && inner.name == state.name
            && !matches!(inner.kind, Kind::Scope { .. } | Kind::Set(_))
            && inner.store.is_none()
            && (inner.undo.is_none() || inner.call().is_some())
            && inner.next.len() == 1
        {
            // A basic state evaluates its templates on entry, ahead of its own rules.
            body = Uses::default();
        }
        for inline in state.rules.iter().flat_map(Rule::substitutes) {
            body.add(&self.deep[inline]);
        }
        for (name, is_racy) in self.with_rules(scope, &body) {
            if is_racy { &mut racy } else { &mut ordered }.push(name);
        }
        ordered
            .into_iter()
            .map(|name| (name, false))
            .chain(racy.into_iter().map(|name| (name, true)))
            .collect()
    }

    fn with_rules(&self, scope: StateId, body: &Uses<'a>) -> Vec<(&'a str, bool)> {
        let states = &self.definition.states;
        // A rule for a fault runs when the rest has stopped. So do the actions of one that settles,
        // but they still see what was written inside.
        let live_rules = || {
            states[scope]
                .rules
                .iter()
                .filter(|rule| !matches!(rule.event, Event::Fault(_)))
        };
        let uses_of = |rule: &'a Rule| {
            let mut uses = Uses::default();
            uses.rule(rule);
            for inline in rule.inlines() {
                uses.add(&self.deep[inline]);
            }
            uses
        };
        let mut conflicts = Vec::new();
        // A rule tree may be asked at any time, and must see the variables as they then are.
        if let Some(governance) = states[scope].governance() {
            let written = governance
                .writes
                .iter()
                .map(String::as_str)
                .filter(|name| body.touches(name));
            conflicts.extend(body.writes.iter().copied().chain(written).map(|name| (name, false)));
        }
        for rule in live_rules() {
            let uses = uses_of(rule);
            if rule.interrupts() {
                conflicts.extend(body.writes.intersection(&uses.reads).map(|name| (*name, true)));
                continue;
            }
            // What a `redo` writes is meant for its successors, which wait for it.
            let is_racy = !rule.actions.iter().any(|action| matches!(action, Action::Redo { .. }));
            conflicts.extend(uses.conflicts(body).into_iter().map(|name| (name, is_racy)));
            // Other inline states read when they start and write when they end, both through the owner.
            let is_involved = |state: &State| {
                matches!(state.kind, Kind::Scope { .. } | Kind::Set(_))
                    || state.ensures.is_some()
                    || state.undo.is_some()
            };
            for inline in rule.inlines().filter(|inline| is_involved(&states[*inline])) {
                let names = live_rules().flat_map(|other| uses_of(other).conflicts(&self.deep[inline]));
                conflicts.extend(names.map(|name| (name, is_racy)));
            }
        }
        conflicts
    }

    fn uses(&self, net: &Net, task: TaskId) -> &Uses<'a> {
        &self.deep[net.tasks[task].state]
    }

    /// The states that may be at work while one of these spots is marked.
    fn working_beside(net: &Net, spots: impl IntoIterator<Item = usize>) -> impl Iterator<Item = TaskId> {
        let beside = net.alongside(spots);
        (0..net.tasks.len()).filter(move |task| beside.meets(&net.tasks[*task].active()))
    }

    fn between_threads(&self, net: &Net) -> Vec<&'a str> {
        let mut users = BTreeMap::<&str, Bits>::new();
        for (id, task) in net.tasks.iter().enumerate() {
            let uses = self.uses(net, id);
            for name in uses.reads.iter().chain(&uses.writes) {
                users.entry(name).or_default().add(&task.active());
            }
        }
        let mut conflicts = Vec::new();
        for (id, task) in net
            .tasks
            .iter()
            .enumerate()
            .filter(|(id, _)| !self.uses(net, *id).writes.is_empty())
        {
            // An `each` writes as it completes, which is before its last elements outlast it.
            let beside = net.alongside([task.busy]);
            let again = net.is_revisited(id);
            conflicts.extend(
                self.uses(net, id)
                    .writes
                    .iter()
                    .filter(|name| again || users[*name].meets(&beside)),
            );
        }
        conflicts
    }

    /// A write outlives its thread, though the token that carries it is removed.
    fn lost_to_aborts(&self, net: &Net) -> Vec<&'a str> {
        let mut conflicts = Vec::new();
        for (id, task) in net.tasks.iter().enumerate() {
            let victims: Bits = net
                .cancelled_by(id)
                .chain(matches!(task.join, Join::First { cancels_rest: true, .. }).then_some(id))
                .collect();
            if victims.iter().next().is_some() {
                let mut doomed = net.search(victims.iter(), |to| net.predecessors(to));
                doomed.add(&victims);
                let writers = Self::working_beside(net, task.inputs.iter().copied().chain([task.busy]));
                conflicts.extend(self.read_later(net, writers.filter(|writer| doomed.has(*writer)), Some(id)));
            }
        }
        if net.exits_early() {
            conflicts.extend(self.read_later(net, Self::working_beside(net, [EXIT]), None));
        }
        conflicts
    }

    /// An OR-join may start because a thread has turned away, and that thread's writes come before it.
    fn passed_by_or_joins(&self, net: &Net) -> Vec<&'a str> {
        let mut conflicts = Vec::new();
        for (id, task) in net.tasks.iter().enumerate().filter(|(_, task)| task.join == Join::Or) {
            let upstream = net.upstream(id);
            let leaves = |from: &TaskId| {
                net.tasks[*from].outputs().any(|spot| spot == END)
                    || net.successors(*from).any(|to| to != id && !upstream.has(to))
            };
            let leading_to = |tasks: Bits| {
                let mut found = net.search(tasks.iter(), |to| {
                    net.predecessors(to).filter(|from| upstream.has(*from))
                });
                found.add(&tasks);
                found
            };
            let mut turning: Bits = upstream.iter().filter(leaves).collect();
            // Choosing an edge that has a token already is turning away too.
            for input in &task.inputs {
                let may_queue = |from: &TaskId| {
                    let from = &net.tasks[*from];
                    (from.is_place || from.outputs().count() > 1) && net.concurrent[*input].has(from.busy)
                };
                let feeders = leading_to(net.spots[*input].producers.iter().copied().collect());
                turning.add(&feeders.iter().filter(may_queue).collect());
            }
            // Any thread may miss it if a cancellation can remove a token on the way. And a token that it
            // leaves for its next visit has not met those that it takes.
            let loses_tokens =
                (0..net.tasks.len()).any(|other| net.cancelled_by(other).any(|it| it == id || upstream.has(it)));
            let may_turn = if loses_tokens || net.is_revisited(id) {
                upstream.clone()
            } else {
                leading_to(turning)
            };
            let writers = Self::working_beside(net, task.inputs.iter().copied());
            conflicts.extend(self.read_later(net, writers.filter(|writer| may_turn.has(*writer)), Some(id)));
        }
        conflicts
    }

    /// What the writers write that may be read from the state `from` onwards, or after the region.
    fn read_later(&self, net: &Net, writers: impl Iterator<Item = TaskId>, from: Option<TaskId>) -> Vec<&'a str> {
        let definition = self.definition;
        let member = net.tasks[0].state;
        let written: BTreeSet<&str> = writers
            .flat_map(|writer| &self.uses(net, writer).writes)
            .copied()
            .collect();
        if written.is_empty() {
            return Vec::new();
        }
        let runs_again = |scope: StateId| match self.analysis.place_of(scope) {
            Some((outer, task)) => outer.downstream(task).has(task) || outer.is_revisited(task),
            None => scope != ROOT,
        };
        let mut later = from.map(|from| net.downstream(from)).unwrap_or_default();
        if let Some(from) = from {
            later.add(&[from].into_iter().collect());
        }
        let is_earlier = |(task, _): &(TaskId, _)| !later.has(*task) && !definition.ancestors(member).any(runs_again);
        let earlier: Bits = net
            .tasks
            .iter()
            .enumerate()
            .filter(is_earlier)
            .map(|(_, task)| task.state)
            .collect();
        let mut reads = definition.output.reads();
        for state in (0..definition.states.len())
            .filter(|state| !definition.ancestors(*state).chain([*state]).any(|it| earlier.has(it)))
        {
            reads.extend(definition.own_uses(state).reads);
        }
        written.intersection(&reads).copied().collect()
    }
}

impl Sharing {
    pub fn warning(&self, definition: &Definition) -> Diagnostic {
        let message = format!(
            "`{}` is shared: one thread may write it while another uses it, or aborts that thread",
            self.variable
        );
        let mut warning = Diagnostic::warning(message, definition.states[self.scope].name.span)
            .hint("the last write wins, and one node coordinates the states that use it");
        let in_rules =
            Some(&self.scope).filter(|scope| definition.own_uses(**scope).touches(&self.variable) && **scope != ROOT);
        for user in self.users.iter().take(4).chain(in_rules) {
            let writes = definition.own_uses(*user).writes.contains(self.variable.as_str());
            warning = warning.related(
                definition.states[*user].name.span,
                if writes { "writes it" } else { "reads it" },
            );
        }
        warning
    }
}
