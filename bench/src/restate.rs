//! Restate's server on loopback, with the workload of `bench/restate` registered.

use crate::client::Connection;
use crate::process::{Process, data_folder, free_addresses, persist};
use anyhow::{Context, Result};
use serde_json::json;
use std::net::SocketAddr;
use std::process::Command;

pub const START: &str = "/Three/run";

pub struct Restate {
    pub ingress: SocketAddr,
    pub server: Process,
    _endpoint: Process,
    _folder: tempfile::TempDir,
}

impl Restate {
    pub async fn start(service: SocketAddr) -> Result<Self> {
        let program = |variable| {
            std::env::var(variable)
                .map(Command::new)
                .context("`bench/run --restate` installs Restate")
        };
        let addresses = free_addresses(4);
        let folder = data_folder()?;
        let [endpoint, fabric, admin, ingress] = [0, 1, 2, 3].map(|at| addresses[at]);
        // A partition for each core, in the place of its 24. All else is as it comes.
        let partitions = std::thread::available_parallelism()?;
        let settings = format!(
            "disable-telemetry = true\nlog-filter = 'warn'\nlisten-mode = 'tcp'\nbind-ip = '127.0.0.1'\nadvertised-host = '127.0.0.1'
             bind-address = '{fabric}'\nadvertised-address = 'http://{fabric}/'\ndefault-num-partitions = {partitions}
             admin.bind-address = '{admin}'\ningress.bind-address = '{ingress}'"
        );
        std::fs::write(folder.path().join("restate.toml"), settings)?;
        let this = Self {
            _endpoint: Process::spawn(program("RESTATE_ENDPOINT")?.args([endpoint, service].map(|it| it.to_string())))?,
            server: Process::spawn(
                program("RESTATE_SERVER")?
                    .args(["--config-file", "restate.toml"])
                    .current_dir(folder.path()),
            )?,
            _folder: folder,
            ingress,
        };
        let registration = json!({"uri": format!("http://{endpoint}")}).to_string();
        persist("Restate", async || {
            Connection::open(admin).await?.post("/deployments", &registration).await
        })
        .await?;
        persist("Restate's partitions", async || {
            Connection::open(ingress).await?.post(START, r#"{"n": 0}"#).await
        })
        .await?;
        Ok(this)
    }
}
