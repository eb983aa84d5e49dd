//! Which variables each edge must carry: those that something may read before anything writes them.

use super::Network;
use super::routes::Leaf;
use crate::data::{Expression, Template, builtin};
use crate::definition::{Region, StateId, Uses};
use crate::tables::{Arm, Assignments, Join, Owner, Split, SplitMode, Step, StepId, Trigger, Undo, Work};
use std::collections::BTreeSet;

pub(super) type Names<'a> = BTreeSet<&'a str>;

pub(super) struct Liveness<'a> {
    network: &'a Network<'a>,
    /// For each state, what it and the states inside it use.
    uses: Vec<Uses<'a>>,
    /// What is live on entering each step.
    live: Vec<Names<'a>>,
}

impl<'a> Liveness<'a> {
    pub fn new(network: &'a Network<'a>) -> Self {
        let steps = &network.routes.steps;
        let mut liveness = Self {
            network,
            uses: network.definition.deep_uses(),
            live: vec![Names::new(); steps.len()],
        };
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
        let is_inside = matches!(leaf, Leaf::Done(_) | Leaf::Meet { region: Some(_), .. });
        let carried = live
            .into_iter()
            .filter(|name| *name != builtin::INSTANCE && !self.is_kept_by_owner(leaf.state(), is_inside, name));
        carried.map(str::to_owned).collect()
    }

    /// Whether, at a state or just inside it, the name means a shared variable.
    fn is_kept_by_owner(&self, state: StateId, is_inside: bool, name: &str) -> bool {
        let definition = self.network.definition;
        self.network
            .analysis
            .sharing
            .iter()
            .filter(|sharing| sharing.variable == name)
            .any(|sharing| {
                let is_copied = definition
                    .enclosing_each(state)
                    .any(|each| sharing.copies.contains(&each));
                (is_inside && sharing.scope == state)
                    || (!is_copied && definition.ancestors(state).any(|outer| outer == sharing.scope))
            })
    }

    /// The parts of variables that each element of an `each` starts with.
    pub fn seed(&self, id: StateId, owner: &Owner) -> BTreeSet<Vec<String>> {
        let inner = self.network.definition.states[id].regions()[0].start;
        let live = self.for_elements(owner);
        let is_needed =
            |name: &str| live.contains(name) && name != builtin::INSTANCE && !self.is_kept_by_owner(inner, false, name);
        self.uses[inner]
            .paths
            .iter()
            .filter(|path| is_needed(&path[0]))
            .map(|path| path.to_vec())
            .collect()
    }

    /// What an owner's body needs from outside.
    fn for_elements(&self, owner: &Owner) -> Names<'a> {
        let is_given = |name: &str| {
            owner
                .each
                .as_ref()
                .is_some_and(|each| name == each.item || name == builtin::INDEX)
        };
        self.live[owner.body]
            .iter()
            .copied()
            .filter(|name| !is_given(name))
            .collect()
    }

    /// What a coordinator still needs once its work has started.
    pub fn kept(&self, id: StateId) -> Names<'a> {
        let coordinator = &self.network.routes.coordinators[&id];
        let mut kept = self.live[coordinator.route].clone();
        if let Work::Call { reply: Some(reply), .. } = &coordinator.work {
            kept.extend(reply.reads());
        }
        if let Work::Own(owner) = &coordinator.work {
            for rule in &owner.rules {
                rule.each_expression(&mut |expression| kept.extend(expression.reads().iter().map(String::as_str)));
                for step in rule.escapes().chain(rule.inlines()) {
                    kept.extend(&self.live[step]);
                }
                kept.extend(rule.substitutes().map(|_| builtin::RESULT));
            }
            if let Some(policies) = &self.network.definition.states[id].policies {
                kept.extend(
                    policies
                        .in_reach
                        .iter()
                        .flatten()
                        .map(String::as_str)
                        .chain([builtin::RESULT]),
                );
            }
            kept.extend(
                owner
                    .governance()
                    .into_iter()
                    .flat_map(|it| it.templates())
                    .flat_map(Template::reads),
            );
            if owner.may_retry() {
                kept.extend(self.for_attempt(owner).chain(reads(&coordinator.requires)));
            }
        }
        kept
    }

    /// What an owner needs to start its body.
    fn for_attempt(&self, owner: &'a Owner) -> impl Iterator<Item = &'a str> {
        let templates = owner
            .each
            .iter()
            .flat_map(|each| each.bounds.templates().chain([&each.items]));
        self.for_elements(owner)
            .into_iter()
            .chain(templates.flat_map(Template::reads))
    }

    fn at_leaf(&self, leaf: Leaf) -> Names<'a> {
        match leaf {
            Leaf::Meet { state, region, route } => self.brought_by(state, region, self.live[route].clone()),
            // The owner has the rest itself.
            Leaf::Done(id) => self
                .kept(id)
                .into_iter()
                .filter(|name| *name == builtin::RESULT || self.is_written_inside(id, name))
                .collect(),
            Leaf::Start(id, _) => self.on_entry(id),
        }
    }

    fn is_written_inside(&self, owner: StateId, name: &str) -> bool {
        let state = &self.network.definition.states[owner];
        let inline = state.rules.iter().flat_map(|rule| rule.inlines());
        let body = state
            .regions()
            .iter()
            .flat_map(|region| &region.states)
            .copied()
            .filter(|_| state.each.is_none());
        inline.chain(body).any(|inner| self.uses[inner].writes.contains(name))
    }

    fn on_entry(&self, id: StateId) -> Names<'a> {
        let coordinator = &self.network.routes.coordinators[&id];
        let mut live = self.kept(id);
        match &coordinator.work {
            Work::Nothing | Work::Place(_) | Work::Receive { .. } | Work::Rewind { .. } | Work::Consult => {}
            Work::Call {
                request, brief, undo, ..
            } => live.extend(
                brief
                    .as_deref()
                    .into_iter()
                    .chain([request])
                    .flat_map(Template::reads)
                    .chain(undo.iter().flat_map(Undo::reads)),
            ),
            Work::Fail(template) => live.extend(template.reads()),
            Work::Wait(pause) => live.extend(pause.template().reads()),
            Work::Set(assignments) => live = before(assignments, live),
            Work::Own(owner) => live.extend(self.for_attempt(owner)),
        }
        live.extend(reads(&coordinator.requires));
        live.extend(
            coordinator
                .entry
                .trigger
                .iter()
                .flat_map(Trigger::templates)
                .flat_map(Template::reads),
        );
        live.extend(coordinator.entry.expiry.iter().flat_map(Template::reads));
        if let Join::First { absorb, .. } = coordinator.entry.join {
            live.extend(&self.live[absorb]);
        }
        if !matches!(coordinator.work, Work::Nothing) || coordinator.entry.trigger.is_some() {
            live.remove(builtin::RESULT);
        }
        live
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
        let Leaf::Meet { state, region, route } = leaf else {
            return Some(self.at_leaf(leaf));
        };
        Some(self.brought_by(state, region, self.at_node(route, node)?))
    }

    /// Each region brings to the join what it may have written, and the first brings the rest.
    fn brought_by(&self, scope: StateId, region: Option<usize>, mut live: Names<'a>) -> Names<'a> {
        let Some(region) = region else { return live };
        let regions = self.network.definition.states[scope].regions();
        let writes = |region: &Region, name: &str| {
            region
                .states
                .iter()
                .any(|state| self.uses[*state].writes.contains(name))
        };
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
            Step::Split(Split {
                result,
                store,
                arms,
                mode,
                undo,
                ensures,
                is_checkpoint,
                ..
            }) => {
                let mut live = Names::new();
                for Arm { when, set, then, .. } in arms {
                    // Where several transitions are taken, all their assignments are made before any thread starts.
                    let after = after(*then).or((*mode != SplitMode::Xor).then(Names::new));
                    live.extend(reads(when).chain(after.into_iter().flat_map(|live| before(set, live))));
                }
                live.extend(reads(ensures).chain(undo.iter().flat_map(Undo::reads)));
                if undo.is_some() || *is_checkpoint {
                    live.insert(builtin::RESULT);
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
                    Step::Notify(Leaf::Start(id, _) | Leaf::Done(id)) => routes.coordinators[id].routes(),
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
