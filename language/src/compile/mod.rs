//! From a checked definition to each node's plan.
//!
//! `routes` flattens the statechart into coordinators and the steps between them, `placement` gives each
//! coordinator a node, `liveness` says what each edge must carry, and `plans` cuts out each node's part.

mod explanation;
mod liveness;
mod placement;
mod plans;
mod routes;

pub use explanation::Explanation;

use crate::check::{Sharing, shared_variables};
use crate::definition::{Definition, Kind};
use crate::tables::Plan;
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
struct Network {
    definition: Definition,
    sharing: Vec<Sharing>,
    routes: Routes,
    placement: Placement,
}

impl Network {
    fn new(written: &Definition, wrapper_node: &str) -> Self {
        // Found before wrapping: a basic state evaluates its templates on entry, ahead of its own rules.
        let sharing = shared_variables(written);
        let mut definition = written.clone();
        let mut wrapped = BTreeMap::new();
        for (id, state) in written.states.iter().enumerate() {
            if state.has_rules() && !matches!(state.kind, Kind::Scope { .. }) {
                wrapped.insert(id, definition.wrap(id));
            }
        }
        let with_inner = |mut sharing: Sharing| {
            let inner = sharing.users.iter().chain([&sharing.scope]).filter_map(|user| wrapped.get(user).copied());
            let inner: Vec<_> = inner.filter(|inner| definition.own_uses(*inner).touches(&sharing.variable)).collect();
            sharing.users.extend(inner);
            sharing
        };
        let sharing: Vec<Sharing> = sharing.into_iter().map(with_inner).collect();
        let routes = Routes::new(&definition, &sharing);
        let placement = Placement::new(&definition, &sharing, &routes, wrapper_node);
        Self { definition, sharing, routes, placement }
    }
}

pub fn compile(definition: &Definition, wrapper_node: &str, version: u32) -> Compiled {
    let mut plans = plans::cut(&Network::new(definition, wrapper_node), wrapper_node, version);
    let digest = plans.values().fold(Sha256::new(), |digest, plan| digest.chain_update(plan.encode())).finalize();
    let deployment: String = digest[..12].iter().map(|byte| format!("{byte:02x}")).collect();
    plans.values_mut().for_each(|plan| plan.deployment.clone_from(&deployment));
    Compiled { deployment, plans }
}

pub fn explain(definition: &Definition, wrapper_node: &str) -> Explanation {
    Explanation::new(&Network::new(definition, wrapper_node))
}
