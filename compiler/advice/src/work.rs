//! Counts the calls and undos that recovery cost in one instance.
//!
//! Clocks differ and rows share milliseconds, so rows are counted rather than placed in time wherever that will do.

use crate::Step;
use crate::firing::Firing;
use crate::outline::Outline;
use selfserv_language::definition::StateId;
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    pub undos: u64,
    pub calls: u64,
    pub ms: i64,
}

/// What the recovery of a scope cost at one state in it.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub all: Work,
    /// The share of the elements and rounds that did not fail.
    pub of_other_rounds: Work,
}

/// An instance's `call` and `undo` rows, by state.
pub struct Costs<'a>(BTreeMap<StateId, Rows<'a>>);

#[derive(Default)]
struct Rows<'a> {
    calls: Vec<&'a Step>,
    undos: Vec<&'a Step>,
}

impl std::ops::AddAssign for Work {
    fn add_assign(&mut self, more: Self) {
        self.undos = self.undos.saturating_add(more.undos);
        self.calls = self.calls.saturating_add(more.calls);
        self.ms = self.ms.saturating_add(more.ms);
    }
}

impl Work {
    fn of(calls: &[&Step], undos: &[&Step]) -> Self {
        let times = calls
            .iter()
            .chain(undos)
            .map(|row| row.ended_at.saturating_sub(row.started_at).max(0));
        Self {
            undos: undos.len() as u64,
            calls: calls.len() as u64,
            ms: times.fold(0, i64::saturating_add),
        }
    }
}

fn first<T>(rows: &[T], count: u64) -> &[T] {
    &rows[..rows.len().min(usize::try_from(count).unwrap_or(usize::MAX))]
}

/// The last call was not made in vain, however many retries there were.
fn repeated<T>(calls: &[T], retries: u64) -> &[T] {
    first(&calls[..calls.len().saturating_sub(1)], retries)
}

impl<'a> Costs<'a> {
    pub fn new(outline: &Outline, steps: &'a [Step]) -> Self {
        let mut states = BTreeMap::<StateId, Rows>::new();
        for step in steps {
            match (step.kind.as_str(), outline.named(&step.state)) {
                ("call", Some(state)) => states.entry(state).or_default().calls.push(step),
                ("undo", Some(state)) if step.status == "completed" => {
                    states.entry(state).or_default().undos.push(step);
                }
                _ => {}
            }
        }
        Self(states)
    }

    fn within(&self, outline: &Outline, scope: StateId) -> impl Iterator<Item = (StateId, &Rows<'a>)> {
        self.0
            .iter()
            .map(|(state, rows)| (*state, rows))
            .filter(move |(state, _)| outline.is_within(*state, scope))
    }

    /// The work of `attempts` attempts at a state that led nowhere.
    pub fn attempts_at(&self, outline: &Outline, state: StateId, attempts: u64) -> Work {
        let mut work = Work::default();
        for (_, rows) in self.within(outline, state) {
            work += Work::of(repeated(&rows.calls, attempts), first(&rows.undos, attempts));
        }
        work
    }

    /// What these firings of one scope's rules threw away, for each state in it.
    pub fn discarded(&self, outline: &Outline, owner: StateId, firings: &[&Firing]) -> Vec<(StateId, Cost)> {
        let retries: u64 = firings.iter().map(|firing| firing.retries).sum();
        let undoings = retries
            + firings
                .iter()
                .filter(|firing| firing.undid && firing.retries == 0)
                .count() as u64;
        let Some(last) = firings.iter().map(|firing| firing.at).max().filter(|_| undoings > 0) else {
            return Vec::new();
        };
        let starts = self
            .within(outline, owner)
            .flat_map(|(_, rows)| &rows.calls)
            .map(|call| call.started_at);
        let resumed = starts.filter(|start| *start > last).min().unwrap_or(i64::MAX);
        let cost = |(state, rows): (StateId, &Rows)| {
            let mut calls: Vec<&Step> = rows
                .calls
                .iter()
                .copied()
                .filter(|call| call.status != "failed")
                .collect();
            if !outline.repeats_in(state, owner) {
                let all = Work::of(repeated(&calls, retries), first(&rows.undos, undoings));
                return (state, Cost { all, ..Cost::default() });
            }
            calls.retain(|call| retries > 0 && call.started_at <= last);
            let undos = &rows.undos[..rows.undos.iter().take_while(|undo| undo.started_at <= resumed).count()];
            // Each attempt had one round that did fail. Its rows are left out already where the call itself failed.
            let own = if rows.calls.iter().any(|call| call.status == "failed") {
                0
            } else {
                undoings
            };
            let of_other_rounds = Work::of(&calls[first(&calls, own).len()..], &undos[first(undos, own).len()..]);
            (
                state,
                Cost {
                    all: Work::of(&calls, undos),
                    of_other_rounds,
                },
            )
        };
        self.within(outline, owner)
            .filter(|(state, _)| *state != owner)
            .map(cost)
            .collect()
    }
}
