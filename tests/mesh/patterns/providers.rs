//! The providers' HTTP services. A call stays open until the test answers it or its node hangs up.

use axum::extract::{Path, State};
use axum::{Router, routing::post};
use bytes::Bytes;
use http::HeaderMap;
use std::sync::{Arc, Mutex};
use tokio::sync::oneshot;

struct Call {
    /// Tells the instances apart.
    trace: String,
    /// The service, and then the request without its quotes unless it is `{}`.
    label: String,
    answer: Option<oneshot::Sender<()>>,
}

impl Call {
    fn is_open_in(&self, trace: &str) -> bool {
        self.trace == trace && self.answer.as_ref().is_some_and(|answer| !answer.is_closed())
    }
}

#[derive(Clone)]
pub struct Providers {
    port: u16,
    calls: Arc<Mutex<Vec<Call>>>,
}

async fn echo(State(providers): State<Providers>, Path(name): Path<String>, headers: HeaderMap, body: Bytes) -> Bytes {
    let trace = headers["traceparent"]
        .to_str()
        .unwrap()
        .split('-')
        .nth(1)
        .unwrap()
        .into();
    let request = String::from_utf8_lossy(&body).replace('"', "");
    let label = if request == "{}" {
        name
    } else {
        format!("{name} {request}")
    };
    let (answer, answered) = oneshot::channel();
    providers.calls.lock().unwrap().push(Call {
        trace,
        label,
        answer: Some(answer),
    });
    let _ = answered.await;
    body
}

impl Providers {
    pub async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let providers = Self {
            port: listener.local_addr().unwrap().port(),
            calls: Arc::default(),
        };
        let router = Router::new().route("/{name}", post(echo)).with_state(providers.clone());
        tokio::spawn(axum::serve(listener, router).into_future());
        providers
    }

    pub fn url(&self, name: &str) -> String {
        format!("http://127.0.0.1:{}/{name}", self.port)
    }

    /// Sorted.
    pub fn open(&self, trace: &str) -> Vec<String> {
        let calls = self.calls.lock().unwrap();
        let mut open: Vec<_> = calls
            .iter()
            .filter(|call| call.is_open_in(trace))
            .map(|call| call.label.clone())
            .collect();
        open.sort();
        open
    }

    pub fn seen(&self, trace: &str) -> Vec<String> {
        self.calls
            .lock()
            .unwrap()
            .iter()
            .filter(|call| call.trace == trace)
            .map(|call| call.label.clone())
            .collect()
    }

    /// False if no such call is open.
    pub fn answer(&self, trace: &str, label: &str) -> bool {
        let mut calls = self.calls.lock().unwrap();
        let call = calls
            .iter_mut()
            .find(|call| call.is_open_in(trace) && call.label == label);
        call.and_then(|call| call.answer.take())
            .is_some_and(|answer| answer.send(()).is_ok())
    }
}
