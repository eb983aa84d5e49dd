//! The peer protocol's server: takes in links and questions.

use super::{MAX_MESSAGE_BYTES, PING_INTERVAL, PING_TIME, WINDOW_BYTES};
use crate::api::standard_grpc_services;
use crate::node::Node;
use crate::problem::Problem;
use crate::worker::{Delivery, Request as Work, Run};
use futures_util::stream::{BoxStream, StreamExt};
use selfserv_proto::PEER_DESCRIPTORS;
use selfserv_proto::peer::peer_server::{Peer, PeerServer, SERVICE_NAME};
use selfserv_proto::peer::{Answer, Batch, Question, Receipt};
use std::sync::Arc;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio_stream::wrappers::WatchStream;
use tonic::transport::{Server, server::TcpIncoming};
use tonic::{Request, Response, Status, Streaming};

struct PeerService {
    node: Node,
    /// Bytes that peers have sent and partitions have not taken yet.
    window: Arc<Semaphore>,
}

pub(crate) async fn serve(node: Node, listener: TcpListener) -> Result<(), String> {
    let stopped = node.parts.health.stopped.clone();
    let routes = standard_grpc_services(&node, SERVICE_NAME, PEER_DESCRIPTORS)?;
    let service = PeerService { node, window: Arc::new(Semaphore::new(MAX_MESSAGE_BYTES)) };
    Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .http2_keepalive_interval(Some(PING_INTERVAL * 5))
        .http2_keepalive_timeout(Some(PING_TIME * 2))
        .add_routes(routes.add_service(PeerServer::new(service).max_decoding_message_size(MAX_MESSAGE_BYTES)))
        .serve_with_incoming_shutdown(TcpIncoming::from(listener).with_nodelay(Some(true)), stopped.cancelled())
        .await
        .map_err(|error| crate::root_cause(&error))
}

#[tonic::async_trait]
impl Peer for PeerService {
    type LinkStream = BoxStream<'static, Result<Receipt, Status>>;

    async fn link(&self, request: Request<Streaming<Batch>>) -> Result<Response<Self::LinkStream>, Status> {
        let mut batches = request.into_inner();
        let hello = self.node.parts.peers.admit(batches.message().await?.and_then(|batch| batch.hello));
        let hello = hello.map_err(Status::failed_precondition)?;
        let (receipts, confirmed) = watch::channel(0);
        let partition = self.node.parts.seats.get(hello.partition).ok_or_else(Problem::stopping)?.requests.clone();
        let (from, window) = (Arc::<str>::from(hello.from), self.window.clone());
        let forward = async move {
            while let Ok(Some(Batch { first, envelopes, .. })) = batches.message().await {
                let bytes =
                    envelopes.iter().map(|envelope| envelope.len() + 32).sum::<usize>().clamp(1024, MAX_MESSAGE_BYTES);
                let Ok(_window) = window.clone().acquire_many_owned(bytes as u32).await else { return };
                let runs = vec![Run { from: from.clone(), epoch: hello.epoch, first, envelopes }];
                let delivery = Delivery { runs, offset: None, receipts: receipts.clone(), _window };
                if partition.send(Work::Deliver(delivery)).is_err() {
                    return;
                }
            }
        };
        tokio::spawn(self.node.parts.health.stopped.clone().run_until_cancelled_owned(forward));
        Ok(Response::new(WatchStream::from_changes(confirmed).map(|sequence| Ok(Receipt { sequence })).boxed()))
    }

    async fn ask(&self, request: Request<Question>) -> Result<Response<Answer>, Status> {
        Ok(Response::new(self.node.answer_peer(request.into_inner()).await))
    }
}
