//! Passes a handler's `suspend`, `continue` or `remove` on to the other instances of this node that it reaches.

use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use futures_util::{StreamExt, TryStreamExt, stream};
use selfserv_coordinator::{Broadcast, CallOrder, Outcome};
use selfserv_proto::trace::Fault;
use selfserv_wrapper::Command;
use std::time::Duration;

const AT_ONCE: usize = 64;
const RETRY: Duration = Duration::from_millis(200);

impl Node {
    /// Each order does the same however often it is given, so whatever goes wrong it starts again.
    pub(crate) async fn broadcast(&self, order: &CallOrder) -> Outcome {
        let broadcast: Broadcast =
            serde_json::from_slice(&order.request).map_err(|error| Fault::new("expression", error.to_string()))?;
        loop {
            match self.reach_others(&order.instance, &broadcast).await {
                Ok(count) => return Ok(serde_json::json!({"instances": count}).to_string().into()),
                Err(problem) => {
                    tracing::warn!(
                        "a handler of {} cannot reach other instances yet: {problem}",
                        order.instance
                    )
                }
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn reach_others(&self, own: &str, broadcast: &Broadcast) -> Result<usize, Problem> {
        let Some(service) = &broadcast.service else {
            let mut ancestors = Vec::new();
            let mut id = own.to_owned();
            while let Some(summary) = self.route(&id, crate::worker::Ask::Look, Duration::ZERO).await? {
                ancestors.push(std::mem::replace(&mut id, summary.parent));
            }
            // The outermost first, so that none takes its child's end for a fault.
            ancestors.reverse();
            ancestors.retain(|id| id != own);
            for ancestor in &ancestors {
                self.order(ancestor, broadcast).await?;
            }
            return Ok(ancestors.len());
        };
        let mut count = 0;
        let mut after = 0;
        loop {
            let service = service.clone();
            let running = self
                .traces()
                .await?
                .view(move |reader| reader.running(&service, after))
                .await?;
            let Some((last, _)) = running.last() else {
                return Ok(count);
            };
            let others: Vec<String> = running
                .iter()
                .map(|(_, id)| id.clone())
                .filter(|id| id != own)
                .collect();
            (count, after) = (count + others.len(), *last);
            stream::iter(others)
                .map(Ok)
                .try_for_each_concurrent(AT_ONCE, |id| async move { self.order(&id, broadcast).await })
                .await?;
        }
    }

    async fn order(&self, instance: &str, Broadcast { order, suspension, .. }: &Broadcast) -> Result<(), Problem> {
        let command = match order.as_str() {
            "suspend" => Command::Suspend(suspension.clone()),
            "continue" => Command::Continue(suspension.clone()),
            _ => Command::Cancel { undoes: true },
        };
        match self.command(instance, command, Duration::ZERO).await {
            Err(problem) if !matches!(problem.kind, ProblemKind::Conflict | ProblemKind::NotFound) => Err(problem),
            _ => Ok(()),
        }
    }
}
