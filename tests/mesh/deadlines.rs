//! Deadlines that pass while a node is down or an instance is frozen. The simulation tries many more times and shapes.

use crate::harness::{Mesh, from_yaml, until};
use serde_json::json;
use std::time::{Duration, Instant};

/// Long enough for a busy machine to get its calls out, and answered, before it.
const LIMIT: Duration = Duration::from_secs(6);

/// The first call is answered in time, and the second late.
pub const TIMED: &str = "
service: s
output: ${ won }
vars: {won: []}
states:
  both:
    parallel:
      one: {states: {early: {call: a/early, timeout: 6s, next: early_won, on: [{fault: timeout, to: end}]},
                     early_won: {set: {won: '${ won + [1] }'}}}}
      two: {states: {late: {call: a/late, timeout: 6s, next: late_won, on: [{fault: timeout, to: end}]},
                     late_won: {set: {won: '${ won + [2] }'}}}}";

async fn pass_the_deadline(begun: Instant) {
    tokio::time::sleep_until((begun + LIMIT + Duration::from_millis(100)).into()).await;
}

/// The wrapper's node is down from before the first answer until after the second.
pub async fn answer_on_both_sides_of_the_deadline(mesh: &mut Mesh) {
    ["early", "late"].into_iter().for_each(|name| mesh.services.hold(name));
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("early").await;
    mesh.services.called("late").await;
    let begun = Instant::now();
    mesh.kill("home");
    mesh.services.release("early");
    pass_the_deadline(begun).await;
    mesh.services.release("late");
    until("the answers", async || {
        mesh.api("a").metric("calls_under_way").await == 0
    })
    .await;
    mesh.start(&["home"]).await;
    assert_eq!(mesh.home.output(&id).await, json!([1]));
}

#[tokio::test]
async fn an_answer_given_in_time_wins_and_one_given_late_loses_though_the_owner_was_down() {
    answer_on_both_sides_of_the_deadline(&mut Mesh::with(TIMED).await).await;
}

#[tokio::test]
async fn a_deadline_stands_without_a_provider_that_hangs_and_its_work_is_undone() {
    let mesh = Mesh::with(
        "
service: s
states:
  one: {call: a/work, timeout: 6s, undo: {call: a/undo}, on: [{fault: timeout, to: tell}]}
  tell: {call: b/tell, next: stop}
  stop: {fail: late}",
    )
    .await;
    mesh.services.hold("work");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("work").await;
    mesh.send("a", rustix::process::Signal::STOP);
    mesh.services.called("tell").await;
    mesh.send("a", rustix::process::Signal::CONT);
    assert_eq!(
        (&mesh.home.end(&id).await["status"], mesh.services.take_story()),
        (&json!("failed"), "work tell undo".into())
    );
}

#[tokio::test]
async fn a_person_who_chose_in_time_beats_the_wait_though_the_arbiter_was_down() {
    let definition = "
service: s
states:
  choice: {place: true, next: [answer, give_up]}
  answer: {human: {at: a, offer: everyone}}
  give_up: {wait: 6s, timeout: 1h, next: quit}
  quit: {call: b/quit}";
    let mut mesh = Mesh::new(definition).await;
    mesh.file["nodes"]["a"]["people"] = from_yaml(crate::people::PEOPLE);
    mesh.start(&["home", "a", "b"]).await;
    mesh.home.deploy(definition).await;
    let id = mesh.home.start(json!({})).await;
    let desk = mesh.desk("a");
    let item = desk.item(&id, "answer").await;
    let begun = Instant::now();
    mesh.kill("home");
    assert_eq!(desk.does("ann", "start", &item).await["status"], "starting");
    pass_the_deadline(begun).await;
    mesh.start(&["home"]).await;
    desk.until_is(&item, "status", json!("started")).await;
    desk.does("ann", "complete", &item).await;
    mesh.home.output(&id).await;
    assert_eq!(mesh.services.take_story(), "");
}

#[tokio::test]
async fn a_reminder_is_sent_before_what_was_due_after_it_and_a_late_signal_loses() {
    let mut mesh = Mesh::with(
        "
service: s
states:
  await:
    receive: paid
    on: [{after: 6s, to: drop}, {after: 5s, do: [{run: {call: a/remind}}]}]
  drop: {call: b/drop}",
    )
    .await;
    let frozen = mesh.home.start(json!({})).await;
    let down = mesh.home.start(json!({})).await;
    let begun = Instant::now();
    mesh.home.freeze(&frozen).await;
    mesh.kill("home");
    pass_the_deadline(begun).await;
    mesh.services.hold("remind");
    mesh.start(&["home"]).await;
    mesh.home.post(&format!("/v1/instances/{down}/signals/paid"), "").await;
    mesh.services.release("remind");
    mesh.home.output(&down).await;
    assert_eq!(mesh.services.take_story(), "remind drop");
    mesh.home.command(&frozen, "resume").await;
    mesh.home.output(&frozen).await;
    assert_eq!(mesh.services.take_story(), "remind drop");
    let reminders = mesh
        .home
        .rows("select status from executions where service = 'a/remind'")
        .await;
    assert_eq!(reminders, json!([["completed"], ["completed"]]));
}
