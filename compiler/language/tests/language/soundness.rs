//! What `check` proves, what it cannot, and what the compiler makes of it.

use crate::{check, sound};
use selfserv_language::{Soundness, explain};

fn service(states: &str) -> String {
    format!("{{service: s, states: {{{states}}}}}")
}

fn error(states: &str) -> String {
    let (definition, report) = check(service(states));
    assert!(definition.is_none(), "{states}");
    report
}

fn verdict(text: String) -> (Soundness, String) {
    let (definition, report) = check(text);
    (definition.unwrap_or_else(|| panic!("{report}")).soundness, report)
}

/// Each branch has two states, and `{0}` in `to` and `last` stands for its number.
fn fork(width: usize, split: &str, to: &str, last: &str, join: &str) -> String {
    let each = |text: &str| {
        (0..width)
            .map(|number| text.replace("{0}", &number.to_string()))
            .collect::<Vec<_>>()
            .join(", ")
    };
    let branches = each(&format!(
        "b{{0}}: {{call: a/x, next: c{{0}}}}, c{{0}}: {{call: b/x, next: {last}}}"
    ));
    service(&format!(
        "fork: {{split: {split}, next: [{}]}}, {branches}, meet: {{join: {join}}}",
        each(to)
    ))
}

fn arbiters(states: &str) -> Vec<String> {
    let explanation = explain(&sound(service(states)), "home");
    let arbiters = explanation.arbiters.into_iter();
    arbiters
        .map(|it| {
            format!(
                "{}: {}: {}",
                it.node,
                Vec::from_iter(it.states).join(" "),
                it.reasons.join("; ")
            )
        })
        .collect()
}

#[test]
fn wide_forks_are_verified_within_the_budget() {
    let guarded = "{when: 'input[{0}]', to: b{0}}";
    for (split, to, join) in [
        ("and", "b{0}", "and"),
        ("and", "b{0}", "or"),
        ("and", "b{0}", "{first: 2}"),
        ("or", guarded, "or"),
    ] {
        assert_eq!(
            verdict(fork(30, split, to, "meet", join)),
            (Soundness::Sound, String::new()),
            "{split} {join}"
        );
    }
    let (definition, report) = check(fork(30, "and", "b{0}", "[{when: input, to: meet}, end]", "and"));
    assert!(definition.is_none() && report.contains("deadlock: `meet`"), "{report}");
}

#[test]
fn an_and_join_is_refused_a_transition_that_can_never_be_taken() {
    let states = |b: &str| format!("f: {{split: and, next: [a, b]}}, a: {{next: j}}, b: {b}, j: {{join: and}}");
    for (b, hint) in [
        ("{fail: no, next: j}", "takes no transition"),
        ("{next: [end, j]}", "always taken"),
    ] {
        let report = error(&states(b));
        assert!(
            report.contains("`j` joins a transition from `b` that can never") && report.contains(hint),
            "{report}"
        );
    }
    assert_eq!(
        verdict(service(&states("{fail: no, on: [{fault: no, do: [skip]}], next: j}"))).0,
        Soundness::Sound
    );
}

#[test]
fn a_deadlock_comes_with_the_shortest_run() {
    let report = error(
        "a: {next: [{when: input.x, to: long}, {when: input.y, to: short}, other]},
         long: {next: longer}, longer: {next: short}, short: {next: j}, other: {next: more}, more: {next: j}, j: {join: and}",
    );
    assert!(
        report.contains("deadlock: `j` waits for ever for a token from `more`"),
        "{report}"
    );
    assert!(
        report.contains("the shortest run that gets here is a → short → j"),
        "{report}"
    );
}

#[test]
fn each_kind_of_flaw_is_an_error_even_in_a_nested_region() {
    for (states, expected) in [
        (
            "a: {next: [{to: b, threads: 3}]}, b: {next: j}, j: {join: {threads: 2}}",
            "waits for ever for 2 threads",
        ),
        (
            "a: {next: [{when: input, to: b}, end]}, b: {call: a/x, next: b}",
            "no way to finish after `b`",
        ),
        (
            "a: {next: m}, m: {place: true, next: b}, b: {next: c}, c: {during: m}",
            "its milestone `m`",
        ),
        (
            "a: {split: and, next: [b, c]}, b: {cancels: c, next: j}, c: {call: a/x, next: j}, j: {join: and}",
            "deadlock: `j`",
        ),
        ("a: {next: [b, c]}, b: {}, c: {}", "`c` can never run"),
    ] {
        for report in [error(states), error(&format!("outer: {{states: {{{states}}}}}"))] {
            assert!(report.contains(expected), "{report}");
        }
    }
}

#[test]
fn what_cannot_be_explored_is_never_called_sound() {
    let piling = service(
        "a: {split: and, next: [again, b]}, again: {next: [{when: input, to: a}, stop]}, stop: {cancels: b}, b: {call: a/x}",
    );
    let wide = fork(
        13,
        "or",
        "{when: 'input[{0}]', to: b{0}}",
        "[{when: input.x, to: b0}, meet]",
        "or",
    );
    for (text, cause) in [(piling, "pile up"), (wide, "`fork` has over 12 guards")] {
        let (soundness, report) = verdict(text);
        assert!(
            soundness == Soundness::NotVerified && report.contains("not verified") && report.contains(cause),
            "{report}"
        );
    }
}

#[test]
fn or_joins_that_wait_on_each_other_and_idle_timers_are_warned_of() {
    let circle = "a: {split: and, next: [b, c]},
        b: {join: or, next: [{when: input, to: c}, end]}, c: {join: or, next: [{when: input, to: b}, end]}";
    let (soundness, report) = verdict(service(circle).replacen('{', "{verify: false, ", 1));
    assert!(
        soundness == Soundness::Flawed && report.contains("`b` and `c` can wait on each other"),
        "{report}"
    );
    let (_, report) = verdict(service(
        "p: {place: true, next: [a, b]}, a: {receive: s, timeout: 1s}, b: {wait: 5s}",
    ));
    assert!(report.contains("the timers of `a` do not run"), "{report}");
}

#[test]
fn structured_flow_needs_no_arbiter() {
    let guards = "{when: input.x, to: x}, {when: input.y, to: y}";
    let rest = "x: {call: a/x, next: j}, y: {call: b/y, next: j}";
    for (split, next, join) in [
        ("and", "x, y", "and"),
        ("and", "x, y", "{first: 1}"),
        ("or", guards, "or"),
        ("or", &format!("{guards}, {{otherwise: true, to: j}}"), "or"),
        ("or", &format!("{guards}, {{otherwise: true, to: y}}"), "or"),
    ] {
        let states = format!("f: {{split: {split}, next: [{next}]}}, {rest}, j: {{join: {join}, call: c/j}}");
        assert_eq!(arbiters(&states), [""; 0], "{states}");
    }
}

#[test]
fn an_arbiter_has_only_the_states_that_its_decision_reads() {
    let around = |states: &str| {
        format!("before: {{call: c/x, next: f}}, f: {{split: and, next: [x, y]}}, {states}, after: {{call: c/x}}")
    };
    assert_eq!(
        arbiters(&around(
            "x: {call: a/x, lock: l, next: j}, y: {call: a/y, lock: l, next: j}, j: {join: and, next: after}"
        )),
        ["a: x y: they take the lock `l`"]
    );
    assert_eq!(
        arbiters(&around(
            "x: {call: a/x, next: [{when: result, to: j}, end]}, y: {call: a/y, next: j}, j: {join: or, next: after}"
        )),
        ["a: f j x y: the OR-join `j` waits on them"]
    );
}

#[test]
fn an_or_join_sees_the_write_of_a_thread_whose_token_is_cancelled() {
    let checked = sound(
        "{service: s, verify: false, states: {fork: {split: and, next: [write, slow, stop]}, write: {set: {y: 1}, next: both},
            slow: {call: a/slow, next: both}, stop: {call: b/stop, cancels: both}, both: {join: or, call: c/both, with: '${ y }'}}}",
    );
    let explanation = selfserv_language::explain(&checked, "home").to_string();
    assert!(explanation.contains("they share the variable `y`"), "{explanation}");
}
