//! Answers that leave it unknown whether the work was done, and what follows them.

use super::{assert_fault, launch};
use crate::harness::{Mesh, Port, Reply, until};
use serde_json::json;

const CHARGE: &str =
    "{service: s, output: '${ paid }', states: {charge: {call: a/charge, as: paid, undo: {call: b/refund}}}}";

fn status(code: u16) -> Reply {
    Reply::of(code, "{}")
}

fn with_rule(rule: &str) -> String {
    CHARGE.replace("as: paid,", &format!("as: paid, on: [{rule}],"))
}

#[tokio::test]
async fn work_that_may_have_been_done_is_undone_and_no_other() {
    let mut mesh = Mesh::new(CHARGE).await;
    mesh.offer("a/honest", "{http: URL/charge, unavailable: untouched, backoff: 1ms}");
    mesh.start(&["home", "a", "b"]).await;
    let later = || status(503).with("retry-after", "0");
    for (service, replies, fault, story) in [
        ("charge", vec![status(409)], "http.409", "charge"),
        (
            "charge",
            vec![status(429), status(408), status(409)],
            "http.409",
            "charge",
        ),
        ("charge", vec![later(), status(401)], "http.401", "charge"),
        ("charge", vec![later()], "unavailable", "charge"),
        ("charge", vec![status(503)], "unavailable", "charge refund"),
        (
            "charge",
            vec![status(503).with("retry-after", "soon")],
            "unavailable",
            "charge refund",
        ),
        ("charge", vec![status(504), status(401)], "http.401", "charge refund"),
        (
            "charge",
            vec![status(503), status(429), Reply::fault("declined")],
            "declined",
            "charge refund",
        ),
        (
            "charge",
            vec![status(303).with("location", "/receipt")],
            "http.303",
            "charge refund",
        ),
        ("honest", vec![status(503)], "unavailable", "charge"),
        ("honest", vec![status(502), status(503)], "unavailable", "charge refund"),
    ] {
        mesh.home
            .deploy(&CHARGE.replace("a/charge", &format!("a/{service}")))
            .await;
        let codes: Vec<_> = replies.iter().map(|reply| reply.status).collect();
        mesh.services.script("charge", replies);
        assert_eq!(mesh.home.fault(json!({})).await["type"], fault, "{codes:?}");
        assert_eq!(mesh.services.take_story(), story, "{service}: {codes:?}");
    }
}

#[tokio::test]
async fn a_service_that_is_still_at_work_is_asked_until_it_has_finished() {
    let mut mesh = Mesh::with(CHARGE).await;
    // More of them than the binding has attempts.
    let at_work = || [vec![status(409); 6], vec![Reply::of(200, "7")]].concat();
    mesh.services.script("charge", [vec![status(504)], at_work()].concat());
    assert_eq!(
        (mesh.home.result(json!({})).await, mesh.services.take_story()),
        (json!(7), "charge".into())
    );

    mesh.services.hold("charge");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("charge").await;
    mesh.kill("a");
    mesh.services.script("charge", at_work());
    mesh.services.release("charge");
    mesh.start(&["a"]).await;
    assert_eq!(
        (mesh.home.output(&id).await, mesh.services.take_story()),
        (json!(7), "charge".into())
    );
}

#[tokio::test]
async fn a_rule_s_retry_keeps_the_key_and_the_doubt_of_the_attempt_before() {
    let mut mesh = Mesh::new(CHARGE).await;
    mesh.offer("a/charge", "{http: URL/charge, attempts: 1}");
    mesh.offer("home/pool", "community: {members: [a/charge], rest: {after: 100}}");
    mesh.start(&["home", "a", "b"]).await;
    let retrying = with_rule("{fault: any, do: [{retry: 2}]}");
    let central = retrying.replace("service: s,", "service: s, placement: central,");
    for definition in [&retrying, &central, &retrying.replace("a/charge", "home/pool")] {
        mesh.home.deploy(definition).await;
        for (replies, ending, story) in [
            (vec![status(504), status(409), status(200)], "completed", "charge"),
            (vec![status(504), status(401), status(200)], "completed", "charge"),
            (vec![Reply::of(200, "{oops"), status(200)], "completed", "charge"),
            (vec![status(504), status(401)], "failed", "charge refund"),
            // Nothing was done, so 409 is a refusal, and the next attempt is new work.
            (
                vec![status(429), status(409), status(200)],
                "completed",
                "charge charge",
            ),
            (vec![status(429), status(401)], "failed", "charge charge"),
        ] {
            let codes: Vec<_> = replies.iter().map(|reply| reply.status).collect();
            mesh.services.script("charge", replies);
            assert_eq!(
                mesh.home.run(json!({})).await["status"],
                ending,
                "{codes:?}\n{definition}"
            );
            assert_eq!(mesh.services.take_story(), story, "{codes:?}\n{definition}");
        }
    }
}

#[tokio::test]
async fn an_undo_that_may_have_been_done_is_retried_under_its_own_key() {
    let mesh = Mesh::with(CHARGE).await;
    mesh.services.script("charge", [Reply::of(200, "{oops")]);
    mesh.services
        .script("refund", [status(504), status(401), status(409), status(200)]);
    let id = mesh.home.start(json!({})).await;
    until("the incident", async || mesh.home.status(&id).await == "frozen").await;
    mesh.home.command(&id, "resume").await;
    assert_eq!(mesh.home.end(&id).await["status"], "failed");
    assert_eq!(
        (
            mesh.services.requests("refund").len(),
            mesh.services.calls("refund").len()
        ),
        (4, 1)
    );
}

#[tokio::test]
async fn a_worker_s_or_a_program_s_refusal_does_not_remove_the_doubt() {
    let mut mesh = Mesh::new("a/refund").await;
    mesh.offer("a/charge", "{pull: {lease: 200ms}, backoff: 1ms}");
    mesh.offer(
        "a/program",
        "{exec: [sh, -c, 'if [ -e once ]; then exit 3; fi; touch once; kill -9 $$'], backoff: 1ms}",
    );
    let definition = CHARGE.replace("b/refund", "a/refund");
    launch(&mut mesh, &definition).await;
    let id = mesh.home.start(json!({})).await;
    let worker = mesh.api("a");
    worker.post("/v1/queues/charge/claim?wait=60s", "").await;
    let second = worker.post("/v1/queues/charge/claim?wait=60s", "").await.json;
    assert_eq!(
        worker
            .post(&format!("{}/fail", second["callback"].as_str().unwrap()), "")
            .await
            .code,
        204
    );
    assert_eq!(
        (&mesh.home.end(&id).await["fault"]["type"], mesh.services.take_story()),
        (&json!("failed"), "refund".into())
    );

    mesh.home.deploy(&definition.replace("a/charge", "a/program")).await;
    assert_fault(&mesh.home.fault(json!({})).await, "exit.3", "exited with 3");
    assert_eq!(mesh.services.take_story(), "refund");
}

#[tokio::test]
async fn a_call_that_never_got_through_is_not_undone() {
    let mut mesh = Mesh::new("a/refund").await;
    let closed = Port::free();
    mesh.offer(
        "a/charge",
        &format!("{{http: 'http://{}', attempts: 1}}", closed.address()),
    );
    launch(
        &mut mesh,
        &with_rule("{fault: any, do: retry}").replace("b/refund", "a/refund"),
    )
    .await;
    assert_fault(&mesh.home.fault(json!({})).await, "unavailable", "refused");
    assert_eq!(mesh.services.take_story(), "");
}
