//! A region as a YAWL net, with data left out, and what can be worked out about it: its structured
//! `blocks`, which of its threads can coexist (`concurrency`), and whether it is sound (`explore`).

mod bits;
mod blocks;
mod concurrency;
mod explore;
mod upstream;

pub(crate) use bits::Bits;
pub(crate) use blocks::Block;
pub(crate) use explore::{Flaw, MAX_FREE_GUARDS, MAX_MARKINGS, Verdict};

use crate::definition::{Definition, Join, Kind, Region, State, StateId, Target, Transition};
use crate::tables::{CoordinatorId, QueueId, Slot, SplitMode};
use std::collections::BTreeMap;

/// An index into [`Net::tasks`].
pub(crate) type TaskId = usize;
/// An index into [`Net::spots`].
pub(crate) type SpotId = usize;

pub(crate) const END: SpotId = 0;
pub(crate) const EXIT: SpotId = 1;

#[derive(Debug)]
pub(crate) struct Net {
    pub tasks: Vec<Task>,
    pub spots: Vec<Spot>,
    /// Where the first token goes.
    pub start: SpotId,
    pub blocks: Vec<Block>,
    /// For each spot, those that may hold another token at the same time. It errs towards yes.
    pub concurrent: Vec<Bits>,
    pub verdict: Verdict,
    tasks_by_state: BTreeMap<StateId, TaskId>,
    /// The spot of each edge, by its source (none for the region's start) and its target.
    edges: BTreeMap<(Option<TaskId>, TaskId), SpotId>,
}

/// A place of the net: an edge, a `place`, an active state, or some bookkeeping.
#[derive(Debug, Default)]
pub(crate) struct Spot {
    /// Its name at run time, if a thread can be there.
    pub slot: Option<Slot>,
    /// The state that it is, or that it is an edge into.
    pub holder: Option<TaskId>,
    pub producers: Vec<TaskId>,
    pub consumers: Vec<TaskId>,
}

#[derive(Debug, Default)]
pub(crate) struct Task {
    pub state: StateId,
    pub is_place: bool,
    pub join: Join,
    pub split: SplitMode,
    pub inputs: Vec<SpotId>,
    /// For a partial join, beside each input: marked while a token on it is yet to be absorbed.
    pub owed: Vec<SpotId>,
    /// Marked while it is active. For a place, the place.
    pub busy: SpotId,
    /// Marked while elements that outlast an `each` are running.
    pub lingering: Option<SpotId>,
    pub outs: Vec<Out>,
    /// Where its rules can leave to.
    pub escapes: Vec<SpotId>,
    /// It is, or contains, a `fail`.
    pub can_fail: bool,
    pub cancels: Vec<TaskId>,
    /// What a cancelling partial join aborts: all that could still reach it.
    pub cancels_on_start: Vec<TaskId>,
    pub during: Option<TaskId>,
    /// The siblings that it forces to complete, or closes.
    pub touches: Vec<TaskId>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Out {
    pub to: SpotId,
    pub threads: usize,
    pub guarded: bool,
    pub otherwise: bool,
}

impl Task {
    /// Whether completing may leave more threads than there were.
    pub fn forks(&self) -> bool {
        let together = self.split != SplitMode::Xor && self.outs.iter().filter(|out| !out.otherwise).count() > 1;
        together || self.lingering.is_some() || self.outs.iter().any(|out| out.threads > 1)
    }

    pub fn outputs(&self) -> impl Iterator<Item = SpotId> {
        self.outs.iter().map(|out| out.to).chain(self.escapes.iter().copied())
    }

    /// Where it is at work.
    pub fn active(&self) -> Bits {
        [self.busy].into_iter().chain(self.lingering).collect()
    }
}

/// The transitions that can be taken, and those hidden behind one that always is.
pub(crate) fn possible_transitions(state: &State) -> (&[Transition], &[Transition]) {
    let is_open = |transition: &Transition| transition.when.is_none() && !transition.otherwise;
    let count = match (state.split, state.next.iter().position(is_open)) {
        _ if state.is_place() => state.next.len(),
        (SplitMode::Xor, Some(at)) => at + 1,
        (_, Some(_)) => state.next.iter().filter(|transition| !transition.otherwise).count(),
        (_, None) => state.next.len(),
    };
    state.next.split_at(count)
}

impl Net {
    /// `fails` says which states are or contain a `fail`. Edges take their ids from `next_queue`.
    pub fn new(definition: &Definition, region: &Region, fails: &[bool], next_queue: &mut QueueId) -> Self {
        let mut net = Self {
            tasks: Vec::new(),
            spots: vec![Spot::default(), Spot::default()],
            start: END,
            blocks: Vec::new(),
            concurrent: Vec::new(),
            verdict: Verdict::default(),
            tasks_by_state: region.states.iter().copied().zip(0..).collect(),
            edges: BTreeMap::new(),
        };
        for id in &region.states {
            net.add_task(*id, &definition.states[*id], fails[*id]);
        }
        net.start = net.connect(None, Target::State(region.start), next_queue);
        for (task, id) in region.states.iter().enumerate() {
            net.add_edges(task, &definition.states[*id], next_queue);
        }
        for task in 0..net.tasks.len() {
            match net.tasks[task].join {
                Join::First { cancels_rest: true, .. } => {
                    net.tasks[task].cancels_on_start = net.upstream(task).iter().collect();
                }
                Join::First { .. } => {
                    net.tasks[task].owed = (0..net.tasks[task].inputs.len())
                        .map(|_| net.add_spot(None, task))
                        .collect();
                }
                _ => {}
            }
        }
        net.blocks = blocks::find(&net);
        net.concurrent = concurrency::relate(&mut net);
        net.verdict = explore::verify(&net);
        net
    }

    fn add_spot(&mut self, slot: Option<Slot>, holder: TaskId) -> SpotId {
        self.spots.push(Spot {
            slot,
            holder: Some(holder),
            ..Spot::default()
        });
        self.spots.len() - 1
    }

    fn add_task(&mut self, id: StateId, state: &State, can_fail: bool) {
        let task = self.tasks.len();
        let is_place = state.is_place();
        let slot = if is_place {
            Slot::Queue(id as QueueId)
        } else {
            Slot::Busy(id as CoordinatorId)
        };
        let busy = self.add_spot(Some(slot), task);
        let lingering = state
            .each
            .as_ref()
            .filter(|each| each.bounds.finishes_rest)
            .map(|_| self.add_spot(None, task));
        let tasks = |states: &[StateId]| states.iter().map(|sibling| self.task(*sibling)).collect::<Vec<_>>();
        self.tasks.push(Task {
            state: id,
            join: state.join,
            split: state.split,
            cancels: tasks(&state.cancels),
            during: state.during.map(|milestone| self.task(milestone)),
            touches: [tasks(&state.completes), tasks(&state.closes)].concat(),
            is_place,
            busy,
            lingering,
            can_fail,
            ..Task::default()
        });
    }

    fn add_edges(&mut self, task: TaskId, state: &State, next_queue: &mut QueueId) {
        let transitions = if matches!(state.kind, Kind::Fail(_)) {
            &[]
        } else {
            possible_transitions(state).0
        };
        for transition in transitions {
            let to = self.connect(Some(task), transition.to, next_queue);
            let Transition { threads, otherwise, .. } = *transition;
            let out = Out {
                to,
                threads,
                otherwise,
                guarded: transition.when.is_some(),
            };
            if !state.is_place() {
                self.tasks[task].outs.push(out);
            }
        }
        self.tasks[task].escapes = state
            .escapes()
            .map(|target| self.connect(Some(task), target, next_queue))
            .collect();
    }

    /// The spot where tokens wait on this edge.
    fn connect(&mut self, from: Option<TaskId>, target: Target, next_queue: &mut QueueId) -> SpotId {
        let to = match target {
            Target::State(state) => self.task(state),
            Target::Exit => return self.produce(from, EXIT),
            Target::End | Target::Unknown => return END,
        };
        if let Some(spot) = self.edges.get(&(from, to)) {
            return *spot;
        }
        let own = Slot::Queue(self.tasks[to].state as QueueId);
        let state = &self.tasks[to];
        let place = from.filter(|from| self.tasks[*from].is_place);
        let spot = match (place, state.join) {
            _ if state.is_place => state.busy,
            (Some(place), _) => self.tasks[place].busy,
            (None, Join::Xor | Join::Threads(_)) => {
                let existing = state
                    .inputs
                    .iter()
                    .copied()
                    .find(|input| self.spots[*input].slot == Some(own));
                existing.unwrap_or_else(|| self.add_spot(Some(own), to))
            }
            (None, _) => {
                *next_queue += 1;
                self.add_spot(Some(Slot::Queue(*next_queue)), to)
            }
        };
        self.edges.insert((from, to), spot);
        if !self.tasks[to].is_place && !self.spots[spot].consumers.contains(&to) {
            self.spots[spot].consumers.push(to);
            self.tasks[to].inputs.push(spot);
        }
        self.produce(from.filter(|_| place.is_none()), spot)
    }

    fn produce(&mut self, from: Option<TaskId>, spot: SpotId) -> SpotId {
        self.spots[spot].producers.extend(from);
        spot
    }

    pub fn task(&self, state: StateId) -> TaskId {
        self.tasks_by_state[&state]
    }

    /// The queue of the edge into `to`, from a sibling or from the region's start. A transition that can
    /// never be taken has none, and gets the state's own.
    pub fn queue(&self, from: Option<StateId>, to: StateId) -> QueueId {
        let spot = self.edges.get(&(from.map(|from| self.task(from)), self.task(to)));
        spot.and_then(|spot| self.queue_at(*spot)).unwrap_or(to as QueueId)
    }

    pub fn queue_at(&self, spot: SpotId) -> Option<QueueId> {
        if let Some(Slot::Queue(queue)) = self.spots[spot].slot {
            Some(queue)
        } else {
            None
        }
    }

    pub fn successors(&self, task: TaskId) -> impl Iterator<Item = TaskId> {
        let consumers = &self.spots[self.tasks[task].busy].consumers;
        self.tasks[task]
            .outputs()
            .filter_map(|spot| self.spots[spot].holder)
            .chain(consumers.iter().copied())
    }

    pub fn predecessors(&self, task: TaskId) -> impl Iterator<Item = TaskId> {
        let spots = self.tasks[task]
            .inputs
            .iter()
            .chain([&self.tasks[task].busy])
            .map(|spot| &self.spots[*spot]);
        spots.flat_map(move |spot| match spot.holder {
            Some(holder) if holder != task => vec![holder],
            _ => spot.producers.clone(),
        })
    }

    /// The tasks that are one or more steps from `starts`.
    pub fn search<I: Iterator<Item = TaskId>>(
        &self,
        starts: impl IntoIterator<Item = TaskId>,
        step: impl Fn(TaskId) -> I,
    ) -> Bits {
        let mut found = Bits::default();
        let mut open = Vec::from_iter(starts);
        while let Some(task) = open.pop() {
            open.extend(step(task).filter(|next| found.insert(*next)));
        }
        found
    }

    pub fn downstream(&self, task: TaskId) -> Bits {
        self.search([task], |from| self.successors(from))
    }

    /// What cancelling these states empties: their work, and the edges into them.
    pub fn spots_of(&self, tasks: impl IntoIterator<Item = TaskId>) -> Bits {
        let own = |id: TaskId| {
            let task = &self.tasks[id];
            let edges = task
                .inputs
                .iter()
                .filter(move |input| self.spots[**input].holder == Some(id));
            edges
                .chain(&task.owed)
                .chain([&task.busy])
                .chain(&task.lingering)
                .copied()
        };
        tasks.into_iter().flat_map(own).collect()
    }

    /// The spots that may be marked together with any of these.
    pub fn alongside(&self, spots: impl IntoIterator<Item = SpotId>) -> Bits {
        let mut all = Bits::default();
        for spot in spots {
            all.add(&self.concurrent[spot]);
        }
        all.without(&[END].into_iter().collect())
    }

    /// Whether a token may come while the state is active.
    pub fn is_revisited(&self, task: TaskId) -> bool {
        self.alongside(self.tasks[task].active().iter())
            .meets(&self.tasks[task].inputs.iter().copied().collect())
    }

    /// The spots that a state empties, as it starts or completes, and that may be marked then.
    pub fn emptied_by(&self, id: TaskId) -> Bits {
        let task = &self.tasks[id];
        let mut spots = self
            .spots_of(task.cancels.iter().copied())
            .both(&self.alongside([task.busy]));
        if matches!(task.join, Join::First { cancels_rest: true, .. }) {
            let doomed = self.spots_of(task.cancels_on_start.iter().copied().chain([id]));
            spots.add(&doomed.both(&self.alongside(task.inputs.iter().copied())));
        }
        // A partial join that is cancelled also forgets which tokens it expects.
        spots.add(
            &task
                .cancels
                .iter()
                .chain(&task.cancels_on_start)
                .flat_map(|target| &self.tasks[*target].owed)
                .copied()
                .collect(),
        );
        spots
    }

    /// The states in which a state's cancellation may find something.
    pub fn cancelled_by(&self, id: TaskId) -> impl Iterator<Item = TaskId> {
        let holders: Bits = self
            .emptied_by(id)
            .iter()
            .filter_map(|spot| self.spots[spot].holder)
            .collect();
        holders.iter().collect::<Vec<_>>().into_iter()
    }

    /// The states whose work a state may cancel, force to complete, or close.
    pub fn aborted_by(&self, id: TaskId) -> impl Iterator<Item = TaskId> {
        let task = &self.tasks[id];
        let mut hit = self.emptied_by(id);
        if !task.touches.is_empty() {
            hit.add(
                &self
                    .spots_of(task.touches.iter().copied())
                    .both(&self.alongside([task.busy])),
            );
        }
        let at_work = hit.iter().filter_map(|spot| {
            self.spots[spot]
                .holder
                .filter(|holder| self.tasks[*holder].active().has(spot))
        });
        at_work.collect::<Vec<_>>().into_iter()
    }

    /// Whether a sibling or an `exit` may cut a state's work short.
    pub fn may_be_aborted(&self, task: TaskId) -> bool {
        self.concurrent[EXIT].meets(&self.tasks[task].active())
            || (0..self.tasks.len()).any(|other| self.aborted_by(other).any(|victim| victim == task))
    }

    /// Whether an `exit` may leave something running.
    pub fn exits_early(&self) -> bool {
        self.alongside([EXIT]).iter().next().is_some()
    }

    /// Whether its threads must be counted to know that it has ended.
    pub fn has_threads(&self) -> bool {
        self.tasks.iter().any(|task| task.forks() || !task.owed.is_empty()) || self.may_get_stuck()
    }

    pub fn may_get_stuck(&self) -> bool {
        let can_block = || {
            self.tasks
                .iter()
                .any(|task| task.join != Join::Xor || task.during.is_some())
        };
        matches!(self.verdict.flaw, Some(Flaw::Deadlock { .. })) || (!self.verdict.is_complete && can_block())
    }
}
