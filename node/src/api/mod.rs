//! The public API: the `operations`, offered as `http` routes and as a `grpc` service on one port.
//! `routing` takes a request to its partition, by `errands` if another replica has that.

mod callbacks;
mod catalogue;
mod errands;
mod grpc;
mod http;
mod incidents;
mod operations;
mod routing;

pub(crate) use callbacks::no_such_call;
pub(crate) use catalogue::find_offer;
pub(crate) use grpc::standard_grpc_services;
pub use operations::{StartOptions, instance_json};

use crate::node::Node;
use axum::serve::ListenerExt;
use tokio::net::TcpListener;

pub(crate) async fn serve(node: Node, listener: TcpListener) -> Result<(), String> {
    let stopped = node.parts.health.stopped.clone();
    let router = http::router(node.clone(), grpc::router(&node)?);
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap_or(()));
    axum::serve(listener, router)
        .with_graceful_shutdown(stopped.cancelled_owned())
        .await
        .map_err(|error| error.to_string())
}
