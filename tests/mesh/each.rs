//! `each`: long lists, and elements that come at run time.

use crate::cli::outcome;
use crate::harness::{Mesh, NODES, selfserv};
use selfserv_proto::api::{ElementRequest, selfserv_client::SelfservClient};
use serde_json::json;

const TWO_PROVIDERS: &str = "{service: s, output: '${ all }', states: {
    many: {each: {in: input, concurrency: 16}, as: all, result: '${ y }', states: {
        one: {call: a/one, with: '${ item * 2 }', as: x, next: two}, two: {call: b/two, with: '${ x + 1 }', as: y}}}}}";

#[tokio::test]
async fn bytes_grow_linearly_with_the_number_of_elements() {
    let mesh = Mesh::with(TWO_PROVIDERS).await;
    let mut totals = Vec::new();
    for count in [100, 1000] {
        let id = mesh.home.start(json!(Vec::from_iter(0..count))).await;
        assert_eq!(
            mesh.home.output(&id).await,
            json!(Vec::from_iter((0..count).map(|item| item * 2 + 1)))
        );
        let mut total = 0;
        for node in NODES {
            total += mesh.api(node).metric("message_bytes_sent_total").await;
        }
        totals.push(total);
    }
    assert!(totals[1] - totals[0] < 12 * totals[0], "{totals:?}");
}

#[tokio::test]
async fn a_cancel_of_100_000_elements_touches_only_those_that_had_started() {
    let mesh = Mesh::with(TWO_PROVIDERS).await;
    mesh.services.hold("two");
    let id = mesh.home.start(json!(Vec::from_iter(0..100_000))).await;
    mesh.services.called_times("two", 16).await;
    mesh.home.command(&id, "cancel").await;
    assert_eq!(mesh.home.end(&id).await["status"], "cancelled");
    let rows = mesh
        .home
        .rows("select state, status, count(*) from executions group by 1, 2")
        .await;
    assert_eq!(rows, json!([["one", "completed", 16], ["two", "cancelled", 16]]));
}

#[tokio::test]
async fn elements_come_by_http_grpc_and_command_and_survive_a_crash() {
    let mut mesh = Mesh::with(
        "{service: s, output: '${ all }', states: {
            many: {each: {in: [first], dynamic: until_closed, max: 4}, call: a/one, with: '${ [index, item] }', as: all, next: last},
            last: {call: b/last}}}",
    )
    .await;
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("one").await;
    let route = |state: &str| format!("/v1/instances/{id}/states/{state}/elements");
    assert!(mesh.home.post(&route("many"), r#""http""#).await.code < 300);
    mesh.kill("home");
    mesh.start(&["home"]).await;

    let server = format!("http://{}", mesh.home.address);
    let element = ElementRequest {
        id: id.clone(),
        state: "many".into(),
        element_json: r#""grpc""#.into(),
    };
    SelfservClient::connect(server.clone())
        .await
        .unwrap()
        .add_element(element)
        .await
        .unwrap();
    let command = |words: &[&str]| outcome(selfserv(&mesh.path("")).env("SELFSERV_SERVER", &server).args(words));
    assert_eq!(command(&["add-element", &id, "many", r#""command""#]).0, 0);

    for (state, body, code) in [
        ("many", "5", 409),
        ("many", "{", 400),
        ("last", "5", 404),
        ("none", "5", 404),
    ] {
        let answer = mesh.home.post(&route(state), body).await;
        assert_eq!(answer.code, code, "{}", answer.text);
    }
    mesh.services.called_times("one", 4).await;
    mesh.services.quiet(&["last"]).await;
    assert_eq!(command(&["close-elements", &id, "many"]).0, 0);
    assert_eq!(
        mesh.home.output(&id).await,
        json!([[0, "first"], [1, "http"], [2, "grpc"], [3, "command"]])
    );
    assert_eq!(mesh.home.post(&route("many"), "5").await.code, 409);
}

#[tokio::test]
async fn additions_go_to_the_oldest_visit_that_is_still_open() {
    let mesh = Mesh::with(
        "{service: s, output: '${ all }', states: {outer: {each: {in: [1, 2]}, as: all, result: '${ own }', states: {
            inner: {each: {in: '[item]', as: n, dynamic: until_closed}, call: a/one, with: '${ n }', as: own}}}}}",
    )
    .await;
    mesh.services.hold("one");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called_times("one", 2).await;
    for (route, element) in [("elements", "3"), ("close", ""), ("elements", "4"), ("close", "")] {
        assert_eq!(
            mesh.home
                .post(&format!("/v1/instances/{id}/states/inner/{route}"), element)
                .await
                .code,
            202
        );
    }
    mesh.services.release("one");
    assert_eq!(mesh.home.output(&id).await, json!([[1, 3], [2, 4]]));
}
