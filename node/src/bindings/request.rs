//! Puts a request's values into a URL and headers, where they must stay values.

use super::answer::mapped;
use crate::content;
use crate::mesh::{HttpBinding, Nesting};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode, utf8_percent_encode};
use selfserv_coordinator::CallOrder;
use selfserv_language::data::{Piece, Template, builtin::INPUT, parse_value};
use selfserv_proto::trace::Fault;
use serde_json::Value;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const MAX_URL_BYTES: usize = 16 << 10;
const MAX_HEADER_BYTES: usize = 64 << 10;
/// A name is repeated for each value under it, so a small request can make a large form.
const MAX_FORM_BYTES: usize = 16 << 20;
const MAX_NAME_BYTES: usize = 256;
const USER_AGENT: &str = concat!("selfserv/", env!("CARGO_PKG_VERSION"));

pub(crate) fn encoded(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, RESERVED)
}

pub(super) fn unfit(what: &str) -> Fault {
    Fault::new("expression", what)
}

pub(super) fn in_charset(label: &str, text: &str) -> Result<Vec<u8>, Fault> {
    let encoding = content::encoding_named(label).filter(|encoding| encoding.output_encoding() == *encoding);
    let encoding = encoding.ok_or_else(|| unfit(&format!("a body cannot be sent in the charset `{label:.40}`")))?;
    // Browsers take ASCII and Latin-1 for Windows-1252, and so does the library. A service may not.
    let highest = match label {
        _ if label.contains("ascii") => '\x7f',
        _ if encoding == encoding_rs::WINDOWS_1252 && !label.contains("1252") => '\u{ff}',
        _ => char::MAX,
    };
    match encoding.encode(text) {
        (bytes, _, false) if text.chars().all(|character| character <= highest) => Ok(bytes.into()),
        _ => Err(unfit(&format!("the body has a character that {label:.40} lacks"))),
    }
}

pub(super) fn value(template: &Template, request: &Bytes) -> Result<Value, Fault> {
    match template {
        Template::Literal(value) => Ok(value.clone()),
        _ => Ok(parse_value(&mapped(template, INPUT, request)?).unwrap_or_default()),
    }
}

/// Nothing for null.
pub(super) fn text(value: Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text),
        other => Some(other.to_string()),
    }
}

/// `name=value&…`, for a form or a query. Null gives no pair.
pub(super) struct Pairs {
    nesting: Nesting,
    /// UTF-8 if there is none.
    charset: Option<String>,
    pub text: String,
}

impl Pairs {
    pub fn new(nesting: Nesting, charset: Option<String>) -> Self {
        Self {
            nesting,
            charset,
            text: String::new(),
        }
    }

    /// For a name that comes from data, and so must not reach into another field.
    pub fn add_field(&mut self, name: &str, value: Value) -> Result<(), Fault> {
        self.check_name(name)?;
        self.add(name, value)
    }

    fn check_name(&self, name: &str) -> Result<(), Fault> {
        if self.nesting == Nesting::Brackets
            && (!(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(['[', ']']))
        {
            return Err(unfit(&format!(
                "with `nesting: brackets`, a field's name has 1 to {MAX_NAME_BYTES} bytes and no bracket"
            )));
        }
        Ok(())
    }

    fn add(&mut self, name: &str, value: Value) -> Result<(), Fault> {
        match (self.nesting, value) {
            (Nesting::Json, Value::Array(items)) => items.into_iter().try_for_each(|item| self.push(name, item)),
            (Nesting::Brackets, Value::Array(items)) => items
                .into_iter()
                .enumerate()
                .try_for_each(|(index, item)| self.add(&format!("{name}[{index}]"), item)),
            (Nesting::Brackets, Value::Object(fields)) => fields.into_iter().try_for_each(|(key, field)| {
                self.check_name(&key)?;
                self.add(&format!("{name}[{key}]"), field)
            }),
            (_, value) => self.push(name, value),
        }
    }

    fn push(&mut self, name: &str, value: Value) -> Result<(), Fault> {
        let Some(value) = text(value) else { return Ok(()) };
        let separator = if self.text.is_empty() { "" } else { "&" };
        let spelt = |text: &str| match &self.charset {
            Some(label) => in_charset(label, text).map(|bytes| percent_encode(&bytes, RESERVED).to_string()),
            None => Ok(encoded(text).to_string()),
        };
        self.text += &format!("{separator}{}={}", spelt(name)?, spelt(&value)?);
        if self.text.len() > MAX_FORM_BYTES {
            return Err(Fault::new(
                "too_large",
                format!("the fields would be larger than {} MiB", MAX_FORM_BYTES >> 20),
            ));
        }
        Ok(())
    }
}

pub(super) fn url(binding: &HttpBinding, request: &Bytes) -> Result<Uri, Fault> {
    let address = &binding.address;
    if address.pieces.is_empty() && binding.query.is_empty() {
        return Ok(address.fixed.clone());
    }
    let mut url = if address.pieces.is_empty() {
        address.fixed.to_string()
    } else {
        String::new()
    };
    let mut in_path = Vec::new();
    for piece in &address.pieces {
        match piece {
            Piece::Plain(plain) => url.push_str(plain),
            Piece::Expression(expression) => {
                let part = text(value(&Template::Value(expression.clone()), request)?);
                let part = part.ok_or_else(|| unfit(&format!("`{expression}` is null, and is part of a URL")))?;
                if !url.contains('?') {
                    in_path.push((url.len(), expression));
                }
                url += &encoded(&part).to_string();
            }
        }
    }
    // No encoding helps here, since servers resolve `%2E%2E` too.
    for (at, expression) in in_path {
        let segment = url[url[..at].rfind('/').map_or(0, |slash| slash + 1)..]
            .split(['/', '?'])
            .next();
        if let Some(segment @ ("" | "." | "..")) = segment {
            return Err(unfit(&format!(
                "`{expression}` makes a part of the path \"{segment}\", which would lead elsewhere"
            )));
        }
    }
    let mut query = Pairs::new(binding.nesting, None);
    for (name, template) in &binding.query {
        query.add(name, value(template, request)?)?;
    }
    if !query.text.is_empty() {
        url.push(if url.contains('?') { '&' } else { '?' });
        url += &query.text;
    }
    if url.len() > MAX_URL_BYTES {
        return Err(Fault::new(
            "too_large",
            format!("the URL would be longer than {} KiB", MAX_URL_BYTES >> 10),
        ));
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
            let message = format!(
                "the header `{name}` would be longer than {} KiB",
                MAX_HEADER_BYTES >> 10
            );
            return Err(Fault::new("too_large", message));
        }
        let mut value = HeaderValue::from_bytes(text.as_bytes()).map_err(|_| {
            unfit(&format!(
                "the header `{name}` would have a line break or a control character"
            ))
        })?;
        value.set_sensitive(is_sensitive);
        headers.insert(name, value);
        Ok(())
    };
    add(http::header::USER_AGENT, USER_AGENT, false)?;
    for (name, template) in own {
        text(value(template, &order.request)?).map_or(Ok(()), |text| add(name.clone(), &text, true))?;
    }
    add(
        const { HeaderName::from_static("idempotency-key") },
        &order.idempotency_key,
        false,
    )?;
    add(
        const { HeaderName::from_static("traceparent") },
        &traceparent(order),
        false,
    )?;
    order
        .undoes
        .iter()
        .try_for_each(|key| add(const { HeaderName::from_static("selfserv-undoes") }, key, false))
}
