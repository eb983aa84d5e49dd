//! A client of a node's HTTP API.

use crate::output::Usage;
use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use http::{Method, Request, Uri, request};
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use serde_json::Value;
use std::time::Duration;

/// Beyond whatever the request asks the node to wait.
const ANSWER_TIME: Duration = Duration::from_secs(120);

pub struct Client {
    base: String,
    http: legacy::Client<HttpConnector, Full<Bytes>>,
}

/// Text as one path segment or query value.
pub fn escaped(text: &str) -> impl std::fmt::Display {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC)
}

impl Client {
    pub fn new(url: &str) -> Result<Self> {
        let base = if url.contains("://") { url.into() } else { format!("http://{url}") };
        if !base.parse::<Uri>().is_ok_and(|uri| uri.scheme_str() == Some("http")) {
            bail!(Usage(format!("the server `{url}` is not a URL like http://127.0.0.1:7400")));
        }
        Ok(Self {
            base: base.trim_end_matches('/').into(),
            http: legacy::Client::builder(TokioExecutor::new()).build_http(),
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
        let base = &self.base;
        let query = wait.map_or(String::new(), |wait| format!("?wait={}ms", wait.as_millis()));
        let request = request
            .uri(format!("{base}{path}{query}"))
            .body(Full::new(body))
            .map_err(|error| Usage(error.to_string()))?;
        let exchange = async {
            let response = self.http.request(request).await?;
            anyhow::Ok((response.status(), response.into_body().collect().await?.to_bytes()))
        };
        let exchanged = tokio::time::timeout(ANSWER_TIME + wait.unwrap_or_default(), exchange).await;
        let (status, body) = exchanged.map_err(|_| anyhow!("{base} does not answer"))?.map_err(|error| {
            anyhow!("cannot reach {base}: {}. Is the node running, and is this its `api` address?", error.root_cause())
        })?;
        let answer: Value = serde_json::from_slice(&body)
            .map_err(|_| anyhow!("{base} answered {status}, and not as a selfserv node does"))?;
        if !status.is_success() {
            bail!("{}", answer["detail"].as_str().map_or_else(|| format!("{base} answered {status}"), str::to_owned));
        }
        Ok(answer)
    }
}
