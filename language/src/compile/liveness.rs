//! Which variables each edge must carry: those that something may read before anything writes them.

use super::Network;
use super::routes::Leaf;
use crate::data::{Expression, builtin};
use crate::definition::{Region, StateId};
use crate::tables::{Action, Arm, Assignments, Split, Step, StepId, Work};
use std::collections::BTreeSet;

pub(super) type Names<'a> = BTreeSet<&'a str>;

pub(super) struct Liveness<'a> {
    network: &'a Network,
    /// For each state, what is written in it, including by the states inside.
    written: Vec<Names<'a>>,
    /// What is live on entering each step.
    live: Vec<Names<'a>>,
}

impl<'a> Liveness<'a> {
    pub fn new(network: &'a Network) -> Self {
        let steps = &network.routes.steps;
        let written = network.definition.deep_uses().into_iter().map(|uses| uses.writes).collect();
        let mut liveness = Self { network, written, live: vec![Names::new(); steps.len()] };
        let order = liveness.successors_first();
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for &step in &order {
                let live = liveness.through(step, &|child| Some(liveness.live[child].clone()));
                changed |= live.len() != liveness.live[step].len();
                liveness.live[step] = live;
            }
        }
        liveness
    }

    /// What a token for `leaf` must hold when it is sent to `node`.
    pub fn carried(&self, leaf: Leaf, node: &str) -> BTreeSet<String> {
        let live = match leaf {
            Leaf::Meet { .. } => self.leaf_at_node(leaf, node).unwrap_or_default(),
            _ => self.at_leaf(leaf),
        };
        let (Leaf::Start(id) | Leaf::Meet { scope: id, .. } | Leaf::Done(id)) = leaf;
        let inside = |scope| self.network.definition.ancestors(id).any(|outer| outer == scope);
        let kept_by_owner = |name: &str| {
            let mut sharing = self.network.sharing.iter().filter(|sharing| sharing.variable == name);
            sharing.any(|sharing| inside(sharing.scope) || (sharing.scope == id && !matches!(leaf, Leaf::Start(_))))
        };
        let carried = live.into_iter().filter(|name| *name != builtin::INSTANCE && !kept_by_owner(name));
        carried.map(str::to_owned).collect()
    }

    /// What a coordinator still needs once its work has started.
    pub fn kept(&self, id: StateId) -> Names<'a> {
        let coordinator = &self.network.routes.coordinators[&id];
        let mut kept = self.live[coordinator.route].clone();
        if let Work::Own(owner) = &coordinator.work {
            for rule in &owner.rules {
                kept.extend(reads(&rule.when));
                for action in &rule.actions {
                    match action {
                        Action::Set(assignments) => kept.extend(before(assignments, Names::new())),
                        Action::Goto(step) | Action::Run(step) => kept.extend(&self.live[*step]),
                    }
                }
            }
        }
        kept
    }

    fn at_leaf(&self, leaf: Leaf) -> Names<'a> {
        match leaf {
            Leaf::Meet { scope, region, route } => self.brought_by(scope, region, self.live[route].clone()),
            // The owner has the rest itself.
            Leaf::Done(id) => self
                .kept(id)
                .into_iter()
                .filter(|name| *name == builtin::RESULT || self.written[id].contains(name))
                .collect(),
            Leaf::Start(id) => {
                let mut live = self.kept(id);
                match &self.network.routes.coordinators[&id].work {
                    Work::Nothing => return live,
                    Work::Call { request: template, .. } | Work::Fail(template) => live.extend(template.reads()),
                    Work::Wait(pause) => live.extend(pause.template().reads()),
                    Work::Receive { .. } => {}
                    Work::Set(assignments) => live = before(assignments, live),
                    Work::Own(owner) => live.extend(&self.live[owner.body]),
                }
                live.remove(builtin::RESULT);
                live
            }
        }
    }

    /// What `node` needs to follow a join's route to its own states. Nothing if it has none there.
    fn at_node(&self, step: StepId, node: &str) -> Option<Names<'a>> {
        if !self.network.reaches(step, node) {
            return None;
        }
        match self.network.routes.steps[step] {
            Step::Notify(leaf) => self.leaf_at_node(leaf, node),
            _ => Some(self.through(step, &|child| self.at_node(child, node))),
        }
    }

    fn leaf_at_node(&self, leaf: Leaf, node: &str) -> Option<Names<'a>> {
        let Leaf::Meet { scope, region, route } = leaf else { return Some(self.at_leaf(leaf)) };
        Some(self.brought_by(scope, region, self.at_node(route, node)?))
    }

    /// Each region brings to the join what it may have written, and the first brings the rest.
    fn brought_by(&self, scope: StateId, region: usize, mut live: Names<'a>) -> Names<'a> {
        let regions = self.network.definition.states[scope].regions();
        let writes =
            |region: &Region, name: &str| region.states.iter().any(|state| self.written[*state].contains(name));
        live.retain(|name| {
            writes(&regions[region], name) || (region == 0 && !regions.iter().any(|other| writes(other, name)))
        });
        live
    }

    /// What is live before a step, given what is live after it. `after` has nothing for a pruned branch.
    fn through(&self, step: StepId, after: &dyn Fn(StepId) -> Option<Names<'a>>) -> Names<'a> {
        match &self.network.routes.steps[step] {
            Step::Notify(leaf) => self.at_leaf(*leaf),
            Step::Finish(output) => output.reads(),
            Step::Fork { branches, .. } => branches.iter().filter_map(|branch| after(*branch)).flatten().collect(),
            Step::Split(Split { result, store, arms, .. }) => {
                let mut live = Names::new();
                for Arm { when, set, then } in arms {
                    live.extend(reads(when).chain(after(*then).into_iter().flat_map(|live| before(set, live))));
                }
                if let Some(variable) = store {
                    live.remove(variable.as_str());
                    live.insert(builtin::RESULT);
                }
                if let Some(template) = result {
                    live.remove(builtin::RESULT);
                    live.extend(template.reads());
                }
                live
            }
        }
    }

    /// Depth-first postorder, in which one pass settles everything but loops.
    fn successors_first(&self) -> Vec<StepId> {
        let routes = &self.network.routes;
        let mut order = Vec::new();
        let mut seen = vec![false; routes.steps.len()];
        let mut stack: Vec<(StepId, bool)> = (0..routes.steps.len()).map(|step| (step, false)).collect();
        while let Some((step, expanded)) = stack.pop() {
            if expanded {
                order.push(step);
            } else if !std::mem::replace(&mut seen[step], true) {
                let successors = match &routes.steps[step] {
                    Step::Notify(Leaf::Meet { route, .. }) => vec![*route],
                    Step::Notify(Leaf::Start(id) | Leaf::Done(id)) => routes.coordinators[id].routes(),
                    other => other.children(),
                };
                stack.push((step, true));
                stack.extend(successors.into_iter().map(|successor| (successor, false)));
            }
        }
        order
    }
}

fn reads(condition: &Option<Expression>) -> impl Iterator<Item = &str> {
    condition.iter().flat_map(Expression::reads).map(String::as_str)
}

fn before<'a>(assignments: &'a Assignments, mut live: Names<'a>) -> Names<'a> {
    for (name, _) in assignments {
        live.remove(name.as_str());
    }
    live.extend(assignments.iter().flat_map(|(_, template)| template.reads()));
    live
}
