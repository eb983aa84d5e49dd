//! What this node answers its peers, however they ask.

use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use selfserv_language::tables::Plan;
use selfserv_proto::peer::{
    Answer, EnrolReply, EnrolRequest, FindWayReply, FindWayRequest, InstallReply, InstallRequest,
};
use selfserv_proto::peer::{Question, question::About};
use selfserv_proto::split_service;
use std::sync::Arc;

const MAX_VERSIONS_PER_PEER: usize = 10_000;

impl Node {
    pub(crate) async fn answer_peer(&self, question: Question) -> Answer {
        let refusal = |problem: Problem| Answer {
            refusal: format!("{:.2000}", problem.detail),
            ..Answer::default()
        };
        self.try_answer(question).await.unwrap_or_else(refusal)
    }

    async fn try_answer(&self, Question { hello, about }: Question) -> Result<Answer, Problem> {
        let from = self
            .parts
            .peers
            .admit(hello)
            .map_err(|why| ProblemKind::Forbidden.because(why))?
            .from;
        let about = about.ok_or_else(|| ProblemKind::BadRequest.because("the question is of an unknown sort"))?;
        if !matches!(about, About::Ping(_)) {
            self.refresh().await?;
        }
        let mut answer = Answer::default();
        match about {
            About::Ping(_) => {}
            About::Install(request) => {
                answer.install = Some(self.blocking(move |node| node.install_for(&from, request)).await?)
            }
            About::Withdraw(deployment) => {
                if self
                    .parts
                    .catalogue
                    .plan(&deployment)
                    .is_some_and(|plan| plan.wrapper_node == from)
                {
                    answer.instances = self.count_instances(vec![deployment.clone()]).await?;
                    if answer.instances == 0 {
                        self.blocking(move |node| node.parts.catalogue.withdraw(&deployment))
                            .await?;
                    }
                }
            }
            About::Enrol(EnrolRequest {
                memberships,
                is_renewal,
            }) => {
                let verdicts = self.blocking(move |node| Ok(node.judge_enrolment(&from, memberships, is_renewal)));
                answer.enrol = Some(EnrolReply {
                    verdicts: verdicts.await?,
                });
            }
            About::FindWay(FindWayRequest { mut from, to, searched }) => {
                from.retain(|service| split_service(service).0 == self.name());
                let mut searched = searched.into_iter().collect();
                let way = self.find_way(from, &to, &mut searched).await;
                answer.find_way = Some(FindWayReply {
                    way,
                    searched: searched.into_iter().collect(),
                });
            }
            About::Locate(instance) => {
                answer.whereabouts = Some(self.whereabouts(&instance).await?).filter(|found| found.wrapper == from)
            }
            About::Status(_) => answer.description = self.own_status(&from).to_string(),
            About::Describe(_) => answer.description = self.describe(&from).to_string(),
        }
        Ok(answer)
    }

    fn install_for(
        &self,
        from: &str,
        InstallRequest { tables, rehearsal }: InstallRequest,
    ) -> Result<InstallReply, Problem> {
        let unfit = |cause| Problem::internal(format!("`{}` cannot read these tables: {cause}", self.name()));
        let plan = Plan::decode(&tables.unwrap_or_default().plan).map_err(unfit)?;
        if plan.node != self.name()
            || plan.wrapper_node != from
            || split_service(&plan.deployment).0 != from
            || plan.front.is_some()
        {
            return Err(unfit("they were made for other nodes".into()));
        }
        let here = self.name();
        let config = &self.parts.config;
        let barred: Vec<&str> = plan
            .services
            .iter()
            .map(String::as_str)
            .filter(|it| !config.allows(from, it))
            .collect();
        if !barred.is_empty() || !config.admits(from) {
            let what = if barred.is_empty() {
                "deploy there".into()
            } else {
                format!("use `{}`", barred.join("`, `"))
            };
            return Ok(InstallReply {
                forbidden: format!("`{here}` does not allow `{from}` to {what}"),
                ..InstallReply::default()
            });
        }
        let others = |it: &&Arc<Plan>| it.wrapper_node == from && it.deployment != plan.deployment;
        if self.parts.catalogue.all().iter().filter(others).count() >= MAX_VERSIONS_PER_PEER {
            let forbidden =
                format!("`{here}` has {MAX_VERSIONS_PER_PEER} versions from `{from}`, which is the most; retire some");
            return Ok(InstallReply {
                forbidden,
                ..InstallReply::default()
            });
        }
        let obstacles = self.obstacles(&plan);
        if !rehearsal && obstacles.unknown_services.is_empty() && obstacles.unknown_nodes.is_empty() {
            self.parts.catalogue.install(plan)?;
        }
        Ok(obstacles)
    }
}
