//! Puts a request's values into a URL and headers, where they must stay values.

use super::answer::mapped;
use crate::mesh::HttpBinding;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use selfserv_coordinator::CallOrder;
use selfserv_language::data::{Piece, Template, builtin::INPUT, parse_value};
use selfserv_proto::trace::Fault;
use serde_json::Value;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const MAX_URL_BYTES: usize = 16 << 10;
const MAX_HEADER_BYTES: usize = 64 << 10;

pub(crate) fn encoded(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, RESERVED)
}

fn unfit(what: &str) -> Fault {
    Fault::new("expression", what)
}

fn value(template: &Template, request: &Bytes) -> Result<Value, Fault> {
    match template {
        Template::Literal(value) => Ok(value.clone()),
        _ => Ok(parse_value(&mapped(template, INPUT, request)?).unwrap_or_default()),
    }
}

/// Nothing for null.
fn text(value: Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text),
        other => Some(other.to_string()),
    }
}

/// `name=value`: none for null, and one for each item of a list.
fn pairs(name: &str, value: Value) -> impl Iterator<Item = String> {
    let values = if let Value::Array(items) = value { items } else { vec![value] };
    values.into_iter().filter_map(text).map(move |value| format!("{}={}", encoded(name), encoded(&value)))
}

pub(super) fn form(json: &Bytes) -> Result<Bytes, Fault> {
    let Ok(Value::Object(fields)) = parse_value(json) else {
        return Err(unfit("a form can be made only from an object"));
    };
    let all = fields.iter().flat_map(|(name, value)| pairs(name, value.clone()));
    Ok(all.collect::<Vec<_>>().join("&").into())
}

pub(super) fn url(binding: &HttpBinding, request: &Bytes) -> Result<Uri, Fault> {
    let address = &binding.address;
    if address.pieces.is_empty() && binding.query.is_empty() {
        return Ok(address.fixed.clone());
    }
    let mut url = if address.pieces.is_empty() { address.fixed.to_string() } else { String::new() };
    let mut in_path = Vec::new();
    for piece in &address.pieces {
        match piece {
            Piece::Plain(plain) => url.push_str(plain),
            Piece::Expression(expression) => {
                let part = text(value(&Template::Value(expression.clone()), request)?);
                let part = part.ok_or_else(|| unfit(&format!("`{expression}` is null, and is part of a URL")))?;
                in_path.extend((!url.contains('?')).then_some((url.len(), expression)));
                url += &encoded(&part).to_string();
            }
        }
    }
    // No encoding helps here, since servers resolve `%2E%2E` too.
    for (at, expression) in in_path {
        let segment = url[url[..at].rfind('/').map_or(0, |slash| slash + 1)..].split(['/', '?']).next();
        if let Some(segment @ ("" | "." | "..")) = segment {
            return Err(unfit(&format!(
                "`{expression}` makes a part of the path \"{segment}\", which would lead elsewhere"
            )));
        }
    }
    for (name, template) in &binding.query {
        for pair in pairs(name, value(template, request)?) {
            url.push(if url.contains('?') { '&' } else { '?' });
            url += &pair;
        }
    }
    if url.len() > MAX_URL_BYTES {
        return Err(Fault::new("too_large", format!("the URL would be longer than {} KiB", MAX_URL_BYTES >> 10)));
    }
    url.trim().parse().map_err(|_| unfit("the request does not make a URL"))
}

pub(super) fn traceparent(order: &CallOrder) -> String {
    traceparent_in(&order.trace_id, order.span, order.is_sampled)
}

pub(crate) fn traceparent_in(trace_id: &[u8], span: u64, is_sampled: bool) -> String {
    let trace = <[u8; 16]>::try_from(trace_id).map_or(1, u128::from_be_bytes);
    format!("00-{trace:032x}-{:016x}-{:02x}", span.max(1), u8::from(is_sampled))
}

/// Adds the binding's own, and those that every call has.
pub(super) fn add_headers(
    headers: &mut HeaderMap,
    own: &[(HeaderName, Template)],
    order: &CallOrder,
) -> Result<(), Fault> {
    let mut add = |name: HeaderName, text: &str, is_sensitive: bool| {
        if text.len() > MAX_HEADER_BYTES {
            let message = format!("the header `{name}` would be longer than {} KiB", MAX_HEADER_BYTES >> 10);
            return Err(Fault::new("too_large", message));
        }
        let mut value = HeaderValue::from_bytes(text.as_bytes())
            .map_err(|_| unfit(&format!("the header `{name}` would have a line break or a control character")))?;
        value.set_sensitive(is_sensitive);
        headers.insert(name, value);
        Ok(())
    };
    for (name, template) in own {
        text(value(template, &order.request)?).map_or(Ok(()), |text| add(name.clone(), &text, true))?;
    }
    add(const { HeaderName::from_static("idempotency-key") }, &order.idempotency_key, false)?;
    add(const { HeaderName::from_static("traceparent") }, &traceparent(order), false)?;
    order.undoes.iter().try_for_each(|key| add(const { HeaderName::from_static("selfserv-undoes") }, key, false))
}
