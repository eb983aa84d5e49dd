//! What services and workers ask of their node: tasks to do, and the taking of late answers.

use crate::bindings::{Queue, Taken, Ticket, described_fault, json_result};
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use crate::worker::Ask;
use selfserv_coordinator::Outcome;
use selfserv_proto::replica::{ForwardedRequest, forwarded_request};
use selfserv_proto::trace::Fault;
use std::time::Duration;
use tokio::time::{Instant, timeout};

const LONGEST_CLAIM_WAIT: Duration = Duration::from_secs(300);
/// How often a replica asks the others for a task, and how long it waits for each.
const ROUND: Duration = Duration::from_millis(500);
const FORWARDING_TIME: Duration = Duration::from_secs(2);

/// A token that was never issued looks like one that has been used.
pub(crate) fn no_such_call() -> Problem {
    ProblemKind::Gone.because("no call waits for this callback: it has been answered or aborted, or never existed")
}

impl Node {
    /// A task in JSON, or nothing if none came in time.
    pub(super) async fn claim(&self, service: &str, wait: Duration) -> Result<Option<String>, Problem> {
        self.ready()?;
        let queue = self.task_queue(service)?;
        let _admitted = self.admit()?;
        let wait = wait.min(LONGEST_CLAIM_WAIT);
        let task = async {
            match self.replica() {
                None => timeout(wait, queue.claim()).await.ok(),
                Some(_) => self.claim_anywhere(service, queue, Instant::now() + wait).await,
            }
        };
        Ok(self.parts.health.draining.run_until_cancelled(task).await.flatten())
    }

    /// A task waits with the replica that has its partition.
    async fn claim_anywhere(&self, service: &str, queue: &Queue, deadline: Instant) -> Option<String> {
        let handles = &self.parts.partition_handles;
        loop {
            let mut partitions: Vec<u32> = (0..handles.count()).collect();
            fastrand::shuffle(&mut partitions);
            for partition in partitions {
                let forwarded_request = ForwardedRequest {
                    partition,
                    ask: Some(forwarded_request::Ask::Claim(service.into())),
                    ..ForwardedRequest::default()
                };
                if let Ok(Ok(answer)) = timeout(FORWARDING_TIME, self.forward(forwarded_request)).await
                    && answer.task.is_some()
                {
                    return answer.task;
                }
            }
            let left = deadline.checked_duration_since(Instant::now())?;
            if let Ok(task) = timeout(left.min(ROUND), queue.claim()).await {
                return Some(task);
            }
        }
    }

    pub(super) fn task_queue(&self, service: &str) -> Result<&Queue, Problem> {
        self.check_offered(service)?;
        let queue = self
            .parts
            .bindings
            .queues()
            .find(|(name, _)| *name == service)
            .map(|(_, queue)| queue);
        queue.ok_or_else(|| ProblemKind::NotFound.because(format!("`{service}` is not a `pull` service")))
    }

    /// Gives the length of the new lease, which long work does not have.
    pub(super) async fn heartbeat(&self, token: &str) -> Result<Option<Duration>, Problem> {
        let lease = match (
            self.replica(),
            Ticket::parse(token).and_then(|ticket| self.partition_of(&ticket.instance)),
        ) {
            (Some(_), Some(partition)) => {
                let forwarded_request = ForwardedRequest {
                    partition,
                    ask: Some(forwarded_request::Ask::Heartbeat(token.into())),
                    ..ForwardedRequest::default()
                };
                let _admitted = self.admit()?;
                self.forward(forwarded_request)
                    .await?
                    .lease_ms
                    .map(Duration::from_millis)
            }
            _ => self.renew_task(token)?,
        };
        // With none it is between two attempts, or the node has just started. The next heartbeat takes it back.
        if lease.is_none() {
            self.tell_call(token, None).await?;
        }
        Ok(lease)
    }

    /// Nothing if it is in no queue of this process.
    pub(super) fn renew_task(&self, token: &str) -> Result<Option<Duration>, Problem> {
        let ticket = Ticket::parse(token).ok_or_else(no_such_call)?;
        let renewal = self
            .parts
            .bindings
            .queues()
            .find_map(|(_, queue)| queue.heartbeat(&ticket));
        renewal
            .transpose()
            .map_err(|Taken| ProblemKind::Gone.because("another worker has this task now"))
    }

    pub(super) async fn complete_call(&self, token: &str, body: &[u8]) -> Result<(), Problem> {
        let result = json_result("", body).map_err(|fault| {
            let cause = fault.message.split_once(": ").map_or("", |(_, cause)| cause);
            ProblemKind::BadRequest.because(format!(
                "the result is not acceptable JSON, so the call still waits: {cause}"
            ))
        })?;
        self.end_call(token, body, Ok(result)).await
    }

    pub(super) async fn fail_call(&self, token: &str, body: &[u8]) -> Result<(), Problem> {
        let fault = described_fault(body, Fault::new("failed", "the service has reported a failure"));
        self.end_call(token, body, Err(fault)).await
    }

    async fn end_call(&self, token: &str, body: &[u8], outcome: Outcome) -> Result<(), Problem> {
        let command = format!("callback {token} {}", outcome.is_ok());
        let token = token.to_owned();
        self.once(&command, body, async move |node| {
            node.tell_call(&token, Some(outcome)).await
        })
        .await
    }

    /// Returns once the outcome is durable.
    async fn tell_call(&self, token: &str, outcome: Option<Outcome>) -> Result<(), Problem> {
        let Ticket {
            instance, id, secret, ..
        } = Ticket::parse(token).ok_or_else(no_such_call)?;
        self.partition_of(&instance).ok_or_else(no_such_call)?;
        self.route(&instance, Ask::Callback { id, secret, outcome }, Duration::ZERO)
            .await
            .map(drop)
    }
}
