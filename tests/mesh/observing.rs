//! Spans, metrics, logs and the mesh's status.

use crate::cli::{outcome, project};
use crate::harness::{Mesh, NODES, Reply, TlsFront, selfserv, until};
use crate::kafka::Cluster;
use axum::{Router, routing::post};
use bytes::Bytes;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{TraceService, TraceServiceServer};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest as Export, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::any_value;
use prost::Message;
use serde_json::{Value, json};
use std::sync::{Arc, Mutex};

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const CALLER: &str = "00f067aa0ba902b7";

#[derive(Clone, Debug)]
pub struct Span {
    node: String,
    name: String,
    trace: String,
    id: String,
    parent: String,
    has_failed: bool,
}

/// Takes OTLP over both HTTP and gRPC, on one port.
#[derive(Clone, Default)]
pub struct Collector(Arc<Mutex<Vec<Span>>>);

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: tonic::Request<Export>,
    ) -> tonic::Result<tonic::Response<ExportTraceServiceResponse>> {
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        for part in request.into_inner().resource_spans {
            let name = part
                .resource
                .unwrap()
                .attributes
                .into_iter()
                .find(|it| it.key == "service.name");
            let Some(any_value::Value::StringValue(node)) = name.unwrap().value.unwrap().value else {
                panic!()
            };
            self.0
                .lock()
                .unwrap()
                .extend(part.scope_spans.into_iter().flat_map(|it| it.spans).map(|span| Span {
                    node: node.clone(),
                    trace: hex(&span.trace_id),
                    id: hex(&span.span_id),
                    parent: hex(&span.parent_span_id),
                    has_failed: span.status.is_some_and(|status| status.code == 2),
                    name: span.name,
                }));
        }
        Ok(tonic::Response::new(Default::default()))
    }
}

impl Collector {
    /// Also gives its address.
    pub async fn start() -> (Self, String) {
        let this = Self::default();
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let over_http = this.clone();
        let take = async move |body: Bytes| {
            drop(
                over_http
                    .export(tonic::Request::new(Export::decode(body).unwrap()))
                    .await,
            )
        };
        let router: Router = tonic::service::Routes::new(TraceServiceServer::new(this.clone())).into_axum_router();
        tokio::spawn(axum::serve(listener, router.route("/v1/traces", post(take))).into_future());
        (this, address)
    }

    pub fn spans(&self) -> Vec<Span> {
        self.0.lock().unwrap().clone()
    }
}

const ORDER: &str = "
service: s
states:
  one: {call: a/one, undo: {call: a/unone}, next: inner}
  inner: {call: b/nested, next: pick}
  pick: {call: home/any}";

async fn one_instance_is_one_trace(mut mesh: Mesh, protocol: &str) {
    let (collector, address) = Collector::start().await;
    mesh.file["nodes"]["b"]["services"] = json!({});
    mesh.offer("c/deep", "http: URL/deep");
    mesh.offer("c/member", "http: URL/member");
    mesh.offer("home/any", "community: {members: [c/member], accept_within: 1m}");
    mesh.services.script("member", [Reply::fault("sold_out")]);
    for node in NODES {
        let mut command = mesh.command(node, node);
        command
            .env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{address}"))
            .env("OTEL_EXPORTER_OTLP_PROTOCOL", protocol);
        command.envs(
            [("OTEL_BSP_SCHEDULE_DELAY", "20")]
                .into_iter()
                .chain((node == "c").then_some(("OTEL_SERVICE_NAME", "courier"))),
        );
        mesh.spawn(node, command);
    }
    for node in NODES {
        mesh.api(node).until_ready().await;
    }
    mesh.api("b")
        .deploy("{service: nested, states: {deep: {call: c/deep}}}")
        .await;
    mesh.home.deploy(ORDER).await;
    for (trace, flags) in [("1".repeat(32), "00"), (TRACE.into(), "01")] {
        let context = format!("00-{trace}-{CALLER}-{flags}");
        let answer = mesh
            .home
            .try_send(
                "POST",
                "/v1/services/s/instances?wait=60s",
                &[("traceparent", &context)],
                "",
            )
            .await;
        assert_eq!(answer.unwrap().json["fault"]["type"], "sold_out");
    }
    until("the spans", async || collector.spans().len() >= 7).await;
    let spans = collector.spans();
    let name_of = |id: &str| {
        spans
            .iter()
            .find(|span| span.id == id)
            .map_or(id.into(), |span| span.name.clone())
    };
    let mut tree: Vec<String> = spans
        .iter()
        .map(|it| {
            format!(
                "{} > {} at {}{}",
                name_of(&it.parent),
                it.name,
                it.node,
                if it.has_failed { "!" } else { "" }
            )
        })
        .collect();
    tree.sort();
    let expected = [
        "s at home!",
        "inner > nested at b",
        "nested > deep at courier",
        "s > inner at b",
        "s > one at a",
        "s > pick at home!",
        "s > undo one at a",
    ];
    assert_eq!(
        tree,
        expected.map(|line| line.replace("s at home", &format!("{CALLER} > s at home")))
    );
    assert!(spans.iter().all(|span| span.trace == TRACE));
    for (service, span) in [
        ("one", "one"),
        ("unone", "undo one"),
        ("deep", "deep"),
        ("member", "pick"),
    ] {
        let contexts: Vec<String> = mesh
            .services
            .requests(service)
            .iter()
            .map(|it| it.headers["traceparent"].to_str().unwrap().into())
            .collect();
        let id = &spans.iter().find(|it| it.name == span).unwrap().id;
        assert!(
            contexts[0].ends_with("-00") && contexts[1] == format!("00-{TRACE}-{id}-01"),
            "{service}: {contexts:?}"
        );
    }
}

#[tokio::test]
async fn one_instance_is_one_trace_over_grpc() {
    one_instance_is_one_trace(Mesh::new(ORDER).await, "grpc").await;
}

#[tokio::test]
async fn one_instance_is_one_trace_over_kafka() {
    let cluster = Cluster::new();
    one_instance_is_one_trace(cluster.mesh(ORDER, &NODES).await, "http/protobuf").await;
}

/// Starts `home` afresh with these variables after `OTEL_EXPORTER_OTLP_`, and runs an instance, which is one span.
/// The system's authorities are those in the file `system`.
async fn send_a_span(mesh: &mut Mesh, system: &str, variables: &[(&str, &str)]) {
    let mut command = mesh.command("home", "home");
    command
        .env("SSL_CERT_FILE", system)
        .env_remove("SSL_CERT_DIR")
        .env("OTEL_BSP_SCHEDULE_DELAY", "20");
    for (name, value) in variables {
        command.env(format!("OTEL_EXPORTER_OTLP_{name}"), value);
    }
    mesh.spawn("home", command);
    mesh.home.until_ready().await;
    mesh.home.deploy("{service: s, states: {only: }}").await;
    mesh.home.result(json!({})).await;
}

async fn assert_arrives(mesh: &mut Mesh, collector: &Collector, system: &str, variables: &[(&str, &str)]) {
    let before = collector.spans().len();
    send_a_span(mesh, system, variables).await;
    until("the span", async || {
        assert_eq!(mesh.home.metric("spans_lost_total").await, 0, "{variables:?}");
        collector.spans().len() > before
    })
    .await;
    mesh.kill("home");
}

async fn spans_go_over_tls_to_a_trusted_collector_only(protocol: &str, alpn: &str) {
    let (collector, address) = Collector::start().await;
    let front = TlsFront::before(address.clone(), alpn).await;
    let stranger = TlsFront::before(address.clone(), alpn).await;
    let mut mesh = Mesh::new("").await;
    std::fs::write(mesh.path("right.pem"), &front.authority).unwrap();
    std::fs::write(mesh.path("wrong.pem"), &stranger.authority).unwrap();
    let url = format!("https://{}", front.address);
    let endpoint = ("ENDPOINT", url.as_str());
    let is_grpc = protocol == "grpc";
    let protocol = ("PROTOCOL", protocol);

    // A file takes the place of the system's authorities.
    for (system, file) in [("wrong.pem", ""), ("right.pem", "wrong.pem")] {
        let complaints = mesh.log("home").matches("spans are not reaching").count();
        send_a_span(&mut mesh, system, &[protocol, endpoint, ("CERTIFICATE", file)]).await;
        until("the complaint", async || {
            mesh.log("home").matches("spans are not reaching").count() > complaints
        })
        .await;
        assert_eq!(mesh.home.metric("spans_lost_total").await, 1);
        mesh.kill("home");
    }
    assert!(collector.spans().is_empty());

    assert_arrives(&mut mesh, &collector, "right.pem", &[protocol, endpoint]).await;
    assert_arrives(
        &mut mesh,
        &collector,
        "wrong.pem",
        &[protocol, endpoint, ("CERTIFICATE", "right.pem")],
    )
    .await;
    let for_traces = [
        protocol,
        endpoint,
        ("CERTIFICATE", "wrong.pem"),
        ("TRACES_CERTIFICATE", "right.pem"),
    ];
    assert_arrives(&mut mesh, &collector, "wrong.pem", &for_traces).await;
    assert_arrives(
        &mut mesh,
        &collector,
        "right.pem",
        &[protocol, ("ENDPOINT", &url.to_uppercase())],
    )
    .await;
    if is_grpc {
        assert_arrives(
            &mut mesh,
            &collector,
            "right.pem",
            &[protocol, ("ENDPOINT", &front.address)],
        )
        .await;
        let plain = [protocol, ("ENDPOINT", &address), ("INSECURE", "true")];
        assert_arrives(&mut mesh, &collector, "wrong.pem", &plain).await;
    }
    assert_eq!(
        mesh.log("home")
            .lines()
            .filter(|line| line.contains("UnknownIssuer"))
            .count(),
        2,
        "the log says why"
    );

    let mut command = mesh.command("home", "home");
    for (name, value) in [protocol, endpoint, ("CERTIFICATE", "missing.pem")] {
        command.env(format!("OTEL_EXPORTER_OTLP_{name}"), value);
    }
    mesh.spawn("home", command);
    assert_eq!(mesh.exit_of("home").await.code(), Some(1));
    until("the reason", async || {
        mesh.log("home").contains("cannot use missing.pem")
    })
    .await;
}

#[tokio::test]
async fn spans_go_over_grpc_with_tls() {
    spans_go_over_tls_to_a_trusted_collector_only("grpc", "h2").await;
}

#[tokio::test]
async fn spans_go_over_https() {
    spans_go_over_tls_to_a_trusted_collector_only("http/protobuf", "http/1.1").await;
}

#[tokio::test]
async fn metrics_count_and_the_alerts_and_the_dashboard_use_no_others() {
    let mesh = Mesh::with("{service: s, states: {work: {call: a/work}}}").await;
    mesh.services.script("work", [Reply::default(), Reply::fault("no")]);
    mesh.home.result(json!(1)).await;
    mesh.home.fault(json!(1)).await;
    for (node, metric, value) in [
        ("home", r#"instances_ended_total{status="failed"}"#, 1),
        ("home", r#"instance_duration_seconds_bucket{le="+Inf"}"#, 2),
        ("a", "call_duration_seconds_count", 2),
        ("a", "call_faults_total", 1),
    ] {
        assert_eq!(mesh.api(node).metric(metric).await, value, "{metric}");
    }
    let metrics = mesh.home.get("/metrics").await.text;
    for file in [
        "deploy/prometheus/alerts.yaml",
        "deploy/grafana/dashboard.json",
        "docs/operations.md",
    ] {
        let text = std::fs::read_to_string(project().join(file)).unwrap();
        let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
        let used: Vec<&str> = words.filter(|word| word.starts_with("selfserv_")).collect();
        assert!(used.len() > 8);
        for name in used.iter() {
            assert!(
                metrics.contains(&format!("# TYPE {} ", name.trim_end_matches("_bucket"))),
                "{file}: {name}"
            );
        }
    }
}

#[tokio::test]
async fn status_shows_who_is_up_and_logs_can_be_json() {
    let definition =
        "{service: s, states: {note: {call: a/work, on: [{fault: any, do: [{alert: \"two\\nlines\"}, skip]}]}}}";
    let mut mesh = Mesh::new(definition).await;
    let mut command = mesh.command("home", "home");
    command.env("SELFSERV_LOG_FORMAT", "json");
    mesh.spawn("home", command);
    mesh.start(&["a", "b", "c"]).await;
    mesh.home.until_ready().await;
    mesh.home.deploy(definition).await;
    mesh.services.script("work", [Reply::fault("no")]);
    let id = mesh.home.run(json!(1)).await["id"].clone();
    until("the alert", async || {
        mesh.log("home").contains("alert") && mesh.log("home").ends_with('\n')
    })
    .await;
    let lines: Vec<Value> = mesh
        .log("home")
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(
        lines
            .iter()
            .any(|line| line["level"] == "WARN" && line["instance"] == id && line["span"]["node"] == "home"),
        "{lines:?}"
    );

    let status = |mesh: &Mesh| outcome(selfserv(&mesh.path("")).args(["status", "--server", &mesh.home.address]));
    let (code, table, _) = status(&mesh);
    assert!(
        code == 0 && table.matches(env!("CARGO_PKG_VERSION")).count() == 4 && table.matches("home/s v1").count() == 2,
        "{table}"
    );
    mesh.kill("a");
    mesh.home.start(json!(1)).await;
    until("the backlog", async || status(&mesh).1.contains(" B to a (link down)")).await;
    let (code, table, said) = status(&mesh);
    assert!(
        code == 1 && table.contains("a     down") && said.contains("1 of 4 nodes"),
        "{table}{said}"
    );
}
