//! Commands that are repeated under one idempotency key.

use crate::cli::outcome;
use crate::harness::{Answer, Api, Mesh, from_yaml, selfserv, until};
use selfserv_proto::api::{SignalRequest, selfserv_client::SelfservClient};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

pub const TILL: &str = "
service: s
vars: {paid: 0}
output: ${ paid }
states:
  open: {receive: close, on: [{signal: payment, do: [{set: {paid: '${ paid + signal }'}}]}]}";

pub async fn keyed(api: &Api, key: &str, path: &str, body: &str) -> Answer {
    let (method, path) = path.split_once(' ').unwrap_or(("POST", path));
    api.try_send(method, path, &[("idempotency-key", key)], body.to_owned())
        .await
        .unwrap()
}

#[tokio::test]
async fn a_signal_counts_once_through_a_restart_in_either_api_and_after_the_end() {
    let mut mesh = Mesh::with(TILL).await;
    let id = mesh.home.start(json!({})).await;
    let other = mesh.home.start(json!({})).await;
    let payment = format!("/v1/instances/{id}/signals/payment");
    let close = format!("/v1/instances/{id}/signals/close");
    assert_eq!(keyed(&mesh.home, "p1", &payment, "40").await.code, 202);
    mesh.kill("home");
    mesh.start(&["home"]).await;
    for key in ["p1", "\"p1\""] {
        assert_eq!(keyed(&mesh.home, key, &payment, " 40\n").await.code, 202);
    }
    let mut request = tonic::Request::new(SignalRequest {
        id: id.clone(),
        name: "payment".into(),
        payload_json: "40".into(),
    });
    request.metadata_mut().insert("idempotency-key", "p1".parse().unwrap());
    let channel = tonic::transport::Endpoint::from_shared(format!("http://{}", mesh.home.address)).unwrap();
    SelfservClient::new(channel.connect().await.unwrap())
        .signal(request)
        .await
        .unwrap();

    let reused = keyed(&mesh.home, "p1", &payment, "41").await;
    assert!(
        reused.code == 422 && reused.text.contains("other data"),
        "{}",
        reused.text
    );
    assert_eq!(keyed(&mesh.home, &"k".repeat(1025), &payment, "1").await.code, 400);
    // A refusal does not use a key up, and a key holds for one signal of one instance.
    assert_eq!(keyed(&mesh.home, "p2", &payment, "{oops").await.code, 400);
    keyed(&mesh.home, "p2", &payment, "2").await;
    keyed(&mesh.home, "p1", &payment.replace(&id, &other), "40").await;
    keyed(&mesh.home, "p1", &close, r#"{"a": 1, "b": 2}"#).await;
    assert_eq!(mesh.home.output(&id).await, 42);
    assert_eq!(
        keyed(&mesh.home, "p1", &close, r#"{"b": 2, "a": 1}"#).await.json["output"],
        42
    );
    assert_eq!(keyed(&mesh.home, "p3", &close, "").await.code, 409);
    mesh.home.signal(&other, "close", json!(null)).await;
    assert_eq!(mesh.home.output(&other).await, 40);
}

#[tokio::test]
async fn a_quoted_and_a_bare_key_start_the_same_instance() {
    let mesh = Mesh::with(TILL).await;
    let start = async |key| keyed(&mesh.home, key, "/v1/services/s/instances", "").await.json["id"].clone();
    assert_eq!(start("one").await, start("\"one\"").await);
    assert_eq!(start("\"two\"").await, start("two").await);
    assert_ne!(start("one").await, start("two").await);
}

#[tokio::test]
async fn elements_freezes_decisions_and_people_s_actions_count_once() {
    let definition = "
service: s
output: ${ all }
states:
  collect: {call: a/echo, with: '${ item }', each: {in: '[]', dynamic: until_closed}, as: all, next: risky}
  risky: {call: a/risky, on: [{fault: any, do: freeze}], next: sign}
  sign: {human: {at: a, offer: everyone}}";
    let mut mesh = Mesh::new(definition).await;
    mesh.file["nodes"]["a"]["people"] = from_yaml(crate::people::PEOPLE);
    mesh.services.script("risky", [crate::harness::Reply::fault("no")]);
    mesh.start(&["home", "a"]).await;
    mesh.home.deploy(definition).await;
    let id = mesh.home.start(json!({})).await;
    let send = async |key: &str, rest: &str, body: &str| {
        let answer = keyed(&mesh.home, key, &format!("/v1/instances/{id}/{rest}"), body).await;
        assert!(answer.code < 300, "{rest}: {}", answer.text);
    };
    for rest in [
        "freeze",
        "resume",
        "freeze",
        "states/collect/elements",
        "states/collect/elements",
    ] {
        send("k", rest, "7").await;
    }
    send("k", "states/collect/close", "").await;
    send("k", "states/collect/close", "").await;
    for key in ["first", "first", "second"] {
        let is_open = async || mesh.home.get(&format!("/v1/instances/{id}")).await.json["incidents"] != json!([]);
        until("an incident", is_open).await;
        send(
            key,
            if key == "first" {
                "incidents/retry"
            } else {
                "incidents/skip"
            },
            "",
        )
        .await;
    }
    assert_eq!(mesh.services.calls("risky").len(), 2);
    let item = mesh.desk("a").item(&id, "sign").await;
    for action in ["start", "start", "complete", "complete"] {
        let path = format!("/v1/work/{}/{action}?as=ann", item["id"].as_str().unwrap());
        assert_eq!(keyed(&mesh.api("a"), "k", &path, "").await.code, 200, "{action}");
    }
    assert_eq!(mesh.home.output(&id).await, json!([7]));
}

#[tokio::test]
async fn a_repeated_deployment_membership_rule_or_callback_gets_its_first_answer() {
    let mut mesh = Mesh::new("a/one").await;
    mesh.offer("home/pool", "community: {admit: [a]}");
    mesh.offer("home/scan", "pull: true");
    mesh.start(&["home", "a"]).await;
    let first = "{service: s, states: {one: {}}}";
    let second = "{service: s, states: {one: {call: home/scan}}}";
    assert_eq!(keyed(&mesh.home, "k", "/v1/services", first).await.json["version"], 1);
    assert_eq!(keyed(&mesh.home, "k", "/v1/services", second).await.code, 422);
    assert_eq!(keyed(&mesh.home, "k2", "/v1/services", second).await.json["version"], 2);
    let member = "/v1/communities/home/pool/members/a/one";
    let joined = keyed(&mesh.home, "k", &format!("PUT {member}"), "").await;
    assert_eq!(
        (
            joined.code,
            keyed(&mesh.home, "k", &format!("DELETE {member}"), "").await.code
        ),
        (200, 200)
    );
    let rule = json!({"on": "trigger", "state": "one", "case": {"n": 1}, "rule": {"when": "n == 1", "do": "complete"}})
        .to_string();
    let added = keyed(&mesh.home, "k", "/v1/rule-sets/rules/rules", &rule).await;
    assert_eq!(added.code, 200, "{}", added.text);

    mesh.kill("home");
    mesh.start(&["home"]).await;
    assert_eq!(keyed(&mesh.home, "k", "/v1/services", first).await.json["version"], 1);
    assert_eq!(mesh.home.get("/v1/services/s").await.json["version"], 2);
    assert_eq!(
        keyed(&mesh.home, "k", &format!("PUT {member}"), "").await.json,
        joined.json
    );
    assert!(
        !mesh
            .home
            .get("/v1/catalogue")
            .await
            .text
            .contains(r#""status":"active""#)
    );
    assert_eq!(
        keyed(&mesh.home, "k", "/v1/rule-sets/rules/rules", &rule).await.json,
        added.json
    );

    mesh.home.start(json!({})).await;
    let task = mesh.home.post("/v1/queues/scan/claim?wait=60s", "").await.json;
    for (key, code) in [("k", 204), ("k", 204), ("other", 410)] {
        assert_eq!(
            keyed(&mesh.home, key, task["callback"].as_str().unwrap(), "1")
                .await
                .code,
            code
        );
    }
}

/// Passes the first request on and hangs up before its answer. Later connections go through whole.
async fn forgetful_proxy(node: String) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        let mut client = listener.accept().await.unwrap().0;
        let mut server = TcpStream::connect(&node).await.unwrap();
        let (mut request, _) = client.split();
        let (mut answered, mut onward) = server.split();
        tokio::select! {
            _ = tokio::io::copy(&mut request, &mut onward) => {}
            _ = answered.read_u8() => {}
        }
        client.shutdown().await.unwrap();
        while let Ok((mut client, _)) = listener.accept().await {
            let mut server = TcpStream::connect(&node).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut client, &mut server).await });
        }
    });
    address
}

#[tokio::test(flavor = "multi_thread")]
async fn the_command_line_repeats_a_command_whose_answer_was_lost_and_it_counts_once() {
    let mesh = Mesh::with(TILL).await;
    let run = |server: &str, arguments: &[&str]| {
        let (code, output, said) = outcome(selfserv(&mesh.path("")).args(arguments).args(["--server", server]));
        assert_eq!(code, 0, "{said}");
        output.trim().to_owned()
    };
    let id = run(&forgetful_proxy(mesh.home.address.clone()).await, &["start", "s"]);
    run(
        &forgetful_proxy(mesh.home.address.clone()).await,
        &["signal", &id, "payment", "40"],
    );
    for _ in 0..2 {
        run(&mesh.home.address, &["signal", &id, "payment", "2", "--key", "blåbær"]);
    }
    run(&mesh.home.address, &["signal", &id, "close"]);
    assert_eq!(mesh.home.output(&id).await, 42);
    assert_eq!(mesh.home.rows("select count(*) from instances").await, json!([[1]]));
}
