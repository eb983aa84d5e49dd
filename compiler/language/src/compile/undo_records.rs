//! Which states leave something in the wrapper's undo log, and what follows from that.

use super::Network;
use crate::analysis::Analysis;
use crate::definition::{Call, Definition, Kind, State, StateId};
use crate::tables::{CoordinatorId, Event, Selection, Shape};
use std::collections::BTreeSet;

pub(super) struct UndoRecords {
    /// The states whose work can be undone.
    undoable: BTreeSet<StateId>,
    checkpoints: BTreeSet<StateId>,
}

impl UndoRecords {
    pub fn new(definition: &Definition, is_composite: &dyn Fn(&Call) -> bool) -> Self {
        let all = |test: &dyn Fn(&State) -> bool| {
            (0..definition.states.len())
                .filter(|id| test(&definition.states[*id]))
                .collect()
        };
        Self {
            undoable: all(&|state| {
                state.undo.is_some() || matches!(state.kind, Kind::Consult) || state.call().is_some_and(is_composite)
            }),
            checkpoints: all(&|state| state.is_checkpoint),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.undoable.is_empty() && self.checkpoints.is_empty()
    }

    /// The states that need a coordinator of their own, which for a scope is an owner.
    pub fn needing_coordinators(&self, definition: &Definition) -> BTreeSet<StateId> {
        let states = &definition.states;
        let recording = self
            .undoable
            .iter()
            .filter(|id| states[**id].call().is_none())
            .chain(&self.checkpoints);
        let rewound = states
            .iter()
            .filter(|state| matches!(state.kind, Kind::Rewind { .. }))
            .filter_map(|it| it.parent);
        // A fault that leaves a scope undoes just that visit, if something further out may settle it.
        let settles = |state: &State| {
            state.policies.is_some()
                || state.rules.iter().any(|rule| {
                    matches!(rule.event, Event::Fault(_)) || rule.may_retry() || rule.substitutes().next().is_some()
                })
        };
        let around: BTreeSet<StateId> = self.undoable.iter().flat_map(|id| definition.ancestors(*id)).collect();
        let left_alone = around.into_iter().filter(|scope| {
            states[*scope].shape == Shape::Scope && definition.ancestors(*scope).any(|outer| settles(&states[outer]))
        });
        recording.copied().chain(rewound).chain(left_alone).collect()
    }
}

/// What `undo` and `redo` need to know of a state inside `owner`, except for the nodes.
pub(super) fn selection(analysis: &Analysis, owner: StateId, state: StateId) -> Selection {
    let definition = &analysis.definition;
    let levels = [state]
        .into_iter()
        .chain(definition.ancestors(state))
        .take_while(|level| *level != owner);
    let later = levels
        .filter_map(|level| analysis.place_of(level))
        .flat_map(|(net, task)| {
            net.downstream(task)
                .iter()
                .map(|task| net.tasks[task].state)
                .collect::<Vec<_>>()
        });
    let mut successors: BTreeSet<StateId> = later.flat_map(|later| definition.family(later)).collect();
    // One that has a lock must be let finish, or a `redo` that needs the lock would wait for ever.
    let has_lock = |id: StateId| !definition.states[id].locks.is_empty();
    if definition.family(state).into_iter().any(has_lock) {
        successors.retain(|id| {
            !definition
                .ancestors(*id)
                .take_while(|outer| *outer != owner)
                .any(has_lock)
        });
    }
    Selection {
        state: definition.states[state].name.text.clone(),
        states: definition.names_within(&[state]),
        successors: successors.into_iter().map(|id| id as CoordinatorId).collect(),
        ..Selection::default()
    }
}

impl Network<'_> {
    /// The nodes that record the undo records of the states that pass the test.
    pub fn keepers(&self, wanted: impl Fn(StateId) -> bool) -> BTreeSet<String> {
        let node = |id: &StateId| self.placement.nodes.get(id);
        let recorder =
            |id: &StateId| node(id).map(|node| self.definition.states[*id].call().map_or(node, |call| &call.node));
        let undos = self
            .undo_records
            .undoable
            .iter()
            .filter(|id| wanted(**id))
            .filter_map(recorder);
        undos
            .chain(
                self.undo_records
                    .checkpoints
                    .iter()
                    .filter(|id| wanted(**id))
                    .filter_map(node),
            )
            .cloned()
            .collect()
    }

    pub fn place_selection(&self, selection: &mut Selection) {
        let nodes = &self.placement.nodes;
        selection.successors.retain(|id| nodes.contains_key(&(*id as StateId)));
        selection.nodes = selection
            .successors
            .iter()
            .map(|id| nodes[&(*id as StateId)].clone())
            .collect();
        selection.keepers = self.keepers(|id| selection.states.contains(&self.definition.states[id].name.text));
    }
}
