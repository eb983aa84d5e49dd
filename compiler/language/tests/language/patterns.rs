//! Regular expressions.

use crate::evaluate;
use selfserv_language::data::InputSchema;
use serde_json::json;

#[test]
fn matches_reads_a_pattern_as_re2_does() {
    for (pattern, matching, other) in [
        (r"^\d+$", "123", "١٢٣"),
        (r"^\D$", "٣", "3"),
        (r"^\w+$", "a_1", "é"),
        (r"^\W$", "é", "e"),
        (r"^\s$", "\t", "\u{a0}"),
        (r"^\S$", "\u{b}", " "),
        (r"\bcaf\b", "café", "cafe"),
        (r"f\B", "cafe", "café"),
        (r"\B", "éé", "aéa"),
        (r"^[\d,]+$", "1,2", "１"),
        (r"^[^\w]$", "é", "e"),
        (r"^[^\D]$", "1", "٣"),
        (r"^[\w-.]+$", "a-b.c", "é"),
        (r"^\\d$", r"\d", "1"),
        (r"^[]\d]+$", "]1", "٣"),
        (r"^[[\d]+$", "[1", "]"),
        (r"^[a&&b]$", "&", "c"),
        (r"^[+--]$", ",", "a"),
        (r"^[[:alpha:]\x41-\x{5A}]+$", "aZ", "é"),
        (r"^[\pL-]+\p{^Greek}$", "é-a", "é-α"),
        (r"^\<a\>$", "<a>", "a"),
        (r"^\Q\d.\E$", r"\d.", "1x"),
        (r"^{a}\d{2}$", "{a}12", "a12"),
        (r"(?i)^é.$", "Éß", "e1"),
    ] {
        for call in ["input[0].matches(input[1])", "matches(input[0], input[1])"] {
            assert_eq!(
                evaluate(call, [matching, pattern]),
                Ok(json!(true)),
                "{pattern} on {matching}"
            );
            assert_eq!(
                evaluate(call, [other, pattern]),
                Ok(json!(false)),
                "{pattern} on {other}"
            );
        }
    }
    assert_eq!(
        evaluate(r"input.filter(it, it.matches(r'^\d$'))", ["1", "٣"]),
        Ok(json!(["1"]))
    );
}

#[test]
fn a_faulty_pattern_is_shown_as_it_was_written() {
    for pattern in [r"(\d", "[", "[^", "[a-", "\\", r"\p{", r"[\xé", r"\pé"] {
        let error = evaluate("'a'.matches(input)", pattern).unwrap_err();
        assert!(
            error.contains(&format!("`{pattern}` is not a regular expression: ")),
            "{error}"
        );
    }
    assert!(
        evaluate("input.matches('a')", 1)
            .unwrap_err()
            .contains("needs two strings, not int and string")
    );
}

#[test]
fn a_schema_s_digits_and_word_characters_are_ascii_too() {
    let schema = InputSchema::try_from(json!({"pattern": r"^\d[\w]$"})).unwrap();
    let verdicts = ["\"1a\"", "\"٣a\"", "\"1é\""].map(|input| schema.validate(input.as_bytes()).is_ok());
    assert_eq!(verdicts, [true, false, false]);
}
