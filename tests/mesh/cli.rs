//! The commands.

use crate::harness::{Api, Mesh, Port, Process, selfserv};
use serde_json::{Value, json};
use std::path::Path;
use std::process::{Command, Stdio};

/// The exit code, standard output and standard error.
pub fn outcome(command: &mut Command) -> (i32, String, String) {
    let output = command.output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

pub fn folder_with(files: &[(&str, &str)]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files.iter() {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    folder
}

pub fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

#[test]
fn run_prints_the_output_and_a_timeline() {
    let input = r#"{"city": "Copenhagen", "nights": 2}"#;
    let (code, output, timeline) =
        outcome(selfserv(project()).args(["run", "examples/travel/travel.yaml", "--input", input]));
    let output: Value = serde_json::from_str(&output).unwrap();
    assert_eq!(
        (code, &output["ride"], &output["total"]),
        (0, &json!("bike"), &json!(635.0)),
        "{timeline}"
    );
    let line = |state: &str| timeline.lines().find(|line| line.contains(&format!("  {state}  ")));
    assert!(
        line("book_hotel").unwrap().ends_with("completed  hire_bike, rent_car"),
        "{timeline}"
    );
    assert!(
        line("search_events").unwrap().contains("tourism/events") && line("buy_tickets").is_none(),
        "{timeline}"
    );
}

#[test]
fn exit_codes_tell_success_failure_and_wrong_usage() {
    let folder = folder_with(&[
        (
            "ok.yaml",
            "{service: ok, output: '${ [x, y] }', states: {a: {call: here/inner, as: x, next: b}, b: {receive: go, as: y}}}",
        ),
        ("part.yaml", "{service: inner, output: 7, states: {a: }}"),
        (
            "fails.yaml",
            "{service: fails, input: {type: object}, states: {a: {fail: {type: broken, message: \"\\e[2Jon purpose\"}}}}",
        ),
        ("bad.yaml", "{service: bad, states: {a: {next: b}}}"),
    ]);
    for (arguments, expected, words) in [
        ("run part.yaml ok.yaml --signal go=8", 0, "[\n  7,\n  8\n]"),
        ("run ok.yaml", 1, "unknown service `here/inner`"),
        ("run fails.yaml", 1, "failed in `a` with `broken`: \\u{1b}[2Jon purpose"),
        ("run fails.yaml --input 5", 1, "input: 5 is not of type \"object\""),
        ("run fails.yaml --input {oops", 2, "the input is not acceptable JSON"),
        ("run fails.yaml --input pad", 2, r#"as a string it is '"pad"'"#),
        ("run bad.yaml", 1, "bad.yaml:1:35"),
        ("run absent.yaml", 2, "cannot read absent.yaml"),
        ("run fails.yaml --mesh bad.yaml", 1, "a mesh file has no key `service`"),
        ("check ok.yaml", 0, "ok.yaml: ok"),
        ("check bad.yaml --json", 1, r#""line":1,"column":35"#),
        ("explain ok.yaml", 0, "[true]/notify(b)"),
        ("explain ok.yaml --json", 0, r#""event": "ready(a)""#),
        ("status x --server ftp://x", 2, "is not a URL like"),
        ("frobnicate", 2, "unrecognized subcommand"),
    ] {
        let (code, output, errors) = outcome(selfserv(folder.path()).args(arguments.split(' ')));
        assert!(
            code == expected && format!("{output}{errors}").contains(words),
            "{arguments}: {code}\n{output}{errors}"
        );
    }
}

#[tokio::test]
async fn travel_solutions_sends_the_notifications_of_the_paper() {
    let mut text = std::fs::read_to_string(project().join("examples/travel/mesh.yaml")).unwrap();
    let ports: Vec<Port> = (0..9).map(|_| Port::free()).collect();
    for (usual, port) in [7400, 7460, 7401, 7411, 7421, 7431, 7441, 7451, 7461]
        .iter()
        .zip(&ports)
    {
        text = text.replace(&format!("127.0.0.1:{usual}"), &port.address());
    }
    let folder = folder_with(&[("mesh.yaml", &text)]);
    let _up = Process(
        selfserv(folder.path())
            .args(["up", "--mesh", "mesh.yaml", "--data", "data"])
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    Api::at(ports[1].address()).until_ready().await;
    let client = |arguments: &[&str]| {
        let (code, output, errors) = outcome(
            selfserv(project())
                .args(arguments)
                .env("SELFSERV_SERVER", ports[0].address()),
        );
        assert_eq!(code, 0, "{arguments:?}: {errors}");
        output.trim().to_owned()
    };
    client(&["deploy", "examples/travel/events.yaml", "--server", &ports[1].address()]);
    assert!(client(&["deploy", "examples/travel/travel.yaml"]).starts_with("travel v1 runs on agency, airline"));
    let start = ["start", "travel", "--input", r#"{"city": "Sydney", "nights": 3}"#];
    let id = client(&start);
    assert!(client(&["freeze", &id]).ends_with(": frozen"));
    assert!(client(&["signal", &id, "hello", "-1"]).ends_with(": frozen"));
    assert!(client(&["resume", &id]).ends_with(": running"));
    assert_eq!(
        serde_json::from_str::<Value>(&client(&["status", &id, "--wait", "--json"])).unwrap()["output"]["ride"],
        "car"
    );
    assert!(client(&["trace", &id]).contains("frozen at"));
    assert_eq!(
        client(&["query", "select from_state, to_state from notifications order by 1, 2"]),
        "from_state        to_state
book_flight       book_hotel
book_hotel        hire_bike
book_hotel        rent_car
find_attractions  hire_bike
find_attractions  rent_car
plan_events       wrapper
rent_car          plan_events
wrapper           book_flight
wrapper           find_attractions"
    );
    assert!(client(&["cancel", &client(&start)]).ends_with(": cancelled"));
}

#[tokio::test]
async fn a_node_that_cannot_start_says_why() {
    let mut mesh = Mesh::new("").await;
    mesh.start(&["home", "a"]).await;
    mesh.kill("a");
    let refused = |mesh: &Mesh, node, data, cause: &str| {
        let (code, _, errors) = outcome(&mut mesh.command(node, data));
        assert!(code == 1 && errors.contains(cause), "{cause}: {errors}");
    };
    refused(
        &mesh,
        "home",
        "elsewhere",
        &format!(
            "{}, the `api` address of `home`: the port is already in use",
            mesh.home.address
        ),
    );
    refused(&mesh, "b", "home", "the data folder home is in use by another process");
    refused(&mesh, "b", "a", "belongs to the node `a`, not `b`");
    refused(&mesh, "z", "z", "has no node `z`");
    mesh.file["partitions"] = 5.into();
    refused(&mesh, "a", "a", "put `partitions: 2` in the mesh file");
    std::fs::write(mesh.path("a/node.json"), r#"{"format": 99}"#).unwrap();
    refused(&mesh, "a", "a", "has format 99");
    mesh.file["nodes"]["b"]["api"] = "0.0.0.0:7400".into();
    refused(&mesh, "b", "b", "beyond loopback a node needs TLS");
    assert!(!mesh.path("b").exists());
}

#[test]
fn a_bad_mesh_file_gets_every_mistake_named() {
    let folder = folder_with(&[(
        "mesh.yaml",
        "nodes:
  a:
    peer: localhost
    servces:
      one: {http: 'ftp://x'}
      two: {reply: '${ km }', attempts: 2}
      three: {http: '${env:SELFSERV_UNSET}/x'}
      four: {}
  b: {api: 127.0.0.1:1, peer: 127.0.0.1:1}
",
    )]);
    let (code, _, errors) = outcome(selfserv(folder.path()).args(["up", "--mesh", "mesh.yaml", "--data", "data"]));
    for cause in [
        "`localhost` is not an address",
        "did you mean `services`?",
        "not an HTTP URL",
        "perhaps `input.km`",
        "it goes with `http`",
        "`SELFSERV_UNSET` is not set",
        "has no binding",
        "is used twice",
        "mesh.yaml: 8 errors",
    ] {
        assert!(errors.contains(cause), "{cause}: {errors}");
    }
    assert_eq!((code, folder.path().join("data").exists()), (1, false));
}

#[test]
fn the_environment_reaches_a_mesh_file_as_data() {
    let folder = folder_with(&[
        (
            "mesh.yaml",
            "nodes: {n: {services: {hello: {reply: '${env:GREETING}, ${ input } $${env:GREETING}'}}}}",
        ),
        (
            "s.yaml",
            "{service: s, output: '${ x }', states: {a: {call: n/hello, with: you, as: x}}}",
        ),
    ]);
    let (_, output, errors) = outcome(
        selfserv(folder.path())
            .args(["run", "s.yaml"])
            .env("GREETING", "${ 1 + 1 }"),
    );
    assert_eq!(output.trim(), r#""${ 1 + 1 }, you ${env:GREETING}""#, "{errors}");
}
