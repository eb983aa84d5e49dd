//! What `restructure` writes, and what it refuses.

use super::{BACK, CHAIN, GOES_BACK, LAST_FAILS, only, source};
use selfserv_advice::{Advice, restructure};
use selfserv_language::source::{Source, parse};
use serde_json::{Value, json};

const TWO_FAIL: &str = "a b! r? r:retry=1 -a a b c! r:retry=2 -b -a a b c d";

fn tree(text: &str) -> Value {
    parse(&source(text), &mut Default::default()).unwrap().to_json()
}

fn rewritten(text: &str, story: &str) -> String {
    restructure(&source(text), &only(text, story)).unwrap()
}

#[track_caller]
fn refused(text: &str, story: &str, reason: &str) {
    let refusal = restructure(&source(text), &only(text, story)).unwrap_err();
    assert!(refusal.contains(reason), "{refusal}");
}

#[test]
fn the_part_becomes_a_scope_and_comments_follow_their_states() {
    let text = r#"# Books things.
service: s
description: "no # comment"
states:
  r:
    states:
      a: {call: n/a, next: b} # first
      # Often busy.
      b:
        call: n/b   # the old one
        next: c
      c: {call: n/c, next: d}
      d: {call: n/d}
    on:
      - {signal: stop, to: end}
      - {fault: busy, do: [{retry: 3}, skip]}
"#;
    let expected = r#"# Books things.
service: s
description: "no # comment"
states:
  r:
    states:
      # first
      a: {call: n/a, next: b_part}
      b_part:
        states:
          # Often busy.
          # the old one
          b: {call: n/b, next: c}
          c: {call: n/c}
        on:
          - {fault: busy, do: [{retry: 3}]}
        next: d
      d: {call: n/d}
    on:
      - {signal: stop, to: end}
      - {fault: busy, when: "fault.state in ['b', 'c']", do: [skip]}
      - {fault: busy, when: "!(fault.state in ['b', 'c'])", do: [{retry: 3}, skip]}
"#;
    assert_eq!(rewritten(text, TWO_FAIL), expected);
}

#[test]
fn every_way_to_save_a_file_gives_the_same() {
    let advice = only(CHAIN, TWO_FAIL);
    let expected = rewritten(CHAIN, TWO_FAIL);
    let utf16 = format!("\u{feff}{CHAIN}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let windows = format!("\u{feff}{}", CHAIN.replace('\n', "\r\n"));
    for bytes in [utf16, windows.into_bytes(), tree(CHAIN).to_string().into_bytes()] {
        assert_eq!(restructure(&Source::new("s", &bytes), &advice).unwrap(), expected);
    }
}

#[test]
fn a_state_that_shares_an_anchor_changes_alone() {
    let text = CHAIN.replace("c: {call: n/c, next: d}", "c: {<<: &same {call: n/c}, next: d}");
    let states = &tree(&rewritten(&text.replace("{call: n/d}", "*same"), LAST_FAILS))["states"]["r"]["states"];
    assert_eq!(states["c"], json!({"call": "n/c", "next": "d"}));
    assert_eq!(
        states["d"],
        json!({"call": "n/c", "on": [{"fault": "busy", "do": [{"retry": 3}]}]})
    );
}

#[test]
fn awkward_values_are_written_back_unchanged() {
    let texts = [
        "yes", "No", "1e3", "0x1f", "012", "~", "", " a", "a: b", "a #b", "${ 1 }", "x\ny\n", "\"\\", "inf", "-",
    ];
    let values = json!({
        "texts": texts, "<<": "\u{7f}\u{85}\u{2028}😀", "1": [1.0, 1e300, u64::MAX, i64::MIN, null, true],
        "states": {}, "on": [[], [texts, texts], {"true": {"null": texts, "long": texts}}],
    });
    let mut original = tree(CHAIN);
    original["output"] = values.clone();
    let escaped = original
        .to_string()
        .replace('\u{7f}', "\\u007f")
        .replace('\u{85}', "\\u0085");
    let text = rewritten(&escaped, LAST_FAILS);
    assert_eq!(tree(&text)["output"], values);
    assert!(text.contains(r#""yes""#), "{text}");
}

#[test]
fn what_led_to_the_part_leads_to_its_scope() {
    let text = CHAIN
        .replace(
            "a: {call: n/a, next: b}",
            "b_part: {call: n/a, next: b, on: {after: 1s, do: {goto: b}}}",
        )
        .replace("n/c, next: d", "n/c, as: got, next: [{when: result.more, to: d}, end]");
    let states = &tree(&rewritten(&text, TWO_FAIL))["states"]["r"]["states"];
    assert_eq!(
        states["b_part"],
        json!({"call": "n/a", "next": "b_part2", "on": {"after": "1s", "do": {"goto": "b_part2"}}})
    );
    assert_eq!(states["b_part2"]["result"], "${ got }");
    assert_eq!(
        states["b_part2"]["next"],
        json!([{"when": "result.more", "to": "d"}, "end"])
    );
    refused(&text.replace("as: got,", ""), TWO_FAIL, "give it an `as`");
}

#[test]
fn an_earlier_rule_keeps_its_faults() {
    let text = CHAIN.replace("[{fault: busy,", "[{fault: sold_out, to: end}, {fault: any,");
    let scope = &tree(&rewritten(&text, LAST_FAILS))["states"]["r"];
    assert_eq!(scope["states"]["d"]["on"][0]["fault"], json!(["busy"]));
    assert_eq!(
        scope["on"][1]["when"],
        "!(fault.state in ['d'] && fault.type in ['busy'])"
    );
    refused(
        &text.replace("sold_out,", "busy, when: input.hurry,"),
        LAST_FAILS,
        "an earlier rule",
    );
}

#[test]
fn only_a_last_part_can_be_given_up_alone() {
    let text = CHAIN.replace("{retry: 3}", "undo, skip");
    let story = "a b c d! r? r:undo -c -b -a r:skip";
    assert_eq!(
        (only(&text, story).needless_undos, only(&text, story).needless_calls),
        (3, 0)
    );
    let part = &tree(&rewritten(&text, story))["states"]["r"]["states"]["d_part"];
    assert_eq!(part["on"], json!([{"fault": "busy", "do": ["undo", "skip"]}]));
    refused(&text, "a b c! r? r:undo -b -a r:skip", "`d` would run");
    refused(
        &text.replace("    on:", "    undo: {call: n/all}\n    on:"),
        story,
        "counts on all its work",
    );
    refused(
        &text.replace("skip", "{instead: {call: n/other}}"),
        story,
        "about the whole",
    );
}

#[test]
fn splits_that_would_change_the_meaning_are_refused() {
    refused(
        &CHAIN.replace("n/d", "n/d, cancels: b"),
        TWO_FAIL,
        "the `cancels` of `d` names `b`",
    );
    refused(
        &CHAIN.replace("n/d", "n/d, on: {fault: late, do: {back: b}}"),
        TWO_FAIL,
        "the `back` of `d` names `b`",
    );
    refused(
        &CHAIN.replace("n/c", "n/c, on: {fault: late, do: {back: a}}"),
        TWO_FAIL,
        "the `back` of `c` names `a`",
    );
    refused(
        &CHAIN.replace("a: {call: n/a,", "z: {call: n/z, next: a}\n      a: {place: true,"),
        TWO_FAIL,
        "place",
    );
    refused(
        &CHAIN.replace("next: b", "next: {to: b, threads: 2}"),
        TWO_FAIL,
        "several threads",
    );
    refused(
        &CHAIN
            .replace("n/a,", "n/a, as: v,")
            .replace("busy,", "busy, when: v == null,"),
        LAST_FAILS,
        "reads `v`",
    );
    refused(
        &CHAIN.replace("busy,", "busy, ensures: result != null,"),
        LAST_FAILS,
        "`ensures`",
    );
    refused(
        &CHAIN.replace("[{retry", "[{instead: {call: n/x}}, {retry"),
        LAST_FAILS,
        "`instead`",
    );
}

#[test]
fn a_back_becomes_a_retry_unless_that_differs() {
    let merged = &tree(&rewritten(BACK, GOES_BACK))["states"]["quote_merged"];
    assert_eq!(
        merged["on"],
        json!([{"fault": "busy", "when": "fault.state in ['pay']", "do": [{"retry": 1}]}])
    );
    assert_eq!(merged["states"]["pay"], json!({"call": "n/pay"}));
    refused(
        &BACK.replace("as: price", "as: price, with: '${ price }'"),
        GOES_BACK,
        "keeps `price`",
    );
    refused(
        &BACK.replace("busy,", "busy, when: price > 1,"),
        GOES_BACK,
        "reads `price`",
    );
    refused(
        &BACK.replace("order}]}", "order}]}, {fault: any, to: end}"),
        GOES_BACK,
        "a later rule",
    );
    let skips = BACK.replace("order}]", "order}, skip]");
    assert_eq!(
        tree(&rewritten(&skips, GOES_BACK))["states"]["quote_merged"]["on"][0]["do"][1],
        "skip"
    );
    refused(&format!("{skips}output: '${{ price }}'"), GOES_BACK, "discard `price`");
}

#[test]
fn advice_for_another_definition_is_refused() {
    let advice = only(CHAIN, LAST_FAILS);
    let refusal = |text: &str, advice: &Advice| restructure(&source(text), advice).unwrap_err();
    assert!(refusal(BACK, &advice).contains("no state `d`"));
    assert!(refusal("service: [", &advice).contains("does not pass `check`"));
    assert!(refusal(&CHAIN.replace("busy", "late"), &advice).contains("no rule"));
    assert!(
        refusal(
            CHAIN,
            &Advice {
                scopes: Vec::new(),
                ..advice.clone()
            }
        )
        .contains("no scope")
    );
    assert!(
        refusal(
            CHAIN,
            &Advice {
                states: Vec::new(),
                ..advice
            }
        )
        .contains("no `r`")
    );
}
