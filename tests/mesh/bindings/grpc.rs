//! gRPC servers as services.

use super::{RELAY, assert_fault, behind_tls, launch, serve, turn_to};
use crate::harness::{Mesh, Port, Relay};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::HeaderMap;
use http_body_util::{BodyExt, Full};
use prost::Message;
use serde_json::json;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use tonic::{Code, Status};

const ITEM: &str = r#"syntax = "proto3"; package stock; enum Size { SMALL = 0; LARGE = 1; }"#;
const SHOP: &str = r#"syntax = "proto3"; package shop;
import "stock.proto"; import "google/protobuf/timestamp.proto";
service Shop { rpc Buy(Order) returns (Order); rpc Watch(Order) returns (stream Order); }
message Order {
  string item_name = 1; int64 count = 2; stock.Size size = 3; google.protobuf.Timestamp due = 4; repeated Order parts = 5;
}"#;

#[derive(Message)]
struct Named {
    #[prost(string, tag = "1")]
    item_name: String,
}

/// `Buy` echoes its order, unless the item's name says otherwise.
async fn buy(headers: HeaderMap, body: Bytes, seen: &Mutex<Vec<HeaderMap>>) -> Response {
    let is_repeat = seen
        .lock()
        .unwrap()
        .iter()
        .any(|other| other["idempotency-key"] == headers["idempotency-key"]);
    seen.lock().unwrap().push(headers);
    let count = seen.lock().unwrap().len();
    let message = match Named::decode(&body[5..]).unwrap().item_name.as_str() {
        "missing" => return Status::new(Code::NotFound, "no such item").into_http(),
        "busy" => return Status::new(Code::Unavailable, "later").into_http(),
        "full" => return Status::new(Code::ResourceExhausted, "later").into_http(),
        "gateway" => return http::StatusCode::GATEWAY_TIMEOUT.into_response(),
        "lost" | "slow" if !is_repeat => return Status::new(Code::Internal, "who knows").into_http(),
        "lost" => return Status::new(Code::Unauthenticated, "no").into_http(),
        "slow" if count < 6 => return Status::new(Code::Aborted, "at work").into_http(),
        "packed" => {
            return (
                [("content-type", "application/grpc"), ("grpc-encoding", "snappy")],
                "\x01\0\0\0\0",
            )
                .into_response();
        }
        "hang" => std::future::pending().await,
        "garbage" => vec![0xff; 9],
        "large" => Named {
            item_name: "x".repeat(5 << 20),
        }
        .encode_to_vec(),
        "swelling" => [0x2a, 0].repeat(200_000),
        _ => body[5..].to_vec(),
    };
    let frame = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
    let trailers = HeaderMap::from_iter([("grpc-status".try_into().unwrap(), 0.into())]);
    let body = Full::new(Bytes::from(frame)).with_trailers(async { Some(Ok(trailers)) });
    Response::builder()
        .header("content-type", "application/grpc")
        .body(axum::body::Body::new(body))
        .unwrap()
}

/// Writes `shop.bin` beside the mesh file. With `reflects`, the server has the older version of reflection.
async fn shop(mesh: &Mesh, reflects: bool) -> (SocketAddr, Arc<Mutex<Vec<HeaderMap>>>) {
    for (name, text) in [("stock.proto", ITEM), ("shop.proto", SHOP)].into_iter() {
        std::fs::write(mesh.path(name), text).unwrap();
    }
    let descriptors = protox::compile(["shop.proto"], [mesh.path("")]).unwrap();
    std::fs::write(mesh.path("shop.bin"), descriptors.encode_to_vec()).unwrap();
    let reflection = tonic_reflection::server::Builder::configure().register_file_descriptor_set(descriptors);
    let routes = if reflects {
        tonic::service::Routes::new(reflection.build_v1alpha().unwrap())
    } else {
        Default::default()
    };
    let seen = Arc::<Mutex<Vec<HeaderMap>>>::default();
    let record = seen.clone();
    let handler = axum::routing::post(async move |headers: HeaderMap, body: Bytes| buy(headers, body, &record).await);
    (
        serve(routes.into_axum_router().route("/shop.Shop/Buy", handler)).await,
        seen,
    )
}

#[tokio::test]
async fn each_status_and_each_reply_is_a_result_or_a_fault() {
    let mut mesh = Mesh::new("").await;
    let (server, seen) = shop(&mesh, true).await;
    let common = format!("grpc: 'http://{server}', method: shop.Shop/Buy, attempts: 2, backoff: 1ms");
    mesh.offer(
        "a/one",
        &format!("{{{common}, headers: {{x-buyer: 'n${{ size(input) }}'}}}}"),
    );
    mesh.offer(
        "a/hasty",
        &format!("{{{common}, descriptors: shop.bin, timeout: 300ms}}"),
    );
    launch(&mut mesh, RELAY).await;

    let due = "2030-01-02T03:04:05Z";
    let order = mesh
        .home
        .result(json!({"itemName": "pen", "count": 9007199254740993_i64, "size": "LARGE", "due": due}))
        .await;
    assert_eq!(
        order,
        json!({"item_name": "pen", "count": 9007199254740993_i64, "size": "LARGE", "due": due, "parts": []})
    );
    assert_eq!(
        mesh.home.result(json!({})).await,
        json!({"item_name": "", "count": 0, "size": "SMALL", "parts": []})
    );
    let sent = seen.lock().unwrap().remove(0);
    assert!(
        sent["x-buyer"] == "n4"
            && ["idempotency-key", "traceparent", "grpc-timeout"]
                .iter()
                .all(|it| sent.contains_key(*it))
    );

    assert_fault(&mesh.home.fault(json!({"colour": "red"})).await, "bad_input", "colour");
    assert_fault(
        &mesh.home.fault(json!({"parts": [{"size": "HUGE"}]})).await,
        "bad_input",
        "at `parts[0].size`",
    );
    for (name, kind, words, attempts) in [
        ("missing", "grpc.not_found", "no such item", 1),
        ("busy", "unavailable", "unavailable: later", 2),
        ("garbage", "bad_reply", "is not a shop.Order", 1),
        ("packed", "bad_reply", "snappy", 1),
        ("large", "too_large", "4 MiB", 1),
        ("swelling", "too_large", "4 MiB", 1),
    ] {
        seen.lock().unwrap().clear();
        assert_fault(&mesh.home.fault(json!({"item_name": name})).await, kind, words);
        assert_eq!(seen.lock().unwrap().len(), attempts, "{name}");
    }
    turn_to(&mesh, "hasty").await;
    assert_fault(
        &mesh.home.fault(json!({"item_name": "hang"})).await,
        "unavailable",
        "no answer within 300ms",
    );
}

#[tokio::test]
async fn a_method_is_found_by_descriptors_or_by_reflection_or_the_fault_says_why_not() {
    let mut mesh = Mesh::new("").await;
    let (mute, _) = shop(&mesh, false).await;
    let (open, _) = shop(&mesh, true).await;
    let closed = Port::free();
    let (url, authority) = behind_tls(mute, "h2").await;
    std::fs::write(mesh.path("ca.pem"), authority).unwrap();
    mesh.offer(
        "a/one",
        &format!("{{grpc: '{url}', method: shop.Shop.Buy, descriptors: shop.bin, ca: ca.pem}}"),
    );
    mesh.offer(
        "a/node",
        &format!(
            "{{grpc: 'http://{}', method: selfserv.v1.Selfserv/Query}}",
            mesh.home.address
        ),
    );
    let failing = [
        ("mute", mute.to_string(), "Buy", "give it `descriptors`"),
        ("slip", open.to_string(), "Bay", "did you mean `shop.Shop/Buy`?"),
        ("stream", open.to_string(), "Watch", "only a unary method"),
        ("closed", closed.address(), "Buy", "Connection refused"),
    ];
    for (name, address, method, _) in &failing {
        mesh.offer(
            &format!("a/{name}"),
            &format!("{{grpc: 'http://{address}', method: shop.Shop/{method}, attempts: 1}}"),
        );
    }
    launch(&mut mesh, RELAY).await;
    assert_eq!(mesh.home.result(json!({"count": "3"})).await["count"], 3);
    turn_to(&mesh, "node").await;
    assert_eq!(
        mesh.home.result(json!({"sql": "select 5 as n"})).await,
        json!({"columns": ["n"], "rows_json": ["[5]"]})
    );
    for (name, _, _, words) in failing {
        turn_to(&mesh, name).await;
        assert_fault(&mesh.home.fault(json!({})).await, "unavailable", words);
    }
}

#[tokio::test]
async fn a_status_that_may_follow_the_work_is_doubtful_unless_the_binding_says_otherwise() {
    let mut mesh = Mesh::new("a/undo").await;
    let (server, seen) = shop(&mesh, true).await;
    let common = format!("grpc: 'http://{server}', method: shop.Shop/Buy, attempts: 2, backoff: 1ms");
    mesh.offer("a/one", &format!("{{{common}}}"));
    mesh.offer("a/honest", &format!("{{{common}, unavailable: untouched}}"));
    mesh.start(&["home", "a"]).await;
    for (service, item, status, story) in [
        ("one", "busy", "failed", "undo"),
        ("one", "full", "failed", "undo"),
        ("one", "lost", "failed", "undo"),
        ("one", "missing", "failed", ""),
        ("one", "slow", "completed", ""),
        ("honest", "busy", "failed", ""),
        ("honest", "full", "failed", ""),
        ("honest", "gateway", "failed", "undo"),
    ] {
        seen.lock().unwrap().clear();
        mesh.home
            .deploy(&RELAY.replace("a/one", &format!("a/{service}, undo: {{call: a/undo}}")))
            .await;
        assert_eq!(
            mesh.home.run(json!({"item_name": item})).await["status"],
            status,
            "{service} {item}"
        );
        assert_eq!(mesh.services.take_story(), story, "{service} {item}");
    }
    assert!(
        seen.lock().unwrap()[0]["user-agent"]
            .to_str()
            .unwrap()
            .starts_with("selfserv/")
    );
}

#[tokio::test]
async fn a_connection_that_has_died_in_silence_is_replaced() {
    let mut mesh = Mesh::new("").await;
    let relay = Relay::to(&shop(&mesh, false).await.0.to_string()).await;
    let common = format!(
        "grpc: 'http://{}', method: shop.Shop/Buy, descriptors: shop.bin",
        relay.address()
    );
    mesh.offer("a/one", &format!("{{{common}, timeout: 1s}}"));
    mesh.offer("a/patient", &format!("{{{common}}}"));
    mesh.start(&["home", "a"]).await;
    // It is the binding that gives the first up, and the state the second.
    for call in [
        "a/one",
        "a/patient, timeout: 1s, on: [{fault: timeout, do: [{retry: 5}]}]",
    ] {
        mesh.home.deploy(&RELAY.replace("a/one", call)).await;
        assert_eq!(mesh.home.result(json!({"count": 1})).await["count"], 1);
        relay.silence_open_connections();
        assert_eq!(mesh.home.result(json!({"count": 2})).await["count"], 2);
    }
}
