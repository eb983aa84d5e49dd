//! gRPC servers as services.

use super::{RELAY, assert_fault, behind_tls, launch, serve, turn_to};
use crate::harness::{Mesh, Port};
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
    seen.lock().unwrap().push(headers);
    let message = match Named::decode(&body[5..]).unwrap().item_name.as_str() {
        "missing" => return Status::new(Code::NotFound, "no such item").into_http(),
        "busy" => return Status::new(Code::Unavailable, "later").into_http(),
        "packed" => {
            return ([("content-type", "application/grpc"), ("grpc-encoding", "snappy")], "\x01\0\0\0\0")
                .into_response();
        }
        "hang" => std::future::pending().await,
        "garbage" => vec![0xff; 9],
        "large" => Named { item_name: "x".repeat(5 << 20) }.encode_to_vec(),
        "swelling" => [0x2a, 0].repeat(200_000),
        _ => body[5..].to_vec(),
    };
    let frame = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
    let trailers = HeaderMap::from_iter([("grpc-status".try_into().unwrap(), 0.into())]);
    let body = Full::new(Bytes::from(frame)).with_trailers(async { Some(Ok(trailers)) });
    Response::builder().header("content-type", "application/grpc").body(axum::body::Body::new(body)).unwrap()
}

/// Writes `shop.bin` beside the mesh file. With `reflects`, the server has the older version of reflection.
async fn shop(mesh: &Mesh, reflects: bool) -> (SocketAddr, Arc<Mutex<Vec<HeaderMap>>>) {
    [("stock.proto", ITEM), ("shop.proto", SHOP)]
        .into_iter()
        .for_each(|(name, text)| std::fs::write(mesh.path(name), text).unwrap());
    let descriptors = protox::compile(["shop.proto"], [mesh.path("")]).unwrap();
    std::fs::write(mesh.path("shop.bin"), descriptors.encode_to_vec()).unwrap();
    let reflection = tonic_reflection::server::Builder::configure().register_file_descriptor_set(descriptors);
    let routes =
        if reflects { tonic::service::Routes::new(reflection.build_v1alpha().unwrap()) } else { Default::default() };
    let seen = Arc::<Mutex<Vec<HeaderMap>>>::default();
    let record = seen.clone();
    let handler = axum::routing::post(async move |headers: HeaderMap, body: Bytes| buy(headers, body, &record).await);
    (serve(routes.into_axum_router().route("/shop.Shop/Buy", handler)).await, seen)
}

#[tokio::test]
async fn each_status_and_each_reply_is_a_result_or_a_fault() {
    let mut mesh = Mesh::new("").await;
    let (server, seen) = shop(&mesh, true).await;
    let common = format!("grpc: 'http://{server}', method: shop.Shop/Buy, attempts: 2, backoff: 1ms");
    mesh.offer("a/one", &format!("{{{common}, headers: {{x-buyer: 'n${{ size(input) }}'}}}}"));
    mesh.offer("a/hasty", &format!("{{{common}, descriptors: shop.bin, timeout: 300ms}}"));
    launch(&mut mesh, RELAY).await;

    let due = "2030-01-02T03:04:05Z";
    let order =
        mesh.home.result(json!({"itemName": "pen", "count": 9007199254740993_i64, "size": "LARGE", "due": due})).await;
    assert_eq!(
        order,
        json!({"item_name": "pen", "count": 9007199254740993_i64, "size": "LARGE", "due": due, "parts": []})
    );
    assert_eq!(mesh.home.result(json!({})).await, json!({"item_name": "", "count": 0, "size": "SMALL", "parts": []}));
    let sent = seen.lock().unwrap().remove(0);
    assert!(
        sent["x-buyer"] == "n4"
            && ["idempotency-key", "traceparent", "grpc-timeout"].iter().all(|it| sent.contains_key(*it))
    );

    assert_fault(&mesh.home.fault(json!({"colour": "red"})).await, "bad_input", "colour");
    assert_fault(&mesh.home.fault(json!({"parts": [{"size": "HUGE"}]})).await, "bad_input", "at `parts[0].size`");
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
    assert_fault(&mesh.home.fault(json!({"item_name": "hang"})).await, "unavailable", "no answer within 300ms");
}

#[tokio::test]
async fn a_method_is_found_by_descriptors_or_by_reflection_or_the_fault_says_why_not() {
    let mut mesh = Mesh::new("").await;
    let ((mute, _), (open, _), closed) = (shop(&mesh, false).await, shop(&mesh, true).await, Port::free());
    let (url, authority) = behind_tls(mute, "h2").await;
    std::fs::write(mesh.path("ca.pem"), authority).unwrap();
    mesh.offer("a/one", &format!("{{grpc: '{url}', method: shop.Shop.Buy, descriptors: shop.bin, ca: ca.pem}}"));
    mesh.offer("a/node", &format!("{{grpc: 'http://{}', method: selfserv.v1.Selfserv/Query}}", mesh.home.address));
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
