//! The nine task policies and the eight region policies of self-adaptive recovery nets, on the travel example.

use super::{begin, example, incident, mesh_for, recorded, story_of};
use crate::harness::{Mesh, Reply};
use serde_json::json;

/// Starts a trip whose attractions have been found, while `book` is yet to answer.
async fn trip(mesh: &Mesh, flight: Reply) -> String {
    mesh.services.script("book", [flight]);
    ["book", "reserve"].iter().for_each(|name| mesh.services.hold(name));
    let id = mesh.home.start(json!({"city": "Rome", "date": "May"})).await;
    mesh.services.called("book").await;
    mesh.services.release("reserve");
    recorded(mesh, &id, "find_attractions").await;
    let opening = mesh.services.take_story();
    assert!(
        ["book reserve", "reserve book"].contains(&opening.as_str()),
        "{opening}"
    );
    id
}

fn seats(count: u8) -> Reply {
    Reply::of(200, &json!({"seats": count}).to_string())
}

#[tokio::test]
async fn the_policies_for_a_running_task() {
    let definition = example("trip");
    let mesh = Mesh::with(&definition).await;
    let finish = async |id: &str| {
        mesh.services.release("book");
        story_of(&mesh, id).await
    };
    // SkipTo
    assert_eq!(
        finish(&trip(&mesh, seats(0)).await).await,
        "completed: refund distance car"
    );
    // AlternativeProvider
    let id = trip(&mesh, Reply::fault("unavailable")).await;
    mesh.services.script("book_seat", [seats(1)]);
    assert_eq!(finish(&id).await, "completed: book_seat book_room distance car");
    // AlternativeTask
    let id = trip(&mesh, seats(1)).await;
    mesh.services.script("car", [Reply::fault("none_left")]);
    assert_eq!(finish(&id).await, "completed: book_room distance car bike");
    // Skip, and then Timeout
    mesh.home
        .deploy(
            &definition
                .replace("timeout: 1d", "timeout: 1s")
                .replace("timeout: 1h", "timeout: 1s"),
        )
        .await;
    let id = trip(&mesh, seats(1)).await;
    ["book_room", "car"].iter().for_each(|name| mesh.services.hold(name));
    mesh.services.release("book");
    assert_eq!(incident(&mesh, &id, 1).await["state"], "rent_car");
    assert_eq!(mesh.services.take_story(), "book_room distance car");
}

#[tokio::test]
async fn the_policies_for_a_completed_task() {
    let mesh = Mesh::with(&example("trip")).await;
    // Compensate and Redo, while the distance is being measured.
    for (signal, last, expected) in [
        ("cancel_flight", "refund", "refund car"),
        ("change_date", "book", "refund book car"),
    ] {
        let id = trip(&mesh, seats(1)).await;
        mesh.services.hold("distance");
        mesh.services.release("book");
        mesh.services.called("distance").await;
        mesh.services.take_story();
        mesh.services.script("book", [seats(2)]);
        mesh.services.hold(last);
        mesh.home.signal(&id, signal, json!("June")).await;
        mesh.services.called(last).await;
        mesh.services.release("distance");
        mesh.services.quiet(&["car"]).await;
        mesh.services.release(last);
        let flight = mesh.home.output(&id).await["flight"].clone();
        assert!(
            last == "refund" || (flight == json!({"seats": 2}) && mesh.services.calls("book")[0]["date"] == "June"),
            "{flight}"
        );
        assert_eq!(story_of(&mesh, &id).await, format!("completed: {expected}"));
    }
    // CompensateAfter and RedoAfter. The other branch is no successor, and goes on.
    for (signal, service) in [("drop_sights", "unreserve"), ("change_times", "reserve")] {
        let id = trip(&mesh, seats(1)).await;
        mesh.services.hold(service);
        mesh.home.signal(&id, signal, json!(null)).await;
        mesh.services.called(service).await;
        mesh.services.release("book");
        mesh.services.called("book_room").await;
        mesh.services.quiet(&["distance"]).await;
        mesh.services.release(service);
        assert_eq!(
            story_of(&mesh, &id).await,
            format!("completed: {service} book_room distance car")
        );
    }
}

fn with_region(on_region: &str, on_top: &str) -> String {
    format!(
        "on: [{on_top}], states: {{
            booking: {{on: [{on_region}], next: pay, states: {{
                flight: {{call: a/flight, undo: {{call: a/undo_flight}}, next: hotel}}, hotel: {{call: b/hotel, undo: {{call: b/undo_hotel}}}}}}}},
            pay: {{call: c/pay, split: and, next: [car, mail]}}, car: {{call: a/car}}, mail: {{wait: 1ms}}}}"
    )
}

#[tokio::test]
async fn the_policies_for_a_region() {
    let mesh = mesh_for(&[&with_region("c/package", "")]).await;
    let on = |actions: &str| format!("{{signal: e, do: [{actions}]}}");
    for (name, running, region, top, expected) in [
        ("SkipRegion", "hotel", on("skip"), String::new(), "pay car"),
        ("SkipRegionTo", "hotel", on("{goto: [car, mail]}"), String::new(), "car"),
        (
            "AlternativeRegion",
            "hotel",
            on("{instead: {states: {package: {call: c/package}}}}, skip"),
            String::new(),
            "package pay car",
        ),
        (
            "CompensateRegion, running",
            "hotel",
            on("undo, skip"),
            String::new(),
            "undo_hotel undo_flight pay car",
        ),
        (
            "RedoRegion, running",
            "hotel",
            on("{retry: 1}, skip"),
            String::new(),
            "undo_hotel undo_flight flight hotel pay car",
        ),
        (
            "CompensateRegion, completed",
            "pay",
            String::new(),
            on("{undo: booking}"),
            "undo_hotel undo_flight car",
        ),
        (
            "RedoRegion, completed",
            "pay",
            String::new(),
            on("{redo: booking}"),
            "flight hotel car",
        ),
    ] {
        mesh.services.hold(running);
        let id = begin(&mesh, &with_region(&region, &top)).await;
        mesh.services.called(running).await;
        mesh.services.take_story();
        mesh.home.signal(&id, "e", json!(null)).await;
        mesh.services.called(expected.split(' ').next().unwrap()).await;
        mesh.services.release(running);
        assert_eq!(story_of(&mesh, &id).await, format!("completed: {expected}"), "{name}");
    }
    // The two that act just after it has completed, before anything that follows it.
    for (actions, expected) in [
        ("undo, skip", "undo_hotel undo_flight"),
        ("{retry: 1}, skip", "undo_hotel undo_flight flight hotel"),
    ] {
        let body = with_region(&format!("{{fault: postcondition, do: [{actions}]}}"), "")
            .replace("next: pay,", "next: pay, ensures: 'false',");
        assert_eq!(
            super::play_out(&mesh, &body).await,
            format!("completed: flight hotel {expected} pay car")
        );
    }
    // TimeoutRegion
    mesh.services.hold("hotel");
    let id = begin(
        &mesh,
        &with_region("{fault: timeout, do: [freeze]}", "").replace("next: pay,", "next: pay, timeout: 200ms,"),
    )
    .await;
    assert_eq!(incident(&mesh, &id, 1).await["fault"]["type"], "timeout");
}

#[tokio::test]
async fn a_state_that_has_not_completed_is_neither_undone_nor_redone() {
    let body = with_region("", "{signal: e, do: [{undo: hotel}, {redo: hotel}, {alert: done}]}");
    let mesh = mesh_for(&[&body]).await;
    mesh.services.hold("hotel");
    let id = begin(&mesh, &body).await;
    mesh.services.called("hotel").await;
    mesh.home.signal(&id, "e", json!(null)).await;
    mesh.home
        .until_rows("select count(*) from executions where service = 'alert'", json!([[1]]))
        .await;
    mesh.services.release("hotel");
    assert_eq!(story_of(&mesh, &id).await, "completed: flight hotel pay car");
}

#[tokio::test]
async fn redone_work_belongs_to_its_scope_and_redos_take_turns() {
    let body = |keys: &str, last: &str| {
        format!(
            "on: [{{signal: again, do: [{{undo: book}}, {{redo: book}}, {{alert: done}}]}}], states: {{
                trip: {{{keys} states: {{point: {{next: book}}, book: {{call: a/book, undo: {{call: a/refund}}, next: pause}}, pause: {{receive: go, next: last}}, last: {{{last}}}}}}},
                bad: {{fail: broken}}}}, verify: false"
        )
    };
    let mesh = mesh_for(&[&body("b/whole", "")]).await;
    for (keys, last, ending, expected) in [
        (
            "on: [{fault: any, do: [undo, skip]}],",
            "fail: broken",
            "completed",
            "refund",
        ),
        (
            "",
            "fail: broken, on: [{fault: any, do: [{back: point}, {goto: end}]}]",
            "completed",
            "refund book",
        ),
        ("undo: {call: b/whole}, next: bad,", "", "failed (broken)", "whole"),
    ] {
        let id = begin(&mesh, &body(keys, last)).await;
        recorded(&mesh, &id, "book").await;
        mesh.services.hold("refund");
        for _ in 0..2 {
            mesh.home.signal(&id, "again", json!(null)).await;
        }
        mesh.services.release("refund");
        mesh.home
            .until_rows(
                &format!("select count(*) from executions where instance = '{id}' and service = 'alert'"),
                json!([[2]]),
            )
            .await;
        mesh.home.signal(&id, "go", json!(null)).await;
        if last.contains("back") {
            mesh.services.called_times("book", 4).await;
            mesh.home.signal(&id, "go", json!(null)).await;
        }
        assert_eq!(
            story_of(&mesh, &id).await,
            format!("{ending}: book refund book refund book {expected}")
        );
    }
}
