//! Takes a service's secrets out of what it answers, since error pages and echoes repeat them.

use bytes::Bytes;
use selfserv_coordinator::{CallOrder, Outcome, REDACTED};
use selfserv_language::data::parse_value;
use selfserv_proto::trace::Fault;
use serde_json::Value;
use std::collections::BTreeSet;

/// How many bytes at the start of `text` spell this one, as it is or as a URL or a quoted string would have it.
fn spellings(byte: u8, text: &[u8]) -> impl Iterator<Item = usize> {
    let digit = |at: usize| char::from(*text.get(at)?).to_digit(16);
    let escaped = match byte {
        b'\n' => b'n',
        b'\r' => b'r',
        b'\t' => b't',
        other => other,
    };
    let is_encoded =
        text.first() == Some(&b'%') && digit(1).zip(digit(2)) == Some(((byte >> 4).into(), (byte & 15).into()));
    let is_plain = text
        .first()
        .is_some_and(|first| *first == byte || (byte, *first) == (b' ', b'+'));
    [(3, is_encoded), (2, text.starts_with(&[b'\\', escaped])), (1, is_plain)]
        .into_iter()
        .filter(|it| it.1)
        .map(|it| it.0)
}

/// The length of the secret's longest spelling at the start of `text`.
fn spelt(secret: &str, text: &[u8]) -> Option<usize> {
    spellings(*secret.as_bytes().first()?, text).next()?;
    let ends = secret.bytes().try_fold(BTreeSet::from([0]), |ends, byte| {
        let further = ends
            .into_iter()
            .flat_map(|end| spellings(byte, &text[end..]).map(move |length| end + length));
        Some(further.collect::<BTreeSet<usize>>()).filter(|ends| !ends.is_empty())
    });
    ends?.pop_last()
}

pub(super) fn redact_text(secrets: &[String], text: &str) -> String {
    let mut kept = Vec::with_capacity(text.len());
    let mut rest = text.as_bytes();
    while let Some(first) = rest.first() {
        let length = secrets.iter().find_map(|secret| spelt(secret, rest));
        kept.extend(length.map_or(std::slice::from_ref(first), |_| REDACTED.as_bytes()));
        rest = &rest[length.unwrap_or(1)..];
    }
    String::from_utf8_lossy(&kept).into()
}

/// Also takes out the request's secret fields.
pub(super) fn for_log(secrets: &[String], order: &CallOrder, text: &str) -> String {
    redact_text(&[secrets, &order.hidden].concat(), text)
}

fn redact_value(secrets: &[String], value: Value) -> Value {
    match value {
        Value::String(text) => redact_text(secrets, &text).into(),
        Value::Array(items) => items.into_iter().map(|item| redact_value(secrets, item)).collect(),
        Value::Object(entries) => entries
            .into_iter()
            .map(|(key, value)| (redact_text(secrets, &key), redact_value(secrets, value)))
            .collect(),
        Value::Number(number) if secrets.contains(&number.to_string()) => REDACTED.into(),
        other => other,
    }
}

pub(super) fn redact(secrets: &[String], outcome: Outcome) -> Outcome {
    if secrets.is_empty() {
        return outcome;
    }
    let json = |json: Bytes| {
        redact_value(secrets, parse_value(&json).unwrap_or_default())
            .to_string()
            .into()
    };
    outcome.map(json).map_err(|fault| Fault {
        r#type: redact_text(secrets, &fault.r#type),
        message: redact_text(secrets, &fault.message),
        data: json(fault.data),
        ..fault
    })
}

#[test]
fn a_secret_is_found_however_a_url_or_a_quoted_string_spells_it() {
    let secrets = ["ab+c/d= é".to_owned(), "q\"\\\\%25\nz".to_owned()];
    for spelling in [
        "ab+c/d= é",
        "ab%2Bc/d%3d+%C3%a9",
        r"ab+c\/d= é",
        r#"q\"\\\\%25\nz"#,
        "q%22%5C%5c%2525%0Az",
    ] {
        assert_eq!(
            redact_text(&secrets, &format!("é{spelling}, {spelling}")),
            "é[redacted], [redacted]"
        );
    }
    assert_eq!(redact_text(&secrets, "ab+c/d=é %"), "ab+c/d=é %");
}
