//! The four scenarios of the assurance-point model, and its course enrolment.

use super::{example, recorded, story, story_of};
use crate::harness::{Mesh, Reply};
use serde_json::{Value, json};

#[tokio::test]
async fn the_four_scenarios() {
    let mesh = Mesh::with(&example("assurance")).await;
    let scenario = async |broken: &str, action: &str| story(&mesh, json!({"broken": broken, "action": action})).await;
    let start = "ag011 ag012 ag021 ag031";
    let rest = "ag032 ag04";
    let all_undone = "ag04_cop ag031_cop cg02_cop cg01_cop";
    assert_eq!(
        scenario("ap4", "rollback").await,
        format!("failed (postcondition): {start} {rest} {all_undone}")
    );
    assert_eq!(
        scenario("ap4", "retry").await,
        format!("failed (postcondition): {start} {rest} ag04_cop ag031_cop ag031 {rest} {all_undone}")
    );
    assert_eq!(
        scenario("ap4", "contingency").await,
        format!("completed: {start} {rest} {all_undone} cg0_top")
    );
    assert_eq!(
        scenario("ap3", "contingency").await,
        format!("completed: {start} ag031_cop cg03_top ag04 ag05")
    );
    mesh.services.script("cg03_top", [Reply::fault("refused")]);
    assert_eq!(
        scenario("ap3", "contingency").await,
        format!("completed: {start} ag031_cop cg03_top cg02_cop cg01_cop cg0_top")
    );
    // The point before a group guards its contingency too.
    assert_eq!(
        scenario("ap2", "contingency").await,
        "completed: ag011 ag012 ag021 cg02_cop cg01_cop cg0_top"
    );

    // A step that is not critical fails, then a step and its contingency, and then the shallow compensation.
    for name in ["ag012", "ag021", "ag021_top", "cg01_cop"].iter() {
        mesh.services.script(name, [Reply::fault("refused")]);
    }
    assert_eq!(
        scenario("none", "none").await,
        "completed: ag011 ag012 ag021 ag021_top cg01_cop ag011_cop cg0_top"
    );
}

/// The two branches of the registration may interleave in any way, so one is left out.
fn without_services(story: String) -> String {
    story
        .split(' ')
        .filter(|word| !["grant_video", "assess_tuition"].contains(word))
        .collect::<Vec<_>>()
        .join(" ")
}

#[tokio::test]
async fn course_enrolment() {
    let mesh = Mesh::with(&example("enrolment")).await;
    let input = |changes: Value| {
        let mut input =
            json!({"passed": [false, true, false], "seats": 3, "funding": "department", "conditions": [true, true]});
        for (key, value) in changes.as_object().unwrap().iter() {
            input[key] = value.clone();
        }
        input
    };
    let enrol = async |changes: Value| without_services(story(&mesh, input(changes)).await);
    let applied = "select_course submit check_course check_course";
    let registered = "accept take_seat update_transcript";
    let funded = "department bill";
    let borrowed = "ask_loan check_condition check_condition";

    // The first loop is left early, and keeps its rounds.
    assert_eq!(
        enrol(json!({})).await,
        format!("completed: {applied} {registered} {funded} {borrowed} pay_out")
    );
    let unchecked = "uncheck_course uncheck_course abort_application";
    assert_eq!(
        enrol(json!({"passed": [false, false]})).await,
        format!("failed (rejected): {applied} {unchecked}")
    );
    assert_eq!(
        enrol(json!({"seats": 0})).await,
        format!("failed (precondition): {applied} {unchecked}")
    );

    // The second has every round undone, latest first, once the contingency of one has failed too.
    let id = mesh.home.start(input(json!({"conditions": [true, true, false]}))).await;
    assert_eq!(mesh.home.output(&id).await, json!({"bank": "second"}));
    assert_eq!(mesh.services.calls("uncheck_condition"), [2, 1, 0]);
    let undone = "check_condition uncheck_condition recheck_by_hand uncheck_condition uncheck_condition withdraw_loan other_bank";
    assert_eq!(
        without_services(story_of(&mesh, &id).await),
        format!("completed: {applied} {registered} {funded} {borrowed} {undone}")
    );

    // Only the path that the choice took is undone.
    mesh.services.script("bill", [Reply::fault("refused")]);
    let failed = enrol(json!({})).await.replace(" revoke_video", "");
    assert_eq!(
        failed,
        format!(
            "failed (refused): {applied} {registered} {funded} undepartment restore_transcript free_seat unaccept {unchecked}"
        )
    );

    // A fault in one branch has both undone before the group's contingency.
    mesh.services.script("assess_tuition", [Reply::fault("refused")]);
    mesh.services.hold("assess_tuition");
    let id = mesh.home.start(input(json!({}))).await;
    recorded(&mesh, &id, "update_transcript").await;
    mesh.services.release("assess_tuition");
    let both = without_services(story_of(&mesh, &id).await);
    assert!(
        both.find("revoke_video")
            .is_some_and(|at| at < both.find("distance_class").unwrap()),
        "{both}"
    );
    assert_eq!(
        both.replace(" revoke_video", ""),
        format!(
            "completed: {applied} {registered} restore_transcript free_seat unaccept distance_class {funded} {borrowed} pay_out"
        )
    );
}
