//! Works out which states need a coordinator of their own, and which must be coordinated together because
//! one decision reads them all. Such a group is as small as the concurrency relation allows: it has the
//! spots that may be marked when the decision is made, and the states that put tokens there, so that none
//! of those tokens is ever in flight.

use super::undo_records::UndoRecords;
use crate::analysis::Analysis;
use crate::definition::{Join, Kind, ROOT, StateId};
use crate::net::{Bits, Block, EXIT, Net, TaskId};
use crate::tables::{Event, Growth, Trigger};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub(super) struct Needs {
    /// Scopes with an owner.
    pub owned: BTreeSet<StateId>,
    /// States that are left on a node of their own, rather than within a predecessor's route.
    pub pinned: BTreeSet<StateId>,
    pub groups: Vec<Group>,
    /// Splits that tell their OR-join how many threads to expect, and that join.
    pub counted: BTreeMap<StateId, StateId>,
    pub wakes: BTreeMap<StateId, BTreeSet<StateId>>,
}

/// Coordinators that must share a node.
#[derive(Default)]
pub(super) struct Group {
    pub members: BTreeSet<StateId>,
    pub reasons: Vec<String>,
}

impl Needs {
    pub fn new(analysis: &Analysis, undo_records: &UndoRecords) -> Self {
        let mut planner = Planner {
            analysis,
            needs: Self::default(),
        };
        let states = &analysis.definition.states;
        let mut locks = BTreeMap::<&str, Vec<StateId>>::new();
        for (id, state) in states.iter().enumerate() {
            if id == ROOT
                || state.has_rules()
                || state.each.is_some()
                || state.trigger.is_some()
                || state.requires.is_some()
            {
                planner.hold(id);
            }
            for lock in &state.locks {
                locks.entry(&lock.text).or_default().push(id);
            }
        }
        for id in undo_records.needing_coordinators(&analysis.definition) {
            planner.hold(id);
        }
        for (lock, holders) in locks {
            planner.group(holders, [], format!("they take the lock `{lock}`"));
        }
        for net in &analysis.nets {
            planner.region(net);
        }
        planner.share_variables();
        planner.needs
    }
}

struct Planner<'a> {
    analysis: &'a Analysis,
    needs: Needs,
}

impl Planner<'_> {
    fn name(&self, id: StateId) -> &str {
        &self.analysis.definition.states[id].name.text
    }

    /// Gives a state a coordinator that sees it both entered and left.
    fn hold(&mut self, id: StateId) {
        if self.analysis.definition.states[id].is_scope() {
            &mut self.needs.owned
        } else {
            &mut self.needs.pinned
        }
        .insert(id);
    }

    fn group(
        &mut self,
        held: impl IntoIterator<Item = StateId>,
        left: impl IntoIterator<Item = StateId>,
        reason: String,
    ) {
        let mut members: BTreeSet<StateId> = held.into_iter().collect();
        for member in members.iter() {
            self.hold(*member);
        }
        members.extend(left.into_iter().inspect(|member| self.needs.pinned.extend([*member])));
        self.needs.groups.push(Group {
            members,
            reasons: vec![reason],
        });
    }

    /// Groups a state with all that hold or fill these spots, and gives the holders.
    fn observe(&mut self, net: &Net, observer: TaskId, spots: &Bits, reason: String) -> Vec<StateId> {
        let state = |task: TaskId| net.tasks[task].state;
        let holders: Vec<StateId> = spots
            .iter()
            .filter_map(|spot| net.spots[spot].holder)
            .map(state)
            .collect();
        let producers = spots
            .iter()
            .flat_map(|spot| &net.spots[spot].producers)
            .map(|task| state(*task));
        self.group(holders.iter().copied(), producers.chain([state(observer)]), reason);
        holders
    }

    fn wake(&mut self, causes: impl IntoIterator<Item = StateId>, sleeper: StateId) {
        for cause in causes {
            self.needs.wakes.entry(cause).or_default().extend([sleeper]);
        }
    }

    fn region(&mut self, net: &Net) {
        let scope = self.analysis.scope_of(net);
        if net.exits_early() || net.verdict.leaves_traces {
            self.hold(scope);
        }
        let counted = counted_blocks(net);
        let state = |task: TaskId| net.tasks[task].state;
        self.needs.counted.extend(
            counted
                .iter()
                .filter_map(|block| Some((state(block.split), state(block.join?)))),
        );
        for (id, task) in net.tasks.iter().enumerate() {
            let name = self.name(task.state).to_owned();
            let is_counted = counted.iter().any(|block| block.join == Some(id));
            if (task.join != Join::Xor && !is_counted)
                || (self.analysis.definition.states[task.state].is_scope() && net.is_revisited(id))
            {
                self.hold(task.state);
            }
            if task.is_place {
                let consumers: Vec<StateId> = net.successors(id).map(state).collect();
                self.group(
                    consumers.iter().copied().chain([task.state]),
                    [],
                    format!("they take tokens from the place `{name}`"),
                );
                // When one takes the token, the others stop waiting for their time or signal.
                for waiter in consumers
                    .iter()
                    .filter(|consumer| self.analysis.definition.states[**consumer].trigger.is_some())
                    .collect::<Vec<_>>()
                {
                    self.wake(consumers.iter().copied().filter(|other| other != waiter), *waiter);
                }
            }
            if task.join == Join::Or && !is_counted {
                let awaited = awaited(net, id);
                let holders = self.observe(net, id, &awaited, format!("the OR-join `{name}` waits on them"));
                // A place loses its token without acting itself, when a time or a signal comes.
                let takers = awaited
                    .iter()
                    .flat_map(|spot| &net.spots[spot].consumers)
                    .map(|task| state(*task));
                self.wake(
                    holders.into_iter().chain(takers).filter(|holder| *holder != task.state),
                    task.state,
                );
            }
            if let Some(milestone) = task.during {
                let spots = net
                    .alongside(task.inputs.iter().copied())
                    .both(&[net.tasks[milestone].busy].into_iter().collect());
                let reason = format!("`{name}` starts only during `{}`", self.name(state(milestone)));
                self.observe(net, id, &spots, reason.clone());
                self.group([task.state, state(milestone)], [], reason);
                self.wake([state(milestone)], task.state);
            }
            let emptied = net.emptied_by(id);
            if emptied.iter().next().is_some() {
                self.observe(net, id, &emptied, format!("`{name}` cancels them"));
            }
            let touched: Vec<StateId> = net
                .aborted_by(id)
                .filter(|target| task.touches.contains(target))
                .map(state)
                .collect();
            if !touched.is_empty() {
                self.group(touched, [task.state], format!("`{name}` completes or closes them"));
            }
        }
        if net.may_get_stuck() {
            let reason = "their region is not known to be free of deadlock".into();
            self.group(net.tasks.iter().map(|task| task.state), [], reason);
        }
    }

    fn share_variables(&mut self) {
        let analysis = self.analysis;
        let definition = &self.analysis.definition;
        for sharing in &analysis.sharing {
            self.hold(sharing.scope);
            // An `exit` discards the writes of the scopes that it aborts, which takes an owner.
            let writers = sharing
                .users
                .iter()
                .filter(|user| definition.own_uses(**user).writes.contains(sharing.variable.as_str()));
            for outer in writers.flat_map(|writer| {
                definition
                    .ancestors(*writer)
                    .take_while(|outer| *outer != sharing.scope)
            }) {
                if analysis
                    .place_of(outer)
                    .is_some_and(|(net, task)| net.concurrent[EXIT].has(net.tasks[task].busy))
                {
                    self.hold(outer);
                }
            }
        }
        for sharing in &analysis.sharing {
            let between = sharing
                .users
                .iter()
                .flat_map(|user| definition.ancestors(*user).take_while(|outer| *outer != sharing.scope));
            let owners: Vec<StateId> = between
                .filter(|outer| self.needs.owned.contains(outer))
                .chain([sharing.scope])
                .collect();
            self.group(
                owners,
                sharing.users.iter().copied(),
                format!("they share the variable `{}`", sharing.variable),
            );
        }
    }
}

/// The spots upstream of an OR-join that may be marked while it has a token.
fn awaited(net: &Net, join: TaskId) -> Bits {
    let spots: Bits = net.reset_net(join).1.into_iter().collect();
    spots.both(&net.alongside(net.tasks[join].inputs.iter().copied()))
}

/// The closed blocks whose OR-join can simply wait for all the threads that the split started. A block's
/// threads are then in an activation of their own, where no other OR-join would see them.
fn counted_blocks(net: &Net) -> Vec<&Block> {
    let or_joins = || (0..net.tasks.len()).filter(|task| net.tasks[*task].join == Join::Or);
    let is_candidate =
        |block: &&Block| block.is_closed && !net.may_get_stuck() && or_joins().any(|join| block.join == Some(join));
    let mut counted: Vec<&Block> = net.blocks.iter().filter(is_candidate).collect();
    loop {
        let before = counted.len();
        let mut watched = Bits::default();
        for join in or_joins().filter(|join| counted.iter().all(|block| block.join != Some(*join))) {
            watched.add(&awaited(net, join));
        }
        counted.retain(|block| !block.spots(net).meets(&watched));
        if counted.len() == before {
            return counted;
        }
    }
}

/// Whether only the wrapper's node can coordinate a state: it hears signals and commands, has rules, or reads the undo log.
pub(super) fn needing_wrapper(analysis: &Analysis, needs: &Needs) -> BTreeSet<StateId> {
    let definition = &analysis.definition;
    if definition.is_central {
        return (0..definition.states.len()).collect();
    }
    let mut found = BTreeSet::from([ROOT]);
    for (id, state) in definition.states.iter().enumerate() {
        let listens = matches!(state.kind, Kind::Receive { .. })
            || matches!(state.trigger, Some(Trigger::Signal { .. }))
            || state.rules.iter().any(|rule| matches!(rule.event, Event::Signal(_)))
            || state
                .each
                .as_ref()
                .is_some_and(|each| each.bounds.growth != Growth::Fixed);
        if listens || state.has_rules() || matches!(state.kind, Kind::Rewind { .. } | Kind::Consult) {
            found.insert(id);
        }
        // So that a state that has been aborted can never take a signal.
        found.extend(
            definition
                .ancestors(id)
                .filter(|outer| listens && needs.owned.contains(outer)),
        );
    }
    found
}
