//! The other nodes, over gRPC: a `link` to each for every partition, and the `server` for theirs.

mod link;
mod server;

pub(crate) use link::{Link, LinkState};
pub(crate) use server::serve;

use selfserv_proto::PEER_FORMAT;
use selfserv_proto::peer::{Hello, peer_client::PeerClient};
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::sync::Notify;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

/// Above the largest envelope, which the coordinators bound.
const MAX_MESSAGE_BYTES: usize = 64 << 20;
const CONNECT_TIME: Duration = Duration::from_secs(3);
/// A peer that hangs, or whose network is cut, is noticed within the sum of these.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const PING_TIME: Duration = Duration::from_secs(5);
const WINDOW_BYTES: u32 = 4 << 20;
/// For a question that needs no more than a look or one write.
const ANSWER_TIME: Duration = Duration::from_secs(5);

pub(crate) type Client = PeerClient<Channel>;

pub(crate) struct Peers {
    node: String,
    partitions: u32,
    epoch: u64,
    others: BTreeMap<String, Peer>,
}

struct Peer {
    address: String,
    /// Wakes the links to a peer that has just been heard from.
    is_back: Notify,
}

impl Peers {
    pub fn new(node: &str, partitions: u32, epoch: u64, addresses: &BTreeMap<String, String>) -> Self {
        let others = addresses.iter().filter(|(name, _)| *name != node);
        let others =
            others.map(|(name, address)| (name.clone(), Peer { address: address.clone(), is_back: Notify::new() }));
        Self { node: node.into(), partitions, epoch, others: others.collect() }
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.others.keys().map(String::as_str)
    }

    pub fn knows(&self, node: &str) -> bool {
        node == self.node || self.others.contains_key(node)
    }

    pub fn hello(&self, to: &str, partition: u32) -> Hello {
        Hello {
            format: PEER_FORMAT,
            from: self.node.clone(),
            to: to.into(),
            partitions: self.partitions,
            partition,
            epoch: self.epoch,
        }
    }

    pub async fn connect(&self, node: &str) -> Result<Client, String> {
        let address = &self.others.get(node).ok_or("it is not in the mesh file")?.address;
        let describe = |error: tonic::transport::Error| format!("{address}: {}", crate::root_cause(&error));
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(describe)?
            .connect_timeout(CONNECT_TIME)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIME)
            .keep_alive_while_idle(true);
        Ok(PeerClient::new(endpoint.connect().await.map_err(describe)?).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    /// One question, on a connection of its own.
    pub async fn ask<T>(
        &self,
        node: &str,
        question: impl AsyncFnOnce(Client, Option<Hello>) -> Result<tonic::Response<T>, Status>,
    ) -> Result<T, String> {
        let exchange = async {
            let answer = question(self.connect(node).await?, Some(self.hello(node, 0))).await;
            answer.map(tonic::Response::into_inner).map_err(|status| status.message().to_owned())
        };
        tokio::time::timeout(ANSWER_TIME, exchange).await.unwrap_or_else(|_| Err("it does not answer".into()))
    }

    /// Checks that the two sides agree on who they are and how they talk.
    fn admit(&self, hello: Option<Hello>) -> Result<Hello, Status> {
        let hello = hello.ok_or_else(|| Status::invalid_argument("the hello is missing"))?;
        let node = &self.node;
        let refusal = match self.others.get(&hello.from) {
            _ if hello.format != PEER_FORMAT => {
                format!("`{node}` speaks peer format {PEER_FORMAT}, not {}", hello.format)
            }
            _ if hello.to != *node => format!("this address belongs to the node `{node}`, not `{}`", hello.to),
            _ if hello.partitions != self.partitions || hello.partition >= self.partitions => {
                format!("the mesh file of `{node}` has {} partitions, not {}", self.partitions, hello.partitions)
            }
            None => format!("the mesh file of `{node}` does not list the node `{}`", hello.from),
            Some(peer) => {
                peer.is_back.notify_waiters();
                return Ok(hello);
            }
        };
        Err(Status::failed_precondition(refusal))
    }
}
