//! What comes with text that is copied from a web page, a chat or another language.

use crate::findings;
use selfserv_language::data::accept_json;

#[test]
fn an_invisible_character_is_named_at_its_place() {
    for (states, place) in [
        ("  a:¤{}", "error 3:5"),
        ("¤¤a: {}", "error 3:1"),
        ("  a¤: {}", "error 3:4"),
        ("  a: {call:¤x/y}", "error 3:12"),
        ("  a: {call: x/y¤}", "error 3:16"),
        ("  a: {next: en¤d}", "error 3:15"),
        ("  a: {place: true¤}", "error 3:18"),
        ("  a: {set: {x: 1}, as: y¤}", "error 3:25"),
        ("  a:\n    call:¤x/y", "error 4:10"),
        ("  a:\n    call: x/y\n  ¤¤as: z", "error 5:3"),
        ("  a:\n    call: x/y\n    as:¤z\n    next: end", "error 5:8"),
        ("  a: {requires: 'input.é ==¤1'}", "error 3:28"),
        ("  a: {requires: '\"é\" ==¤input'}", "error 3:24"),
        ("  a: {set: {x: '${ 1¤+ 2 }'}}", "error 3:21"),
        ("  a:\n    requires: >-\n      true &&\n      1 ==¤1", "error 6:11"),
        ("  a: {call: x/y, with: {n: 5¤}}", "warning 3:29"),
        ("  a: {call: x/y, with: {n:¤5}}", "warning 3:27"),
        ("  a: {call: x/y, with: {'na¤me': 5}}", "warning 3:28"),
        ("  a: {call: x/y, with: '${ 1 }¤'}", "warning 3:25"),
    ] {
        for (character, name) in [
            ("\u{a0}", "no-break space (U+00A0)"),
            ("\u{200b}", "zero-width space (U+200B)"),
        ] {
            // A character of no width looks like a space only with one beside it.
            let states = match character {
                "\u{200b}" => states.replace(":¤", ":¤ ").replace("¤¤", "¤  "),
                _ => states.into(),
            };
            let found = findings(&format!("service: s\nstates:\n{}\n", states.replace('¤', character)));
            let is_named = |finding: &String| finding.starts_with(&format!("{place} ")) && finding.contains(name);
            assert!(found.iter().any(is_named), "{states}\n{found:#?}");
        }
    }
    let found = findings("service: s\nstates: {a: {wait: 5\u{2060}s}}");
    assert!(
        found.len() == 1 && found[0].starts_with("error 2:21") && found[0].contains("U+2060"),
        "{found:?}"
    );
}

#[test]
fn invisible_characters_in_prose_are_left_alone() {
    let definition = "# Prix\u{a0}: dix\u{a0}
service: s # \u{200b}
description: Bonjour\u{a0}! Il y a 10\u{202f}000\u{a0}km ❤\u{fe0f}
output:
  می\u{200c}خواهم: \"\u{a0}${ input.n }\u{a0}kr\"
  same: \"${ input.s == 'a\u{a0}b' }\"
  letter: |
    Dear\u{a0}all,\u{a0}
    ```
states: {a: {wait: 1h\u{a0}30m}}
";
    assert_eq!(findings(definition), [""; 0]);
}

#[test]
fn fences_comments_and_nan_in_a_definition_are_named() {
    let fence = "this is a Markdown fence, not YAML or JSON";
    let comment = "JSON has no comments, and YAML reads this one as text";
    for (text, expected) in [
        ("```json\n{\"service\": \"s\"}\n```\n", format!("error 1:1 {fence}")),
        (
            "Here it is:\n\n```yaml\nservice: s\n```\n",
            format!("error 3:1 {fence}"),
        ),
        ("service: s\nstates: {a: {}}\n```\n", format!("error 3:1 {fence}")),
        (
            "{\"service\": \"s\", \"states\": {\"a\": {}} // done\n}",
            format!("error 1:38 {comment}"),
        ),
        (
            "/* mine */\n{\"service\": \"s\",\n \"states\": {\"a\": {}}}",
            format!("1:1 {comment}"),
        ),
        (
            "{\"service\": \"s\", \"states\": {\"a\": {}}, \"output\": 1 /* one */}",
            format!("warning 1:51 {comment}"),
        ),
        (
            "{\"service\": \"s\", \"states\": {\"a\": {}}, \"output\": NaN}",
            "warning 1:49 JSON has no `NaN`".into(),
        ),
    ] {
        assert!(findings(text)[0].contains(&expected), "{text}\n{:#?}", findings(text));
    }
    assert_eq!(
        findings(r#"{"service": "s", "states": {"a": {}}, "output": ["\" // NaN", http://x]}"#),
        [""; 0]
    );
}

#[test]
fn what_does_not_belong_in_json_is_named_before_any_semicolon() {
    for (text, expected) in [
        ("{\n  // why\n  \"a\": 1}", "a comment at line 2 column 3"),
        ("{\"é\": 1 /* why */}", "a comment at line 1 column 9"),
        ("{} # why", "a comment at line 1 column 4"),
        ("[true// why\n]", "a comment at line 1 column 6"),
        ("{\"a\": \"//\", \"b\": NaN}", "`NaN` at line 1 column 18"),
        ("[nan]", "`nan` at line 1 column 2"),
        ("Infinity", "`Infinity` at line 1 column 1"),
        ("[1, -Infinity]", "`-Infinity` at line 1 column 5"),
        ("```json\n{}\n```", "a Markdown fence at line 1 column 1"),
        ("Here it is:\n```\n{}\n```", "a Markdown fence at line 2 column 1"),
        ("{\"a\":\u{a0}1}", "a no-break space (U+00A0) at line 1 column 6"),
        ("{'a': 1}", "a single quote at line 1 column 2"),
        ("{“a”: 1}", "a curly quote at line 1 column 2"),
        ("[None]", "Python's `None` at line 1 column 2"),
    ] {
        let error = accept_json(text.as_bytes()).unwrap_err();
        assert!(error.starts_with(&format!("there is {expected};")), "{text}: {error}");
    }
    for (text, expected) in [
        ("<a href=//x>", "expected value"),
        ("[1,]", "trailing comma"),
        ("\"it'", "EOF"),
    ] {
        let error = accept_json(text.as_bytes()).unwrap_err();
        assert!(error.starts_with(expected), "{text}: {error}");
    }
}
