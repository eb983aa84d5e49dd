//! An order for children that JSON gives by name. Finding one is NP-hard in general, so two ways are tried, and
//! `to_json` spells the order out where both fail.

use crate::schema::{
    content::Model,
    model::{Fuel, Term},
};
use std::collections::BTreeMap;

/// The key of each child in turn, and whether that fits the model. `known` is an order that does.
pub fn arrange<'a>(
    model: &'a Model,
    counts: &BTreeMap<&'a str, usize>,
    known: Option<&[&str]>,
    fuel: &mut Fuel,
) -> (Vec<&'a str>, bool) {
    let mut first = None;
    for is_sparing in [false, true] {
        let mut arranger = Arranger {
            model,
            left: counts.clone(),
            order: Vec::new(),
            is_sparing,
            fuel,
        };
        if !model.is_empty() {
            arranger.place(0);
        }
        let order = arranger.finish();
        if known == Some(&order) || fits(model, &order, fuel) {
            return (order, true);
        }
        first.get_or_insert(order);
    }
    (first.unwrap_or_default(), false)
}

fn fits(model: &Model, order: &[&str], fuel: &mut Fuel) -> bool {
    model
        .assign(order, fuel)
        .is_ok_and(|taken| taken.iter().zip(order).all(|(at, key)| model.key(*at) == Some(key)))
}

struct Arranger<'a, 'b> {
    model: &'a Model,
    left: BTreeMap<&'a str, usize>,
    order: Vec<&'a str>,
    /// Takes as few as it may of each element, to leave some for later rounds of its group.
    is_sparing: bool,
    fuel: &'b mut Fuel,
}

impl<'a> Arranger<'a, '_> {
    /// How many kinds of child one occurrence could take, or `None` if it lacks one that it requires.
    fn score(&mut self, at: usize) -> Option<usize> {
        let model = self.model;
        self.fuel.spend(1).then_some(())?;
        if let Some(key) = model.key(at) {
            return self
                .left
                .get(key)
                .filter(|left| **left >= model.particles[at].min.max(1) as usize)
                .map(|_| 1);
        }
        let scores = model.nodes[at].members.iter();
        let scores = scores.map(|member| self.score(*member).or((model.nodes[*member].least == 0).then_some(0)));
        if matches!(model.particles[at].term, Term::Choice(_)) {
            scores.max().flatten()
        } else {
            scores.sum()
        }
    }

    fn place(&mut self, at: usize) {
        let model = self.model;
        let particle = &self.model.particles[at];
        if let Some(key) = model.key(at) {
            let Some(left) = self.left.get_mut(key) else { return };
            let count = (*left).min(if self.is_sparing {
                particle.min.max(1)
            } else {
                particle.max
            } as usize);
            *left -= count;
            return self.order.extend(std::iter::repeat_n(key, count));
        }
        let members = &model.nodes[at].members;
        for round in 0..particle.max {
            let before = self.order.len();
            if !self.fuel.spend(members.len()) {
                break;
            } else if matches!(particle.term, Term::Choice(_)) {
                let best = members.iter().rev().max_by_key(|member| self.score(**member));
                if let Some(best) = best {
                    self.place(*best);
                }
            } else if round < particle.min || self.score(at).is_some() {
                for member in members.iter() {
                    self.place(*member);
                }
            }
            if self.order.len() == before {
                break;
            }
        }
    }

    /// What is left goes beside the first of its name, or else where the schema first has it.
    fn finish(mut self) -> Vec<&'a str> {
        let place = |key: &str| self.model.fields.get(key).map_or(usize::MAX, |field| field.at);
        let mut order = Vec::new();
        for key in self.order {
            order.extend(std::iter::repeat_n(key, 1 + self.left.remove(key).unwrap_or(0)));
        }
        let placed = order.len();
        order.extend(
            self.left
                .into_iter()
                .flat_map(|(key, count)| std::iter::repeat_n(key, count)),
        );
        if order.len() > placed {
            order.sort_by_cached_key(|key| place(key));
        }
        order
    }
}
