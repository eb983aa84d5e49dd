use crate::{check, findings, sound, with_node_stack};
use selfserv_language::compile;

const TRAVEL: &str = include_str!("../../../../examples/travel/travel.yaml");

#[test]
fn every_mistake_is_shown_at_once_with_its_place_and_a_hint() {
    let (definition, report) = check(
        r#"service: s
states:
  one: {call: a/one, as: flight, next: tow}
  two: {call: b/two, with: {id: ${ flight.id }}, nxt: three}
  three: {call: c/three, with: "${ fligth.id }"}
"#,
    );
    assert!(definition.is_none());
    assert_eq!(
        report,
        r#"error: there is no state `tow`
 --> service.yaml:3:40
  |
3 |   one: {call: a/one, as: flight, next: tow}
  |                                        ^^^
  |
  = help: did you mean `two`?

error: this template needs quotes
 --> service.yaml:4:33
  |
4 |   two: {call: b/two, with: {id: ${ flight.id }}, nxt: three}
  |                                 ^^^^^^^^^^^^^^
  |
  = help: YAML gives `{`, `}` and `:` a meaning here; write "${ flight.id }"

error: a state has no key `nxt`
 --> service.yaml:4:50
  |
4 |   two: {call: b/two, with: {id: ${ flight.id }}, nxt: three}
  |                                                  ^^^
  |
  = help: did you mean `next`?

error: nothing writes the variable `fligth`
 --> service.yaml:5:36
  |
5 |   three: {call: c/three, with: "${ fligth.id }"}
  |                                    ^^^^^^
  |
  = help: did you mean `flight`?"#
    );
}

#[test]
fn each_sort_of_mistake_gives_exactly_one_error() {
    for (states, expected) in [
        ("a: {call: book}", "does not name a node and its service"),
        ("a: {call: 'http://example.org/x'}", "addresses belong in the mesh file"),
        ("a: {call: x/y, wait: 5s}", "`wait` cannot go together with `call`"),
        ("a: {wait: 5}", "a duration with its unit"),
        ("a: {wait: 5 minutes}", "`5 minutes` is not a duration"),
        ("a: {wait: {until: tomorrow}}", "give the date, the time and the zone"),
        ("a: {wait: -5s}", "`-5s` is negative"),
        ("a: {wait: P1M}", "months and years have no fixed length"),
        ("a: {wait: {until: 1935820800}}", "looks like Unix seconds"),
        ("a: {wait: {until: '2031-05-06 08:00'}}", "it has no offset"),
        ("a: {wait: 1s, with: 1}", "it belongs to a state with `call`"),
        ("a: {call: x/y, as: input}", "`input` is reserved"),
        ("a: {call: x/y, as: my-trip}", "cannot be the name of a variable"),
        ("a: {call: x/y, with: '${ result }'}", "`result` means nothing here"),
        ("a: {call: x/y, with: '${ signal.x }'}", "in a rule for a signal"),
        ("a: {call: x/y, with: '${ a.id }'}", "give it `as: a`"),
        ("a: {call: x/y, with: '${ city }'}", "`input.city`"),
        ("a: {call: x/y, with: '${ input.x'}", "never closed"),
        ("a: {call: x/y, with: '${ input.x + }'}", "not a CEL expression"),
        ("a: {call: x/y, with: '${ }'}", "the expression is empty"),
        ("a: {call: x/y, with: '${ len(input) }'}", "did you mean `size`?"),
        (
            "a: {call: x/y, with: '${ input.x.startswith(1) }'}",
            "did you mean `startsWith`?",
        ),
        ("a: {call: x/y, with: [${input.x}]}", "needs quotes"),
        ("a:\n    call: x/y\n    with: ${ input.x ? 1 : 2 }", "needs quotes"),
        ("a: {call: x/y, with: {t: hi ${ input.x }}}", "needs quotes"),
        ("a: {next: [{when: '${ input.x }', to: end}]}", "write \"input.x\""),
        ("a: {next: [{when: 'input.x and input.y', to: end}]}", "CEL writes `&&`"),
        ("a: {next: [{when: 'input.x = 1', to: end}]}", "CEL compares with `==`"),
        (
            "a:\n    next:\n      - when: !input.x\n        to: end",
            "starts with `!`",
        ),
        ("a: {next: [{when: 'true'}]}", "`to` is missing"),
        ("a: {next: []}", "`next` is empty"),
        ("a: {}\n  a: {}", "`a` appears twice"),
        ("a: {states: {a: {}}}", "already a state named `a`"),
        (
            "a: {states: {b: {next: c}}, next: c}\n  c: {}",
            "`c` is not in the same region",
        ),
        ("a: {states: {}}", "this region has no states"),
        ("a: {parallel: {}}", "`parallel` has no regions"),
        ("a: {parallel: {left: {}}}", "`states` is missing"),
        ("a: {states: {b: {}}, start: c}", "there is no state `c`"),
        ("end: {}", "`end` is reserved"),
        ("a: {fail: {data: 1}}", "`type` is missing"),
        ("a: {on: [{to: end}]}", "this rule has no event"),
        ("a: {on: [{signal: x}]}", "this rule does nothing"),
        (
            "a: {on: [{signal: x, do: [{goto: end}, {set: {y: 1}}]}]}",
            "this action can never run",
        ),
        ("a: {on: [{signal: x, do: [{run: {next: a}}]}]}", "has no `next`"),
        ("a: {true: [{signal: x, to: end}]}", "did you mean `on`?"),
        ("a: {human: {}}", "`at`"),
        (
            "a: {human: {at: n, form: {type: thing}}}",
            "`form` is not a valid JSON Schema",
        ),
        (
            "a: {human: {at: n, not_by: b}, next: b}\n  b: {}",
            "`b` is not a `human` state at `n`",
        ),
        ("a: {human: {at: n, offer: {when: 'input.x'}}}", "`input`"),
        ("a: {human: {at: n, allow: [delegat]}}", "delegate"),
        (
            "a: {human: {at: n, form: {type: string}, decisions: [yes]}}",
            "must be an object",
        ),
        ("a: {rules: {set: r, writes: [input]}}", "`input` is reserved"),
        ("a: {}\n  b: {}", "the state `b` can never run"),
        ("a: {next: [end, b]}\n  b: {}", "this transition is always taken"),
        ("a: {next: b}\n  b: {next: a}", "no way to finish"),
        ("a: {}\n\tb: {}", "indent with spaces"),
        ("a: {}\ninput: {type: objekt}", "not a valid JSON Schema"),
        (
            "a: {}\ninput: {$ref: 'file:///nowhere.json'}",
            "not a valid JSON Schema",
        ),
        ("a: {}\nvars: {x: 1, y: '${ x }'}", "has no value yet"),
        (
            "a: {}\non: [{signal: x, to: a}]",
            "a top-level rule can only go to `end`",
        ),
        ("a: {}\n---\nservice: t", "a second YAML document"),
    ] {
        let (definition, report) = check(format!("service: s\nstates:\n  {states}\n"));
        assert!(definition.is_none() && report.contains(expected), "{states}\n{report}");
        assert_eq!(report.matches("error: ").count(), 1, "{states}\n{report}");
        assert!(
            report.contains("--> service.yaml:") && report.contains("= help: "),
            "{states}\n{report}"
        );
    }
}

#[test]
fn verify_false_turns_flow_errors_into_warnings() {
    let (definition, report) = check("{service: s, verify: false, states: {spin: {next: spin}}}");
    assert!(
        definition.is_some() && report.starts_with("warning: there is no way to finish"),
        "{report}"
    );
}

#[test]
fn a_rule_or_a_fail_is_a_way_to_finish() {
    sound(
        "{service: s, states: {poll: {wait: 1s, next: poll, on: [{signal: stop, to: last}]}, last: {fail: gave_up}}}",
    );
    sound("{service: s, on: [{signal: stop, to: end}], states: {poll: {wait: 1s, next: poll}}}");
    sound("{service: s, states: {loop: {timeout: 1h, states: {poll: {wait: 1s, next: poll}}}}}");
}

#[test]
fn a_shared_variable_is_a_warning() {
    let (definition, report) = check(
        "{service: s, states: {p: {parallel: {l: {states: {a: {set: {x: 1}}}}, r: {states: {b: {call: n/b, with: '${ x }'}}}}}}}",
    );
    assert!(
        definition.is_some() && report.starts_with("warning: `x` is shared"),
        "{report}"
    );
}

#[test]
fn files_from_any_editor_compile_to_the_same_tables() {
    let text = TRAVEL
        .replace("Books a flight", "Bücher 🛫")
        .replace("{city: Sydney", "{city: Zürich 🛫");
    let crlf = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{crlf}");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let expected = compile(&sound(&text), "home", 1, &|_| false).deployment;
    for (name, bytes) in [
        ("CRLF", crlf.clone().into_bytes()),
        ("CR", text.replace('\n', "\r").into_bytes()),
        ("BOM", marked.clone().into_bytes()),
        ("UTF-16LE", utf16(&marked, u16::to_le_bytes)),
        ("UTF-16BE", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16LE unmarked", utf16(&text, u16::to_le_bytes)),
        (
            "UTF-32",
            marked
                .chars()
                .flat_map(|character| u32::from(character).to_le_bytes())
                .collect(),
        ),
        ("document markers", format!("---\n{text}...\n").into_bytes()),
    ] {
        assert_eq!(
            compile(&sound(bytes), "home", 1, &|_| false).deployment,
            expected,
            "{name}"
        );
    }
}

#[test]
fn json_anchors_and_merges_mean_the_same_as_plain_yaml() {
    let deployment = |text: &str| compile(&sound(text), "home", 1, &|_| false).deployment;
    let plain =
        deployment("{service: s, states: {a: {call: n/x, with: 🛫, next: b}, b: {call: n/x, with: 🛫, next: end}}}");
    let json = "{\n\t\"service\": \"s\",\n\t\"states\": {\n\t\t\"a\":{\"call\":\"n\\/x\",\"with\":\"\\ud83d\\udeeb\",\"next\":\"b\"},\n\t\t\"b\":{\"call\":\"n/x\",\"with\":\"🛫\"}\n\t}\n}";
    assert_eq!(deployment(json), plain);
    assert_eq!(
        deployment("{service: s, states: {a: &a {call: n/x, with: 🛫, next: b}, b: {<<: *a, next: end}}}"),
        plain
    );
}

#[test]
fn a_legacy_code_page_is_refused_at_its_line() {
    let (_, report) = check(b"service: s\ndescription: caf\xe9\nstates: {a: {}}\n");
    assert!(
        report.contains("not valid UTF-8") && report.contains("service.yaml:2:17"),
        "{report}"
    );
}

#[test]
fn oversize_input_is_refused_by_its_limit() {
    with_node_stack(|| {
        let levels: String = (1..30)
            .map(|n| format!("  v{n}: &v{n} [*v{0}, *v{0}, *v{0}]\n", n - 1))
            .collect();
        let with = |template: String| format!("{{service: s, states: {{a: {{call: n/x, with: {template}}}}}}}");
        for (text, expected) in [
            (format!("vars:\n  v0: &v0 [x]\n{levels}"), "with its aliases expanded"),
            (with("[".repeat(200) + &"]".repeat(200)), "levels deep"),
            (
                with(format!("'${{ {}1{} }}'", "(".repeat(1500), ")".repeat(1500))),
                "over 32 levels of brackets",
            ),
            (with(format!("'${{ 1{} }}'", "+1".repeat(2000))), "nested too deeply"),
            (
                with(format!("'${{ input{} }}'", ".a".repeat(2000))),
                "nested too deeply",
            ),
            (with(format!("'${{ {} }}'", "1".repeat(5000))), "longer than 4096 bytes"),
            ("#".repeat(5 << 20), "larger than the limit of 4 MiB"),
            (String::new(), "the file is empty"),
        ] {
            let (definition, report) = check(text);
            assert!(
                definition.is_none() && report.contains(expected),
                "{expected}\n{report:.600}"
            );
        }
    });
}

#[test]
fn a_mangled_file_is_compiled_or_refused_with_a_reason() {
    with_node_stack(|| {
        let mut random = fastrand::Rng::with_seed(2);
        let splinters = [
            "${",
            "}",
            "{",
            "[",
            "\"",
            "'",
            ": ",
            "\n",
            "- ",
            "&a ",
            "*a",
            "é",
            "!",
            "\0",
            "next: plan\n",
            "on",
        ];
        let mut accepted = 0;
        for _ in 0..300 {
            let mut bytes = TRAVEL.as_bytes().to_vec();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..bytes.len() - 10);
                bytes.splice(
                    at..at + random.usize(..10),
                    splinters[random.usize(..splinters.len())].bytes(),
                );
            }
            match check(&bytes) {
                (Some(definition), _) => {
                    accepted += usize::from(compile(&definition, "home", 1, &|_| false).plans.contains_key("home"))
                }
                (None, report) => assert!(report.contains("error: "), "{}", String::from_utf8_lossy(&bytes)),
            }
        }
        assert!((1..300).contains(&accepted));
    });
}

#[test]
fn a_read_that_can_only_give_null_gets_a_warning() {
    let each = "all: {each: {in: [1]}, next: last, states: {one: {call: a/one, with: '${ item }', as: v, next: two}, two: {set: {w: '${ v }'}}}}";
    for (states, words) in [
        (
            format!("output: '${{ v }}', states: {{{each}, last: {{}}}}"),
            "the top level reads `v`, which is null outside",
        ),
        (
            format!("states: {{{each}, last: {{call: a/last, with: '${{ item }}'}}}}"),
            "`last` reads `item`",
        ),
        (
            format!("vars: {{v: 0}}, output: '${{ v }}', states: {{{each}, last: {{}}}}"),
            "",
        ),
        (
            "states: {poll: {call: a/poll, while: '!result.ready'}}".into(),
            "`until` is tested only after",
        ),
        (
            "states: {poll: {call: a/poll, while: 'result == null || !result.ready'}}".into(),
            "",
        ),
    ] {
        let (checked, report) = check(format!("{{service: s, {states}}}"));
        assert!(
            checked.is_some() && report.contains(words) && report.is_empty() == words.is_empty(),
            "{states}\n{report}"
        );
    }
}

#[test]
fn a_variable_in_writes_is_warned_of_only_if_it_is_nearly_another() {
    let report = |writes: &str| {
        let state = format!("{{call: x/y, as: dose, rules: {{set: r, writes: {writes}}}}}");
        check(format!("{{service: s, output: '${{ dose }}', states: {{a: {state}}}}}")).1
    };
    assert!(report("dosee").contains("did you mean `dose`?"), "{}", report("dosee"));
    assert_eq!(report("[dose, reminders]"), "");
}

#[test]
fn an_expression_alone_in_a_block_is_warned_of_if_it_becomes_text() {
    let with = |value: &str| findings(&format!("service: s\nstates: {{a: {{}}}}\noutput: {value}\n"));
    let warning =
        "warning 4:3 this gives text, not the expression's own value, because a `>` or `|` block keeps its line break";
    for block in [
        ">\n  ${ input.n }",
        "|\n  ${ input.n\n    + 1 }",
        "|+\n  ${ input.n }\n",
    ] {
        assert_eq!(with(block), [warning], "{block}");
    }
    for fine in [
        ">-\n  ${ input.n }",
        "|\n  Dear ${ input.n }",
        "|\n  ${ 1 }\n  ${ 2 }",
        r#""${ input.n }\n""#,
    ] {
        assert_eq!(with(fine), [""; 0], "{fine}");
    }
}

#[test]
fn a_call_that_is_bound_to_fail_is_a_warning_at_its_name() {
    let with = |expression: &str| {
        findings(&format!(
            "service: s\nstates: {{a: {{}}}}\noutput: \"${{ {expression} }}\""
        ))
    };
    for (expression, column, message) in [
        ("size(input, 1)", 13, "`size()` takes 1 argument, not 2"),
        ("size(input) + input.size(1)", 33, "`.size()` takes no arguments, not 1"),
        ("size(string(size()))", 25, "`size()` takes 1 argument, not 0"),
        ("input.trim().trim(1)", 26, "`.trim()` takes no arguments, not 1"),
        ("input.startsWith()", 19, "`.startsWith()` takes 1 argument, not 0"),
        (
            "input.map(x, x.replace('a'))",
            28,
            "`.replace()` takes 2 or 3 arguments, not 1",
        ),
        ("math.abs(1, 2)", 13, "`math.abs()` takes 1 argument, not 2"),
        ("matches(input)", 13, "`matches()` takes 2 arguments, not 1"),
        ("input.?a.orValue()", 22, "`.orValue()` takes 1 argument, not 0"),
        ("timestamp()", 13, "`timestamp()` takes 1 argument, not 0"),
        ("duration('6months')", 13, "`6months` is not a duration"),
        ("timestamp('2031-05-06')", 13, "`2031-05-06` is not a time"),
        ("input.getHours('Oslo')", 19, "`Oslo` is not a time zone"),
        ("input.matches('(')", 19, "`(` is not a regular expression"),
    ] {
        let found = with(expression);
        assert!(
            found.len() == 1 && found[0].starts_with(&format!("warning 3:{column} {message}")),
            "{found:?}"
        );
    }
    let right = "[input.substring(1), input.substring(1, 2), input.join(), math.least(1, 2, 3), input.sortBy(x, x), optional.none()]";
    assert_eq!(with(right), [""; 0]);
    let guard = findings("service: s\nstates: {a: {requires: 'input.contains()'}}");
    assert_eq!(guard, ["warning 2:31 `.contains()` takes 1 argument, not 0"]);
}

#[test]
fn a_small_number_as_a_time_is_a_warning_unless_it_is_zero() {
    let until = |time: u32| findings(&format!("service: s\nstates: {{a: {{wait: {{until: {time}}}}}}}"));
    assert_eq!(
        until(20310506),
        ["warning 2:28 as Unix milliseconds 20310506 is in 1970, so this ends at once"]
    );
    assert_eq!(until(0), [""; 0]);
}
