//! Looks ahead for an OR-join. The mesh searches a compiled net backwards, and this the written states forwards.

use super::tokens::{Marking, Spot, edges, targets};
use super::{Machine, Part};
use crate::definition::{Join, StateId, Target, Transition};
use crate::tables::SplitMode;

/// For one search. Past it the join waits.
const MAX_MARKINGS: usize = 3000;

/// What looking ahead from a marking has found for a join.
pub(super) type Outlooks = std::collections::BTreeMap<(StateId, Marking), Option<bool>>;

impl Machine<'_> {
    pub(super) fn can_get_more(&self, work: &[Part], join: StateId, mut marking: Marking) -> bool {
        let busy = self
            .region_of(join)
            .states
            .iter()
            .filter(|id| **id != join && self.is_busy(work, **id));
        marking.extend(busy.map(|id| (Spot::Busy(*id), 1)));
        let mut outlooks = self.outlooks.borrow_mut();
        let outlook = outlooks
            .entry((join, marking))
            .or_insert_with_key(|(_, marking)| self.can_cover_more(join, marking.clone()));
        outlook.unwrap_or(true)
    }

    /// Whether an OR-join has ever been kept waiting only because looking ahead took too long.
    pub fn has_guessed(&self) -> bool {
        self.outlooks.borrow().values().any(Option::is_none)
    }

    /// YAWL's test for an OR-join, searched forwards: can its marked inputs and one more be marked together?
    fn can_cover_more(&self, join: StateId, marking: Marking) -> Option<bool> {
        let states = &self.definition.states;
        let inputs = self.inputs(join);
        let upstream = self.upstream(join);
        let (marked, empty): (Vec<Spot>, Vec<Spot>) = inputs.iter().partition(|input| marking.contains_key(input));
        // A loop can make any number of tokens, and more than the joins can use make no difference.
        let needed = |id: &StateId| match states[*id].join {
            Join::Threads(count) => count,
            Join::And => self.sources[*id].len(),
            _ => 0,
        };
        let most = marked.len() + upstream.iter().map(needed).sum::<usize>() + 1;
        let covers = |larger: &Marking, smaller: &Marking| {
            larger.len() >= smaller.len() && smaller.iter().all(|(spot, count)| larger.get(spot) >= Some(count))
        };
        // If no token were ever used up, these spots could be marked. That settles most cases.
        let mut plenty = marking.clone();
        let mut known = 0;
        while std::mem::replace(&mut known, plenty.len()) < plenty.len() {
            for count in plenty.values_mut() {
                *count = most;
            }
            let reached: Vec<Marking> = upstream.iter().flat_map(|id| self.look_ahead(*id, &plenty)).collect();
            plenty.extend(reached.into_iter().flatten());
        }
        if !empty.iter().any(|input| plenty.contains_key(input)) {
            return Some(false);
        }
        let search = |first: Marking, most: usize| {
            let mut seen = Vec::<Marking>::new();
            let mut open = vec![first];
            for _ in 0..MAX_MARKINGS {
                let Some(mut marking) = open.pop() else {
                    return Some(false);
                };
                marking
                    .retain(|spot, count| *count > 0 && (inputs.contains(spot) || upstream.contains(&spot.holder())));
                for count in marking.values_mut() {
                    *count = most.min(*count);
                }
                if marked.iter().all(|input| marking.contains_key(input))
                    && empty.iter().any(|input| marking.contains_key(input))
                {
                    return Some(true);
                }
                if !seen.iter().any(|larger| covers(larger, &marking)) {
                    seen.retain(|smaller| !covers(&marking, smaller));
                    for id in upstream.iter() {
                        open.extend(self.look_ahead(*id, &marking));
                    }
                    seen.push(marking);
                }
            }
            None
        };
        // What fewer tokens can do, more can do too, and that is far quicker to find.
        let alone = |spot: &Spot| marked.iter().chain([spot]).map(|spot| (*spot, 1)).collect();
        let mut fewer = marking.keys().map(alone).chain([marking.clone()]);
        if fewer.any(|fewer| search(fewer, 1) == Some(true)) {
            Some(true)
        } else {
            search(marking, most)
        }
    }

    /// What one step of a state makes of a marking, with data ignored and every other join but AND taken as XOR.
    fn look_ahead(&self, id: StateId, marking: &Marking) -> Vec<Marking> {
        let state = &self.definition.states[id];
        let fire = |takes: &[Spot], cancels: &[StateId], puts: Vec<Spot>| {
            let mut next = marking.clone();
            for spot in takes {
                next.insert(*spot, next.get(spot)?.checked_sub(1)?);
            }
            next.retain(|spot, _| !cancels.contains(&spot.holder()));
            for spot in puts {
                *next.entry(spot).or_default() += 1;
            }
            Some(next)
        };
        let spot = |to: Target| {
            if let Target::State(to) = to {
                Some(self.spot(Some(id), to))
            } else {
                None
            }
        };
        if state.is_place() {
            return targets(state)
                .filter_map(|to| fire(&[Spot::At(id)], &[], vec![spot(to)?]))
                .collect();
        }
        let inputs: Vec<Spot> = self.inputs(id).into_iter().collect();
        let ways_in = match (state.join, &inputs[..]) {
            (Join::And, _) => vec![inputs.clone()],
            (Join::Threads(count), [only]) => vec![vec![*only; count]],
            _ => inputs.iter().map(|input| vec![*input]).collect(),
        };
        let (together, apart): (Vec<_>, Vec<_>) = edges(state)
            .into_iter()
            .partition(|next| state.split != SplitMode::Xor && !next.otherwise);
        let ways_out = apart.into_iter().map(|next| vec![next]).chain([together]);
        let tokens = |taken: Vec<&Transition>| {
            taken
                .iter()
                .filter_map(|next| Some(vec![spot(next.to)?; next.threads]))
                .flatten()
                .collect()
        };
        let starts = ways_in
            .iter()
            .filter_map(|takes| fire(takes, &[], vec![Spot::Busy(id)]));
        let completions = ways_out.filter_map(|taken| fire(&[Spot::Busy(id)], &state.cancels, tokens(taken)));
        starts
            .chain(completions)
            .chain(
                state
                    .escapes()
                    .filter_map(|to| fire(&[Spot::Busy(id)], &[], vec![spot(to)?])),
            )
            .collect()
    }
}
