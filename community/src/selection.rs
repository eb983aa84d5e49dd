//! Puts a community's members in order for one request.

use crate::charter::{HISTORY, MEMBER, Policy, Weights};
use crate::roster::{Community, Seat};
use bytes::Bytes;
use selfserv_language::data::builtin::INPUT;
use selfserv_language::data::{Evaluator, Expression, Formula};
use selfserv_proto::trace::{Candidate, candidate::Outcome};
use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// How many members are listed at a time, and how many of those that did not qualify are traced.
const SHORTLIST: usize = 8;
const MAX_BIDDERS: usize = 32;

/// One request, at the moment of choosing.
pub struct Occasion<'a> {
    pub request: &'a Bytes,
    pub now: i64,
    /// Differs from one request to the next.
    pub seed: u64,
    /// Members that have been considered already, or must not be.
    pub is_excluded: &'a dyn Fn(&str) -> bool,
    pub is_out_of_reach: &'a dyn Fn(&str) -> bool,
}

/// Evaluates for one member after another, parsing the request once.
struct Examiner<'a> {
    evaluator: Evaluator<'a>,
    subject: &'a RefCell<[Bytes; 2]>,
}

impl<'a> Examiner<'a> {
    fn about(&mut self, seat: &Seat, expression: &Expression) -> &mut Evaluator<'a> {
        for name in expression.reads() {
            match name.as_str() {
                MEMBER => self.subject.borrow_mut()[0] = seat.profile(),
                HISTORY => self.subject.borrow_mut()[1] = seat.history.to_json().to_string().into(),
                _ => continue,
            }
            self.evaluator.forget(name);
        }
        &mut self.evaluator
    }
}

/// Why a member does not qualify. Few are traced, so the words are put together only then.
enum Unfitness<'a> {
    Condition(&'a Expression),
    Other(String),
}

impl Community {
    /// The best few, then some that did not qualify. Those that rest or are out of reach come after the others.
    /// With `takes_turn`, the next request starts after the first of them.
    pub fn shortlist(&mut self, occasion: &Occasion, takes_turn: bool) -> Vec<Candidate> {
        let subject = RefCell::<[Bytes; 2]>::default();
        let lookup = |name: &str| match name {
            INPUT => Some(occasion.request.clone()),
            _ => Some(subject.borrow()[usize::from(name == HISTORY)].clone()),
        };
        let mut examiner = Examiner {
            evaluator: Evaluator::new(&lookup),
            subject: &subject,
        };
        let scores = self.scores(occasion, &mut examiner);
        let most = if matches!(self.charter.policy, Policy::Auction(_)) {
            MAX_BIDDERS
        } else {
            SHORTLIST
        };
        let mut fit = Vec::new();
        let mut spare = Vec::new();
        let mut unfit = Vec::new();
        for place in self.order(occasion, &scores) {
            let seat = &self.seats[place];
            if !seat.takes_work(occasion.now) || (occasion.is_excluded)(&seat.membership.member) {
                continue;
            }
            let is_spare = seat.history.is_resting(occasion.now) || (occasion.is_out_of_reach)(seat.node());
            if is_spare && spare.len() == most {
                continue;
            }
            match self.examine(seat, scores.get(place).copied(), &mut examiner) {
                Ok(()) if is_spare => spare.push(place),
                Ok(()) => fit.push(place),
                Err(why) if unfit.len() < SHORTLIST => unfit.push((place, why)),
                Err(_) => {}
            }
            if fit.len() == most {
                break;
            }
        }
        let candidate = |place: usize| Candidate {
            community: self.name.clone(),
            member: self.seats[place].membership.member.clone(),
            score: scores.get(place).copied().filter(|score| score.is_finite()),
            ..Candidate::default()
        };
        let ineligible = |(place, why): (usize, Unfitness)| {
            let reason = match why {
                Unfitness::Condition(condition) => format!("`{:.200}` does not hold", condition.to_string()),
                Unfitness::Other(reason) => format!("{reason:.500}"),
            };
            Candidate {
                outcome: Outcome::Ineligible.into(),
                reason,
                ..candidate(place)
            }
        };
        let listed = fit.iter().chain(&spare).take(most).map(|place| candidate(*place));
        let candidates = listed.chain(unfit.into_iter().map(ineligible)).collect();
        if let Some(first) = fit.first().or(spare.first()).filter(|_| takes_turn) {
            self.turn = first + 1;
        }
        candidates
    }

    fn examine<'s>(&'s self, seat: &'s Seat, score: Option<f64>, examiner: &mut Examiner) -> Result<(), Unfitness<'s>> {
        for condition in self.charter.when.iter().chain(&seat.terms.when) {
            let holds = examiner.about(seat, condition).holds(condition);
            if !holds.map_err(|error| Unfitness::Other(error.to_string()))? {
                return Err(Unfitness::Condition(condition));
            }
        }
        match &self.charter.policy {
            Policy::Rank(expression, _) if score.is_some_and(f64::is_infinite) => {
                let cause = examiner
                    .about(seat, expression)
                    .value(expression)
                    .err()
                    .map(|error| error.to_string());
                Err(Unfitness::Other(
                    cause.unwrap_or_else(|| format!("`{expression}` does not give a number")),
                ))
            }
            Policy::Auction(_) if seat.price.is_none() && seat.terms.bid.is_none() => {
                Err(Unfitness::Other("it has neither a `bid` service nor a `price`".into()))
            }
            _ => Ok(()),
        }
    }

    /// One for each seat, where the highest is best. Empty for a policy that has none.
    fn scores(&mut self, occasion: &Occasion, examiner: &mut Examiner) -> Vec<f64> {
        match &self.charter.policy {
            Policy::LeastBusy => self
                .seats
                .iter()
                .map(|seat| 0.0 - seat.history.busy.len() as f64)
                .collect(),
            Policy::Quality(weights) => quality(&self.seats, *weights, occasion.now),
            Policy::Rank(expression, formula) => ranks(&mut self.seats, expression, formula, examiner),
            Policy::First | Policy::RoundRobin | Policy::Random | Policy::Auction(_) => Vec::new(),
        }
    }

    /// Lazily, since usually only the first few are wanted.
    fn order<'s>(&self, occasion: &Occasion, scores: &'s [f64]) -> Box<dyn Iterator<Item = usize> + 's> {
        let count = self.seats.len();
        let start = if matches!(self.charter.policy, Policy::First) || self.turn >= count {
            0
        } else {
            self.turn
        };
        let in_turn = (start..count).chain(0..start);
        if matches!(self.charter.policy, Policy::Random) {
            let (mut places, mut seed): (Vec<usize>, _) = (in_turn.collect(), occasion.seed);
            return Box::new(std::iter::from_fn(move || {
                // SplitMix64.
                seed = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
                let mixed = (seed ^ seed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
                let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
                (!places.is_empty()).then(|| places.swap_remove((mixed >> 32) as usize % places.len()))
            }));
        }
        if scores.is_empty() {
            return Box::new(in_turn);
        }
        let keyed = in_turn
            .zip(0u32..)
            .map(|(place, turn)| (ordinal(scores[place]), Reverse(turn), place as u32));
        let mut heap: BinaryHeap<_> = keyed.collect();
        Box::new(std::iter::from_fn(move || heap.pop().map(|(.., place)| place as usize)))
    }
}

/// An integer that sorts as the number does.
fn ordinal(score: f64) -> i64 {
    let bits = (score + 0.0).to_bits() as i64;
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

/// Each factor is from 0 to 1. Those of latency and price compare a member with the best.
fn quality(seats: &[Seat], weights: Weights, now: i64) -> Vec<f64> {
    let mut quickest = f64::INFINITY;
    let mut cheapest = f64::INFINITY;
    for seat in seats.iter().filter(|seat| seat.takes_work(now)) {
        quickest = seat
            .history
            .estimate(now)
            .0
            .map_or(quickest, |latency| latency.min(quickest));
        cheapest = seat.price.map_or(cheapest, |price| price.min(cheapest));
    }
    let score = |seat: &Seat| {
        let (latency, reliability) = seat.history.estimate(now);
        let speed = latency.map_or(1.0, |latency| ((quickest + 1.0) / (latency + 1.0)).min(1.0));
        let thrift = seat
            .price
            .map_or(0.0, |price| if price > cheapest { cheapest / price } else { 1.0 });
        weights.latency * speed + weights.reliability * reliability + weights.price * thrift
    };
    seats.iter().map(score).collect()
}

/// A member for which the expression gives no number gets minus infinity.
fn ranks(seats: &mut [Seat], expression: &Expression, formula: &Formula, examiner: &mut Examiner) -> Vec<f64> {
    let of_request = formula.parts_of_request(&mut examiner.evaluator);
    let rank = |seat: &mut Seat| {
        if seat.parts.is_none() {
            seat.parts = Some(formula.parts_of_item(examiner.about(seat, expression)));
        }
        let quick = formula.score(&of_request, seat.parts.as_deref().unwrap_or_default());
        quick
            .or_else(|| examiner.about(seat, expression).value(expression).ok()?.as_f64())
            .unwrap_or(f64::NEG_INFINITY)
    };
    seats.iter_mut().map(rank).collect()
}
