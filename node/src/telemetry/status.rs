//! How every node of the mesh is doing, as each tells it.

use crate::node::Node;
use futures_util::future::join_all;
use selfserv_proto::peer::question::About;
use serde_json::{Value, json};

impl Node {
    /// `{nodes}`: this one, then each peer. One that does not answer is not `up`, and has a `problem`.
    pub(crate) async fn status(&self) -> Value {
        let ask = async |node: &str| {
            let answer = self.parts.peers.ask(node, About::Status(true)).await;
            let told = answer.and_then(|it| serde_json::from_str(&it.description).map_err(|error| error.to_string()));
            let mut status = Value::Object(
                told.unwrap_or_else(|problem| [("problem".into(), problem.into())].into_iter().collect()),
            );
            (status["up"], status["node"]) = (status["version"].is_string().into(), node.into());
            status
        };
        let others = join_all(self.parts.peers.names().map(ask).collect::<Vec<_>>()).await;
        let _ = self.refresh().await;
        json!({"nodes": ([vec![self.own_status(self.name())], others].concat())})
    }

    /// A peer is not told what is wrong, nor of other nodes' deployments or what it may not use.
    pub(crate) fn own_status(&self, viewer: &str) -> Value {
        let parts = &self.parts;
        let is_own = viewer == self.name();
        let metrics = &parts.health.metrics;
        let readiness = parts.health.readiness();
        let link = |to| {
            let (backlog_bytes, up) = metrics.link(to);
            json!({"to": to, "up": up, "backlog_bytes": backlog_bytes})
        };
        let plans = parts.catalogue.all().into_iter().filter(|plan| {
            is_own
                || plan.wrapper_node == viewer
                || (plan.front.is_some() && parts.config.allows(viewer, &plan.service))
        });
        let deployments = plans
            .map(|plan| json!({"service": format!("{}/{}", plan.wrapper_node, plan.service), "version": plan.version}));
        json!({
            "node": self.name(), "up": true, "ready": readiness.is_ok(), "problem": readiness.err().filter(|_| is_own),
            "version": env!("CARGO_PKG_VERSION"), "resident_instances": metrics.sum(|it| it.resident),
            "links": parts.peers.names().map(link).collect::<Value>(), "deployments": deployments.collect::<Value>(),
        })
    }
}
