//! Looks for a way from a would-be member to the community, through members and through the calls of composite
//! services. Each node searches its own services, so nobody has to know, or show, the whole mesh.

use crate::health::lock;
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use futures_util::future::BoxFuture;
use selfserv_proto::peer::{FindWayRequest, Membership, question::About};
use selfserv_proto::split_service;
use std::collections::{BTreeMap, BTreeSet};

/// How many communities and composite services one search goes through.
const MAX_SEARCHED: usize = 1000;

impl Node {
    pub(super) async fn refuse_cycle(&self, Membership { community, member, .. }: &Membership) -> Result<(), Problem> {
        let way = self
            .find_way(vec![member.clone()], community, &mut BTreeSet::new())
            .await;
        let cycle = || {
            format!(
                "`{community}` would be a member of itself: {community} → {}",
                way.join(" → ")
            )
        };
        if way.is_empty() {
            Ok(())
        } else {
            Err(ProblemKind::Conflict.because(cycle()))
        }
    }

    fn used_by(&self, service: &str) -> Vec<String> {
        match (
            self.parts.communities.hosted(service),
            self.parts.catalogue.published(service),
        ) {
            (Some(community), _) => lock(community).members().map(str::to_owned).collect(),
            (None, plan) => plan
                .iter()
                .flat_map(|plan| &plan.front)
                .flat_map(|front| front.calls.clone())
                .collect(),
        }
    }

    /// Empty if none is found. A node that does not answer is taken to have none: referrals guard against the rest.
    pub(crate) fn find_way<'a>(
        &'a self,
        from: Vec<String>,
        to: &'a str,
        searched: &'a mut BTreeSet<String>,
    ) -> BoxFuture<'a, Vec<String>> {
        Box::pin(async move {
            if from.iter().any(|service| service == to) {
                return vec![to.into()];
            }
            let mut by_node = BTreeMap::<String, Vec<String>>::new();
            for service in from.into_iter().filter(|service| !searched.contains(service)) {
                by_node
                    .entry(split_service(&service).0.into())
                    .or_default()
                    .push(service);
            }
            for service in by_node.remove(self.name()).into_iter().flatten() {
                let used = self.used_by(split_service(&service).1);
                if !used.is_empty() && searched.len() < MAX_SEARCHED && searched.insert(service.clone()) {
                    let way = self.find_way(used, to, searched).await;
                    if !way.is_empty() {
                        return [vec![service], way].concat();
                    }
                }
            }
            for (node, from) in by_node {
                let request = FindWayRequest {
                    from,
                    to: to.into(),
                    searched: searched.iter().cloned().collect(),
                };
                let answer = self.parts.peers.ask(&node, About::FindWay(request)).await;
                let reply = answer.unwrap_or_default().find_way.unwrap_or_default();
                if !reply.way.is_empty() {
                    return reply.way;
                }
                searched.extend(reply.searched.into_iter().take(MAX_SEARCHED));
            }
            Vec::new()
        })
    }
}
