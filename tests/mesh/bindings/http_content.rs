//! Bodies that are compressed, in another charset or not JSON, and replies that a provider filters.

use super::http_requests::mirror;
use super::{RELAY, assert_fault, launch, serve, turn_to};
use crate::harness::{Mesh, Reply, until};
use axum::response::AppendHeaders;
use serde_json::{Value, json};
use std::io::Read;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    flate2::read::GzEncoder::new(bytes, flate2::Compression::fast())
        .read_to_end(&mut packed)
        .unwrap();
    packed
}

/// Answers each name with a status, a `Content-Type`, a `Content-Encoding` and a body.
async fn canned(name: String) -> impl axum::response::IntoResponse {
    let (status, kind, compression, body): (u16, _, _, Vec<u8>) = match name.trim_matches('"') {
        "packed" => (200, "application/json", "gzip", gzip(br#"{"town": "Oslo"}"#)),
        "packed refusal" => (
            422,
            "application/problem+json",
            "gzip",
            gzip(br#"{"type": "sold_out"}"#),
        ),
        "packed excuse" => (500, "text/plain", "gzip", gzip(b"the disk is full")),
        "bomb" => (200, "application/json", "gzip", gzip(&vec![b' '; 5 << 20])),
        "brotli" => (200, "application/json", "br", b"...".into()),
        "latin" => (
            200,
            "application/json; charset=ISO-8859-1",
            "identity",
            b"\"Troms\xf8\"".into(),
        ),
        "latin refusal" => (
            404,
            "text/plain; charset=latin1",
            "identity",
            b"ikke p\xe5 lager".into(),
        ),
        "text" => (200, "text/plain", "identity", b"ok/sent\n".into()),
        "json as text" => (200, "text/plain; charset=utf-8", "identity", b"[1]".into()),
        "xml" => (
            200,
            "text/xml",
            "identity",
            b"<?xml version='1.0' encoding='latin1'?><a>\xf8</a>".into(),
        ),
        "page" => (200, "text/html", "identity", b"<p>Sign in</p>".into()),
        "page as text" => (200, "text/plain", "identity", b"\n<!DOCTYPE html><p>Sign in</p>".into()),
        _ => (200, "text/plain", "identity", b"\xff\xf8".into()),
    };
    let headers = AppendHeaders([("content-type", kind), ("content-encoding", compression)]);
    (
        http::StatusCode::from_u16(status).unwrap(),
        headers,
        axum::body::Body::from(body),
    )
}

#[tokio::test]
async fn a_reply_is_read_as_its_headers_say() {
    let mut mesh = Mesh::new("").await;
    let server = serve(axum::Router::new().fallback(canned)).await;
    mesh.offer("a/one", &format!("{{http: 'http://{server}', attempts: 1}}"));
    launch(&mut mesh, RELAY).await;
    for (name, result) in [
        ("packed", json!({"town": "Oslo"})),
        ("latin", json!("Tromsø")),
        ("text", json!("ok/sent\n")),
        ("json as text", json!([1])),
        ("xml", json!("<?xml version='1.0' encoding='UTF-8'?><a>ø</a>")),
    ] {
        assert_eq!(mesh.home.result(json!(name)).await, result);
    }
    for (name, kind, words) in [
        ("packed refusal", "sold_out", "422"),
        ("packed excuse", "unavailable", "500"),
        ("bomb", "too_large", "4 MiB"),
        ("brotli", "bad_reply", "`br`"),
        ("page", "bad_reply", "not JSON"),
        ("page as text", "bad_reply", "not JSON"),
        ("bytes", "bad_reply", "not UTF-8"),
    ] {
        assert_fault(&mesh.home.fault(json!(name)).await, kind, words);
    }
    assert_eq!(mesh.home.fault(json!("latin refusal")).await["data"], "ikke på lager");
    until("the log", async || mesh.log("a").contains("the disk is full")).await;
}

#[tokio::test]
async fn a_request_is_written_as_its_content_type_says() {
    let mut mesh = Mesh::new("").await;
    let (server, _) = mirror().await;
    let form = "headers: {Content-Type: application/x-www-form-urlencoded}";
    for (name, keys) in [
        ("one", "headers: {User-Agent: shop/2}"),
        ("text", "headers: {Content-Type: text/csv}"),
        (
            "xml",
            r#"headers: {Content-Type: application/soap+xml}, body: '<a b="${ input }">${ input }</a>'"#,
        ),
        ("whole", "headers: {Content-Type: text/xml}, body: '${ input }'"),
        ("latin", "headers: {Content-Type: 'text/plain; charset=iso-8859-1'}"),
        (
            "nested",
            &format!("{form}, nesting: brackets, query: {{only: '${{ input.?a.orValue(null) }}'}}"),
        ),
        ("flat", form),
        (
            "latin_form",
            "headers: {Content-Type: 'application/x-www-form-urlencoded; charset=latin1'}",
        ),
        ("ascii", "headers: {Content-Type: 'text/plain; charset=us-ascii'}"),
    ] {
        mesh.offer(&format!("a/{name}"), &format!("{{http: 'http://{server}', {keys}}}"));
    }
    launch(&mut mesh, RELAY).await;
    assert_eq!(mesh.home.result(json!({})).await["headers"]["user-agent"], "shop/2");
    let order = json!({"a": {"b": "c&d"}, "items": [{"n": 1}, null, 2]});
    for (name, input, body) in [
        ("one", json!("a,b"), r#""a,b""#),
        ("text", json!("a,\"b\"\n"), "a,\"b\"\n"),
        ("text", json!({"a": 1}), r#"{"a":1}"#),
        (
            "xml",
            json!("\"/><x>&"),
            r#"<a b="&quot;/&gt;&lt;x&gt;&amp;">&quot;/&gt;&lt;x&gt;&amp;</a>"#,
        ),
        ("whole", json!("<a>&amp;</a>"), "<a>&amp;</a>"),
        // The mirror reads the one byte as UTF-8.
        ("latin", json!("ø"), "\u{fffd}"),
        ("latin_form", json!({"å": "ø"}), "%E5=%F8"),
        (
            "flat",
            order.clone(),
            "a=%7B%22b%22%3A%22c%26d%22%7D&items=%7B%22n%22%3A1%7D&items=2",
        ),
        (
            "nested",
            order.clone(),
            "a%5Bb%5D=c%26d&items%5B0%5D%5Bn%5D=1&items%5B2%5D=2",
        ),
    ] {
        turn_to(&mesh, name).await;
        assert_eq!(mesh.home.result(input).await["body"], body, "{name}");
    }
    let shown = mesh.home.result(order).await;
    assert_eq!(shown["line"], "POST /?only%5Bb%5D=c%26d");
    assert_eq!(
        shown["headers"]["user-agent"],
        concat!("selfserv/", env!("CARGO_PKG_VERSION"))
    );
    for (name, input, words) in [
        ("nested", json!({"user": {"x][admin": true}}), "no bracket"),
        ("xml", json!("\u{1}"), "control character"),
        ("latin", json!("東"), "iso-8859-1 lacks"),
        ("latin", json!("€"), "iso-8859-1 lacks"),
        ("ascii", json!("å"), "us-ascii lacks"),
    ] {
        turn_to(&mesh, name).await;
        assert_fault(&mesh.home.fault(input).await, "expression", words);
    }
}

#[tokio::test]
async fn the_api_reads_a_request_as_its_headers_say() {
    let mut mesh = Mesh::new("").await;
    mesh.start(&["home"]).await;
    let packed = [("content-encoding", "gzip")];
    let definition = gzip(b"{service: s, output: '${ input }', states: {one: {}}}");
    assert_eq!(
        mesh.home
            .try_send("POST", "/v1/services", &packed, definition)
            .await
            .unwrap()
            .code,
        200
    );
    let start = async |headers: &[(&str, &str)], body: Vec<u8>| -> Value {
        mesh.home
            .try_send("POST", "/v1/services/s/instances?wait=60s", headers, body)
            .await
            .unwrap()
            .json
    };
    assert_eq!(start(&packed, gzip(b"[1]")).await["output"], json!([1]));
    assert_eq!(
        start(
            &[("content-type", "application/json; charset=latin1")],
            b"\"\xf8\"".into()
        )
        .await["output"],
        "ø"
    );
    assert_eq!(start(&packed, gzip(&vec![b' '; 5 << 20])).await["status"], 413);
    let cut = start(&packed, gzip(b"[1]")[..12].into()).await;
    assert!(
        cut["status"] == 400 && cut["detail"].as_str().unwrap().contains("not whole gzip"),
        "{cut}"
    );
}

#[tokio::test]
async fn nothing_of_a_reply_that_a_filter_cannot_read_leaves_the_filter_s_node() {
    const COST: &str = "cost-7731";
    let mut mesh = Mesh::new("b/bare").await;
    mesh.offer("a/one", "{http: URL/one, result: '${ duration(result.cost) }'}");
    mesh.offer(
        "a/pool",
        "community: {members: [b/bare], result: '${ duration(result.cost) }'}",
    );
    mesh.start(&["b"]).await;
    launch(&mut mesh, RELAY).await;
    let whole = format!(r#"{{"cost": "{COST}"}}"#);
    let cut = format!(r#"{{"cost": "{COST}"#);
    for (service, script, reply) in [("one", "one", &whole), ("one", "one", &cut), ("pool", "bare", &whole)] {
        turn_to(&mesh, service).await;
        mesh.services.script(script, [Reply::of(200, reply)]);
        let fault = mesh.home.fault(json!({})).await;
        assert_fault(&fault, "bad_reply", "does not fit");
        assert!(fault["data"].is_null(), "{fault}");
    }
    until("the causes", async || mesh.log("a").matches(COST).count() >= 2).await;
    mesh.home.rows("select 1").await;
    for file in crate::documents::files_under(mesh.path("home")) {
        assert!(
            !String::from_utf8_lossy(&std::fs::read(&file).unwrap()).contains(COST),
            "{}",
            file.display()
        );
    }
}
