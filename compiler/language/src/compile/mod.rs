//! From a checked definition to each node's plan.
//!
//! `arbiters` says which states need coordinating together, `routes` flattens the statechart into
//! coordinators and the steps between them, `placement` gives each coordinator a node, `liveness` says
//! what each edge must carry, and `plans` cuts out each node's part.

mod arbiters;
mod coordinators;
mod explanation;
mod liveness;
mod placement;
mod plans;
mod routes;
mod undo_records;

pub use explanation::Explanation;

use crate::Checked;
use crate::analysis::Analysis;
use crate::definition::{Call, Definition};
use crate::tables::{Key, Plan};
use arbiters::Needs;
use placement::Placement;
use routes::Routes;
use sha2::{Digest, Sha256};
use std::collections::BTreeMap;
use undo_records::UndoRecords;

/// One version of a composite service, ready to install.
#[derive(Debug)]
pub struct Compiled {
    /// Names these very tables. It starts with the wrapper's node, so no other node can take the name.
    pub deployment: String,
    /// By node.
    pub plans: BTreeMap<String, Plan>,
}

impl Compiled {
    /// Derives each node's key from a secret of the wrapper's node, so the same tables always get the same keys.
    pub fn with_keys(mut self, secret: &[u8]) -> Self {
        let key = |node: &String| {
            let digest = Sha256::new()
                .chain_update(&self.deployment)
                .chain_update(node)
                .chain_update([0])
                .chain_update(secret);
            (node.clone(), Key(digest.finalize().into()))
        };
        let keys: BTreeMap<String, Key> = self.plans.keys().filter(|_| self.plans.len() > 1).map(key).collect();
        for plan in self.plans.values_mut() {
            plan.key = keys.get(&plan.node).cloned();
            if let Some(front) = &mut plan.front {
                front.keys.clone_from(&keys);
            }
        }
        self
    }
}

/// The whole service before it is cut up.
struct Network<'a> {
    analysis: &'a Analysis,
    definition: &'a Definition,
    undo_records: UndoRecords,
    routes: Routes,
    placement: Placement,
}

impl<'a> Network<'a> {
    fn new(checked: &'a Checked, wrapper_node: &str, is_composite: &dyn Fn(&Call) -> bool) -> Self {
        let analysis = &*checked.analysis;
        let undo_records = UndoRecords::new(&analysis.definition, is_composite);
        let needs = Needs::new(analysis, &undo_records);
        let routes = Routes::new(analysis, &needs);
        let placement = Placement::new(analysis, &needs, &routes, wrapper_node);
        Self {
            analysis,
            definition: &analysis.definition,
            undo_records,
            routes,
            placement,
        }
    }
}

/// A call of a composite service can be undone even with no `undo`, so `is_composite` must say which those are.
pub fn compile(checked: &Checked, wrapper_node: &str, version: u32, is_composite: &dyn Fn(&Call) -> bool) -> Compiled {
    let mut plans = plans::cut(
        &Network::new(checked, wrapper_node, is_composite),
        wrapper_node,
        version,
    );
    let digest = plans
        .values()
        .fold(Sha256::new(), |digest, plan| digest.chain_update(plan.encode()))
        .finalize();
    let digest: String = digest[..12].iter().map(|byte| format!("{byte:02x}")).collect();
    let deployment = format!("{wrapper_node}/{digest}");
    for plan in plans.values_mut() {
        plan.deployment.clone_from(&deployment);
    }
    Compiled { deployment, plans }
}

/// Takes every service for an elementary one.
pub fn explain(checked: &Checked, wrapper_node: &str) -> Explanation {
    Explanation::new(&Network::new(checked, wrapper_node, &|_| false))
}
