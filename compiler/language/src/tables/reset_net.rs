//! Decides an OR-join, by coverability in the reset net of everything upstream of it.
//!
//! The join may start when it has a token, and no marking can be reached in which its marked inputs
//! are still marked and an empty one is too. Data is ignored, and other joins that need not wait for
//! all their edges count as XOR.

use super::Slot;
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

/// A search that has not ended after this many goals counts as "a token can come". It is tried
/// again whenever a token moves.
const MAX_GOALS: usize = 2000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ResetNet {
    /// The join's own inputs come first. Everything else refers to these by index.
    pub places: Vec<Slot>,
    pub inputs: usize,
    pub firings: Vec<Firing>,
}

/// Takes tokens, empties places, then puts tokens. A place is listed once for each token.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Firing {
    pub takes: Vec<usize>,
    pub empties: Vec<usize>,
    pub puts: Vec<usize>,
}

/// The least that some places must hold.
type Goal = BTreeMap<usize, usize>;

impl ResetNet {
    pub(super) fn is_well_formed(&self) -> bool {
        let mut named = self
            .firings
            .iter()
            .flat_map(|firing| [&firing.takes, &firing.empties, &firing.puts])
            .flatten();
        self.inputs <= self.places.len() && named.all(|place| *place < self.places.len())
    }

    /// `marking` has the number of tokens in each of `places`. The work done is added to `effort`.
    pub fn enables(&self, marking: &[usize], effort: &mut usize) -> bool {
        let mut marked: Goal = (0..self.inputs)
            .filter(|input| marking[*input] > 0)
            .map(|input| (input, 1))
            .collect();
        if marked.is_empty() {
            return false;
        }
        // An input that nothing can empty stays marked by itself.
        let lost: BTreeSet<&usize> = self
            .firings
            .iter()
            .flat_map(|firing| firing.takes.iter().chain(&firing.empties))
            .collect();
        marked.retain(|input, _| lost.contains(input));
        *effort += self.firings.len();
        let distances = self.distances(marking);
        // How far a goal seems from being met. Nothing if it never can be.
        let shortfall = |goal: &Goal| -> Option<usize> {
            goal.iter()
                .map(|(place, need)| Some(need.saturating_sub(marking[*place]) * (distances[*place]? + 1)))
                .sum()
        };
        let mut open = BinaryHeap::new();
        for empty in (0..self.inputs).filter(|input| marking[*input] == 0 && distances[*input].is_some()) {
            let goal: Goal = marked.clone().into_iter().chain([(empty, 1)]).collect();
            open.extend(shortfall(&goal).map(|cost| Reverse((cost, goal))));
        }
        let mut tried: Vec<Goal> = Vec::new();
        while let Some(Reverse((cost, goal))) = open.pop() {
            if cost == 0 || tried.len() == MAX_GOALS {
                return false;
            }
            *effort += tried.len() + self.firings.len();
            if tried
                .iter()
                .any(|easier| easier.iter().all(|(place, need)| goal.get(place) >= Some(need)))
            {
                continue;
            }
            for earlier in self.firings.iter().filter_map(|firing| firing.before(&goal)) {
                open.extend(shortfall(&earlier).map(|cost| Reverse((cost, earlier))));
            }
            tried.push(goal);
        }
        true
    }

    /// How many firings it would take to mark each place, if tokens were never used up.
    fn distances(&self, marking: &[usize]) -> Vec<Option<usize>> {
        let mut distances: Vec<Option<usize>> = marking.iter().map(|tokens| (*tokens > 0).then_some(0)).collect();
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for firing in &self.firings {
                let sum = firing
                    .takes
                    .iter()
                    .try_fold(1usize, |sum, place| Some(sum.saturating_add(distances[*place]?)));
                for place in firing.puts.iter().filter(|_| sum.is_some()) {
                    changed |= distances[*place].is_none();
                    distances[*place] = distances[*place].or(sum.map(|sum| sum.min(1 << 20)));
                }
            }
        }
        distances
    }
}

impl Firing {
    /// The least marking from which this firing meets `goal`, if it helps at all.
    fn before(&self, goal: &Goal) -> Option<Goal> {
        self.puts.iter().find(|place| goal.contains_key(place))?;
        let mut earlier = goal.clone();
        for place in &self.puts {
            earlier.entry(*place).and_modify(|need| *need = need.saturating_sub(1));
        }
        earlier.retain(|_, need| *need > 0);
        if self.empties.iter().any(|place| earlier.contains_key(place)) {
            return None;
        }
        for place in &self.takes {
            *earlier.entry(*place).or_default() += 1;
        }
        Some(earlier)
    }
}
