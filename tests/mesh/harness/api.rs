//! A client of a node's HTTP API.

use super::{PATIENCE, until};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use serde_json::{Value, json};
use std::path::Path;

pub struct Answer {
    pub code: u16,
    pub headers: http::HeaderMap,
    pub text: String,
    pub json: Value,
}

/// A client of one node.
#[derive(Clone)]
pub struct Api {
    pub address: String,
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    scheme: &'static str,
    token: Option<String>,
}

impl Api {
    pub fn at(address: String) -> Self {
        Self::trusting(address, None)
    }

    /// Over TLS, if there is an authority.
    pub fn trusting(address: String, ca: Option<&Path>) -> Self {
        let tls = HttpsConnectorBuilder::new().with_tls_config(selfserv_node::client_tls(ca, false).unwrap());
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        // No pooling: a connection to a killed node would fail the first request to its successor.
        let client = Client::builder(TokioExecutor::new())
            .pool_max_idle_per_host(0)
            .build(tls.https_or_http().enable_http1().wrap_connector(tcp));
        Self {
            address,
            client,
            scheme: if ca.is_some() { "https" } else { "http" },
            token: None,
        }
    }

    pub fn showing(&self, token: &str) -> Self {
        Self {
            token: Some(format!("Bearer {token}")),
            ..self.clone()
        }
    }

    /// Nothing if the node cannot be reached.
    pub async fn try_send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> Option<Answer> {
        let request = http::Request::builder()
            .method(method)
            .uri(format!("{}://{}{path}", self.scheme, self.address));
        let request = self
            .token
            .iter()
            .fold(request, |request, token| request.header("authorization", token));
        let request = headers
            .iter()
            .fold(request, |request, (name, value)| request.header(*name, *value));
        let (head, body) = self
            .client
            .request(request.body(Full::new(body.into())).unwrap())
            .await
            .ok()?
            .into_parts();
        let text = String::from_utf8(body.collect().await.ok()?.to_bytes().into()).unwrap();
        Some(Answer {
            code: head.status.as_u16(),
            headers: head.headers,
            json: serde_json::from_str(&text).unwrap_or_default(),
            text,
        })
    }

    pub async fn get(&self, path: &str) -> Answer {
        self.try_send("GET", path, &[], "").await.expect("the node answers")
    }

    pub async fn post(&self, path: &str, body: impl Into<Bytes>) -> Answer {
        self.try_send("POST", path, &[], body).await.expect("the node answers")
    }

    async fn accepted(&self, path: &str, body: String) -> Value {
        let answer = self.post(path, body).await;
        assert!(
            answer.code < 300,
            "{path}: {}",
            answer.json["detail"].as_str().unwrap_or(&answer.text)
        );
        answer.json
    }

    pub async fn deploy(&self, definition: &str) -> Value {
        self.accepted("/v1/services", definition.into()).await
    }

    /// Starts the service `s`, and gives the instance's id.
    pub async fn start(&self, input: Value) -> String {
        self.accepted("/v1/services/s/instances", input.to_string()).await["id"]
            .as_str()
            .unwrap()
            .into()
    }

    pub async fn run(&self, input: Value) -> Value {
        self.end(&self.start(input).await).await
    }

    /// Waits for the instance to end.
    pub async fn end(&self, id: &str) -> Value {
        let instance = self
            .get(&format!("/v1/instances/{id}?wait={}s", PATIENCE.as_secs()))
            .await
            .json;
        assert!(instance["ended_at"].is_number(), "{instance}");
        instance
    }

    pub async fn output(&self, id: &str) -> Value {
        let instance = self.end(id).await;
        assert_eq!(instance["status"], "completed", "{instance}");
        instance["output"].clone()
    }

    /// Runs an instance that is to fail, and gives its fault.
    pub async fn fault(&self, input: Value) -> Value {
        let instance = self.run(input).await;
        assert_eq!(instance["status"], "failed", "{instance}");
        instance["fault"].clone()
    }

    /// Runs an instance that is to complete, and gives its output.
    pub async fn result(&self, input: Value) -> Value {
        self.output(&self.start(input).await).await
    }

    pub async fn status(&self, id: &str) -> Value {
        self.get(&format!("/v1/instances/{id}")).await.json["status"].clone()
    }

    pub async fn signal(&self, id: &str, name: &str, payload: Value) {
        self.accepted(&format!("/v1/instances/{id}/signals/{name}"), payload.to_string())
            .await;
    }

    pub async fn command(&self, id: &str, command: &str) {
        self.accepted(&format!("/v1/instances/{id}/{command}"), String::new())
            .await;
    }

    pub async fn freeze(&self, id: &str) {
        self.command(id, "freeze").await;
        until("the freeze", async || self.status(id).await == "frozen").await;
    }

    pub async fn rows(&self, sql: &str) -> Value {
        self.accepted("/v1/query", json!({"sql": sql}).to_string()).await["rows"].clone()
    }

    pub async fn until_rows(&self, sql: &str, expected: Value) {
        until(sql, async || self.rows(sql).await == expected).await;
    }

    pub async fn metric(&self, name: &str) -> u64 {
        let text = self.get("/metrics").await.text;
        text.lines()
            .find_map(|line| line.strip_prefix(&format!("selfserv_{name} ")))
            .map_or(0, |value| value.parse().unwrap())
    }

    pub async fn until_ready(&self) {
        until("readiness", async || {
            self.try_send("GET", "/readyz", &[], "")
                .await
                .is_some_and(|answer| answer.code == 200)
        })
        .await;
    }
}
