//! Discriminators, partial joins, and several threads on one branch.

use super::stage::Stage;
use serde_json::json;

const CHECKS: &[&str] = &["review", "score", "inspect"];

#[tokio::test]
async fn joins_count_edges_and_threads() {
    let stage = &Stage::new().await;
    tokio::join!(
        structured_discriminator(stage),
        blocking_discriminator(stage),
        cancelling_discriminator(stage),
        structured_partial_join(stage),
        blocking_partial_join(stage),
        cancelling_partial_join(stage),
        generalized_and_join(stage),
        thread_merge(stage),
        thread_split(stage),
    );
}

async fn structured_discriminator(stage: &Stage) {
    let case = stage.order(9, json!({}), CHECKS).await;
    case.step("inspect", &["review", "score", "ship"]).await;
    case.step("ship", &["review", "score"]).await;
    case.finish(&["review", "score"]).await;
}

async fn blocking_discriminator(stage: &Stage) {
    let case = stage.order(28, json!({}), &["score", "review"]).await;
    case.step("score", &["score", "review", "ship"]).await;
    case.step("ship", &["score", "review"]).await;
    // The second round's token is blocked until the first round's `review` resets the join.
    case.step("score", &["review"]).await;
    case.step("review", &["review", "ship"]).await;
    case.finish(&["ship", "review"]).await;
}

async fn cancelling_discriminator(stage: &Stage) {
    let case = stage.order(29, json!({}), &["review", "score", "pick"]).await;
    case.step("pick", &["review", "score", "inspect"]).await;
    case.finish(&["score", "ship"]).await;
    assert_eq!(
        [case.statuses("review").await, case.statuses("inspect").await],
        ["cancelled", "cancelled"]
    );
}

async fn structured_partial_join(stage: &Stage) {
    let case = stage.order(30, json!({}), CHECKS).await;
    case.step("inspect", &["review", "score"]).await;
    case.step("review", &["score", "ship"]).await;
    case.finish(&["ship", "score"]).await;
}

async fn blocking_partial_join(stage: &Stage) {
    let case = stage.order(31, json!({}), CHECKS).await;
    // Two tokens on one edge are not two of three.
    case.step("score", CHECKS).await;
    case.step("score", &["review", "inspect"]).await;
    case.step("review", &["review", "inspect", "ship"]).await;
    case.step("ship", &["review", "inspect"]).await;
    // The second round has its two, but the first still lacks `inspect`.
    case.step("review", &["inspect"]).await;
    case.step("inspect", &["inspect", "ship"]).await;
    case.finish(&["ship", "inspect"]).await;
}

async fn cancelling_partial_join(stage: &Stage) {
    let case = stage.order(32, json!({}), CHECKS).await;
    case.step("inspect", &["review", "score"]).await;
    case.finish(&["review", "ship"]).await;
    assert_eq!(case.statuses("score").await, "cancelled");
}

async fn generalized_and_join(stage: &Stage) {
    let case = stage.order(33, json!({}), &["charge", "pack"]).await;
    case.step("charge", &["charge", "pack"]).await;
    case.step("charge", &["pack"]).await;
    case.step("pack", &["pack", "ship"]).await;
    case.finish(&["ship", "pack", "ship"]).await;
}

async fn thread_merge(stage: &Stage) {
    stage
        .order(41, json!({}), &["pack"])
        .await
        .finish(&["pack", "pack", "pack", "charge"])
        .await;
}

async fn thread_split(stage: &Stage) {
    let case = stage.order(42, json!({}), &["pack"]).await;
    case.step("pack", &["pack", "charge"]).await;
    case.step("pack", &["pack", "charge"]).await;
    case.finish(&["pack", "charge", "charge", "charge"]).await;
}
