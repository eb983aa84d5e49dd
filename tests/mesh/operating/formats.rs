//! Data folders as a release has left them.
//!
//! `SELFSERV_WRITE_FIXTURE=1` makes them anew, which must never be done once their format is released.

use super::upkeep::WAITING;
use crate::cli::{outcome, project};
use crate::documents::files_under;
use crate::harness::{Mesh, NODES, Reply, from_yaml, until};
use crate::yawl::{data::for_each, specification};
use serde_json::{Value, json};
use std::fs;
use std::path::Path;

fn copy(from: &Path, to: &Path) {
    for file in files_under(from.into()) {
        let place = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(place.parent().unwrap())
            .and_then(|()| fs::copy(&file, &place))
            .unwrap();
    }
}

fn is_writing() -> bool {
    std::env::var_os("SELFSERV_WRITE_FIXTURE").is_some()
}

/// Kills the first two nodes, and keeps their folders but for what they derive.
async fn keep_as(fixture: &Path, mesh: &mut Mesh) {
    let _ = fs::remove_dir_all(fixture);
    for node in &NODES[..2] {
        mesh.api(node).rows("select 1").await;
        mesh.kill(node);
        fs::remove_file(mesh.path(&format!("{node}/traces.sqlite-shm"))).unwrap();
        (0..2).for_each(|number| fs::remove_dir_all(mesh.path(&format!("{node}/derived-{number}"))).unwrap());
        copy(&mesh.path(node), &fixture.join(node));
    }
    // A little of a journal's room stands for all of it.
    for file in files_under(fixture.into())
        .into_iter()
        .filter(|file| file.extension().is_some_and(|it| it == "log"))
    {
        let bytes = fs::read(&file).unwrap();
        let room = bytes.iter().rev().take_while(|byte| **byte == 0xff).count();
        fs::write(file, &bytes[..bytes.len() - room.saturating_sub(64)]).unwrap();
    }
}

/// The key finds the instance again.
async fn start_once(mesh: &Mesh, service: &str, key: &str, input: Value) -> String {
    let path = format!("/v1/services/{service}/instances");
    let started = mesh
        .home
        .try_send("POST", &path, &[("idempotency-key", key)], input.to_string())
        .await;
    started.unwrap().json["id"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn a_folder_of_format_1_opens_whole_and_one_of_a_newer_format_is_left_untouched() {
    let fixture = project().join("tests/fixtures/format-1");
    let key = async |mesh: &Mesh, key: &str| start_once(mesh, "s", key, json!(key)).await;
    let prepare = async || {
        let mut mesh = Mesh::new(WAITING).await;
        mesh.offer("home/any", "community: {admit: [a]}");
        mesh
    };
    if is_writing() {
        let mut mesh = prepare().await;
        mesh.start(&NODES[..2]).await;
        mesh.home.deploy(WAITING).await;
        mesh.home
            .try_send("PUT", "/v1/communities/home/any/members/a/one", &[], "")
            .await
            .unwrap();
        let [ended, _, _, calling] = [
            key(&mesh, "ended").await,
            key(&mesh, "waiting").await,
            key(&mesh, "undone").await,
            key(&mesh, "calling").await,
        ];
        mesh.home.signal(&ended, "go", json!(null)).await;
        mesh.home.end(&ended).await;
        mesh.services.hold("two");
        mesh.home.signal(&calling, "go", json!(null)).await;
        mesh.services.called_times("two", 2).await;
        keep_as(&fixture, &mut mesh).await;
    }
    let mut mesh = prepare().await;
    copy(&fixture, &mesh.path(""));
    let identity = fs::read_to_string(mesh.path("home/node.json")).unwrap();
    fs::write(
        mesh.path("home/node.json"),
        identity.replace(r#""format": 1"#, r#""format": 2"#),
    )
    .unwrap();
    let contents = |mesh: &Mesh| {
        files_under(mesh.path("home"))
            .into_iter()
            .map(|file| (fs::read(&file).unwrap(), file))
            .collect::<Vec<_>>()
    };
    let before = contents(&mesh);
    let (code, _, said) = outcome(&mut mesh.command("home", "home"));
    assert!(
        code == 1 && said.contains("has format 2") && contents(&mesh) == before,
        "{said}"
    );

    fs::write(mesh.path("home/node.json"), identity).unwrap();
    mesh.start(&NODES[..2]).await;
    let waiting = key(&mesh, "waiting").await;
    let undone = key(&mesh, "undone").await;
    mesh.home.signal(&waiting, "go", json!(null)).await;
    mesh.home.command(&undone, "cancel").await;
    for name in ["ended", "waiting", "calling"] {
        assert_eq!(mesh.home.output(&key(&mesh, name).await).await, json!([name, name]));
    }
    assert_eq!(mesh.home.end(&undone).await["status"], "cancelled");
    assert_eq!(
        (mesh.services.calls("one").len(), mesh.services.calls("unone")),
        (0, vec![json!("undone")])
    );
    assert_eq!(
        mesh.home
            .rows("select count(*) from executions where kind = 'call'")
            .await,
        json!([[7]])
    );
    assert_eq!(
        mesh.home.get("/v1/catalogue").await.json["nodes"][0]["services"][0]["community"]["members"][0]["service"],
        "a/one"
    );
}

const FEATURES: [&str; 8] = [
    "{service: cool, output: '${ x }', states: {w: {call: a/cool, with: '${ input }', as: x}}}",
    "{rule_set: r, trees: [{on: selection, state: treat, rules: [{when: input == 'treated', worklet: {service: cool, with: 36}}]}]}",
    "{policy_set: p, policies: {full: {fault: full, rules: [{do: [{instead: {call: a/spare, with: spare}}]}]}}}",
    "{service: treated, output: '${ x }', states: {treat: {call: a/usual, rules: r, as: x}}}",
    "{service: signed, output: '${ x }', states: {sign: {human: {at: a, offer: everyone}, as: x, timeout: 3650d}}}",
    "{service: stuck, output: '${ x }', states: {pay: {call: a/pay, with: paid, as: x, on: [{fault: declined, do: [freeze]}]}}}",
    "{service: booked, output: '${ x }', states: {book: {call: a/book, policies: [p], as: x}}}",
    "{service: joined, output: '${ [x, y] }', states: {both: {parallel: {
        left: {states: {many: {each: {in: '[1, 2]'}, call: home/any, with: '${ item }', as: x}}},
        right: {states: {quick: {call: a/quick, with: quick, as: y}}}}}}}",
];

#[tokio::test]
async fn instances_of_every_feature_go_on_from_a_folder_of_format_1() {
    let fixture = project().join("tests/fixtures/format-1-features");
    let prepare = async || {
        let mut mesh = Mesh::new(&(FEATURES.concat() + " a/member")).await;
        mesh.file["nodes"]["a"]["people"] = from_yaml("ann: {}");
        mesh.offer("home/any", "community: {members: [a/member]}");
        mesh.offer("a/double", "pull: {}");
        mesh
    };
    let instance = async |mesh: &Mesh, service: &str| start_once(mesh, service, service, json!(service)).await;
    let imported = async |mesh: &Mesh| start_once(mesh, "s", "imported", json!({})).await;
    if is_writing() {
        let mut mesh = prepare().await;
        mesh.start(&NODES[..2]).await;
        let yawl = specification(&[for_each("1 2", ["1", "5", "2"], "static")]);
        for file in FEATURES
            .into_iter()
            .chain([&*(yawl + "<?selfserv-bindings\ndefault: a/double\n?>")])
        {
            mesh.home.deploy(file).await;
        }
        ["cool", "book", "member"]
            .into_iter()
            .for_each(|service| mesh.services.hold(service));
        mesh.services.script("pay", [Reply::fault("declined")]);
        for service in ["treated", "booked", "joined"] {
            instance(&mesh, service).await;
        }
        let stuck = instance(&mesh, "stuck").await;
        let signed = instance(&mesh, "signed").await;
        let desk = mesh.desk("a");
        let item = desk.item(&signed, "sign").await;
        desk.does("ann", "start", &item).await;
        desk.act("ann", "save", &item, json!({"form": {"draft": true}})).await;
        until("the incident", async || mesh.home.status(&stuck).await == "frozen").await;
        for (service, times) in [("cool", 1), ("book", 1), ("member", 2), ("quick", 1)] {
            mesh.services.called_times(service, times).await;
        }
        imported(&mesh).await;
        assert_eq!(
            mesh.api("a").post("/v1/queues/double/claim?wait=60s", "").await.code,
            200
        );
        keep_as(&fixture, &mut mesh).await;
    }
    let mut mesh = prepare().await;
    copy(&fixture, &mesh.path(""));
    mesh.services.script("book", [Reply::fault("full")]);
    mesh.start(&NODES[..2]).await;
    let (a, desk) = (mesh.api("a"), mesh.desk("a"));
    let item = desk.item(&instance(&mesh, "signed").await, "sign").await;
    desk.does("ann", "complete", &item).await;
    mesh.home
        .command(&instance(&mesh, "stuck").await, "incidents/retry")
        .await;
    for (service, output) in [
        ("treated", json!(36)),
        ("signed", json!({"draft": true})),
        ("stuck", json!("paid")),
        ("booked", json!("spare")),
        ("joined", json!([[1, 2], "quick"])),
    ] {
        assert_eq!(
            mesh.home.output(&instance(&mesh, service).await).await,
            output,
            "{service}"
        );
    }
    for _ in 0..2 {
        let task = a.post("/v1/queues/double/claim?wait=60s", "").await.json;
        a.post(task["callback"].as_str().unwrap(), json!({"twice": 8}).to_string())
            .await;
    }
    assert_eq!(
        mesh.home.output(&imported(&mesh).await).await,
        json!({"done": {"item": [8, 8]}})
    );
    // None has been started anew.
    let since = "select count(*) from instances where parent is null and started_at > (select min(started_at) + 60000 from instances)";
    assert_eq!(mesh.home.rows(since).await, json!([[0]]));
}
