//! Gives each coordinator a node.
//!
//! A call is coordinated by its provider, and signals and rules by the wrapper's node. The rest stays
//! with a predecessor. Coordinators that a decision reads together are put on one node, their arbiter,
//! which then asks the providers to do the work.

use super::routes::Routes;
use crate::check::Sharing;
use crate::definition::{Definition, ROOT, StateId};
use crate::tables::Work;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

pub(super) struct Placement {
    pub nodes: BTreeMap<StateId, String>,
    pub arbiters: Vec<Group>,
}

/// Coordinators that must share a node.
#[derive(Default)]
pub(super) struct Group {
    pub members: BTreeSet<StateId>,
    pub reasons: Vec<String>,
}

impl Placement {
    pub fn new(definition: &Definition, sharing: &[Sharing], routes: &Routes, wrapper_node: &str) -> Self {
        let needs_wrapper = |id: &StateId| {
            *id == ROOT
                || definition.states[*id].has_rules()
                || matches!(routes.coordinators[id].work, Work::Receive { .. })
        };
        let mut nodes = BTreeMap::new();
        for (id, coordinator) in &routes.coordinators {
            match &coordinator.work {
                Work::Call { provider, .. } => nodes.insert(*id, provider.clone()),
                _ if needs_wrapper(id) => nodes.insert(*id, wrapper_node.to_owned()),
                _ => None,
            };
        }
        let arbiters = merge(sharing.iter().map(|sharing| keeper_group(definition, routes, sharing)));
        for group in &arbiters {
            let node = if group.members.iter().any(needs_wrapper) { None } else { busiest(group, &nodes) };
            let node = node.unwrap_or_else(|| wrapper_node.to_owned());
            nodes.extend(group.members.iter().map(|member| (*member, node.clone())));
        }
        follow_predecessors(routes, wrapper_node, &mut nodes);
        for id in routes.coordinators.keys() {
            nodes.entry(*id).or_insert_with(|| wrapper_node.to_owned());
        }
        Self { nodes, arbiters }
    }
}

/// A shared variable's keeper, its users, and the owners between them, who may discard their writes.
fn keeper_group(definition: &Definition, routes: &Routes, sharing: &Sharing) -> Group {
    let mut members = BTreeSet::from([sharing.scope]);
    for user in &sharing.users {
        members.insert(*user);
        let between = definition.ancestors(*user).take_while(|outer| *outer != sharing.scope);
        members.extend(between.filter(|outer| routes.is_owner(*outer)));
    }
    members.retain(|member| routes.coordinators.contains_key(member));
    Group { members, reasons: vec![format!("they share the variable `{}`", sharing.variable)] }
}

/// Unites the groups that have a member in common.
fn merge(groups: impl Iterator<Item = Group>) -> Vec<Group> {
    let mut merged: Vec<Group> = Vec::new();
    for group in groups.filter(|group| !group.members.is_empty()) {
        let mut whole = Group::default();
        let overlapping = merged.extract_if(.., |other| !other.members.is_disjoint(&group.members));
        for part in overlapping.collect::<Vec<_>>().into_iter().chain([group]) {
            whole.members.extend(part.members);
            whole.reasons.extend(part.reasons);
        }
        merged.push(whole);
    }
    merged
}

/// The node that already has most of the group, so that the fewest calls become remote.
fn busiest(group: &Group, nodes: &BTreeMap<StateId, String>) -> Option<String> {
    let mut counts = BTreeMap::<&String, usize>::new();
    for node in group.members.iter().filter_map(|member| nodes.get(member)) {
        *counts.entry(node).or_default() += 1;
    }
    counts.into_iter().rev().max_by_key(|(_, count)| *count).map(|(node, _)| node.clone())
}

/// Spreads providers' nodes to their unplaced successors, so that the flow does not need the wrapper's.
fn follow_predecessors(routes: &Routes, wrapper_node: &str, nodes: &mut BTreeMap<StateId, String>) {
    let mut queue: VecDeque<StateId> =
        nodes.iter().filter(|(_, node)| *node != wrapper_node).map(|(id, _)| *id).collect();
    while let Some(id) = queue.pop_front() {
        let node = nodes[&id].clone();
        for successor in routes.coordinators[&id].routes().into_iter().flat_map(|route| routes.successors(route)) {
            nodes.entry(successor).or_insert_with(|| {
                queue.push_back(successor);
                node.clone()
            });
        }
    }
}
