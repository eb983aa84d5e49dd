//! Bidding, with a real call for each bid.

use super::{BOOK, candidates, mesh_with};
use crate::harness::{Mesh, Reply};
use serde_json::{Value, json};

fn auction(select: &str) -> String {
    format!(
        "{{select: {select}, result: ['${{ member.node }}', '${{ bid }}'], members: [{{service: a/north, bid: a/north_bid}},
          {{service: b/south, bid: b/south_bid, with: {{agreed: '${{ bid }}'}}}}, {{service: c/east, price: 95}}]}}"
    )
}

fn bids(mesh: &Mesh, service: &str, replies: &[&str]) {
    mesh.services.script(
        service,
        replies.iter().map(|reply| Reply::of(200, reply)).collect::<Vec<_>>(),
    );
}

async fn traced_bids(mesh: &Mesh, id: &str) -> Value {
    mesh.home
        .rows(&format!(
            "select round, member, price, valid from bids where instance = '{id}' order by 1, 2"
        ))
        .await
}

#[tokio::test]
async fn the_lowest_sealed_bid_within_the_reserve_wins_and_the_next_stands_in_for_it() {
    let mesh = mesh_with(&auction("{sealed_bid: {reserve: '${ input }', deadline: 1m}}"), BOOK).await;
    bids(&mesh, "north_bid", &["90"]);
    bids(&mesh, "south_bid", &[r#"{"price": 80.5}"#]);
    let id = mesh.home.start(json!(92)).await;
    assert_eq!(mesh.home.output(&id).await, json!(["b", 80.5]));
    assert_eq!(
        traced_bids(&mesh, &id).await,
        json!([[1, "a/north", 90, 1], [1, "b/south", 80.5, 1], [1, "c/east", 95, 0]])
    );
    assert_eq!(
        mesh.services.calls("north_bid"),
        [json!({"request": 92, "round": 1, "standing": null, "limit": null})]
    );
    assert_eq!(mesh.services.calls("south"), [json!({"agreed": 80.5})]);

    mesh.services.script("south", [Reply::busy()]);
    let id = mesh.home.start(json!(92)).await;
    assert_eq!(
        candidates(&mesh, &id).await,
        "b/south unavailable, a/north chosen, c/east no_bid"
    );
    assert_eq!(mesh.home.fault(json!(80)).await["type"], "no_provider");
    assert_eq!(mesh.home.fault(json!([])).await["type"], "expression");
    for refusal in [
        Reply::of(200, "null"),
        Reply::of(200, "-1"),
        Reply::of(200, "\"cheap\""),
        Reply::fault("closed"),
    ] {
        ["north_bid", "south_bid"]
            .into_iter()
            .for_each(|name| mesh.services.script(name, [refusal.clone()]));
        assert_eq!(mesh.home.result(json!(100)).await, json!(["c", 95]));
    }
}

#[tokio::test]
async fn a_bid_after_the_deadline_does_not_count() {
    let mesh = mesh_with(&auction("{sealed_bid: {deadline: 2s, wins: highest}}"), BOOK).await;
    bids(&mesh, "north_bid", &["500"]);
    bids(&mesh, "south_bid", &["96"]);
    mesh.services.hold("north_bid");
    let id = mesh.home.start(json!({})).await;
    assert_eq!(
        candidates(&mesh, &id).await,
        "b/south chosen, c/east not_needed, a/north no_bid"
    );
    mesh.services.release("north_bid");
    mesh.services.quiet(&["north"]).await;
}

#[tokio::test]
async fn an_english_auction_goes_on_until_one_is_left_even_over_a_crash() {
    let mut mesh = mesh_with(&auction("{english: {reserve: 100, step: 5, deadline: 1m}}"), BOOK).await;
    bids(&mesh, "north_bid", &["100", "85", "73"]);
    bids(&mesh, "south_bid", &["90", "77"]);
    mesh.services.hold("south_bid");
    let id = mesh.home.start(json!(0)).await;
    mesh.services.called("south_bid").await;
    mesh.kill("home");
    mesh.services.release("south_bid");
    mesh.start(&["home"]).await;
    assert_eq!(mesh.home.output(&id).await, json!(["b", 77]));
    let expected = json!([
        [1, "a/north", 100, 1],
        [1, "b/south", 90, 1],
        [1, "c/east", 95, 1],
        [2, "a/north", 85, 1],
        [3, "b/south", 77, 1],
        [4, "a/north", 73, 0]
    ]);
    assert_eq!(traced_bids(&mesh, &id).await, expected);
    let asked: Value = mesh
        .services
        .calls("north_bid")
        .iter()
        .map(|it| json!([it["round"], it["standing"], it["limit"]]))
        .collect();
    assert_eq!(asked, json!([[1, null, 100], [2, 90, 85], [4, 77, 72]]));
}
