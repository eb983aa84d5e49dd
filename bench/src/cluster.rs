//! Real node processes on loopback, with the workload deployed.

use crate::client::Connection;
use crate::process::{Process, beside_this, data_folder, free_addresses, megabytes_under, persist};
use anyhow::Result;
use serde_json::{Value, json};
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

pub const NAMES: [&str; 4] = ["home", "a", "b", "c"];

#[derive(clap::Args)]
pub struct Layout {
    /// The mesh's `partitions` [default: selfserv's own]
    #[arg(long)]
    partitions: Option<u32>,
    /// Make each of the three calls through a community on the first node
    #[arg(long)]
    communities: bool,
    /// Let the nodes talk through a broker at this port on loopback. Its topics are left behind
    #[arg(long, value_name = "PORT")]
    kafka: Option<u16>,
    /// Keep every node's journal in Kafka
    #[arg(long, requires = "kafka")]
    replicas: bool,
}

/// The first node has the wrappers.
pub struct Cluster {
    pub api: SocketAddr,
    pub apis: Vec<SocketAddr>,
    processes: Vec<Option<Process>>,
    folder: tempfile::TempDir,
}

/// `call` names the service of each of the three states, from 1.
pub fn three_calls(call: impl Fn(usize) -> String) -> Value {
    json!({"service": "three", "output": "${ z }", "states": {
        "one": {"call": call(1), "with": {"n": "${ input.n }"}, "as": "x", "next": "two"},
        "two": {"call": call(2), "with": {"n": "${ x.n }"}, "as": "y", "next": "three"},
        "three": {"call": call(3), "with": {"n": "${ y.n }"}, "as": "z"},
    }})
}

impl Cluster {
    pub async fn start(nodes: usize, layout: &Layout, service: SocketAddr) -> Result<Self> {
        Self::start_with(nodes, layout, service, |_, _, _| Ok(())).await
    }

    /// `prepare` is given each node's name, its own copy of the mesh file and its data folder, before it starts.
    pub async fn start_with(
        nodes: usize,
        layout: &Layout,
        service: SocketAddr,
        mut prepare: impl FnMut(&str, &mut Value, &Path) -> Result<()>,
    ) -> Result<Self> {
        let &Layout {
            partitions,
            communities,
            kafka,
            replicas,
        } = layout;
        let names = &NAMES[..nodes];
        let mut apis = free_addresses(2 * nodes);
        let folder = data_folder()?;
        let peers = apis.split_off(nodes);
        let mut mesh = json!({"nodes": {}});
        for (name, (peer, api)) in names.iter().zip(peers.iter().zip(&apis)) {
            let services = json!({"add": {"http": format!("http://{service}/")}, "echo": {"http": format!("http://{service}/echo")}});
            mesh["nodes"][name] = json!({"api": api, "peer": peer, "replicas": replicas, "services": services});
        }
        let providers: Vec<String> = (1..=3)
            .map(|call| format!("{}/add", names[call.min(nodes - 1)]))
            .collect();
        let members = &providers[..(nodes - 1).max(1)];
        mesh["nodes"]["home"]["services"]["any"] = json!({"community": {"members": members}});
        if let Some(count) = partitions {
            mesh["partitions"] = count.into();
        }
        if let Some(port) = kafka {
            let prefix = format!("bench{}", std::time::SystemTime::UNIX_EPOCH.elapsed()?.as_millis());
            mesh["kafka"] = json!({"brokers": format!("127.0.0.1:{port}"), "prefix": prefix});
        }
        let mut cluster = Self {
            api: apis[0],
            apis,
            processes: names.iter().map(|_| None).collect(),
            folder,
        };
        for (number, name) in names.iter().enumerate() {
            let mut own = mesh.clone();
            let data = cluster.folder.path().join(name);
            std::fs::create_dir(&data)?;
            prepare(name, &mut own, &data)?;
            std::fs::write(data.with_extension("json"), own.to_string())?;
            cluster.restart(number)?;
        }
        cluster
            .deploy(&three_calls(|call| {
                if communities {
                    "home/any".into()
                } else {
                    providers[call - 1].clone()
                }
            }))
            .await?;
        Ok(cluster)
    }

    /// With SIGKILL, if it is running.
    pub fn restart(&mut self, number: usize) -> Result<()> {
        self.processes[number] = None;
        let name = NAMES[number];
        let mut command = Command::new(beside_this("selfserv")?);
        command
            .args([
                "node",
                "--mesh",
                &format!("{name}.json"),
                "--name",
                name,
                "--data",
                name,
            ])
            .current_dir(self.folder.path());
        self.processes[number] = Some(Process::spawn(&mut command)?);
        Ok(())
    }

    pub async fn deploy(&self, definition: &Value) -> Result<()> {
        persist("a deployment", async || {
            self.connect()
                .await?
                .post("/v1/services", &definition.to_string())
                .await
        })
        .await
        .map(drop)
    }

    pub async fn connect(&self) -> Result<Connection> {
        Connection::open(self.api).await
    }

    /// A query waits until the repository has stored all that has ended.
    pub async fn rows(&self, sql: &str) -> Result<Value> {
        Ok(self
            .connect()
            .await?
            .post("/v1/query", &json!({"sql": sql}).to_string())
            .await?["rows"]
            .take())
    }

    pub fn sum(&self, figure: impl Fn(&Process) -> Result<f64>) -> Result<f64> {
        self.processes.iter().flatten().map(figure).sum()
    }

    pub fn peak_megabytes(&self) -> Result<f64> {
        self.sum(Process::peak_megabytes)
    }

    pub fn disk_megabytes(&self) -> f64 {
        megabytes_under(self.folder.path())
    }
}
