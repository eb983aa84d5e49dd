//! The moves that the search for a run need not try in every order, because nothing else can tell when
//! they were made. A mistake here can only hide a run, and the search then goes on without shortcuts.

use super::evidence::Story;
use selfserv_language::definition::{Definition, Join, Kind, State, StateId, Target};
use selfserv_language::reference::{Move, Part, state_of};
use selfserv_language::tables::{Event, Growth};
use std::collections::BTreeSet;

pub(super) struct Shortcuts<'a> {
    definition: &'a Definition,
    story: &'a Story,
    shared: &'a BTreeSet<String>,
    /// States that a sibling may abort, complete or look at.
    watched: BTreeSet<StateId>,
    after_places: BTreeSet<StateId>,
}

fn targets(state: &State) -> impl Iterator<Item = StateId> {
    state.next.iter().filter_map(|next| {
        if let Target::State(id) = next.to {
            Some(id)
        } else {
            None
        }
    })
}

impl<'a> Shortcuts<'a> {
    pub fn new(definition: &'a Definition, story: &'a Story, shared: &'a BTreeSet<String>) -> Self {
        let states = &definition.states;
        let named = states.iter().flat_map(|state| {
            state
                .cancels
                .iter()
                .chain(&state.completes)
                .chain(&state.closes)
                .chain(&state.during)
        });
        let cancels_rest = |id: &StateId| matches!(states[*id].join, Join::First { cancels_rest: true, .. });
        let regions = states
            .iter()
            .flat_map(State::regions)
            .filter(|region| region.states.iter().any(cancels_rest));
        Self {
            watched: named
                .chain(regions.flat_map(|region| &region.states))
                .copied()
                .collect(),
            after_places: states
                .iter()
                .filter(|state| state.is_place())
                .flat_map(targets)
                .collect(),
            definition,
            story,
            shared,
        }
    }

    pub fn uses_shared(&self, id: StateId) -> bool {
        self.definition
            .variables_of(id)
            .iter()
            .any(|name| self.shared.contains(*name))
    }

    /// Whether it makes no difference when some work ends, given that it does.
    pub fn may_end_at_once(&self, work: &[Part]) -> bool {
        let id = state_of(work);
        let state = &self.definition.states[state_of(work)];
        let is_counted = state
            .each
            .as_ref()
            .is_some_and(|each| each.bounds.threshold.is_some() || each.bounds.growth != Growth::Fixed);
        let may_not_end = matches!(state.kind, Kind::Wait(_)) && self.story.cut_short.contains(&state.name.text);
        !is_counted && !may_not_end && !(state.repeats() && (self.uses_shared(id) || state.has_rules()))
    }

    pub fn may_make_at_once(&self, next: &Move) -> bool {
        let (Move::Start { visit: path, .. }
        | Move::Absorb { visit: path, .. }
        | Move::Begin(path)
        | Move::Launch(path)
        | Move::Open(path)
        | Move::Close(path)
        | Move::Leave(path)) = next
        else {
            return false;
        };
        let id = state_of(path);
        let state = &self.definition.states[state_of(path)];
        let is_unseen = !self.watched.contains(&id) && state.locks.is_empty();
        match next {
            Move::Start { .. } | Move::Absorb { .. } => {
                let hears = state.rules.iter().any(|rule| matches!(rule.event, Event::Signal(_)));
                is_unseen
                    && !hears
                    && state.during.is_none()
                    && !self.after_places.contains(&id)
                    && (state.join != Join::Or || self.watched.is_empty())
            }
            Move::Begin(_) if state.each.is_some() => self.shared.is_empty(),
            Move::Begin(_) => (!state.repeats() && state.requires.is_none()) || !self.uses_shared(id),
            Move::Open(_) => match state.kind {
                Kind::Call(_) | Kind::Receive { buffered: false, .. } | Kind::Rewind { .. } => false,
                Kind::Set(_) | Kind::Fail(_) => {
                    !self.uses_shared(id) && self.may_end_at_once(path) && !self.story.has_aborted
                }
                Kind::Empty => self.may_end_at_once(path),
                _ => true,
            },
            Move::Close(_) => self.may_end_at_once(path) && !self.uses_shared(id) && !state.has_rules(),
            Move::Leave(_) => {
                let acts = !(state.cancels.is_empty() && state.completes.is_empty() && state.closes.is_empty());
                is_unseen
                    && !acts
                    && !state.inline
                    && !state.has_rules()
                    && !self.uses_shared(id)
                    && targets(state).all(|to| !self.watched.contains(&to))
            }
            _ => true,
        }
    }
}
