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
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Beyond whatever the request asks the node to wait.
const ANSWER_TIME: Duration = Duration::from_secs(120);
/// How long a command is repeated once it is unsure whether it took effect, and how often.
const RETRY_TIME: Duration = Duration::from_secs(15);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

pub struct Client {
    base: String,
    http: legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    authorization: Option<HeaderValue>,
    /// The user's, or else one made up for this run.
    key: String,
    commands_given: AtomicUsize,
}

/// A request that was neither answered nor refused for good.
#[derive(Debug)]
struct Unsettled {
    cause: String,
    may_have_acted: bool,
}

impl Unsettled {
    fn after_sending(cause: String) -> Self {
        Self {
            cause,
            may_have_acted: true,
        }
    }
}

impl std::fmt::Display for Unsettled {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.cause)
    }
}

impl std::error::Error for Unsettled {}

/// Text as one path segment or query value.
pub fn escaped(text: &str) -> impl std::fmt::Display {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC)
}

impl Client {
    pub fn new(
        Server {
            url, token, ca, key, ..
        }: &Server,
    ) -> Result<Self> {
        let base = if url.contains("://") {
            url.into()
        } else {
            format!("{}://{url}", if ca.is_some() { "https" } else { "http" })
        };
        let Some(uri) = base
            .parse::<Uri>()
            .ok()
            .filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")))
        else {
            bail!(Usage(format!(
                "the server `{url}` is not a URL like http://127.0.0.1:7400"
            )));
        };
        let tls = selfserv_node::client_tls(ca.as_deref(), uri.scheme_str() == Some("https")).map_err(Usage)?;
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        let token = token.as_deref().map(str::trim).filter(|token| !token.is_empty());
        let authorization = token
            .map(|token| HeaderValue::try_from(format!("Bearer {token}")))
            .transpose();
        Ok(Self {
            key: key.clone().unwrap_or_else(|| format!("{:032x}", fastrand::u128(..))),
            commands_given: AtomicUsize::new(0),
            base: base.trim_end_matches('/').into(),
            http: legacy::Client::builder(TokioExecutor::new()).build(connector),
            authorization: authorization.map_err(|_| Usage("the token has a character that no token has".into()))?,
        })
    }

    pub async fn get(&self, path: &str, wait: Option<Duration>) -> Result<Value> {
        self.send(Request::builder(), path, Bytes::new(), wait).await
    }

    pub async fn query(&self, sql: &str) -> Result<Value> {
        let body = serde_json::json!({"sql": sql}).to_string().into();
        self.send(Request::builder().method(Method::POST), "/v1/query", body, None)
            .await
    }

    pub async fn post(&self, path: &str, body: impl Into<Bytes>) -> Result<Value> {
        self.command(Method::POST, path, body.into(), None).await
    }

    /// For a command that is given again only to see how far it has got. Under a key it would get its first answer.
    pub async fn poll(&self, method: Method, path: &str) -> Result<Value> {
        self.send(Request::builder().method(method), path, Bytes::new(), None)
            .await
    }

    /// For a request that changes something. If its outcome is unknown, it is repeated under the same idempotency key.
    pub async fn command(&self, method: Method, path: &str, body: Bytes, wait: Option<Duration>) -> Result<Value> {
        // One run may give several commands, as when it deploys several files.
        let key = match self.commands_given.fetch_add(1, Relaxed) {
            0 => self.key.clone(),
            earlier => format!("{}#{}", self.key, earlier + 1),
        };
        let key =
            HeaderValue::from_bytes(key.as_bytes()).map_err(|_| Usage("the key has a control character".into()))?;
        let attempt = async || {
            let request = Request::builder()
                .method(method.clone())
                .header("idempotency-key", &key);
            self.send(request, path, body.clone(), wait).await
        };
        let mut failure = match attempt().await {
            Err(failure) if failure.downcast_ref::<Unsettled>().is_some_and(|it| it.may_have_acted) => failure,
            outcome => return outcome,
        };
        let deadline = Instant::now() + RETRY_TIME;
        while Instant::now() < deadline {
            tokio::time::sleep(RETRY_PAUSE).await;
            match self.get("/v1/caller", None).await {
                Ok(caller) if caller["honours_keys"] == true => {}
                // A node of release 0.1.0 would count a repeat as another command.
                Ok(_) => bail!("{failure}\nThe command may have taken effect"),
                Err(_) => continue,
            }
            match attempt().await {
                Err(again) if again.is::<Unsettled>() => failure = again,
                outcome => return outcome,
            }
        }
        bail!(
            "{failure}\nThe command may have taken effect. It is safe to run it again with --key {}",
            self.key
        )
    }

    /// A refusal becomes an error with the node's own words.
    async fn send(&self, request: request::Builder, path: &str, body: Bytes, wait: Option<Duration>) -> Result<Value> {
        self.json_of(self.exchange(request, path, body, wait).await?).await
    }

    /// Passes an answer on as it comes.
    pub async fn download(&self, path: &str, out: &mut impl Write) -> Result<()> {
        let mut response = self.exchange(Request::builder(), path, Bytes::new(), None).await?;
        if !response.status().is_success() {
            return self.json_of(response).await.map(drop);
        }
        let broken = || anyhow!("{} has broken its answer off, so the output is not whole", self.base);
        while let Some(frame) = tokio::time::timeout(ANSWER_TIME, response.frame())
            .await
            .map_err(|_| broken())?
        {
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
        let request = (self
            .authorization
            .iter()
            .fold(request, |request, it| request.header("authorization", it)))
        .header("user-agent", concat!("selfserv/", env!("CARGO_PKG_VERSION")))
        .uri(format!("{base}{path}{query}"))
        .body(Full::new(body))
        .map_err(|error| Usage(error.to_string()))?;
        let exchanged = tokio::time::timeout(ANSWER_TIME + wait.unwrap_or_default(), self.http.request(request)).await;
        exchanged
            .map_err(|_| Unsettled::after_sending(format!("{base} does not answer")))?
            .map_err(|error| {
                let may_have_acted = !error.is_connect();
                let cause = anyhow!(error).root_cause().to_string();
                let hint = if cause.contains("certificate") {
                    "Is --ca its authority, and is this name in its certificate?"
                } else {
                    "Is the node running, and is this its `api` address?"
                };
                Unsettled {
                    cause: format!("cannot reach {base}: {cause}. {hint}"),
                    may_have_acted,
                }
                .into()
            })
    }

    async fn json_of(&self, response: Response<Incoming>) -> Result<Value> {
        let base = &self.base;
        let status = response.status();
        let body = tokio::time::timeout(ANSWER_TIME, response.into_body().collect())
            .await
            .ok()
            .and_then(Result::ok);
        let body = body
            .ok_or_else(|| Unsettled::after_sending(format!("{base} has broken its answer off")))?
            .to_bytes();
        let answer = serde_json::from_slice::<Value>(&body).ok();
        let cause = match answer {
            Some(answer) if status.is_success() => return Ok(answer),
            Some(answer) => answer["detail"]
                .as_str()
                .map_or_else(|| format!("{base} answered {status}"), str::to_owned),
            None => format!("{base} answered {status}, and not as a selfserv node does"),
        };
        // A node says 503 when it cannot tell what became of a request, and a proxy before it has all three.
        if (502..=504).contains(&status.as_u16()) {
            bail!(Unsettled::after_sending(cause));
        }
        bail!(cause)
    }
}
