//! What the mesh offers.

use crate::health::lock;
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use futures_util::future::join_all;
use selfserv_language::source::closest;
use selfserv_proto::peer::question::About;
use selfserv_proto::split_service;
use serde_json::{Value, json};

impl Node {
    /// `{nodes}`: this one, then each peer as it describes itself. One that does not answer has a `problem`.
    pub(crate) async fn catalogue(&self) -> Value {
        let describe = async |node: &str| match self.services_of(node).await {
            Ok(services) => json!({"node": node, "problem": null, "services": services}),
            Err(cause) => json!({"node": node, "problem": cause, "services": []}),
        };
        let others = join_all(self.parts.peers.names().map(describe).collect::<Vec<_>>()).await;
        let _ = self.refresh().await;
        let mut own = self.describe(self.name());
        own["memberships"] = self.parts.communities.describe_own();
        json!({"nodes": ([vec![own], others].concat())})
    }

    /// Addresses are never shown. A member's terms and history are shown only to the owner and its own node.
    pub(crate) fn describe(&self, viewer: &str) -> Value {
        let here = self.name();
        let mut services = Vec::new();
        for (name, service) in self.parts.bindings.services() {
            let mut entry = json!({"service": format!("{here}/{name}"), "kind": service.kind(), "description": service.description});
            if let Some(community) = self.parts.communities.hosted(name) {
                entry["community"] = lock(community).to_json(crate::now());
                for member in entry["community"]["members"].as_array_mut().into_iter().flatten() {
                    if viewer != here && split_service(member["service"].as_str().unwrap_or_default()).0 != viewer {
                        *member = json!({"service": member["service"], "status": member["status"]});
                    }
                }
            }
            services.push(entry);
        }
        for plan in self
            .parts
            .catalogue
            .all_published()
            .iter()
            .filter(|plan| !plan.is_set())
        {
            let service = format!("{here}/{}", plan.service);
            let front = plan.front.as_ref();
            let (description, input) = front.map(|front| (&front.description, &front.input)).unzip();
            services.push(json!({
                "service": service, "kind": "composite", "description": description, "version": plan.version, "input": input,
            }));
        }
        services.retain(|it| {
            self.parts
                .config
                .allows(viewer, split_service(it["service"].as_str().unwrap_or_default()).1)
        });
        json!({"node": here, "problem": null, "services": services})
    }

    /// The names of all that this node offers.
    pub(crate) fn offered(&self) -> Vec<String> {
        let published = self.parts.catalogue.all_published();
        let composites = published
            .iter()
            .filter(|plan| !plan.is_set())
            .map(|plan| plan.service.as_str());
        self.parts
            .bindings
            .services()
            .map(|(name, _)| name)
            .chain(composites)
            .map(str::to_owned)
            .collect()
    }

    pub(crate) fn check_offered(&self, service: &str) -> Result<(), Problem> {
        if self.parts.bindings.service(service).is_some() || self.parts.catalogue.is_composite(service) {
            return Ok(());
        }
        find_offer(self.name(), service, &self.offered())
    }

    async fn services_of(&self, peer: &str) -> Result<Vec<Value>, String> {
        let entry =
            serde_json::from_str::<Value>(&self.parts.peers.ask(peer, About::Describe(true)).await?.description);
        Ok(entry.map_err(|error| error.to_string())?["services"]
            .as_array()
            .cloned()
            .unwrap_or_default())
    }

    pub(crate) async fn offered_by(&self, node: &str) -> Result<Vec<String>, String> {
        if node == self.name() {
            return Ok(self.offered());
        }
        let name = |service: &Value| {
            split_service(service["service"].as_str().unwrap_or_default())
                .1
                .to_owned()
        };
        Ok(self.services_of(node).await?.iter().map(name).collect())
    }
}

pub(crate) fn find_offer(node: &str, service: &str, offered: &[String]) -> Result<(), Problem> {
    if offered.iter().any(|known| known == service) {
        return Ok(());
    }
    let meant = closest(service, offered.iter().map(String::as_str)).map(|meant| format!("; did you mean `{meant}`?"));
    Err(ProblemKind::NotFound.because(format!(
        "`{node}` does not offer `{service}`{}",
        meant.unwrap_or_default()
    )))
}
