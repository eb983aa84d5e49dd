//! Sends a node's spans to an OpenTelemetry collector, as the standard `OTEL_*` variables say.
//!
//! The spans are made by the coordinators, with ids that other nodes can work out. So the SDK's tracer has no part,
//! and they go straight to its exporter.

use crate::health::{Health, lock};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder, builderstates::WantsSchemes};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use opentelemetry::trace::{self, SpanContext, SpanId, SpanKind, TraceContextExt, TraceFlags, TraceId};
use opentelemetry::{Context, InstrumentationScope, KeyValue};
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{
    OTEL_EXPORTER_OTLP_TIMEOUT_DEFAULT, Protocol, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{Config, SamplingDecision, ShouldSample, SpanData, SpanExporter as _};
use selfserv_coordinator::span::Span;
use selfserv_proto::flow::Header;
use selfserv_proto::trace::Status;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};
use tokio::sync::mpsc;
use tonic::transport::{Channel, Endpoint};

const PART: &str = "the OpenTelemetry collector";
/// What a stopping node gives the collector.
const FAREWELL: Duration = Duration::from_secs(2);

pub(crate) struct Spans {
    /// Spans for which it has no room are counted, and dropped.
    queue: Option<mpsc::Sender<Span>>,
    sampler: Box<dyn ShouldSample>,
    health: Arc<Health>,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(format!("OTEL_{name}"))
        .ok()
        .map(|value| value.trim().to_owned())
        .filter(|value| !value.is_empty())
}

/// The one for traces comes before the general one.
fn exporter_variable(name: &str) -> Option<String> {
    variable(&format!("EXPORTER_OTLP_TRACES_{name}")).or_else(|| variable(&format!("EXPORTER_OTLP_{name}")))
}

fn number(name: &str, usual: u64) -> u64 {
    variable(name)
        .and_then(|text| text.parse().ok())
        .unwrap_or(usual)
        .clamp(1, 1 << 24)
}

impl Spans {
    /// Nothing is sent unless an endpoint is set, or `OTEL_TRACES_EXPORTER` is `otlp`.
    pub fn start(node: &str, health: &Arc<Health>) -> Result<Self, String> {
        let is_wanted = match variable("TRACES_EXPORTER").as_deref() {
            _ if variable("SDK_DISABLED").is_some_and(|it| it.eq_ignore_ascii_case("true")) => false,
            None => exporter_variable("ENDPOINT").is_some(),
            Some("otlp") => true,
            Some("none") => false,
            Some(other) => return Err(format!("OTEL_TRACES_EXPORTER is `{other}`; it can be `otlp` or `none`")),
        };
        let mut this = Self {
            queue: None,
            sampler: Config::default().sampler,
            health: health.clone(),
        };
        if is_wanted {
            let last_failure = LastFailure::default();
            let exporter = exporter(node, &last_failure)
                .map_err(|cause| format!("the OTEL_ variables cannot be used: {cause}"))?;
            let (queue, spans) = mpsc::channel(number("BSP_MAX_QUEUE_SIZE", 65_536) as usize);
            health
                .leaving
                .spawn(export(exporter, last_failure, spans, health.clone()));
            this.queue = Some(queue);
        }
        Ok(this)
    }

    pub fn are_recorded(&self) -> bool {
        self.queue.is_some()
    }

    pub fn record(&self, spans: Vec<Span>) {
        let lost = spans
            .into_iter()
            .map(|span| self.queue.as_ref().is_some_and(|queue| queue.try_send(span).is_err()));
        self.health
            .metrics
            .lost_spans
            .fetch_add(lost.map(u64::from).sum(), Relaxed);
    }

    /// The part of a new instance's header that continues the caller's W3C trace context, or starts one.
    pub fn continue_from(&self, traceparent: Option<&str>) -> Header {
        let caller = traceparent.and_then(parse_traceparent);
        let trace = caller
            .as_ref()
            .map_or_else(|| fastrand::u128(1..).into(), SpanContext::trace_id);
        let parent_span = caller
            .as_ref()
            .map_or(0, |caller| u64::from_be_bytes(caller.span_id().to_bytes()));
        let context = caller.map(|caller| Context::new().with_remote_span_context(caller));
        let decision = self
            .sampler
            .should_sample(context.as_ref(), trace, "", &SpanKind::Server, &[], &[])
            .decision;
        let is_unsampled = decision != SamplingDecision::RecordAndSample;
        Header {
            trace_id: trace.to_bytes().to_vec().into(),
            parent_span,
            is_unsampled,
            ..Header::default()
        }
    }
}

fn parse_traceparent(text: &str) -> Option<SpanContext> {
    let mut parts = text.trim().split('-');
    let mut next = |digits| {
        parts
            .next()
            .filter(|it| it.len() == digits)
            .and_then(|it| u128::from_str_radix(it, 16).ok())
    };
    let (_, trace, span, flags) = (
        next(2).filter(|version| *version != 0xff)?,
        next(32)?,
        next(16)?,
        next(2)?,
    );
    let context = SpanContext::new(
        trace.into(),
        (span as u64).into(),
        TraceFlags::new(flags as u8),
        true,
        Default::default(),
    );
    Some(context).filter(SpanContext::is_valid)
}

fn exporter(node: &str, last_failure: &LastFailure) -> Result<SpanExporter, String> {
    let mut exporter = match exporter_variable("PROTOCOL").as_deref() {
        Some("grpc") => grpc_exporter()?,
        None | Some("http/protobuf") => http_exporter(last_failure.clone())?,
        Some(other) => {
            return Err(format!(
                "the protocol is `{other}`; it can be `http/protobuf` or `grpc`"
            ));
        }
    };
    let is_named = variable("SERVICE_NAME").is_some()
        || variable("RESOURCE_ATTRIBUTES").is_some_and(|it| it.contains("service.name="));
    let name = (!is_named).then(|| KeyValue::new("service.name", node.to_owned()));
    let own = name
        .into_iter()
        .chain([KeyValue::new("selfserv.node", node.to_owned())]);
    exporter.set_resource(&Resource::builder().with_attributes(own).build());
    Ok(exporter)
}

/// The endpoint as a URL, if it is to be reached with TLS.
fn tls_endpoint() -> Option<String> {
    let endpoint = exporter_variable("ENDPOINT")?;
    let is_insecure = exporter_variable("INSECURE").is_some_and(|it| it.eq_ignore_ascii_case("true"));
    match endpoint.split_once("://") {
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => Some(format!("https://{rest}")),
        // The standard lets a gRPC endpoint leave its scheme out.
        None if !is_insecure => Some(format!("https://{endpoint}")),
        _ => None,
    }
}

/// Trusts the authorities in the `CERTIFICATE` file, or else the system's.
fn connector() -> Result<HttpsConnectorBuilder<WantsSchemes>, String> {
    let file = exporter_variable("CERTIFICATE");
    let tls = crate::security::client_tls(file.as_deref().map(Path::new), tls_endpoint().is_some())?;
    Ok(HttpsConnectorBuilder::new().with_tls_config(tls))
}

fn grpc_exporter() -> Result<SpanExporter, String> {
    let mut builder = SpanExporter::builder().with_tonic();
    // The library's own channel trusts no authority, and reads no `CERTIFICATE` variable.
    if let Some(url) = tls_endpoint() {
        let endpoint = Endpoint::from_shared(url).map_err(|_| "the endpoint is not a URL")?;
        let milliseconds = exporter_variable("TIMEOUT").and_then(|text| text.parse().ok());
        let endpoint = endpoint.timeout(milliseconds.map_or(OTEL_EXPORTER_OTLP_TIMEOUT_DEFAULT, Duration::from_millis));
        builder = builder.with_channel(Channel::new(connector()?.https_only().enable_http2().build(), endpoint));
    }
    builder.build().map_err(|error| error.to_string())
}

fn http_exporter(last_failure: LastFailure) -> Result<SpanExporter, String> {
    let connector = connector()?.https_or_http().enable_http1().build();
    let client = Client::builder(hyper_util::rt::TokioExecutor::new()).build(connector);
    let builder = SpanExporter::builder()
        .with_http()
        .with_http_client(Collector { client, last_failure });
    builder
        .with_protocol(Protocol::HttpBinary)
        .build()
        .map_err(|error| error.to_string())
}

async fn export(
    exporter: SpanExporter,
    last_failure: LastFailure,
    mut queue: mpsc::Receiver<Span>,
    health: Arc<Health>,
) {
    let most = number("BSP_MAX_EXPORT_BATCH_SIZE", 512) as usize;
    let delay = number("BSP_SCHEDULE_DELAY", 1000);
    let time = number("BSP_EXPORT_TIMEOUT", 10_000);
    let work = async {
        while !(health.stopped.is_cancelled() && queue.is_empty()) {
            if queue.len() < most {
                health
                    .stopped
                    .run_until_cancelled(tokio::time::sleep(Duration::from_millis(delay)))
                    .await;
            }
            let batch: Vec<SpanData> = std::iter::from_fn(|| queue.try_recv().ok())
                .take(most)
                .map(span_data)
                .collect();
            let Some(count) = std::num::NonZero::new(batch.len() as u64) else {
                continue;
            };
            let cause = match tokio::time::timeout(Duration::from_millis(time), exporter.export(batch)).await {
                Ok(Ok(())) => None,
                Ok(Err(error)) => Some(lock(&last_failure).take().unwrap_or_else(|| error.to_string())),
                Err(_) => Some("it does not answer".into()),
            };
            health
                .metrics
                .lost_spans
                .fetch_add(if cause.is_some() { count.get() } else { 0 }, Relaxed);
            health.set_notice(
                PART,
                cause.map(|cause| format!("spans are not reaching {PART}: {cause}")),
            );
        }
    };
    tokio::select! {
        () = work => {}
        () = async { health.stopped.cancelled().await; tokio::time::sleep(FAREWELL).await } => {}
    }
}

fn span_data(span: Span) -> SpanData {
    let time = |at: i64| SystemTime::UNIX_EPOCH + Duration::from_millis(at.max(0) as u64);
    let trace = TraceId::from_bytes(span.trace_id[..].try_into().unwrap_or([1; 16]));
    let (span_kind, name) = match span.kind.as_str() {
        "instance" => (SpanKind::Server, span.name.clone()),
        "call" | "human" => (SpanKind::Client, span.name.clone()),
        "undo" => (SpanKind::Client, format!("undo {}", span.name)),
        kind => (SpanKind::Internal, format!("{kind} {}", span.name)),
    };
    let attributes = [
        ("selfserv.instance", span.instance),
        (
            "selfserv.state",
            if span.kind == "instance" {
                String::new()
            } else {
                span.name
            },
        ),
        ("selfserv.kind", span.kind),
        ("selfserv.service", span.service),
        ("selfserv.status", span.status.name().into()),
        ("error.type", span.fault.clone().unwrap_or_default()),
    ];
    SpanData {
        span_context: SpanContext::new(trace, span.id.into(), TraceFlags::SAMPLED, false, Default::default()),
        parent_span_id: SpanId::from(span.parent),
        parent_span_is_remote: false,
        span_kind,
        name: name.into(),
        start_time: time(span.times.0),
        end_time: time(span.times.1),
        attributes: attributes
            .into_iter()
            .filter(|(_, it)| !it.is_empty())
            .map(|(key, it)| KeyValue::new(key, it))
            .collect(),
        dropped_attributes_count: 0,
        events: Default::default(),
        links: Default::default(),
        status: if span.status == Status::Failed {
            trace::Status::error(span.fault.unwrap_or_default())
        } else {
            trace::Status::Unset
        },
        instrumentation_scope: InstrumentationScope::builder("selfserv")
            .with_version(env!("CARGO_PKG_VERSION"))
            .build(),
    }
}

/// Why the last HTTP request got no answer. The library would say only "network error", even of a certificate.
type LastFailure = Arc<Mutex<Option<String>>>;

#[derive(Debug)]
struct Collector {
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    last_failure: LastFailure,
}

#[tonic::async_trait]
impl HttpClient for Collector {
    async fn send_bytes(&self, request: http::Request<Bytes>) -> Result<http::Response<Bytes>, HttpError> {
        let response = self.client.request(request.map(Full::new)).await;
        *lock(&self.last_failure) = response.as_ref().err().map(|error| crate::root_cause(error));
        let (head, body) = response?.into_parts();
        Ok(http::Response::from_parts(
            head,
            Limited::new(body, 1 << 20).collect().await?.to_bytes(),
        ))
    }
}
