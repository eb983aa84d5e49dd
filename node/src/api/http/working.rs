//! The handlers for people's work, for rule sets, and for the stream of events.

use super::{Answer, ok, progress};
use crate::api::Parameters;
use crate::api::access::Caller;
use crate::api::extract::{Keyed, Options, Path, Query, Upload};
use crate::mesh::Role;
use crate::node::Node;
use crate::problem::Problem;
use axum::Extension;
use axum::extract::{FromRequestParts, State};
use http::request::Parts;
use selfserv_proto::work::Actor;

/// Who asks, and the query string without `as`.
pub(super) struct Asking(Actor, Parameters);

impl FromRequestParts<Node> for Asking {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, node: &Node) -> Result<Self, Problem> {
        let Query(mut parameters) = Query::from_request_parts(parts, node).await?;
        let named = parameters.extract_if(.., |(name, _)| name == "as").last();
        let actor = node.actor(
            parts.extensions.get::<Caller>(),
            named.as_ref().map(|(_, person)| person.as_str()),
        )?;
        Ok(Self(actor, parameters))
    }
}

pub(super) async fn people(State(node): State<Node>, Asking(actor, _): Asking) -> Answer {
    Ok(ok(node.people(&actor).to_string()))
}

pub(super) async fn worklist(State(node): State<Node>, Asking(actor, parameters): Asking) -> Answer {
    Ok(ok(node.worklist(actor, parameters).await?.to_string()))
}

pub(super) async fn item(State(node): State<Node>, Path(id): Path<String>, Asking(actor, _): Asking) -> Answer {
    Ok(ok(node.work_item(&actor, &id).await?.to_string()))
}

pub(super) async fn act(
    Keyed(node): Keyed,
    Path((id, action)): Path<(String, String)>,
    Asking(actor, _): Asking,
    Upload(body): Upload,
) -> Answer {
    Ok(ok(node.work_on(&actor, &id, &action, &body).await?.to_string()))
}

pub(super) async fn events(State(node): State<Node>, options: Options, Query(mut parameters): Query) -> Answer {
    parameters.retain(|(name, _)| name != "wait");
    Ok(ok(node.events(parameters, options.wait()?).await?.to_string()))
}

pub(super) async fn raise(
    Keyed(node): Keyed,
    Path(id): Path<String>,
    caller: Option<Extension<Caller>>,
    Upload(body): Upload,
) -> Answer {
    let is_operator = caller.is_none_or(|caller| caller.roles.contains(&Role::Operate));
    Ok(progress(&node.raise(&id, &body, is_operator).await?))
}

pub(super) async fn selections(State(node): State<Node>, Path(id): Path<String>) -> Answer {
    Ok(ok(node.selections(&id).await?.to_string()))
}

pub(super) async fn rule_set(State(node): State<Node>, Path(name): Path<String>) -> Answer {
    Ok(ok(node.describe_rules(&name).await?.to_string()))
}

pub(super) async fn add_rule(Keyed(node): Keyed, Path(name): Path<String>, Upload(body): Upload) -> Answer {
    Ok(ok(node.add_rule(&name, &body).await?.to_string()))
}
