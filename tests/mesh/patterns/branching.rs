//! Sequence, splits, and the merges that need no counting.

use super::stage::Stage;
use serde_json::json;

#[tokio::test]
async fn threads_split_and_merge() {
    let stage = &Stage::new().await;
    tokio::join!(
        sequence(stage),
        parallel_split(stage),
        synchronization(stage),
        exclusive_choice(stage),
        simple_merge(stage),
        multi_choice(stage),
        structured_synchronizing_merge(stage),
        multi_merge(stage),
        local_synchronizing_merge(stage),
        general_synchronizing_merge(stage),
    );
}

async fn sequence(stage: &Stage) {
    stage
        .start(1, json!({}), &["order"])
        .await
        .finish(&["order", "charge", "ship"])
        .await;
}

async fn parallel_split(stage: &Stage) {
    let case = stage.order(2, json!({}), &["notify", "charge", "pack"]).await;
    case.step("pack", &["notify", "charge"]).await;
    case.finish(&["notify", "charge"]).await;
}

async fn synchronization(stage: &Stage) {
    for [first, second] in [["charge", "pack"], ["pack", "charge"]] {
        stage
            .order(3, json!({}), &[first, second])
            .await
            .finish(&[first, second, "ship"])
            .await;
    }
}

async fn exclusive_choice(stage: &Stage) {
    for (amount, chosen) in [(5000, "review"), (500, "charge"), (0, "ship")] {
        stage
            .order(4, json!({"amount": amount}), &[chosen])
            .await
            .finish(&[chosen])
            .await;
    }
}

async fn simple_merge(stage: &Stage) {
    for (card, chosen) in [(true, "charge"), (false, "invoice")] {
        stage
            .order(5, json!({"card": card}), &[chosen])
            .await
            .finish(&[chosen, "ship"])
            .await;
    }
}

/// `valuable`, `fragile`, and the branches that they choose.
const CHOICES: [(bool, bool, &[&str]); 3] = [
    (true, true, &["insure", "pack"]),
    (false, true, &["pack"]),
    (false, false, &["notify"]),
];

async fn multi_choice(stage: &Stage) {
    for (valuable, fragile, chosen) in CHOICES {
        stage
            .order(6, json!({"valuable": valuable, "fragile": fragile}), chosen)
            .await
            .finish(chosen)
            .await;
    }
}

async fn structured_synchronizing_merge(stage: &Stage) {
    for (valuable, fragile, chosen) in CHOICES {
        let case = stage
            .order(7, json!({"valuable": valuable, "fragile": fragile}), chosen)
            .await;
        case.finish(&[chosen, &["ship"]].concat()).await;
    }
}

async fn multi_merge(stage: &Stage) {
    let case = stage.order(8, json!({}), &["charge", "pack"]).await;
    case.step("charge", &["notify", "pack"]).await;
    case.finish(&["notify", "pack", "notify"]).await;

    // Tokens that come together are not merged into one.
    let case = stage.order(8, json!({}), &["charge", "pack"]).await;
    case.step("charge", &["notify", "pack"]).await;
    case.finish(&["pack", "notify", "notify"]).await;
}

async fn local_synchronizing_merge(stage: &Stage) {
    stage
        .order(37, json!({"credit": false, "risky": false}), &["pack"])
        .await
        .finish(&["pack", "ship"])
        .await;

    let case = stage
        .order(37, json!({"credit": true, "risky": false}), &["pack", "score"])
        .await;
    case.finish(&["pack", "score", "insure", "ship"]).await;

    // The join goes ahead as the thread turns away, not when that thread ends.
    let case = stage
        .order(37, json!({"credit": true, "risky": true}), &["pack", "score"])
        .await;
    case.step("pack", &["score"]).await;
    case.step("score", &["review", "ship"]).await;
    case.finish(&["ship", "review"]).await;
}

async fn general_synchronizing_merge(stage: &Stage) {
    let case = stage
        .order(38, json!({"rounds": 2, "approved": true}), &["pack", "score 1"])
        .await;
    case.finish(&["pack", "score 1", "ship"]).await;

    // At `review` the thread has passed the edge to the join, but the loop can bring it back.
    let case = stage
        .order(38, json!({"rounds": 2, "approved": false}), &["pack", "score 1"])
        .await;
    case.step("pack", &["score 1"]).await;
    case.step("score 1", &["review"]).await;
    case.step("review", &["score 2"]).await;
    case.step("score 2", &["review"]).await;
    case.step("review", &["notify", "ship"]).await;
    case.finish(&["ship", "notify"]).await;
}
