//! What YAWL's engine does with control flow, beyond its paper.

use super::*;

/// The tasks that are enabled after a split with these flows, to B, C and D.
fn after_split(split: &str, to: &str) -> String {
    let ends = ["B", "C", "D"].map(|id| task(&format!("{id} xor and"), "out", ""));
    let flag = variable("localVariable flag boolean", &initial("false"));
    Case::of(&[net(
        "Net",
        &[flag],
        "A",
        &[&[empty(&format!("A xor {split}"), to, "")], &ends[..]].concat(),
    )])
    .shown()
}

#[test]
fn a_split_goes_by_ordering_and_takes_its_default_where_it_reaches_it() {
    for (split, flows, taken) in [
        ("xor", "B at 2 if true(); C at 1 if true(); D default", "C"),
        ("xor", "D default; B at 10 if true(); C at 9 if false()", "B"),
        ("xor", "D default; B at 0 if false(); C at 1 if false()", "D"),
        (
            "xor",
            "B at 0 if false(); C at 2 if true(); D at 1 default if no such(",
            "D",
        ),
        ("or", "B at 0 if true(); C at 1 if true(); D default", "B C"),
        (
            "or",
            "B at 0 if false(); C at 1 if false(); D at 2 default if false()",
            "D",
        ),
        (
            "or",
            "B at 0 if true(); C at 1 if false(); D at 2 default if true()",
            "B D",
        ),
        (
            "or",
            "B at 0 if false(); C at 2 if true(); D at 1 default if false()",
            "C D",
        ),
        // A predicate is `boolean(…)`, and a path to any text is true.
        ("xor", "B at 0 if /Net/flag/text(); C at 1 if true(); D default", "B"),
        (
            "xor",
            "B at 0 if /Net/flag = 'true'; C at 1 if /Net/other; D default",
            "D",
        ),
        ("and", "B if false(); C; D", "B C D"),
    ] {
        assert_eq!(after_split(split, flows), taken, "{flows}");
    }
}

#[test]
fn an_or_join_waits_for_busy_tasks_whatever_the_data_and_takes_other_or_joins_as_xor() {
    let elements = [
        empty("fork xor and", "A; B", ""),
        task("A xor and", "J", ""),
        task("B xor xor", "inner at 0 if false(); aside default", ""),
        task("aside xor and", "last", ""),
        empty("never xor and", "inner", ""),
        empty("inner or and", "J", ""),
        task("J or and", "last", ""),
        task("last and xor", "never at 0 if false(); out default", ""),
    ];
    let mut case = Case::of(&[net("Net", &[], "fork", &elements)]);
    assert_eq!(case.finish("A", "").shown(), "B");
    assert_eq!(case.start("B").shown(), "| B");
    assert_eq!(case.complete("B", "").shown(), "J aside");
}

#[test]
fn an_or_join_does_not_wait_for_a_token_whose_coming_would_cancel_the_one_that_it_has() {
    for (rest, enabled) in [(cancels("ready"), "B J"), (String::new(), "B")] {
        let elements = [
            empty("fork xor and", "A; B", ""),
            task("A xor and", "ready", ""),
            condition("ready", "J"),
            task("B xor and", "J", &rest),
            task("J or and", "out", ""),
        ];
        assert_eq!(
            Case::of(&[net("Net", &[], "fork", &elements)]).finish("A", "").shown(),
            enabled
        );
    }
}

#[test]
fn a_task_that_is_only_enabled_survives_its_cancellation_unless_its_condition_goes_too() {
    let from_flow =
        r#"<removesTokensFromFlow><flowSource id="fork"/><flowDestination id="B"/></removesTokensFromFlow>"#;
    for (set, is_started, left) in [
        (cancels("B"), false, "B C"),
        (cancels("B"), true, "C"),
        (from_flow.into(), false, "C"),
        (from_flow.into(), true, "C | B"),
    ] {
        let elements = [
            empty("fork xor and", "A; B", ""),
            task("A xor and", "C", &set),
            task("B xor and", "out", ""),
            task("C xor and", "out", ""),
        ];
        let mut case = Case::of(&[net("Net", &[], "fork", &elements)]);
        is_started.then(|| case.start("B").shown());
        assert_eq!(case.finish("A", "").shown(), left, "{set}");
    }
}

#[test]
fn completion_maps_then_cancels_then_splits() {
    let rest = cancels("next") + &mappings("completed", &[("n", "<n>{/A/n/text()}</n>")]);
    let elements = [
        empty("fork xor and", "A; next", ""),
        task("A xor xor", "next at 0 if /Net/n = 7; out default", &rest),
        condition("next", "B"),
        task("B xor and", "C", ""),
        task("C xor and", "out", ""),
    ];
    let mut case = Case::of(&[
        net(
            "Net",
            &[variable("localVariable n int", &initial("0"))],
            "fork",
            &elements,
        ),
        work("A", &[variable("outputParam n int", "")]),
    ]);
    // One token is there, not two and not none.
    assert_eq!(case.finish("A", "<n>7</n>").shown(), "B");
    assert_eq!(case.finish("B", "").shown(), "C");
}

#[test]
fn tokens_go_at_the_start_and_composite_then_empty_tasks_win_a_choice() {
    let inner = net("Sub", &[], "S", &[task("S xor and", "out", "")]);
    let elements = [
        task("A xor and", "out", ""),
        task("B xor and", "out", ""),
        empty("E xor and", "F", ""),
        task("F xor and", "out", ""),
        task("Sub xor and", "out", ""),
    ];
    let choose = |first| Case::of(&[net("Net", &[], first, &elements), inner.clone()]);
    assert_eq!(
        [choose("A; B").shown(), choose("A; B").start("B").shown()],
        ["A B", "| B"]
    );
    assert_eq!(choose("A; E").shown(), "F");
    assert_eq!(
        choose("A; E; Sub").state["enabled"],
        json!([{"scope": "/Sub#1", "net": "Sub", "task": "S"}])
    );
}

#[test]
fn a_net_ends_at_its_first_token_and_a_stuck_one_leaves_the_rest_to_go_on() {
    let inner = net(
        "Sub",
        &[],
        "fork",
        &[
            empty("fork xor and", "A; B", ""),
            task("A xor and", "out", ""),
            task("B xor and", "out", ""),
        ],
    );
    let mut case = Case::of(&[
        net(
            "Net",
            &[],
            "Sub",
            &[task("Sub xor and", "C", ""), task("C xor and", "out", "")],
        ),
        inner,
    ]);
    assert_eq!(case.start("B").finish("A", "").shown(), "C");
    assert_eq!(case.finish("C", "").shown(), "completed");

    let stuck = net(
        "Sub",
        &[],
        "A; B",
        &[
            task("A xor and", "J", ""),
            task("B xor and", "J", ""),
            task("J and and", "out", ""),
        ],
    );
    let outer = [
        empty("fork xor and", "Sub; C", ""),
        task("Sub xor and", "both", ""),
        task("C xor and", "both", ""),
        empty("both and and", "out", ""),
    ];
    let mut case = Case::of(&[net("Net", &[], "fork", &outer), stuck]);
    assert_eq!(case.finish("A", "").shown(), "C");
    assert_eq!(case.finish("C", "").shown(), "deadlocked");
}

#[test]
fn a_net_may_contain_itself_and_each_level_has_its_own_variables() {
    let deeper = mappings("starting", &[("n", "<n>{/Net/n - 1}</n>")])
        + &mappings("completed", &[("log", "<log>{/Net/log/text()}+</log>")])
        + r#"<decomposesTo id="Net"/>"#;
    let elements = [
        empty("test xor xor", "again at 0 if /Net/n > 0; A default", ""),
        empty("again xor and", "out", &deeper),
        task("A xor and", "out", ""),
    ];
    let file = specification(&[net(
        "Net",
        &[variable("inputParam n int", ""), variable("outputParam log string", "")],
        "test",
        &elements,
    )]);
    let mut case = Case::begin(file.as_bytes(), &["--input", "<Net><n>3</n></Net>"]);
    assert_eq!(case.state["enabled"][0]["scope"], "/again#1/again#1/again#1");
    assert_eq!(case.finish("A", "").data(), "<Net><n>3</n><log>+++</log></Net>");
    assert!(
        Case::begin(file.as_bytes(), &["--input", r#"{"n": 33}"#])
            .fault()
            .contains("nested more than 32 deep")
    );
}

#[test]
fn a_timer_ends_its_task_with_what_it_was_given_and_predicates_see_its_state() {
    let timed = mappings("starting", &[("note", "<note>kept</note>")])
        + &mappings("completed", &[("log", "<log>{data(/A/*)}</log>")])
        + "<timer><trigger>OnExecuting</trigger><duration>PT1M</duration></timer>";
    let parameters = [
        "inputParam note string",
        "outputParam note string",
        "outputParam ok boolean",
    ]
    .map(|it| variable(it, ""));
    let elements = [
        empty("fork xor and", "A; ask", ""),
        task("A xor xor", "late at 0 if timer(A)='expired'; timely default", &timed),
        task("ask xor xor", "busy at 0 if timer(A) = 'active'; idle default", ""),
    ];
    let ends = ["late", "timely", "busy", "idle"].map(|id| task(&format!("{id} xor and"), "out", ""));
    let begin = || {
        Case::of(&[
            net(
                "Net",
                &[variable("localVariable log string", "")],
                "fork",
                &[&elements[..], &ends].concat(),
            ),
            work("A", &parameters),
        ])
    };
    let mut case = begin();
    assert_eq!(
        case.start("A")
            .ask(json!({"timer": {"task": "A"}}))
            .finish("ask", "")
            .shown(),
        "idle late"
    );
    assert_eq!(case.data(), "<Net><log>kept false</log></Net>");
    assert_eq!(
        begin()
            .start("A")
            .finish("ask", "")
            .complete("A", "<note/><ok>true</ok>")
            .shown(),
        "busy timely"
    );
}

#[test]
fn a_timer_that_runs_from_the_enabling_can_decide_a_choice() {
    let timer = |trigger: &str| format!("<timer><trigger>{trigger}</trigger><duration>PT1M</duration></timer>");
    let elements = [
        task(
            "A xor xor",
            "late at 0 if timer(A)='expired'; out default",
            &timer("OnEnabled"),
        ),
        task("B xor and", "out", &timer("OnExecuting")),
        task("late xor and", "out", ""),
    ];
    let mut case = Case::of(&[net("Net", &[], "A; B", &elements)]);
    assert_eq!(
        case.state["timers"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| &it["task"])
            .collect::<Vec<_>>(),
        ["A"]
    );
    assert_eq!(case.ask(json!({"timer": {"task": "A"}})).shown(), "late");
}

#[test]
fn a_task_whose_timer_variable_is_empty_or_cannot_be_read_has_no_timer() {
    for (expiry, has_timer) in [("PT1S", true), ("P1S", false), ("", false)] {
        let value = initial(&format!("<trigger>OnExecuting</trigger><expiry>{expiry}</expiry>"));
        let variables = [variable("localVariable limit YTimerType", &value)];
        let elements = [task("A xor and", "out", "<timer><netparam>limit</netparam></timer>")];
        let mut case = Case::of(&[net("Net", &variables, "A", &elements)]);
        assert_eq!(case.start("A").state["timers"].is_array(), has_timer, "{expiry}");
    }
}
