//! Connections to services, with or without TLS.

use super::answer::Unavailable;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

const CONNECT_TIME: Duration = Duration::from_secs(10);

pub(super) type Pool<Body> = legacy::Client<HttpsConnector<HttpConnector>, Body>;

/// Whose certificates a service may show.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Trust {
    /// It does not use TLS, so the system's certificates need not be loaded.
    Nobody,
    System,
    File(PathBuf),
}

impl Trust {
    pub fn new<'a>(ca: Option<&Path>, mut urls: impl Iterator<Item = &'a http::Uri>) -> Self {
        match ca {
            Some(path) => Self::File(path.into()),
            None if urls.any(|url| url.scheme_str() == Some("https")) => Self::System,
            None => Self::Nobody,
        }
    }
}

/// Services that trust the same authorities share their connections.
#[derive(Default)]
pub(super) struct Connections {
    http: HashMap<Trust, Pool<http_body_util::Full<bytes::Bytes>>>,
    grpc: HashMap<Trust, Pool<tonic::body::Body>>,
}

impl Connections {
    pub fn for_http(&mut self, trust: Trust) -> Result<Pool<http_body_util::Full<bytes::Bytes>>, String> {
        if !self.http.contains_key(&trust) {
            self.http.insert(trust.clone(), builder().build(connector(&trust, false)?));
        }
        Ok(self.http[&trust].clone())
    }

    pub fn for_grpc(&mut self, trust: Trust) -> Result<Pool<tonic::body::Body>, String> {
        if !self.grpc.contains_key(&trust) {
            self.grpc.insert(trust.clone(), builder().http2_only(true).build(connector(&trust, true)?));
        }
        Ok(self.grpc[&trust].clone())
    }
}

fn builder() -> legacy::Builder {
    let mut builder = legacy::Client::builder(TokioExecutor::new());
    builder.pool_timer(TokioTimer::new());
    builder
}

fn connector(trust: &Trust, is_http2: bool) -> Result<HttpsConnector<HttpConnector>, String> {
    let ca = if let Trust::File(path) = trust { Some(path.as_path()) } else { None };
    let tls = crate::security::client_tls(ca, *trust != Trust::Nobody)?;
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIME));
    let either = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
    Ok(if is_http2 { either.enable_http2().wrap_connector(tcp) } else { either.enable_http1().wrap_connector(tcp) })
}

pub(super) fn unreachable(error: &legacy::Error, url: &http::Uri) -> Unavailable {
    let is_tls = error.is_connect() && url.scheme_str() == Some("https");
    let cause = match crate::root_cause(error) {
        // The library's words have the host's name in them.
        cause if cause.contains("not valid for name") => "its certificate is for another name".into(),
        cause if cause.contains("CaUsedAsEndEntity") => {
            "it shows an authority's certificate, and needs one with CA:FALSE".into()
        }
        cause => cause,
    };
    let cause = format!("{}{cause}", if is_tls { "no TLS connection: " } else { "" });
    Unavailable { in_doubt: !error.is_connect(), ..Unavailable::because(cause) }
}
