//! Sends a node's spans to an OpenTelemetry collector, as the standard `OTEL_*` variables say.
//!
//! The spans are made by the coordinators, with ids that other nodes can work out. So the SDK's tracer has no part,
//! and they go straight to its exporter.

use crate::health::Health;
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use opentelemetry::trace::{self, SpanContext, SpanId, SpanKind, TraceContextExt, TraceFlags, TraceId};
use opentelemetry::{Context, InstrumentationScope, KeyValue};
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{Config, SamplingDecision, ShouldSample, SpanData, SpanExporter as _};
use selfserv_coordinator::span::Span;
use selfserv_proto::flow::Header;
use selfserv_proto::trace::Status;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};
use tokio::sync::mpsc;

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
    std::env::var(format!("OTEL_{name}")).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// The one for traces comes before the general one.
fn exporter_variable(name: &str) -> Option<String> {
    variable(&format!("EXPORTER_OTLP_TRACES_{name}")).or_else(|| variable(&format!("EXPORTER_OTLP_{name}")))
}

fn number(name: &str, usual: u64) -> u64 {
    variable(name).and_then(|text| text.parse().ok()).unwrap_or(usual).clamp(1, 1 << 24)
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
        let mut this = Self { queue: None, sampler: Config::default().sampler, health: health.clone() };
        if is_wanted {
            let exporter = exporter(node).map_err(|cause| format!("the OTEL_ variables cannot be used: {cause}"))?;
            let (queue, spans) = mpsc::channel(number("BSP_MAX_QUEUE_SIZE", 65_536) as usize);
            health.leaving.spawn(export(exporter, spans, health.clone()));
            this.queue = Some(queue);
        }
        Ok(this)
    }

    pub fn are_recorded(&self) -> bool {
        self.queue.is_some()
    }

    pub fn record(&self, spans: Vec<Span>) {
        let lost = spans.into_iter().map(|span| self.queue.as_ref().is_some_and(|queue| queue.try_send(span).is_err()));
        self.health.metrics.lost_spans.fetch_add(lost.map(u64::from).sum(), Relaxed);
    }

    /// The part of a new instance's header that continues the caller's W3C trace context, or starts one.
    pub fn continue_from(&self, traceparent: Option<&str>) -> Header {
        let caller = traceparent.and_then(parse_traceparent);
        let trace = caller.as_ref().map_or_else(|| fastrand::u128(1..).into(), SpanContext::trace_id);
        let parent_span = caller.as_ref().map_or(0, |caller| u64::from_be_bytes(caller.span_id().to_bytes()));
        let context = caller.map(|caller| Context::new().with_remote_span_context(caller));
        let decision = self.sampler.should_sample(context.as_ref(), trace, "", &SpanKind::Server, &[], &[]).decision;
        let is_unsampled = decision != SamplingDecision::RecordAndSample;
        Header { trace_id: trace.to_bytes().to_vec().into(), parent_span, is_unsampled, ..Header::default() }
    }
}

fn parse_traceparent(text: &str) -> Option<SpanContext> {
    let mut parts = text.trim().split('-');
    let mut next =
        |digits| parts.next().filter(|it| it.len() == digits).and_then(|it| u128::from_str_radix(it, 16).ok());
    let (_, trace, span, flags) = (next(2).filter(|version| *version != 0xff)?, next(32)?, next(16)?, next(2)?);
    let context =
        SpanContext::new(trace.into(), (span as u64).into(), TraceFlags::new(flags as u8), true, Default::default());
    Some(context).filter(SpanContext::is_valid)
}

fn exporter(node: &str) -> Result<SpanExporter, String> {
    let built = match exporter_variable("PROTOCOL").as_deref() {
        Some("grpc") => SpanExporter::builder().with_tonic().build(),
        None | Some("http/protobuf") => {
            let is_https = exporter_variable("ENDPOINT").is_some_and(|url| url.starts_with("https"));
            let tls =
                crate::security::client_tls(exporter_variable("CERTIFICATE").as_ref().map(AsRef::as_ref), is_https)?;
            let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().build();
            let client = Collector(Client::builder(hyper_util::rt::TokioExecutor::new()).build(connector));
            SpanExporter::builder().with_http().with_http_client(client).with_protocol(Protocol::HttpBinary).build()
        }
        Some(other) => return Err(format!("the protocol is `{other}`; it can be `http/protobuf` or `grpc`")),
    };
    let is_named = variable("SERVICE_NAME").is_some()
        || variable("RESOURCE_ATTRIBUTES").is_some_and(|it| it.contains("service.name="));
    let name = (!is_named).then(|| KeyValue::new("service.name", node.to_owned()));
    let own = name.into_iter().chain([KeyValue::new("selfserv.node", node.to_owned())]);
    let mut exporter = built.map_err(|error| error.to_string())?;
    exporter.set_resource(&Resource::builder().with_attributes(own).build());
    Ok(exporter)
}

async fn export(exporter: SpanExporter, mut queue: mpsc::Receiver<Span>, health: Arc<Health>) {
    let most = number("BSP_MAX_EXPORT_BATCH_SIZE", 512) as usize;
    let (delay, time) = (number("BSP_SCHEDULE_DELAY", 1000), number("BSP_EXPORT_TIMEOUT", 10_000));
    let work = async {
        while !(health.stopped.is_cancelled() && queue.is_empty()) {
            if queue.len() < most {
                health.stopped.run_until_cancelled(tokio::time::sleep(Duration::from_millis(delay))).await;
            }
            let batch: Vec<SpanData> = std::iter::from_fn(|| queue.try_recv().ok()).take(most).map(span_data).collect();
            let Some(count) = std::num::NonZero::new(batch.len() as u64) else { continue };
            let cause = match tokio::time::timeout(Duration::from_millis(time), exporter.export(batch)).await {
                Ok(outcome) => outcome.err().map(|error| error.to_string()),
                Err(_) => Some("it does not answer".into()),
            };
            health.metrics.lost_spans.fetch_add(if cause.is_some() { count.get() } else { 0 }, Relaxed);
            health.set_notice(PART, cause.map(|cause| format!("spans are not reaching {PART}: {cause}")));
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
        ("selfserv.state", if span.kind == "instance" { String::new() } else { span.name }),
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

#[derive(Debug)]
struct Collector(Client<HttpsConnector<HttpConnector>, Full<Bytes>>);

#[tonic::async_trait]
impl HttpClient for Collector {
    async fn send_bytes(&self, request: http::Request<Bytes>) -> Result<http::Response<Bytes>, HttpError> {
        let (head, body) = self.0.request(request.map(Full::new)).await?.into_parts();
        Ok(http::Response::from_parts(head, Limited::new(body, 1 << 20).collect().await?.to_bytes()))
    }
}
