//! `selfserv play`.

use crate::cli::{folder_with, outcome};
use crate::harness::selfserv;
use serde_json::{Value, json};

const TRIP: &str = "{service: s, output: '${ paid }', states: {
    pick: {split: or, next: [{when: input.flight, to: flight}, {when: input.hotel, to: hotel}]},
    flight: {call: a/flight, with: '${ input.flight }', next: pay}, hotel: {call: b/hotel, timeout: 1h, next: pay},
    pay: {join: or, call: c/pay, as: paid}}}";

fn play(definition: &str, flags: &[&str], commands: &str) -> (i32, String, String) {
    let folder = folder_with(&[("s.yaml", definition), ("commands", commands)]);
    let commands = std::fs::File::open(folder.path().join("commands")).unwrap();
    let input = r#"{"flight": true, "hotel": true}"#;
    outcome(
        selfserv(folder.path())
            .args(["play", "s.yaml", "--input", input])
            .args(flags)
            .stdin(commands),
    )
}

fn states(definition: &str, commands: &[Value]) -> Vec<Value> {
    let (_, output, _) = play(
        definition,
        &["--json"],
        &commands.iter().map(|line| format!("{line}\n")).collect::<String>(),
    );
    output.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn tasks(list: &Value) -> Vec<&str> {
    list.as_array()
        .unwrap()
        .iter()
        .map(|item| item["task"].as_str().unwrap())
        .collect()
}

#[test]
fn each_line_of_json_is_answered_with_the_state() {
    let start = |task| json!({"start": {"task": task}});
    let complete = |task| json!({"complete": {"task": task, "instance": 1}, "output": task});
    let commands = [
        start("flight"),
        complete("flight"),
        start("pay"),
        start("hotel"),
        complete("hotel"),
        start("pay"),
        complete("pay"),
    ];
    let states = states(TRIP, &commands);
    let enabled: Vec<String> = states.iter().map(|state| tasks(&state["enabled"]).join(" ")).collect();
    assert_eq!(enabled, ["flight hotel", "hotel", "hotel", "hotel", "", "pay", "", ""]);
    assert_eq!(
        states[1]["running"],
        json!([{"scope": "", "net": "s", "task": "flight", "instance": 1, "input": true}])
    );
    assert_eq!(states[3]["refused"], r#""pay" is not enabled"#);
    assert_eq!(
        (&states[7]["status"], &states[7]["output"]),
        (&json!("completed"), &json!("pay"))
    );
}

#[test]
fn words_do_the_same_and_a_failure_is_exit_code_1() {
    let (code, output, _) = play(
        TRIP,
        &[],
        "complete hotel\nnonsense\ncomplete flight\ncomplete pay 42\n",
    );
    assert!(
        code == 0 && output.contains("completed") && output.contains("42"),
        "{output}"
    );
    let (code, output, _) = play(TRIP, &[], "start hotel\ntimer hotel\n");
    assert!(code == 1 && output.contains("timeout"), "{output}");
}

#[test]
fn a_deadlock_and_an_endless_loop_are_reported() {
    let stuck = "{service: s, verify: false, states: {a: {next: [{when: input.flight, to: b}, c]}, b: {next: d}, c: {next: d}, d: {join: and}}}";
    assert_eq!(states(stuck, &[])[0]["status"], "deadlocked");
    let endless = "{service: s, states: {a: {next: [{when: input.flight, to: a}, end]}}}";
    assert_eq!(states(endless, &[])[0]["fault"]["type"], "loop");
}

#[test]
fn a_refused_command_in_words_does_not_start_the_state() {
    let choice = "{service: s, output: '${ x }', states: {open: {place: true, next: [expire, accept]}, expire: {wait: 1h}, accept: {receive: go, as: x}}}";
    let (code, output, _) = play(choice, &[], "complete expire#2\nsignal go 7\n");
    assert!(
        code == 0 && output.contains("is not running") && output.contains("completed: 7"),
        "{output}"
    );
}

#[test]
fn a_fault_s_message_that_is_not_text_is_its_json() {
    let fails = "{service: s, states: {stop: {fail: {type: refused, message: '${ [input.flight, 2] }'}}}}";
    assert_eq!(states(fails, &[])[0]["fault"]["message"], "[true,2]");
}

#[test]
fn a_wait_ends_or_fails_as_it_does_on_a_node() {
    let started = |wait: &str| {
        let definition = format!("{{service: s, states: {{hold: {{wait: {wait}}}}}}}");
        let flags = ["--json", "--clock", "2031-05-06 10:00:00+02"];
        let (_, output, _) = play(&definition, &flags, "{\"start\": {\"task\": \"hold\"}}\n");
        serde_json::from_str::<Value>(output.lines().last().unwrap()).unwrap()
    };
    assert_eq!(started(r#""${ duration('-1h') }""#)["status"], "completed");
    assert_eq!(started(r#""${ duration('1h') }""#)["status"], "running");
    assert_eq!(started("{until: '2031-05-06T08:00Z'}")["status"], "completed");
    assert_eq!(started("{until: '2031-05-06T08:01Z'}")["status"], "running");
    assert_eq!(started("{until: '${ 1935820800 }'}")["fault"]["type"], "expression");
    assert_eq!(started("'${ 5 }'")["fault"]["type"], "expression");
}

#[test]
fn completing_a_wait_that_is_over_as_it_starts_is_not_refused() {
    let overdue = r#"{service: s, output: 7, states: {hold: {wait: "${ duration('-1h') }"}}}"#;
    let (code, output, _) = play(overdue, &[], "complete hold\n");
    assert!(code == 0 && output.contains("completed: 7"), "{output}");
}
