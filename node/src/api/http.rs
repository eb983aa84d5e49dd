//! The HTTP routes. Every error is `application/problem+json`.

use super::{StartOptions, instance_json};
use crate::communities::Change;
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use axum::Router;
use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header, request::Parts};
use http_body_util::BodyExt;
use selfserv_language::data::{MAX_VALUE_BYTES, accept_json, parse_duration, parse_value};
use selfserv_language::source::Source;
use selfserv_proto::trace::Summary;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::json;
use std::time::Duration;

/// How much of an oversize body is read and dropped, so that the client gets to see the refusal.
const MAX_DISCARDED_BYTES: usize = 64 << 20;

type Answer = Result<Response, Problem>;

pub(super) fn router(node: Node, grpc: Router) -> Router {
    let fallback = async move |request: Request| {
        let is_grpc = request
            .headers()
            .get(header::CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
        if is_grpc {
            return tonic::codegen::Service::call(&mut grpc.clone(), request).await.into_response();
        }
        ProblemKind::NotFound.because(format!("there is no route {:.200}", request.uri().path())).into_response()
    };
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(async |State(node): State<Node>| node.ready().map(|()| "ready\n")))
        .route("/metrics", get(metrics))
        .route("/v1/services", get(services).post(deploy))
        .route("/v1/services/{name}/instances", post(start))
        .route("/v1/instances/{id}", get(instance))
        .route("/v1/instances/{id}/trace", get(trace))
        .route("/v1/instances/{id}/signals/{name}", post(signal))
        .route("/v1/instances/{id}/states/{state}/elements", post(add_element))
        .route("/v1/instances/{id}/states/{state}/close", post(close_elements))
        .route("/v1/instances/{id}/freeze", post(freeze))
        .route("/v1/instances/{id}/resume", post(resume))
        .route("/v1/instances/{id}/cancel", post(cancel))
        .route("/v1/instances/{id}/incidents/{decision}", post(resolve_only))
        .route("/v1/instances/{id}/incidents/{number}/{decision}", post(resolve))
        .route(
            "/v1/incidents",
            get(async |State(node): State<Node>| node.incidents().await.map(|all| ok(all.to_string()))),
        )
        .route("/v1/query", post(query))
        .route("/v1/catalogue", get(async |State(node): State<Node>| ok(node.catalogue().await.to_string())))
        .route("/v1/communities/{owner}/{community}/members/{node}/{service}", put(join).delete(leave))
        .route("/v1/communities/{owner}/{community}/members/{node}/{service}/drain", post(drain))
        .route("/v1/tasks/{service}/claim", post(claim))
        .route("/v1/callbacks/{token}", post(complete_call))
        .route("/v1/callbacks/{token}/fail", post(fail_call))
        .route("/v1/callbacks/{token}/heartbeat", post(heartbeat))
        .method_not_allowed_fallback(async |method: Method, uri: Uri| {
            ProblemKind::MethodNotAllowed.because(format!("{:.200} does not take {method}", uri.path()))
        })
        .fallback(fallback)
        .with_state(node)
}

async fn metrics(State(node): State<Node>) -> Response {
    respond(StatusCode::OK, "text/plain; version=0.0.4", node.parts.health.metrics())
}

async fn services(State(node): State<Node>) -> Answer {
    node.refresh().await?;
    Ok(ok(json!({"services": node.services()}).to_string()))
}

async fn deploy(State(node): State<Node>, options: Options, Upload(body): Upload) -> Answer {
    let source = Source::new(options.file.as_deref().unwrap_or("definition"), &body);
    Ok(ok(json!(node.deploy(source).await?).to_string()))
}

async fn start(
    State(node): State<Node>,
    Path(name): Path<String>,
    options: Options,
    headers: HeaderMap,
    Upload(body): Upload,
) -> Answer {
    let options = StartOptions {
        idempotency_key: headers.get("idempotency-key").map(|key| key.as_bytes().into()),
        traceparent: headers.get("traceparent").and_then(|value| value.to_str().ok()).map(str::to_owned),
        wait: options.wait()?,
    };
    Ok(progress(&node.start(&name, &body, options).await?))
}

async fn instance(State(node): State<Node>, Path(id): Path<String>, options: Options) -> Answer {
    Ok(ok(instance_json(&node.instance(&id, options.wait()?).await?)))
}

async fn trace(State(node): State<Node>, Path(id): Path<String>) -> Answer {
    Ok(ok(node.trace(&id).await?.to_string()))
}

async fn signal(State(node): State<Node>, Path((id, name)): Path<(String, String)>, Upload(body): Upload) -> Answer {
    Ok(progress(&node.signal(&id, &name, &body).await?))
}

async fn add_element(
    State(node): State<Node>,
    Path((id, state)): Path<(String, String)>,
    Upload(body): Upload,
) -> Answer {
    Ok(progress(&node.add_element(&id, &state, &body).await?))
}

async fn close_elements(State(node): State<Node>, Path((id, state)): Path<(String, String)>, _: Upload) -> Answer {
    Ok(progress(&node.close_elements(&id, &state).await?))
}

async fn freeze(State(node): State<Node>, Path(id): Path<String>, _: Upload) -> Answer {
    Ok(progress(&node.freeze(&id).await?))
}

async fn resume(State(node): State<Node>, Path(id): Path<String>, _: Upload) -> Answer {
    Ok(progress(&node.resume(&id).await?))
}

/// Undoing cannot be taken back, so a request that may have meant to prevent it is refused.
async fn cancel(
    State(node): State<Node>,
    Path(id): Path<String>,
    options: Options,
    uri: Uri,
    Upload(body): Upload,
) -> Answer {
    let mut keys = uri.query().unwrap_or_default().split('&').filter_map(|pair| pair.split('=').next());
    if keys.any(|key| !["", "undo", "wait"].contains(&key)) || String::from_utf8_lossy(&body).contains("undo") {
        return Err(bad_request("cancel takes no body, and only `?undo=false` and `?wait=30s`"));
    }
    Ok(progress(&node.cancel(&id, options.undo.unwrap_or(true), options.wait()?).await?))
}

async fn resolve(
    State(node): State<Node>,
    Path((id, number, decision)): Path<(String, u64, String)>,
    options: Options,
    Upload(body): Upload,
) -> Answer {
    Ok(progress(&node.resolve(&id, Some(number), &decision, &body, options.wait()?).await?))
}

async fn resolve_only(
    State(node): State<Node>,
    Path((id, decision)): Path<(String, String)>,
    options: Options,
    Upload(body): Upload,
) -> Answer {
    Ok(progress(&node.resolve(&id, None, &decision, &body, options.wait()?).await?))
}

async fn query(State(node): State<Node>, Upload(body): Upload) -> Answer {
    let malformed = |cause: String| {
        ProblemKind::BadRequest.because(format!("the body must be JSON like {{\"sql\": \"select …\"}}: {cause}"))
    };
    let request = accept_json(&body).and_then(|json| parse_value(&json.unwrap_or_default())).map_err(malformed)?;
    let answer = node.query(request["sql"].as_str().ok_or_else(|| malformed("it has no `sql`".into()))?).await?;
    Ok(ok(json!({"columns": answer.columns, "rows": answer.rows}).to_string()))
}

async fn join(State(node): State<Node>, Path(names): Path<[String; 4]>, Upload(body): Upload) -> Answer {
    change_membership(&node, names, Change::Join(&body)).await
}

async fn drain(State(node): State<Node>, Path(names): Path<[String; 4]>, _: Upload) -> Answer {
    change_membership(&node, names, Change::Drain).await
}

async fn leave(State(node): State<Node>, Path(names): Path<[String; 4]>, _: Upload) -> Answer {
    change_membership(&node, names, Change::Leave).await
}

async fn change_membership(node: &Node, names: [String; 4], change: Change<'_>) -> Answer {
    Ok(ok(node.change_membership(&names[..2].join("/"), &names[2..].join("/"), change).await?.to_string()))
}

async fn claim(State(node): State<Node>, Path(service): Path<String>, options: Options, _: Upload) -> Answer {
    Ok(node.claim(&service, options.wait()?).await?.map_or_else(|| StatusCode::NO_CONTENT.into_response(), ok))
}

async fn heartbeat(State(node): State<Node>, Path(token): Path<String>, _: Upload) -> Answer {
    Ok(ok(json!({"lease_ms": node.heartbeat(&token).await?.map(|lease| lease.as_millis() as u64)}).to_string()))
}

async fn complete_call(State(node): State<Node>, Path(token): Path<String>, Upload(body): Upload) -> Answer {
    node.complete_call(&token, &body).await.map(|()| StatusCode::NO_CONTENT.into_response())
}

async fn fail_call(State(node): State<Node>, Path(token): Path<String>, Upload(body): Upload) -> Answer {
    node.fail_call(&token, &body).await.map(|()| StatusCode::NO_CONTENT.into_response())
}

fn respond(status: StatusCode, content_type: &'static str, body: String) -> Response {
    (status, [(header::CONTENT_TYPE, HeaderValue::from_static(content_type))], body).into_response()
}

fn ok(json: String) -> Response {
    respond(StatusCode::OK, "application/json", json)
}

/// 200 for an instance that has ended, and 202 for one that goes on.
fn progress(summary: &Summary) -> Response {
    let status = if summary.status().has_ended() { StatusCode::OK } else { StatusCode::ACCEPTED };
    respond(status, "application/json", instance_json(summary))
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let (name, code, _) = self.kind.codes();
        let status = StatusCode::from_u16(code).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut body = json!({"type": name, "title": status.canonical_reason(), "status": code, "detail": self.detail});
        if let Some(diagnostics) = self.diagnostics {
            body["diagnostics"] = diagnostics;
        }
        let mut response = respond(status, "application/problem+json", body.to_string());
        if matches!(self.kind, ProblemKind::Overloaded | ProblemKind::Unavailable) {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}

fn bad_request(rejection: impl ToString) -> Problem {
    ProblemKind::BadRequest.because(rejection.to_string())
}

/// Axum's extractor, refusing with a [`Problem`].
struct Path<T>(T);

impl<T: DeserializeOwned + Send> FromRequestParts<Node> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, node: &Node) -> Result<Self, Problem> {
        axum::extract::Path::from_request_parts(parts, node).await.map(|path| Self(path.0)).map_err(bad_request)
    }
}

/// The query string.
#[derive(Deserialize)]
struct Options {
    wait: Option<String>,
    undo: Option<bool>,
    /// What diagnostics call the definition.
    file: Option<String>,
}

impl Options {
    fn wait(&self) -> Result<Duration, Problem> {
        let milliseconds = self.wait.as_deref().map_or(Ok(0), parse_duration);
        milliseconds
            .map(Duration::from_millis)
            .map_err(|cause| bad_request(format!("{cause}: write it like `wait=30s`")))
    }
}

impl FromRequestParts<Node> for Options {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Node) -> Result<Self, Problem> {
        axum::extract::Query::try_from_uri(&parts.uri).map(|query| query.0).map_err(bad_request)
    }
}

/// A body within the limit.
struct Upload(Bytes);

impl FromRequest<Node> for Upload {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &Node) -> Result<Self, Problem> {
        let mut body: Body = request.into_body();
        let (mut kept, mut length) = (Vec::new(), 0);
        while length <= MAX_DISCARDED_BYTES
            && let Some(frame) = body.frame().await
        {
            let data = frame.map_err(bad_request)?.into_data().unwrap_or_default();
            length += data.len();
            if length <= MAX_VALUE_BYTES {
                kept.extend_from_slice(&data);
            }
        }
        if length > MAX_VALUE_BYTES {
            return Err(ProblemKind::TooLarge
                .because(format!("the body is larger than the limit of {} MiB", MAX_VALUE_BYTES >> 20)));
        }
        Ok(Self(kept.into()))
    }
}
