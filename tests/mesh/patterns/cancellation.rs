//! Cancellation, forced completion and termination.

use super::stage::{Case, Stage};
use serde_json::json;

#[tokio::test]
async fn work_is_withdrawn_and_instances_end() {
    let stage = &Stage::new().await;
    tokio::join!(
        cancel_task(stage),
        cancel_case(stage),
        cancel_region(stage),
        cancel_multiple_instance_task(stage),
        complete_multiple_instance_task(stage),
        implicit_termination(stage),
        explicit_termination(stage),
    );
}

async fn cancel_task(stage: &Stage) {
    let case = stage.order(19, json!({}), &["score", "inspect"]).await;
    case.finish(&["score", "ship"]).await;
    assert_eq!(case.statuses("inspect").await, "cancelled");

    // Once it has completed there is nothing to cancel, and its successor is left alone.
    let case = stage.order(19, json!({}), &["score", "inspect"]).await;
    case.step("inspect", &["score", "notify"]).await;
    case.step("score", &["ship", "notify"]).await;
    case.finish(&["ship", "notify"]).await;
}

async fn cancel_case(stage: &Stage) {
    let open = &["score", "inspect", "review"];
    let case = stage.order(20, json!({"fraud": false}), open).await;
    let other = stage.order(20, json!({"fraud": true}), open).await;
    assert!(case.post("cancel", "").await < 300);
    case.ended("cancelled").await;

    other.expect(open).await;
    other.answer("score");
    other.ended("cancelled").await;
}

async fn cancel_region(stage: &Stage) {
    let open = &["score", "pick", "review", "invoice"];
    for has_moved_on in [false, true] {
        let case = stage.order(25, json!({}), open).await;
        if has_moved_on {
            case.step("pick", &["score", "inspect", "review", "invoice"]).await;
        }
        case.step("score", &["refund", "invoice"]).await;
        case.finish(&["refund", "invoice"]).await;
    }
}

/// Leaves one element completed, two running and one not yet started.
async fn part_way(stage: &Stage, number: usize) -> Case<'_> {
    let case = stage
        .order(number, json!({}), &["score", "inspect pen", "inspect ink"])
        .await;
    case.step("inspect pen", &["score", "inspect ink", "inspect pad"]).await;
    case
}

async fn cancel_multiple_instance_task(stage: &Stage) {
    let case = part_way(stage, 26).await;
    case.finish(&["score", "refund"]).await;
    assert_eq!(case.statuses("inspect").await, "cancelled cancelled completed");
}

async fn complete_multiple_instance_task(stage: &Stage) {
    let case = part_way(stage, 27).await;
    case.finish(&["score", "ship"]).await;
    assert_eq!(case.statuses("inspect").await, "cancelled cancelled completed");
}

async fn implicit_termination(stage: &Stage) {
    let case = stage.order(11, json!({}), &["charge", "pack"]).await;
    case.finish(&["charge", "pack", "ship"]).await;

    let case = stage.order(11, json!({}), &["charge", "pack"]).await;
    case.step("pack", &["charge", "ship"]).await;
    case.finish(&["ship", "charge"]).await;
}

async fn explicit_termination(stage: &Stage) {
    let case = stage.order(43, json!({}), &["charge", "inspect"]).await;
    case.finish(&["charge"]).await;
    assert_eq!(
        [case.statuses("inspect").await, case.statuses("ship").await],
        [json!("cancelled"), json!(null)]
    );
}
