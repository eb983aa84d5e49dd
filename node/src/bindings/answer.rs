//! What an attempt can come to, whatever the binding.

use bytes::Bytes;
use selfserv_coordinator::{CallNews, Outcome};
use selfserv_language::data::{Evaluator, MAX_VALUE_BYTES, NULL, Template, accept_json, parse_value};
use selfserv_proto::trace::Fault;
use std::time::Duration;

pub(super) const BAD_REPLY: &str = "bad_reply";
const EXCERPT_BYTES: usize = 64 << 10;

pub(super) type Attempt = Result<CallNews, Unavailable>;

/// An attempt that settled nothing. The cause leaves out the address, which is the provider's own business.
pub(super) struct Unavailable {
    pub cause: String,
    pub retry_after: Duration,
    pub fate: Fate,
    /// Its own words, which are for its node's log and not for other organisations.
    pub said: String,
}

/// What is known of a request that settled nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fate {
    /// The service has not acted on it.
    Untouched,
    /// The service may have acted on it.
    Doubtful,
    /// The same, and the connection broke, so nothing tells how long the work may take.
    CutOff,
    /// The service is still at work on an earlier request with this key.
    BehindEarlier,
}

impl Unavailable {
    pub fn new(fate: Fate, cause: impl Into<String>) -> Self {
        Self {
            cause: cause.into(),
            retry_after: Duration::ZERO,
            fate,
            said: String::new(),
        }
    }

    pub fn doubtful(cause: impl Into<String>) -> Self {
        Self::new(Fate::Doubtful, cause)
    }

    pub fn untouched(cause: impl Into<String>) -> Self {
        Self::new(Fate::Untouched, cause)
    }
}

pub(super) fn ended(outcome: Outcome) -> Attempt {
    Ok(CallNews::Ended(outcome))
}

pub(super) async fn within(time: Duration, attempt: impl Future<Output = Attempt>) -> Attempt {
    let timed = tokio::time::timeout(time, attempt).await;
    timed.unwrap_or_else(|_| Err(Unavailable::doubtful(format!("no answer within {time:?}"))))
}

/// A template that reads one variable.
pub(super) fn mapped(template: &Template, name: &str, value: &Bytes) -> Outcome {
    let lookup = |wanted: &str| (wanted == name).then(|| value.clone());
    Evaluator::new(&lookup)
        .render(template)
        .map_err(|error| Fault::new(error.fault_type(), error.to_string()))
}

pub(super) fn excerpt(body: &[u8]) -> Bytes {
    serde_json::Value::from(String::from_utf8_lossy(&body[..body.len().min(EXCERPT_BYTES)]))
        .to_string()
        .into()
}

pub(super) fn oversize(service: &str) -> Fault {
    let message = format!("the reply of `{service}` is larger than {} MiB", MAX_VALUE_BYTES >> 20);
    Fault {
        in_doubt: true,
        ..Fault::new("too_large", message)
    }
}

/// The service says that it has done the work, and its result cannot be had.
pub(super) fn bad_reply(service: &str, flaw: &str) -> Fault {
    Fault {
        in_doubt: true,
        ..Fault::new(BAD_REPLY, format!("the reply of `{service}` {flaw}"))
    }
}

/// What a service has sent as its result. Nothing is null.
pub(crate) fn json_result(service: &str, body: &[u8]) -> Outcome {
    if body.len() > MAX_VALUE_BYTES {
        return Err(oversize(service));
    }
    accept_json(body).map(|json| json.unwrap_or(NULL)).map_err(|cause| {
        let flaw = format!("is not JSON: {}", cause.split(';').next().unwrap_or_default());
        Fault {
            data: excerpt(body),
            ..bad_reply(service, &flaw)
        }
    })
}

/// What a service has sent with a refusal. The body may give a better type and message than those of `usual`.
pub(crate) fn described_fault(body: &[u8], usual: Fault) -> Fault {
    let data = accept_json(body).map_or_else(|_| excerpt(body), |json| json.unwrap_or(NULL));
    let parsed = parse_value(&data).unwrap_or_default();
    let text = |key: &str| {
        parsed[key]
            .as_str()
            .filter(|text| !text.is_empty())
            .map(|text| format!("{text:.1000}"))
    };
    let message = ["message", "detail", "title"].into_iter().find_map(text);
    Fault {
        data,
        ..Fault::new(
            &text("type")
                .filter(|kind| kind != "about:blank")
                .unwrap_or(usual.r#type),
            message.unwrap_or(usual.message),
        )
    }
}
