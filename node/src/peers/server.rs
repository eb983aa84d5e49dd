//! The peer protocol's server: takes in links, installs coordinators, and enrols members.

use super::{MAX_MESSAGE_BYTES, PING_INTERVAL, PING_TIME, WINDOW_BYTES};
use crate::api::standard_grpc_services;
use crate::node::Node;
use crate::problem::Problem;
use crate::worker::{Delivery, Request as Work};
use futures_util::stream::{BoxStream, StreamExt};
use selfserv_language::tables::Plan;
use selfserv_proto::PEER_DESCRIPTORS;
use selfserv_proto::peer::peer_server::{Peer, PeerServer, SERVICE_NAME};
use selfserv_proto::peer::{Batch, InstallReply, InstallRequest, Receipt, WithdrawReply, WithdrawRequest};
use selfserv_proto::peer::{DescribeReply, DescribeRequest, EnrolReply, EnrolRequest, FindWayReply, FindWayRequest};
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
        let hello = self.node.parts.peers.admit(batches.message().await?.and_then(|batch| batch.hello))?;
        let (receipts, confirmed) = watch::channel(0);
        let partition = self.node.parts.partitions[hello.partition as usize].clone();
        let (from, window) = (Arc::<str>::from(hello.from), self.window.clone());
        let forward = async move {
            while let Ok(Some(Batch { first, envelopes, .. })) = batches.message().await {
                let bytes =
                    envelopes.iter().map(|envelope| envelope.len() + 32).sum::<usize>().clamp(1024, MAX_MESSAGE_BYTES);
                let Ok(_window) = window.clone().acquire_many_owned(bytes as u32).await else { return };
                let delivery = Delivery {
                    from: from.clone(),
                    epoch: hello.epoch,
                    first,
                    envelopes,
                    receipts: receipts.clone(),
                    _window,
                };
                if partition.send(Work::Deliver(delivery)).is_err() {
                    return;
                }
            }
        };
        tokio::spawn(self.node.parts.health.stopped.clone().run_until_cancelled_owned(forward));
        Ok(Response::new(WatchStream::from_changes(confirmed).map(|sequence| Ok(Receipt { sequence })).boxed()))
    }

    async fn install(&self, request: Request<InstallRequest>) -> Result<Response<InstallReply>, Status> {
        let InstallRequest { hello, tables, rehearsal } = request.into_inner();
        let hello = self.node.parts.peers.admit(hello)?;
        let install = self.node.blocking(move |node| {
            let unfit = |cause| Problem::internal(format!("`{}` cannot read these tables: {cause}", hello.to));
            let plan = Plan::decode(&tables.unwrap_or_default().plan).map_err(unfit)?;
            if plan.node != hello.to || plan.wrapper_node != hello.from {
                return Err(unfit("they were made for other nodes".into()));
            }
            let obstacles = node.obstacles(&plan);
            if !rehearsal && obstacles.unknown_services.is_empty() && obstacles.unknown_nodes.is_empty() {
                node.parts.catalogue.install(plan)?;
            }
            Ok(obstacles)
        });
        Ok(Response::new(install.await?))
    }

    async fn withdraw(&self, request: Request<WithdrawRequest>) -> Result<Response<WithdrawReply>, Status> {
        let WithdrawRequest { hello, deployment } = request.into_inner();
        let hello = self.node.parts.peers.admit(hello)?;
        if self.node.parts.catalogue.plan(&deployment).is_some_and(|plan| plan.wrapper_node == hello.from) {
            self.node.blocking(move |node| node.parts.catalogue.withdraw(&deployment)).await?;
        }
        Ok(Response::new(WithdrawReply {}))
    }

    async fn enrol(&self, request: Request<EnrolRequest>) -> Result<Response<EnrolReply>, Status> {
        let EnrolRequest { hello, memberships, is_renewal } = request.into_inner();
        let from = self.node.parts.peers.admit(hello)?.from;
        let verdicts = self.node.blocking(move |node| Ok(node.judge_enrolment(&from, memberships, is_renewal)));
        Ok(Response::new(EnrolReply { verdicts: verdicts.await? }))
    }

    async fn find_way(&self, request: Request<FindWayRequest>) -> Result<Response<FindWayReply>, Status> {
        let FindWayRequest { hello, mut from, to, searched } = request.into_inner();
        self.node.parts.peers.admit(hello)?;
        from.retain(|service| selfserv_proto::split_service(service).0 == self.node.name());
        let mut searched = searched.into_iter().collect();
        let way = self.node.find_way(from, &to, &mut searched).await;
        Ok(Response::new(FindWayReply { way, searched: searched.into_iter().collect() }))
    }

    async fn describe(&self, request: Request<DescribeRequest>) -> Result<Response<DescribeReply>, Status> {
        let viewer = self.node.parts.peers.admit(request.into_inner().hello)?.from;
        Ok(Response::new(DescribeReply { node: self.node.describe(&viewer).to_string() }))
    }
}
