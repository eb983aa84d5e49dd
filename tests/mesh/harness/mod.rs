//! Node processes on loopback: `home`, which hosts the wrappers, and the providers `a`, `b` and `c`.

mod services;

pub use services::{Reply, Services};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use rustix::process::{Pid, Signal, kill_process};
use selfserv_language::source::{Source, parse};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::net::{TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

pub const NODES: [&str; 4] = ["home", "a", "b", "c"];
/// Every node has this in its environment, as `TEST_SECRET`.
pub const SECRET: &str = "s3cret/of+the node";
const PATIENCE: Duration = Duration::from_secs(90);

pub fn selfserv(folder: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_selfserv"));
    command.current_dir(folder).env_remove("SELFSERV_SERVER");
    command
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// A TCP port that stays this test's while its node is down. It lies below the range that outgoing
/// connections use, and other tests pass it over because its UDP twin is taken.
pub struct Port(UdpSocket);

impl Port {
    pub fn free() -> Self {
        let claim =
            |port| UdpSocket::bind(("127.0.0.1", port)).ok().filter(|_| TcpListener::bind(("127.0.0.1", port)).is_ok());
        Self(std::iter::repeat_with(|| fastrand::u16(10_000..20_000)).find_map(claim).unwrap())
    }

    pub fn address(&self) -> String {
        self.0.local_addr().unwrap().to_string()
    }
}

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
    client: Client<HttpConnector, Full<Bytes>>,
}

impl Api {
    pub fn at(address: String) -> Self {
        // No pooling: a connection to a killed node would fail the first request to its successor.
        Self {
            address,
            client: Client::builder(hyper_util::rt::TokioExecutor::new()).pool_max_idle_per_host(0).build_http(),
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
        let request = http::Request::builder().method(method).uri(format!("http://{}{path}", self.address));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let (head, body) = self.client.request(request.body(Full::new(body.into())).unwrap()).await.ok()?.into_parts();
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
        assert!(answer.code < 300, "{path}: {}", answer.json["detail"].as_str().unwrap_or(&answer.text));
        answer.json
    }

    pub async fn deploy(&self, definition: &str) -> Value {
        self.accepted("/v1/services", definition.into()).await
    }

    /// Starts the service `s`, and gives the instance's id.
    pub async fn start(&self, input: Value) -> String {
        self.accepted("/v1/services/s/instances", input.to_string()).await["id"].as_str().unwrap().into()
    }

    pub async fn run(&self, input: Value) -> Value {
        self.end(&self.start(input).await).await
    }

    /// Waits for the instance to end.
    pub async fn end(&self, id: &str) -> Value {
        let instance = self.get(&format!("/v1/instances/{id}?wait={}s", PATIENCE.as_secs())).await.json;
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
        self.accepted(&format!("/v1/instances/{id}/signals/{name}"), payload.to_string()).await;
    }

    pub async fn command(&self, id: &str, command: &str) {
        self.accepted(&format!("/v1/instances/{id}/{command}"), String::new()).await;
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
            self.try_send("GET", "/readyz", &[], "").await.is_some_and(|answer| answer.code == 200)
        })
        .await;
    }
}

/// Ends its process when dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub struct Mesh {
    pub home: Api,
    pub services: Services,
    /// The mesh file, written out whenever a node starts.
    pub file: Value,
    processes: BTreeMap<String, Process>,
    folder: tempfile::TempDir,
    _ports: Vec<Port>,
}

impl Mesh {
    /// Offers every `node/service` that `text` mentions, except those of `home`. Nothing is started.
    pub async fn new(text: &str) -> Self {
        let services = Services::start().await;
        let ports: Vec<Port> = (0..8).map(|_| Port::free()).collect();
        let mut file = json!({"partitions": 2, "nodes": {}});
        for (node, ports) in NODES.iter().zip(ports.chunks(2)) {
            file["nodes"][node] = json!({"api": ports[0].address(), "peer": ports[1].address(), "services": {}});
        }
        let words = text.split(|character: char| !character.is_alphanumeric() && !"_/".contains(character));
        for (node, service) in
            words.filter_map(|word| word.split_once('/')).filter(|(node, _)| NODES[1..].contains(node))
        {
            file["nodes"][node]["services"][service] = json!({"http": services.url(service), "backoff": "10ms"});
        }
        let (home, folder) = (Api::at(ports[0].address()), tempfile::tempdir().unwrap());
        Self { home, services, file, processes: BTreeMap::new(), folder, _ports: ports }
    }

    /// Four processes, with the definition deployed.
    pub async fn with(definition: &str) -> Self {
        let mut mesh = Self::new(definition).await;
        mesh.start(&NODES).await;
        mesh.home.deploy(definition).await;
        mesh
    }

    /// Puts a service, written in YAML, into the mesh file. `URL/name` is that of a scripted service.
    pub fn offer(&mut self, service: &str, yaml: &str) {
        let (node, name) = service.split_once('/').unwrap();
        let source = Source::new("", yaml.replace("URL/", &self.services.url("")).as_bytes());
        self.file["nodes"][node]["services"][name] = parse(&source, &mut Default::default()).expect(yaml).to_json();
    }

    pub fn log(&self, node: &str) -> String {
        std::fs::read_to_string(self.path(&format!("{node}.log"))).unwrap_or_default()
    }

    pub fn api(&self, node: &str) -> Api {
        Api::at(self.file["nodes"][node]["api"].as_str().unwrap().into())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The command that runs a node, on the data folder named after `data`.
    pub fn command(&self, node: &str, data: &str) -> Command {
        // Whole or not at all, since another process may be reading it.
        std::fs::write(self.path("draft"), format!("{:#}", self.file)).unwrap();
        std::fs::rename(self.path("draft"), self.path("mesh.json")).unwrap();
        let mut command = selfserv(self.folder.path());
        command.args(["node", "--mesh", "mesh.json", "--name", node, "--data", data]).env("TEST_SECRET", SECRET);
        command
    }

    pub async fn start(&mut self, nodes: &[&str]) {
        let commands: Vec<Command> = nodes.iter().map(|node| self.command(node, node)).collect();
        nodes.iter().zip(commands).for_each(|(node, command)| self.spawn(node, command));
        for node in nodes {
            self.api(node).until_ready().await;
        }
    }

    /// The process and its log then go by `name`.
    pub fn spawn(&mut self, name: &str, mut command: Command) {
        // Through a pipe, since some tests limit the size of the files that a node may write.
        let mut child = command.stderr(std::process::Stdio::piped()).spawn().unwrap();
        let mut log =
            std::fs::File::options().create(true).append(true).open(self.path(&format!("{name}.log"))).unwrap();
        let mut stderr = child.stderr.take().unwrap();
        std::thread::spawn(move || std::io::copy(&mut stderr, &mut log));
        self.processes.insert(name.into(), Process(child));
    }

    /// SIGKILL.
    pub fn kill(&mut self, node: &str) {
        self.processes.remove(node).unwrap();
    }

    pub fn pid(&self, node: &str) -> Pid {
        Pid::from_child(&self.processes[node].0)
    }

    pub fn send(&self, node: &str, signal: Signal) {
        kill_process(self.pid(node), signal).unwrap();
    }

    pub async fn exit_of(&mut self, node: &str) -> ExitStatus {
        let mut process = self.processes.remove(node).unwrap();
        until("the exit", async || process.0.try_wait().unwrap().is_some()).await;
        process.0.wait().unwrap()
    }
}

impl Drop for Mesh {
    fn drop(&mut self) {
        self.processes.clear();
        let files = std::fs::read_dir(self.folder.path()).unwrap().filter(|_| std::thread::panicking());
        for file in files.map(|file| file.unwrap().file_name().into_string().unwrap()) {
            file.strip_suffix(".log").into_iter().for_each(|name| eprintln!("--- {name}\n{}", self.log(name)));
        }
    }
}
