//! What an HTTP answer comes to.

use super::answer::{Attempt, Fate, Unavailable, bad_reply, described_fault, ended, excerpt, json_result, oversize};
use crate::content::{self, Kind, Unreadable};
use crate::mesh::{HttpBinding, Outage};
use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode, header};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use selfserv_coordinator::{CallNews, CallOrder, Outcome};
use selfserv_language::data::MAX_VALUE_BYTES;
use selfserv_language::source::{Source, decode};
use selfserv_proto::trace::Fault;
use std::time::{Duration, SystemTime};

/// The body of an answer that leads to another attempt is read only if it is short and prompt.
const EXCUSE_BYTES: usize = 64 << 10;
const EXCUSE_TIME: Duration = Duration::from_millis(100);

pub(super) async fn read(binding: &HttpBinding, order: &CallOrder, response: Response<Incoming>) -> Attempt {
    let (head, body) = response.into_parts();
    let service = &order.service;
    let status = head.status;
    let headers = &head.headers;
    if let Some(fate) = fate_of(binding, order, status, headers) {
        let said = excuse(headers, body).await.unwrap_or_default();
        let retry_after = retry_after(headers).unwrap_or_default();
        return Err(Unavailable {
            cause: format!("it answered {status}"),
            retry_after,
            fate,
            said,
        });
    }
    let sent = Limited::new(body, MAX_VALUE_BYTES)
        .collect()
        .await
        .map(|body| body.to_bytes());
    if status.is_success() && order.notice.is_some() {
        return ended(Ok(Bytes::new()));
    }
    if let (StatusCode::ACCEPTED, Some(callback)) = (status, &binding.callback) {
        return Ok(CallNews::Accepted(callback.within.as_millis() as u64));
    }
    let body = match &sent {
        Ok(sent) => content::decoded(headers, sent, MAX_VALUE_BYTES),
        Err(error) if error.is::<LengthLimitError>() => Err(Unreadable::TooLarge),
        Err(error) => return Err(Unavailable::doubtful(crate::root_cause(&**error))),
    };
    // These two are how many services point to what they have just done.
    let is_done_elsewhere =
        [StatusCode::FOUND, StatusCode::SEE_OTHER].contains(&status) && binding.method != Method::GET;
    let in_doubt = status.is_success() || is_done_elsewhere;
    ended(match body {
        Err(Unreadable::TooLarge) => Err(Fault {
            in_doubt,
            ..oversize(service)
        }),
        Ok(body) if status.is_success() => result(service, content::kind(headers), &body),
        Err(Unreadable::Because(cause)) if status.is_success() => {
            Err(bad_reply(service, &format!("cannot be read: {cause}")))
        }
        body => {
            let hint = if status.is_redirection() {
                ", which its `redirects` does not let it follow"
            } else {
                ""
            };
            let usual = Fault::new(
                &format!("http.{}", status.as_u16()),
                format!("`{service}` answered {status}{hint}"),
            );
            Err(Fault {
                in_doubt,
                ..described_fault(&body.unwrap_or_default(), usual)
            })
        }
    })
}

/// Nothing if the status settles the call.
fn fate_of(binding: &HttpBinding, order: &CallOrder, status: StatusCode, headers: &HeaderMap) -> Option<Fate> {
    match status {
        StatusCode::CONFLICT if order.follows_doubt => Some(Fate::BehindEarlier),
        StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS => Some(Fate::Untouched),
        // A gateway also sends a bare 503 when it has lost a service that had the request.
        StatusCode::SERVICE_UNAVAILABLE if binding.outage == Outage::Untouched || retry_after(headers).is_some() => {
            Some(Fate::Untouched)
        }
        _ => status.is_server_error().then_some(Fate::Doubtful),
    }
}

async fn excuse(headers: &HeaderMap, body: Incoming) -> Option<String> {
    let sent = tokio::time::timeout(EXCUSE_TIME, Limited::new(body, EXCUSE_BYTES).collect())
        .await
        .ok()?
        .ok()?
        .to_bytes();
    Some(String::from_utf8_lossy(&content::decoded(headers, &sent, EXCUSE_BYTES).ok()?).into())
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(header::RETRY_AFTER)?.to_str().ok()?.trim();
    let seconds = text
        .parse()
        .ok()
        .and_then(|seconds: f64| Duration::try_from_secs_f64(seconds.clamp(0.0, 1e9)).ok());
    seconds.or_else(|| {
        Some(
            httpdate::parse_http_date(text)
                .ok()?
                .duration_since(SystemTime::now())
                .unwrap_or_default(),
        )
    })
}

/// JSON if it is that, and otherwise text if the service says so.
fn result(service: &str, kind: Kind, body: &[u8]) -> Outcome {
    let not_json = match json_result(service, body) {
        Err(fault) if matches!(kind, Kind::Text | Kind::Xml) => fault,
        outcome => return outcome,
    };
    let text = match kind {
        // It may declare its own encoding.
        Kind::Xml => Some(Source::new("", body))
            .filter(|source| source.unreadable.is_none())
            .map(|source| source.text),
        _ => decode(body).ok(),
    };
    match text {
        None => Err(Fault {
            data: excerpt(body),
            ..bad_reply(service, "is not UTF-8, and has no other charset")
        }),
        // A proxy's page is no result, whatever it is called.
        Some(text) if is_html(&text) => Err(not_json),
        Some(text) => json_result(service, serde_json::Value::from(text).to_string().as_bytes()),
    }
}

fn is_html(text: &str) -> bool {
    let start: String = text.trim_start().chars().take(20).collect();
    ["<!doctype html", "<html"]
        .iter()
        .any(|mark| start.to_ascii_lowercase().starts_with(mark))
}
