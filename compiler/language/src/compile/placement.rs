//! Gives each coordinator a node.
//!
//! A call is coordinated by its provider, and signals and rules by the wrapper's node. An owner goes with
//! the first call inside it, and the rest stay with a predecessor. Each group is put on one node, its
//! arbiter, which then asks the providers to do the work.

use super::arbiters::{Group, Needs, needing_wrapper};
use super::routes::Routes;
use crate::analysis::Analysis;
use crate::definition::StateId;
use crate::tables::Work;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

type Nodes = BTreeMap<StateId, String>;

pub(super) struct Placement {
    pub nodes: Nodes,
    pub arbiters: Vec<Group>,
}

impl Placement {
    pub fn new(analysis: &Analysis, needs: &Needs, routes: &Routes, wrapper_node: &str) -> Self {
        let at_wrapper = needing_wrapper(analysis, needs);
        let mut nodes = Nodes::new();
        for (id, coordinator) in &routes.coordinators {
            match &coordinator.work {
                _ if at_wrapper.contains(id) => nodes.insert(*id, wrapper_node.to_owned()),
                Work::Call { provider, .. } => nodes.insert(*id, provider.clone()),
                _ => None,
            };
        }
        for id in routes.coordinators.keys().filter(|id| routes.is_owner(**id)) {
            if let Some(provider) = first_provider(routes, *id) {
                nodes.entry(*id).or_insert_with(|| provider.to_owned());
            }
        }
        let mut calls = nodes.clone();
        calls.retain(|id, _| matches!(routes.coordinators[id].work, Work::Call { .. }));
        let mut unbound = nodes.clone();
        follow_predecessors(routes, wrapper_node, &mut unbound);
        let arbiters = merge(&needs.groups, routes);
        for group in &arbiters {
            let node = [&calls, &unbound]
                .into_iter()
                .find_map(|nodes| busiest(group, nodes, wrapper_node));
            let node = node
                .filter(|_| group.members.is_disjoint(&at_wrapper))
                .unwrap_or_else(|| wrapper_node.to_owned());
            nodes.extend(group.members.iter().map(|member| (*member, node.clone())));
        }
        follow_predecessors(routes, wrapper_node, &mut nodes);
        for id in routes.coordinators.keys() {
            nodes.entry(*id).or_insert_with(|| wrapper_node.to_owned());
        }
        Self { nodes, arbiters }
    }
}

/// The provider of the first call that an owner's body can get to.
fn first_provider(routes: &Routes, owner: StateId) -> Option<&str> {
    let Work::Own(own) = &routes.coordinators[&owner].work else {
        return None;
    };
    let mut seen = BTreeSet::from([owner]);
    let mut queue = VecDeque::from([own.body]);
    while let Some(route) = queue.pop_front() {
        for id in routes.successors(route).into_iter().filter(|id| seen.insert(*id)) {
            match &routes.coordinators[&id].work {
                Work::Call { provider, .. } => return Some(provider),
                _ => queue.extend(routes.coordinators[&id].routes()),
            }
        }
    }
    None
}

/// Unites the groups that have a member in common.
fn merge(groups: &[Group], routes: &Routes) -> Vec<Group> {
    let mut merged: Vec<Group> = Vec::new();
    for group in groups {
        let members: BTreeSet<StateId> = group
            .members
            .iter()
            .copied()
            .filter(|id| routes.coordinators.contains_key(id))
            .collect();
        if members.len() < 2 {
            continue;
        }
        let mut whole = Group::default();
        let overlapping: Vec<Group> = merged
            .extract_if(.., |other| !other.members.is_disjoint(&members))
            .collect();
        for part in overlapping.into_iter().chain([Group {
            members,
            reasons: group.reasons.clone(),
        }]) {
            whole.members.extend(part.members);
            whole.reasons.extend(part.reasons);
        }
        whole.reasons.dedup();
        merged.push(whole);
    }
    merged
}

/// The provider that already has most of the group, so that the fewest calls become remote.
fn busiest(group: &Group, nodes: &Nodes, wrapper_node: &str) -> Option<String> {
    let mut counts = BTreeMap::<&String, usize>::new();
    for node in group.members.iter().filter_map(|member| nodes.get(member)) {
        *counts.entry(node).or_default() += 1;
    }
    counts
        .into_iter()
        .rev()
        .max_by_key(|(node, count)| (*count, *node != wrapper_node))
        .map(|(node, _)| node.clone())
}

/// Spreads providers' nodes to their unplaced successors, so that the flow does not need the wrapper's.
fn follow_predecessors(routes: &Routes, wrapper_node: &str, nodes: &mut Nodes) {
    let mut queue: VecDeque<StateId> = nodes
        .iter()
        .filter(|(_, node)| *node != wrapper_node)
        .map(|(id, _)| *id)
        .collect();
    while let Some(id) = queue.pop_front() {
        let node = nodes[&id].clone();
        for successor in routes.coordinators[&id]
            .routes()
            .into_iter()
            .flat_map(|route| routes.successors(route))
        {
            nodes.entry(successor).or_insert_with(|| {
                queue.push_back(successor);
                node.clone()
            });
        }
    }
}
