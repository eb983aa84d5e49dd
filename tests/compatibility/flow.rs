//! Tokens that pass between versions.

use crate::mixed_mesh::{MixedMesh, executions, notifications};
use crate::setups::in_every_setup;
use serde_json::{Value, json};

in_every_setup!(
    a_chain_ends_and_keys_find_their_instances,
    splits_meet_at_their_joins,
    each_keeps_its_elements
);

async fn start_with_key(mesh: &MixedMesh, key: &str, input: Value) -> String {
    let headers = [("idempotency-key", key)];
    let answer = mesh
        .home
        .try_send("POST", "/v1/services/s/instances", &headers, input.to_string())
        .await
        .unwrap();
    answer.json["id"].as_str().expect(&answer.text).to_owned()
}

async fn a_chain_ends_and_keys_find_their_instances(mesh: &mut MixedMesh) {
    const CHAIN: &str = "
service: s
output: ${ [x, y, z] }
states:
  one: {call: a/one, with: '${ input + 1 }', as: x, next: two}
  two: {call: b/two, with: '${ x * 2 }', as: y, next: three}
  three: {call: c/three, with: '${ y + x }', as: z}";
    mesh.launch("a/one b/two c/three").await;
    mesh.home.deploy(CHAIN).await;
    let ended = start_with_key(mesh, "ended", json!(1)).await;
    mesh.home.end(&ended).await;
    mesh.services.hold("two");
    let running = start_with_key(mesh, "running", json!(2)).await;
    mesh.services.called_times("two", 2).await;

    mesh.upgrade_here().await;
    assert_eq!(start_with_key(mesh, "ended", json!(1)).await, ended);
    assert_eq!(start_with_key(mesh, "running", json!(2)).await, running);
    mesh.services.release("two");
    mesh.home.end(&running).await;
    // A pipeline that deploys on every run must go on working, whichever version made the tables.
    assert_eq!(mesh.home.deploy(CHAIN).await["version"], 1);
    let later = start_with_key(mesh, "later", json!(3)).await;

    for (id, output) in [(ended, [2, 4, 6]), (running, [3, 6, 9]), (later, [4, 8, 12])] {
        assert_eq!(mesh.home.output(&id).await, json!(output));
        assert_eq!(
            executions(&mesh.home, &id).await,
            ["one call a completed", "three call c completed", "two call b completed"]
        );
        assert_eq!(
            notifications(&mesh.home, &id).await,
            ["one > two", "three > wrapper", "two > three", "wrapper > one"]
        );
    }
    assert_eq!(mesh.services.calls("one"), [2, 3, 4]);
    assert_eq!(mesh.services.calls("two"), [4, 6, 8]);
    assert_eq!(mesh.services.calls("three"), [6, 9, 12]);
}

async fn splits_meet_at_their_joins(mesh: &mut MixedMesh) {
    const SPLITS: &str = "
service: s
output: ${ total }
states:
  fork: {call: a/fork, split: and, next: [left, right]}
  left: {call: b/left, with: 1, as: l, next: meet}
  right: {call: c/right, with: 2, as: r, next: meet}
  meet:
    join: and
    call: a/meet
    with: ${ l + r }
    as: sum
    split: or
    next: [{when: sum > 0, to: near}, {when: sum > 1, to: far}, {when: sum > 9, to: never}]
  near: {call: b/near, with: '${ sum * 10 }', as: n, next: last}
  far: {call: c/far, with: '${ sum * 100 }', as: f, next: last}
  never: {call: a/never, next: last}
  last: {join: or, call: b/last, with: '${ n + f }', as: total}";
    mesh.launch("a/fork b/left c/right a/meet b/near c/far a/never b/last")
        .await;
    mesh.home.deploy(SPLITS).await;
    mesh.services.hold("right");
    let id = mesh.home.start(json!({})).await;
    mesh.services.called("left").await;
    mesh.services.called("right").await;

    mesh.upgrade_here().await;
    mesh.services.release("right");

    assert_eq!(mesh.home.output(&id).await, 330);
    for (service, request) in [
        ("left", 1),
        ("right", 2),
        ("meet", 3),
        ("near", 30),
        ("far", 300),
        ("last", 330),
    ] {
        assert_eq!(mesh.services.calls(service), [request], "{service}");
    }
    assert_eq!(
        executions(&mesh.home, &id).await,
        [
            "far call c completed",
            "fork call a completed",
            "last call b completed",
            "left call b completed",
            "meet call a completed",
            "near call b completed",
            "right call c completed",
        ]
    );
    assert_eq!(
        notifications(&mesh.home, &id).await,
        [
            "far > last",
            "fork > left",
            "fork > right",
            "last > wrapper",
            "left > meet",
            "meet > far",
            "meet > near",
            "near > last",
            "right > meet",
            "wrapper > fork",
        ]
    );
}

async fn each_keeps_its_elements(mesh: &mut MixedMesh) {
    const LISTS: &str = "
service: s
output: ${ [fixed, grown] }
states:
  many:
    each: {in: input, concurrency: 4}
    as: fixed
    result: ${ y }
    states:
      one: {call: a/one, with: '${ item * 2 }', as: x, next: two}
      two: {call: b/two, with: '${ x + 1 }', as: y}
    next: more
  more: {each: {in: [first], dynamic: until_closed}, call: c/three, with: '${ item }', as: grown}";
    mesh.launch("a/one b/two c/three").await;
    mesh.home.deploy(LISTS).await;
    mesh.services.hold("two");
    let id = mesh.home.start(json!(Vec::from_iter(0..10))).await;
    mesh.services.called_times("two", 4).await;

    mesh.upgrade_here().await;
    mesh.services.release("two");
    mesh.services.called("three").await;
    let added = mesh
        .home
        .post(&format!("/v1/instances/{id}/states/more/elements"), r#""second""#)
        .await;
    assert!(added.code < 300, "{}", added.text);
    mesh.home.command(&id, "states/more/close").await;

    assert_eq!(
        mesh.home.output(&id).await,
        json!([[1, 3, 5, 7, 9, 11, 13, 15, 17, 19], ["first", "second"]])
    );
    assert_eq!(mesh.services.calls("one").len(), 10);
    assert_eq!(mesh.services.calls("two").len(), 10);
    assert_eq!(mesh.services.calls("three"), ["first", "second"]);
    let expected = [
        vec!["more call c completed"; 2],
        vec!["one call a completed"; 10],
        vec!["two call b completed"; 10],
    ];
    assert_eq!(executions(&mesh.home, &id).await, expected.concat());
}
