//! The handlers that only read: traces, reports, definitions, and the console's files.

use super::{Answer, ok, respond};
use crate::api::access::Caller;
use crate::api::extract::{Path, Query, Upload, bad_request};
use crate::api::traces::{Parameters, arguments};
use crate::mesh::Role;
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use crate::repository::problem_of;
use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{StatusCode, Uri, header};
use selfserv_language::data::{accept_json, parse_value};
use serde_json::json;

/// Takes `format` out, and says whether it asks for CSV.
fn wants_csv(parameters: &mut Parameters) -> Result<bool, Problem> {
    let format = arguments(parameters.extract_if(.., |(name, _)| name == "format").collect());
    format
        .choice("format", &["json", "csv"])
        .map(|format| format == Some("csv"))
        .map_err(problem_of)
}

fn csv(answer: &selfserv_tracestore::Answer) -> Response {
    respond(
        StatusCode::OK,
        "text/csv; charset=utf-8; header=present",
        answer.to_csv(),
    )
}

pub(super) async fn query(State(node): State<Node>, Query(mut parameters): Query, Upload(body): Upload) -> Answer {
    let is_csv = wants_csv(&mut parameters)?;
    let malformed =
        |cause: String| bad_request(format!("the body must be JSON like {{\"sql\": \"select …\"}}: {cause}"));
    let request = accept_json(&body)
        .and_then(|json| parse_value(&json.unwrap_or_default()))
        .map_err(malformed)?;
    let answer = node
        .query(
            request["sql"]
                .as_str()
                .ok_or_else(|| malformed("it has no `sql`".into()))?,
        )
        .await?;
    // Writing out a large answer takes long enough to hold up other requests.
    node.blocking(move |_| {
        Ok(if is_csv {
            csv(&answer)
        } else {
            ok(json!({"columns": answer.columns, "rows": answer.rows}).to_string())
        })
    })
    .await
}

pub(super) async fn report(State(node): State<Node>, Path(name): Path<String>, Query(mut parameters): Query) -> Answer {
    if wants_csv(&mut parameters)? {
        return Ok(csv(&node.report_table(&name, parameters).await?.0));
    }
    Ok(ok(node.report(&name, parameters).await?.to_string()))
}

pub(super) async fn instances(State(node): State<Node>, Query(filter): Query) -> Answer {
    Ok(ok(node.instances(filter).await?.to_string()))
}

pub(super) async fn trace(State(node): State<Node>, Path(id): Path<String>) -> Answer {
    Ok(ok(node.trace(&id).await?.to_string()))
}

pub(super) async fn position(State(node): State<Node>, Path(id): Path<String>) -> Answer {
    Ok(ok(node.position(&id).await?.to_string()))
}

/// Trouble after the first piece can only break the connection off.
pub(super) async fn export(State(node): State<Node>, Query(filter): Query) -> Answer {
    let mut pieces = node.export(filter)?.boxed();
    let pieces = stream::iter(pieces.try_next().await?.map(Ok))
        .chain(pieces)
        .map_err(|problem| problem.detail);
    let headers = [
        (header::CONTENT_TYPE, "application/xml"),
        (header::CONTENT_DISPOSITION, "attachment; filename=traces.xes"),
    ];
    Ok((headers, Body::from_stream(pieces)).into_response())
}

pub(super) async fn definition(State(node): State<Node>, Path(name): Path<String>, Query(parameters): Query) -> Answer {
    Ok(ok(node.definition(&name, parameters).await?.to_string()))
}

pub(super) async fn graph(State(node): State<Node>, Path(name): Path<String>, Query(parameters): Query) -> Answer {
    let (media_type, drawing) = node.graph(&name, parameters).await?;
    Ok((
        [(header::CONTENT_SECURITY_POLICY, "default-src 'none'")],
        respond(StatusCode::OK, media_type, drawing),
    )
        .into_response())
}

pub(super) async fn advice(State(node): State<Node>, Path(name): Path<String>, Query(parameters): Query) -> Answer {
    Ok(ok(node.advice(&name, parameters).await?.to_string()))
}

pub(super) async fn restructured(
    State(node): State<Node>,
    Path((name, id)): Path<(String, String)>,
    Query(parameters): Query,
) -> Answer {
    Ok(ok(
        json!({"definition": node.restructured(&name, &id, parameters).await?}).to_string(),
    ))
}

pub(super) async fn caller(State(node): State<Node>, caller: Option<Extension<Caller>>) -> Response {
    let needs_token = !node.parts.config.tokens.is_empty();
    let open = Role::ALL.into_iter().filter(|_| !needs_token).collect();
    let (name, roles): (_, Vec<Role>) =
        caller.map_or((None, open), |Extension(caller)| (Some(caller.name), caller.roles));
    let person = name.as_ref().filter(|_| roles.contains(&Role::Work));
    let roles: Vec<&str> = roles.into_iter().map(Role::name).collect();
    let has_people = !node.parts.config.people.is_empty() && !roles.is_empty();
    ok(json!({"node": node.name(), "needs_token": needs_token, "name": name, "roles": roles, "person": person, "has_people": has_people, "honours_keys": true}).to_string())
}

pub(super) async fn console(uri: Uri) -> Answer {
    let file = selfserv_console::file(uri.path().strip_prefix("/console/").unwrap_or_default());
    let (media_type, content) = file.ok_or_else(|| ProblemKind::NotFound.because("the console has no such file"))?;
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (
            header::CONTENT_SECURITY_POLICY,
            selfserv_console::CONTENT_SECURITY_POLICY,
        ),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    Ok((headers, content).into_response())
}
