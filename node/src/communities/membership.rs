//! Joining, draining and leaving, asked of the member's node or of the community's.

use crate::api::find_offer;
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use prost::Message;
use selfserv_community::{Applicant, read};
use selfserv_language::source::{Source, is_name};
use selfserv_proto::peer::{EnrolRequest, Membership, enrol_reply::Verdict, membership::Standing, question::About};
use selfserv_proto::split_service;
use serde_json::{Value, json};

#[derive(Clone, Copy)]
pub(crate) enum Change<'a> {
    Join(&'a [u8]),
    Drain,
    Leave,
}

fn check_name(service: &str) -> Result<(), Problem> {
    let (node, name) = split_service(service);
    let malformed =
        || ProblemKind::BadRequest.because(format!("`{service:.300}` is not a service, written `node/name`"));
    if is_name(node) && is_name(name) {
        Ok(())
    } else {
        Err(malformed())
    }
}

impl Node {
    /// Both are written `node/name`, and one of them must be on this node. `terms` is blank, YAML or JSON.
    /// Gives the member as the community's owner then shows it.
    pub(crate) async fn join(&self, community: &str, member: &str, terms: &[u8]) -> Result<Value, Problem> {
        self.change_membership(community, member, Change::Join(terms)).await
    }

    /// The member gets no new requests until it joins again.
    pub(crate) async fn drain_member(&self, community: &str, member: &str) -> Result<Value, Problem> {
        self.change_membership(community, member, Change::Drain).await
    }

    /// What the member is working on goes on, and undos still reach it.
    pub(crate) async fn leave(&self, community: &str, member: &str) -> Result<Value, Problem> {
        self.change_membership(community, member, Change::Leave).await
    }

    pub(crate) async fn change_membership(
        &self,
        community: &str,
        member: &str,
        change: Change<'_>,
    ) -> Result<Value, Problem> {
        self.ready()?;
        self.refresh().await?;
        [community, member].into_iter().try_for_each(check_name)?;
        let owner = split_service(community).0;
        let provider = split_service(member).0;
        let here = self.name();
        if let Some(unknown) = [owner, provider].into_iter().find(|node| !self.parts.peers.knows(node)) {
            return Err(ProblemKind::NotFound.because(format!("the mesh file of `{here}` has no node `{unknown}`")));
        }
        if owner != here && provider != here {
            let why = format!("this is `{here}`; ask the member's node, `{provider}`, or the owner's, `{owner}`");
            return Err(ProblemKind::Forbidden.because(why));
        }
        let bare = Membership {
            community: community.into(),
            member: member.into(),
            ..Membership::default()
        };
        let asked = match change {
            Change::Join(terms) => self.application(community, member, terms).await?,
            Change::Drain => Membership {
                standing: Standing::Draining.into(),
                ..bare
            },
            Change::Leave => Membership {
                standing: Standing::Left.into(),
                ..bare
            },
        };
        let command = format!("membership {community} {member} {}", asked.standing);
        let said = asked.encode_to_vec();
        let is_owner = owner == here;
        let enrol = async move |node: Self| match is_owner {
            true => {
                node.blocking(|node| node.parts.communities.enrol(asked, Applicant::Owner))
                    .await
            }
            false => node.apply_to_owner(asked).await,
        };
        self.once(&command, &said, enrol).await
    }

    async fn application(&self, community: &str, member: &str, terms: &[u8]) -> Result<Membership, Problem> {
        let source = Source::new("terms", terms);
        let names = (community.to_owned(), member.to_owned());
        let read = self.blocking(move |_| {
            let (membership, diagnostics) = read::application(&source, &names.0, &names.1);
            let membership =
                membership.ok_or_else(|| Problem::about(ProblemKind::BadRequest, &source, &diagnostics))?;
            let terms = read::terms(&names.1, &membership.terms).unwrap_or_default();
            Ok((membership, terms))
        });
        let (membership, terms) = read.await?;
        let provider = split_service(member).0;
        // The owner may add a member whose node is away.
        if let Ok(offered) = self.offered_by(provider).await {
            let mut needed = [member].into_iter().chain(terms.companions());
            needed.try_for_each(|service| find_offer(provider, split_service(service).1, &offered))?;
        }
        self.refuse_cycle(&membership).await.map(|()| membership)
    }

    async fn apply_to_owner(&self, asked: Membership) -> Result<Value, Problem> {
        let communities = &self.parts.communities;
        let owner = split_service(&asked.community).0;
        let line = communities
            .owners
            .get(owner)
            .ok_or_else(|| Problem::internal("the owner is not a peer"))?;
        let _turn = line.turn.lock().await;
        let own = communities.own(&asked.community, &asked.member);
        let is_joining = asked.standing() == Standing::Active;
        let asked = match &own {
            Some(own) if asked.terms.is_empty() => Membership {
                standing: asked.standing,
                ..own.clone()
            },
            Some(own) if own.is_listed && own.terms != asked.terms => {
                let why = format!(
                    "`{}` joins `{}` in the mesh file, so its terms are set there",
                    own.member, own.community
                );
                return Err(ProblemKind::Conflict.because(why));
            }
            Some(own) => Membership {
                is_listed: own.is_listed,
                ..asked.clone()
            },
            None => communities.has_room().map(|()| asked.clone())?,
        };
        let answer = match self
            .send_enrolment(owner, vec![asked.clone()], false)
            .await
            .map(|mut all| all.pop())
        {
            Ok(answer) => answer.ok_or_else(|| Problem::internal("the owner gave no verdict"))?,
            // The renewals tell it when it is back.
            Err(cause) if !is_joining && own.is_some() => {
                Ok(json!({"service": asked.member, "status": "waiting", "problem": cause.detail}))
            }
            Err(cause) => Err(cause),
        };
        let has_gone =
            asked.standing() == Standing::Left && answer.as_ref().is_err_and(|it| it.kind == ProblemKind::NotFound);
        let member = if has_gone && own.is_some() {
            json!({"service": asked.member, "status": "left"})
        } else {
            answer?
        };
        // One that the owner has listed or added has no lease to renew.
        if own.is_some() || (is_joining && !member["expires_at"].is_null()) {
            let terms = if asked.terms.is_empty() {
                member["terms"].to_string()
            } else {
                asked.terms
            };
            let asked = Membership { terms, ..asked };
            self.blocking(|node| node.parts.communities.keep_own(vec![asked]))
                .await?;
            line.has_news.notify_one();
        }
        Ok(member)
    }

    /// Gives the owner's answer about each.
    pub(super) async fn send_enrolment(
        &self,
        owner: &str,
        memberships: Vec<Membership>,
        is_renewal: bool,
    ) -> Result<Vec<Result<Value, Problem>>, Problem> {
        let enrol = About::Enrol(EnrolRequest {
            memberships,
            is_renewal,
        });
        let reply = self.parts.peers.ask(owner, enrol).await.map_err(|cause| {
            ProblemKind::ProviderUnreachable.because(format!("the owner, `{owner}`, is unreachable: {cause}"))
        })?;
        let answer = |verdict: Verdict| match verdict.problem.as_str() {
            "" => Ok(serde_json::from_str(&verdict.member).unwrap_or_default()),
            name => Err(ProblemKind::named(name).because(verdict.detail)),
        };
        Ok(reply
            .enrol
            .unwrap_or_default()
            .verdicts
            .into_iter()
            .map(answer)
            .collect())
    }

    /// The owner's side. A node speaks only for its own services.
    pub(crate) fn judge_enrolment(&self, from: &str, memberships: Vec<Membership>, is_renewal: bool) -> Vec<Verdict> {
        let by = if is_renewal {
            Applicant::Renewal
        } else {
            Applicant::Member
        };
        let judge = |asked: Membership| {
            check_name(&asked.member)?;
            if split_service(&asked.member).0 != from {
                return Err(ProblemKind::Forbidden.because(format!("`{from}` cannot speak for `{}`", asked.member)));
            }
            self.parts.communities.enrol(asked, by)
        };
        let verdict = |answer: Result<Value, Problem>| match answer {
            Ok(member) => Verdict {
                member: member.to_string(),
                ..Verdict::default()
            },
            Err(problem) => Verdict {
                problem: problem.kind.codes().0.into(),
                detail: problem.detail,
                member: String::new(),
            },
        };
        memberships.into_iter().map(judge).map(verdict).collect()
    }
}
