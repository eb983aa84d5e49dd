//! Cycles, loops and recursion.

use super::stage::Stage;
use serde_json::json;

#[tokio::test]
async fn work_repeats() {
    let stage = &Stage::new().await;
    tokio::join!(arbitrary_cycles(stage), structured_loop(stage), recursion(stage));
}

async fn arbitrary_cycles(stage: &Stage) {
    let ways: [(bool, &[&str]); 3] = [
        (false, &["pack", "review", "pack", "ship"]),
        (true, &["review", "pack", "review", "refund"]),
        (true, &["review", "pack", "ship"]),
    ];
    for (packed, calls) in ways {
        stage
            .order(10, json!({"packed": packed, "steps": calls.len() - 1}), &calls[..1])
            .await
            .finish(calls)
            .await;
    }
}

async fn structured_loop(stage: &Stage) {
    let case = stage.start(21, json!({"parcels": 2}), &["pack 1"]).await;
    case.finish(&["pack 1", "pack 2", "charge 1", "charge 2"]).await;

    stage
        .start(21, json!({"parcels": 0}), &["charge 1"])
        .await
        .finish(&["charge 1"])
        .await;
}

async fn recursion(stage: &Stage) {
    let case = stage.start(22, json!({"boxes": 3}), &["order 3"]).await;
    let calls = [
        "order 3",
        "order 2",
        "order 1",
        "pack [1,null]",
        "pack [2,[1,null]]",
        "pack [3,[2,[1,null]]]",
    ];
    assert_eq!(case.finish(&calls).await, json!([3, [2, [1, null]]]));
}
