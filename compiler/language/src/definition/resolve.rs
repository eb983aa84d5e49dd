//! Resolves what `back`, `undo` and `redo` name, and adds the states that they need.

use super::read::DefinitionReader;
use super::{Action, Kind, State, StateId, Target, Transition};
use crate::source::{Diagnostic, Named};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone)]
pub(super) struct Reference {
    pub name: Named,
    pub owner: StateId,
    pub purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Undo,
    Redo,
    /// `way` is the empty state by which the rule leaves.
    Back {
        checkpoint: StateId,
        way: StateId,
    },
}

impl DefinitionReader<'_> {
    /// An empty state beside another, and with its name.
    pub fn add_sibling(&mut self, beside: StateId) -> Option<StateId> {
        let id = self.declare(self.states[beside].name.clone(), self.states[beside].parent)?;
        self.added.push((id, beside));
        Some(id)
    }

    /// A region is complete only when its scope has been read.
    fn enter_added_siblings(&mut self) {
        for (id, beside) in std::mem::take(&mut self.added) {
            let State { parent, region, .. } = self.states[beside];
            self.states[id].region = region;
            if let Some(Kind::Scope { regions, .. }) = parent.map(|parent| &mut self.states[parent].kind) {
                for it in regions.iter_mut().filter(|it| it.states.contains(&beside)) {
                    it.states.push(id);
                }
            }
        }
    }

    pub fn resolve_references(&mut self) {
        self.enter_added_siblings();
        let references = std::mem::take(&mut self.references);
        let mut resumptions = BTreeMap::new();
        for reference in &references {
            if let Purpose::Back { checkpoint, way } = reference.purpose
                && self.lead_back(reference, checkpoint, way, &mut resumptions).is_none()
            {
                self.unknown_transitions(way);
            }
        }
        self.enter_added_siblings();
        let targets: Vec<Option<StateId>> = references.iter().map(|reference| self.inner_state(reference)).collect();
        // Inner states have higher numbers, and a `redo` copies their rules as resolved.
        for owner in (0..self.states.len()).rev() {
            let mut rules = std::mem::take(&mut self.states[owner].rules);
            for action in rules.iter_mut().flat_map(|rule| &mut rule.actions) {
                let Some(target) = action.named().map(|number| targets[*number]) else {
                    continue;
                };
                let resolved = target.and_then(|state| match action {
                    Action::Redo { .. } => Some(Action::Redo {
                        state,
                        copy: self.copy_as_inline(state, owner)?,
                    }),
                    _ => Some(Action::Undo(Some(state))),
                });
                *action = resolved.unwrap_or(Action::Set(Vec::new()));
            }
            self.states[owner].rules = rules;
        }
    }

    /// The states that can follow `from`, without passing `barrier`.
    fn after(&self, from: StateId, barrier: StateId) -> BTreeSet<StateId> {
        let mut found = BTreeSet::new();
        let mut open = vec![from];
        while let Some(state) = open.pop().map(|id| &self.states[id]) {
            let gotos = state
                .actions()
                .filter_map(|action| if let Action::Goto(to) = action { Some(*to) } else { None });
            for target in state.next.iter().map(|next| next.to).chain(gotos) {
                if let Target::State(id) = target
                    && id != barrier
                    && found.insert(id)
                {
                    open.push(id);
                }
            }
        }
        found
    }

    /// The way back aborts what has started since the checkpoint, undoes it, and comes to a state that has
    /// taken over the checkpoint's transitions. So the checks and the compiler see ordinary flow.
    fn lead_back(
        &mut self,
        Reference { name, owner, .. }: &Reference,
        checkpoint: StateId,
        way: StateId,
        resumptions: &mut BTreeMap<StateId, StateId>,
    ) -> Option<()> {
        let since = self.after(checkpoint, checkpoint);
        if self.states[checkpoint].is_place() || !since.contains(owner) {
            let problem = Diagnostic::error(
                format!("`{}` does not complete before this state", name.text),
                name.span,
            );
            self.reader.report(
                problem.hint("`back` names an earlier sibling that is not a place; `retry` repeats this state"),
            );
            return None;
        }
        let resumption = match resumptions.get(&checkpoint) {
            Some(resumption) => *resumption,
            None => *resumptions
                .entry(checkpoint)
                .or_insert(self.split_off_transitions(checkpoint)?),
        };
        let rewind = self.add_sibling(*owner)?;
        let span = name.span;
        let states: Vec<StateId> = since.into_iter().collect();
        self.states[way].next = vec![Transition::to(Target::State(rewind), span)];
        // What a thread can get to past the checkpoint may hold another branch's tokens.
        let regions = self.states[checkpoint]
            .parent
            .into_iter()
            .flat_map(|scope| self.states[scope].regions());
        let starts = regions
            .filter(|region| region.states.contains(&checkpoint))
            .map(|region| region.start)
            .filter(|start| *start != checkpoint);
        let shared: BTreeSet<StateId> = starts
            .flat_map(|start| self.after(start, checkpoint).into_iter().chain([start]))
            .collect();
        self.states[way].cancels = states.iter().copied().filter(|state| !shared.contains(state)).collect();
        self.states[rewind].next = vec![Transition::to(Target::State(resumption), span)];
        self.states[rewind].kind = Kind::Rewind { checkpoint, states };
        Some(())
    }

    fn split_off_transitions(&mut self, checkpoint: StateId) -> Option<StateId> {
        let resumption = self.add_sibling(checkpoint)?;
        let state = &mut self.states[checkpoint];
        let onward = vec![Transition::to(Target::State(resumption), state.name.span)];
        let next = std::mem::replace(&mut state.next, onward);
        let split = std::mem::take(&mut state.split);
        state.is_checkpoint = true;
        let state = &mut self.states[resumption];
        (state.kind, state.next, state.split) = (Kind::Pass, next, split);
        for state in self
            .states
            .iter_mut()
            .filter(|state| state.cancels.contains(&checkpoint))
        {
            state.cancels.push(resumption);
        }
        Some(resumption)
    }

    /// What an `undo` or a `redo` names.
    fn inner_state(&mut self, Reference { name, owner, purpose }: &Reference) -> Option<StateId> {
        if matches!(purpose, Purpose::Back { .. }) {
            return None;
        }
        let Some(&id) = self.names.get(&name.text) else {
            let problem = Diagnostic::error(format!("there is no state `{}`", name.text), name.span);
            self.reader
                .report(problem.suggest(&name.text, self.names.keys().map(String::as_str)));
            return None;
        };
        let outwards = std::iter::successors(Some(id), |inner| self.states[*inner].parent);
        let between: Vec<StateId> = outwards.take_while(|outer| outer != owner).collect();
        let is_inside = between
            .last()
            .is_some_and(|top| self.states[*top].parent == Some(*owner));
        let is_redo = *purpose == Purpose::Redo;
        let state = &self.states[id];
        let problem = if !is_inside || between.iter().any(|id| self.states[*id].inline) {
            Some((
                "is not inside the state that has this rule",
                "put the rule on a scope around it, or on the top level",
            ))
        } else if state.is_place() {
            Some(("is a place, and does no work", "name a state that does"))
        } else if is_redo
            && between[1..]
                .iter()
                .chain([owner])
                .any(|outer| self.states[*outer].each.is_some())
        {
            Some((
                "runs once for each element",
                "put the rule on a scope inside the `each`, or redo the whole of it",
            ))
        } else {
            None
        };
        if let Some((what, hint)) = problem {
            let problem = Diagnostic::error(format!("`{}` {what}", name.text), name.span);
            self.reader
                .report(problem.related(state.name.span, "it is here").hint(hint));
            return None;
        }
        self.states[id].is_checkpoint |= is_redo;
        Some(id)
    }
}
