//! `up` and `node`.

use crate::cli::Serve;
use crate::files;
use anyhow::Result;
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use selfserv_node::{Host, Hosting};
use tokio::signal::unix::{self, SignalKind, signal};

pub async fn serve(arguments: &Serve, hosting: Hosting<'_>) -> Result<()> {
    let mut mesh = files::mesh(
        &arguments.mesh,
        &|node| !matches!(hosting, Hosting::One(name) if name != node),
    )?;
    mesh.is_insecure = arguments.insecure;
    let mut stop = StopRequests::listen()?;
    // Each connection is a file, and the usual soft limit of 1,024 is there only for old programs.
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: files.maximum,
            ..files
        },
    );
    // Handled, a file-size limit is a failed write like a full disk, instead of the end of the process.
    let _ = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
    let host = tokio::select! {
        started = Host::start(&mesh, hosting, &arguments.data) => started?,
        // It is still recovering, or waiting for its broker. Either can be left as if killed.
        () = stop.next() => return Ok(()),
    };
    tokio::select! {
        () = stop.next() => tracing::info!("draining"),
        () = host.failed() => {}
    }
    tokio::select! {
        stopped = host.stop() => Ok(stopped?),
        // The journal has everything, so impatience costs only the calls that must be repeated.
        () = stop.next() => Ok(()),
    }
}

/// SIGTERM and SIGINT.
pub struct StopRequests(unix::Signal, unix::Signal);

impl StopRequests {
    pub fn listen() -> Result<Self> {
        Ok(Self(signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?))
    }

    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.0.recv() => {}
            _ = self.1.recv() => {}
        }
    }
}
