//! Real node processes on loopback, with the workload deployed.

use crate::client::Connection;
use anyhow::{Context, Result};
use serde_json::json;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

/// On the first node, in ten teams.
const PEOPLE: usize = 50;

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

pub struct Cluster {
    pub api: SocketAddr,
    processes: Vec<Child>,
    _folder: tempfile::TempDir,
}

impl Cluster {
    pub async fn start(nodes: usize, layout: &Layout, service: SocketAddr) -> Result<Self> {
        Self::start_with(nodes, layout, service, |_| Ok(())).await
    }

    /// `prepare` is given the first node's data folder, before it starts.
    pub async fn start_with(
        nodes: usize,
        layout: &Layout,
        service: SocketAddr,
        prepare: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<Self> {
        let &Layout { partitions, communities, kafka, replicas } = layout;
        let binary = std::env::current_exe()?.with_file_name("selfserv");
        // Beside the binary, since the system's temporary folder may be in memory, where syncing is free.
        let folder = tempfile::tempdir_in(binary.parent().context("the benchmark has no folder")?)?;
        std::fs::create_dir(folder.path().join("home"))?;
        prepare(&folder.path().join("home"))?;
        let listeners: Vec<TcpListener> =
            (0..=nodes).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<_, _>>()?;
        let addresses: Vec<SocketAddr> =
            listeners.into_iter().map(|listener| listener.local_addr()).collect::<Result<_, _>>()?;
        let names = &["home", "a", "b", "c"][..nodes];
        let mut mesh = json!({"nodes": {}});
        for (name, peer) in names.iter().zip(&addresses[1..]) {
            mesh["nodes"][name] = json!({"peer": peer.to_string(), "replicas": replicas, "services": {"add": {"http": format!("http://{service}/")}}});
        }
        mesh["nodes"]["home"]["api"] = addresses[0].to_string().into();
        mesh["nodes"]["home"]["people"] = (0..PEOPLE)
            .map(|number| (format!("p{number}"), json!({"roles": ["clerk", format!("team{}", number % 10)]})))
            .collect();
        let providers: Vec<String> = (1..=3).map(|call| format!("{}/add", names[call.min(nodes - 1)])).collect();
        let members = &providers[..(nodes - 1).max(1)];
        mesh["nodes"]["home"]["services"]["any"] = json!({"community": {"members": members}});
        partitions.into_iter().for_each(|count| mesh["partitions"] = count.into());
        if let Some(port) = kafka {
            let prefix = format!("bench{}", std::time::SystemTime::UNIX_EPOCH.elapsed()?.as_millis());
            mesh["kafka"] = json!({"brokers": format!("127.0.0.1:{port}"), "prefix": prefix});
        }
        std::fs::write(folder.path().join("mesh.json"), mesh.to_string())?;
        let place = folder.path().to_owned();
        let mut cluster = Self { api: addresses[0], processes: Vec::new(), _folder: folder };
        for name in names {
            let mut command = Command::new(&binary);
            command
                .args(["node", "--mesh", "mesh.json", "--name", name, "--data", name])
                .current_dir(&place)
                .stderr(Stdio::null());
            cluster.processes.push(command.spawn().with_context(|| format!("cannot run {}", binary.display()))?);
        }
        cluster.deploy(|call| if communities { "home/any".into() } else { providers[call - 1].clone() }).await?;
        Ok(cluster)
    }

    async fn deploy(&self, call: impl Fn(usize) -> String) -> Result<()> {
        let definition = json!({"service": "three", "output": "${ z }", "states": {
            "one": {"call": call(1), "with": {"n": "${ input.n }"}, "as": "x", "next": "two"},
            "two": {"call": call(2), "with": {"n": "${ x.n }"}, "as": "y", "next": "three"},
            "three": {"call": call(3), "with": {"n": "${ y.n }"}, "as": "z"},
        }});
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            let deploy =
                async { Connection::open(self.api).await?.post("/v1/services", &definition.to_string()).await };
            match deploy.await {
                Err(_) if Instant::now() < deadline => tokio::time::sleep(Duration::from_millis(20)).await,
                deployed => return deployed.map(drop).context("the nodes did not start"),
            }
        }
    }

    /// The sum of the processes' highest resident sizes. Needs Linux.
    pub fn peak_megabytes(&self) -> Result<f64> {
        let peak = |process: &Child| {
            let status = std::fs::read_to_string(format!("/proc/{}/status", process.id()))?;
            let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).context("no VmHWM")?;
            Ok(line.trim().trim_end_matches(" kB").parse::<f64>()? * 1024.0 / 1e6)
        };
        self.processes.iter().map(peak).sum()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for process in &mut self.processes {
            let _ = process.kill().and_then(|()| process.wait());
        }
    }
}
