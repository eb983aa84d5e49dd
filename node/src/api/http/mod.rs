//! The HTTP routes. Every error is `application/problem+json`.

mod reading;
mod working;

use super::access::{self, Caller, Need};
use super::extract::{IDEMPOTENCY_KEY, Keyed, Options, Path, Upload, bad_request, read_body};
use super::{StartOptions, instance_json};
use crate::communities::Change;
use crate::mesh::Role::{Deploy, Operate, Read, Run, Work};
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use axum::extract::{Request, State};
use axum::handler::Handler;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{MethodFilter, MethodRouter, on};
use axum::{Extension, Router};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};
use selfserv_language::data::MAX_VALUE_BYTES;
use selfserv_language::source::Source;
use selfserv_proto::trace::Summary;
use serde_json::json;

type Answer = Result<Response, Problem>;

pub(super) struct Route {
    pub method: Method,
    pub path: &'static str,
    pub need: Need,
    /// It honours `Idempotency-Key`.
    pub takes_key: bool,
    handler: MethodRouter<Node>,
}

fn route<T: 'static>(line: &'static str, need: Need, handler: impl Handler<T, Node>) -> Route {
    let (method, path) = line.split_once(' ').expect("a route is a method and a path");
    let method: Method = method.parse().expect("a route starts with a method");
    Route {
        handler: on(
            MethodFilter::try_from(method.clone()).expect("it is a usual method"),
            handler,
        ),
        method,
        path,
        need,
        takes_key: false,
    }
}

/// A route that changes something.
fn command<T: 'static>(line: &'static str, need: Need, handler: impl Handler<T, Node>) -> Route {
    Route {
        takes_key: true,
        ..route(line, need, handler)
    }
}

#[rustfmt::skip]
pub(super) fn routes() -> Vec<Route> {
    use Need::{Nothing, Role, Ticket};
    vec![
        route("GET /healthz", Nothing, async || "ok\n"),
        route("GET /readyz", Nothing, readiness),
        route("GET /openapi.json", Nothing, async || ok(super::openapi::document().to_string())),
        route("GET /v1/caller", Nothing, reading::caller),
        route("GET /metrics", Role(&[Read]), metrics),
        route("GET /v1/status", Role(&[Read]), async |State(node): State<Node>| ok(node.status().await.to_string())),
        route("GET /v1/services", Role(&[Read, Run, Deploy]), services),
        command("POST /v1/services", Role(&[Deploy]), deploy),
        route("GET /v1/services/{name}", Role(&[Read, Deploy]), reading::definition),
        route("GET /v1/services/{name}/graph", Role(&[Read, Deploy]), reading::graph),
        route("GET /v1/services/{name}/advice", Role(&[Read]), reading::advice),
        route("GET /v1/services/{name}/advice/{id}", Role(&[Read]), reading::restructured),
        route("GET /v1/services/{name}/versions", Role(&[Read, Deploy]), versions),
        route("DELETE /v1/services/{name}/versions/{version}", Role(&[Deploy]), retire),
        command("POST /v1/services/{name}/instances", Role(&[Run]), start),
        route("GET /v1/instances", Role(&[Read]), reading::instances),
        route("GET /v1/instances/{id}", Role(&[Read, Run, Operate]), instance),
        route("GET /v1/instances/{id}/trace", Role(&[Read]), reading::trace),
        route("GET /v1/instances/{id}/position", Role(&[Read]), reading::position),
        command("POST /v1/instances/{id}/signals/{name}", Role(&[Run]), signal),
        command("POST /v1/instances/{id}/states/{state}/elements", Role(&[Run]), add_element),
        command("POST /v1/instances/{id}/states/{state}/close", Role(&[Run]), close_elements),
        command("POST /v1/instances/{id}/freeze", Role(&[Operate]), freeze),
        command("POST /v1/instances/{id}/resume", Role(&[Operate]), resume),
        command("POST /v1/instances/{id}/cancel", Role(&[Operate]), cancel),
        command("POST /v1/instances/{id}/incidents/{decision}", Role(&[Operate]), resolve_only),
        command("POST /v1/instances/{id}/incidents/{number}/{decision}", Role(&[Operate]), resolve),
        route("GET /v1/incidents", Role(&[Read, Operate]), incidents),
        command("POST /v1/instances/{id}/exceptions", Role(&[Run, Operate]), working::raise),
        route("GET /v1/instances/{id}/selections", Role(&[Read]), working::selections),
        route("GET /v1/rule-sets/{name}", Role(&[Read, Deploy]), working::rule_set),
        command("POST /v1/rule-sets/{name}/rules", Role(&[Deploy]), working::add_rule),
        route("GET /v1/people", Role(&[Work, Operate]), working::people),
        route("GET /v1/work", Role(&[Work, Operate]), working::worklist),
        route("GET /v1/work/{id}", Role(&[Work, Operate]), working::item),
        command("POST /v1/work/{id}/{action}", Role(&[Work, Operate]), working::act),
        route("GET /v1/events", Role(&[Read]), working::events),
        route("POST /v1/query", Role(&[Read]), reading::query),
        route("GET /v1/reports", Role(&[Read]), async || ok(selfserv_tracestore::describe_reports().to_string())),
        route("GET /v1/reports/{name}", Role(&[Read]), reading::report),
        route("GET /v1/export", Role(&[Read]), reading::export),
        route("GET /v1/catalogue", Role(&[Read, Operate]), async |State(node): State<Node>| ok(node.catalogue().await.to_string())),
        command("PUT /v1/communities/{owner}/{community}/members/{node}/{service}", Role(&[Operate]), join),
        command("DELETE /v1/communities/{owner}/{community}/members/{node}/{service}", Role(&[Operate]), leave),
        command("POST /v1/communities/{owner}/{community}/members/{node}/{service}/drain", Role(&[Operate]), drain),
        route("POST /v1/queues/{service}/claim", Role(&[Run]), claim),
        command("POST /v1/callbacks/{token}", Ticket, complete_call),
        command("POST /v1/callbacks/{token}/fail", Ticket, fail_call),
        route("POST /v1/callbacks/{token}/heartbeat", Ticket, heartbeat),
    ]
}

/// The console's files hold no data, so anyone may have them.
fn pages() -> Vec<Route> {
    let to_console = |line| route(line, Need::Nothing, async || Redirect::temporary("/console/"));
    let files = ["GET /console/", "GET /console/{*path}"].map(|line| route(line, Need::Nothing, reading::console));
    ["GET /", "GET /console"]
        .map(to_console)
        .into_iter()
        .chain(files)
        .collect()
}

pub(super) fn router(node: Node, grpc: Router) -> Router {
    let fallback = async move |State(node): State<Node>, mut request: Request| {
        if !access::is_grpc(request.headers()) {
            return ProblemKind::NotFound
                .because(format!("there is no route {:.200}", request.uri().path()))
                .into_response();
        }
        // The standard services take streams.
        if !request.uri().path().starts_with("/grpc.") {
            match read_body(&node, std::mem::take(request.body_mut()), 2 * MAX_VALUE_BYTES).await {
                Ok(body) => *request.body_mut() = body.into(),
                Err(problem) => return tonic::Status::from(problem).into_http(),
            }
        }
        tonic::codegen::Service::call(&mut grpc.clone(), request)
            .await
            .into_response()
    };
    let routes: Vec<Route> = routes().into_iter().chain(pages()).collect();
    let gate = access::Gate::new(node.clone(), &routes);
    (routes
        .into_iter()
        .fold(Router::new(), |router, route| router.route(route.path, route.handler)))
    .method_not_allowed_fallback(async |method: Method, uri: Uri| {
        ProblemKind::MethodNotAllowed.because(format!("{:.200} does not take {method}", uri.path()))
    })
    .fallback(fallback)
    .layer(axum::middleware::from_fn_with_state(gate, access::guard))
    .with_state(node)
}

/// What is wrong may name a broker or a path, so with tokens only a caller who has one is told.
async fn readiness(State(node): State<Node>, caller: Option<Extension<Caller>>) -> Result<&'static str, Problem> {
    let is_stranger = caller.is_none() && !node.parts.config.tokens.is_empty();
    let unready = |problem: Problem| {
        if is_stranger {
            problem.kind.because("the node is not ready")
        } else {
            problem
        }
    };
    node.ready().map(|()| "ready\n").map_err(unready)
}

async fn incidents(State(node): State<Node>) -> Answer {
    Ok(ok(node.incidents().await?.to_string()))
}

async fn versions(State(node): State<Node>, Path(name): Path<String>) -> Answer {
    Ok(ok(node.versions(&name).await?.to_string()))
}

async fn retire(State(node): State<Node>, Path((name, version)): Path<(String, u32)>, _: Upload) -> Answer {
    let outcome = node.retire(&name, version).await?;
    let status = if outcome["retired"] == true {
        StatusCode::OK
    } else {
        StatusCode::ACCEPTED
    };
    Ok(respond(status, "application/json", outcome.to_string()))
}

async fn metrics(State(node): State<Node>) -> Response {
    respond(StatusCode::OK, "text/plain; version=0.0.4", node.metrics())
}

async fn services(State(node): State<Node>) -> Answer {
    node.refresh().await?;
    Ok(ok(json!({"services": node.services()}).to_string()))
}

async fn deploy(Keyed(node): Keyed, options: Options, Upload(body): Upload) -> Answer {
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
    let idempotency_key = match headers.get(IDEMPOTENCY_KEY) {
        Some(header) => Some(node.key_for_start(&name, header.as_bytes()).await?),
        None => None,
    };
    let options = StartOptions {
        idempotency_key,
        traceparent: headers
            .get("traceparent")
            .and_then(|value| value.to_str().ok())
            .map(str::to_owned),
        wait: options.wait()?,
    };
    Ok(progress(&node.start(&name, &body, options).await?))
}

async fn instance(State(node): State<Node>, Path(id): Path<String>, options: Options) -> Answer {
    Ok(ok(instance_json(&node.instance(&id, options.wait()?).await?)))
}

async fn signal(Keyed(node): Keyed, Path((id, name)): Path<(String, String)>, Upload(body): Upload) -> Answer {
    Ok(progress(&node.signal(&id, &name, &body).await?))
}

async fn add_element(Keyed(node): Keyed, Path((id, state)): Path<(String, String)>, Upload(body): Upload) -> Answer {
    Ok(progress(&node.add_element(&id, &state, &body).await?))
}

async fn close_elements(Keyed(node): Keyed, Path((id, state)): Path<(String, String)>, _: Upload) -> Answer {
    Ok(progress(&node.close_elements(&id, &state).await?))
}

async fn freeze(Keyed(node): Keyed, Path(id): Path<String>, _: Upload) -> Answer {
    Ok(progress(&node.freeze(&id).await?))
}

async fn resume(Keyed(node): Keyed, Path(id): Path<String>, _: Upload) -> Answer {
    Ok(progress(&node.resume(&id).await?))
}

/// Undoing cannot be taken back, so a request that may have meant to prevent it is refused.
async fn cancel(
    Keyed(node): Keyed,
    Path(id): Path<String>,
    options: Options,
    uri: Uri,
    Upload(body): Upload,
) -> Answer {
    let mut keys = uri
        .query()
        .unwrap_or_default()
        .split('&')
        .filter_map(|pair| pair.split('=').next());
    if keys.any(|key| !["", "undo", "wait"].contains(&key)) || String::from_utf8_lossy(&body).contains("undo") {
        return Err(bad_request(
            "cancel takes no body, and only `?undo=false` and `?wait=30s`",
        ));
    }
    Ok(progress(
        &node.cancel(&id, options.undo.unwrap_or(true), options.wait()?).await?,
    ))
}

async fn resolve(
    Keyed(node): Keyed,
    Path((id, number, decision)): Path<(String, u64, String)>,
    options: Options,
    caller: Option<Extension<Caller>>,
    Upload(body): Upload,
) -> Answer {
    let body = Caller::sign(caller.as_deref(), &body);
    Ok(progress(
        &node
            .resolve(&id, Some(number), &decision, &body, options.wait()?)
            .await?,
    ))
}

async fn resolve_only(
    Keyed(node): Keyed,
    Path((id, decision)): Path<(String, String)>,
    options: Options,
    caller: Option<Extension<Caller>>,
    Upload(body): Upload,
) -> Answer {
    let body = Caller::sign(caller.as_deref(), &body);
    Ok(progress(
        &node.resolve(&id, None, &decision, &body, options.wait()?).await?,
    ))
}

async fn join(Keyed(node): Keyed, Path(names): Path<[String; 4]>, Upload(body): Upload) -> Answer {
    change_membership(&node, names, Change::Join(&body)).await
}

async fn drain(Keyed(node): Keyed, Path(names): Path<[String; 4]>, _: Upload) -> Answer {
    change_membership(&node, names, Change::Drain).await
}

async fn leave(Keyed(node): Keyed, Path(names): Path<[String; 4]>, _: Upload) -> Answer {
    change_membership(&node, names, Change::Leave).await
}

async fn change_membership(node: &Node, names: [String; 4], change: Change<'_>) -> Answer {
    Ok(ok(node
        .change_membership(&names[..2].join("/"), &names[2..].join("/"), change)
        .await?
        .to_string()))
}

async fn claim(State(node): State<Node>, Path(service): Path<String>, options: Options, _: Upload) -> Answer {
    Ok(node
        .claim(&service, options.wait()?)
        .await?
        .map_or_else(|| StatusCode::NO_CONTENT.into_response(), ok))
}

async fn heartbeat(State(node): State<Node>, Path(token): Path<String>, _: Upload) -> Answer {
    Ok(ok(
        json!({"lease_ms": node.heartbeat(&token).await?.map(|lease| lease.as_millis() as u64)}).to_string(),
    ))
}

async fn complete_call(Keyed(node): Keyed, Path(token): Path<String>, Upload(body): Upload) -> Answer {
    node.complete_call(&token, &body)
        .await
        .map(|()| StatusCode::NO_CONTENT.into_response())
}

async fn fail_call(Keyed(node): Keyed, Path(token): Path<String>, Upload(body): Upload) -> Answer {
    node.fail_call(&token, &body)
        .await
        .map(|()| StatusCode::NO_CONTENT.into_response())
}

fn respond(status: StatusCode, content_type: &'static str, body: String) -> Response {
    (
        status,
        [(header::CONTENT_TYPE, HeaderValue::from_static(content_type))],
        body,
    )
        .into_response()
}

fn ok(json: String) -> Response {
    respond(StatusCode::OK, "application/json", json)
}

/// 200 for an instance that has ended, and 202 for one that goes on.
fn progress(summary: &Summary) -> Response {
    let status = if summary.status().has_ended() {
        StatusCode::OK
    } else {
        StatusCode::ACCEPTED
    };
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
            response
                .headers_mut()
                .insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        if self.kind == ProblemKind::Unauthenticated {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
