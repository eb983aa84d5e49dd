//! When a `wait` ends. Coordinators and the reference interpreter both ask here, so they agree.

use crate::data::{Template, is_negative_duration, parse_duration, parse_instant};
use crate::tables::Pause;
use serde_json::Value;

impl Pause {
    /// `value` is what its template gave, and `since` is when it began. An error is the fault `expression`.
    pub fn end(&self, value: &Value, since: i64) -> Result<i64, String> {
        match (self, value) {
            // An imported timer has worked out milliseconds, so there is no doubt about their unit.
            (Self::Until(Template::Value(timer)), Value::Number(end)) if timer.is_mapping() => {
                end.as_i64().ok_or_else(|| format!("{end} is not a time"))
            }
            (Self::Until(_), _) => parse_instant(value),
            (Self::For(_), Value::String(text)) if is_negative_duration(text) => Ok(since),
            (Self::For(_), Value::String(text)) => Ok(since.saturating_add_unsigned(parse_duration(text)?)),
            (Self::For(_), _) => Err(format!(
                "`wait` needs a duration such as \"30s\", not {:.80}",
                value.to_string()
            )),
        }
    }
}
