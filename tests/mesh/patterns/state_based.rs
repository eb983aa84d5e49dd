//! Choices that the environment makes, triggers, milestones and mutual exclusion.

use super::stage::{Case, Stage};
use crate::harness::until;
use serde_json::json;

#[tokio::test]
async fn states_wait_for_signals_milestones_and_locks() {
    let stage = &Stage::new().await;
    tokio::join!(
        deferred_choice(stage),
        interleaved_parallel_routing(stage),
        milestone(stage),
        transient_trigger(stage),
        persistent_trigger(stage),
        critical_section(stage),
        interleaved_routing(stage),
    );
}

async fn deferred_choice(stage: &Stage) {
    for (first, second, chosen) in [("paid", "returned", "ship"), ("returned", "paid", "refund")] {
        let case = stage.start(16, json!({"patience": "1h"}), &["invoice"]).await;
        case.step("invoice", &[]).await;
        for signal in [first, second] {
            case.signal(signal, json!(null)).await;
            case.expect(&[chosen]).await;
        }
        case.finish(&[chosen]).await;
    }
    let case = stage.start(16, json!({"patience": "1ms"}), &["invoice"]).await;
    case.step("invoice", &["notify"]).await;
    case.signal("paid", json!(null)).await;
    case.expect(&["notify"]).await;
    case.finish(&["notify"]).await;
}

/// Answers `order` and then three calls, each the only one open, and gives these in the order that they came.
async fn three_in_turn(case: &Case<'_>) -> Vec<String> {
    case.answer("order");
    let mut calls = Vec::new();
    for _ in 0..3 {
        until("the next call", async || !case.open().is_empty()).await;
        let call = case.open().remove(0);
        case.expect(&[&call]).await;
        case.answer(&call);
        calls.push(call);
    }
    calls
}

async fn interleaved_parallel_routing(stage: &Stage) {
    let case = stage.start(17, json!({}), &["order"]).await;
    let mut calls = three_in_turn(&case).await;
    calls.retain(|call| call != "charge");
    assert_eq!(calls, ["pick", "pack"]);
    case.expect(&["notify"]).await;
    case.finish(&["notify"]).await;
}

async fn interleaved_routing(stage: &Stage) {
    let case = stage.start(40, json!({}), &["order"]).await;
    let mut calls = three_in_turn(&case).await;
    calls.sort();
    assert_eq!(calls, ["inspect", "review", "score"]);
    case.expect(&["ship"]).await;
    case.finish(&["ship"]).await;
}

async fn milestone(stage: &Stage) {
    let case = stage.order(18, json!({"patience": "1h"}), &["pack"]).await;
    // Too early, so it waits.
    case.signal("change", json!(null)).await;
    case.expect(&["pack"]).await;
    case.step("pack", &["amend"]).await;
    // Testing the milestone does not use it up.
    case.step("amend", &[]).await;
    case.signal("change", json!(null)).await;
    case.expect(&["amend"]).await;
    case.step("amend", &[]).await;
    // Too late.
    for signal in ["collected", "change"] {
        case.signal(signal, json!(null)).await;
        case.expect(&["ship"]).await;
    }
    case.finish(&["ship"]).await;
}

async fn transient_trigger(stage: &Stage) {
    let case = stage.start(23, json!({"patience": "1h"}), &["charge"]).await;
    case.signal("van", json!("early")).await;
    case.step("charge", &[]).await;
    // Nothing outside shows when the wait begins, and a signal before that is lost too.
    until("a signal to be taken", async || {
        case.signal("van", json!("timely")).await;
        !case.open().is_empty()
    })
    .await;
    case.expect(&["ship timely"]).await;
    case.finish(&["ship timely"]).await;
}

async fn persistent_trigger(stage: &Stage) {
    let case = stage.start(24, json!({"patience": "1h"}), &["charge"]).await;
    case.signal("van", json!("early")).await;
    case.expect(&["charge"]).await;
    case.finish(&["charge", "ship early"]).await;

    let case = stage.start(24, json!({"patience": "1h"}), &["charge"]).await;
    case.step("charge", &[]).await;
    case.signal("van", json!("late")).await;
    case.expect(&["ship late"]).await;
    case.finish(&["ship late"]).await;
}

async fn critical_section(stage: &Stage) {
    let goods = ["review", "pick", "invoice"];
    let money = ["score", "charge", "insure"];
    for (winner, loser) in [(goods, money), (money, goods)] {
        let case = stage.order(39, json!({}), &["review", "score"]).await;
        case.step(winner[0], &[winner[1], loser[0]]).await;
        case.finish(&[loser[0], winner[1], winner[2], loser[1], loser[2]]).await;
    }
}
