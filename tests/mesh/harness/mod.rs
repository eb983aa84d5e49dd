//! Node processes on loopback: `home`, which hosts the wrappers, and the providers `a`, `b` and `c`.

mod api;
mod desk;
mod relay;
mod services;
mod tls;

pub use api::{Answer, Api};
pub use desk::Desk;
pub use relay::Relay;
pub use services::{Reply, Services};
pub use tls::TlsFront;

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
pub const PATIENCE: Duration = Duration::from_secs(90);

/// The `selfserv` of this checkout.
pub fn current_binary() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_selfserv"))
}

pub fn selfserv(folder: &Path) -> Command {
    command_of(current_binary(), folder)
}

/// A command of any build of `selfserv`, without the user's own settings.
pub fn command_of(binary: &Path, folder: &Path) -> Command {
    let mut command = Command::new(binary);
    command.current_dir(folder);
    for (name, _) in std::env::vars_os().filter(|(name, _)| {
        ["SELFSERV_", "OTEL_"]
            .iter()
            .any(|it| name.to_string_lossy().starts_with(it))
    }) {
        _ = command.env_remove(name);
    }
    command
}

pub fn from_yaml(yaml: &str) -> Value {
    parse(&Source::new("", yaml.as_bytes()), &mut Default::default())
        .expect(yaml)
        .to_json()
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
        let claim = |port| {
            UdpSocket::bind(("127.0.0.1", port))
                .ok()
                .filter(|_| TcpListener::bind(("127.0.0.1", port)).is_ok())
        };
        Self(
            std::iter::repeat_with(|| fastrand::u16(10_000..20_000))
                .find_map(claim)
                .unwrap(),
        )
    }

    pub fn address(&self) -> String {
        self.0.local_addr().unwrap().to_string()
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
    /// By the name of the data folder. The others run [`current_binary`].
    binaries: BTreeMap<String, PathBuf>,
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
        for (node, service) in words
            .filter_map(|word| word.split_once('/'))
            .filter(|(node, _)| NODES[1..].contains(node))
        {
            file["nodes"][node]["services"][service] = json!({"http": services.url(service), "backoff": "10ms"});
        }
        let home = Api::at(ports[0].address());
        let folder = tempfile::tempdir().unwrap();
        Self {
            home,
            services,
            file,
            binaries: BTreeMap::new(),
            processes: BTreeMap::new(),
            folder,
            _ports: ports,
        }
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
        self.file["nodes"][node]["services"][name] = from_yaml(&yaml.replace("URL/", &self.services.url("")));
    }

    /// Chooses what runs on a data folder from its next start. That is the node's name, except for a replica.
    #[allow(dead_code, reason = "the tests in tests/compatibility use it")]
    pub fn use_binary(&mut self, data: &str, binary: &Path) {
        self.binaries.insert(data.into(), binary.into());
    }

    fn binary(&self, data: &str) -> &Path {
        self.binaries.get(data).map_or(current_binary(), PathBuf::as_path)
    }

    /// The worklist of a node.
    pub fn desk(&self, node: &str) -> Desk {
        Desk(self.api(node))
    }

    pub fn log(&self, node: &str) -> String {
        std::fs::read_to_string(self.path(&format!("{node}.log"))).unwrap_or_default()
    }

    pub fn api(&self, node: &str) -> Api {
        let ca = self.file.get("tls").map(|_| self.path("pki/ca.pem"));
        Api::trusting(self.file["nodes"][node]["api"].as_str().unwrap().into(), ca.as_deref())
    }

    /// Gives the mesh TLS, with `selfserv pki`.
    pub fn secure(&mut self) {
        self.file["tls"] = "pki".into();
        self.tool(&["pki", "--mesh", "mesh.json"]);
        self.home = self.api("home");
    }

    /// Runs a command in the mesh's folder, which must succeed. Gives its output.
    pub fn tool(&self, arguments: &[&str]) -> String {
        self.write_file("mesh.json", &self.file);
        let output = selfserv(self.folder.path()).args(arguments).output().unwrap();
        assert!(
            output.status.success(),
            "{arguments:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    /// Whole or not at all, since another process may be reading it.
    pub fn write_file(&self, name: &str, mesh: &Value) {
        std::fs::write(self.path("draft"), format!("{mesh:#}")).unwrap();
        std::fs::rename(self.path("draft"), self.path(name)).unwrap();
    }

    /// Starts a node whose copy of the mesh file differs from the others'.
    pub async fn start_with(&mut self, node: &str, edit: impl FnOnce(&mut Value)) {
        let mut own = self.file.clone();
        let name = format!("{node}.json");
        edit(&mut own);
        self.write_file(&name, &own);
        let mut command = command_of(self.binary(node), self.folder.path());
        command.args(["node", "--mesh", &name, "--name", node, "--data", node]);
        let starts = self.log(node).matches("is ready").count();
        self.spawn(node, command);
        until("readiness", async || {
            self.log(node).matches("is ready").count() > starts
        })
        .await;
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The command that runs a node, on the data folder named after `data`.
    pub fn command(&self, node: &str, data: &str) -> Command {
        self.write_file("mesh.json", &self.file);
        let mut command = command_of(self.binary(data), self.folder.path());
        command
            .args(["node", "--mesh", "mesh.json", "--name", node, "--data", data])
            .env("TEST_SECRET", SECRET);
        command
    }

    pub async fn start(&mut self, nodes: &[&str]) {
        let commands: Vec<Command> = nodes.iter().map(|node| self.command(node, node)).collect();
        for (node, command) in nodes.iter().zip(commands) {
            self.spawn(node, command);
        }
        for node in nodes {
            self.api(node).until_ready().await;
        }
    }

    /// The process and its log then go by `name`.
    pub fn spawn(&mut self, name: &str, mut command: Command) {
        // Through a pipe, since some tests limit the size of the files that a node may write.
        let mut child = command.stderr(std::process::Stdio::piped()).spawn().unwrap();
        let mut log = std::fs::File::options()
            .create(true)
            .append(true)
            .open(self.path(&format!("{name}.log")))
            .unwrap();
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
        let files = std::fs::read_dir(self.folder.path())
            .unwrap()
            .filter(|_| std::thread::panicking());
        for file in files.map(|file| file.unwrap().file_name().into_string().unwrap()) {
            if let Some(name) = file.strip_suffix(".log") {
                eprintln!("--- {name}\n{}", self.log(name));
            }
        }
    }
}
