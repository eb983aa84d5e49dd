//! JSON numbers with more digits than a 64-bit integer or a double holds, which parsing would round.

use super::parse_value;
use serde_json::Value;

/// Any number of up to this many digits comes back from a double as it was.
const SAFE_DIGITS: usize = 15;
/// A larger exponent is left as it is, so that a short text cannot grow into a long one.
const MAX_WRITTEN_OUT: i64 = 40;

/// Like [`parse_value`], but a number that would be rounded becomes text with its digits.
pub fn parse_exact(json: &[u8]) -> Result<Value, String> {
    let rounded = parse_value(json)?;
    quoted(json).map_or(Ok(rounded), |quoted| parse_value(&quoted))
}

/// Only for valid JSON is the answer of any meaning.
pub fn has_long_numbers(json: &[u8]) -> bool {
    quoted(json).is_some()
}

/// With no white space, and every digit.
pub(super) fn compact(json: &[u8]) -> Result<String, String> {
    let rounded = parse_value(json)?;
    let Some(quoted) = quoted(json) else {
        return Ok(rounded.to_string());
    };
    let mut text = String::with_capacity(json.len());
    write(&rounded, &parse_value(&quoted)?, &mut text);
    Ok(text)
}

/// The two have the same shape, and differ only where a number has been quoted.
fn write(rounded: &Value, exact: &Value, text: &mut String) {
    match (rounded, exact) {
        (Value::Number(_), Value::String(digits)) => text.push_str(digits),
        (Value::Array(rounded), Value::Array(exact)) => {
            text.push('[');
            for (index, (rounded, exact)) in rounded.iter().zip(exact).enumerate() {
                if index > 0 {
                    text.push(',');
                }
                write(rounded, exact, text);
            }
            text.push(']');
        }
        (Value::Object(rounded), Value::Object(exact)) => {
            text.push('{');
            for (index, ((name, rounded), exact)) in rounded.iter().zip(exact.values()).enumerate() {
                if index > 0 {
                    text.push(',');
                }
                text.push_str(&format!("{}:", Value::from(name.as_str())));
                write(rounded, exact, text);
            }
            text.push('}');
        }
        _ => text.push_str(&rounded.to_string()),
    }
}

/// The same text with its long numbers in quotes. Nothing if it has none.
fn quoted(json: &[u8]) -> Option<Vec<u8>> {
    let mut quoted = Vec::new();
    let mut copied = 0;
    let mut at = 0;
    let mut in_text = false;
    while let Some(byte) = json.get(at) {
        let start = at;
        at += 1;
        match (in_text, byte) {
            (true, b'\\') => at += 1,
            (_, b'"') => in_text = !in_text,
            (false, b'-' | b'0'..=b'9') => {
                at += json[at..]
                    .iter()
                    .take_while(|byte| byte.is_ascii_digit() || b".eE+-".contains(byte))
                    .count();
                if let Some(digits) = std::str::from_utf8(&json[start..at]).ok().and_then(spelling_if_long) {
                    quoted.extend([&json[copied..start], b"\"", digits.as_bytes(), b"\""].concat());
                    copied = at;
                }
            }
            _ => {}
        }
    }
    (copied > 0).then(|| [&quoted, &json[copied..]].concat())
}

/// As XML Schema's decimals and integers are written: with no exponent, and no zeros after the last decimal.
fn spelling_if_long(number: &str) -> Option<String> {
    let is_short = number.len() <= SAFE_DIGITS && !number.contains(['e', 'E']);
    if is_short || number.parse::<i64>().is_ok() || number.parse::<u64>().is_ok() {
        return None;
    }
    let (digits, point) = significant(number)?;
    if digits.is_empty() || significant(&format!("{:e}", number.parse::<f64>().ok()?))?.0 == digits {
        return None;
    }
    let sign = if number.starts_with('-') { "-" } else { "" };
    let length = digits.len() as i64;
    let zeros = |count: i64| "0".repeat(count as usize);
    Some(match point {
        _ if !(-MAX_WRITTEN_OUT..=length + MAX_WRITTEN_OUT).contains(&point) => number.into(),
        ..=0 => format!("{sign}0.{}{digits}", zeros(-point)),
        _ if point >= length => format!("{sign}{digits}{}", zeros(point - length)),
        _ => format!("{sign}{}.{}", &digits[..point as usize], &digits[point as usize..]),
    })
}

/// Its digits with no zeros at either end, and after how many of them the point comes.
fn significant(number: &str) -> Option<(String, i64)> {
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let mantissa = mantissa.trim_start_matches('-');
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let all = [whole, fraction].concat();
    let digits = all.trim_start_matches('0');
    let point = (digits.len() as i64 - fraction.len() as i64).checked_add(exponent.parse().ok()?)?;
    Some((digits.trim_end_matches('0').into(), point))
}
