//! One state that runs many times at once.

use super::stage::Stage;
use serde_json::json;

const REVIEWS: &[&str] = &["review ann", "review bob", "review eve"];

#[tokio::test]
async fn elements_run_at_once_and_are_awaited_as_asked() {
    let stage = &Stage::new().await;
    tokio::join!(
        without_synchronization(stage),
        with_design_time_knowledge(stage),
        with_run_time_knowledge(stage),
        without_run_time_knowledge(stage),
        static_partial_join(stage),
        cancelling_partial_join(stage),
        dynamic_partial_join(stage),
    );
}

async fn without_synchronization(stage: &Stage) {
    let case = stage.start(12, json!({"readers": ["ann", "bob"]}), &["charge"]).await;
    case.step("charge", &["notify ann", "notify bob", "ship"]).await;
    case.step("ship", &["notify ann", "notify bob"]).await;
    case.finish(&["notify bob", "notify ann"]).await;
}

async fn with_design_time_knowledge(stage: &Stage) {
    let case = stage.start(13, json!({}), REVIEWS).await;
    case.step("review eve", &["review ann", "review bob"]).await;
    assert_eq!(
        case.finish(&["review bob", "review ann", "ship"]).await,
        json!(["ann", "bob", "eve"])
    );
}

async fn with_run_time_knowledge(stage: &Stage) {
    let case = stage
        .start(14, json!({"items": ["pen", "ink"]}), &["order [pen,ink]"])
        .await;
    case.step("order [pen,ink]", &["pick pen", "pick ink"]).await;
    assert_eq!(
        case.finish(&["pick ink", "pick pen", "charge"]).await,
        json!(["pen", "ink"])
    );

    let case = stage.start(14, json!({"items": []}), &["order []"]).await;
    assert_eq!(case.finish(&["order []", "charge"]).await, json!([]));
}

async fn without_run_time_knowledge(stage: &Stage) {
    let case = stage
        .start(15, json!({"items": ["pen", "ink"]}), &["pick pen", "pick ink"])
        .await;
    case.step("pick pen", &["pick ink"]).await;
    assert!(case.add("pick", "pad").await);
    case.expect(&["pick ink", "pick pad"]).await;
    case.step("pick ink", &["pick pad"]).await;
    case.step("pick pad", &["charge"]).await;
    assert!(!case.add("pick", "nib").await);
    assert_eq!(case.finish(&["charge"]).await, json!(["pen", "ink", "pad"]));
}

async fn static_partial_join(stage: &Stage) {
    let case = stage.start(34, json!({}), REVIEWS).await;
    case.step("review eve", &["review ann", "review bob"]).await;
    case.step("review ann", &["review bob", "ship"]).await;
    assert_eq!(case.finish(&["ship", "review bob"]).await, json!(["ann", "eve"]));
    assert_eq!(case.statuses("review").await, "completed completed completed");
}

async fn cancelling_partial_join(stage: &Stage) {
    let case = stage.start(35, json!({}), REVIEWS).await;
    case.step("review eve", &["review ann", "review bob"]).await;
    assert_eq!(case.finish(&["review ann", "ship"]).await, json!(["ann", "eve"]));
    assert_eq!(case.statuses("review").await, "cancelled completed completed");
}

async fn dynamic_partial_join(stage: &Stage) {
    // An added element counts towards the threshold, after which no more are taken.
    let input = json!({"reviewers": ["ann", "bob"], "enough": 2});
    let case = stage.order(36, input, &["review ann", "review bob", "score"]).await;
    assert!(case.add("review", "eve").await);
    case.expect(&["review ann", "review bob", "review eve", "score"]).await;
    case.step("review eve", &["review ann", "review bob", "score"]).await;
    case.step("review ann", &["review bob", "score", "ship"]).await;
    assert!(!case.add("review", "joe").await);
    case.step("ship", &["review bob", "score"]).await;
    assert_eq!(case.finish(&["score", "review bob"]).await, json!(["ann", "eve"]));

    // Short of the threshold, it waits for more until `score` closes it.
    let input = json!({"reviewers": ["ann"], "enough": 2});
    let case = stage.order(36, input.clone(), &["review ann", "score"]).await;
    assert_eq!(case.finish(&["review ann", "score", "ship"]).await, json!(["ann"]));

    // Closing refuses new elements, and lets those that run finish.
    let case = stage.order(36, input, &["review ann", "score"]).await;
    assert!(case.post("states/review/close", "").await < 300);
    assert!(!case.add("review", "joe").await);
    case.step("review ann", &["score", "ship"]).await;
    case.finish(&["ship", "score"]).await;
}
