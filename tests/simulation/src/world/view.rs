//! What a simulated node's machines see of it.

use super::{NODES, number_of};
use crate::communities;
use crate::lock;
use bytes::Bytes;
use selfserv_community::{Community, Market};
use selfserv_coordinator::Surroundings;
use selfserv_language::tables::Plan;
use selfserv_proto::facts::notice::Event;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::{Arc, Mutex};

/// Which nodes have been out of each one's reach for long, and whether anything has asked.
#[derive(Default)]
pub(super) struct Reach {
    pub down_since: RefCell<BTreeMap<(usize, usize), i64>>,
    pub now: Cell<i64>,
    pub has_given_up: Cell<bool>,
}

#[derive(Clone)]
pub(super) struct View {
    pub node: usize,
    pub plans: Vec<Arc<Plan>>,
    pub reach: Rc<Reach>,
    pub community: Option<(&'static str, Rc<Mutex<Community>>)>,
    /// Its `work` answers through callbacks.
    pub works_long: bool,
}

impl View {
    /// Memberships are durable, and all else that a community knows is lost.
    pub fn restart(&mut self, now: i64) {
        let memberships = self
            .community
            .iter()
            .flat_map(|(_, community)| lock(community).memberships());
        let mut fresh = communities::hosted_by(NODES[self.node]);
        for membership in memberships {
            fresh.as_mut().unwrap().1.apply(membership, now).unwrap();
        }
        self.community = fresh.map(|(name, community)| (name, Rc::new(community.into())));
    }
}

impl Surroundings for View {
    fn composite(&self, service: &str) -> Option<String> {
        self.plans
            .iter()
            .find(|plan| plan.service == service)
            .map(|plan| plan.deployment.clone())
    }

    fn has_given_up_on(&self, node: &str) -> bool {
        let since = self
            .reach
            .down_since
            .borrow()
            .get(&(self.node, number_of(node)))
            .copied();
        let is_given_up = since.is_some_and(|since| self.reach.now.get() - since >= 2000);
        self.reach
            .has_given_up
            .set(self.reach.has_given_up.get() || is_given_up);
        is_given_up
    }

    fn plan(&self, deployment: &str) -> Option<Arc<Plan>> {
        self.plans.iter().find(|plan| plan.deployment == deployment).cloned()
    }

    fn is_community(&self, service: &str) -> bool {
        self.community(service).is_some()
    }

    fn callback_secret(&self, service: &str) -> Option<Bytes> {
        (self.works_long && service == "work").then_some("secret".into())
    }

    fn office(&self) -> Option<&dyn selfserv_worklist::Office> {
        Some(&super::staff::OnePerson)
    }

    fn hears(&self, service: &str, _: Event) -> bool {
        self.callback_secret(service).is_some()
    }
}

impl Market for View {
    fn node(&self) -> &str {
        NODES[self.node]
    }

    fn community(&self, service: &str) -> Option<&Mutex<Community>> {
        self.community
            .as_ref()
            .filter(|(name, _)| *name == service)
            .map(|(_, community)| &**community)
    }

    fn knows(&self, node: &str) -> bool {
        NODES.contains(&node)
    }

    fn refusal(&self, _: &str) -> Option<String> {
        None
    }
}
