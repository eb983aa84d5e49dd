//! The public API: the `operations`, offered as `http` routes and as a `grpc` service on one port.
//! `routing` takes a request to its partition, by `forwarding` if another replica has that.

mod access;
mod broadcasts;
mod callbacks;
mod catalogue;
mod definitions;
mod events;
mod extract;
mod forwarding;
mod grpc;
mod http;
mod idempotency;
mod incidents;
mod openapi;
mod operations;
mod position;
mod routing;
mod rule_sets;
mod traces;
mod work;

pub(crate) use callbacks::no_such_call;
pub(crate) use catalogue::find_offer;
pub(crate) use grpc::standard_grpc_services;
pub(crate) use idempotency::KeysInUse;
pub use operations::{StartOptions, instance_json};
pub(crate) use traces::Parameters;

use crate::listener::Server;
use crate::node::Node;
use crate::security::Side;
use tokio::net::TcpListener;

pub(crate) async fn serve(node: Node, listener: TcpListener) -> Result<(), String> {
    let stopped = node.parts.health.stopped.clone();
    let credentials = node.parts.credentials.clone();
    let router = http::router(node.clone(), grpc::router(&node)?);
    Server {
        router,
        side: Side::Clients,
        credentials,
        stopped,
    }
    .serve(listener)
    .await;
    Ok(())
}
