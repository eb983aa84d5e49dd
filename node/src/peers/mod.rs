//! The other nodes: a `link` to each for every partition, and questions, to which `answers` has this node's side.
//! Over gRPC a link is a `stream` and the `server` takes in theirs. With a broker, both go through `kafka`.

mod answers;
mod link;
mod server;
mod stream;

pub(crate) use link::{Link, LinkState, Outbox};
pub(crate) use server::serve;

use crate::kafka::Bus;
use crate::security::Credentials;
use hyper_util::rt::TokioIo;
use prost::Message;
use selfserv_proto::PEER_FORMAT;
use selfserv_proto::peer::{Answer, Hello, Question, peer_client::PeerClient, question::About};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tonic::transport::{Channel, Endpoint};

/// Above the largest envelope, which the coordinators bound.
const MAX_MESSAGE_BYTES: usize = 64 << 20;
const CONNECT_TIME: Duration = Duration::from_secs(3);
/// A peer that hangs, or whose network is cut, is noticed within the sum of these.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const PING_TIME: Duration = Duration::from_secs(5);
/// For a question that needs no more than a look or one write.
const ANSWER_TIME: Duration = Duration::from_secs(5);

/// A peer that was started a moment ago gets this long to open its port.
const STARTUP_ALLOWANCE: Duration = Duration::from_millis(1500);

pub(crate) struct Peers {
    node: String,
    partitions: u32,
    epoch: AtomicU64,
    pub bus: Option<Arc<Bus>>,
    credentials: Option<Arc<Credentials>>,
    others: BTreeMap<String, Peer>,
}

struct Peer {
    address: String,
    /// Wakes the links to a peer that has just been heard from.
    is_back: Notify,
}

impl Peers {
    pub fn new(
        node: &str,
        partitions: u32,
        epoch: u64,
        addresses: &BTreeMap<String, String>,
        bus: Option<Arc<Bus>>,
        credentials: Option<Arc<Credentials>>,
    ) -> Self {
        let others = addresses.iter().filter(|(name, _)| *name != node);
        let others = others.map(|(name, address)| {
            (
                name.clone(),
                Peer {
                    address: address.clone(),
                    is_back: Notify::new(),
                },
            )
        });
        Self {
            node: node.into(),
            partitions,
            epoch: epoch.into(),
            bus,
            credentials,
            others: others.collect(),
        }
    }

    /// A replica learns it from the broker.
    pub fn set_epoch(&self, epoch: u64) {
        self.epoch.store(epoch, Relaxed);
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
            epoch: self.epoch.load(Relaxed),
        }
    }

    async fn connect(&self, node: &str) -> Result<PeerClient<Channel>, String> {
        let address = &self.others.get(node).ok_or("it is not in the mesh file")?.address;
        let describe = |error: tonic::transport::Error| format!("{address}: {}", crate::root_cause(&error));
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(describe)?
            .connect_timeout(CONNECT_TIME)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIME)
            .keep_alive_while_idle(true);
        let channel = match &self.credentials {
            None => endpoint.connect().await,
            Some(credentials) => {
                let target = (credentials.clone(), address.clone(), node.to_owned());
                let connect = move |_| {
                    let (credentials, address, node) = target.clone();
                    async move {
                        let stream = TcpStream::connect(address).await?;
                        stream.set_nodelay(true)?;
                        credentials.connect(stream, &node).await.map(TokioIo::new)
                    }
                };
                endpoint.connect_with_connector(tower::service_fn(connect)).await
            }
        };
        Ok(PeerClient::new(channel.map_err(describe)?).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    pub async fn ask(&self, node: &str, about: About) -> Result<Answer, String> {
        self.ask_within(ANSWER_TIME, node, about).await
    }

    /// Over gRPC, on a connection of its own.
    pub async fn ask_within(&self, time: Duration, node: &str, about: About) -> Result<Answer, String> {
        let question = Question {
            hello: Some(self.hello(node, 0)),
            about: Some(about),
        };
        let exchange = async {
            let Some(bus) = &self.bus else {
                let answer = self.connect(node).await?.ask(question).await;
                return answer
                    .map(tonic::Response::into_inner)
                    .map_err(|status| cause_of(&status));
            };
            let asked = bus.questions.ask(node, question.encode_to_vec()).await?;
            Answer::decode(asked.answer().await).map_err(|error| error.to_string())
        };
        let answer = timeout(time, exchange)
            .await
            .unwrap_or_else(|_| Err(format!("the request timed out after {time:?}")))?;
        if answer.refusal.is_empty() {
            Ok(answer)
        } else {
            Err(answer.refusal)
        }
    }

    /// Makes sure that a peer is there, before a question whose answer may take long.
    pub async fn reach(&self, node: &str) -> Result<(), String> {
        let deadline = Instant::now() + STARTUP_ALLOWANCE;
        loop {
            match self.ask(node, About::Ping(true)).await {
                Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(50)).await,
                answer => return answer.map(drop),
            }
        }
    }

    /// Checks that the two sides agree on who they are and how they talk.
    fn admit(&self, hello: Option<Hello>) -> Result<Hello, String> {
        let hello = hello.ok_or("the hello is missing")?;
        let node = &self.node;
        let refusal = match self.others.get(&hello.from) {
            _ if hello.format != PEER_FORMAT => {
                format!("`{node}` speaks peer format {PEER_FORMAT}, not {}", hello.format)
            }
            _ if hello.to != *node => format!("this address belongs to the node `{node}`, not `{}`", hello.to),
            _ if hello.partitions != self.partitions || hello.partition >= self.partitions => {
                format!(
                    "the mesh file of `{node}` has {} partitions, not {}",
                    self.partitions, hello.partitions
                )
            }
            None => format!("the mesh file of `{node}` does not list the node `{}`", hello.from),
            Some(peer) => {
                peer.is_back.notify_waiters();
                return Ok(hello);
            }
        };
        Err(refusal)
    }
}

/// A broken connection's own words say little. With TLS 1.3, that is how a refused certificate shows.
fn cause_of(status: &tonic::Status) -> String {
    std::error::Error::source(status).map_or(status.message().into(), crate::root_cause)
}
