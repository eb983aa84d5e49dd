//! Who has an owner's work, and so may have answered already.

use super::rivals::Rival;
use crate::path::{self, Opener};
use crate::site::Site;
use crate::{Facts, key};
use selfserv_language::tables::{Plan, WRAPPER, Work};
use selfserv_proto::facts::{Activation, Call, Instance, Visit};
use std::collections::BTreeSet;

/// A deadline looks into no more of its node's children than this.
const MAX_CHILDREN: usize = 1000;

#[derive(Debug, Default)]
pub struct Holders {
    /// Other nodes.
    pub nodes: BTreeSet<String>,
    /// Nested instances and referrals on this node, which have holders of their own.
    pub children: Vec<String>,
}

impl Holders {
    /// Those of a whole instance, on its wrapper's node.
    pub fn of_instance(plan: &Plan, facts: &Facts) -> Self {
        let mut holders = Self::default();
        holders.add_scope(plan, facts, &[], WRAPPER);
        // It ends once the last of its trace has come in, from whichever node.
        if facts
            .get::<Instance>(key::INSTANCE)
            .is_some_and(|instance| instance.closing.is_some())
        {
            holders
                .nodes
                .extend(plan.front.iter().flat_map(|front| front.nodes.clone()));
        }
        holders.nodes.remove(&plan.node);
        holders
    }

    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty() && self.children.is_empty()
    }

    fn add_scope(&mut self, plan: &Plan, facts: &Facts, path: &[u8], owner: u32) {
        self.add_nodes(plan, facts, path, owner);
        let inside = path::owned_by(path, owner);
        let calls = facts.under::<Call>(&inside).map(|(_, call)| call);
        let with_child = calls.filter(|call| !call.child.is_empty() && !call.abandoned);
        self.children
            .extend(with_child.take(MAX_CHILDREN).map(|call| call.child.clone()));
    }

    fn add_nodes(&mut self, plan: &Plan, facts: &Facts, path: &[u8], owner: u32) {
        for (_, activation) in facts.under::<Activation>(&key::activations(path, owner)) {
            if !crate::owner::has_threads(activation) {
                continue;
            }
            // A visit straight inside an activation is its only thread. Without one, threads may be anywhere in the scope.
            let inside = path::push(path, Opener::Owner, owner, activation.serial);
            let only = facts
                .under::<Visit>(&key::visits(&inside))
                .next()
                .map(|(_, visit)| visit.coordinator);
            match only.and_then(|id| Some((id, &plan.coordinators.get(&id)?.work))) {
                Some((_, Work::Call { provider, .. })) => _ = self.nodes.insert(provider.clone()),
                Some((id, Work::Own(_))) => self.add_nodes(plan, facts, &inside, id),
                Some(_) => {}
                None => self.nodes.extend(
                    plan.scopes
                        .get(&owner)
                        .into_iter()
                        .flat_map(|scope| scope.hears.clone()),
                ),
            }
        }
    }
}

impl Site<'_, '_> {
    /// There are none unless the timer is a deadline.
    pub(super) fn holders_for(&self, timer: &[u8]) -> Holders {
        let mut holders = Holders::default();
        for rival in self.rivals_of(timer) {
            match rival {
                Rival::Scope { path, owner } => holders.add_scope(self.plan, self.facts, &path, owner),
                Rival::Person { node, .. } => _ = holders.nodes.insert(node.into()),
            }
        }
        holders.nodes.remove(&self.plan.node);
        holders
    }
}
