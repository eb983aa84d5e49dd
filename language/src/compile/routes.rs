//! Flattens a statechart. Scopes without an owner and empty states get no coordinator: what they
//! decide becomes part of the routes that pass through them, so they cost no notification.

use crate::check::Sharing;
use crate::definition::{self, Definition, Kind, ROOT, StateId, Target};
use crate::tables::{Action, Arm, Coordinator, CoordinatorId, Owner, Rule, Split, Step, StepId, Work};
use std::collections::{BTreeMap, BTreeSet};

/// Past these a routing state gets a coordinator after all, which keeps the tables small.
const MAX_PATHS: usize = 256;
const MAX_HEIGHT: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Leaf {
    Start(StateId),
    /// The end of a region of a parallel state, and the route that follows its join.
    Meet {
        scope: StateId,
        region: usize,
        route: StepId,
    },
    Done(StateId),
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
    pub fn new(definition: &Definition, sharing: &[Sharing]) -> Self {
        let supervised = (0..definition.states.len()).filter(|id| definition.states[*id].has_rules());
        let mut builder = Builder {
            definition,
            owned: supervised.chain(sharing.iter().map(|sharing| sharing.scope)).chain([ROOT]).collect(),
            pinned: sharing.iter().flat_map(|sharing| sharing.users.iter().copied()).collect(),
            routes: Self { steps: Vec::new(), coordinators: BTreeMap::new(), leaves: Vec::new() },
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
                Leaf::Start(id) | Leaf::Done(id) => drop(successors.insert(id)),
                Leaf::Meet { route, .. } => successors.extend(self.successors(route)),
            }
        }
        successors
    }

    /// Each parallel state that a coordinator's route can get to the end of, with the route after its join.
    pub fn joins(&self) -> BTreeMap<StateId, StepId> {
        let mut joins = BTreeMap::new();
        let mut routes: Vec<StepId> = self.coordinators.values().flat_map(Coordinator::routes).collect();
        while let Some(step) = routes.pop() {
            for leaf in &self.leaves[step] {
                if let Leaf::Meet { scope, route, .. } = *leaf
                    && joins.insert(scope, route).is_none()
                {
                    routes.push(route);
                }
            }
        }
        joins
    }

    pub fn is_owner(&self, id: StateId) -> bool {
        self.coordinators.get(&id).is_some_and(|coordinator| matches!(coordinator.work, Work::Own(_)))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Enter,
    End,
    Leave,
}

struct Builder<'a> {
    definition: &'a Definition,
    owned: BTreeSet<StateId>,
    /// States that must be evaluated on one node, and so need a coordinator.
    pinned: BTreeSet<StateId>,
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
        let (children, mut leaves) = (step.children(), BTreeSet::new());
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

    fn notify(&mut self, id: StateId) -> StepId {
        self.wanted.push(id);
        self.add(Step::Notify(Leaf::Start(id)))
    }

    fn enter(&mut self, id: StateId) -> StepId {
        self.once(Part::Enter, id, |this| match this.definition.states[id].kind {
            Kind::Scope { .. } if !this.owned.contains(&id) => this.body(id),
            Kind::Empty => this.pass(id),
            _ => this.notify(id),
        })
    }

    fn body(&mut self, scope: StateId) -> StepId {
        let regions = self.definition.states[scope].regions();
        let branches: Vec<StepId> = regions.iter().map(|region| self.enter(region.start)).collect();
        match branches[..] {
            [only] => only,
            _ => self.add(Step::Fork { scope: scope as CoordinatorId, branches }),
        }
    }

    /// Where a thread goes at the end of one of the scope's regions.
    fn end(&mut self, scope: StateId, region: usize) -> StepId {
        let route =
            self.once(
                Part::End,
                scope,
                |this| if this.owned.contains(&scope) { this.done(scope) } else { this.pass(scope) },
            );
        match self.definition.states[scope].regions() {
            [_] => route,
            _ => self.add(Step::Notify(Leaf::Meet { scope, region, route })),
        }
    }

    fn done(&mut self, owner: StateId) -> StepId {
        self.add(Step::Notify(Leaf::Done(owner)))
    }

    /// Leaves a state that has no work of its own, within the current route if possible.
    fn pass(&mut self, id: StateId) -> StepId {
        if self.pinned.contains(&id) || self.passing.contains(&id) || self.passing.len() >= MAX_HEIGHT {
            return self.notify(id);
        }
        let step = self.leave(id);
        let (paths, height) = self.sizes[step];
        if paths > MAX_PATHS || height > MAX_HEIGHT { self.notify(id) } else { step }
    }

    fn leave(&mut self, id: StateId) -> StepId {
        self.once(Part::Leave, id, |this| {
            let state = &this.definition.states[id];
            this.passing.push(id);
            let arm = |next: &definition::Transition| Arm {
                when: next.when.clone(),
                set: next.set.clone(),
                then: this.follow(id, next.to),
            };
            let arms = state.next.iter().map(arm).collect();
            this.passing.pop();
            let result = match &state.kind {
                Kind::Scope { result, .. } => result.clone(),
                Kind::Empty => Some(Default::default()),
                _ => None,
            };
            this.add(Step::Split(Split { state: state.name.text.clone(), result, store: state.store.clone(), arms }))
        })
    }

    fn follow(&mut self, from: StateId, target: Target) -> StepId {
        let state = &self.definition.states[from];
        match (target, state.parent) {
            (Target::State(id), _) => self.enter(id),
            (_, None) => self.add(Step::Finish(self.definition.output.clone())),
            (_, Some(owner)) if state.inline => self.done(owner),
            (_, Some(scope)) => self.end(scope, state.region),
        }
    }

    fn coordinator(&mut self, id: StateId) -> Coordinator {
        let state = &self.definition.states[id];
        let work = match state.kind.clone() {
            Kind::Scope { .. } if self.owned.contains(&id) => Work::Own(Owner {
                body: self.body(id),
                rules: state.rules.iter().map(|rule| self.rule(id, rule)).collect(),
                timeout: state.timeout,
            }),
            Kind::Empty | Kind::Scope { .. } => Work::Nothing,
            Kind::Call(call) => Work::Call { provider: call.node, service: call.service, request: call.request },
            Kind::Wait(pause) => Work::Wait(pause),
            Kind::Receive { signal, buffered } => Work::Receive { signal, buffered },
            Kind::Set(assignments) => Work::Set(assignments),
            Kind::Fail(fault) => Work::Fail(fault),
        };
        Coordinator { state: state.name.text.clone(), work, keep: BTreeSet::new(), route: self.leave(id) }
    }

    fn rule(&mut self, owner: StateId, rule: &definition::Rule) -> Rule {
        let action = |action: &definition::Action| match action {
            definition::Action::Goto(target) => Action::Goto(self.follow(owner, *target)),
            definition::Action::Set(assignments) => Action::Set(assignments.clone()),
            definition::Action::Run(inline) => Action::Run(self.enter(*inline)),
        };
        Rule { event: rule.event.clone(), when: rule.when.clone(), actions: rule.actions.iter().map(action).collect() }
    }
}
