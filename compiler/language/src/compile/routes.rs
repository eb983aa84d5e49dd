//! Flattens a statechart. Scopes without an owner and empty states get no coordinator: what they
//! decide becomes part of the routes that pass through them, so they cost no notification.

use super::arbiters::Needs;
use super::coordinators::undo_of;
use crate::analysis::Analysis;
use crate::definition::{self, Definition, Kind, ROOT, StateId, Target};
use crate::net::possible_transitions;
use crate::tables::{Arm, Coordinator, CoordinatorId, QueueId, Split, Step, StepId, Work};
use std::collections::{BTreeMap, BTreeSet};

/// Past these a routing state gets a coordinator after all, which keeps the tables small.
const MAX_PATHS: usize = 256;
const MAX_HEIGHT: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Leaf {
    Start(StateId, QueueId),
    /// Where threads meet, and the route that follows: the end of one of a scope's regions, or else an
    /// OR-join that its split has told how many to expect.
    Meet {
        state: StateId,
        region: Option<usize>,
        route: StepId,
    },
    Done(StateId),
}

impl Leaf {
    pub fn state(self) -> StateId {
        let (Self::Start(state, _) | Self::Meet { state, .. } | Self::Done(state)) = self;
        state
    }

    /// The coordinator or the join that it names.
    pub fn address(self) -> CoordinatorId {
        match self {
            Self::Meet {
                state, region: None, ..
            } => counted_join(state),
            other => other.state() as CoordinatorId,
        }
    }
}

/// A state can be both an OR-join and a parallel state, so the two joins have different numbers.
fn counted_join(state: StateId) -> CoordinatorId {
    state as CoordinatorId | 1 << 31
}

pub(super) struct Routes {
    /// A step refers only to earlier ones.
    pub steps: Vec<Step<Leaf>>,
    /// Their `keep` is filled in later.
    pub coordinators: BTreeMap<StateId, Coordinator>,
    /// For each step, where it can lead without passing a join.
    pub leaves: Vec<BTreeSet<Leaf>>,
}

impl Routes {
    pub fn new(analysis: &Analysis, needs: &Needs) -> Self {
        let mut builder = Builder {
            analysis,
            needs,
            definition: &analysis.definition,
            routes: Self {
                steps: Vec::new(),
                coordinators: BTreeMap::new(),
                leaves: Vec::new(),
            },
            sizes: Vec::new(),
            built: BTreeMap::new(),
            passing: Vec::new(),
            wanted: vec![ROOT],
        };
        while let Some(id) = builder.wanted.pop() {
            if !builder.routes.coordinators.contains_key(&id) {
                let coordinator = builder.coordinator(id);
                builder.routes.coordinators.insert(id, coordinator);
            }
        }
        builder.routes
    }

    /// The coordinators that a route can notify, on the far side of any joins.
    pub fn successors(&self, step: StepId) -> BTreeSet<StateId> {
        let mut successors = BTreeSet::new();
        for leaf in &self.leaves[step] {
            match *leaf {
                Leaf::Start(id, _) | Leaf::Done(id) => successors.extend([id]),
                Leaf::Meet { route, .. } => successors.extend(self.successors(route)),
            }
        }
        successors
    }

    /// Each join that a coordinator's route can get to, with the route after it.
    pub fn joins(&self) -> BTreeMap<CoordinatorId, StepId> {
        let mut joins = BTreeMap::new();
        let mut routes: Vec<StepId> = self.coordinators.values().flat_map(Coordinator::routes).collect();
        while let Some(step) = routes.pop() {
            for leaf in &self.leaves[step] {
                if let Leaf::Meet { route, .. } = *leaf
                    && joins.insert(leaf.address(), route).is_none()
                {
                    routes.push(route);
                }
            }
        }
        joins
    }

    pub fn is_owner(&self, id: StateId) -> bool {
        self.coordinators
            .get(&id)
            .is_some_and(|coordinator| matches!(coordinator.work, Work::Own(_)))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Enter,
    Joined,
    End,
    Leave,
}

pub(super) struct Builder<'a> {
    pub analysis: &'a Analysis,
    pub needs: &'a Needs,
    pub definition: &'a Definition,
    routes: Routes,
    /// For each step, its number of paths and its height.
    sizes: Vec<(usize, usize)>,
    built: BTreeMap<(Part, StateId), StepId>,
    /// The states whose routes are being built. Meeting one again means a loop, which needs a coordinator.
    passing: Vec<StateId>,
    wanted: Vec<StateId>,
}

impl Builder<'_> {
    fn add(&mut self, step: Step<Leaf>) -> StepId {
        let children = step.children();
        let mut leaves = BTreeSet::new();
        let mut size = (0, 0);
        for child in children {
            leaves.extend(&self.routes.leaves[child]);
            size = (size.0 + self.sizes[child].0, size.1.max(self.sizes[child].1 + 1));
        }
        if let Step::Notify(leaf) = step {
            leaves.insert(leaf);
            if let Leaf::Meet { route, .. } = leaf {
                size = self.sizes[route];
            }
        }
        self.sizes.push((size.0.max(1), size.1));
        self.routes.leaves.push(leaves);
        self.routes.steps.push(step);
        self.routes.steps.len() - 1
    }

    fn once(&mut self, part: Part, id: StateId, build: impl FnOnce(&mut Self) -> StepId) -> StepId {
        if let Some(step) = self.built.get(&(part, id)) {
            return *step;
        }
        let step = build(self);
        // A loop may have built it meanwhile, and a join must have just one route.
        *self.built.entry((part, id)).or_insert(step)
    }

    fn notify(&mut self, id: StateId, queue: QueueId) -> StepId {
        self.wanted.push(id);
        self.add(Step::Notify(Leaf::Start(id, queue)))
    }

    pub fn is_counted_join(&self, id: StateId) -> bool {
        self.needs.counted.values().any(|join| *join == id)
    }

    pub fn enter(&mut self, id: StateId, queue: QueueId) -> StepId {
        match self.definition.states[id].kind {
            Kind::Scope { .. } if !self.needs.owned.contains(&id) => self.once(Part::Enter, id, |this| this.body(id)),
            Kind::Empty | Kind::Pass if !self.needs.pinned.contains(&id) => {
                self.once(Part::Enter, id, |this| this.pass(id))
            }
            _ => self.notify(id, queue),
        }
    }

    fn has_threads(&self, scope: StateId) -> bool {
        let regions = self.definition.states[scope].regions();
        regions.len() > 1 || regions.iter().any(|region| self.analysis.net(region).has_threads())
    }

    pub fn body(&mut self, scope: StateId) -> StepId {
        let analysis = self.analysis;
        let regions = self.definition.states[scope].regions();
        let start =
            |region: &definition::Region| self.enter(region.start, analysis.net(region).queue(None, region.start));
        let branches: Vec<StepId> = regions.iter().map(start).collect();
        if self.has_threads(scope) {
            self.add(Step::Fork {
                scope: scope as CoordinatorId,
                branches,
            })
        } else {
            branches[0]
        }
    }

    /// Where a thread goes at the end of one of the scope's regions.
    fn end(&mut self, scope: StateId, region: usize) -> StepId {
        let onward = |this: &mut Self| {
            if this.needs.owned.contains(&scope) {
                this.done(scope)
            } else {
                this.pass(scope)
            }
        };
        let route = self.once(Part::End, scope, onward);
        if self.has_threads(scope) {
            self.add(Step::Notify(Leaf::Meet {
                state: scope,
                region: Some(region),
                route,
            }))
        } else {
            route
        }
    }

    fn done(&mut self, owner: StateId) -> StepId {
        self.add(Step::Notify(Leaf::Done(owner)))
    }

    /// Leaves a state that has no work of its own, within the current route if possible.
    fn pass(&mut self, id: StateId) -> StepId {
        if !self.needs.pinned.contains(&id) && !self.passing.contains(&id) && self.passing.len() < MAX_HEIGHT {
            let step = self.leave(id);
            let (paths, height) = self.sizes[step];
            if paths <= MAX_PATHS && height <= MAX_HEIGHT {
                return step;
            }
        }
        self.notify(id, id as QueueId)
    }

    pub fn leave(&mut self, id: StateId) -> StepId {
        self.once(Part::Leave, id, |this| {
            let state = &this.definition.states[id];
            this.passing.push(id);
            let arm = |next: &definition::Transition| Arm {
                when: next.when.clone(),
                otherwise: next.otherwise,
                set: next.set.clone(),
                threads: next.threads,
                then: this.follow(id, next.to),
            };
            let arms = possible_transitions(state).0.iter().map(arm).collect();
            this.passing.pop();
            let result = match &state.kind {
                Kind::Scope { result, .. } => result.clone(),
                Kind::Empty | Kind::Place => Some(Default::default()),
                _ => None,
            };
            let opens = this.needs.counted.get(&id).map(|join| counted_join(*join));
            this.add(Step::Split(Split {
                id: id as CoordinatorId,
                state: state.name.text.clone(),
                result,
                store: state.store.clone(),
                undo: undo_of(state).filter(|_| state.call().is_none()),
                ensures: state.ensures.clone(),
                is_checkpoint: state.is_checkpoint,
                mode: state.split,
                arms,
                opens,
            }))
        })
    }

    pub fn follow(&mut self, from: StateId, target: Target) -> StepId {
        let state = &self.definition.states[from];
        let net = self.analysis.place_of(from).map(|(net, _)| net);
        match (target, state.parent, net) {
            (Target::State(id), ..) if self.is_counted_join(id) => {
                let route = self.once(Part::Joined, id, |this| this.enter(id, id as QueueId));
                self.add(Step::Notify(Leaf::Meet {
                    state: id,
                    region: None,
                    route,
                }))
            }
            (Target::State(id), _, Some(net)) => self.enter(id, net.queue(Some(from), id)),
            (_, None, _) => self.add(Step::Finish(self.definition.output.clone())),
            (_, Some(owner), None) => self.done(owner),
            // Straight to the owner, which sweeps up the other threads.
            (Target::Exit, Some(owner), Some(net)) if net.exits_early() => self.done(owner),
            (_, Some(scope), _) => self.end(scope, state.region),
        }
    }
}
