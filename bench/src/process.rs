//! A child process, and what Linux says of it.

use anyhow::{Context, Result};
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(120);

/// It is killed when dropped.
pub struct Process(Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        child
            .map(Self)
            .with_context(|| format!("cannot run {}", command.get_program().display()))
    }

    fn figure(&self, file: &str, name: &str) -> Result<f64> {
        let text = std::fs::read_to_string(format!("/proc/{}/{file}", self.0.id()))?;
        let line = text
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .with_context(|| format!("no {name}"))?;
        Ok(line.trim().trim_end_matches(" kB").parse()?)
    }

    pub fn peak_megabytes(&self) -> Result<f64> {
        Ok(self.figure("status", "VmHWM:")? * 1024.0 / 1e6)
    }

    pub fn megabytes(&self) -> Result<f64> {
        Ok(self.figure("status", "VmRSS:")? * 1024.0 / 1e6)
    }

    /// To files and sockets.
    pub fn bytes_written(&self) -> Result<f64> {
        self.figure("io", "wchar:")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub fn beside_this(name: &str) -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(name))
}

/// Beside the binary, since the system's temporary folder may be in memory, where syncing is free.
pub fn data_folder() -> Result<tempfile::TempDir> {
    Ok(tempfile::tempdir_in(beside_this("")?)?)
}

/// Below the ports that outgoing connections take, so that each is still free for a process that restarts.
pub fn free_addresses(count: usize) -> Vec<SocketAddr> {
    let bound = std::iter::repeat_with(|| TcpListener::bind(("127.0.0.1", fastrand::u16(22_000..30_000)))).flatten();
    bound
        .take(count)
        .collect::<Vec<_>>()
        .iter()
        .flat_map(TcpListener::local_addr)
        .collect()
}

/// A file may go while it is counted.
pub fn megabytes_under(path: &Path) -> f64 {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| megabytes_under(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0.0, |file| file.len() as f64 / 1e6),
    }
}

pub async fn persist<T>(what: &str, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt().await {
            Err(_) if Instant::now() < deadline => tokio::time::sleep(Duration::from_millis(20)).await,
            outcome => return outcome.with_context(|| format!("gave up waiting for {what}")),
        }
    }
}
