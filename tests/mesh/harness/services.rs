//! The providers' HTTP services. They echo unless scripted, and remember every request.

use super::until;
use axum::extract::{DefaultBodyLimit, Path, State};
use axum::response::{IntoResponse, Response};
use axum::{Router, routing::post};
use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::watch;

#[derive(Clone, Default)]
pub struct Reply {
    pub status: Option<u16>,
    /// The request, if there is none.
    pub body: Option<String>,
    pub headers: Vec<(&'static str, String)>,
}

impl Reply {
    pub fn of(status: u16, body: &str) -> Self {
        Self {
            status: Some(status),
            body: Some(body.into()),
            headers: Vec::new(),
        }
    }

    pub fn fault(kind: &str) -> Self {
        Self::of(422, &serde_json::json!({"type": kind}).to_string())
    }

    /// A 503 that says that nothing was done.
    pub fn busy() -> Self {
        Self::of(503, "").with("retry-after", "0")
    }

    pub fn with(mut self, name: &'static str, value: &str) -> Self {
        self.headers.push((name, value.into()));
        self
    }
}

#[derive(Clone)]
pub struct Request {
    pub key: String,
    pub headers: HeaderMap,
    pub body: Value,
    pub at: Instant,
}

#[derive(Default)]
struct Shared {
    scripts: Mutex<BTreeMap<String, Vec<Reply>>>,
    requests: Mutex<BTreeMap<String, Vec<Request>>>,
    held: watch::Sender<BTreeSet<String>>,
}

#[derive(Clone)]
pub struct Services {
    port: u16,
    shared: Arc<Shared>,
}

async fn answer(
    State(shared): State<Arc<Shared>>,
    Path(name): Path<String>,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let key = headers["idempotency-key"].to_str().unwrap().into();
    let request = Request {
        key,
        headers,
        body: serde_json::from_slice(&body).unwrap(),
        at: Instant::now(),
    };
    shared
        .requests
        .lock()
        .unwrap()
        .entry(name.clone())
        .or_default()
        .push(request);
    let next = |script: &mut Vec<Reply>| {
        if script.len() > 1 {
            script.remove(0)
        } else {
            script[0].clone()
        }
    };
    let reply = shared
        .scripts
        .lock()
        .unwrap()
        .get_mut(&name)
        .map(next)
        .unwrap_or_default();
    shared
        .held
        .subscribe()
        .wait_for(|held| !held.contains(&name))
        .await
        .unwrap();
    let status = StatusCode::from_u16(reply.status.unwrap_or(200)).unwrap();
    (
        status,
        axum::response::AppendHeaders(reply.headers),
        reply.body.map_or(body, Bytes::from),
    )
        .into_response()
}

impl Services {
    pub async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let services = Self {
            port: listener.local_addr().unwrap().port(),
            shared: Arc::default(),
        };
        let router = Router::new()
            .route("/{name}", post(answer))
            .layer(DefaultBodyLimit::disable());
        tokio::spawn(axum::serve(listener, router.with_state(services.shared.clone())).into_future());
        services
    }

    pub fn url(&self, name: &str) -> String {
        format!("http://127.0.0.1:{}/{name}", self.port)
    }

    /// The last reply repeats.
    pub fn script(&self, name: &str, replies: impl Into<Vec<Reply>>) {
        self.shared.scripts.lock().unwrap().insert(name.into(), replies.into());
    }

    /// The service answers nothing until it is released.
    pub fn hold(&self, name: &str) {
        self.shared.held.send_if_modified(|held| held.insert(name.into()));
    }

    pub fn release(&self, name: &str) {
        self.shared.held.send_if_modified(|held| held.remove(name));
    }

    pub fn requests(&self, name: &str) -> Vec<Request> {
        self.shared
            .requests
            .lock()
            .unwrap()
            .get(name)
            .cloned()
            .unwrap_or_default()
    }

    /// The body of the first request with each key.
    pub fn calls(&self, name: &str) -> Vec<Value> {
        let mut keys = BTreeSet::new();
        self.requests(name)
            .into_iter()
            .filter(|request| keys.insert(request.key.clone()))
            .map(|request| request.body)
            .collect()
    }

    /// The name of each call so far, in order and with spaces between. They are then forgotten, as are the scripts.
    pub fn take_story(&self) -> String {
        self.shared.scripts.lock().unwrap().clear();
        let requests = std::mem::take(&mut *self.shared.requests.lock().unwrap());
        let mut all: Vec<_> = requests
            .iter()
            .flat_map(|(name, own)| own.iter().map(move |it| (it.at, &it.key, name.as_str())))
            .collect();
        all.sort();
        let mut seen = BTreeSet::new();
        all.into_iter()
            .filter(|(_, key, _)| seen.insert(*key))
            .map(|(.., name)| name)
            .collect::<Vec<_>>()
            .join(" ")
    }

    pub async fn called(&self, name: &str) {
        self.called_times(name, 1).await;
    }

    pub async fn called_times(&self, name: &str, count: usize) {
        until(name, async || self.calls(name).len() >= count).await;
    }

    /// Gives the services time to be called, and checks that they were not.
    pub async fn quiet(&self, names: &[&str]) {
        tokio::time::sleep(Duration::from_millis(300)).await;
        for name in names {
            assert!(self.calls(name).is_empty(), "`{name}` was called");
        }
    }
}
