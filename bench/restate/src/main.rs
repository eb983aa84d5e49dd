//! The three-call workload as a Restate service. It takes the address to listen on, and that of the trivial service.

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{Request, Uri, server::conn::http2};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioIo};
use restate_sdk::{hyper::HyperEndpoint, prelude::*};
use serde_json::{Value, json};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

struct Three {
    client: Client<HttpConnector, Full<Bytes>>,
    service: Uri,
}

#[service]
impl Three {
    #[handler]
    async fn run(&self, context: Context<'_>, Json(mut value): Json<Value>) -> HandlerResult<Json<Value>> {
        for _ in 0..3 {
            let request = Request::post(&self.service).body(Full::from(json!({"n": value["n"]}).to_string()))?;
            let call = || async move {
                let reply = self.client.request(request).await?.into_body().collect().await?;
                Ok(Json(serde_json::from_slice::<Value>(&reply.to_bytes())?))
            };
            value = context.run(call).await?.into_inner();
        }
        Ok(Json(json!({"output": value})))
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, address, service] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("give the address to listen on, and that of the service".into());
    };
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    let (client, service) = (
        Client::builder(TokioExecutor::new()).build(connector),
        format!("http://{service}/").parse()?,
    );
    let endpoint = HyperEndpoint::new(Endpoint::builder().bind(Three { client, service }).build());
    let listener = tokio::net::TcpListener::bind(address).await?;
    loop {
        let (stream, _) = listener.accept().await?;
        // The SDK's own server leaves Nagle's algorithm on, which costs a delayed acknowledgement at each step.
        stream.set_nodelay(true)?;
        tokio::spawn(
            http2::Builder::new(TokioExecutor::new()).serve_connection(TokioIo::new(stream), endpoint.clone()),
        );
    }
}
