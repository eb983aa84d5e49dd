//! Where a running instance is. Its wrapper does not know, so it asks the nodes.

use crate::node::Node;
use crate::problem::Problem;
use crate::worker::{PartitionHandle, Request};
use futures_util::future::join_all;
use prost::Message;
use selfserv_coordinator::unseal;
use selfserv_language::data::parse_value;
use selfserv_proto::peer::question::About;
use selfserv_proto::replica::{ForwardedRequest, forwarded_request};
use selfserv_proto::trace::{Execution, Fault, Notified, Presence, Trace, Whereabouts};
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::time::Duration;

const ANSWER_TIME: Duration = Duration::from_secs(2);

impl PartitionHandle {
    pub(super) async fn locate(&self, instance: String) -> Result<Whereabouts, Problem> {
        let (answer, answered) = tokio::sync::oneshot::channel();
        let _ = self.requests.send(Request::Locate(instance, answer));
        answered.await.map_err(|_| Problem::stopping())
    }
}

impl Node {
    /// What this node has of an instance.
    pub(crate) async fn whereabouts(&self, id: &str) -> Result<Whereabouts, Problem> {
        let _admitted = self.admit()?;
        let Some(partition) = self.partition_of(id) else {
            return Ok(Whereabouts::default());
        };
        if self.replica().is_some() {
            let forwarded_request = ForwardedRequest {
                partition,
                instance: id.into(),
                ask: Some(forwarded_request::Ask::Locate(true)),
                ..ForwardedRequest::default()
            };
            return Ok(self.forward(forwarded_request).await?.whereabouts.unwrap_or_default());
        }
        self.parts
            .partition_handles
            .get(partition)
            .ok_or_else(Problem::stopping)?
            .locate(id.into())
            .await
    }

    /// `{instance, status, states, unanswered, executions, notifications}`. The last two are the parts of the trace
    /// that its tokens still carry. The nodes answer at slightly different moments, so a token may be missed.
    pub(crate) async fn position(&self, id: &str) -> Result<Value, Problem> {
        let status = self.instance(id, Duration::ZERO).await?.status();
        let own = if status.has_ended() {
            Whereabouts::default()
        } else {
            self.whereabouts(id).await?
        };
        let plan = self.parts.catalogue.plan(&own.deployment);
        let has_secrets = own.has_secrets;
        let others = plan
            .iter()
            .flat_map(|plan| &plan.front)
            .flat_map(|front| &front.nodes)
            .filter(|node| *node != self.name());
        let ask = async |node: &str| {
            let answer = self
                .parts
                .peers
                .ask_within(ANSWER_TIME, node, About::Locate(id.into()))
                .await;
            (
                node.to_owned(),
                answer.map(|answer| answer.whereabouts.unwrap_or_default()),
            )
        };
        let answers = join_all(others.map(|node| ask(node)).collect::<Vec<_>>()).await;
        let mut states = Vec::new();
        let mut unanswered = Vec::new();
        let mut carried = Trace::default();
        for (node, answer) in [(self.name().to_owned(), Ok(own))].into_iter().chain(answers) {
            match answer {
                Err(problem) => unanswered.push(json!({"node": node, "problem": problem})),
                Ok(Whereabouts { presences, trace, .. }) => {
                    states.extend(presences.into_iter().map(|presence| (node.clone(), presence)));
                    let _ = carried.merge(plan.as_ref().map(|plan| unseal(plan, id, trace)).unwrap_or_default());
                }
            }
        }
        // A state with rules has an owner of the same name, which says less.
        let busy: BTreeSet<String> = states
            .iter()
            .filter(|(_, it)| it.activity != "active")
            .map(|(_, it)| it.state.clone())
            .collect();
        states.retain(|(_, it)| it.activity != "active" || !busy.contains(&it.state));
        // Several holders of a join may each have the same entry.
        let Trace {
            mut executions,
            mut notifications,
            ..
        } = carried;
        executions.sort_by_key(|it| (it.started_at, it.ended_at, it.serial, it.provider.clone()));
        executions.dedup();
        notifications.sort_by_key(|it| (it.at, it.serial, it.from_node.clone()));
        notifications.dedup();
        Ok(json!({
            "instance": id, "status": status.name(), "states": states.iter().map(presence_json).collect::<Value>(), "unanswered": unanswered,
            "executions": executions.iter().map(|it| execution_json(id, it, has_secrets)).collect::<Value>(),
            "notifications": notifications.iter().map(notification_json).collect::<Value>(),
        }))
    }
}

fn optional(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

fn presence_json((node, it): &(String, Presence)) -> Value {
    json!({
        "state": it.state, "node": node, "activity": it.activity, "since": it.since, "until": it.until, "count": it.count,
        "child": optional(&it.child),
    })
}

/// Secrets are taken out only on the way to the repository, so where there are any, no data is shown.
fn execution_json(instance: &str, it: &Execution, has_secrets: bool) -> Value {
    let data = |json: &[u8]| parse_value(json).ok().filter(|_| !has_secrets);
    let bare = |fault: &Fault| {
        Fault {
            state: fault.state.clone(),
            ..Fault::new(&fault.r#type, "")
        }
        .to_json()
    };
    json!({
        "id": null, "state": it.state, "kind": it.kind, "service": optional(&it.service),
        "provider": it.member.split_once('/').map_or(it.provider.as_str(), |(node, _)| node), "status": it.status().name(),
        "started_at": it.started_at, "ended_at": it.ended_at, "duration_ms": it.ended_at.saturating_sub(it.started_at),
        "input": data(&it.input), "output": data(&it.output),
        "fault": it.fault.as_ref().map(|fault| if has_secrets { bare(fault) } else { fault.to_json() }),
        "child": optional(&it.child), "idempotency_key": optional(&it.key).map(|key| format!("{instance}-{key}")), "member": optional(&it.member),
    })
}

fn notification_json(it: &Notified) -> Value {
    json!({"from_state": it.from_state, "to_state": it.to_state, "from_node": it.from_node, "to_node": it.to_node, "sent_at": it.at})
}
