//! Soundness, by exploring a net's markings with guards as free choices.
//!
//! Two reductions keep wide nets small. A step that nothing else can affect is taken alone, rather than in
//! every order with the others. An OR-split into separate branches tries each branch alone, and then all.

use super::{Bits, END, EXIT, Net, Out, SpotId, Task, TaskId};
use crate::definition::Join;
use crate::tables::{ResetNet, SplitMode};
use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};

/// The budget for one region. A marking with many tokens, or a hard OR-join, counts as several.
pub(crate) const MAX_MARKINGS: usize = 100_000;
/// What is spent depth first when the budget has run out, since a wide net's deadlocks lie deep.
const DIVE: usize = 3000;
const TOKENS_PER_MARKING: usize = 32;
const EFFORT_PER_MARKING: usize = 200;
/// An OR-split with more guards than this, whose branches meet, is past the budget.
pub(crate) const MAX_FREE_GUARDS: usize = 12;

#[derive(Debug, Default)]
pub(crate) struct Verdict {
    /// Every marking was explored.
    pub is_complete: bool,
    /// An OR-split with too many ways to go, so that nothing was explored.
    pub too_wide: Option<TaskId>,
    pub flaw: Option<Flaw>,
    /// The states that were seen to run.
    pub ran: Bits,
    /// It can finish with a partial join still expecting tokens.
    pub leaves_traces: bool,
}

/// `run` lists the completed states that lead there. Within the budget, it is the shortest.
#[derive(Debug)]
pub(crate) enum Flaw {
    Deadlock {
        run: Vec<TaskId>,
        is_shortest: bool,
        tokens: Vec<SpotId>,
    },
    NoWayOut {
        run: Vec<TaskId>,
        state: TaskId,
    },
}

/// A spot for each token, sorted.
type Marking = Vec<SpotId>;

struct Move {
    task: TaskId,
    completes: bool,
    /// Nothing after an `exit` or a `fail`.
    to: Option<Marking>,
}

struct Explorer<'a> {
    net: &'a Net,
    or_joins: BTreeMap<TaskId, (ResetNet, Vec<SpotId>)>,
    /// The states whose steps may be taken alone, and how eagerly.
    alone: BTreeMap<TaskId, (bool, usize)>,
    /// For each state, the sets of tokens that completing can give.
    outcomes: Vec<Vec<Vec<SpotId>>>,
    /// Spent on deciding OR-joins.
    effort: Cell<usize>,
}

pub(super) fn verify(net: &Net) -> Verdict {
    let outcomes = match (0..net.tasks.len())
        .map(|task| outcomes(net, task).ok_or(task))
        .collect::<Result<Vec<_>, _>>()
    {
        Ok(outcomes) => outcomes,
        Err(split) => {
            let leaves_traces = net.tasks.iter().any(|task| !task.owed.is_empty());
            return Verdict {
                too_wide: Some(split),
                leaves_traces,
                ..Verdict::default()
            };
        }
    };
    let or_joins = (0..net.tasks.len()).filter(|task| net.tasks[*task].join == Join::Or);
    let or_joins = or_joins.map(|task| (task, net.reset_net(task))).collect();
    Explorer {
        net,
        or_joins,
        alone: independent(net, &outcomes),
        outcomes,
        effort: Cell::new(0),
    }
    .explore()
}

fn outcomes(net: &Net, id: TaskId) -> Option<Vec<Vec<SpotId>>> {
    let task = &net.tasks[id];
    let tokens = |outs: &mut dyn Iterator<Item = &Out>| -> Vec<SpotId> {
        outs.flat_map(|out| vec![out.to; out.threads]).collect()
    };
    if task.split == SplitMode::Xor {
        return Some(task.outs.iter().map(|out| vec![out.to; out.threads]).collect());
    }
    let guarded: Vec<&Out> = task.outs.iter().filter(|out| out.guarded).collect();
    let fixed = tokens(&mut task.outs.iter().filter(|out| !out.guarded && !out.otherwise));
    let is_separate =
        |block: &super::Block| block.split == id && block.is_isolated && (block.is_closed || block.join.is_none());
    let mut choices: Vec<Vec<SpotId>> = if net.blocks.iter().any(is_separate) {
        guarded
            .iter()
            .map(|out| vec![out.to])
            .chain([tokens(&mut guarded.iter().copied())])
            .collect()
    } else {
        let picked = |subset: usize| {
            tokens(
                &mut guarded
                    .iter()
                    .enumerate()
                    .filter(|(bit, _)| subset >> bit & 1 == 1)
                    .map(|(_, out)| *out),
            )
        };
        (guarded.len() <= MAX_FREE_GUARDS).then(|| (1..1 << guarded.len()).map(picked).collect())?
    };
    choices.push(tokens(&mut task.outs.iter().filter(|out| out.otherwise)));
    for choice in choices.iter_mut() {
        choice.extend(&fixed);
    }
    choices.retain(|choice| !choice.is_empty());
    Some(choices)
}

/// The states whose steps commute with all others, and which cannot keep the search busy for ever.
fn independent(net: &Net, outcomes: &[Vec<Vec<SpotId>>]) -> BTreeMap<TaskId, (bool, usize)> {
    if !net.tasks.iter().any(Task::forks) {
        return BTreeMap::new();
    }
    let cancelled = net.spots_of(
        net.tasks
            .iter()
            .flat_map(|task| task.cancels.iter().chain(&task.cancels_on_start).copied()),
    );
    let watched: Bits = net
        .tasks
        .iter()
        .filter_map(|task| task.during)
        .map(|milestone| net.tasks[milestone].busy)
        .collect();
    let ways_on = |id: TaskId| {
        let escapes = net.tasks[id].escapes.iter().map(std::slice::from_ref);
        outcomes[id]
            .iter()
            .map(Vec::as_slice)
            .chain(escapes)
            .filter(|tokens| !tokens.contains(&EXIT))
    };
    let is_private = |id: &TaskId| {
        let task = &net.tasks[*id];
        let own = || task.inputs.iter().copied().chain([task.busy]);
        let cancels = !task.cancels.is_empty() || matches!(task.join, Join::First { cancels_rest: true, .. });
        !(cancels || task.during.is_some() || task.is_place || ways_on(*id).next().is_none())
            && own().all(|spot| net.spots[spot].consumers.len() <= 1 && !watched.has(spot))
            && own().chain(task.outputs()).all(|spot| !cancelled.has(spot))
    };
    let private: Bits = (0..net.tasks.len()).filter(is_private).collect();
    // A state settles if its thread can come to an end, or to a step that is explored in every order.
    let mut settled = BTreeMap::new();
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for id in (0..net.tasks.len()).rev().filter(|id| private.has(*id)) {
            let settles = |spot: &SpotId| {
                net.spots[*spot]
                    .consumers
                    .iter()
                    .all(|next| !private.has(*next) || settled.contains_key(next))
            };
            if !settled.contains_key(&id) && ways_on(id).any(|tokens| tokens.iter().all(settles)) {
                // Those outside loops go first, so that the threads that a loop spawns do not pile up.
                settled.insert(id, (net.downstream(id).has(id), settled.len()));
                changed = true;
            }
        }
    }
    settled
}

fn count(marking: &Marking, spot: SpotId) -> usize {
    marking.partition_point(|other| *other <= spot) - marking.partition_point(|other| *other < spot)
}

/// Whether a loop has twice come back to where it was with more tokens, after which there is no end to the markings.
fn is_piling_up<'a>(marking: &Marking, earlier: impl Iterator<Item = &'a Marking>) -> bool {
    let is_covered = |smaller: &&Marking| {
        smaller.len() < marking.len()
            && smaller
                .iter()
                .all(|spot| count(smaller, *spot) <= count(marking, *spot))
    };
    marking.windows(3).any(|tokens| tokens[0] == tokens[2]) && earlier.filter(is_covered).nth(1).is_some()
}

fn changed(marking: &Marking, takes: &[SpotId], empties: &Bits, puts: &[SpotId]) -> Option<Marking> {
    let mut next = marking.clone();
    for spot in takes {
        next.remove(next.partition_point(|other| other < spot));
    }
    next.retain(|spot| !empties.has(*spot));
    next.extend(puts.iter().filter(|spot| **spot != END));
    next.sort_unstable();
    (!puts.contains(&EXIT)).then_some(next)
}

impl Explorer<'_> {
    fn explore(&self) -> Verdict {
        let net = self.net;
        let mut verdict = Verdict {
            is_complete: true,
            ..Verdict::default()
        };
        let mut markings = vec![vec![net.start]];
        let mut numbers = BTreeMap::from([(vec![net.start], 0)]);
        // For each marking, the markings that lead to it and the state that completed on the way, shortest first.
        let mut arrivals: Vec<Vec<(usize, Option<TaskId>)>> = vec![Vec::new()];
        let mut finishing = Vec::new();
        let mut spent = 0;
        let mut stuck = None;
        let mut open = VecDeque::from([0]);
        let mut budget = MAX_MARKINGS;
        let mut is_diving = false;
        while let Some(at) = if is_diving { open.pop_back() } else { open.pop_front() } {
            let marking = markings[at].clone();
            verdict.ran.add(
                &marking
                    .iter()
                    .filter_map(|spot| net.spots[*spot].holder.filter(|task| net.tasks[*task].busy == *spot))
                    .collect(),
            );
            let earlier = std::iter::successors(Some(at), |at| {
                arrivals[*at].first().filter(|_| *at > 0).map(|(from, _)| *from)
            });
            if is_piling_up(&marking, earlier.map(|at| &markings[at])) {
                // It cannot be sound now, and only a deadlock near the start is worth finding.
                (verdict.is_complete, budget) = (false, if is_diving { budget } else { DIVE });
                continue;
            }
            let moves = self.moves(&marking);
            if marking.iter().all(|spot| net.spots[*spot].slot.is_none()) {
                verdict.leaves_traces |= !marking.is_empty();
                finishing.push(at);
            } else if moves.is_empty() {
                stuck = stuck.or(Some((at, !is_diving)));
            }
            for Move { task, completes, to } in moves {
                let Some(next) = to else {
                    finishing.push(at);
                    continue;
                };
                let number = *numbers.entry(next).or_insert_with_key(|next| {
                    spent += 1 + next.len() / TOKENS_PER_MARKING;
                    open.push_back(markings.len());
                    markings.push(next.clone());
                    arrivals.push(Vec::new());
                    markings.len() - 1
                });
                arrivals[number].push((at, completes.then_some(task)));
            }
            let total = spent + self.effort.get() / EFFORT_PER_MARKING;
            if total > budget {
                verdict.is_complete = false;
                if is_diving || stuck.is_some() {
                    break;
                }
                (budget, is_diving) = (total + DIVE, true);
            }
        }
        verdict.leaves_traces |= !verdict.is_complete && net.tasks.iter().any(|task| !task.owed.is_empty());
        let run_to = |mut at: usize| {
            let mut run = Vec::new();
            while let Some((from, completed)) = arrivals[at].first().filter(|_| at > 0) {
                run.extend(completed);
                at = *from;
            }
            run.reverse();
            run
        };
        let mut can_finish = Bits::default();
        while let Some(at) = finishing.pop() {
            finishing.extend(
                can_finish
                    .insert(at)
                    .then(|| arrivals[at].iter().map(|(from, _)| *from))
                    .into_iter()
                    .flatten(),
            );
        }
        let endless = (0..markings.len()).find(|at| verdict.is_complete && !can_finish.has(*at));
        verdict.flaw = match (stuck, endless) {
            (Some((at, is_shortest)), _) => Some(Flaw::Deadlock {
                run: run_to(at),
                is_shortest,
                tokens: markings[at].clone(),
            }),
            (None, Some(at)) => {
                let holders = || markings[at].iter().filter_map(|spot| net.spots[*spot].holder);
                let state = holders()
                    .find(|task| net.downstream(*task).has(*task))
                    .or(holders().next());
                state.map(|state| Flaw::NoWayOut { run: run_to(at), state })
            }
            (None, None) => None,
        };
        verdict
    }

    fn moves(&self, marking: &Marking) -> Vec<Move> {
        let spots = marking.iter().map(|spot| &self.net.spots[*spot]);
        let mut involved: Vec<TaskId> = spots
            .flat_map(|spot| spot.consumers.iter().copied().chain(spot.holder))
            .collect();
        involved.sort_unstable_by_key(|task| (!self.alone.contains_key(task), self.alone.get(task), *task));
        involved.dedup();
        let mut all = Vec::new();
        for task in involved.into_iter().filter(|task| !self.net.tasks[*task].is_place) {
            all.extend(self.moves_of(task, marking));
            if self.alone.contains_key(&task) && !all.is_empty() {
                break;
            }
        }
        all
    }

    fn moves_of(&self, id: TaskId, marking: &Marking) -> Vec<Move> {
        let net = self.net;
        let task = &self.net.tasks[id];
        let has = |spot: &SpotId| marking.binary_search(spot).is_ok();
        let step = |completes, to| Move {
            task: id,
            completes,
            to,
        };
        let nothing = Bits::default();
        let mut moves = Vec::new();
        for (input, owed) in task
            .inputs
            .iter()
            .zip(&task.owed)
            .filter(|(input, owed)| has(input) && has(owed))
        {
            moves.push(step(false, changed(marking, &[*input, *owed], &nothing, &[])));
            if self.alone.contains_key(&id) {
                return moves;
            }
        }
        if has(&task.busy) {
            let cancelled = net.spots_of(task.cancels.iter().copied());
            moves.extend(
                self.outcomes[id]
                    .iter()
                    .map(|puts| step(true, changed(marking, &[task.busy], &cancelled, puts))),
            );
            moves.extend(
                task.escapes
                    .iter()
                    .map(|to| step(true, changed(marking, &[task.busy], &nothing, &[*to]))),
            );
            if task.can_fail {
                moves.push(step(true, None));
            }
            return moves;
        }
        let marked: Vec<SpotId> = task.inputs.iter().copied().filter(has).collect();
        if marked.is_empty()
            || task.owed.iter().any(has)
            || task.during.is_some_and(|milestone| !has(&net.tasks[milestone].busy))
        {
            return moves;
        }
        let mut puts = vec![task.busy];
        let mut empties = nothing;
        let ways_in: Vec<Vec<SpotId>> = match task.join {
            Join::Xor => marked.iter().map(|input| vec![*input]).collect(),
            Join::And => Vec::from_iter((marked.len() == task.inputs.len()).then_some(marked)),
            Join::Threads(wanted) => {
                let tokens: Vec<SpotId> = marked
                    .iter()
                    .flat_map(|input| vec![*input; count(marking, *input)])
                    .take(wanted)
                    .collect();
                Vec::from_iter((tokens.len() == wanted).then_some(tokens))
            }
            Join::First { count, cancels_rest } => {
                puts.extend(
                    task.inputs
                        .iter()
                        .zip(&task.owed)
                        .filter(|(input, _)| !has(input))
                        .map(|(_, owed)| *owed),
                );
                empties = net.spots_of(task.cancels_on_start.iter().copied().chain(cancels_rest.then_some(id)));
                Vec::from_iter((marked.len() >= count).then_some(marked))
            }
            Join::Or => {
                let (reset_net, spots) = &self.or_joins[&id];
                let tokens: Vec<usize> = spots.iter().map(|spot| count(marking, *spot)).collect();
                let mut effort = self.effort.get();
                let is_enabled = reset_net.enables(&tokens, &mut effort);
                self.effort.set(effort);
                Vec::from_iter(is_enabled.then_some(marked))
            }
        };
        moves.extend(
            ways_in
                .iter()
                .map(|takes| step(false, changed(marking, takes, &empties, &puts))),
        );
        moves
    }
}
