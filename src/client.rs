//! A client of a node's HTTP API.

use crate::cli::Server;
use crate::output::Usage;
use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, Uri, request};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use serde_json::Value;
use std::io::{ErrorKind, Write};
use std::time::Duration;

/// Beyond whatever the request asks the node to wait.
const ANSWER_TIME: Duration = Duration::from_secs(120);

pub struct Client {
    base: String,
    http: legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    authorization: Option<HeaderValue>,
}

/// Text as one path segment or query value.
pub fn escaped(text: &str) -> impl std::fmt::Display {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC)
}

impl Client {
    pub fn new(Server { url, token, ca, .. }: &Server) -> Result<Self> {
        let base = if url.contains("://") {
            url.into()
        } else {
            format!("{}://{url}", if ca.is_some() { "https" } else { "http" })
        };
        let Some(uri) = base.parse::<Uri>().ok().filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")))
        else {
            bail!(Usage(format!("the server `{url}` is not a URL like http://127.0.0.1:7400")));
        };
        let tls = selfserv_node::client_tls(ca.as_deref(), uri.scheme_str() == Some("https")).map_err(Usage)?;
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let connector =
            HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().wrap_connector(tcp);
        let token = token.as_deref().map(str::trim).filter(|token| !token.is_empty());
        let authorization = token.map(|token| HeaderValue::try_from(format!("Bearer {token}"))).transpose();
        Ok(Self {
            base: base.trim_end_matches('/').into(),
            http: legacy::Client::builder(TokioExecutor::new()).build(connector),
            authorization: authorization.map_err(|_| Usage("the token has a character that no token has".into()))?,
        })
    }

    pub async fn get(&self, path: &str, wait: Option<Duration>) -> Result<Value> {
        self.send(Request::builder(), path, Bytes::new(), wait).await
    }

    pub async fn post(&self, path: &str, body: impl Into<Bytes>) -> Result<Value> {
        self.send(Request::builder().method(Method::POST), path, body.into(), None).await
    }

    /// A refusal becomes an error with the node's own words.
    pub async fn send(
        &self,
        request: request::Builder,
        path: &str,
        body: Bytes,
        wait: Option<Duration>,
    ) -> Result<Value> {
        self.json_of(self.exchange(request, path, body, wait).await?).await
    }

    /// Passes an answer on as it comes.
    pub async fn download(&self, path: &str, out: &mut impl Write) -> Result<()> {
        let mut response = self.exchange(Request::builder(), path, Bytes::new(), None).await?;
        if !response.status().is_success() {
            return self.json_of(response).await.map(drop);
        }
        let broken = || anyhow!("{} has broken its answer off, so the output is not whole", self.base);
        while let Some(frame) = tokio::time::timeout(ANSWER_TIME, response.frame()).await.map_err(|_| broken())? {
            match out.write_all(&frame.map_err(|_| broken())?.into_data().unwrap_or_default()) {
                Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
                written => written?,
            }
        }
        Ok(out.flush()?)
    }

    async fn exchange(
        &self,
        request: request::Builder,
        path: &str,
        body: Bytes,
        wait: Option<Duration>,
    ) -> Result<Response<Incoming>> {
        let base = &self.base;
        let mark = if path.contains('?') { '&' } else { '?' };
        let query = wait.map_or(String::new(), |wait| format!("{mark}wait={}ms", wait.as_millis()));
        let request = (self.authorization.iter().fold(request, |request, it| request.header("authorization", it)))
            .uri(format!("{base}{path}{query}"))
            .body(Full::new(body))
            .map_err(|error| Usage(error.to_string()))?;
        let exchange = async { anyhow::Ok(self.http.request(request).await?) };
        let exchanged = tokio::time::timeout(ANSWER_TIME + wait.unwrap_or_default(), exchange).await;
        exchanged.map_err(|_| anyhow!("{base} does not answer"))?.map_err(|error| {
            let cause = error.root_cause().to_string();
            let hint = if cause.contains("certificate") {
                "Is --ca its authority, and is this name in its certificate?"
            } else {
                "Is the node running, and is this its `api` address?"
            };
            anyhow!("cannot reach {base}: {cause}. {hint}")
        })
    }

    async fn json_of(&self, response: Response<Incoming>) -> Result<Value> {
        let (base, status) = (&self.base, response.status());
        let body = tokio::time::timeout(ANSWER_TIME, response.into_body().collect()).await.ok().and_then(Result::ok);
        let body = body.ok_or_else(|| anyhow!("{base} has broken its answer off"))?.to_bytes();
        let answer: Value = serde_json::from_slice(&body)
            .map_err(|_| anyhow!("{base} answered {status}, and not as a selfserv node does"))?;
        if !status.is_success() {
            bail!("{}", answer["detail"].as_str().map_or_else(|| format!("{base} answered {status}"), str::to_owned));
        }
        Ok(answer)
    }
}
