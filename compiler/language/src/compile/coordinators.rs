//! Builds one state's coordinator.

use super::routes::Builder;
use crate::definition::{self, Kind, StateId, Target};
use crate::net::{Net, TaskId};
use crate::tables::{
    Coordinator, CoordinatorId, Each, Entry, Join, Owner, Policies, QueueId, Selection, Shape, StepId, Translation,
    Undo, Work,
};
use std::collections::BTreeSet;

fn ids(states: impl IntoIterator<Item = StateId>) -> Vec<CoordinatorId> {
    states.into_iter().map(|state| state as CoordinatorId).collect()
}

pub(super) fn undo_of(state: &definition::State) -> Option<Undo> {
    let definition::Undo { call, store } = state.undo.clone()?;
    Some(Undo {
        provider: call.node,
        service: call.service,
        request: call.request,
        store,
    })
}

impl Builder<'_> {
    pub fn coordinator(&mut self, id: StateId) -> Coordinator {
        let state = &self.definition.states[id];
        let mut coordinator = Coordinator {
            state: state.name.text.clone(),
            entry: self.entry(id),
            requires: state.requires.clone(),
            work: self.work(id),
            keep: BTreeSet::new(),
            route: self.leave(id),
            wakes: ids(self.needs.wakes.get(&id).into_iter().flatten().copied()),
            cancels: Vec::new(),
            completes: Vec::new(),
            closes: Vec::new(),
            watch: None,
        };
        if let Some((net, task)) = self.analysis.place_of(id) {
            // Those that cannot be active or marked at the time are left out, and need not be on this node.
            let among = |named: &[StateId], hit: &mut dyn Iterator<Item = TaskId>| {
                ids(hit
                    .map(|task| net.tasks[task].state)
                    .filter(|target| named.contains(target)))
            };
            coordinator.cancels = among(&state.cancels, &mut net.cancelled_by(task));
            coordinator.completes = among(&state.completes, &mut net.aborted_by(task));
            coordinator.closes = among(&state.closes, &mut net.aborted_by(task));
            coordinator.watch = net.may_get_stuck().then(|| net.tasks[0].state as CoordinatorId);
        }
        coordinator
    }

    fn entry(&mut self, id: StateId) -> Entry {
        let state = &self.definition.states[id];
        let mut entry = Entry {
            inputs: vec![id as QueueId],
            locks: state.locks.iter().map(|lock| lock.text.clone()).collect(),
            trigger: state.trigger.clone(),
            expiry: state.expiry.clone().filter(|_| state.trigger.is_some()),
            ..Entry::default()
        };
        // A flattened scope's coordinator is only for leaving it.
        let is_entered = !state.is_place() && (!state.is_scope() || self.needs.owned.contains(&id));
        if let Some((net, task)) = self.analysis.place_of(id).filter(|_| is_entered) {
            entry.during = net.tasks[task]
                .during
                .and_then(|milestone| net.spots[net.tasks[milestone].busy].slot);
            if !self.is_counted_join(id) {
                entry.inputs = net.tasks[task]
                    .inputs
                    .iter()
                    .filter_map(|input| net.queue_at(*input))
                    .collect();
                entry.join = self.join(net, task);
            }
        }
        entry
    }

    fn join(&mut self, net: &Net, id: TaskId) -> Join {
        let task = &net.tasks[id];
        match task.join {
            definition::Join::Xor => Join::Any,
            definition::Join::And => Join::All,
            definition::Join::Or => Join::Or(net.reset_net(id).0),
            definition::Join::Threads(count) => Join::Threads(count),
            definition::Join::First { count, cancels_rest } => {
                let doomed = net
                    .cancelled_by(id)
                    .filter(|target| *target == id || task.cancels_on_start.contains(target));
                let cancels = cancels_rest.then(|| ids(doomed.map(|target| net.tasks[target].state)));
                Join::First {
                    count,
                    cancels,
                    absorb: self.follow(task.state, Target::End),
                }
            }
        }
    }

    fn work(&mut self, id: StateId) -> Work {
        let state = &self.definition.states[id];
        match state.kind.clone() {
            Kind::Scope { .. } if self.needs.owned.contains(&id) => Work::Own(self.owner(id)),
            Kind::Empty | Kind::Pass | Kind::Scope { .. } => Work::Nothing,
            Kind::Place => Work::Place(ids(state.next.iter().filter_map(|next| {
                if let Target::State(id) = next.to {
                    Some(id)
                } else {
                    None
                }
            }))),
            Kind::Call(call) => Work::Call {
                provider: call.node,
                service: call.service,
                request: call.request,
                reply: call.reply,
                brief: call.brief.map(Box::new),
                undo: undo_of(state),
            },
            Kind::Rewind { checkpoint, states } => Work::Rewind {
                checkpoint: self.definition.states[checkpoint].name.text.clone(),
                states: self.definition.names_within(&states),
            },
            Kind::Consult => Work::Consult,
            Kind::Wait(pause) => Work::Wait(pause),
            Kind::Receive { signal, buffered } => Work::Receive { signal, buffered },
            Kind::Set(assignments) => Work::Set(assignments),
            Kind::Fail(fault) => Work::Fail(fault),
        }
    }

    fn owner(&mut self, id: StateId) -> Owner {
        let state = &self.definition.states[id];
        // The seed is filled in later.
        let each = state.each.clone().map(|definition::Each { items, item, bounds }| {
            let absorb = bounds.finishes_rest.then(|| self.follow(id, Target::End));
            Box::new(Each {
                items,
                item,
                bounds,
                seed: BTreeSet::new(),
                absorb,
            })
        });
        let policies = state.policies.as_ref().map(|policies| {
            let mut work = std::iter::successors(Some(state), |state| {
                Some(&self.definition.states[state.regions().first()?.start])
            });
            let request = work
                .find_map(|it| Some(it.call()?.request.clone()))
                .filter(|_| state.shape == Shape::Call);
            let route = self.enter(policies.consultant, policies.consultant as QueueId);
            let governance = state.governance().cloned().map(Box::new);
            Policies {
                sets: policies.sets.iter().map(|set| set.text.clone()).collect(),
                governance,
                route,
                request,
            }
        });
        Owner {
            policies,
            body: self.body(id),
            shape: state.shape,
            spare_store: state.spare_store.clone(),
            rules: state
                .rules
                .iter()
                .map(|rule| {
                    rule.translate(&mut RulesOf {
                        builder: self,
                        owner: id,
                    })
                })
                .collect(),
            timeout: state.timeout,
            leaves_traces: state
                .regions()
                .iter()
                .any(|region| self.analysis.net(region).verdict.leaves_traces),
            each,
        }
    }
}

/// Puts an owner's rules in terms of routes.
struct RulesOf<'b, 'a> {
    builder: &'b mut Builder<'a>,
    owner: StateId,
}

impl Translation<Target, StateId, StateId> for RulesOf<'_, '_> {
    type Way = StepId;
    type Inline = StepId;
    type Named = Selection;

    fn way(&mut self, way: Target) -> StepId {
        self.builder.follow(self.owner, way)
    }

    fn inline(&mut self, inline: StateId) -> StepId {
        self.builder.enter(inline, inline as QueueId)
    }

    fn named(&mut self, state: &StateId) -> Selection {
        super::undo_records::selection(self.builder.analysis, self.owner, *state)
    }
}
