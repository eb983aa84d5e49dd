//! Joining, draining and leaving, and the catalogue.

use super::{BOOK, change, launch, mesh_with, prepare, roster, text};
use crate::cli::outcome;
use crate::harness::{Mesh, selfserv, until};
use serde_json::json;

async fn until_roster(mesh: &Mesh, expected: &str) {
    until(expected, async || roster(mesh).await == expected).await;
}

#[tokio::test]
async fn a_membership_is_durable_and_lasts_while_its_node_renews_it() {
    let mut mesh = prepare("{admit: [a, b], select: first}", "a/north").await;
    mesh.offer(
        "b/south",
        "{http: URL/south, joins: [{community: home/hotels, lease: 1s, when: 'input > 1'}]}",
    );
    let mut mesh = launch(mesh, BOOK).await;
    until_roster(&mesh, "b/south active").await;
    assert_eq!(mesh.home.fault(json!(1)).await["type"], "no_provider");
    let joined = change(
        &mesh.api("a"),
        "join",
        "home/hotels",
        "a/north",
        "lease: 1h\nwith: ['${ input }']",
    )
    .await;
    assert_eq!(joined.json["terms"], json!({"with": ["${ input }"]}), "{}", joined.text);

    // Only the owner's journal can bring back the first, and only the member's own file the second.
    ["a", "b", "home"].into_iter().for_each(|node| mesh.kill(node));
    mesh.start(&["home"]).await;
    until_roster(&mesh, "b/south expired, a/north active").await;
    mesh.start(&["a", "b"]).await;
    until_roster(&mesh, "b/south active, a/north active").await;
    until("a link", async || mesh.home.result(json!(2)).await == 2).await;
    assert_eq!(mesh.home.result(json!(1)).await, json!([1]));

    ["b", "home"].into_iter().for_each(|node| mesh.kill(node));
    std::fs::remove_dir_all(mesh.path("home/memberships")).unwrap();
    mesh.kill("a");
    mesh.start(&["a", "home"]).await;
    until_roster(&mesh, "a/north active").await;

    mesh.kill("home");
    mesh.offer("home/hotels", "{community: {admit: [b]}}");
    mesh.start(&["home"]).await;
    assert_eq!(roster(&mesh).await, "");
}

#[tokio::test]
async fn a_draining_member_finishes_its_work_and_gets_no_more() {
    let mut mesh = mesh_with("{members: [a/north, b/south], select: first}", BOOK).await;
    mesh.services.hold("north");
    let id = mesh.home.start(json!(1)).await;
    mesh.services.called("north").await;
    mesh.kill("home");
    mesh.start(&["home"]).await;
    let address = mesh.api("a").address;
    let command = |arguments: &str| {
        let mut command = selfserv(std::path::Path::new("."));
        command.args(arguments.split(' ')).args(["--server", &address]);
        async move {
            tokio::task::spawn_blocking(move || outcome(&mut command))
                .await
                .unwrap()
        }
    };
    let (code, said, _) = command("drain home/hotels a/north --wait 10ms").await;
    assert_eq!(
        (code, said.trim()),
        (1, "a/north in home/hotels: draining, with 1 under way")
    );
    mesh.home.result(json!(2)).await;
    mesh.services.release("north");
    assert_eq!(command("drain home/hotels a/north --wait").await.0, 0);
    assert_eq!(mesh.home.output(&id).await, 1);

    mesh.kill("home");
    mesh.start(&["home"]).await;
    assert_eq!(roster(&mesh).await, "a/north draining, b/south active");
    assert_eq!(
        command("join home/hotels a/north").await.1.trim(),
        "a/north in home/hotels: active"
    );
    mesh.home.result(json!(3)).await;
    assert_eq!(mesh.services.take_story(), "north south north");
    assert_eq!(
        command("leave home/hotels a/north").await.1.trim(),
        "a/north in home/hotels: left"
    );
    let listing = command("catalogue").await.1;
    assert!(
        listing.contains("community, first") && listing.contains("  b/south") && !listing.contains("  a/north"),
        "{listing}"
    );
}

#[tokio::test]
async fn the_owner_says_who_may_join_and_has_the_last_word() {
    let mut mesh = prepare("{members: [c/east], admit: [a]}", "a/north b/south").await;
    mesh.offer("b/west", "{reply: 1, joins: [home/hotels]}");
    let mut mesh = launch(mesh, BOOK).await;
    for (at, action, member, terms, code, words) in [
        ("b", "join", "b/south", "", 403, "does not admit the node `b`"),
        ("c", "join", "a/north", "", 403, "ask the member's node"),
        ("a", "join", "a/nort", "", 404, "did you mean `north`?"),
        ("a", "join", "a/north", "{bid: quote}", 404, "does not offer `quote`"),
        ("a", "join", "a/north", "{prize: 5}", 400, "did you mean `price`?"),
        ("a", "join", "a/north", "{when: '1 +'}", 400, "not a CEL expression"),
        ("a", "drain", "a/north", "", 404, "is not a member"),
        ("c", "join", "c/east", "{price: 1}", 409, "its terms are set there"),
        ("home", "join", "far/away", "", 404, "no node `far`"),
        ("home", "join", "b/sout", "", 404, "did you mean `south`?"),
        ("home", "join", "b/south", "{price: 4}", 200, "active"),
        ("b", "drain", "b/south", "", 200, "draining"),
        ("b", "join", "b/south", "", 200, r#""price":4"#),
        ("a", "join", "a/north", "{lease: 300ms, price: 5}", 200, "active"),
        ("home", "join", "a/north", "{price: 9}", 409, "its terms are set there"),
        ("a", "drain", "a/north", "", 200, "draining"),
        ("a", "join", "a/north", "", 200, r#""price":5"#),
        ("home", "leave", "a/north", "", 200, "removed"),
    ] {
        let answer = change(&mesh.api(at), action, "home/hotels", member, terms).await;
        assert!(
            answer.code == code && answer.text.contains(words),
            "{action} {member}: {}",
            answer.text
        );
    }
    for (node, words) in [("a", "has removed `a/north`"), ("b", "does not admit")] {
        let own = async || mesh.api(node).get("/v1/catalogue").await.json["nodes"][0]["memberships"][0].clone();
        until(words, async || text(&own().await["problem"]).contains(words)).await;
    }
    assert_eq!(roster(&mesh).await, "c/east active, b/south active");

    assert_eq!(
        change(&mesh.api("a"), "join", "home/hotels", "a/north", "{lease: 1h}")
            .await
            .code,
        200
    );
    mesh.kill("home");
    assert_eq!(
        change(&mesh.api("a"), "join", "home/hotels", "a/north", "").await.code,
        424
    );
    assert_eq!(
        change(&mesh.api("a"), "leave", "home/hotels", "a/north", "").await.json["status"],
        "waiting"
    );
    mesh.start(&["home"]).await;
    until_roster(&mesh, "c/east active, b/south active").await;
}

#[tokio::test]
async fn a_cycle_is_refused_and_one_that_slips_through_ends() {
    let mut mesh = prepare("{members: [a/chain], admit: any}", "").await;
    mesh.offer("a/chain", "{community: {members: [b/group]}}");
    mesh.offer("b/group", "{community: {admit: any}}");
    let mut mesh = launch(mesh, BOOK).await;
    mesh.api("c")
        .deploy("{service: reseller, states: {book: {call: home/hotels}}}")
        .await;
    for (at, member, way) in [
        ("home", "home/hotels", "b/group → home/hotels → a/chain → b/group"),
        ("b", "home/hotels", "b/group → home/hotels → a/chain → b/group"),
        ("b", "b/group", "b/group → b/group"),
        (
            "c",
            "c/reseller",
            "b/group → c/reseller → home/hotels → a/chain → b/group",
        ),
    ] {
        let answer = change(&mesh.api(at), "join", "b/group", member, "").await;
        assert!(
            answer.code == 409 && text(&answer.json["detail"]).ends_with(way),
            "{}",
            answer.text
        );
    }
    mesh.kill("a");
    assert_eq!(change(&mesh.home, "join", "b/group", "home/hotels", "").await.code, 200);
    mesh.start(&["a"]).await;
    until("an answer", async || {
        mesh.home.fault(json!({})).await["type"] == "no_provider"
    })
    .await;
}

#[tokio::test]
async fn the_catalogue_lists_the_mesh_and_keeps_terms_and_addresses_private() {
    let mut mesh = prepare(
        "{members: [{service: a/north, price: 90}, {service: b/south, price: 70}]}",
        "",
    )
    .await;
    mesh.offer("a/north", "{http: URL/north, description: Rooms}");
    let mut mesh = launch(
        mesh,
        &BOOK.replace("service: s", "service: s, description: Books, input: {type: object}"),
    )
    .await;
    mesh.kill("c");
    let answer = mesh.api("a").get("/v1/catalogue").await;
    let nodes = answer.json["nodes"].as_array().unwrap();
    assert_eq!(
        nodes
            .iter()
            .map(|it| (text(&it["node"]), it["problem"].is_null()))
            .collect::<Vec<_>>(),
        [("a", true), ("b", true), ("c", false), ("home", true)]
    );
    assert_eq!(
        nodes[0]["services"],
        json!([{"service": "a/north", "kind": "http", "description": "Rooms"}])
    );
    let [hotels, composite] = &nodes[3]["services"].as_array().unwrap()[..] else {
        panic!("{}", answer.text)
    };
    assert_eq!(
        *composite,
        json!({"service": "home/s", "kind": "composite", "description": "Books", "version": 1, "input": {"type": "object"}})
    );
    assert_eq!(hotels["community"]["members"][0]["terms"], json!({"price": 90}));
    assert_eq!(
        hotels["community"]["members"][1],
        json!({"service": "b/south", "status": "active"})
    );
    assert!(!answer.text.contains("http://"));
}
