//! The stream of events.

use crate::harness::{Mesh, from_yaml, selfserv, until};
use serde_json::{Value, json};

#[tokio::test]
async fn a_cursor_goes_on_after_a_crash_with_nothing_missed_or_repeated() {
    let mut mesh = Mesh::new("").await;
    mesh.file["nodes"]["home"]["people"] = from_yaml("ann: {}");
    mesh.start(&["home"]).await;
    mesh.home
        .deploy("{service: s, states: {w: {human: {at: home, offer: everyone}}}}")
        .await;
    let (home, desk) = (mesh.home.clone(), mesh.desk("home"));
    let after = async |cursor: &Value, more: &str| {
        home.get(&format!("/v1/events?after={}&{more}", cursor.as_str().unwrap()))
            .await
            .json
    };
    let story = |page: &Value| {
        let told = |it: &Value| format!("{} {}", it["kind"].as_str().unwrap(), it["status"].as_str().unwrap());
        page["events"]
            .as_array()
            .unwrap()
            .iter()
            .map(told)
            .collect::<Vec<_>>()
            .join(", ")
    };
    let empty = after(&json!("now"), "").await;
    let (first, id) = tokio::join!(after(&empty["next"], "wait=60s&limit=1"), home.start(json!({})));
    assert_eq!(
        (story(&first), &first["events"][0]["instance"]),
        ("instance running".into(), &json!(id))
    );
    let item = desk.item(&id, "w").await;
    desk.does("ann", "start", &item).await;
    mesh.kill("home");
    mesh.start(&["home"]).await;
    desk.does("ann", "complete", &item).await;
    home.end(&id).await;
    let rest = after(&first["next"], "").await;
    assert_eq!(
        story(&rest),
        "work offered, work started, work completed, instance completed"
    );
    assert_eq!(
        story(&after(&rest["events"][2]["cursor"], "").await),
        "instance completed"
    );
    assert_eq!(story(&after(&rest["next"], "wait=10ms").await), "");
    // Another replica's cursor goes by the time, and errs towards repeats.
    let foreign = format!("other.99.{}", rest["events"][3]["at"]);
    assert!(story(&after(&json!(foreign), "").await).ends_with("work completed, instance completed"));
    assert_eq!(after(&json!("nonsense"), "").await["status"], 400);

    let id = home.start(json!({})).await;
    home.freeze(&id).await;
    home.command(&id, "cancel").await;
    home.end(&id).await;
    let all = story(&after(&rest["next"], "").await);
    assert_eq!(
        all.split(", ")
            .filter(|it| it.starts_with("instance"))
            .collect::<Vec<_>>(),
        ["instance running", "instance frozen", "instance cancelled"]
    );
}

#[tokio::test]
async fn retention_takes_ended_items_and_their_events_but_not_those_that_four_eyes_need() {
    let mut mesh = Mesh::new("").await;
    mesh.file["nodes"]["home"]["people"] = from_yaml("{ann: {}, bob: {}}");
    mesh.file["nodes"]["home"]["retention"] = "1s".into();
    mesh.start(&["home"]).await;
    let definition = "
service: s
states:
  one: {human: {at: home, offer: everyone}, next: pause}
  pause: {receive: go, next: two}
  two: {human: {at: home, offer: everyone, not_by: one}}";
    mesh.home.deploy(definition).await;
    let desk = mesh.desk("home");
    let [kept, gone] = [mesh.home.start(json!(1)).await, mesh.home.start(json!(2)).await];
    for id in [&kept, &gone] {
        desk.finish("ann", &desk.item(id, "one").await, json!({})).await;
    }
    mesh.home.command(&gone, "cancel").await;
    mesh.home
        .until_rows("select distinct instance from work_events", json!([[kept]]))
        .await;
    mesh.home.signal(&kept, "go", json!(null)).await;
    assert_eq!(desk.item(&kept, "two").await["offered_to"], json!(["bob"]));
}

#[tokio::test]
async fn a_follower_goes_on_after_its_node_has_been_killed() {
    let mut mesh = Mesh::new("").await;
    mesh.start(&["home"]).await;
    mesh.home.deploy("{service: s, states: {one: {set: {x: 1}}}}").await;
    let mut follower = selfserv(&mesh.path(""));
    let printed = mesh.path("events");
    follower.args(["events", "--follow", "--server", &mesh.home.address]);
    follower.stdout(std::fs::File::create(&printed).unwrap());
    mesh.spawn("follower", follower);
    let ends = || {
        std::fs::read_to_string(&printed)
            .unwrap()
            .matches(r#""completed""#)
            .count()
    };
    for count in 1..=2 {
        mesh.home.run(json!({})).await;
        until("the event of the end", async || ends() >= count).await;
        mesh.kill("home");
        mesh.start(&["home"]).await;
    }
    assert_eq!(ends(), 2);
}
