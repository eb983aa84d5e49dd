//! Which spots may be marked at the same time, worked out from the structure alone.
//!
//! The outputs of a fork are concurrent, and whatever is concurrent with all that a step takes is
//! concurrent with what it gives. Milestones and locks are ignored: they order threads without passing
//! a token, so the variables on their two sides must still count as shared.

use super::{Bits, Net, SpotId, Task, TaskId};
use crate::definition::Join;
use crate::tables::SplitMode;

/// Also reopens each block whose OR-join may see the threads of several rounds at once.
pub(super) fn relate(net: &mut Net) -> Vec<Bits> {
    loop {
        let rows = solve(net);
        let is_crowded = |block: &super::Block| rows[net.tasks[block.split].busy].meets(&block.spots(net));
        let is_or = |block: &super::Block| block.join.is_some_and(|join| net.tasks[join].join == Join::Or);
        let crowded: Vec<bool> = net
            .blocks
            .iter()
            .map(|block| block.is_closed && is_or(block) && is_crowded(block))
            .collect();
        if !crowded.contains(&true) {
            return rows;
        }
        for (block, crowded) in net.blocks.iter_mut().zip(crowded) {
            block.is_closed &= !crowded;
        }
    }
}

struct Relation {
    rows: Vec<Bits>,
    changed: bool,
}

impl Relation {
    fn relate(&mut self, spot: SpotId, others: &Bits) {
        for other in others.without(&self.rows[spot]).iter() {
            self.rows[spot].insert(other);
            self.rows[other].insert(spot);
            self.changed = true;
        }
    }

    fn with_any(&self, spots: &[SpotId]) -> Bits {
        let mut all = Bits::default();
        for spot in spots.iter() {
            all.add(&self.rows[*spot]);
        }
        all
    }
}

/// How to tell what may be marked as a state starts.
enum Start {
    AnyInput,
    AllInputs,
    /// Whatever was beside its block's split, and these.
    AfterSplit(SpotId, Bits),
    /// For each input, the spots from which a token would make the join wait for it.
    Or(Vec<Bits>),
}

fn solve(net: &Net) -> Vec<Bits> {
    let mut relation = Relation {
        rows: vec![Bits::default(); net.spots.len()],
        changed: false,
    };
    for task in &net.tasks {
        relate_outputs(task, &mut relation);
    }
    let starts: Vec<Start> = (0..net.tasks.len())
        .filter(|_| relation.changed)
        .map(|task| start_of(net, task))
        .collect();
    while std::mem::take(&mut relation.changed) {
        for (task, start) in net.tasks.iter().zip(&starts).filter(|(task, _)| !task.is_place) {
            let any = relation.with_any(&task.inputs);
            let beside = match start {
                Start::AnyInput => any,
                Start::AllInputs => task
                    .inputs
                    .iter()
                    .fold(any, |all, input| all.both(&relation.rows[*input])),
                Start::AfterSplit(split, late) => relation.rows[*split].iter().chain(late.iter()).collect(),
                Start::Or(awaited) => {
                    let waits_for = |(input, awaited): (&SpotId, &Bits)| awaited.without(&relation.rows[*input]);
                    task.inputs
                        .iter()
                        .zip(awaited)
                        .map(waits_for)
                        .fold(any, |rest, awaited| rest.without(&awaited))
                }
            };
            let mut gone = net.spots_of(task.cancels_on_start.iter().copied());
            gone.add(&task.active());
            if matches!(task.join, Join::First { cancels_rest: true, .. }) {
                gone.add(&task.inputs.iter().copied().collect());
            }
            relation.relate(task.busy, &beside.without(&gone));
            let beside = relation.rows[task.busy].clone();
            let surviving = beside.without(&net.spots_of(task.cancels.iter().copied()));
            for spot in task.outs.iter().map(|out| out.to).chain(task.lingering) {
                relation.relate(spot, &surviving);
            }
            for spot in &task.escapes {
                relation.relate(*spot, &beside);
            }
        }
    }
    relation.rows
}

fn relate_outputs(task: &Task, relation: &mut Relation) {
    let mut earlier = Bits::default();
    for out in &task.outs {
        let mut together: Bits = task
            .lingering
            .into_iter()
            .chain((out.threads > 1).then_some(out.to))
            .collect();
        if task.split != SplitMode::Xor && !out.otherwise {
            together.add(&earlier);
            earlier.insert(out.to);
        }
        relation.relate(out.to, &together);
    }
}

fn start_of(net: &Net, id: TaskId) -> Start {
    let task = &net.tasks[id];
    let block = || net.blocks.iter().find(|block| block.join == Some(id));
    match task.join {
        Join::Xor | Join::Threads(_) | Join::First { cancels_rest: true, .. } => Start::AnyInput,
        Join::And => Start::AllInputs,
        // A late token could start it again: in a loop, or when a cancellation has reset it.
        Join::First { .. } => match block().filter(|block| block.is_isolated && !net.downstream(id).has(block.split)) {
            Some(block) => Start::AfterSplit(net.tasks[block.split].busy, block.spots(net)),
            None => Start::AnyInput,
        },
        Join::Or => match block().filter(|block| block.is_closed) {
            Some(block) => Start::AfterSplit(net.tasks[block.split].busy, Bits::default()),
            None => Start::Or(task.inputs.iter().map(|input| sure_to_reach(net, id, *input)).collect()),
        },
    }
}

/// The spots from which one token, with no help, can get to an input of an OR-join and leave its others alone.
fn sure_to_reach(net: &Net, join: TaskId, input: SpotId) -> Bits {
    let inputs: Bits = net.tasks[join].inputs.iter().copied().collect();
    let mut found = Bits::from_iter([input]);
    let mut open = vec![input];
    while let Some(spot) = open.pop() {
        for &id in net.spots[spot].producers.iter().filter(|id| **id != join) {
            let task = &net.tasks[id];
            if !task.cancels.is_empty() || !found.insert(task.busy) {
                continue;
            }
            let is_free = match task.join {
                Join::And => net.blocks.iter().any(|block| block.join == Some(id) && block.is_closed),
                Join::Threads(_) | Join::First { cancels_rest: true, .. } => false,
                Join::Xor | Join::Or | Join::First { .. } => true,
            };
            open.extend(
                task.inputs
                    .iter()
                    .filter(|earlier| is_free && !inputs.has(**earlier) && found.insert(**earlier)),
            );
        }
    }
    found
}
