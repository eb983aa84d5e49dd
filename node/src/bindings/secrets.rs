//! Takes a service's secrets out of what it answers, since error pages and echoes repeat them.

use super::request::encoded;
use bytes::Bytes;
use selfserv_coordinator::Outcome;
use selfserv_language::data::parse_value;
use selfserv_proto::trace::Fault;
use serde_json::Value;

const REDACTED: &str = "[redacted]";

pub(super) fn redact_text(secrets: &[String], text: &str) -> String {
    let spellings = secrets.iter().flat_map(|secret| [secret.clone(), encoded(secret).to_string()]);
    spellings.fold(text.to_owned(), |text, secret| text.replace(&secret, REDACTED))
}

fn redact_value(secrets: &[String], value: Value) -> Value {
    match value {
        Value::String(text) => redact_text(secrets, &text).into(),
        Value::Array(items) => items.into_iter().map(|item| redact_value(secrets, item)).collect(),
        Value::Object(entries) => {
            entries.into_iter().map(|(key, value)| (redact_text(secrets, &key), redact_value(secrets, value))).collect()
        }
        Value::Number(number) if secrets.contains(&number.to_string()) => REDACTED.into(),
        other => other,
    }
}

pub(super) fn redact(secrets: &[String], outcome: Outcome) -> Outcome {
    if secrets.is_empty() {
        return outcome;
    }
    let json = |json: Bytes| redact_value(secrets, parse_value(&json).unwrap_or_default()).to_string().into();
    outcome.map(json).map_err(|fault| Fault {
        r#type: redact_text(secrets, &fault.r#type),
        message: redact_text(secrets, &fault.message),
        data: json(fault.data),
        ..fault
    })
}
