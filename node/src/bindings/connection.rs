//! Connections to services, with or without TLS.

use super::answer::{Fate, Unavailable};
use crate::health::lock;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

const CONNECT_TIME: Duration = Duration::from_secs(10);
/// TCP's probes keep a quiet connection open through a firewall, and find out if its other end has gone. HTTP/2's
/// pings would do the same, but gRPC servers hang up on a client that sends them during a long call.
const KEEPALIVE: Duration = Duration::from_secs(15);
const KEEPALIVE_PROBES: u32 = 3;

type Connector = HttpsConnector<HttpConnector>;
pub(super) type Channel<Body> = legacy::Client<Connector, Body>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Protocol {
    Http1,
    Http2,
}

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

/// Services that trust the same authorities share the loading of them.
#[derive(Default)]
pub(super) struct Connections(HashMap<(Trust, Protocol), Connector>);

impl Connections {
    pub fn pool<Body>(&mut self, trust: Trust, protocol: Protocol) -> Result<Pool<Body>, String> {
        let kind = (trust, protocol);
        if !self.0.contains_key(&kind) {
            self.0.insert(kind.clone(), connector(&kind.0, protocol)?);
        }
        Ok(Pool {
            connector: self.0[&kind].clone(),
            protocol,
            open: Mutex::default(),
        })
    }
}

/// One service's connections. A dead one can look alive for ever, so a request that goes unanswered ends their use,
/// unless they have answered another since it began. The requests that are on them carry on.
pub(super) struct Pool<Body> {
    connector: Connector,
    protocol: Protocol,
    /// With the time at which they were opened or last answered.
    open: Mutex<Option<(Channel<Body>, Instant)>>,
}

/// One request's use of a pool.
pub(super) struct Exchange<'a, Body> {
    pub channel: Channel<Body>,
    pool: &'a Pool<Body>,
    began: Instant,
    is_answered: bool,
}

impl<Body: hyper::body::Body<Data: Send> + Send> Pool<Body> {
    pub fn exchange(&self) -> Exchange<'_, Body> {
        let began = Instant::now();
        let mut open = lock(&self.open);
        let (channel, _) = open.get_or_insert_with(|| {
            let mut builder = legacy::Client::builder(TokioExecutor::new());
            builder
                .pool_timer(TokioTimer::new())
                .http2_only(self.protocol == Protocol::Http2);
            (builder.build(self.connector.clone()), began)
        });
        Exchange {
            channel: channel.clone(),
            pool: self,
            began,
            is_answered: false,
        }
    }
}

impl<Body> Exchange<'_, Body> {
    pub fn answered(mut self) {
        self.is_answered = true;
    }
}

impl<Body> Drop for Exchange<'_, Body> {
    fn drop(&mut self) {
        let mut open = lock(&self.pool.open);
        match &mut *open {
            Some((_, alive_at)) if self.is_answered => *alive_at = Instant::now(),
            Some((_, alive_at)) if *alive_at <= self.began => *open = None,
            _ => {}
        }
    }
}

fn connector(trust: &Trust, protocol: Protocol) -> Result<Connector, String> {
    let ca = if let Trust::File(path) = trust {
        Some(path.as_path())
    } else {
        None
    };
    let tls = crate::security::client_tls(ca, *trust != Trust::Nobody)?;
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIME));
    tcp.set_keepalive(Some(KEEPALIVE));
    tcp.set_keepalive_interval(Some(KEEPALIVE));
    tcp.set_keepalive_retries(Some(KEEPALIVE_PROBES));
    let either = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
    Ok(match protocol {
        Protocol::Http1 => either.enable_http1().wrap_connector(tcp),
        Protocol::Http2 => either.enable_http2().wrap_connector(tcp),
    })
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
    Unavailable::new(
        if error.is_connect() {
            Fate::Untouched
        } else {
            Fate::CutOff
        },
        cause,
    )
}
