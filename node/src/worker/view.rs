//! The node, as a partition's machines see it.

use crate::bindings::Bindings;
use crate::catalogue::Catalogue;
use crate::communities::Communities;
use crate::health::Health;
use crate::kafka::Broker;
use crate::mesh::{NodeConfig, Service};
use crate::office::Desk;
use crate::peers::LinkState;
use crate::telemetry::Spans;
use bytes::Bytes;
use selfserv_community::{Community, Market};
use selfserv_coordinator::Surroundings;
use selfserv_language::tables::Plan;
use selfserv_proto::facts::notice::Event;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

pub(crate) struct NodeView {
    pub node: String,
    pub config: Arc<NodeConfig>,
    pub spans: Arc<Spans>,
    pub catalogue: Arc<Catalogue>,
    pub bindings: Arc<Bindings>,
    pub communities: Arc<Communities>,
    pub health: Arc<Health>,
    pub desk: Desk,
    pub links: BTreeMap<String, Arc<LinkState>>,
    /// If messages go through one.
    pub broker: Option<Arc<Broker>>,
}

impl Surroundings for NodeView {
    fn composite(&self, service: &str) -> Option<String> {
        self.catalogue.published(service).map(|plan| plan.deployment.clone())
    }

    fn has_given_up_on(&self, node: &str) -> bool {
        node != self.node && self.links.get(node).is_none_or(|link| link.is_given_up())
    }

    fn plan(&self, deployment: &str) -> Option<Arc<Plan>> {
        self.catalogue.plan(deployment)
    }

    fn worklet(&self, name: &str) -> Option<Arc<Plan>> {
        self.catalogue.worklet(name)
    }

    fn allows(&self, node: &str, service: &str) -> bool {
        self.config.allows(node, service)
    }

    fn records_spans(&self) -> bool {
        self.spans.are_recorded()
    }

    fn is_community(&self, service: &str) -> bool {
        self.communities.hosted(service).is_some()
    }

    fn message_limit(&self) -> usize {
        self.broker.as_ref().map_or(usize::MAX, |broker| broker.value_limit())
    }

    fn callback_secret(&self, service: &str) -> Option<Bytes> {
        self.bindings.callback_secret(service)
    }

    fn office(&self) -> Option<&dyn selfserv_worklist::Office> {
        Some(&self.desk)
    }

    fn hears(&self, service: &str, event: Event) -> bool {
        self.bindings
            .service(service)
            .and_then(Service::callback)
            .is_some_and(|it| it.notices.contains_key(&event))
    }
}

impl Market for NodeView {
    fn node(&self) -> &str {
        &self.node
    }

    fn community(&self, service: &str) -> Option<&Mutex<Community>> {
        self.communities.hosted(service)
    }

    fn knows(&self, node: &str) -> bool {
        node == self.node || self.links.contains_key(node)
    }

    fn refusal(&self, service: &str) -> Option<String> {
        if self.health.draining.is_cancelled() {
            return Some(format!("`{}` is stopping", self.node));
        }
        let is_offered = self.bindings.service(service).is_some() || self.catalogue.is_composite(service);
        (!is_offered).then(|| format!("`{}` does not offer `{service}`", self.node))
    }
}
