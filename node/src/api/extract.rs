//! The parts of a request that handlers take.

use super::idempotency::key_in;
use crate::content::{self, Unreadable};
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Request};
use bytes::Bytes;
use http::{HeaderValue, request::Parts};
use http_body_util::BodyExt;
use selfserv_language::data::{MAX_VALUE_BYTES, parse_duration};
use serde::{Deserialize, de::DeserializeOwned};
use std::borrow::Cow;
use std::time::Duration;
use tokio::sync::OwnedSemaphorePermit;

pub(super) const IDEMPOTENCY_KEY: &str = "idempotency-key";
/// How much of a refused body is read and dropped, so that the client gets to see the refusal.
const MAX_DISCARDED_BYTES: usize = 64 << 20;
const UPLOAD_TIME: Duration = Duration::from_secs(60);

pub(super) fn bad_request(rejection: impl ToString) -> Problem {
    ProblemKind::BadRequest.because(rejection.to_string())
}

/// Axum's extractor, refusing with a [`Problem`].
pub(super) struct Path<T>(pub T);

impl<T: DeserializeOwned + Send> FromRequestParts<Node> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, node: &Node) -> Result<Self, Problem> {
        axum::extract::Path::from_request_parts(parts, node)
            .await
            .map(|path| Self(path.0))
            .map_err(bad_request)
    }
}

/// The node, with the request's idempotency key if it has one.
pub(super) struct Keyed(pub Node);

impl FromRequestParts<Node> for Keyed {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, node: &Node) -> Result<Self, Problem> {
        keyed(node, parts.headers.get(IDEMPOTENCY_KEY).map(HeaderValue::as_bytes)).map(Self)
    }
}

pub(super) fn keyed(node: &Node, header: Option<&[u8]>) -> Result<Node, Problem> {
    header.map_or_else(|| Ok(node.clone()), |header| node.with_idempotency_key(&key_in(header)))
}

/// The query string.
#[derive(Deserialize)]
pub(super) struct Options {
    wait: Option<String>,
    pub undo: Option<bool>,
    /// What diagnostics call the definition.
    pub file: Option<String>,
}

impl Options {
    pub fn wait(&self) -> Result<Duration, Problem> {
        let milliseconds = self.wait.as_deref().map_or(Ok(0), parse_duration);
        milliseconds
            .map(Duration::from_millis)
            .map_err(|cause| bad_request(format!("`wait`: {cause}")))
    }
}

impl FromRequestParts<Node> for Options {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Node) -> Result<Self, Problem> {
        axum::extract::Query::try_from_uri(&parts.uri)
            .map(|query| query.0)
            .map_err(bad_request)
    }
}

/// The query string, for a route that checks it by itself.
pub(super) struct Query(pub super::Parameters);

impl FromRequestParts<Node> for Query {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Node) -> Result<Self, Problem> {
        axum::extract::Query::try_from_uri(&parts.uri)
            .map(|query| Self(query.0))
            .map_err(bad_request)
    }
}

/// A body within the limit, unpacked and in UTF-8 if its headers say that it is not.
pub(super) struct Upload(pub Bytes);

/// Bytes that count against the node's budget for as long as they are held.
#[derive(Default)]
struct Budgeted(Vec<u8>, Vec<OwnedSemaphorePermit>);

impl AsRef<[u8]> for Budgeted {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl FromRequest<Node> for Upload {
    type Rejection = Problem;

    async fn from_request(request: Request, node: &Node) -> Result<Self, Problem> {
        let (head, body) = request.into_parts();
        let sent = read_body(node, body, MAX_VALUE_BYTES).await?;
        let decoded =
            content::decoded(&head.headers, &sent, MAX_VALUE_BYTES).map_err(|unreadable| match unreadable {
                Unreadable::TooLarge => too_large(),
                Unreadable::Because(cause) => bad_request(format!("the body cannot be read: {cause}")),
            })?;
        match decoded {
            Cow::Borrowed(_) => Ok(Self(sent)),
            Cow::Owned(body) => {
                let room = room_for(node, body.len())?;
                Ok(Self(Bytes::from_owner(Budgeted(body, vec![room]))))
            }
        }
    }
}

fn too_large() -> Problem {
    ProblemKind::TooLarge.because(format!(
        "the body is larger than the limit of {} MiB",
        MAX_VALUE_BYTES >> 20
    ))
}

fn room_for(node: &Node, bytes: usize) -> Result<OwnedSemaphorePermit, Problem> {
    let room = node.parts.uploads.clone().try_acquire_many_owned(bytes as u32);
    room.map_err(|_| ProblemKind::Overloaded.because("too many large requests are under way"))
}

pub(super) async fn read_body(node: &Node, mut body: Body, limit: usize) -> Result<Bytes, Problem> {
    // All at once if the length is known, or many large bodies could each get half way.
    let reserve = |mut kept: Budgeted, length: usize| {
        let more = length.saturating_sub(kept.1.iter().map(OwnedSemaphorePermit::num_permits).sum());
        if length > limit {
            return Err(too_large());
        } else if more > 0 {
            let room = room_for(node, more)?;
            if let Some(held) = kept.1.first_mut() {
                held.merge(room)
            } else {
                kept.1.push(room)
            }
            kept.0.reserve(more);
        }
        Ok(kept)
    };
    let mut kept = reserve(
        Budgeted::default(),
        hyper::body::Body::size_hint(&body).lower() as usize,
    );
    let mut length = 0;
    let read = async {
        while length <= MAX_DISCARDED_BYTES
            && let Some(frame) = body.frame().await
        {
            let data = frame.map_err(bad_request)?.into_data().unwrap_or_default();
            length += data.len();
            kept = kept.and_then(|kept| reserve(kept, length));
            for kept in kept.iter_mut() {
                kept.0.extend_from_slice(&data);
            }
        }
        kept.map(Bytes::from_owner)
    };
    tokio::time::timeout(UPLOAD_TIME, read)
        .await
        .map_err(|_| bad_request("the body did not arrive within a minute"))?
}
