//! A rule's `freeze` and an undo that fails, as an operator meets them.

use super::{begin, incident, mesh_for, story_of};
use crate::cli::outcome;
use crate::harness::{Mesh, Reply, selfserv};
use serde_json::{Value, json};

const FREEZES: &str =
    "vars: {card: old}, output: '${ [x, card] }', states: {one: {call: a/one, undo: {call: a/undo_one}, next: two},
    two: {call: b/two, with: {card: '${ card }'}, as: x, on: [{fault: declined, do: [freeze]}]}}";

async fn resolve(mesh: &Mesh, id: &str, how: &str, details: Value) -> (u16, String) {
    let answer = mesh
        .home
        .post(&format!("/v1/instances/{id}/incidents/{how}"), details.to_string())
        .await;
    (answer.code, answer.json["detail"].as_str().unwrap_or_default().into())
}

#[tokio::test]
async fn an_operator_retries_skips_completes_or_fails_a_state() {
    let mesh = mesh_for(&[FREEZES]).await;
    for (how, details, output, expected) in [
        (
            "retry",
            json!({"input": {"card": "${ new }"}}),
            json!([{"card": "${ new }"}, "old"]),
            "completed: one two two",
        ),
        (
            "1/retry",
            json!({}),
            json!([{"card": "old"}, "old"]),
            "completed: one two two",
        ),
        (
            "retry",
            json!({"set": {"card": "${ 1 }"}}),
            json!([{"card": "${ 1 }"}, "old"]),
            "completed: one two two",
        ),
        ("skip", json!({}), json!([null, "old"]), "completed: one two"),
        (
            "complete",
            json!({"result": 7}),
            json!([7, "old"]),
            "completed: one two",
        ),
        ("fail", json!({}), json!(null), "failed (declined): one two undo_one"),
        (
            "fail",
            json!({"fault": {"type": "fraud"}}),
            json!(null),
            "failed (fraud): one two undo_one",
        ),
    ] {
        mesh.services
            .script("two", [Reply::fault("declined"), Reply::default()]);
        let id = begin(&mesh, FREEZES).await;
        let open = incident(&mesh, &id, 1).await;
        assert_eq!(
            [&open["state"], &open["kind"], &open["fault"]["type"]],
            ["two", "fault", "declined"]
        );
        assert_eq!(
            mesh.home.get("/v1/incidents").await.json,
            json!({"incidents": [open], "truncated": false})
        );
        assert!(resolve(&mesh, &id, how, details).await.0 < 300);
        assert_eq!(mesh.home.end(&id).await["output"], output, "{how}");
        assert_eq!(story_of(&mesh, &id).await, expected);
    }
}

#[tokio::test]
async fn an_incident_survives_a_restart_refuses_what_does_not_fit_and_records_who_decided() {
    let mut mesh = mesh_for(&[FREEZES]).await;
    mesh.services.script("two", [Reply::fault("declined")]);
    let id = begin(&mesh, FREEZES).await;
    incident(&mesh, &id, 1).await;
    mesh.kill("home");
    mesh.start(&["home"]).await;
    for (how, details, code, words) in [
        ("2/skip", json!({}), 409, "incident 2 is not open"),
        ("retyr", json!({}), 400, "did you mean `retry`?"),
        ("skip", json!({"input": 1}), 400, "`skip` takes no `input`"),
        ("skip", json!([]), 400, "must be an object"),
        ("skip", json!({"by": 5}), 400, "`by` is a name"),
        (
            "retry",
            json!({"set": {"cart": 1}}),
            400,
            "these can be set: [\"card\"]",
        ),
        ("fail", json!({"fault": {}}), 400, "needs a type"),
        (
            "fail",
            json!({"fault": {"type": "no", "message": 5}}),
            400,
            "`message` is text",
        ),
    ] {
        let (got, detail) = resolve(&mesh, &id, how, details).await;
        assert!(got == code && detail.contains(words), "{how}: {got} {detail}");
    }
    mesh.home.command(&id, "resume").await;
    incident(&mesh, &id, 2).await;
    let server = format!("http://{}", mesh.home.address);
    let client = |arguments: &[&str]| outcome(selfserv(&mesh.path("")).args(arguments).args(["--server", &server])).1;
    assert!(client(&["incidents"]).contains(&id) && client(&["status", &id]).contains("declined"));
    client(&[
        "resolve",
        &id,
        "complete",
        "--result",
        "3",
        "--by",
        "night shift",
        "--note",
        "paid in cash",
    ]);
    assert_eq!(mesh.home.output(&id).await, json!([3, "old"]));
    assert!(
        client(&["trace", &id]).contains("incident: complete by night shift")
            && client(&["incidents"]).contains("No incident")
    );
    assert_eq!(
        mesh.home
            .rows("select number, resolution, resolved_by from incidents order by 1")
            .await,
        json!([[1, "retry", "resume"], [2, "complete", "night shift"]])
    );
    assert_eq!(
        mesh.home
            .rows("select input ->> 'note' from executions where service = 'complete'")
            .await,
        json!([["paid in cash"]])
    );

    let id = mesh.home.start(json!({})).await;
    incident(&mesh, &id, 1).await;
    mesh.home.command(&id, "cancel").await;
    assert_eq!(mesh.home.end(&id).await["status"], "cancelled");
    assert_eq!(
        mesh.home
            .rows(&format!("select resolution from incidents where instance = '{id}'"))
            .await,
        json!([["withdrawn"]])
    );
}

#[tokio::test]
async fn an_undo_that_fails_waits_for_a_person_and_cannot_be_cancelled() {
    let body = "states: {one: {call: a/one, undo: {call: a/undo_one}, next: two}, two: {call: b/two, undo: {call: b/undo_two}, next: bad}, bad: {fail: broken}}";
    let mesh = mesh_for(&[body]).await;
    mesh.services.script("undo_two", [Reply::fault("too_late")]);
    let id = begin(&mesh, body).await;
    assert_eq!(incident(&mesh, &id, 1).await["kind"], "undo");
    mesh.home.command(&id, "cancel").await;
    mesh.services.quiet(&["undo_one"]).await;
    resolve(&mesh, &id, "retry", json!({"input": "please"})).await;
    incident(&mesh, &id, 2).await;
    assert_eq!(mesh.services.calls("undo_two"), [json!({}), json!("please")]);
    resolve(&mesh, &id, "complete", json!({})).await;
    assert_eq!(
        story_of(&mesh, &id).await,
        "failed (broken): one two undo_two undo_two undo_one"
    );
}

#[tokio::test]
async fn retrying_a_scope_undoes_it_first_and_sees_corrected_variables() {
    let body = "vars: {size: 0}, states: {region: {on: [{fault: any, do: [freeze]}], states: {
        one: {call: a/one, undo: {call: a/undo_one}, next: two}, two: {call: b/two, requires: size > 0}}}}";
    let mesh = mesh_for(&[body]).await;
    let id = begin(&mesh, body).await;
    incident(&mesh, &id, 1).await;
    assert!(
        resolve(&mesh, &id, "retry", json!({"input": 1}))
            .await
            .1
            .contains("correct variables with `set`")
    );
    resolve(&mesh, &id, "retry", json!({"set": {"size": 2}})).await;
    assert_eq!(story_of(&mesh, &id).await, "completed: one undo_one one two");
}
