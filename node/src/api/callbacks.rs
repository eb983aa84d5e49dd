//! What services and workers ask of their node: tasks to do, and the taking of late answers.

use crate::bindings::{Taken, Ticket, described_fault, json_result};
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use crate::worker::Ask;
use selfserv_coordinator::Outcome;
use selfserv_proto::trace::Fault;
use std::time::Duration;

const LONGEST_CLAIM_WAIT: Duration = Duration::from_secs(300);

/// A token that was never issued looks like one that has been used.
pub(crate) fn no_such_call() -> Problem {
    ProblemKind::Gone.because("no call waits for this callback: it has been answered or aborted, or never existed")
}

impl Node {
    /// A task in JSON, or nothing if none came in time.
    pub(super) async fn claim(&self, service: &str, wait: Duration) -> Result<Option<String>, Problem> {
        self.ready()?;
        self.check_offered(service)?;
        let queue = self.parts.bindings.queues().find(|(name, _)| *name == service).map(|(_, queue)| queue);
        let queue =
            queue.ok_or_else(|| ProblemKind::NotFound.because(format!("`{service}` is not a `pull` service")))?;
        let _admitted = self.admit()?;
        let task = tokio::time::timeout(wait.min(LONGEST_CLAIM_WAIT), queue.claim());
        Ok(self.parts.health.draining.run_until_cancelled(task).await.and_then(Result::ok))
    }

    /// Gives the length of the new lease, which long work does not have.
    pub(super) async fn heartbeat(&self, token: &str) -> Result<Option<Duration>, Problem> {
        let ticket = Ticket::parse(token).ok_or_else(no_such_call)?;
        match self.parts.bindings.queues().find_map(|(_, queue)| queue.heartbeat(&ticket)) {
            Some(Ok(lease)) => Ok(Some(lease)),
            Some(Err(Taken)) => Err(ProblemKind::Gone.because("another worker has this task now")),
            // It is between two attempts, or the node has just started. The next heartbeat takes it back.
            None => self.tell_call(token, None).await.map(|()| None),
        }
    }

    pub(super) async fn complete_call(&self, token: &str, body: &[u8]) -> Result<(), Problem> {
        let result = json_result("", body).map_err(|fault| {
            let cause = fault.message.split_once(": ").map_or("", |(_, cause)| cause);
            ProblemKind::BadRequest
                .because(format!("the result is not acceptable JSON, so the call still waits: {cause}"))
        })?;
        self.tell_call(token, Some(Ok(result))).await
    }

    pub(super) async fn fail_call(&self, token: &str, body: &[u8]) -> Result<(), Problem> {
        let fault = described_fault(body, Fault::new("failed", "the service has reported a failure"));
        self.tell_call(token, Some(Err(fault))).await
    }

    /// Returns once the outcome is durable.
    async fn tell_call(&self, token: &str, outcome: Option<Outcome>) -> Result<(), Problem> {
        let Ticket { instance, id, secret, .. } = Ticket::parse(token).ok_or_else(no_such_call)?;
        let _admitted = self.admit()?;
        let answer = self.send_to_partition(&instance, Ask::Callback { id, secret, outcome }, false);
        answer.ok_or_else(no_such_call)?.await.map_err(|_| Problem::stopping())?.map(drop)
    }
}
