//! Decides whether a request is let in: by where it comes from, and by its token's roles.

use super::http::Route;
use crate::mesh::{Role, Token};
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use crate::security::is_loopback;
use axum::extract::{MatchedPath, Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Method, StatusCode, header};
use serde_json::Value;
use sha2::{Digest, Sha256};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Need {
    Nothing,
    /// The path has a secret of its own.
    Ticket,
    /// One of these.
    Role(&'static [Role]),
}

/// The token that a request has shown.
#[derive(Clone)]
pub(super) struct Caller {
    pub name: String,
    pub roles: Vec<Role>,
}

impl Caller {
    /// The details of a decision, with `by` naming the token, whatever else it says.
    pub fn sign(caller: Option<&Self>, body: &[u8]) -> Vec<u8> {
        let parsed = selfserv_language::data::accept_json(body).and_then(|json| {
            json.map_or(Ok(Value::Object(Default::default())), |json| {
                selfserv_language::data::parse_value(&json)
            })
        });
        let (Some(Self { name, .. }), Ok(Value::Object(mut details))) = (caller, parsed) else {
            return body.into();
        };
        let said = details.get("by").and_then(Value::as_str).filter(|by| by != name);
        details.insert(
            "by".into(),
            said.map_or(name.clone(), |by| format!("{name} ({by:.100})")).into(),
        );
        Value::Object(details).to_string().into()
    }
}

pub(super) struct Gate {
    node: Node,
    needs: Vec<(&'static str, Method, Need)>,
    /// With no token to show, a web page could use the API by a name that it has pointed at loopback.
    checks_host: bool,
}

pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    headers
        .get(header::CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

/// The same as for the route that does the same.
pub(super) fn need_of_grpc(path: &str) -> Need {
    use Role::{Deploy, Operate, Read, Run};
    Need::Role(match path.strip_prefix("/selfserv.v1.Selfserv/") {
        None if path.starts_with("/grpc.health.") => return Need::Nothing,
        None => &Role::ALL,
        Some("Deploy") => &[Deploy],
        Some("ListServices") => &[Read, Run, Deploy],
        Some("Start" | "Signal" | "AddElement" | "CloseElements") => &[Run],
        Some("GetInstance") => &[Read, Run, Operate],
        Some("Freeze" | "Resume" | "Cancel" | "Resolve" | "Join" | "Drain" | "Leave") => &[Operate],
        Some("ListIncidents" | "GetCatalogue") => &[Read, Operate],
        Some("GetTrace" | "Query") => &[Read],
        Some(_) => &[],
    })
}

impl Gate {
    pub fn new(node: Node, routes: &[Route]) -> Arc<Self> {
        let config = &node.parts.config;
        let is_local = config
            .listen
            .map_or_else(|| config.api.as_deref().is_some_and(is_loopback), |it| it.is_loopback());
        let needs = routes
            .iter()
            .map(|route| (route.path, route.method.clone(), route.need))
            .collect();
        Arc::new(Self {
            checks_host: is_local && config.tokens.is_empty(),
            needs,
            node,
        })
    }

    fn need_of(&self, request: &Request) -> Need {
        let method = if request.method() == Method::HEAD {
            &Method::GET
        } else {
            request.method()
        };
        match request.extensions().get::<MatchedPath>() {
            None => need_of_grpc(request.uri().path()),
            Some(matched) => {
                let route = self
                    .needs
                    .iter()
                    .find(|(path, known, _)| *path == matched.as_str() && known == method);
                route.map_or(Need::Role(&Role::ALL), |(.., need)| *need)
            }
        }
    }

    fn check_source(&self, request: &Request) -> Result<(), Problem> {
        let text = |name| {
            request
                .headers()
                .get(name)
                .map(|value| String::from_utf8_lossy(value.as_bytes()))
        };
        let host = text(header::HOST).or_else(|| request.uri().authority().map(|it| it.as_str().into()));
        let is_own = |host: &str| is_loopback(host) || Some(host) == self.node.parts.config.api.as_deref();
        if let Some(host) = host.as_ref().filter(|host| self.checks_host && !is_own(host)) {
            let why = format!(
                "the host `{host:.200}` is not this node's; with no `tokens`, it answers only to a loopback name"
            );
            return Err(ProblemKind::Forbidden.because(why));
        }
        let is_same = |origin: &str| {
            origin
                .split_once("://")
                .zip(host.as_ref())
                .is_some_and(|((_, it), host)| it.eq_ignore_ascii_case(host))
        };
        match text(header::ORIGIN).filter(|origin| !is_same(origin)) {
            Some(origin) => {
                Err(ProblemKind::Forbidden.because(format!("pages from `{origin:.200}` may not use this API")))
            }
            None => Ok(()),
        }
    }

    /// Digests are compared, so the time that this takes tells nothing of a token.
    fn token_of(&self, headers: &HeaderMap) -> Option<&Token> {
        let (scheme, token) = headers
            .get(header::AUTHORIZATION)?
            .to_str()
            .ok()?
            .trim()
            .split_once(' ')?;
        let digest: [u8; 32] = Sha256::digest(token.trim()).into();
        self.node
            .parts
            .config
            .tokens
            .iter()
            .find(|known| known.sha256 == digest && scheme.eq_ignore_ascii_case("bearer"))
    }

    fn admit(&self, request: &Request, need: Need) -> Result<Option<&Token>, Problem> {
        if need != Need::Ticket {
            self.check_source(request)?;
        }
        match (need, self.token_of(request.headers())) {
            (Need::Role(_), None) if !self.node.parts.config.tokens.is_empty() => Err(ProblemKind::Unauthenticated.because(
                match request.headers().contains_key(header::AUTHORIZATION) {
                    true => "this is not a token of this node",
                    false => "this needs a token, as `Authorization: Bearer …`, or for a command as --token or SELFSERV_TOKEN",
                },
            )),
            (Need::Role(roles), Some(token)) if !roles.iter().any(|role| token.roles.contains(role)) => {
                let roles: Vec<&str> = roles.iter().map(|role| role.name()).collect();
                Err(ProblemKind::Forbidden.because(format!("the token `{}` lacks the role `{}`", token.name, roles.join("` or `"))))
            }
            (_, token) => Ok(token),
        }
    }
}

pub(super) async fn guard(State(gate): State<Arc<Gate>>, mut request: Request, next: Next) -> Response {
    let need = gate.need_of(&request);
    let metrics = &gate.node.parts.health.metrics;
    let token = match gate.admit(&request, need) {
        Ok(token) => token,
        Err(problem) => {
            metrics.denied.fetch_add(1, Relaxed);
            return if is_grpc(request.headers()) {
                tonic::Status::from(problem).into_http()
            } else {
                problem.into_response()
            };
        }
    };
    let audited = token.filter(|_| matches!(need, Need::Role([Role::Operate | Role::Deploy])));
    let audited = audited.map(|token| {
        (
            &token.name,
            request.method().clone(),
            format!("{:.300}", request.uri().path()),
        )
    });
    if let Some(Token { name, roles, .. }) = token {
        request.extensions_mut().insert(Caller {
            name: name.clone(),
            roles: roles.clone(),
        });
    }
    let response = next.run(request).await;
    if response.status() == StatusCode::TOO_MANY_REQUESTS {
        metrics.overloaded.fetch_add(1, Relaxed);
    }
    if let Some((token, method, path)) = audited {
        tracing::info!(
            node = gate.node.name(),
            token,
            status = response.status().as_u16(),
            "`{token}` asked {method} {path}"
        );
    }
    response
}
