//! The token game of a region: joins, places, cancellation and `exit`.

use super::{Machine, Move, Part, Path, Stage, Visit, above, below, state_of};
use crate::definition::{Join, Kind, Region, State, StateId, Target, Transition};
use crate::tables::SplitMode;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Spot {
    /// In a place, or before a state that does not tell its edges apart.
    At(StateId),
    /// From a sibling, or from the region's start, to a state.
    Edge(Option<StateId>, StateId),
    /// Only while looking ahead for an OR-join.
    Busy(StateId),
}

impl Spot {
    pub(super) fn holder(self) -> StateId {
        let (Self::At(id) | Self::Edge(_, id) | Self::Busy(id)) = self;
        id
    }
}

pub(super) type Marking = BTreeMap<Spot, usize>;

/// The transitions that some data could make it take.
pub(super) fn edges(state: &State) -> Vec<&Transition> {
    let always = |next: &Transition| next.when.is_none() && !next.otherwise && !state.is_place();
    let always_fails =
        matches!(state.kind, Kind::Fail(_)) && !state.has_rules() && !state.repeats() && state.each.is_none();
    let is_possible = |(index, next): &(usize, &Transition)| match state.split {
        _ if always_fails => false,
        SplitMode::Xor => !state.next[..*index].iter().any(always),
        SplitMode::And | SplitMode::Or => !(next.otherwise && state.next.iter().any(always)),
    };
    state
        .next
        .iter()
        .enumerate()
        .filter(is_possible)
        .map(|(_, next)| next)
        .collect()
}

pub(super) fn targets(state: &State) -> impl Iterator<Item = Target> {
    edges(state).into_iter().map(|next| next.to).chain(state.escapes())
}

/// For each state, the siblings that have an edge to it.
pub(super) fn sources_in(states: &[State]) -> Vec<BTreeSet<StateId>> {
    let mut sources = vec![BTreeSet::new(); states.len()];
    for (from, state) in states.iter().enumerate() {
        for to in targets(state) {
            if let Target::State(to) = to {
                sources[to].insert(from);
            }
        }
    }
    sources
}

impl<'d> Machine<'d> {
    pub(super) fn region_of(&self, id: StateId) -> &'d Region {
        let state = &self.definition.states[id];
        &self.definition.states[state.parent.unwrap_or_default()].regions()[state.region]
    }

    pub(super) fn spot(&self, from: Option<StateId>, to: StateId) -> Spot {
        let states = &self.definition.states;
        match from.filter(|from| states[*from].is_place() && !states[to].is_place()) {
            Some(place) => Spot::At(place),
            None if matches!(states[to].join, Join::Xor | Join::Threads(_)) => Spot::At(to),
            None => Spot::Edge(from, to),
        }
    }

    fn sources(&self, id: StateId) -> impl Iterator<Item = StateId> {
        self.sources[id].iter().copied()
    }

    pub(super) fn inputs(&self, id: StateId) -> BTreeSet<Spot> {
        let start = (self.region_of(id).start == id).then_some(None);
        self.sources(id)
            .map(Some)
            .chain(start)
            .map(|from| self.spot(from, id))
            .collect()
    }

    /// The siblings that can get a token to a state without passing it.
    pub(super) fn upstream(&self, id: StateId) -> BTreeSet<StateId> {
        let mut found = BTreeSet::new();
        let mut open = vec![id];
        while let Some(to) = open.pop() {
            open.extend(self.sources(to).filter(|from| *from != id && found.insert(*from)));
        }
        found
    }

    fn marking(&self, work: &[Part]) -> Marking {
        self.now
            .tokens
            .iter()
            .filter(|((at, _), _)| at == work)
            .map(|((_, spot), count)| (*spot, *count))
            .collect()
    }

    pub(super) fn is_busy(&self, work: &[Part], id: StateId) -> bool {
        self.now
            .visits
            .get(&below(work, Part::State(id)))
            .is_some_and(|visit| visit.stage != Stage::Lingering)
    }

    pub(super) fn send(&mut self, work: &[Part], from: Option<StateId>, to: Target) {
        match to {
            Target::State(to) => *self.now.tokens.entry((work.into(), self.spot(from, to))).or_default() += 1,
            Target::Exit => self
                .now
                .exits
                .extend(from.map(|from| (work.into(), self.definition.states[from].region))),
            Target::End | Target::Unknown => {}
        }
    }

    fn take(&mut self, work: &[Part], spot: Spot) {
        self.now
            .tokens
            .entry((work.into(), spot))
            .and_modify(|count| *count -= 1);
        self.now.tokens.retain(|_, count| *count > 0);
    }

    pub(super) fn moves_in_scope(&self, work: &Path, moves: &mut Vec<Move>) {
        let marking = self.marking(work);
        let mut has_ended = !self.now.faults.iter().any(|(at, _)| at == work);
        for (index, region) in self.state(work).regions().iter().enumerate() {
            let visit = |id: StateId| below(work, Part::State(id));
            let holders: BTreeSet<StateId> = marking
                .keys()
                .map(|spot| spot.holder())
                .filter(|id| region.states.contains(id))
                .collect();
            let mut can_move = region.states.iter().any(|id| self.now.visits.contains_key(&visit(*id)))
                || self.now.exits.contains(&(work.clone(), index));
            has_ended &= !can_move && holders.is_empty();
            let mut candidates = Vec::new();
            for &id in &holders {
                let state = &self.definition.states[id];
                for to in if state.is_place() {
                    targets(state).collect()
                } else {
                    vec![Target::State(id)]
                } {
                    match to {
                        Target::State(to) if !self.definition.states[to].is_place() => {
                            candidates.extend(Some(to).filter(|to| !candidates.contains(to)))
                        }
                        to => {
                            can_move = true;
                            moves.push(Move::Drain { place: visit(id), to });
                        }
                    }
                }
            }
            for id in candidates {
                let late: Vec<Spot> = marking
                    .keys()
                    .copied()
                    .filter(|spot| self.now.owed.contains(&(visit(id), *spot)))
                    .collect();
                let ways = self.ways_to_start(work, id, &marking);
                can_move |= !late.is_empty() || !ways.is_empty();
                moves.extend(late.into_iter().map(|from| Move::Absorb { visit: visit(id), from }));
                moves.extend(
                    ways.into_iter()
                        .filter(|_| self.is_unhindered(id))
                        .map(|from| Move::Start { visit: visit(id), from }),
                );
            }
            if !holders.is_empty() && !can_move && !self.now.faults.iter().any(|(at, _)| at == work) {
                moves.push(Move::Deadlock(work.clone()));
            }
        }
        if has_ended {
            moves.push(Move::Close(work.clone()));
        }
    }

    fn ways_to_start(&self, work: &[Part], id: StateId, marking: &Marking) -> Vec<Option<Spot>> {
        let state = &self.definition.states[id];
        let visit = below(work, Part::State(id));
        let inputs = self.inputs(id);
        let is_reached = |milestone: StateId| match self.definition.states[milestone].is_place() {
            true => marking.contains_key(&Spot::At(milestone)),
            false => self.is_busy(work, milestone),
        };
        if self.now.visits.contains_key(&visit)
            || self.now.owed.iter().any(|(at, _)| *at == visit)
            || !state.during.is_none_or(is_reached)
        {
            return Vec::new();
        }
        let marked: Vec<Spot> = inputs
            .iter()
            .copied()
            .filter(|input| marking.contains_key(input))
            .collect();
        let is_enabled = match state.join {
            Join::Xor => return marked.into_iter().map(Some).collect(),
            Join::And => marked.len() == inputs.len(),
            Join::First { count, .. } => marked.len() >= count,
            Join::Threads(count) => marked.iter().map(|input| marking[input]).sum::<usize>() >= count,
            Join::Or => {
                !marked.is_empty() && (marked.len() == inputs.len() || !self.can_get_more(work, id, marking.clone()))
            }
        };
        Vec::from_iter(is_enabled.then_some(None))
    }

    /// Whether its locks are free, and a `receive` after a place has its signal.
    fn is_unhindered(&self, id: StateId) -> bool {
        let has_signal = self
            .trigger(id)
            .is_none_or(|signal| self.by_hand || self.has_signal(signal));
        has_signal && self.are_free(&self.definition.states[id])
    }

    fn are_free(&self, state: &State) -> bool {
        let mut held = self.now.visits.keys().flat_map(|visit| &self.state(visit).locks);
        !held.any(|held| state.locks.iter().any(|lock| lock.text == held.text))
    }

    /// Whether the state is a `receive` after a place, and its signal is there.
    pub fn is_signalled(&self, visit: &[Part]) -> bool {
        self.trigger(state_of(visit))
            .is_some_and(|signal| self.has_signal(signal))
    }

    fn trigger(&self, id: StateId) -> Option<&'d str> {
        let states = &self.definition.states;
        let Kind::Receive { signal, .. } = &states[id].kind else {
            return None;
        };
        (states[id].each.is_none() && !states[id].repeats() && self.sources(id).any(|from| states[from].is_place()))
            .then_some(signal)
    }

    pub(super) fn start(&mut self, visit: &Path, from: Option<Spot>) {
        let work = above(visit);
        let id = state_of(visit);
        let state = self.state(visit);
        let marking = self.marking(work);
        let (marked, empty): (Vec<Spot>, Vec<Spot>) = self
            .inputs(id)
            .into_iter()
            .partition(|input| marking.contains_key(input));
        let taken = match state.join {
            Join::Xor => Vec::from_iter(from),
            Join::Threads(count) => marked
                .iter()
                .flat_map(|input| vec![*input; marking[input]])
                .take(count)
                .collect(),
            Join::And | Join::Or | Join::First { .. } => marked,
        };
        for spot in taken {
            self.take(work, spot);
        }
        match state.join {
            Join::First { cancels_rest: true, .. } => self
                .upstream(id)
                .into_iter()
                .chain([id])
                .for_each(|other| self.cancel(work, other)),
            Join::First { .. } => self
                .now
                .owed
                .extend(empty.into_iter().map(|spot| (visit.clone(), spot))),
            _ => {}
        }
        self.enter(visit.clone());
    }

    pub(super) fn enter(&mut self, visit: Path) {
        self.now.undo_log.put_away(&visit);
        self.now.visits.insert(visit, Visit::default());
    }

    pub(super) fn absorb(&mut self, visit: &Path, from: Spot) {
        self.take(above(visit), from);
        self.now.owed.remove(&(visit.clone(), from));
    }

    pub(super) fn drain(&mut self, place: &Path, to: Target) {
        self.take(above(place), Spot::At(state_of(place)));
        self.send(above(place), Some(state_of(place)), to);
    }

    pub(super) fn remove_tokens(&mut self, work: &[Part], id: StateId) {
        self.now
            .tokens
            .retain(|(at, spot), _| at != work || spot.holder() != id);
        self.now.owed.retain(|(at, _)| above(at) != work || state_of(at) != id);
    }

    pub(super) fn cancel(&mut self, work: &[Part], id: StateId) {
        self.remove_tokens(work, id);
        self.abort(&below(work, Part::State(id)));
    }

    pub(super) fn exit(&mut self, work: &Path, region: usize) {
        self.now.exits.remove(&(work.clone(), region));
        let states = &self.state(work).regions()[region].states;
        // A fault that the scope has not noticed yet goes with the state that raised it.
        self.now.faults.retain(|(at, _)| {
            at != work
                || self.now.visits.iter().any(|(other, visit)| {
                    above(other) == work && visit.stage == Stage::Failed && !states.contains(&state_of(other))
                })
        });
        for id in states.iter() {
            self.cancel(work, *id);
        }
    }

    pub(super) fn deadlock(&mut self, work: &Path) {
        self.now.faults.insert((
            work.clone(),
            self.fault(work, "deadlock", "a token can never get what it needs"),
        ));
    }
}
