//! Finds structured blocks: a split whose branches are apart from each other and from the rest of the
//! net, and hold one thread each.

use super::{Bits, END, EXIT, Net, SpotId, TaskId};
use crate::definition::Join;
use crate::tables::SplitMode;
use std::collections::BTreeMap;

/// Blocks nested deeper than this are treated as unstructured.
const MAX_NESTING: usize = 200;

#[derive(Clone, Debug)]
pub(crate) struct Block {
    pub split: TaskId,
    /// Where the branches go, unless they end.
    pub join: Option<TaskId>,
    /// The states in between.
    pub members: Bits,
    /// Nothing cancels, forces or waits for a member or the join, and no member does so to another state.
    pub is_isolated: bool,
    /// Isolated, and an AND or OR join takes up every thread of the split, and nothing else.
    pub is_closed: bool,
}

impl Block {
    /// Everywhere that a thread is between the split and the join.
    pub fn spots(&self, net: &Net) -> Bits {
        let mut spots = net.spots_of(self.members.iter());
        if let Some(join) = &self.join {
            spots.add(&net.tasks[*join].inputs.iter().copied().collect());
        }
        spots
    }
}

pub(super) fn find(net: &Net) -> Vec<Block> {
    let mut entangled = Bits::default();
    let mut targeted = Bits::default();
    for (id, task) in net.tasks.iter().enumerate() {
        for other in task
            .cancels
            .iter()
            .chain(&task.cancels_on_start)
            .chain(&task.touches)
            .chain(&task.during)
        {
            entangled.insert(id);
            targeted.insert(*other);
        }
    }
    entangled.add(&targeted);
    let mut finder = Finder {
        net,
        entangled,
        targeted,
        found: BTreeMap::new(),
        depth: 0,
    };
    (0..net.tasks.len())
        .rev()
        .filter_map(|task| finder.block_at(task))
        .collect()
}

struct Finder<'a> {
    net: &'a Net,
    entangled: Bits,
    targeted: Bits,
    found: BTreeMap<TaskId, Option<Block>>,
    depth: usize,
}

#[derive(Default)]
struct Branch {
    members: Bits,
    /// The inputs of joins that it leads to, and `END` or `EXIT`.
    ends: Bits,
}

impl Finder<'_> {
    fn block_at(&mut self, split: TaskId) -> Option<Block> {
        let task = &self.net.tasks[split];
        let is_plain =
            task.lingering.is_none() && task.escapes.is_empty() && task.outs.iter().all(|out| out.threads == 1);
        if !task.forks() || !is_plain || self.depth == MAX_NESTING {
            return None;
        }
        if !self.found.contains_key(&split) {
            // A branch that comes back here finds this, and fails.
            self.found.insert(split, None);
            self.depth += 1;
            let block = self.examine(split);
            self.depth -= 1;
            self.found.insert(split, block);
        }
        self.found[&split].clone()
    }

    fn examine(&mut self, split: TaskId) -> Option<Block> {
        let net = self.net;
        let leaving: Bits = [END, EXIT].into_iter().collect();
        let mut all = Branch::default();
        let mut one_edge_each = true;
        let outs = &net.tasks[split].outs;
        // An `otherwise` that leads where another transition does is no further branch.
        for out in outs.iter().filter(|out| {
            !out.otherwise
                || !outs
                    .iter()
                    .any(|other| other.guarded && !other.otherwise && other.to == out.to)
        }) {
            let branch = self.branch(out.to)?;
            let edges = branch.ends.without(&leaving);
            if branch.members.meets(&all.members) || edges.meets(&all.ends) {
                return None;
            }
            one_edge_each &= edges.iter().count() == 1;
            all.members.add(&branch.members);
            all.ends.add(&branch.ends);
        }
        let joins: Bits = all.ends.iter().filter_map(|spot| net.spots[spot].holder).collect();
        let join = joins.iter().next();
        let inside = || all.members.iter().chain(join);
        let is_fed_from_inside = |task| {
            net.predecessors(task)
                .all(|from| from == split || all.members.has(from))
        };
        if joins.iter().count() > 1
            || inside().any(|task| !is_fed_from_inside(task) || net.spots[net.start].holder == Some(task))
        {
            return None;
        }
        let is_isolated = !all.members.meets(&self.entangled) && !joins.meets(&self.targeted);
        let is_closed = join.is_some_and(|join| {
            let arriving = net.search([join], |to| net.predecessors(to).filter(|from| all.members.has(*from)));
            let fails_at_once = |task: TaskId| net.tasks[task].can_fail && net.successors(task).next().is_none();
            let matches = match net.tasks[join].join {
                Join::And => net.tasks[split].split == SplitMode::And && one_edge_each,
                other => other == Join::Or,
            };
            matches
                && is_isolated
                && !all.ends.meets(&leaving)
                && all.members.without(&arriving).iter().all(fails_at_once)
        });
        Some(Block {
            split,
            join,
            members: all.members,
            is_isolated,
            is_closed,
        })
    }

    /// Nothing if the branch can hold more than one thread, other than in closed blocks.
    fn branch(&mut self, first: SpotId) -> Option<Branch> {
        let net = self.net;
        let mut branch = Branch::default();
        let mut spots = vec![first];
        while let Some(spot) = spots.pop() {
            let Some(mut task) = net.spots[spot].holder.filter(|task| net.tasks[*task].join == Join::Xor) else {
                branch.ends.insert(spot);
                continue;
            };
            while branch.members.insert(task) {
                if !net.tasks[task].forks() {
                    let consumers = &net.spots[net.tasks[task].busy].consumers;
                    consumers
                        .iter()
                        .all(|consumer| net.tasks[*consumer].join == Join::Xor)
                        .then_some(())?;
                    spots.extend(
                        net.tasks[task]
                            .outputs()
                            .chain(consumers.iter().map(|consumer| net.tasks[*consumer].busy)),
                    );
                    break;
                }
                let nested = self.block_at(task).filter(|nested| nested.is_closed)?;
                branch.members.add(&nested.members);
                task = nested.join?;
            }
        }
        Some(branch)
    }
}
