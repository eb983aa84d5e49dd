//! Durations and instants, in milliseconds.

const UNITS: [(&str, u64); 5] = [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];
/// A hundred years.
const LONGEST: f64 = 36_525.0 * 86_400_000.0;

/// Reads `250ms`, `1.5s`, `1h 30m` or `7d`.
pub fn parse_duration(text: &str) -> Result<u64, String> {
    let invalid = || format!("`{text}` is not a duration");
    let mut rest = text.trim();
    let mut total = 0.0;
    loop {
        let (number, after) = split_while(rest, |character| character.is_ascii_digit() || character == '.');
        let (unit, after) = split_while(after.trim_start(), char::is_alphabetic);
        let (_, size) = UNITS.iter().find(|(name, _)| *name == unit).ok_or_else(invalid)?;
        total += number.parse::<f64>().map_err(|_| invalid())? * *size as f64;
        rest = after.trim_start();
        if rest.is_empty() {
            break;
        }
    }
    if total > LONGEST {
        return Err(format!("`{text}` is longer than a hundred years"));
    }
    Ok(total.round() as u64)
}

fn split_while(text: &str, wanted: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|character| !wanted(character)).unwrap_or(text.len()))
}

pub fn format_duration(mut milliseconds: u64) -> String {
    let mut parts = Vec::new();
    for (unit, size) in UNITS {
        if milliseconds >= size || (size == 1 && parts.is_empty()) {
            parts.push(format!("{}{unit}", milliseconds / size));
            milliseconds %= size;
        }
    }
    parts.join(" ")
}

/// Reads an RFC 3339 time, or a number of Unix milliseconds.
pub fn parse_instant(value: &serde_json::Value) -> Result<i64, String> {
    let instant = match value {
        serde_json::Value::String(text) => {
            chrono::DateTime::parse_from_rfc3339(text).ok().map(|at| at.timestamp_millis())
        }
        _ => value.as_f64().map(|milliseconds| milliseconds as i64),
    };
    instant.ok_or_else(|| format!("{value:.80} is neither a time like \"2030-01-31T09:00:00Z\" nor Unix milliseconds"))
}
