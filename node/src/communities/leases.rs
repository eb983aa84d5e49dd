//! Renews this node's memberships for as long as it runs. A renewal repeats the whole membership, so it also
//! joins for the first time, brings back one that has expired, and tells an owner what it missed while away.

use crate::node::Node;
use crate::problem::ProblemKind;
use futures_util::future::join_all;
use selfserv_community::is_present;
use selfserv_proto::peer::{Membership, membership::Standing};
use selfserv_proto::split_service;
use std::time::Duration;

const BATCH: usize = 256;
const RETRY_TIME: Duration = Duration::from_millis(500);
const IDLE_TIME: Duration = Duration::from_secs(3600);

impl Node {
    /// Each owner has a task of its own, so that one that hangs costs no lease at another.
    pub(crate) fn keep_leases(&self) {
        for owner in self.parts.communities.owners.keys() {
            let node = self.clone();
            let owner = owner.clone();
            tokio::spawn(
                self.parts
                    .health
                    .draining
                    .clone()
                    .run_until_cancelled_owned(async move {
                        node.until_ready().await;
                        loop {
                            let wait = node.renew_at(&owner).await;
                            let _ =
                                tokio::time::timeout(wait, node.parts.communities.owners[&owner].has_news.notified())
                                    .await;
                        }
                    }),
            );
        }
    }

    pub(crate) async fn renew_leases(&self) {
        join_all(self.parts.communities.owners.keys().map(|owner| self.renew_at(owner))).await;
    }

    /// Gives the time until the next renewal.
    async fn renew_at(&self, owner: &str) -> Duration {
        let communities = &self.parts.communities;
        let _turn = communities.owners[owner].turn.lock().await;
        let mut due = Vec::new();
        let mut wait = IDLE_TIME;
        for (mut membership, is_accepted) in communities.own_at(owner) {
            if self.check_offered(split_service(&membership.member).1).is_err() {
                (membership.standing, membership.is_listed) = (Standing::Left.into(), false);
            } else if is_present(&membership) {
                wait = wait.min(Duration::from_millis(membership.lease_ms / 3));
                if !is_accepted && let Err(cycle) = self.refuse_cycle(&membership).await {
                    communities.note_answer(&membership, Err(cycle.detail));
                    continue;
                }
            } else if is_accepted {
                continue;
            }
            due.push(membership);
        }
        let mut settled = Vec::new();
        for batch in due.chunks(BATCH) {
            let answers = self.send_enrolment(owner, batch.to_vec(), true).await;
            let answers = answers.unwrap_or_else(|unreachable| vec![Err(unreachable); batch.len()]);
            for (membership, answer) in batch.iter().zip(answers) {
                let kind = answer.as_ref().err().map(|problem| problem.kind);
                if matches!(kind, Some(ProblemKind::ProviderUnreachable | ProblemKind::Unavailable)) {
                    wait = wait.min(RETRY_TIME);
                } else if !is_present(membership) {
                    // One from the mesh file is remembered, or the next start would join again.
                    let gone = Membership {
                        standing: Standing::Removed.into(),
                        ..membership.clone()
                    };
                    if !membership.is_listed {
                        settled.push(gone);
                    }
                    communities.note_answer(membership, Ok("left".into()));
                    continue;
                }
                let status = answer.map(|member| member["status"].as_str().unwrap_or_default().into());
                communities.note_answer(membership, status.map_err(|problem| problem.detail));
            }
        }
        if !settled.is_empty() {
            let _ = self.blocking(|node| node.parts.communities.keep_own(settled)).await;
        }
        wait
    }
}
