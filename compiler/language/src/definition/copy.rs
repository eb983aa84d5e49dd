//! Copies a state and all inside it, for a rule to run it again.

use super::read::DefinitionReader;
use super::{Action, Kind, State, StateId, Target, Transition, family};
use crate::tables::Translation;
use std::collections::BTreeMap;

/// The number of each state's copy. A way that leads out of the copy ends it.
struct Copies(BTreeMap<StateId, StateId>);

impl Translation<Target, StateId, StateId> for Copies {
    type Way = Target;
    type Inline = StateId;
    type Named = StateId;

    fn way(&mut self, way: Target) -> Target {
        if let Target::State(id) = way {
            self.0.get(&id).map_or(Target::End, |id| Target::State(*id))
        } else {
            way
        }
    }

    fn inline(&mut self, id: StateId) -> StateId {
        self.0.get(&id).copied().unwrap_or(id)
    }

    fn named(&mut self, id: &StateId) -> StateId {
        self.inline(*id)
    }
}

impl Copies {
    fn of(&mut self, original: &State) -> State {
        let mut state = original.clone();
        state.rules = original.rules.iter().map(|rule| rule.translate(self)).collect();
        for next in &mut state.next {
            next.to = self.way(next.to);
        }
        let mut ids: Vec<&mut StateId> = state.parent.iter_mut().chain(&mut state.during).collect();
        ids.extend(
            state
                .cancels
                .iter_mut()
                .chain(&mut state.completes)
                .chain(&mut state.closes),
        );
        ids.extend(state.policies.iter_mut().map(|policies| &mut policies.consultant));
        match &mut state.kind {
            Kind::Scope { regions, .. } => {
                ids.extend(
                    regions
                        .iter_mut()
                        .flat_map(|region| region.states.iter_mut().chain([&mut region.start])),
                );
            }
            Kind::Rewind { checkpoint, states } => ids.extend(states.iter_mut().chain([checkpoint])),
            _ => {}
        }
        for id in ids {
            *id = self.inline(*id);
        }
        state
    }
}

impl DefinitionReader<'_> {
    /// The copy has the state's work, rules, locks and name, and none of its ties to its siblings.
    pub fn copy_as_inline(&mut self, original: StateId, owner: StateId) -> Option<StateId> {
        let members = family(&self.states, original);
        let ids: Option<_> = members
            .iter()
            .map(|id| Some((*id, self.declare(Default::default(), Some(owner))?)))
            .collect();
        let mut copies = Copies(ids?);
        for member in members {
            let id = copies.inline(member);
            self.states[id] = copies.of(&self.states[member]);
        }
        let top = &mut self.states[copies.inline(original)];
        (top.parent, top.inline, top.region) = (Some(owner), true, 0);
        top.next = vec![Transition::to(Target::End, top.name.span)];
        (top.split, top.join, top.during, top.cancels, top.completes, top.closes) = Default::default();
        if let Some(each) = &mut top.each {
            each.bounds.finishes_rest = false;
        }
        for action in top.rules.iter_mut().flat_map(|rule| &mut rule.actions) {
            if let Action::Back { times, .. } = action {
                *times = 0;
            }
        }
        Some(copies.inline(original))
    }
}
