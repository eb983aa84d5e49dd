//! Each way to plug in a service, against a real server or process.

mod doubt;
mod exec;
mod functions;
mod grpc;
mod http;
mod http_content;
mod http_requests;
mod long_work;
mod mistakes;
mod pull;

use crate::harness::{Mesh, SECRET, TlsFront};
use serde_json::Value;
use std::net::SocketAddr;
use tokio::net::TcpListener;

/// Sends its input to `a/one`.
const RELAY: &str = "{service: s, output: '${ x }', states: {one: {call: a/one, with: '${ input }', as: x}}}";

/// `home` and `a`, with the definition deployed.
async fn launch(mesh: &mut Mesh, definition: &str) {
    mesh.start(&["home", "a"]).await;
    mesh.home.deploy(definition).await;
}

/// Deploys [`RELAY`] to call another of `a`'s services.
async fn turn_to(mesh: &Mesh, service: &str) {
    mesh.home.deploy(&RELAY.replace("a/one", &format!("a/{service}"))).await;
}

#[track_caller]
fn assert_fault(fault: &Value, kind: &str, words: &str) {
    assert!(
        fault["type"] == kind && fault["message"].as_str().unwrap().contains(words),
        "{fault}"
    );
}

async fn serve(router: axum::Router) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, router).into_future());
    address
}

/// Puts TLS in front of a server, with a certificate from a new authority. Gives the URL and the authority's PEM.
async fn behind_tls(server: SocketAddr, protocol: &str) -> (String, String) {
    let front = TlsFront::before(server.to_string(), protocol).await;
    (format!("https://{}", front.address), front.authority)
}

/// Searches all that the nodes have written or would show.
async fn assert_secret_is_kept(mesh: &Mesh) {
    let mut written = vec![
        mesh.log("a"),
        mesh.log("home"),
        mesh.api("a").get("/v1/catalogue").await.text,
    ];
    mesh.home.rows("select 1").await;
    for file in ["a", "home"]
        .into_iter()
        .flat_map(|node| crate::documents::files_under(mesh.path(node)))
    {
        written.push(String::from_utf8_lossy(&std::fs::read(file).unwrap()).into());
    }
    assert!(written.iter().any(|text| text.contains("[redacted]")));
    assert!(!written.iter().any(|text| text.contains(&SECRET[..6])));
}
