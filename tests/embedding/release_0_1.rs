//! A program written against `selfserv-node` 0.1.0, which uses each of its documented items.
//!
//! This file is never edited to suit a change. If it no longer compiles or passes, users' programs are broken too,
//! and it is the change that must be mended. Types are spelt out, so that a changed signature is noticed.

use bytes::Bytes;
use selfserv_node::mesh::{self, Call, Identity, Mesh, NodeConfig, Service};
use selfserv_node::{
    Deployment, Fault, Host, Hosting, Node, Problem, ProblemKind, QueryResult, STACK_BYTES, Source, StartError,
    StartOptions, Status, Summary, back_up, instance_json, restore,
};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::error::Error;
use std::fmt::Debug;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(90);
const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";

const ORDER: &str = "
service: order
output: ${ [quote, word] }
states:
  price: {call: shop/price, with: '${ input }', as: quote, undo: {call: shop/refund}, next: listen}
  listen: {receive: word, as: word}";

const BASKET: &str = "
service: basket
output: ${ quotes }
states:
  fill: {each: {in: [1], dynamic: until_closed}, call: shop/price, with: '${ item }', as: quotes}";

const CHECKED: &str = "
service: checked
output: ${ quote }
states:
  price: {call: shop/price, with: '${ input }', as: quote, on: [{fault: bad_quantity, do: [freeze]}]}";

type Calls = Arc<Mutex<Vec<Call>>>;

fn run(program: impl Future<Output = ()>) {
    let stack: usize = STACK_BYTES;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .thread_stack_size(stack)
        .enable_all()
        .build();
    runtime.unwrap().block_on(program);
}

/// Compiles only for a future that can be spawned, and has exactly this output.
async fn awaited<Output>(future: impl Future<Output = Output> + Send) -> Output {
    future.await
}

async fn granted<Answer>(request: impl Future<Output = Result<Answer, Problem>> + Send) -> Answer {
    request.await.unwrap()
}

async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(PATIENCE, waiting).await.expect(what);
}

fn price(call: &Call) -> Result<Value, Fault> {
    let request: &Value = &call.request;
    if let Some(items @ 1..=100) = request.as_u64() {
        return Ok(json!(items * 12));
    }
    let mut fault: Fault = Fault::new("bad_quantity", "an order has 1 to 100 items");
    fault.data = Bytes::from(json!({"asked": request}).to_string());
    fault.in_doubt = false;
    Err(fault)
}

/// One node, whose functions note their calls.
fn shop(calls: &Calls) -> Mesh {
    let mut mesh: Mesh = Mesh::single("shop");
    for name in ["price", "refund"] {
        let calls = calls.clone();
        let service: Service = Service::function(move |call: Call| {
            calls.lock().unwrap().push(call.clone());
            async move { if name == "price" { price(&call) } else { Ok(Value::Null) } }
        });
        let offered: Result<(), StartError> = mesh.offer(&format!("shop/{name}"), service);
        offered.unwrap();
    }
    mesh
}

async fn open(mesh: &Mesh, hosting: Hosting<'_>, data: &Path) -> (Host, Node) {
    let host = awaited::<Result<Host, StartError>>(Host::start(mesh, hosting, data))
        .await
        .unwrap();
    let node: Option<&Node> = host.node("shop");
    let node: Node = node.unwrap().clone();
    (host, node)
}

async fn deploy(node: &Node, definition: &str) -> Deployment {
    granted::<Deployment>(node.deploy(Source::new("definition.yaml", definition.as_bytes()))).await
}

async fn start(node: &Node, service: &str, input: &[u8]) -> String {
    granted::<Summary>(node.start(service, input, StartOptions::default()))
        .await
        .id
}

async fn output(node: &Node, id: &str) -> Value {
    let summary = granted::<Summary>(node.instance(id, PATIENCE)).await;
    assert_eq!(summary.status(), Status::Completed);
    let output: Bytes = summary.output;
    serde_json::from_slice(&output).unwrap()
}

async fn until_frozen(node: &Node, id: &str) {
    until("the freeze", async || {
        node.instance(id, Duration::ZERO).await.unwrap().status() == Status::Frozen
    })
    .await;
}

#[test]
fn an_instance_is_started_frozen_signalled_and_queried() {
    run(async {
        let calls = Calls::default();
        let data = tempfile::tempdir().unwrap();
        let (host, node) = open(&shop(&calls), Hosting::All, data.path()).await;
        let name: &str = node.name();
        assert_eq!(name, "shop");

        let Deployment {
            service,
            version,
            policy_set,
            rule_set,
            nodes,
            warnings,
            ..
        } = deploy(&node, ORDER).await;
        let deployed: (String, u32, bool, bool, Vec<String>, Vec<String>) =
            (service, version, policy_set, rule_set, nodes, warnings);
        assert_eq!(deployed, ("order".into(), 1, false, false, vec!["shop".into()], vec![]));
        let services: Vec<Deployment> = node.services();
        assert_eq!(serde_json::to_value(&services).unwrap()[0]["service"], "order");

        let mut options: StartOptions = StartOptions::default();
        options.idempotency_key = Some::<Vec<u8>>(b"first".to_vec());
        options.traceparent = Some::<String>(format!("00-{TRACE}-00f067aa0ba902b7-01"));
        options.wait = Duration::from_millis(1);
        let id: String = granted::<Summary>(node.start("order", b"3", options.clone())).await.id;
        assert_eq!(granted::<Summary>(node.start("order", b"3", options)).await.id, id);

        granted::<Summary>(node.freeze(&id)).await;
        until_frozen(&node, &id).await;
        granted::<Summary>(node.resume(&id)).await;
        granted::<Summary>(node.signal(&id, "word", br#""thanks""#)).await;
        assert_eq!(output(&node, &id).await, json!([36, "thanks"]));

        let summary = granted::<Summary>(node.instance(&id, Duration::ZERO)).await;
        let json: String = instance_json(&summary);
        assert_eq!(
            serde_json::from_str::<Value>(&json).unwrap()["output"],
            json!([36, "thanks"])
        );
        let pauses: Vec<(Status, i64)> = summary.pauses.iter().map(|pause| (pause.status(), pause.at)).collect();
        assert!(
            matches!(pauses[..], [(Status::Frozen, from), (Status::Running, to)] if from <= to),
            "{pauses:?}"
        );
        let Summary {
            service,
            version,
            status,
            started_at,
            ended_at,
            fault,
            parent,
            ..
        } = summary;
        let fields: (String, u32, i32, Option<Fault>, String) = (service, version, status, fault, parent);
        assert_eq!(
            fields,
            ("order".into(), 1, Status::Completed as i32, None, String::new())
        );
        let ended_at: Option<i64> = ended_at;
        assert!(ended_at >= Some::<i64>(started_at));

        let sql = "select state, output from executions where kind = 'call'";
        let QueryResult { columns, rows } = granted::<QueryResult>(node.query(sql)).await;
        let answer: (Vec<String>, Vec<Vec<Value>>) = (columns, rows);
        assert_eq!(
            answer,
            (
                vec!["state".into(), "output".into()],
                vec![vec![json!("price"), json!("36")]]
            )
        );
        assert_eq!(
            granted::<Value>(node.trace(&id)).await["executions"][0]["state"],
            "price"
        );

        let calls: Vec<Call> = calls.lock().unwrap().clone();
        assert_eq!(calls.len(), 1);
        let traceparent: &String = &calls[0].traceparent;
        assert!(traceparent.contains(TRACE), "{traceparent}");

        assert_eq!(
            granted::<Value>(node.versions("order")).await["versions"][0]["version"],
            1
        );
        until("the retirement", async || {
            granted::<Value>(node.retire("order", 1_u32)).await["retired"] == true
        })
        .await;
        assert!(node.services().is_empty());

        let failure = tokio::time::timeout(Duration::from_millis(10), awaited::<()>(host.failed())).await;
        assert!(failure.is_err(), "no node has failed");
        awaited::<Result<(), StartError>>(host.stop()).await.unwrap();
    });
}

#[test]
fn elements_are_added_incidents_resolved_and_work_undone() {
    run(async {
        let calls = Calls::default();
        let data = tempfile::tempdir().unwrap();
        let (host, node) = open(&shop(&calls), Hosting::Private, data.path()).await;
        for definition in [ORDER, BASKET, CHECKED] {
            deploy(&node, definition).await;
        }

        let id = start(&node, "order", b"1").await;
        until("the call", async || calls.lock().unwrap().len() == 1).await;
        assert_eq!(
            granted::<Summary>(node.cancel(&id, true, PATIENCE)).await.status(),
            Status::Cancelled
        );
        let [call, undo]: [Call; 2] = calls.lock().unwrap().clone().try_into().unwrap();
        let undoes: Option<String> = undo.undoes;
        assert_eq!(undoes, Some::<String>(call.idempotency_key));

        let id = start(&node, "basket", b"").await;
        granted::<Summary>(node.add_element(&id, "fill", b"2")).await;
        granted::<Summary>(node.close_elements(&id, "fill")).await;
        assert_eq!(output(&node, &id).await, json!([12, 24]));

        let id = start(&node, "checked", b"0").await;
        until_frozen(&node, &id).await;
        assert_eq!(
            granted::<Value>(node.incidents()).await["incidents"][0]["instance"],
            id.as_str()
        );
        let incident = granted::<Summary>(node.instance(&id, Duration::ZERO))
            .await
            .incidents
            .remove(0);
        let open: (u64, String, String, Option<i64>) =
            (incident.number, incident.state, incident.kind, incident.resolved_at);
        assert_eq!(open, (1, "price".into(), "fault".into(), None));
        granted::<Summary>(node.resolve(&id, Some(1_u64), "retry", br#"{"input": 5}"#, PATIENCE)).await;
        assert_eq!(output(&node, &id).await, 60);

        let id = start(&node, "order", b"0").await;
        let fault: Fault = granted::<Summary>(node.instance(&id, PATIENCE)).await.fault.unwrap();
        let json: Value = fault.to_json();
        assert_eq!(json["data"], json!({"asked": 0}));
        assert_eq!(Fault::from_json(&json), fault);
        let Fault {
            r#type,
            message,
            state,
            in_doubt,
            ..
        } = fault;
        let fields: (String, String, String, bool) = (r#type, message, state, in_doubt);
        assert_eq!(
            fields,
            (
                "bad_quantity".into(),
                "an order has 1 to 100 items".into(),
                "price".into(),
                false
            )
        );
        host.stop().await.unwrap();
    });
}

#[test]
fn a_backup_is_restored_and_its_instance_goes_on() {
    run(async {
        let mesh = shop(&Calls::default());
        let folder = tempfile::tempdir().unwrap();
        let [data, backup, restored] = ["data", "backup", "restored"].map(|name| folder.path().join(name));
        let (host, node) = open(&mesh, Hosting::One("shop"), &data).await;
        deploy(&node, ORDER).await;
        let id = start(&node, "order", b"2").await;

        type Copier = fn(&Path, &Path) -> Result<usize, StartError>;
        let [back_up, restore]: [Copier; 2] = [back_up, restore];
        assert_eq!(back_up(&data, &backup).unwrap(), 1);
        host.stop().await.unwrap();
        assert!(restore(&backup, &data).unwrap_err().to_string().contains("not empty"));
        assert_eq!(restore(&backup, &restored).unwrap(), 1);

        let (host, node) = open(&mesh, Hosting::One("shop"), &restored).await;
        node.signal(&id, "word", b"").await.unwrap();
        assert_eq!(output(&node, &id).await, json!([24, null]));
        host.stop().await.unwrap();
    });
}

/// A program that serves its own API maps the kinds like this.
fn http_status(kind: ProblemKind) -> u16 {
    match kind {
        ProblemKind::BadRequest => 400,
        ProblemKind::Unauthenticated => 401,
        ProblemKind::Forbidden => 403,
        ProblemKind::NotFound => 404,
        ProblemKind::MethodNotAllowed => 405,
        ProblemKind::Conflict => 409,
        ProblemKind::Gone => 410,
        ProblemKind::TooLarge => 413,
        ProblemKind::InvalidDefinition | ProblemKind::InvalidInput => 422,
        ProblemKind::ProviderUnreachable => 424,
        ProblemKind::Overloaded => 429,
        ProblemKind::Internal => 500,
        ProblemKind::Unavailable => 503,
        _ => 599,
    }
}

#[test]
fn refusals_say_what_is_wrong() {
    run(async {
        let data = tempfile::tempdir().unwrap();
        let mesh = shop(&Calls::default());
        let (host, node) = open(&mesh, Hosting::All, data.path()).await;
        let refusal: StartError = Host::start(&mesh, Hosting::All, data.path()).await.err().unwrap();
        let refusal: Box<dyn Error + Send + Sync> = refusal.into();
        assert!(refusal.to_string().contains("in use"), "{refusal}");

        let problem: Problem = node.start("unknown", b"", StartOptions::default()).await.unwrap_err();
        assert_eq!(http_status(problem.kind), 404);
        let detail: String = problem.detail.clone();
        assert!(detail.contains("unknown"), "{detail}");
        let problem: Box<dyn Error + Send + Sync> = problem.into();
        assert_eq!(problem.to_string(), detail);

        let mistaken = Source::new("mistaken.yaml", b"service: s\nstates: {one: {next: nowhere}}");
        let problem: Problem = node.deploy(mistaken).await.unwrap_err();
        assert_eq!(problem.kind, ProblemKind::InvalidDefinition);
        let diagnostics: Option<Value> = problem.diagnostics;
        assert_eq!(diagnostics.unwrap()[0]["line"], 2);
        host.stop().await.unwrap();
    });
}

const MESH_FILE: &str = "
partitions: 2
tls: pki
nodes:
  bank:
    peer: 127.0.0.1:7411
    services:
      charge: {exec: [./charge], description: Takes money, concurrency: 7, timeout: 3s, attempts: 2, backoff: 50ms}
      any: {community: {members: [bank/charge]}}
  shop: {api: '${env:API}', peer: '127.0.0.1:7401', listen: 127.0.0.1}";

#[test]
fn a_mesh_file_is_read_and_looked_into() {
    let environment: &dyn Fn(&str) -> Option<String> = &|name| (name == "API").then(|| "127.0.0.1:7400".into());
    let is_hosted: &dyn Fn(&str) -> bool = &|_| true;
    let source: Source = Source::new(String::from("/etc/shop/mesh.yaml"), MESH_FILE.as_bytes());
    let (read, diagnostics): (Option<Mesh>, _) = mesh::read(&source, environment, is_hosted);
    let report: String = diagnostics.render(&source, false);
    assert!(diagnostics.is_empty(), "{report}");
    let mesh: Mesh = read.unwrap();
    let settings: (&Vec<NodeConfig>, u32, bool) = (&mesh.nodes, mesh.partitions, mesh.is_insecure);
    assert_eq!((settings.0.len(), settings.1, settings.2), (2, 2, false));

    let shop: Option<&NodeConfig> = mesh.default_node();
    let NodeConfig {
        name,
        api,
        peer,
        listen,
        identity,
        ..
    } = shop.unwrap().clone();
    let addresses: (String, Option<String>, Option<String>) = (name, api, peer);
    assert_eq!(
        addresses,
        (
            "shop".into(),
            Some("127.0.0.1:7400".into()),
            Some("127.0.0.1:7401".into())
        )
    );
    assert_eq!(listen, Some(IpAddr::from([127, 0, 0, 1])));
    let identity: Option<Identity> = identity;
    let Identity {
        name,
        ca,
        certificate,
        key,
        ..
    } = identity.unwrap();
    let name: String = name;
    assert_eq!(name, "shop");
    let files: [PathBuf; 3] = [ca, certificate, key];
    assert_eq!(
        files,
        ["ca.pem", "shop.pem", "shop.key"].map(|file| Path::new("/etc/shop/pki").join(file))
    );

    let bank: Option<&NodeConfig> = mesh.node("bank");
    let services: &BTreeMap<String, Service> = &bank.unwrap().services;
    let kind: &'static str = services["charge"].kind();
    assert_eq!(kind, "exec");
    let members: Vec<&str> = services["any"].members().collect();
    assert_eq!(members, ["bank/charge"]);
    let Service {
        description,
        concurrency,
        timeout,
        attempts,
        backoff,
        ..
    } = services["charge"].clone();
    let keys: (Option<String>, usize, Duration, u32, Duration) = (description, concurrency, timeout, attempts, backoff);
    assert_eq!(
        keys,
        (
            Some("Takes money".into()),
            7,
            Duration::from_secs(3),
            2,
            Duration::from_millis(50)
        )
    );
    assert!(NodeConfig::default().services.is_empty());

    let (read, diagnostics) = mesh::read(&source, &|_| None, is_hosted);
    let errors: usize = diagnostics.error_count();
    assert!(read.is_none() && errors > 0);
    let json: Value = diagnostics.to_json(&source);
    assert_eq!(json[0]["message"], diagnostics.iter().next().unwrap().message);
}

#[test]
fn sources_and_statuses_describe_themselves() {
    let source: Source = Source::new("two.yaml", b"a: 1\r\nb: 2");
    let position: (usize, usize) = source.position(6_usize);
    assert_eq!(position, (2, 2));
    let kinds: [bool; 2] = [source.is_blank(), source.is_xml()];
    assert_eq!(kinds, [false, false]);
    let Source { name, text, unreadable } = source;
    let fields: (String, String, bool) = (name, text, unreadable.is_some());
    assert_eq!(fields, ("two.yaml".into(), "a: 1\nb: 2".into(), false));

    for status in [
        Status::Running,
        Status::Frozen,
        Status::Completed,
        Status::Failed,
        Status::Cancelled,
    ] {
        // The enum is exhaustive, so a new status would break a match like this one.
        let expected: (&'static str, bool) = match status {
            Status::Running => ("running", false),
            Status::Frozen => ("frozen", false),
            Status::Completed => ("completed", true),
            Status::Failed => ("failed", true),
            Status::Cancelled => ("cancelled", true),
        };
        assert_eq!((status.name(), status.has_ended()), expected);
        assert_eq!(Status::named(expected.0), Some(status));
        assert_eq!(Summary::with_status(status).status(), status);
    }
    assert_eq!(Summary::of(Ok(Bytes::from("1"))).status(), Status::Completed);
}

/// Programs keep these in their own types, and share them between tasks.
const _: () = {
    const fn shared<Type: Send + Sync + 'static>() {}
    const fn plain<Type: Clone + Debug + Send + Sync + 'static>() {}
    const fn copied<Type: Copy + Debug>() {}
    shared::<(Host, Node, StartError, QueryResult)>();
    plain::<(Mesh, NodeConfig, Service, Call, Identity, Source)>();
    plain::<(Deployment, StartOptions, Problem, Summary, Fault)>();
    copied::<(Hosting, ProblemKind, Status)>();
};
