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

pub use explanation::Explanation;

use crate::Checked;
use crate::analysis::Analysis;
use crate::definition::Definition;
use crate::tables::Plan;
use arbiters::Needs;
use placement::Placement;
use routes::Routes;
use sha2::{Digest, Sha256};
use std::collections::BTreeMap;

/// One version of a composite service, ready to install.
#[derive(Debug)]
pub struct Compiled {
    /// Names these very tables.
    pub deployment: String,
    /// By node.
    pub plans: BTreeMap<String, Plan>,
}

/// The whole service before it is cut up.
struct Network<'a> {
    analysis: &'a Analysis,
    definition: &'a Definition,
    routes: Routes,
    placement: Placement,
}

impl<'a> Network<'a> {
    fn new(checked: &'a Checked, wrapper_node: &str) -> Self {
        let analysis = &*checked.analysis;
        let needs = Needs::new(analysis);
        let routes = Routes::new(analysis, &needs);
        let placement = Placement::new(analysis, &needs, &routes, wrapper_node);
        Self { analysis, definition: &analysis.definition, routes, placement }
    }
}

pub fn compile(checked: &Checked, wrapper_node: &str, version: u32) -> Compiled {
    let mut plans = plans::cut(&Network::new(checked, wrapper_node), wrapper_node, version);
    let digest = plans.values().fold(Sha256::new(), |digest, plan| digest.chain_update(plan.encode())).finalize();
    let deployment: String = digest[..12].iter().map(|byte| format!("{byte:02x}")).collect();
    plans.values_mut().for_each(|plan| plan.deployment.clone_from(&deployment));
    Compiled { deployment, plans }
}

pub fn explain(checked: &Checked, wrapper_node: &str) -> Explanation {
    Explanation::new(&Network::new(checked, wrapper_node))
}
