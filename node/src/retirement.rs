//! Retires a version: it gets no new instances, and once the last has ended, every node drops its tables.

use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use crate::worker::{PartitionHandle, Request};
use selfserv_language::tables::Plan;
use selfserv_proto::peer::question::About;
use selfserv_proto::replica::{ForwardedRequest, forwarded_request};
use serde_json::{Value, json};
use std::sync::Arc;

impl Node {
    /// `{versions}`, oldest first. New instances get the one that is `current`.
    pub async fn versions(&self, service: &str) -> Result<Value, Problem> {
        let current = |plan: &Plan| {
            self.parts
                .catalogue
                .published(service)
                .is_some_and(|it| it.deployment == plan.deployment)
        };
        let shown = |plan: Arc<Plan>| json!({"version": plan.version, "current": current(&plan)});
        Ok(json!({"versions": self.plans_of(service).await?.into_iter().map(shown).collect::<Value>()}))
    }

    async fn plans_of(&self, service: &str) -> Result<Vec<Arc<Plan>>, Problem> {
        self.refresh().await?;
        let mut plans = self.parts.catalogue.all();
        plans.retain(|plan| plan.front.is_some() && plan.service == service);
        if plans.is_empty() {
            Err(self.unknown_service(service))
        } else {
            Ok(plans)
        }
    }

    /// Gives `{service, version, retired, waiting_for}`. Until it is `retired`, ask again.
    pub async fn retire(&self, service: &str, version: u32) -> Result<Value, Problem> {
        self.ready()?;
        let _turn = self.parts.deploying.lock().await;
        self.refresh().await?;
        let catalogue = &self.parts.catalogue;
        let is_it = |plan: &Arc<Plan>| plan.front.is_some() && plan.service == service && plan.version == version;
        let waiting_for = match catalogue.all().into_iter().find(is_it) {
            Some(plan) => {
                self.refuse_if_needed(&plan)?;
                let deployment = plan.deployment.clone();
                self.blocking(move |node| node.parts.catalogue.close(&deployment))
                    .await?;
                self.take_down(&plan).await?
            }
            None if (1..catalogue.next_version(service)).contains(&version) => None,
            None if catalogue.next_version(service) == 1 => return Err(self.unknown_service(service)),
            None => return Err(ProblemKind::NotFound.because(format!("`{service}` has no version {version}"))),
        };
        Ok(
            json!({"service": service, "version": version, "retired": waiting_for.is_none(), "waiting_for": waiting_for}),
        )
    }

    /// Without its current version a service is gone, and whatever calls it would fail.
    fn refuse_if_needed(&self, plan: &Plan) -> Result<(), Problem> {
        let catalogue = &self.parts.catalogue;
        let name = &plan.service;
        if catalogue
            .published(name)
            .is_none_or(|current| current.deployment != plan.deployment)
        {
            return Ok(());
        }
        let needs_it = |user: &Arc<Plan>| {
            let is_itself = user.front.is_some() && user.service == *name;
            let names_it = user
                .front
                .as_ref()
                .is_some_and(|front| front.reach_of_policies.contains_key(name));
            !is_itself && (names_it || user.services.contains(name))
        };
        let Some(user) = catalogue.all().into_iter().find(needs_it) else {
            return Ok(());
        };
        Err(ProblemKind::Conflict.because(format!(
            "v{} is the current version of `{name}`, which `{}/{}` v{} uses: deploy another version, or retire that first",
            plan.version, user.wrapper_node, user.service, user.version
        )))
    }

    /// Gives what is in the way, if anything is.
    async fn take_down(&self, plan: &Plan) -> Result<Option<String>, Problem> {
        // A rule of a policy set may be half done in any instance that names the set.
        let names_it = |other: &Arc<Plan>| {
            other
                .front
                .as_ref()
                .is_some_and(|it| it.reach_of_policies.contains_key(&plan.service))
        };
        let users = self
            .parts
            .catalogue
            .all()
            .into_iter()
            .filter(names_it)
            .map(|user| user.deployment.clone());
        let instances = self
            .count_instances(users.chain([plan.deployment.clone()]).collect())
            .await?;
        if instances > 0 {
            return Ok(Some(format!(
                "{instances} instance{}",
                if instances == 1 { "" } else { "s" }
            )));
        }
        for node in plan
            .front
            .iter()
            .flat_map(|front| &front.nodes)
            .filter(|node| *node != self.name() && self.parts.peers.knows(node))
        {
            match self
                .parts
                .peers
                .ask_within(
                    crate::deployment::ANSWER_TIME,
                    node,
                    About::Withdraw(plan.deployment.clone()),
                )
                .await
            {
                Ok(answer) if answer.instances == 0 => {}
                Ok(_) => return Ok(Some(format!("`{node}`, which is still finishing its part"))),
                Err(cause) => return Ok(Some(format!("`{node}`, which is out of reach: {cause}"))),
            }
        }
        let deployment = plan.deployment.clone();
        self.blocking(move |node| node.parts.catalogue.withdraw(&deployment))
            .await
            .map(|()| None)
    }

    /// Those that have any state on this node, which a nested one does for as long as its parent can undo it.
    pub(crate) async fn count_instances(&self, deployments: Vec<String>) -> Result<u64, Problem> {
        let mut count = 0;
        for partition in 0..self.parts.partition_handles.count() {
            let deployments = deployments.clone();
            count += if self.replica().is_some() {
                let ask = Some(forwarded_request::Ask::Census(forwarded_request::Census {
                    deployments,
                }));
                self.forward(ForwardedRequest {
                    partition,
                    ask,
                    ..ForwardedRequest::default()
                })
                .await?
                .instances
            } else {
                let handle = self
                    .parts
                    .partition_handles
                    .get(partition)
                    .ok_or_else(Problem::stopping)?;
                self.count_in(&handle, deployments).await?
            };
        }
        Ok(count)
    }

    pub(crate) async fn count_in(&self, handle: &PartitionHandle, deployments: Vec<String>) -> Result<u64, Problem> {
        let (answer, answered) = tokio::sync::oneshot::channel();
        let _ = handle.requests.send(Request::Census(deployments, answer));
        let census = answered.await.map_err(|_| Problem::stopping())?;
        self.blocking(|_| census.finish().map_err(Problem::internal)).await
    }
}
