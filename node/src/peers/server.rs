//! The peer protocol's server: takes in links and questions.

use super::MAX_MESSAGE_BYTES;
use crate::api::standard_grpc_services;
use crate::listener::Server;
use crate::node::Node;
use crate::problem::Problem;
use crate::security::{Chain, Side};
use crate::worker::{Delivery, Request as Work, Run};
use futures_util::stream::{BoxStream, StreamExt};
use selfserv_proto::PEER_DESCRIPTORS;
use selfserv_proto::peer::peer_server::{Peer, PeerServer, SERVICE_NAME};
use selfserv_proto::peer::{Answer, Batch, Question, Receipt};
use std::sync::Arc;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio_stream::wrappers::WatchStream;
use tonic::{Request, Response, Status, Streaming};

struct PeerService {
    node: Node,
    /// Bytes that peers have sent and partitions have not taken yet.
    window: Arc<Semaphore>,
}

pub(crate) async fn serve(node: Node, listener: TcpListener) -> Result<(), String> {
    let stopped = node.parts.health.stopped.clone();
    let credentials = node.parts.credentials.clone();
    let routes = standard_grpc_services(&node, SERVICE_NAME, PEER_DESCRIPTORS)?;
    let service = PeerService {
        node,
        window: Arc::new(Semaphore::new(MAX_MESSAGE_BYTES)),
    };
    let routes = routes.add_service(PeerServer::new(service).max_decoding_message_size(MAX_MESSAGE_BYTES));
    Server {
        router: routes.prepare().into_axum_router(),
        side: Side::Peers,
        credentials,
        stopped,
    }
    .serve(listener)
    .await;
    Ok(())
}

impl Node {
    /// With TLS, a peer is who its certificate says.
    fn verify_peer(&self, chain: Option<&Chain>, from: &str) -> Result<(), String> {
        let Some(credentials) = &self.parts.credentials else {
            return Ok(());
        };
        credentials.verify(chain.map_or(&[], |chain| chain), from, crate::now() as u64 / 1000)
    }

    fn authenticate(&self, chain: Option<&Chain>, from: &str) -> Result<(), Status> {
        let verdict = self.verify_peer(chain, from);
        verdict
            .inspect_err(|why| self.parts.health.note_refusal(from, "", why))
            .map_err(Status::permission_denied)
    }
}

#[tonic::async_trait]
impl Peer for PeerService {
    type LinkStream = BoxStream<'static, Result<Receipt, Status>>;

    async fn link(&self, request: Request<Streaming<Batch>>) -> Result<Response<Self::LinkStream>, Status> {
        let chain = request.extensions().get::<Chain>().cloned();
        let node = self.node.clone();
        let mut batches = request.into_inner();
        let hello = batches.message().await?.and_then(|batch| batch.hello);
        node.authenticate(chain.as_ref(), hello.as_ref().map_or("", |hello| &hello.from))?;
        let hello = node.parts.peers.admit(hello).map_err(Status::failed_precondition)?;
        let (receipts, confirmed) = watch::channel(0);
        let partition = self
            .node
            .parts
            .partition_handles
            .get(hello.partition)
            .ok_or_else(Problem::stopping)?
            .requests
            .clone();
        let from = Arc::<str>::from(hello.from);
        let window = self.window.clone();
        let forward = async move {
            while let Ok(Some(Batch { first, envelopes, .. })) = batches.message().await {
                // Its certificate may have expired since, or its authority have been dropped.
                // That is no refusal yet: the peer connects again, and may have a new one by now.
                let Ok(()) = node.verify_peer(chain.as_ref(), &from) else {
                    return;
                };
                let bytes = envelopes
                    .iter()
                    .map(|envelope| envelope.len() + 32)
                    .sum::<usize>()
                    .clamp(1024, MAX_MESSAGE_BYTES);
                let Ok(_window) = window.clone().acquire_many_owned(bytes as u32).await else {
                    return;
                };
                let runs = vec![Run {
                    from: from.clone(),
                    epoch: hello.epoch,
                    first,
                    envelopes,
                }];
                let delivery = Delivery {
                    runs,
                    offset: None,
                    receipts: receipts.clone(),
                    _window,
                };
                if partition.send(Work::Deliver(delivery)).is_err() {
                    return;
                }
            }
        };
        tokio::spawn(
            self.node
                .parts
                .health
                .stopped
                .clone()
                .run_until_cancelled_owned(forward),
        );
        Ok(Response::new(
            WatchStream::from_changes(confirmed)
                .map(|sequence| Ok(Receipt { sequence }))
                .boxed(),
        ))
    }

    async fn ask(&self, request: Request<Question>) -> Result<Response<Answer>, Status> {
        self.node.authenticate(
            request.extensions().get(),
            request.get_ref().hello.as_ref().map_or("", |hello| &hello.from),
        )?;
        Ok(Response::new(self.node.answer_peer(request.into_inner()).await))
    }
}
