//! The reset net that an OR-join is decided in.

use super::{Bits, Net, Out, SpotId, TaskId};
use crate::definition::Join;
use crate::tables::{Firing, ResetNet, SplitMode};
use std::collections::BTreeMap;

impl Net {
    /// The states that can get a token to the join without passing it.
    pub fn upstream(&self, join: TaskId) -> Bits {
        self.search([join], |to| self.predecessors(to).filter(move |from| *from != join))
    }

    /// The net, and the spot of each of its places.
    pub fn reset_net(&self, join: TaskId) -> (ResetNet, Vec<SpotId>) {
        let upstream = self.upstream(join);
        let inputs = &self.tasks[join].inputs;
        let others = self.spots_of(upstream.iter());
        let others = others
            .iter()
            .filter(|spot| self.spots[*spot].slot.is_some() && !inputs.contains(spot));
        let spots: Vec<SpotId> = inputs.iter().copied().chain(others).collect();
        let places: BTreeMap<SpotId, usize> = spots.iter().copied().zip(0..).collect();
        let local =
            |spots: &mut dyn Iterator<Item = SpotId>| spots.filter_map(|spot| places.get(&spot).copied()).collect();
        let mut firings = Vec::new();
        let mut add = |takes: &[SpotId], empties: &[TaskId], puts: &mut dyn Iterator<Item = SpotId>| {
            let empties = local(&mut self.spots_of(empties.iter().copied()).iter());
            firings.push(Firing {
                takes: local(&mut takes.iter().copied()),
                empties,
                puts: local(puts),
            });
        };
        for task in upstream
            .iter()
            .map(|task| &self.tasks[task])
            .filter(|task| !task.is_place)
        {
            let ways_in = match task.join {
                Join::And => vec![task.inputs.clone()],
                Join::Threads(count) if task.inputs.len() == 1 => vec![vec![task.inputs[0]; count]],
                _ => task.inputs.iter().map(|input| vec![*input]).collect(),
            };
            for takes in ways_in.iter() {
                add(takes, &[], &mut [task.busy].into_iter());
            }
            // More tokens never hurt, so an OR-split need only be tried with all its branches.
            let (together, apart): (Vec<&Out>, _) = task
                .outs
                .iter()
                .partition(|out| task.split != SplitMode::Xor && !out.otherwise);
            for outs in apart.into_iter().map(|out| vec![out]).chain([together]) {
                add(
                    &[task.busy],
                    &task.cancels,
                    &mut outs.iter().flat_map(|out| vec![out.to; out.threads]),
                );
            }
            for to in &task.escapes {
                add(&[task.busy], &[], &mut [*to].into_iter());
            }
        }
        firings.retain(|firing| !firing.puts.is_empty());
        let net = ResetNet {
            places: spots.iter().filter_map(|spot| self.spots[*spot].slot).collect(),
            inputs: inputs.len(),
            firings,
        };
        (net, spots)
    }
}
