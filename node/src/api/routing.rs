//! Takes a request to the partition of its instance, or to the repository.

use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use crate::repository::Repository;
use crate::worker::{Ask, Asker, PartitionHandle, Request};
use futures_util::future::try_join_all;
use selfserv_coordinator::id;
use selfserv_proto::trace::Summary;
use selfserv_wrapper::Command;
use std::time::Duration;
use tokio::sync::{SemaphorePermit, oneshot};
use tokio::time::timeout;

const LONGEST_WAIT: Duration = Duration::from_secs(3600);
const CATCH_UP_TIME: Duration = Duration::from_secs(10);

/// No summary if there is no such instance.
pub(super) type Found = Result<Option<Summary>, Problem>;

impl Node {
    pub(super) fn admit(&self) -> Result<SemaphorePermit<'_>, Problem> {
        self.parts
            .admission
            .try_acquire()
            .map_err(|_| ProblemKind::Overloaded.because("too many requests are under way"))
    }

    pub(super) fn partition_of(&self, id: &str) -> Option<u32> {
        Some(id::slot(id)? % self.parts.partition_handles.count())
    }

    /// A replica picks one in a partition that it has, which saves a forwarded request.
    pub(super) fn fresh_id(&self) -> String {
        let own = self
            .replica()
            .and_then(|_| fastrand::choice(self.parts.partition_handles.all()));
        let in_slot = |handle: std::sync::Arc<PartitionHandle>| {
            fastrand::u128(..) & !u128::from(id::SLOTS - 1) | u128::from(handle.number)
        };
        id::fresh(crate::now(), own.map_or_else(|| fastrand::u128(..), in_slot))
    }

    /// Waits up to `wait` for the instance to end.
    pub(super) async fn route(&self, id: &str, ask: Ask, wait: Duration) -> Found {
        let _admitted = self.admit()?;
        let wait = wait.min(LONGEST_WAIT);
        let Some(partition) = self.partition_of(id) else {
            return Ok(None);
        };
        if self.replica().is_some() {
            return Box::pin(self.ask_holder(partition, id, ask, wait)).await;
        }
        let handle = self
            .parts
            .partition_handles
            .get(partition)
            .ok_or_else(Problem::stopping)?;
        self.ask_partition(&handle, id, ask, wait)
            .await
            .ok_or_else(Problem::stopping)?
    }

    /// Nothing if the partition has stopped before it answered.
    pub(super) async fn ask_partition(
        &self,
        handle: &PartitionHandle,
        id: &str,
        ask: Ask,
        wait: Duration,
    ) -> Option<Found> {
        let send = |ask, until_ended| {
            let (answer, answered) = oneshot::channel();
            let _ = handle.requests.send(Request::Api(
                ask,
                Asker {
                    instance: id.into(),
                    until_ended,
                    answer,
                },
            ));
            answered
        };
        let needs_summary = !matches!(ask, Ask::Callback { .. } | Ask::Remember(..));
        // Who has done what in an instance is in the repository too.
        if matches!(ask, Ask::Start { keyed: true, .. } | Ask::Command(Command::Work(_), _))
            && let Err(problem) = self.recall_history(handle).await
        {
            return Some(Err(problem));
        }
        let mut answered = send(ask, !wait.is_zero());
        let answer = if wait.is_zero() {
            answered.await
        } else {
            match timeout(wait, &mut answered).await {
                Ok(answer) => answer,
                // Requests are answered in order, so by now the first has been refused or is durable.
                Err(_) => {
                    let current = send(Ask::Look, false).await;
                    answered.try_recv().or(current)
                }
            }
        };
        Some(match answer.ok()? {
            Ok(None) if needs_summary => self.look_up(handle, id.into()).await,
            found => found,
        })
    }

    async fn look_up(&self, handle: &PartitionHandle, id: String) -> Found {
        self.recall_history(handle).await?;
        self.blocking(move |node| node.parts.repository.summary(&id)).await
    }

    /// An instance leaves its partition only once the repository has it, but that may have been another replica's.
    async fn recall_history(&self, handle: &PartitionHandle) -> Result<(), Problem> {
        let recall = async || {
            self.catch_up_on_traces(handle.number..handle.number + 1).await?;
            self.parts.repository.flush().await
        };
        if self.bus().is_some() {
            Box::pin(handle.has_history.get_or_try_init(recall)).await?;
        }
        Ok(())
    }

    /// The repository, once it has been given every instance that anyone has seen to have ended.
    pub(super) async fn traces(&self) -> Result<&Repository, Problem> {
        self.catch_up_on_traces(0..self.parts.partition_handles.count())
            .await
            .map(|()| &*self.parts.repository)
    }

    async fn catch_up_on_traces(&self, partitions: std::ops::Range<u32>) -> Result<(), Problem> {
        let Some(bus) = self.bus() else { return Ok(()) };
        let catch_up = |partition| async move {
            if let Some(handle) = self.parts.partition_handles.get(partition) {
                handle.publish_traces().await;
            }
            bus.catch_up_on_traces(partition).await
        };
        let outcome = timeout(CATCH_UP_TIME, try_join_all(partitions.map(catch_up))).await;
        outcome
            .unwrap_or_else(|_| Err("it is still reading them".into()))
            .map(drop)
            .map_err(|why| {
                let behind = || {
                    ProblemKind::Unavailable.because(format!("the repository lacks traces that are in Kafka: {why}"))
                };
                self.ready().err().unwrap_or_else(behind)
            })
    }
}
