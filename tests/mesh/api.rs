//! The HTTP routes and the gRPC service.

use crate::harness::Mesh;
use selfserv_proto::api::{self, selfserv_client::SelfservClient};
use selfserv_proto::peer::{self, peer_client::PeerClient};
use serde_json::json;
use tonic::transport::Channel;
use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};
use tonic_reflection::pb::v1::{self as reflection, server_reflection_client::ServerReflectionClient};

const GATE: &str = "{service: s, input: {type: object, properties: {n: {type: integer}}}, output: '${ x }', states: {gate: {receive: go, as: x}}}";

async fn alone() -> Mesh {
    let mut mesh = Mesh::new("").await;
    mesh.start(&["home"]).await;
    mesh.home.deploy(GATE).await;
    mesh
}

async fn channel(address: &str) -> Channel {
    Channel::from_shared(format!("http://{address}"))
        .unwrap()
        .connect()
        .await
        .unwrap()
}

#[tokio::test]
async fn bad_requests_get_a_problem_and_change_nothing() {
    let mesh = alone().await;
    let ended = mesh.home.start(json!({})).await;
    mesh.home.signal(&ended, "go", json!(1)).await;
    let unknown = "0".repeat(26);
    let start = "/v1/services/s/instances";
    for (method, path, body, code, cause) in [
        ("POST", start.into(), "{oops".into(), 400, "line 1 column 2"),
        (
            "POST",
            start.into(),
            r#"{"n": "x"}"#.into(),
            422,
            "input.n: \"x\" is not of type \"integer\"",
        ),
        ("POST", start.into(), " ".repeat(5 << 20), 413, "4 MiB"),
        (
            "POST",
            start.into(),
            "[".repeat(110) + &"]".repeat(110),
            400,
            "100 levels",
        ),
        (
            "POST",
            format!("{start}?wait=soon"),
            String::new(),
            400,
            "`soon` is not a duration",
        ),
        (
            "POST",
            "/v1/services/z/instances".into(),
            String::new(),
            404,
            "did you mean `s`?",
        ),
        ("POST", "/v1/services/%ff/instances".into(), String::new(), 400, "UTF-8"),
        (
            "POST",
            "/v1/services".into(),
            "service: t".into(),
            422,
            "`states` is missing",
        ),
        (
            "GET",
            format!("/v1/instances/{unknown}"),
            String::new(),
            404,
            "has no instance",
        ),
        (
            "GET",
            "/v1/instances/nonsense/trace".into(),
            String::new(),
            404,
            "has no instance",
        ),
        (
            "POST",
            format!("/v1/instances/{unknown}/cancel"),
            String::new(),
            404,
            "has no instance",
        ),
        (
            "POST",
            format!("/v1/instances/{ended}/freeze"),
            String::new(),
            409,
            "already ended as completed",
        ),
        (
            "POST",
            format!("/v1/instances/{ended}/signals/go"),
            String::new(),
            409,
            "already ended",
        ),
        ("POST", "/v1/query".into(), "{}".into(), 400, "it has no `sql`"),
        (
            "POST",
            "/v1/query".into(),
            r#"{"sql": "selec 1"}"#.into(),
            400,
            "syntax error",
        ),
        (
            "POST",
            "/v1/query".into(),
            r#"{"sql": "delete from instance_rows"}"#.into(),
            400,
            "only read",
        ),
        ("DELETE", "/v1/query".into(), String::new(), 405, "does not take DELETE"),
        ("GET", "/v2".into(), String::new(), 404, "no route"),
    ] {
        let answer = mesh.home.try_send(method, &path, &[], body).await.unwrap();
        assert_eq!(
            (answer.code, answer.headers["content-type"].as_bytes()),
            (code, &b"application/problem+json"[..]),
            "{path}"
        );
        assert!(
            answer.json["detail"].as_str().unwrap().contains(cause),
            "{path}: {}",
            answer.text
        );
    }
    assert_eq!(mesh.home.rows("select count(*) from instances").await, json!([[1]]));
}

#[tokio::test]
async fn a_key_gives_the_same_instance_at_once_later_and_after_a_restart() {
    let mut mesh = alone().await;
    let home = mesh.home.clone();
    let start = async |key| {
        home.try_send(
            "POST",
            "/v1/services/s/instances?wait=20ms",
            &[("idempotency-key", key)],
            "",
        )
        .await
        .unwrap()
    };
    let (first, twin, other) = tokio::join!(start("k"), start("k"), start("l"));
    assert_eq!((first.code, &first.json["id"]), (202, &twin.json["id"]));
    assert_ne!(first.json["id"], other.json["id"]);
    home.signal(first.json["id"].as_str().unwrap(), "go", json!(7)).await;
    for _ in 0..2 {
        let again = start("k").await;
        assert_eq!(
            (again.code, &again.json["id"], &again.json["output"]),
            (200, &first.json["id"], &json!(7))
        );
        assert_eq!(home.rows("select count(*) from instances").await, json!([[2]]));
        // This commit records that the repository has the instance, after which only it does.
        home.signal(other.json["id"].as_str().unwrap(), "unheard", json!(null))
            .await;
        mesh.kill("home");
        mesh.start(&["home"]).await;
    }
}

#[tokio::test]
async fn grpc_offers_the_same_operations() {
    let mesh = alone().await;
    let mut client = SelfservClient::new(channel(&mesh.home.address).await);
    let definition = GATE.replace("service: s", "service: t");
    assert_eq!(
        client
            .deploy(api::DeployRequest { definition })
            .await
            .unwrap()
            .get_ref()
            .version,
        1
    );
    assert_eq!(
        client
            .list_services(api::ListServicesRequest {})
            .await
            .unwrap()
            .get_ref()
            .services
            .len(),
        2
    );
    let start = api::StartRequest {
        service: "t".into(),
        ..Default::default()
    };
    let id = client.start(start.clone()).await.unwrap().into_inner().id;
    let about = |id: &str| api::InstanceRequest {
        id: id.into(),
        wait_ms: 60_000,
        keep_work: false,
    };
    assert_eq!(client.freeze(about(&id)).await.unwrap().get_ref().status, "frozen");
    client
        .signal(api::SignalRequest {
            id: id.clone(),
            name: "go".into(),
            payload_json: "[1]".into(),
        })
        .await
        .unwrap();
    client.resume(about(&id)).await.unwrap();
    assert_eq!(
        client.get_instance(about(&id)).await.unwrap().get_ref().output_json,
        "[1]"
    );
    assert!(
        client
            .get_trace(about(&id))
            .await
            .unwrap()
            .get_ref()
            .trace_json
            .contains(r#""kind":"receive""#)
    );
    let other = client.start(start.clone()).await.unwrap().into_inner().id;
    for _ in 0..2 {
        assert_eq!(
            client.cancel(about(&other)).await.unwrap().get_ref().status,
            "cancelled"
        );
    }
    let answer = client
        .query(api::QueryRequest {
            sql: "select status from instances order by 1".into(),
        })
        .await
        .unwrap();
    assert_eq!(answer.get_ref().rows_json, [r#"["cancelled"]"#, r#"["completed"]"#]);
    let refused = client
        .start(api::StartRequest {
            input_json: "5".into(),
            ..start
        })
        .await
        .unwrap_err();
    assert_eq!(refused.code(), tonic::Code::InvalidArgument);
}

#[tokio::test]
async fn both_ports_have_health_and_reflection() {
    use reflection::{server_reflection_request::MessageRequest, server_reflection_response::MessageResponse};
    let mesh = alone().await;
    for (port, service) in [("api", "selfserv.v1.Selfserv"), ("peer", "selfserv.peer.v1.Peer")] {
        let channel = channel(mesh.file["nodes"]["home"][port].as_str().unwrap()).await;
        let health = HealthClient::new(channel.clone())
            .check(HealthCheckRequest {
                service: service.into(),
            })
            .await
            .unwrap();
        assert_eq!(health.get_ref().status(), ServingStatus::Serving);
        let request = reflection::ServerReflectionRequest {
            host: "".into(),
            message_request: Some(MessageRequest::ListServices("".into())),
        };
        let mut answers = ServerReflectionClient::new(channel)
            .server_reflection_info(tokio_stream::once(request))
            .await
            .unwrap();
        let Some(MessageResponse::ListServicesResponse(list)) =
            answers.get_mut().message().await.unwrap().unwrap().message_response
        else {
            panic!("not a list");
        };
        assert!(list.service.iter().any(|listed| listed.name == service), "{list:?}");
    }
}

#[tokio::test]
async fn a_peer_of_another_format_is_refused_and_garbage_from_a_known_one_blocks_nothing() {
    let mesh = alone().await;
    let mut client = PeerClient::new(channel(mesh.file["nodes"]["home"]["peer"].as_str().unwrap()).await);
    let hello = peer::Hello {
        format: 1,
        from: "a".into(),
        to: "home".into(),
        partitions: 2,
        partition: 0,
        epoch: 1,
    };
    let opening = |hello| peer::Batch {
        hello: Some(hello),
        ..Default::default()
    };
    let refused = client
        .link(tokio_stream::once(opening(peer::Hello {
            format: 2,
            ..hello.clone()
        })))
        .await
        .unwrap_err();
    assert!(refused.message().contains("speaks peer format 1, not 2"), "{refused}");
    let mut random = fastrand::Rng::with_seed(1);
    let envelopes = (0..500)
        .map(|length| (0..length % 40).map(|_| random.u8(..64)).collect())
        .collect();
    let mut receipts = client
        .link(tokio_stream::iter([
            opening(hello),
            peer::Batch {
                hello: None,
                first: 1,
                envelopes,
            },
        ]))
        .await
        .unwrap();
    assert_eq!(receipts.get_mut().message().await.unwrap().unwrap().sequence, 500);
    let id = mesh.home.start(json!({})).await;
    assert_eq!(mesh.home.status(&id).await, "running");
}
