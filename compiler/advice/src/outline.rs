//! The states as they were written, and how control flows between them.

use selfserv_language::definition::{Action, Definition, Kind, ROOT, Rule, State, StateId, Target};
use selfserv_language::tables::SplitMode;
use std::collections::{BTreeMap, BTreeSet};

pub type States = BTreeSet<StateId>;

/// How a state stands to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Before,
    After,
    Parallel,
    Alternative,
}

/// The reader adds states for `back`, `goto` and `redo`. Here each is folded into the written one that it serves.
pub struct Outline {
    pub definition: Definition,
    /// The name of an inline state gives the state whose rule runs it.
    names: BTreeMap<String, StateId>,
    written: Vec<StateId>,
    /// By `next` and `goto`, but not by `back`.
    pub next: Vec<Vec<Target>>,
    pub previous: Vec<States>,
    /// Whether it may send on more than one token.
    pub forks: Vec<bool>,
    in_cycle: Vec<bool>,
}

impl std::ops::Index<StateId> for Outline {
    type Output = State;

    fn index(&self, state: StateId) -> &State {
        &self.definition.states[state]
    }
}

pub fn catches(rule: &Rule, faults: &BTreeSet<String>) -> bool {
    faults.iter().any(|fault| rule.event.matches_fault(fault))
}

impl Outline {
    pub fn new(definition: &Definition) -> Self {
        let states = &definition.states;
        let count = definition.states.len();
        let host = |id| {
            let inline = [id]
                .into_iter()
                .chain(definition.ancestors(id))
                .filter(|it| states[*it].inline)
                .last();
            inline.and_then(|inline| states[inline].parent)
        };
        let mut names = BTreeMap::new();
        let mut written = vec![ROOT; count];
        let (listed, inline): (Vec<_>, Vec<_>) = (1..count).partition(|id| host(*id).is_none());
        for &id in &listed {
            written[id] = *names.entry(states[id].name.text.clone()).or_insert(id);
        }
        for id in inline {
            written[id] = host(id).unwrap_or(ROOT);
            names.entry(states[id].name.text.clone()).or_insert(written[id]);
        }
        let mut next = vec![Vec::new(); count];
        let mut previous = vec![States::new(); count];
        let mut forks = vec![false; count];
        for id in listed
            .into_iter()
            .filter(|id| !matches!(states[*id].kind, Kind::Rewind { .. }))
        {
            let state = &states[id];
            let from = written[id];
            let goes_on = !matches!(state.kind, Kind::Fail(_)) || state.has_rules();
            let gotos = state
                .actions()
                .filter_map(|it| if let Action::Goto(to) = it { Some(*to) } else { None });
            for target in state.next.iter().filter(|_| goes_on).map(|next| next.to).chain(gotos) {
                let target = match target {
                    Target::State(to) if to != from && written[to] == from => continue,
                    Target::State(to) => {
                        previous[written[to]].insert(from);
                        Target::State(written[to])
                    }
                    other => other,
                };
                if !next[from].contains(&target) {
                    next[from].push(target);
                }
            }
            forks[from] |= state.split != SplitMode::Xor && state.next.len() > 1;
            forks[from] |= state.next.iter().any(|next| next.threads > 1);
        }
        let definition = definition.clone();
        let mut outline = Self {
            definition,
            names,
            written,
            next,
            previous,
            forks,
            in_cycle: Vec::new(),
        };
        outline.in_cycle = outline.find_cycles();
        outline
    }

    /// Peels off the states that nothing leads to or that lead nowhere, until only loops are left.
    fn find_cycles(&self) -> Vec<bool> {
        let mut left = vec![true; self.next.len()];
        let mut open: Vec<StateId> = (0..left.len()).collect();
        while let Some(state) = open.pop() {
            let mut before = self.previous[state].iter();
            let mut after = self.successors(state);
            if left[state] && !(before.any(|it| left[*it]) && after.any(|it| left[it])) {
                left[state] = false;
                open.extend(self.previous[state].iter().copied().chain(self.successors(state)));
            }
        }
        left
    }

    pub fn named(&self, name: &str) -> Option<StateId> {
        self.names.get(name).copied()
    }

    /// The states whose rules the trace shows under this name. A state may share that of the top level.
    pub fn owners(&self, name: &str) -> impl Iterator<Item = StateId> {
        let listed = self.named(name).filter(|state| self.name(*state) == name);
        listed.into_iter().chain(
            self.definition
                .states
                .first()
                .filter(|top| top.name.text == name)
                .map(|_| ROOT),
        )
    }

    pub fn name(&self, state: StateId) -> &str {
        &self[state].name.text
    }

    /// A state and the scopes around it, innermost first.
    pub fn outwards(&self, state: StateId) -> impl Iterator<Item = StateId> {
        [state].into_iter().chain(self.definition.ancestors(state))
    }

    pub fn is_within(&self, state: StateId, scope: StateId) -> bool {
        self.outwards(state).any(|outer| outer == scope)
    }

    /// The child of `scope` that is `state` or has it inside.
    pub fn child_towards(&self, scope: StateId, state: StateId) -> Option<StateId> {
        self.outwards(state).find(|inner| self[*inner].parent == Some(scope))
    }

    /// The innermost scope that has all these inside it.
    pub fn scope_around(&self, states: &States) -> Option<StateId> {
        let mut scopes = self.definition.ancestors(*states.first()?);
        scopes.find(|scope| {
            states
                .iter()
                .all(|state| state != scope && self.is_within(*state, *scope))
        })
    }

    /// These states and the written ones inside them.
    pub fn family(&self, states: impl IntoIterator<Item = StateId>) -> States {
        let all = states.into_iter().flat_map(|state| self.definition.family(state));
        all.filter(|state| self.written[*state] == *state).collect()
    }

    pub fn children(&self, scope: StateId) -> impl Iterator<Item = StateId> {
        let all = self[scope].regions().iter().flat_map(|region| &region.states).copied();
        all.filter(|state| self.written[*state] == *state)
    }

    /// The first state of the region that a state is in.
    pub fn start_beside(&self, state: StateId) -> Option<StateId> {
        Some(self[self[state].parent?].regions().get(self[state].region)?.start)
    }

    /// Whether it deals with the world itself, so that another attempt may go differently.
    pub fn is_task(&self, state: StateId) -> bool {
        matches!(self[state].kind, Kind::Call(_) | Kind::Wait(_) | Kind::Receive { .. })
    }

    pub fn has_task(&self, state: StateId) -> bool {
        self.is_task(state) || self.children(state).any(|child| self.has_task(child))
    }

    /// Whether it may run several times in one attempt at `scope`.
    pub fn repeats_in(&self, state: StateId, scope: StateId) -> bool {
        let loops = |state: StateId| self[state].each.is_some() || self[state].repeats();
        loops(scope)
            || self
                .outwards(state)
                .take_while(|it| *it != scope)
                .any(|it| loops(it) || self.in_cycle[it])
    }

    pub fn successors(&self, state: StateId) -> impl Iterator<Item = StateId> {
        self.next[state].iter().filter_map(|target| {
            if let Target::State(to) = target {
                Some(*to)
            } else {
                None
            }
        })
    }

    /// `from` and what follows it, going on only from the states that `passes`.
    pub fn downstream(&self, from: StateId, passes: impl Fn(StateId) -> bool) -> States {
        search([from], |state| {
            self.successors(state).filter(|_| passes(state)).collect()
        })
    }

    /// `from` and what leads there, going on only from the states that `passes`.
    pub fn upstream(&self, from: impl IntoIterator<Item = StateId>, passes: impl Fn(StateId) -> bool) -> States {
        search(from, |state| {
            self.previous[state].iter().copied().filter(|_| passes(state)).collect()
        })
    }

    /// How each sibling, in any region, stands to a state.
    pub fn siblings(&self, state: StateId) -> Vec<(StateId, Relation)> {
        let before = self.upstream([state], |_| true);
        let after = self.downstream(state, |_| true);
        let mut beside = States::new();
        for &fork in before.iter().filter(|fork| self.forks[**fork] && **fork != state) {
            let branches = self
                .successors(fork)
                .map(|first| self.downstream(first, |it| it != fork));
            beside.extend(branches.filter(|branch| !branch.contains(&state)).flatten());
        }
        let relation = |sibling| match sibling {
            _ if before.contains(&sibling) => Relation::Before,
            _ if after.contains(&sibling) => Relation::After,
            _ if beside.contains(&sibling) || self[sibling].region != self[state].region => Relation::Parallel,
            _ => Relation::Alternative,
        };
        let all = self[state].parent.into_iter().flat_map(|scope| self.children(scope));
        all.filter(|sibling| *sibling != state)
            .map(|sibling| (sibling, relation(sibling)))
            .collect()
    }

    /// The siblings of a state and of each scope around it, inside `scope`. The nearest come first.
    pub fn surroundings(&self, state: StateId, scope: StateId) -> Vec<(StateId, Relation)> {
        self.outwards(state)
            .take_while(|outer| *outer != scope)
            .flat_map(|outer| self.siblings(outer))
            .collect()
    }

    /// The variables that a state itself assigns, leaving out its rules.
    pub fn writes(&self, state: StateId) -> BTreeSet<&str> {
        let state = &self[state];
        let own = if let Kind::Set(assignments) = &state.kind {
            &assignments[..]
        } else {
            &[]
        };
        let assigned = own.iter().chain(state.next.iter().flat_map(|next| &next.set));
        assigned
            .map(|(name, _)| name.as_str())
            .chain(state.store.as_deref())
            .collect()
    }

    /// A state with those that were added for it, and those that its rules run.
    pub fn pieces(&self, state: StateId) -> impl Iterator<Item = StateId> {
        (0..self.written.len()).filter(move |piece| self.written[*piece] == state)
    }

    /// The states, of any kind, that are these or are inside them or serve them.
    pub fn all_within(&self, states: &States) -> States {
        let family = self.family(states.iter().copied());
        (0..self.written.len())
            .filter(|piece| family.contains(&self.written[*piece]))
            .collect()
    }
}

fn search(from: impl IntoIterator<Item = StateId>, step: impl Fn(StateId) -> Vec<StateId>) -> States {
    let mut open: Vec<StateId> = from.into_iter().collect();
    let mut found: States = open.iter().copied().collect();
    while let Some(state) = open.pop() {
        open.extend(step(state).into_iter().filter(|next| found.insert(*next)));
    }
    found
}
