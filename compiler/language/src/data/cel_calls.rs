//! Calls that are bound to fail. They may never be reached, so `check` only warns of them.

use super::cel_functions::{TIME_ACCESSORS, refusal_of};
use cel::common::ast::{CallExpr, Expr, LiteralValue};
use std::ops::RangeInclusive;

/// A call of a function that exists, as it was written.
#[derive(Debug)]
pub(super) struct WrittenCall {
    /// With its namespace, as in `math.abs`.
    pub name: String,
    is_method: bool,
    arguments: usize,
    /// Its last argument, if that is a literal string.
    last_text: Option<String>,
}

impl WrittenCall {
    pub fn new(name: String, is_method: bool, call: &CallExpr) -> Self {
        let last_text = match call.args.last().map(|last| &last.expr) {
            Some(Expr::Literal(LiteralValue::String(text))) => Some(text.inner().to_owned()),
            _ => None,
        };
        Self {
            name,
            is_method,
            arguments: call.args.len(),
            last_text,
        }
    }

    /// Why it cannot succeed, if it cannot.
    pub fn flaw(&self) -> Option<String> {
        let allowed = if self.is_method {
            arguments_of_method(&self.name)
        } else {
            arguments_of_function(&self.name)
        }?;
        if allowed.contains(&self.arguments) {
            return refusal_of(&self.name, self.last_text.as_ref()?);
        }
        let expected = match (*allowed.start(), *allowed.end()) {
            (0, 0) => "no arguments".into(),
            (1, 1) => "1 argument".into(),
            (least, most) if least == most => format!("{least} arguments"),
            (least, most) => format!("{least} or {most} arguments"),
        };
        let dot = if self.is_method { "." } else { "" };
        Some(format!(
            "`{dot}{}()` takes {expected}, not {}",
            self.name, self.arguments
        ))
    }
}

/// The library does not say how many arguments its functions take.
fn arguments_of_function(name: &str) -> Option<RangeInclusive<usize>> {
    match name {
        "optional.none" => Some(0..=0),
        "bool"
        | "bytes"
        | "double"
        | "duration"
        | "dyn"
        | "int"
        | "size"
        | "string"
        | "timestamp"
        | "type"
        | "uint"
        | "base64.decode"
        | "base64.encode"
        | "lists.range"
        | "strings.quote"
        | "optional.of"
        | "optional.ofNonZeroValue"
        | "math.abs"
        | "math.bitNot"
        | "math.ceil"
        | "math.floor"
        | "math.isFinite"
        | "math.isInf"
        | "math.isNaN"
        | "math.round"
        | "math.sign"
        | "math.sqrt"
        | "math.trunc" => Some(1..=1),
        "matches" | "math.bitAnd" | "math.bitOr" | "math.bitShiftLeft" | "math.bitShiftRight" | "math.bitXor" => {
            Some(2..=2)
        }
        _ => None,
    }
}

fn arguments_of_method(name: &str) -> Option<RangeInclusive<usize>> {
    match name {
        "distinct" | "hasValue" | "lowerAscii" | "reverse" | "size" | "sort" | "trim" | "upperAscii" | "value" => {
            Some(0..=0)
        }
        "flatten" | "join" => Some(0..=1),
        "charAt" | "contains" | "endsWith" | "format" | "matches" | "or" | "orValue" | "startsWith" => Some(1..=1),
        "indexOf" | "lastIndexOf" | "split" | "substring" => Some(1..=2),
        "slice" => Some(2..=2),
        "replace" => Some(2..=3),
        _ if TIME_ACCESSORS.contains(&name) => Some(0..=1),
        _ => None,
    }
}
