//! The nodes of one process: their data folder, their listeners, their start and their stop.

use crate::mesh::{Mesh, NodeConfig, Service};
use crate::node::Node;
use crate::security::check_exposure;
use futures_util::future::{join_all, select_all};
use selfserv_storage::{FolderLock, NodeFolder};
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinSet;

const ANY_PORT: &str = "127.0.0.1:0";
const BACKLOG: u32 = 4096;
/// How long open connections get to finish after the partitions have closed.
const LAST_ANSWERS: Duration = Duration::from_secs(1);
/// How long a start waits for the broker. The nodes then go on waiting, and say so when asked if they are ready.
const BROKER_TIME: Duration = Duration::from_secs(10);

/// Which of a mesh's nodes this process runs.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Hosting<'a> {
    /// One node, whose data is the folder itself.
    One(&'a str),
    /// Every node, each in a subfolder.
    All,
    /// Like `All`, but on ports of the system's choosing and with an API only where services answer through it.
    /// They have no TLS, and never talk through Kafka, where they would take the messages of the real nodes. For use through [`Host::node`].
    Private,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(pub(crate) String);

pub struct Host {
    nodes: Vec<Node>,
    servers: JoinSet<()>,
    _lock: FolderLock,
}

/// A node that has its sockets and is not running yet.
struct Prepared {
    config: NodeConfig,
    folder: PathBuf,
    api: Option<TcpListener>,
    peer: Option<TcpListener>,
}

impl Host {
    /// Returns when every node has recovered and is accepting requests, or is waiting for a broker that is away.
    pub async fn start(mesh: &Mesh, hosting: Hosting<'_>, data: &Path) -> Result<Self, StartError> {
        Self::try_start(mesh, hosting, data).await.map_err(StartError)
    }

    async fn try_start(mesh: &Mesh, hosting: Hosting<'_>, data: &Path) -> Result<Self, String> {
        let is_private = matches!(hosting, Hosting::Private);
        let mut mesh = mesh.clone();
        for node in mesh.nodes.iter_mut().filter(|_| is_private) {
            (node.identity, node.listen) = (None, None);
        }
        let configs = hosted(&mesh, hosting)?;
        let mesh = &mesh;
        // Private nodes talk only to each other, whatever addresses the file has.
        let reach = if is_private {
            &Mesh {
                nodes: Vec::new(),
                kafka: None,
                ..mesh.clone()
            }
        } else {
            mesh
        };
        configs.iter().try_for_each(|config| check_exposure(reach, config))?;
        let lock = FolderLock::take(data).map_err(|error| error.to_string())?;
        let mut addresses: BTreeMap<_, _> = mesh
            .nodes
            .iter()
            .filter_map(|node| Some((node.name.clone(), node.peer.clone()?)))
            .collect();
        let mut prepared = Vec::new();
        for mut config in configs {
            let folder = folder_for(&config.name, hosting, data)?;
            let api = listen(&config, "api", &config.api).await?;
            let peer = listen(&config, "peer", &config.peer).await?;
            addresses.extend(with_port_of(&peer, &config.peer).map(|address| (config.name.clone(), address)));
            config.api = with_port_of(&api, &config.api);
            prepared.push(Prepared {
                config,
                folder,
                api,
                peer,
            });
        }
        let mut host = Self {
            nodes: Vec::new(),
            servers: JoinSet::new(),
            _lock: lock,
        };
        let addresses = (!uses_broker(mesh, hosting)).then_some(addresses);
        for node in prepared {
            if let Err(error) = host.run(node, mesh.clone(), addresses.clone(), hosting).await {
                let _ = host.stop().await;
                return Err(error);
            }
        }
        let is_ready = addresses.is_some()
            || tokio::select! {
                _ = join_all(host.nodes.iter().map(Node::until_ready)) => true,
                () = tokio::time::sleep(BROKER_TIME) => false,
                () = host.failed() => return Err(host.stop().await.err().map(|error| error.0).unwrap_or_default()),
            };
        // Where the owners are sure to be up, the first request finds the members there.
        if is_ready && !matches!(hosting, Hosting::One(_)) {
            join_all(host.nodes.iter().map(Node::renew_leases)).await;
        }
        Ok(host)
    }

    async fn run(
        &mut self,
        prepared: Prepared,
        mesh: Mesh,
        addresses: Option<BTreeMap<String, String>>,
        hosting: Hosting<'_>,
    ) -> Result<(), String> {
        let Prepared {
            config,
            folder,
            api,
            peer,
        } = prepared;
        let open = tokio::task::spawn_blocking(move || Node::open(config, &mesh, addresses.as_ref(), &folder));
        let node = open.await.map_err(|error| error.to_string())??;
        let place = |role: &str, listener: &Option<TcpListener>| {
            listener
                .iter()
                .flat_map(TcpListener::local_addr)
                .map(|address| format!(", {role}{address}"))
                .collect::<String>()
        };
        if !matches!(hosting, Hosting::Private) {
            let (node, places) = (
                node.clone(),
                place(&format!("API on {}://", node.parts.config.api_scheme()), &api) + &place("peers on ", &peer),
            );
            tokio::spawn(
                node.parts
                    .health
                    .draining
                    .clone()
                    .run_until_cancelled_owned(async move {
                        node.until_ready().await;
                        tracing::info!(node = node.name(), "`{}` is ready{places}", node.name());
                    }),
            );
        }
        if let Some(listener) = api {
            self.watch(&node, crate::api::serve(node.clone(), listener));
        }
        if let Some(listener) = peer {
            self.watch(&node, crate::peers::serve(node.clone(), listener));
        }
        self.nodes.push(node);
        Ok(())
    }

    fn watch(&mut self, node: &Node, server: impl Future<Output = Result<(), String>> + Send + 'static) {
        let health = node.parts.health.clone();
        self.servers
            .spawn(async move { server.await.unwrap_or_else(|cause| health.fail(cause)) });
    }

    pub fn node(&self, name: &str) -> Option<&Node> {
        self.nodes.iter().find(|node| node.name() == name)
    }

    /// Returns only if a node cannot go on. [`Self::stop`] then gives the reason.
    pub async fn failed(&self) {
        let failure = |node: &Node| {
            let mut failure = node.parts.health.failure.subscribe();
            Box::pin(async move { drop(failure.wait_for(Option::is_some).await) })
        };
        select_all(self.nodes.iter().map(failure)).await;
    }

    /// Drains every node.
    pub async fn stop(self) -> Result<(), StartError> {
        join_all(self.nodes.iter().map(Node::wind_down)).await;
        let _ = tokio::time::timeout(LAST_ANSWERS, self.servers.join_all()).await;
        let failure = |node: &Node| {
            Some(format!(
                "`{}` stopped: {}",
                node.name(),
                node.parts.health.failure.borrow().as_ref()?
            ))
        };
        self.nodes
            .iter()
            .find_map(failure)
            .map_or(Ok(()), |failure| Err(StartError(failure)))
    }
}

fn uses_broker(mesh: &Mesh, hosting: Hosting) -> bool {
    mesh.kafka.is_some() && !matches!(hosting, Hosting::Private)
}

/// The nodes to run, with the addresses that they are to listen on.
fn hosted(mesh: &Mesh, hosting: Hosting) -> Result<Vec<NodeConfig>, String> {
    let any_port = || (mesh.nodes.len() > 1).then(|| ANY_PORT.to_owned());
    let all = mesh.nodes.iter().cloned();
    let has_broker = uses_broker(mesh, hosting);
    let mut configs: Vec<NodeConfig> = match hosting {
        Hosting::All => all
            .map(|node| NodeConfig {
                peer: node.peer.clone().or_else(any_port),
                ..node
            })
            .collect(),
        Hosting::Private => {
            let is_replicated = false;
            let triggers = Vec::new;
            let private = |node| NodeConfig {
                api: private_api(&node),
                peer: any_port(),
                is_replicated,
                triggers: triggers(),
                ..node
            };
            all.map(private).collect()
        }
        Hosting::One(name) => {
            if let Some(node) = mesh
                .nodes
                .iter()
                .find(|node| node.peer.is_none() && mesh.nodes.len() > 1 && !has_broker)
            {
                return Err(format!(
                    "the node `{}` needs a `peer` address in the mesh file, for the others to reach it",
                    node.name
                ));
            }
            let names = || {
                mesh.nodes
                    .iter()
                    .map(|node| node.name.as_str())
                    .collect::<Vec<_>>()
                    .join(", ")
            };
            vec![
                mesh.node(name)
                    .ok_or_else(|| format!("the mesh file has no node `{name}`; it has {}", names()))?
                    .clone(),
            ]
        }
    };
    for config in configs.iter_mut().filter(|_| has_broker) {
        config.peer = None;
    }
    if configs.is_empty() {
        Err("the mesh has no nodes".into())
    } else {
        Ok(configs)
    }
}

/// A callback carries its own address. Workers know only that of the mesh file.
fn private_api(node: &NodeConfig) -> Option<String> {
    let has_own_address = |service: &Service| service.callback().is_some_and(|callback| callback.base.is_none());
    let mut answering = node.services.values().filter(|service| service.needs_api()).peekable();
    answering.peek()?;
    if answering.all(has_own_address) {
        Some(ANY_PORT.into())
    } else {
        node.api.clone()
    }
}

/// Refuses the other layout, in which a node would start empty beside its own data.
fn folder_for(node: &str, hosting: Hosting, data: &Path) -> Result<PathBuf, String> {
    let shown = data.display();
    let subfolder = data.join(node);
    match hosting {
        Hosting::One(_) if NodeFolder::is_at(&subfolder) && !NodeFolder::is_at(data) => Err(format!(
            "the data folder {shown} holds a whole mesh; the data of `{node}` is in {}",
            subfolder.display()
        )),
        Hosting::One(_) => Ok(data.into()),
        _ if NodeFolder::is_at(data) => Err(format!(
            "the data folder {shown} holds a single node; run it with `selfserv node`"
        )),
        _ => Ok(subfolder),
    }
}

/// The address as written, with the port that the system has chosen if that was 0.
fn with_port_of(listener: &Option<TcpListener>, written: &Option<String>) -> Option<String> {
    Some(format!(
        "{}:{}",
        written.as_ref()?.rsplit_once(':')?.0,
        listener.as_ref()?.local_addr().ok()?.port()
    ))
}

async fn resolve(address: &str) -> Result<SocketAddr, String> {
    let resolved = tokio::net::lookup_host(address)
        .await
        .map_err(|error| format!("cannot resolve {address}: {error}"))?;
    resolved
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or_else(|| format!("cannot resolve {address}"))
}

async fn listen(config: &NodeConfig, role: &str, address: &Option<String>) -> Result<Option<TcpListener>, String> {
    let Some(written) = address else { return Ok(None) };
    let address = match config.listen {
        Some(host) => SocketAddr::new(
            host,
            written
                .rsplit(':')
                .next()
                .and_then(|port| port.parse().ok())
                .unwrap_or(0),
        ),
        None => resolve(written).await?,
    };
    let bind = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    bind().map(Some).map_err(|error| {
        let cause = if error.kind() == ErrorKind::AddrInUse {
            "the port is already in use".into()
        } else {
            error.to_string()
        };
        format!(
            "cannot listen on {written}, the `{role}` address of `{}`: {cause}",
            config.name
        )
    })
}
