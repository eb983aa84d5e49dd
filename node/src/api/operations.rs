//! What a client can do with a node, whichever protocol it speaks.

use super::idempotency::{check_key, key_in, quoted};
use crate::deployment::Deployment;
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use crate::worker::{Ask, Identity};
use bytes::Bytes;
use selfserv_coordinator::id;
use selfserv_language::data::{EvaluationError, Evaluator, MAX_VALUE_BYTES, NULL, accept_json};
use selfserv_language::source::closest;
use selfserv_language::tables::Front;
use selfserv_proto::facts::Signal;
use selfserv_proto::flow::Header;
use selfserv_proto::replica::Origin;
use selfserv_proto::trace::{Fault, Status, Summary};
use selfserv_wrapper::{Command, without_secrets};
use std::time::Duration;

const MAX_SIGNAL_NAME_BYTES: usize = 128;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct StartOptions {
    /// A repeated key gives the same instance.
    pub idempotency_key: Option<Vec<u8>>,
    /// The caller's W3C trace context, which the calls of the instance continue.
    pub traceparent: Option<String>,
    /// How long to wait for the instance to end.
    pub wait: Duration,
}

/// An instance, as the HTTP API shows it.
pub fn instance_json(summary: &Summary) -> String {
    let text = |text: &str| {
        if text.is_empty() {
            serde_json::Value::Null
        } else {
            text.into()
        }
    };
    let output = std::str::from_utf8(&summary.output)
        .ok()
        .filter(|json| !json.is_empty())
        .unwrap_or("null");
    // The output is JSON already, and may be large.
    format!(
        r#"{{"id":{},"service":{},"version":{},"status":"{}","output":{output},"fault":{},"started_at":{},"ended_at":{},"parent":{},"incidents":{}}}"#,
        text(&summary.id),
        text(&summary.service),
        summary.version,
        summary.status().name(),
        summary.fault.as_ref().map(Fault::to_json).unwrap_or_default(),
        summary.started_at,
        serde_json::Value::from(summary.ended_at),
        text(&summary.parent),
        summary
            .incidents
            .iter()
            .map(|incident| incident.to_json(&summary.id, &summary.service))
            .collect::<serde_json::Value>(),
    )
}

pub(super) fn json_body(what: &str, body: &[u8]) -> Result<Option<Bytes>, Problem> {
    accept_json(body).map_err(|cause| match body.len() > MAX_VALUE_BYTES {
        true => ProblemKind::TooLarge.because(format!("the {what} is too large: {cause}")),
        false => ProblemKind::BadRequest.because(format!("the {what} is not acceptable JSON: {cause}")),
    })
}

impl Node {
    /// The latest version of each composite service deployed here.
    pub fn services(&self) -> Vec<Deployment> {
        self.parts
            .catalogue
            .all_published()
            .iter()
            .map(|plan| Deployment::of(plan))
            .collect()
    }

    /// Returns once the start is durable. Blank input is `{}`.
    pub async fn start(&self, service: &str, input: &[u8], options: StartOptions) -> Result<Summary, Problem> {
        self.ready()?;
        self.refresh().await?;
        let plan = self
            .parts
            .catalogue
            .published(service)
            .ok_or_else(|| self.unknown_service(service))?;
        if let Some(kind) = plan.kind_of_set() {
            return Err(
                ProblemKind::BadRequest.because(format!("`{service}` is {kind}; start a service that names it"))
            );
        }
        let input = self.admit_input(plan.front.as_ref(), input)?;
        let key = options.idempotency_key.as_deref().or(self.idempotency_key.as_deref());
        let id = match key {
            None => self.fresh_id(),
            Some(key) => check_key(key).map(|()| id::keyed(self.name(), service, key))?,
        };
        let traced = self.parts.spans.continue_from(options.traceparent.as_deref());
        let header = Header {
            deployment: plan.deployment.clone(),
            wrapper: self.name().into(),
            ..traced
        };
        self.ask(
            &id,
            Ask::Start {
                header,
                input,
                keyed: key.is_some(),
            },
            options.wait,
        )
        .await
    }

    /// Release 0.1.0 took the quotes around a key for part of it. Gives the spelling to start under, which has them only
    /// if they lead to an instance.
    pub(super) async fn key_for_start(&self, service: &str, header: &[u8]) -> Result<Vec<u8>, Problem> {
        let bare = key_in(header);
        let in_quotes = quoted(&bare);
        let is_known = async |key: &[u8]| {
            let found = self
                .route(&id::keyed(self.name(), service, key), Ask::Look, Duration::ZERO)
                .await;
            found.map(|summary| summary.is_some())
        };
        let needs_quotes = is_known(&in_quotes).await? && (header == in_quotes || !is_known(&bare).await?);
        Ok(if needs_quotes { in_quotes } else { bare })
    }

    fn admit_input(&self, front: Option<&Front>, body: &[u8]) -> Result<Bytes, Problem> {
        let admission = front.and_then(|front| front.admission.as_ref());
        let xml = admission
            .map_or(Ok(None), |_| selfserv_yawl::case_data(body))
            .map_err(|why| ProblemKind::BadRequest.because(why))?;
        let input = self
            .payload("input", xml.as_deref().unwrap_or(body))?
            .unwrap_or(Bytes::from_static(b"{}"));
        let admitted = match (admission, front) {
            (Some(admission), _) => Evaluator::new(&|_| Some(input.clone()))
                .render(admission)
                .map_err(|error| match error {
                    EvaluationError::Failed { cause, .. } => format!("the case data is not acceptable: {cause}"),
                    other => other.to_string(),
                }),
            (
                None,
                Some(
                    front @ Front {
                        input: Some(schema), ..
                    },
                ),
            ) => schema
                .validate(&input)
                .map_err(|it| without_secrets(front, &input, it))
                .map(|()| input),
            _ => Ok(input),
        };
        admitted.map_err(|why| ProblemKind::InvalidInput.because(why))
    }

    pub(super) fn payload(&self, what: &str, body: &[u8]) -> Result<Option<Bytes>, Problem> {
        match self.parts.config.max_payload_bytes.filter(|limit| body.len() > *limit) {
            Some(limit) => {
                Err(ProblemKind::TooLarge.because(format!("the {what} is larger than the limit of {limit} bytes")))
            }
            None => json_body(what, body),
        }
    }

    pub(crate) fn unknown_service(&self, service: &str) -> Problem {
        let services = self.services();
        let meant = closest(service, services.iter().map(|deployed| deployed.service.as_str()));
        let hint = meant.map_or(String::new(), |meant| format!("; did you mean `{meant}`?"));
        ProblemKind::NotFound.because(format!("no service `{service}` is deployed on `{}`{hint}", self.name()))
    }

    /// Waits up to `wait` for the instance to end.
    pub async fn instance(&self, id: &str, wait: Duration) -> Result<Summary, Problem> {
        self.ask(id, Ask::Look, wait).await
    }

    /// A blank payload is null.
    pub async fn signal(&self, id: &str, name: &str, payload: &[u8]) -> Result<Summary, Problem> {
        self.signal_once(id, name, payload, None).await
    }

    /// Does nothing if a signal from this origin has been taken.
    pub(crate) async fn signal_once(
        &self,
        id: &str,
        name: &str,
        payload: &[u8],
        origin: Option<Origin>,
    ) -> Result<Summary, Problem> {
        if !(1..=MAX_SIGNAL_NAME_BYTES).contains(&name.len()) || name.contains(char::is_control) {
            return Err(ProblemKind::BadRequest.because(format!(
                "a signal's name has 1 to {MAX_SIGNAL_NAME_BYTES} printable bytes"
            )));
        }
        let payload = self.payload("payload", payload)?.unwrap_or(NULL);
        self.command_from(
            origin,
            id,
            Command::Signal(Signal {
                name: name.into(),
                payload,
            }),
            Duration::ZERO,
        )
        .await
    }

    /// Adds one element to a running state whose `each` is dynamic.
    pub async fn add_element(&self, id: &str, state: &str, element: &[u8]) -> Result<Summary, Problem> {
        let element = self
            .payload("element", element)?
            .ok_or_else(|| ProblemKind::BadRequest.because("the element is missing"))?;
        self.command(
            id,
            Command::Extend {
                state: state.into(),
                element: Some(element),
            },
            Duration::ZERO,
        )
        .await
    }

    /// Lets no more elements be added. The state completes once those that it has have completed.
    pub async fn close_elements(&self, id: &str, state: &str) -> Result<Summary, Problem> {
        self.command(
            id,
            Command::Extend {
                state: state.into(),
                element: None,
            },
            Duration::ZERO,
        )
        .await
    }

    /// The status becomes `frozen` once every reachable node has stopped.
    pub async fn freeze(&self, id: &str) -> Result<Summary, Problem> {
        self.command(id, Command::Freeze, Duration::ZERO).await
    }

    /// Also retries whatever has an open incident.
    pub async fn resume(&self, id: &str) -> Result<Summary, Problem> {
        self.command(id, Command::Resume, Duration::ZERO).await
    }

    /// Waits up to `wait` for the instance to end. Cancelling twice is no error.
    pub async fn cancel(&self, id: &str, undoes: bool, wait: Duration) -> Result<Summary, Problem> {
        self.command(id, Command::Cancel { undoes }, wait).await
    }

    pub(super) async fn command(&self, id: &str, command: Command, wait: Duration) -> Result<Summary, Problem> {
        self.command_from(None, id, command, wait).await
    }

    async fn command_from(
        &self,
        origin: Option<Origin>,
        id: &str,
        command: Command,
        wait: Duration,
    ) -> Result<Summary, Problem> {
        let is_cancel = matches!(command, Command::Cancel { .. });
        let identity = origin.map(Identity::Record).or_else(|| self.identity_of(id, &command));
        match self.ask(id, Ask::Command(command, identity), wait).await {
            Err(problem) if problem.kind == ProblemKind::Conflict => match self.instance(id, Duration::ZERO).await? {
                summary if summary.status() == Status::Cancelled && is_cancel => Ok(summary),
                summary if summary.status().has_ended() => Err(ProblemKind::Conflict
                    .because(format!("the instance has already ended as {}", summary.status().name()))),
                _ => Err(problem),
            },
            other => other,
        }
    }

    pub(super) fn unknown_instance(&self, id: &str) -> Problem {
        ProblemKind::NotFound.because(format!("`{}` has no instance `{id:.64}`", self.name()))
    }

    async fn ask(&self, id: &str, ask: Ask, wait: Duration) -> Result<Summary, Problem> {
        self.route(id, ask, wait)
            .await?
            .ok_or_else(|| self.unknown_instance(id))
    }
}
