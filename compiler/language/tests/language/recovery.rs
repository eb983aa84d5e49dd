use crate::{check, sound};
use selfserv_language::explain;

fn with_rule(rule: &str) -> String {
    format!(
        "{{service: s, states: {{
            first: {{call: a/first, next: group}},
            group: {{on: [{rule}], next: last, states: {{inner: {{call: b/inner, next: many}}, many: {{each: {{in: [1]}}, states: {{deep: {{}}}}}}}}}},
            last: {{call: c/last}}}}}}"
    )
}

#[test]
fn a_rule_that_cannot_work_is_refused_with_the_reason() {
    for (rule, words) in [
        (
            "{signal: s, do: [{retry: 1}]}",
            "`retry` aborts the state's work, and this rule might end unsettled",
        ),
        ("{after: 1s, do: [undo]}", "`undo` aborts the state's work"),
        (
            "{signal: s, do: [{switch: [{when: 'true', do: skip}]}]}",
            "might end unsettled",
        ),
        ("{signal: s, do: [raise]}", "no fault here to hand on"),
        ("{fault: any, do: [skip, {retry: 1}]}", "put `skip` last"),
        (
            "{fault: any, do: [{switch: [{when: 'true', do: skip}, {do: cancel}]}, undo]}",
            "can never run",
        ),
        ("{fault: any, do: [rolback]}", "did you mean `rollback`?"),
        ("{fault: any, do: [instead]}", "needs more than its name"),
        ("{fault: any, do: [{rollback: now}]}", "`rollback` on its own"),
        ("{fault: any, do: [{retry: -1}]}", "from 0"),
        ("{fault: any, do: [{retry: {delay: 1s}}]}", "`times` is missing"),
        (
            "{fault: any, do: [{retry: {times: 1, backoff: 0.5}}]}",
            "from 1 to 1000",
        ),
        ("{fault: any, do: [{race: [{call: a/x}]}]}", "2 to 64 states"),
        ("{fault: any, ensures: 'true', do: [skip]}", "`ensures` means nothing"),
        (
            "{fault: any, do: [{back: last}]}",
            "does not complete before this state",
        ),
        (
            "{fault: any, do: [{back: group}]}",
            "does not complete before this state",
        ),
        ("{fault: any, do: [{back: inner}]}", "not in the same region"),
        ("{signal: s, do: [{undo: first}]}", "is not inside the state"),
        ("{signal: s, do: [{undo: group}]}", "is not inside the state"),
        ("{signal: s, do: [{redo: iner}]}", "did you mean `inner`?"),
        ("{signal: s, do: [{redo: deep}]}", "runs once for each element"),
        ("{fault: any, do: [{goto: []}]}", "a state's name, or several"),
    ] {
        let (checked, report) = check(with_rule(rule));
        assert!(
            checked.is_none() && report.contains(words) && report.matches("error").count() == 1,
            "{rule}\n{report}"
        );
    }
    for rule in [
        "{signal: s, do: [{undo: deep}, {redo: many}]}",
        "{signal: s, do: [{switch: [{when: 'true', do: skip}, {do: [undo, freeze]}]}]}",
    ] {
        assert_eq!(check(with_rule(rule)).1, "");
    }
}

#[test]
fn the_ways_that_rules_take_are_verified_too() {
    let fork = |rule: &str| {
        format!(
            "{{service: s, states: {{start: {{on: [{rule}], split: and, next: [left, right]}},
                left: {{call: a/left, next: both}}, right: {{call: b/right, next: both}}, both: {{join: and}}}}}}"
        )
    };
    sound(fork("{fault: any, to: [left, right]}"));
    assert!(
        check(fork("{fault: any, to: left}"))
            .1
            .contains("deadlock: `both` waits for ever for a token from `right`")
    );
    // The other thread's token is used up by the time of the return.
    let (_, report) = check(
        "{service: s, states: {start: {split: and, next: [left, right]}, left: {next: both}, right: {next: both},
            both: {join: and, on: [{fault: any, do: [{back: left}]}]}}}",
    );
    assert!(report.contains("deadlock: `both`"), "{report}");
    sound("{service: s, states: {poll: {call: a/poll, next: poll, on: [{fault: any, do: [cancel]}]}}}");
}

#[test]
fn rules_at_the_top_level_leave_the_states_with_their_providers() {
    let checked = sound(
        "{service: s, on: [{fault: any, do: [undo, {retry: 1}]}, {signal: again, do: [{undo: one}, {redo: one}]}], states: {
            one: {call: a/one, undo: {call: c/undo}, next: group}, group: {states: {two: {call: b/two, undo: {call: b/undo}}}}}}",
    );
    let explanation = explain(&checked, "home");
    let at_home = explanation.coordinators.iter().filter(|it| it.node == "home");
    assert_eq!(at_home.map(|it| it.state.as_str()).collect::<Vec<_>>(), ["wrapper"]);
    assert!(
        explanation.to_string().contains("fault(any) [true]/undo, retry(1)"),
        "{explanation}"
    );
}

#[test]
fn conflicts_in_a_policy_set_are_reported() {
    let set = |combine: &str, second: &str| {
        format!("{{policy_set: p, combine: {combine}, policies: {{one: {{fault: [busy, down]}}, two: {{{second}}}}}}}")
    };
    for (combine, second, is_accepted, words) in [
        (
            "highest",
            "fault: down",
            false,
            "`one` and `two` conflict: both take `down`",
        ),
        ("highest", "fault: any", false, "both take `busy`"),
        ("all", "fault: down", true, "conflict"),
        (
            "highest",
            "fault: any, priority: 1",
            true,
            "the policy `one` can never apply",
        ),
        (
            "first",
            "fault: down, priority: 1",
            true,
            "the policy `two` can never apply",
        ),
        (
            "highest",
            "fault: x, rules: [{do: skip}, {do: cancel}]",
            false,
            "this rule can never run",
        ),
        (
            "highest",
            "fault: x, rules: [{do: {goto: end}}]",
            false,
            "a policy cannot have this `goto`",
        ),
        (
            "highest",
            "fault: x, rules: [{do: {run: {call: a/x, as: y}}}]",
            false,
            "cannot write a definition's variables",
        ),
        ("highest", "fault: x, priority: high", false, "a whole number"),
        (
            "highest",
            "fault: x, otherwise: supress",
            false,
            "did you mean `suppress`?",
        ),
        ("highest", "rules: []", false, "`fault` is missing"),
    ] {
        let (checked, report) = check(set(combine, second));
        assert!(
            checked.is_some() == is_accepted && report.contains(words),
            "{second}\n{report}"
        );
    }
    for (combine, second) in [
        ("highest", "fault: any, priority: -1"),
        ("first", "fault: any"),
        ("all", "fault: down, priority: 1"),
    ] {
        assert_eq!(check(set(combine, second)).1, "");
    }
}

#[test]
fn a_rule_that_can_never_fire_gets_a_warning() {
    for (rules, words) in [
        ("{fault: http.503, do: skip}", "then the fault is `unavailable`"),
        ("{fault: 'http.*', do: skip}", "types are matched whole"),
        (
            "{fault: any, do: skip}, {fault: sold_out, do: cancel}",
            "this rule can never run",
        ),
        (
            "{fault: [busy, http.404], do: skip}, {fault: any, do: {retry: 1}}, {fault: sold_out, do: cancel}",
            "",
        ),
    ] {
        let (checked, report) = check(with_rule(rules));
        assert!(
            checked.is_some() && report.contains(words) && report.is_empty() == words.is_empty(),
            "{rules}\n{report}"
        );
    }
}
