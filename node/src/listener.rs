//! Serves a router on a socket, with or without TLS. Both the API and the peers' port use it.

use crate::security::{Chain, Credentials, Side};
use axum::Router;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

/// Further ones wait in the system's backlog.
const MAX_CONNECTIONS: usize = 20_000;
const GREETING_TIME: Duration = Duration::from_secs(10);
/// For the head of the next request.
const IDLE_TIME: Duration = Duration::from_secs(120);
const MAX_HEAD_BYTES: usize = 128 << 10;
const PING_INTERVAL: Duration = Duration::from_secs(10);
const PEER_WINDOW_BYTES: u32 = 4 << 20;

#[derive(Clone)]
pub(crate) struct Server {
    pub router: Router,
    pub side: Side,
    pub credentials: Option<Arc<Credentials>>,
    pub stopped: CancellationToken,
}

impl Server {
    /// Returns when the node has stopped and its connections have closed.
    pub async fn serve(self, listener: TcpListener) {
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let connections = TaskTracker::new();
        let next = async || (room.clone().acquire_owned().await, listener.accept().await);
        while let Some((place, accepted)) = self.stopped.run_until_cancelled(next()).await {
            match accepted {
                Ok((stream, _)) => {
                    let server = self.clone();
                    connections.spawn(async move { (server.greet(stream).await, drop(place)) });
                }
                // Most likely there are no more files to be had.
                Err(error) => {
                    tracing::warn!("a connection could not be accepted: {error}");
                    tokio::time::sleep(Duration::from_millis(500)).await;
                }
            }
        }
        drop(listener);
        connections.close();
        connections.wait().await;
    }

    async fn greet(self, stream: TcpStream) -> Option<()> {
        let (_, mut first) = (stream.set_nodelay(true), [0]);
        self.stopped
            .run_until_cancelled(timeout(GREETING_TIME, stream.peek(&mut first)))
            .await?
            .ok()?
            .ok()?;
        match &self.credentials {
            None => self.converse(stream, None).await,
            // A TLS record starts with its type, and an HTTP method with a capital.
            Some(_) if first[0].is_ascii_uppercase() && self.side == Side::Clients => {
                let refusal = crate::ProblemKind::BadRequest.because("this node speaks only HTTPS");
                Self {
                    router: Router::new().fallback(async move || refusal),
                    ..self
                }
                .converse(stream, None)
                .await
            }
            Some(credentials) => {
                let handshake = timeout(GREETING_TIME, credentials.accept(stream, self.side))
                    .await
                    .ok()?;
                let stream = handshake
                    .inspect_err(|error| tracing::debug!("a TLS handshake failed: {error}"))
                    .ok()?;
                let chain = stream
                    .get_ref()
                    .1
                    .peer_certificates()
                    .map(|chain| chain.iter().cloned().collect());
                Box::pin(self.converse(stream, chain)).await
            }
        }
        Some(())
    }

    async fn converse(self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, chain: Option<Chain>) {
        let mut builder = auto::Builder::new(TokioExecutor::new());
        builder
            .http1()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE_TIME)
            .max_buf_size(MAX_HEAD_BYTES);
        builder
            .http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_INTERVAL);
        if self.side == Side::Peers {
            builder
                .http2()
                .initial_stream_window_size(PEER_WINDOW_BYTES)
                .initial_connection_window_size(PEER_WINDOW_BYTES);
        }
        let router = TowerToHyperService::new(self.router);
        let service = service_fn(move |mut request: http::Request<hyper::body::Incoming>| {
            for chain in chain.iter() {
                drop(request.extensions_mut().insert(chain.clone()));
            }
            router.call(request)
        });
        let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
        if self.stopped.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
}
