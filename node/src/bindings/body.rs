//! The body of an HTTP request, in the form that its `Content-Type` names.

use super::answer::mapped;
use super::request::{self, text, unfit, value};
use crate::content::{self, Kind};
use crate::mesh::HttpBinding;
use bytes::Bytes;
use http::{HeaderMap, Method};
use selfserv_language::data::{MAX_VALUE_BYTES, Piece, Template, builtin::INPUT, parse_value};
use selfserv_proto::trace::Fault;
use serde_json::Value;

pub(super) fn is_sent(binding: &HttpBinding) -> bool {
    binding.body.is_some() || ![Method::GET, Method::DELETE].contains(&binding.method)
}

pub(super) fn of_call(binding: &HttpBinding, headers: &HeaderMap, request: &Bytes) -> Result<Bytes, Fault> {
    let kind = content::kind(headers);
    let json = match (&binding.body, kind) {
        (Some(Template::Text(pieces)), Kind::Xml | Kind::Html) => return encoded(headers, markup(pieces, request)?),
        (Some(template), _) => mapped(template, INPUT, request)?,
        (None, _) => request.clone(),
    };
    of_value(binding, headers, json)
}

pub(super) fn of_value(binding: &HttpBinding, headers: &HeaderMap, json: Bytes) -> Result<Bytes, Fault> {
    match content::kind(headers) {
        Kind::Form => form(binding, headers, &json),
        Kind::Text | Kind::Xml | Kind::Html => match parse_value(&json) {
            Ok(Value::String(text)) => encoded(headers, text),
            _ => Ok(json),
        },
        Kind::Other => Ok(json),
    }
}

fn form(binding: &HttpBinding, headers: &HeaderMap, json: &Bytes) -> Result<Bytes, Fault> {
    let Ok(Value::Object(fields)) = parse_value(json) else {
        return Err(unfit("a form can be made only from an object"));
    };
    let mut pairs = request::Pairs::new(binding.nesting, content::charset(headers));
    for (name, value) in fields {
        pairs.add_field(&name, value)?;
    }
    Ok(pairs.text.into())
}

/// Values stay values, between tags and in attributes.
fn markup(pieces: &[Piece], request: &Bytes) -> Result<String, Fault> {
    let mut markup = String::new();
    for piece in pieces {
        match piece {
            Piece::Plain(plain) => markup.push_str(plain),
            Piece::Expression(expression) => {
                let value = text(value(&Template::Value(expression.clone()), request)?).unwrap_or("null".into());
                escape_into(&mut markup, &value)?;
            }
        }
        if markup.len() > MAX_VALUE_BYTES {
            return Err(Fault::new(
                "too_large",
                format!("the body would be larger than {} MiB", MAX_VALUE_BYTES >> 20),
            ));
        }
    }
    Ok(markup)
}

fn escape_into(markup: &mut String, text: &str) -> Result<(), Fault> {
    for character in text.chars() {
        match character {
            '&' => markup.push_str("&amp;"),
            '<' => markup.push_str("&lt;"),
            '>' => markup.push_str("&gt;"),
            '"' => markup.push_str("&quot;"),
            // In an attribute, a parser would make a space of each but the first.
            '\'' | '\t' | '\n' | '\r' => markup.push_str(&format!("&#{};", u32::from(character))),
            '\0'..' ' => return Err(unfit("a value has a control character, which XML cannot hold")),
            _ => markup.push(character),
        }
    }
    Ok(())
}

/// In the charset that the headers promise.
fn encoded(headers: &HeaderMap, text: String) -> Result<Bytes, Fault> {
    let Some(label) = content::charset(headers) else {
        return Ok(text.into());
    };
    request::in_charset(&label, &text).map(Bytes::from)
}
