//! What the `http` binding sends, and to whom.

use super::{RELAY, assert_fault, assert_secret_is_kept, behind_tls, launch, serve, turn_to};
use crate::harness::{Mesh, SECRET};
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

/// Answers with the request as it came, with the status in `X-Status` and the `Location` in `X-Location`.
pub(super) async fn mirror() -> (SocketAddr, Arc<Mutex<Vec<Value>>>) {
    let seen = Arc::<Mutex<Vec<Value>>>::default();
    let record = seen.clone();
    let answer = async move |request: Request| -> Response {
        let (head, body) = request.into_parts();
        let body = axum::body::to_bytes(body, 1 << 20).await.unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let headers: Value = head
            .headers
            .iter()
            .map(|(name, value)| (name.as_str(), text(value.as_bytes())))
            .collect();
        let shown = json!({"line": format!("{} {}", head.method, head.uri), "headers": headers, "body": text(&body)});
        record.lock().unwrap().push(shown.clone());
        let status = headers["x-status"]
            .as_str()
            .filter(|_| !head.uri.path().ends_with("/there"))
            .unwrap_or("200");
        let location = [(
            "location",
            headers["x-location"].as_str().unwrap_or_default().to_owned(),
        )];
        (
            http::StatusCode::from_bytes(status.as_bytes()).unwrap(),
            location,
            shown.to_string(),
        )
            .into_response()
    };
    (serve(axum::Router::new().fallback(answer)).await, seen)
}

#[tokio::test]
async fn values_stay_values_in_the_path_the_query_and_the_headers() {
    let mut mesh = Mesh::new("").await;
    let (server, seen) = mirror().await;
    let templates =
        "method: get, query: {tag: '${ input.tags }', 'n b': '${ input.n }'}, headers: {X-Name: '${ input.name }'}";
    mesh.offer(
        "a/one",
        &format!("{{http: 'http://{server}/rooms/${{ input.id }}/beds?q=${{ input.id }}', {templates}}}"),
    );
    mesh.offer(
        "a/put",
        &format!("{{http: 'http://{server}', method: PUT, body: ['${{ input }}'], result: '${{ result.body }}'}}"),
    );
    mesh.offer(
        "a/odd",
        &format!("{{http: 'http://{server}', result: '${{ result.missing }}'}}"),
    );
    mesh.offer(
        "a/form",
        &format!("{{http: 'http://{server}', headers: {{Content-Type: application/x-www-form-urlencoded}}}}"),
    );
    launch(&mut mesh, RELAY).await;

    let plain = json!({"id": 7, "tags": [], "n": null, "name": null});
    let shown = mesh.home.result(plain.clone()).await;
    assert_eq!(
        (&shown["line"], &shown["body"]),
        (&json!("GET /rooms/7/beds?q=7"), &json!(""))
    );
    assert!(
        shown["headers"]["x-name"].is_null() && shown["headers"]["content-type"].is_null(),
        "{shown}"
    );

    let shown = mesh
        .home
        .result(json!({"id": "../@b:1/?x=#é", "tags": ["a&b", 2], "n": 1.5, "name": "Zoë: ${ 1 }"}))
        .await;
    let id = "..%2F%40b%3A1%2F%3Fx%3D%23%C3%A9";
    assert_eq!(
        shown["line"],
        format!("GET /rooms/{id}/beds?q={id}&tag=a%26b&tag=2&n%20b=1.5")
    );
    assert_eq!(shown["headers"]["x-name"], "Zoë: ${ 1 }");

    for (field, value, kind, words) in [
        ("id", json!(".."), "expression", "would lead elsewhere"),
        ("id", json!(""), "expression", "would lead elsewhere"),
        ("id", json!(null), "expression", "`input.id` is null"),
        ("id", json!("x".repeat(9000)), "too_large", "URL"),
        ("name", json!("a\r\nX-Admin: 1"), "expression", "line break"),
    ] {
        let mut input = plain.clone();
        input[field] = value;
        assert_fault(&mesh.home.fault(input).await, kind, words);
    }
    assert_eq!(seen.lock().unwrap().len(), 2);

    turn_to(&mesh, "put").await;
    assert_eq!(mesh.home.result(json!({"a": 1})).await, r#"[{"a":1}]"#);
    assert_eq!(seen.lock().unwrap()[2]["line"], "PUT /");
    turn_to(&mesh, "form").await;
    assert_eq!(
        mesh.home.result(json!({"a": "x&y=z", "b": [1, 2], "c": null})).await["body"],
        "a=x%26y%3Dz&b=1&b=2"
    );
    turn_to(&mesh, "odd").await;
    assert_fault(
        &mesh.home.fault(json!({})).await,
        "bad_reply",
        "does not fit its `result`",
    );
    assert!(mesh.log("a").contains("no field `missing`"));
}

#[tokio::test]
async fn a_redirect_is_followed_only_on_request_and_only_to_the_same_server() {
    let mut mesh = Mesh::new("").await;
    let (server, _) = mirror().await;
    let (other, seen_by_other) = mirror().await;
    let headers = "{X-Status: '${ input[0] }', X-Location: '${ input[1] }'}";
    mesh.offer(
        "a/one",
        &format!("{{http: 'http://{server}/from/here', headers: {headers}, redirects: 2}}"),
    );
    launch(&mut mesh, RELAY).await;
    for (status, location, line) in [
        (307, "/there".into(), "POST /there"),
        (308, "there".into(), "POST /from/there"),
        (303, format!("http://{server}/there"), "GET /there"),
    ] {
        let shown = mesh.home.result(json!([status, location])).await;
        assert_eq!((&shown["line"], shown["body"] == ""), (&json!(line), status == 303));
    }
    for (status, location) in [
        (307, format!("http://{other}/there")),
        (307, format!("//{other}/there")),
        (307, format!("http://{server}@{other}/there")),
        (307, format!("https://{server}/there")),
        (307, "/round/and/round".into()),
        (302, "/there".into()),
    ] {
        assert_eq!(
            mesh.home.fault(json!([status, location])).await["type"],
            format!("http.{status}"),
            "{location}"
        );
    }
    assert!(seen_by_other.lock().unwrap().is_empty());

    // The request that was answered with "see other" has been acted on, whatever comes after.
    mesh.home
        .deploy(&RELAY.replace("as: x", "undo: {call: a/one, with: [200, '']}, as: x"))
        .await;
    for status in [307, 303] {
        mesh.home.fault(json!([status, "/round/and/round"])).await;
    }
    let undone = "select i.input ->> 0 from executions e join instances i on i.id = e.instance where kind = 'undo'";
    assert_eq!(mesh.home.rows(undone).await, json!([[303]]));
}

#[tokio::test]
async fn a_secret_reaches_the_service_and_nothing_else_even_if_it_is_echoed() {
    let mut mesh = Mesh::new("").await;
    let (server, seen) = mirror().await;
    std::fs::write(mesh.path("key"), "\u{feff}s3cret-from-a-file\r\n").unwrap();
    let headers = "{Authorization: 'Bearer ${env:TEST_SECRET}', X-Key: '${file:key}', X-Status: '${ input }'}";
    mesh.offer(
        "a/one",
        &format!("{{http: 'http://{server}/?j=${{env:TEST_SECRET}}', headers: {headers}, query: {{k: '${{env:TEST_SECRET}}'}}}}"),
    );
    launch(&mut mesh, RELAY).await;
    let shown = mesh.home.result(json!(200)).await;
    assert_eq!(
        (&shown["line"], &shown["headers"]["x-key"]),
        (&json!("POST /?j=[redacted]&k=[redacted]"), &json!("[redacted]"))
    );
    assert_eq!(
        mesh.home.fault(json!(401)).await["data"]["headers"]["authorization"],
        "Bearer [redacted]"
    );
    let sent = seen.lock().unwrap()[0]["headers"].clone();
    assert_eq!(
        (&sent["authorization"], &sent["x-key"]),
        (&json!(format!("Bearer {SECRET}")), &json!("s3cret-from-a-file"))
    );
    assert_secret_is_kept(&mesh).await;
}

#[tokio::test]
async fn a_private_authority_is_trusted_only_where_it_is_named() {
    let mut mesh = Mesh::new("").await;
    let (server, seen) = mirror().await;
    let (url, authority) = behind_tls(server, "http/1.1").await;
    let (_, stranger) = behind_tls(server, "http/1.1").await;
    std::fs::write(mesh.path("ca.pem"), authority.replace('\n', "\r\n")).unwrap();
    std::fs::write(mesh.path("other.pem"), stranger).unwrap();
    mesh.offer("a/one", &format!("{{http: '{url}/safe', ca: ca.pem}}"));
    mesh.offer(
        "a/wrong",
        &format!("{{http: '{url}/safe', ca: other.pem, attempts: 1}}"),
    );
    mesh.offer("a/system", &format!("{{http: '{url}/safe', attempts: 1}}"));
    launch(&mut mesh, RELAY).await;
    assert_eq!(mesh.home.result(json!({})).await["line"], "POST /safe");
    for service in ["wrong", "system"] {
        turn_to(&mesh, service).await;
        assert_fault(
            &mesh.home.fault(json!({})).await,
            "unavailable",
            "invalid peer certificate",
        );
    }
    assert_eq!(seen.lock().unwrap().len(), 1);
}
