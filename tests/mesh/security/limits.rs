//! Each limit, tried on a node that would be stopped by the system if it let its memory grow.

use crate::harness::{Mesh, until};
use rustix::process::{Resource, Rlimit, prlimit};
use serde_json::json;

/// On private memory, mapped or not, so it includes every thread's whole stack.
const CAP: u64 = 2 << 30;

async fn capped(definition: &str, edit: impl FnOnce(&mut Mesh)) -> Mesh {
    let mut mesh = Mesh::new(definition).await;
    edit(&mut mesh);
    let mut command = mesh.command("home", "home");
    command.env("TOKIO_WORKER_THREADS", "2");
    mesh.spawn("home", command);
    prlimit(
        Some(mesh.pid("home")),
        Resource::Data,
        Rlimit {
            current: Some(CAP),
            maximum: Some(CAP),
        },
    )
    .unwrap();
    mesh.home.until_ready().await;
    mesh
}

#[tokio::test]
async fn each_limit_has_a_refusal_that_names_it() {
    let mesh = capped("", |mesh| {
        mesh.file["nodes"]["home"]["max_payload_bytes"] = 3_000_000.into()
    })
    .await;
    let home = &mesh.home;
    let aliases: String = (1..12)
        .map(|level| format!("  v{level}: &v{level} [{}]\n", format!("*v{}, ", level - 1).repeat(10)))
        .collect();
    let nested = (0..200).fold("{}".to_owned(), |inner, level| {
        format!("{{states: {{s{level}: {inner}}}}}")
    });
    for (definition, code, reason) in [
        (format!("service: s\n# {}", "x".repeat(5 << 20)), 413, "4 MiB"),
        (format!("{{service: s, states: {{top: {nested}}}}}"), 422, "levels"),
        (
            format!("service: s\nstates: {{a: {{}}}}\nvars:\n  v0: &v0 xxxxxxxx\n{aliases}"),
            422,
            "alias",
        ),
        (
            format!(
                "{{service: s, states: {{a: {{set: {{x: '${{ {}1{} }}'}}}}}}}}",
                "(".repeat(500),
                ")".repeat(500)
            ),
            422,
            "brackets",
        ),
    ] {
        let answer = home.post("/v1/services", definition).await;
        assert!(
            answer.code == code && answer.text.contains(reason),
            "{reason}: {:.500}",
            answer.text
        );
    }

    home.deploy("{service: s, states: {wait: {receive: never, next: take}, take: {receive: kept}}}")
        .await;
    let id = home.start(json!({})).await;
    let signals = format!("/v1/instances/{id}/signals/kept");
    for (path, body, code, reason) in [
        (
            "/v1/services/s/instances",
            json!("x".repeat(5 << 20)).to_string(),
            413,
            "4 MiB",
        ),
        (&signals, json!("x".repeat(3_100_000)).to_string(), 413, "3000000 bytes"),
        (
            "/v1/services/s/instances",
            "[".repeat(120) + &"]".repeat(120),
            400,
            "levels",
        ),
        ("/v1/services/s/instances", "[".repeat(100_000), 400, "recursion limit"),
        (
            "/v1/query",
            json!({"sql": "with recursive n(i) as (select 1 union all select i + 1 from n) select i from n"})
                .to_string(),
            400,
            "rows",
        ),
        (
            "/v1/query",
            json!({"sql": "select zeroblob(1000000000)"}).to_string(),
            400,
            "big",
        ),
        (
            "/v1/query",
            json!({"sql": "with recursive n(i) as (select 1 union all select i + 1 from n) select max(i) from n"})
                .to_string(),
            400,
            "10",
        ),
    ] {
        let answer = home.post(path, body).await;
        assert!(
            answer.code == code && answer.text.contains(reason),
            "{reason}: {:.500}",
            answer.text
        );
    }
    let large = json!("x".repeat(2_900_000)).to_string();
    until("the signals to be refused", async || {
        home.post(&signals, large.clone()).await.code == 429
    })
    .await;

    let list = json!((0..2000).collect::<Vec<_>>());
    home.deploy("{service: s, states: {a: {set: {x: '${ input.map(a, input.map(b, input.map(c, c))) }'}}}}")
        .await;
    assert_eq!(home.fault(list).await["type"], "expression");
    home.deploy(
        "{service: s, vars: {x: x}, states: {a: {set: {x: '${ x + x }'}, next: [{when: 'size(x) > 0', to: a}, end]}}}",
    )
    .await;
    assert_eq!(home.fault(json!(1)).await["type"], "too_large");
    home.deploy("{service: s, verify: false, states: {again: {call: home/s}}}")
        .await;
    assert_eq!(home.fault(json!(1)).await["type"], "too_large");
    assert_eq!(home.status(&id).await, "running");
}

#[tokio::test(flavor = "multi_thread")]
async fn overload_is_refused_with_a_time_to_retry_and_loses_nothing() {
    let definition = "{service: s, output: '${ size(input) }', states: {work: {call: home/work, with: '${ input }'}}}";
    let mesh = capped(definition, |mesh| mesh.offer("home/work", "http: URL/work")).await;
    mesh.services.script("work", [crate::harness::Reply::of(200, "1")]);
    mesh.services.hold("work");
    mesh.home.deploy(definition).await;
    // Together these are larger than the cap.
    let body = bytes::Bytes::from(json!("x".repeat(4_000_000)).to_string());
    let client = |_| {
        let home = mesh.home.clone();
        let body = body.clone();
        tokio::spawn(async move {
            let mut answers = Vec::new();
            for _ in 0..10 {
                answers.push(home.post("/v1/services/s/instances", body.clone()).await);
            }
            answers
        })
    };
    let mut accepted = Vec::new();
    for client in (0..60).map(client).collect::<Vec<_>>() {
        for answer in client.await.unwrap() {
            match answer.code {
                202 => accepted.push(answer.json["id"].as_str().unwrap().to_owned()),
                code => assert!(code == 429 && answer.headers["retry-after"] == "1", "{}", answer.text),
            }
        }
    }
    assert_eq!(
        mesh.home.metric("requests_overloaded_total").await as usize,
        600 - accepted.len()
    );
    mesh.services.release("work");
    for id in &accepted {
        assert_eq!(mesh.home.output(id).await, 4_000_000);
    }
    assert!((1..100).contains(&accepted.len()), "{}", accepted.len());
}
