//! Cuts the network into one plan per node, each holding only what that node runs.

use super::Network;
use super::coordinators::undo_of;
use super::liveness::Liveness;
use super::routes::Leaf;
use crate::definition::{Kind, ROOT, StateId, Target};
use crate::tables::{
    Action, CoordinatorId, Front, Plan, Port, Recipient, Rights, Selection, SplitMode, Step, StepId, Translation,
    Trigger, Undo, Work,
};
use std::collections::{BTreeMap, BTreeSet};

impl Network<'_> {
    pub fn node(&self, id: StateId) -> &str {
        &self.placement.nodes[&id]
    }

    /// Whether a route can lead to a coordinator on `node`.
    pub fn reaches(&self, step: StepId, node: &str) -> bool {
        self.routes.successors(step).iter().any(|id| self.node(*id) == node)
    }

    /// The coordinators that a leaf notifies, by node.
    pub fn recipients(&self, leaf: Leaf) -> BTreeMap<&str, Vec<StateId>> {
        let ids = match leaf {
            Leaf::Start(id, _) | Leaf::Done(id) => BTreeSet::from([id]),
            Leaf::Meet { route, .. } => self.routes.successors(route),
        };
        let mut by_node = BTreeMap::<_, Vec<_>>::new();
        for id in ids {
            by_node.entry(self.node(id)).or_default().push(id);
        }
        by_node
    }

    /// The owners that a message sent at `id`'s level is inside of, innermost first.
    fn owners_around(&self, id: StateId) -> impl Iterator<Item = StateId> {
        self.definition
            .ancestors(id)
            .filter(|outer| self.routes.is_owner(*outer))
    }

    /// For each owner, the pairs of nodes between which something from inside its scope may travel.
    fn links(&self) -> BTreeMap<StateId, BTreeSet<(&str, &str)>> {
        let mut links = BTreeMap::<_, BTreeSet<_>>::new();
        for (&id, coordinator) in &self.routes.coordinators {
            let node = self.node(id);
            let towards = |route: StepId| {
                self.routes
                    .successors(route)
                    .into_iter()
                    .map(|to| (node, self.node(to)))
            };
            let mut outside: Vec<(&str, &str)> = coordinator.routes().into_iter().flat_map(towards).collect();
            outside.extend(
                coordinator
                    .calls()
                    .flat_map(|(provider, _)| [(node, provider), (provider, node)]),
            );
            if let Work::Own(owner) = &coordinator.work {
                links
                    .entry(id)
                    .or_default()
                    .extend(owner.inner_routes().flat_map(towards));
            }
            // A fault goes to the nearest owner.
            outside.extend(self.owners_around(id).next().map(|owner| (node, self.node(owner))));
            for owner in self.owners_around(id) {
                links.entry(owner).or_default().extend(&outside);
            }
        }
        links
    }
}

pub(super) fn cut(network: &Network, wrapper_node: &str, version: u32) -> BTreeMap<String, Plan> {
    let liveness = Liveness::new(network);
    let links = network.links();
    let mut nodes: BTreeSet<&str> = links[&ROOT]
        .iter()
        .flat_map(|(from, to)| [*from, *to])
        .chain([wrapper_node])
        .collect();
    let definition = &network.definition;
    // A node may take part only by undoing.
    nodes.extend(definition.calls().map(|call| call.node.as_str()));
    let mut plans = BTreeMap::new();
    for &node in &nodes {
        let plan = Plan {
            service: definition.name.text.clone(),
            version,
            node: node.into(),
            wrapper_node: wrapper_node.into(),
            services: definition
                .calls()
                .filter(|call| call.node == node)
                .map(|call| call.service.clone())
                .collect(),
            undos: (definition.states.iter().zip(0..))
                .filter(|(state, _)| state.call().is_some_and(|call| call.node == node))
                .filter_map(|(state, id)| Some((id, undo_of(state)?)))
                .collect(),
            has_undo_log: !network.undo_records.is_empty(),
            front: (node == wrapper_node).then(|| front(network, &nodes)),
            ..Plan::default()
        };
        let mut cutter = Cutter {
            network,
            liveness: &liveness,
            node,
            plan,
            copied: BTreeMap::new(),
        };
        cutter.coordinators();
        cutter.joins();
        for (owner, links) in links.iter() {
            cutter.scope(*owner, links);
        }
        plans.insert(node.to_owned(), cutter.plan);
    }
    grant_rights(&mut plans);
    plans
}

/// Tells each node what the others' tables can send it.
fn grant_rights(plans: &mut BTreeMap<String, Plan>) {
    let mut rights = BTreeMap::<(&str, &str), Rights>::new();
    for (from, plan) in plans.iter() {
        let mut undos: Vec<&Undo> = plan.undos.values().collect();
        for step in &plan.steps {
            match step {
                Step::Notify(recipients) => recipients.iter().for_each(|it| {
                    rights
                        .entry((&it.node, from))
                        .or_default()
                        .notifies
                        .insert((it.to, it.port));
                }),
                Step::Split(split) => undos.extend(&split.undo),
                Step::Fork { .. } | Step::Finish(_) => {}
            }
        }
        for (id, coordinator) in &plan.coordinators {
            for (provider, service) in coordinator.calls() {
                rights
                    .entry((provider, from))
                    .or_default()
                    .calls
                    .insert(*id, service.into());
            }
        }
        let undos = undos
            .into_iter()
            .map(|undo| (undo.provider.clone(), undo.service.clone()));
        rights
            .entry((&plan.wrapper_node, from))
            .or_default()
            .undos
            .extend(undos);
    }
    let between = rights.into_iter().filter(|((to, from), _)| to != from);
    for (to, from, rights) in between
        .map(|((to, from), it)| (to.to_owned(), from.to_owned(), it))
        .collect::<Vec<_>>()
    {
        plans
            .entry(to)
            .and_modify(|plan| drop(plan.rights.insert(from, rights)));
    }
}

fn front(network: &Network, nodes: &BTreeSet<&str>) -> Front {
    let definition = &network.definition;
    let buffered = definition
        .states
        .iter()
        .filter_map(|state| match (&state.kind, &state.trigger) {
            (
                Kind::Receive {
                    signal: name,
                    buffered: true,
                },
                _,
            )
            | (_, Some(Trigger::Signal { name, buffered: true })) => Some(name.clone()),
            _ => None,
        });
    Front {
        description: definition.description.clone(),
        input: definition.input.clone(),
        vars: definition.vars.clone(),
        buffered_signals: buffered.collect(),
        calls: definition
            .calls()
            .map(|call| format!("{}/{}", call.node, call.service))
            .collect(),
        keys: BTreeMap::new(),
        admission: definition.imported.as_ref().map(|imported| imported.admission.clone()),
        identifier: definition
            .imported
            .as_ref()
            .and_then(|imported| imported.identifier.clone()),
        secret_fields: definition.secret.clone(),
        secret_results: (definition.states.iter())
            .filter(|state| {
                state
                    .store
                    .as_ref()
                    .is_some_and(|name| definition.secret.contains(&name.to_lowercase()))
            })
            .map(|state| state.name.text.clone())
            .collect(),
        rule_set: definition.rule_set.clone(),
        reach_of_policies: definition.reach_of_policies(),
        policy_rules: definition
            .policy_set
            .as_ref()
            .map(|set| set.rules.iter().map(|rule| rule.translate(&mut Errands)).collect()),
        nodes: nodes.iter().map(|node| (*node).to_owned()).collect(),
    }
}

/// A policy's rules name no way out and no state, and their inline states keep their numbers.
struct Errands;

impl Translation<Target, StateId, StateId> for Errands {
    type Way = StepId;
    type Inline = StepId;
    type Named = Selection;

    fn way(&mut self, _: Target) -> StepId {
        unreachable!("reading refuses `goto` and `back` in a policy")
    }

    fn inline(&mut self, inline: StateId) -> StepId {
        inline
    }

    fn named(&mut self, _: &StateId) -> Selection {
        unreachable!("reading refuses `redo` and a named `undo` in a policy")
    }
}

/// Who follows a route: its one sender, or every node that holds the join before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Role {
    Sender,
    JoinHolder,
}

struct Cutter<'a> {
    network: &'a Network<'a>,
    liveness: &'a Liveness<'a>,
    node: &'a str,
    plan: Plan,
    copied: BTreeMap<(StepId, Role), StepId>,
}

impl Cutter<'_> {
    fn coordinators(&mut self) {
        let network = self.network;
        let node = self.node;
        for (&id, coordinator) in network
            .routes
            .coordinators
            .iter()
            .filter(|(id, _)| network.node(**id) == node)
        {
            let mut coordinator = coordinator.clone();
            coordinator.keep = self.liveness.kept(id).into_iter().map(str::to_owned).collect();
            if let Work::Own(owner) = &mut coordinator.work
                && owner.each.is_some()
            {
                let seed = self.liveness.seed(id, owner);
                if let Some(each) = &mut owner.each {
                    each.seed.clone_from(&seed);
                }
            }
            if let Work::Own(owner) = &mut coordinator.work {
                for action in owner.rules.iter_mut().flat_map(|rule| &mut rule.actions) {
                    if let Action::Undo(Some(state)) | Action::Redo { state, .. } = action {
                        network.place_selection(state);
                    }
                }
            }
            // States that can never run have no coordinator.
            for named in [
                &mut coordinator.wakes,
                &mut coordinator.cancels,
                &mut coordinator.completes,
                &mut coordinator.closes,
            ] {
                named.retain(|other| network.routes.coordinators.contains_key(&(*other as StateId)));
            }
            coordinator.renumber_routes(|step| self.copy(step, Role::Sender));
            for watch in coordinator.watch.iter() {
                self.plan.watches.entry(*watch).or_default().push(id as CoordinatorId);
            }
            self.plan.coordinators.insert(id as CoordinatorId, coordinator);
        }
    }

    fn joins(&mut self) {
        for (join, route) in self.network.routes.joins() {
            if self.network.reaches(route, self.node) {
                let route = self.copy(route, Role::JoinHolder);
                self.plan.joins.insert(join, route);
            }
        }
    }

    fn scope(&mut self, owner: StateId, links: &BTreeSet<(&str, &str)>) {
        let node = self.node;
        let owner_node = self.network.node(owner);
        let members: BTreeSet<&str> = links
            .iter()
            .flat_map(|(from, to)| [*from, *to])
            .chain([owner_node])
            .collect();
        if !members.contains(node) {
            return;
        }
        // A sweep goes from the owner to every member, and back.
        let sweep = members
            .iter()
            .flat_map(|member| [(owner_node, *member), (*member, owner_node)]);
        let scope = self.plan.scopes.entry(owner as CoordinatorId).or_default();
        scope.owner_node = owner_node.into();
        scope.keepers = self
            .network
            .keepers(|id| self.network.definition.ancestors(id).any(|outer| outer == owner));
        for (from, to) in links.iter().copied().chain(sweep).filter(|(from, to)| from != to) {
            if from == node {
                scope.tells.insert(to.to_owned());
            }
            if to == node {
                scope.hears.insert(from.to_owned());
            }
        }
        let kept_here = self
            .network
            .analysis
            .sharing
            .iter()
            .filter(|sharing| sharing.scope == owner && owner_node == node);
        scope.shared = kept_here.map(|sharing| sharing.variable.clone()).collect();
        let copied = self
            .network
            .analysis
            .sharing
            .iter()
            .filter(|sharing| sharing.copies.contains(&owner));
        scope.private = copied.map(|sharing| sharing.variable.clone()).collect();
    }

    fn copy(&mut self, id: StepId, role: Role) -> StepId {
        if let Some(copy) = self.copied.get(&(id, role)) {
            return *copy;
        }
        let network = self.network;
        let node = self.node;
        let pruned = |step: StepId| role == Role::JoinHolder && !network.reaches(step, node);
        let step = match &network.routes.steps[id] {
            _ if pruned(id) => Step::Notify(Vec::new()),
            Step::Notify(leaf) => Step::Notify(self.recipients(*leaf, role)),
            Step::Finish(output) => Step::Finish(output.clone()),
            Step::Fork { scope, branches } => Step::Fork {
                scope: *scope,
                branches: branches.iter().map(|branch| self.copy(*branch, role)).collect(),
            },
            Step::Split(split) => {
                let mut split = split.clone();
                for arm in &mut split.arms {
                    if pruned(arm.then) && split.mode == SplitMode::Xor {
                        arm.set.clear();
                    }
                    arm.then = self.copy(arm.then, role);
                }
                Step::Split(split)
            }
        };
        self.plan.steps.push(step);
        self.copied.insert((id, role), self.plan.steps.len() - 1);
        self.plan.steps.len() - 1
    }

    fn recipients(&self, leaf: Leaf, role: Role) -> Vec<Recipient> {
        let port = match leaf {
            Leaf::Start(_, queue) => Port::Edge(queue),
            Leaf::Meet { .. } => Port::Meet,
            Leaf::Done(_) => Port::Done,
        };
        let mut recipients = Vec::new();
        for (node, ids) in self.network.recipients(leaf) {
            let states = match role {
                Role::Sender => ids
                    .iter()
                    .map(|id| self.network.definition.states[*id].name.text.clone())
                    .collect(),
                Role::JoinHolder if node == self.node => Vec::new(),
                Role::JoinHolder => continue,
            };
            let carry = self.liveness.carried(leaf, node);
            recipients.push(Recipient {
                node: node.into(),
                to: leaf.address(),
                port,
                states,
                carry,
            });
        }
        recipients
    }
}
