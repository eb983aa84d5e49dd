//! Deploys a definition, all or nothing: every provider is asked whether it could install its part, then
//! each installs it, and only then does the version exist for new instances.

mod attempt;
mod sets;

use crate::catalogue::tables_of;
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use attempt::Attempt;
use futures_util::future::join_all;
use selfserv_language::definition::Call;
use selfserv_language::source::{Diagnostic, Severity, Source};
use selfserv_language::tables::{Plan, human::named_in_offer};
use selfserv_language::{Compiled, compile};
use selfserv_proto::peer::{InstallReply, InstallRequest, question::About};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::time::Duration;

pub(crate) const ANSWER_TIME: Duration = Duration::from_secs(30);

/// One version of a composite service.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Deployment {
    pub service: String,
    pub version: u32,
    /// It is a policy set, and cannot be started.
    pub policy_set: bool,
    /// It is a rule set, and cannot be started either.
    pub rule_set: bool,
    /// The nodes that take part.
    pub nodes: Vec<String>,
    pub warnings: Vec<String>,
}

impl Deployment {
    pub(crate) fn of(plan: &Plan) -> Self {
        let nodes = plan.front.iter().flat_map(|front| &front.nodes).cloned().collect();
        Self {
            service: plan.service.clone(),
            version: plan.version,
            policy_set: plan.is_policy_set(),
            rule_set: plan.rule_set().is_some(),
            nodes,
            warnings: Vec::new(),
        }
    }
}

impl Node {
    /// Deploying the same definition again gives the same version.
    pub async fn deploy(&self, source: Source) -> Result<Deployment, Problem> {
        let text = source.text.clone();
        self.once("deploy", text.as_bytes(), async move |node| {
            node.deploy_in_turn(|| Ok(source)).await
        })
        .await
    }

    /// No other deployment comes between the making of the source and its own.
    pub(crate) async fn deploy_in_turn(
        &self,
        source: impl FnOnce() -> Result<Source, Problem>,
    ) -> Result<Deployment, Problem> {
        let _turn = self.parts.deploying.lock().await;
        self.ready()?;
        self.refresh().await?;
        let source = source()?;
        let mut attempt = self.blocking(|node| node.check(source)).await?;
        // The tables depend on which services are composite, and only a rehearsal tells.
        let (own, others, is_new) = loop {
            let known = attempt.composites.len();
            let (compiled, is_new);
            (attempt, (compiled, is_new)) = self
                .blocking(|node| {
                    let outcome = node.compile(&attempt);
                    Ok((attempt, outcome))
                })
                .await?;
            let (own, others): (Vec<Plan>, Vec<Plan>) =
                compiled.plans.into_values().partition(|plan| plan.node == self.name());
            let own = own
                .into_iter()
                .next()
                .ok_or_else(|| Problem::internal("there is no plan for the wrapper's node"))?;
            attempt.note(self.name(), Ok(self.obstacles(&own)));
            self.install_all(&others, true, &mut attempt).await;
            attempt.verdict()?;
            if attempt.composites.len() == known {
                break (own, others, is_new);
            }
        };
        self.install_all(&others, false, &mut attempt).await;
        attempt.report_unmatched_offers();
        let warnings = attempt
            .diagnostics
            .iter()
            .map(|warning| warning.render(&attempt.source, false))
            .collect();
        let deployment = Deployment {
            warnings,
            ..Deployment::of(&own)
        };
        let mut outcome = attempt.verdict();
        if is_new && outcome.is_ok() {
            outcome = self
                .blocking(|node| node.parts.catalogue.publish(own, attempt.source.text))
                .await;
        }
        // A replica cannot be sure that it is not being published after all, by itself or by another.
        if is_new && outcome.is_err() && self.replica().is_none() {
            join_all(others.iter().map(|plan| self.withdraw(plan))).await;
        }
        outcome.map(|()| deployment)
    }

    fn check(&self, source: Source) -> Result<Attempt, Problem> {
        let (checked, diagnostics) = selfserv_yawl::load(&source);
        let kind = ProblemKind::InvalidDefinition;
        let checked = checked.ok_or_else(|| Problem::about(kind, &source, &diagnostics))?;
        let (composites, unmatched_offers) = Default::default();
        let mut attempt = Attempt {
            source,
            checked,
            diagnostics,
            kind,
            composites,
            unmatched_offers,
        };
        let unbound = attempt
            .checked
            .definition
            .imported
            .iter()
            .filter_map(|it| it.report_unbound(Severity::Error));
        for error in unbound {
            attempt.diagnostics.push(error);
        }
        attempt.verdict()?;
        let name = &attempt.checked.definition.name;
        let peers = &self.parts.peers;
        if self.parts.bindings.service(&name.text).is_some() {
            let message = format!(
                "`{}` already offers a service `{}` through its mesh file",
                self.name(),
                name.text
            );
            attempt
                .diagnostics
                .push(Diagnostic::error(message, name.span).hint("choose another name"));
        }
        for call in attempt
            .checked
            .definition
            .calls()
            .filter(|call| !peers.knows(&call.node))
        {
            let message = format!(
                "unknown service `{}/{}`: the mesh has no node `{0}`",
                call.node, call.service
            );
            attempt
                .diagnostics
                .push(Diagnostic::error(message, call.span).suggest(&call.node, peers.names().chain([self.name()])));
        }
        self.check_sets(&attempt.checked.definition, &mut attempt.diagnostics);
        attempt.verdict().map(|()| attempt)
    }

    /// Also says whether the result is a new version.
    fn compile(&self, attempt: &Attempt) -> (Compiled, bool) {
        let is_composite = |call: &Call| attempt.composites.contains(&(call.node.clone(), call.service.clone()));
        let latest = self.parts.catalogue.published(&attempt.checked.definition.name.text);
        let secret = self.parts.secret.get().map_or(&[][..], String::as_bytes);
        let at_version = |version| compile(&attempt.checked, self.name(), version, &is_composite).with_keys(secret);
        let same = latest
            .as_ref()
            .and_then(|latest| Some(at_version(latest.version)).filter(|same| same.deployment == latest.deployment));
        let is_new = same.is_none();
        let compiled = same
            .unwrap_or_else(|| at_version(self.parts.catalogue.next_version(&attempt.checked.definition.name.text)));
        (compiled, is_new)
    }

    /// What keeps this node from running a plan.
    pub(crate) fn obstacles(&self, plan: &Plan) -> InstallReply {
        let parts = &self.parts;
        let is_offered = |service: &str| {
            let calls_itself = plan.front.is_some() && service == plan.service;
            calls_itself || self.check_offered(service).is_ok()
        };
        let is_elementary =
            |service: &str| parts.bindings.service(service).is_some() && parts.communities.hosted(service).is_none();
        let unknown_services: Vec<String> = plan
            .services
            .iter()
            .filter(|service| !is_offered(service))
            .cloned()
            .collect();
        let briefs = plan
            .coordinators
            .values()
            .filter_map(|it| it.brief())
            .filter(|(node, _)| *node == self.name());
        let named: BTreeSet<_> = briefs.flat_map(|(_, brief)| named_in_offer(brief)).collect();
        let unmatched = named
            .into_iter()
            .filter(|(key, name)| !parts.config.people.include(key, name));
        InstallReply {
            unmatched_offers: unmatched.map(|(key, name)| format!("{key}: {name}")).collect(),
            offered: self
                .offered()
                .into_iter()
                .filter(|it| !unknown_services.is_empty() && parts.config.allows(&plan.wrapper_node, it))
                .collect(),
            unknown_nodes: plan
                .peers()
                .into_iter()
                .filter(|node| !parts.peers.knows(node))
                .map(str::to_owned)
                .collect(),
            composites: plan
                .services
                .iter()
                .filter(|service| !is_elementary(service))
                .cloned()
                .collect(),
            unknown_services,
            forbidden: String::new(),
        }
    }

    async fn install_all(&self, plans: &[Plan], rehearsal: bool, attempt: &mut Attempt) {
        let answers = join_all(plans.iter().map(|plan| self.install(plan, rehearsal))).await;
        for (plan, answer) in plans.iter().zip(answers) {
            attempt.note(&plan.node, answer);
        }
    }

    async fn install(&self, plan: &Plan, rehearsal: bool) -> Result<InstallReply, String> {
        let peers = &self.parts.peers;
        if rehearsal {
            peers.reach(&plan.node).await?;
        }
        let request = About::Install(InstallRequest {
            tables: Some(tables_of(plan)),
            rehearsal,
        });
        peers
            .ask_within(ANSWER_TIME, &plan.node, request)
            .await?
            .install
            .ok_or_else(|| "it gave no verdict".into())
    }

    /// Best effort. Tables that stay behind are inert, since no instance can name them.
    async fn withdraw(&self, plan: &Plan) {
        let _ = self
            .parts
            .peers
            .ask(&plan.node, About::Withdraw(plan.deployment.clone()))
            .await;
    }
}
