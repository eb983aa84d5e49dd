//! The parts of a condition, and their CEL. YAWL has only text and types it by its looks, so the CEL converts each
//! variable to the type that its place calls for.

use selfserv_language::rule_set::CASE;

/// A cause and a hint.
pub(super) type Problem = (String, &'static str);

/// Words that CEL would not take for a variable.
const RESERVED: &str = "as break const continue else false for function if import in let loop namespace null package \
    return true var void while bool bytes double dyn int list map null_type optional string type uint case";
/// Gives equal values for what YAWL takes as equal.
const BY_LOOKS: &str = "string(v).matches('^[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]+)?$') ? double(v) : \
    string(v).matches('^(?i:true|false)$') ? string(v).lowerAscii() : v";

pub(super) enum Term {
    /// A variable if the case has one of that name, and otherwise text.
    Word(String),
    Text(String),
    Flag(bool),
    Number(Cel),
    Truth(Cel),
}

pub(super) struct Cel(String, Binding);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Binding {
    Or,
    And,
    Comparison,
    Sum,
    Product,
    Sign,
    Whole,
}

impl Cel {
    fn whole(text: String) -> Self {
        Self(text, Binding::Whole)
    }

    fn bracketed_if(self, is_needed: bool) -> String {
        if is_needed { format!("({})", self.0) } else { self.0 }
    }

    fn join(self, operator: &str, binding: Binding, right: Self) -> Self {
        let is_loose = (self.1 < binding, right.1 <= binding);
        Self(
            format!(
                "{} {operator} {}",
                self.bracketed_if(is_loose.0),
                right.bracketed_if(is_loose.1)
            ),
            binding,
        )
    }

    fn after(self, operator: &str) -> Self {
        let is_loose = self.1 < Binding::Whole;
        Self(format!("{operator}{}", self.bracketed_if(is_loose)), Binding::Sign)
    }
}

impl Term {
    pub fn word(word: &str) -> Self {
        word.to_lowercase()
            .parse()
            .map_or_else(|_| Self::Word(word.into()), Self::Flag)
    }

    pub fn number(number: f64) -> Self {
        Self::Number(Cel::whole(format!("{number:?}")))
    }

    pub fn extreme(function: &str) -> Self {
        Self::Number(Cel::whole(format!("math.{function}(double(x), double(y))")))
    }

    pub fn negated(self) -> Result<Self, Problem> {
        Ok(Self::Truth(self.into_truth()?.after("!")))
    }

    pub fn signed(self, sign: &str) -> Result<Self, Problem> {
        self.into_number()
            .map(|number| Self::Number(if sign == "-" { number.after(sign) } else { number }))
    }

    pub fn into_condition(self) -> Result<String, Problem> {
        Ok(self.into_truth()?.0)
    }

    pub fn apply(left: Self, operator: &str, right: Self) -> Result<Self, Problem> {
        Ok(match operator {
            "&" => Self::Truth(left.into_truth()?.join("&&", Binding::And, right.into_truth()?)),
            "|" => Self::Truth(left.into_truth()?.join("||", Binding::Or, right.into_truth()?)),
            "=" => Self::Truth(equality(left, "==", right)?),
            "!=" => Self::Truth(equality(left, "!=", right)?),
            "+" | "-" => Self::Number(left.into_number()?.join(operator, Binding::Sum, right.into_number()?)),
            "*" | "/" => Self::Number(
                left.into_number()?
                    .join(operator, Binding::Product, right.into_number()?),
            ),
            _ => Self::Truth(
                left.into_number()?
                    .join(operator, Binding::Comparison, right.into_number()?),
            ),
        })
    }

    fn into_number(self) -> Result<Cel, Problem> {
        match self {
            Self::Number(number) => Ok(number),
            Self::Word(name) => Ok(Cel::whole(format!("double({})", variable(&name)))),
            other => Err(other.misplaced("a number")),
        }
    }

    fn into_truth(self) -> Result<Cel, Problem> {
        match self {
            Self::Truth(truth) => Ok(truth),
            Self::Flag(flag) => Ok(Cel::whole(flag.to_string())),
            word @ Self::Word(_) => equality(word, "==", Self::Flag(true)),
            other => Err(other.misplaced("true or false")),
        }
    }

    fn misplaced(&self, expected: &str) -> Problem {
        let found = match self {
            Self::Word(_) | Self::Text(_) => "text",
            Self::Number(_) => "a number",
            Self::Flag(_) | Self::Truth(_) => "true or false",
        };
        let hint = "compare like with like; text has only `=` and `!=`, and a number has no quotes";
        (format!("this condition has {found} where it needs {expected}"), hint)
    }
}

fn equality(left: Term, operator: &str, right: Term) -> Result<Cel, Problem> {
    use Term::{Flag, Number, Text, Truth, Word};
    let lowered = |name: &str| format!("string({}).lowerAscii()", variable(name));
    let (left, right) = match (left, right) {
        (Word(name), Word(other)) | (Word(other), Word(name)) if name == "trigger" => (name, field_or_text(&other)),
        (Word(left), Word(right)) => {
            let both = format!("[{}, {}]", field_or_text(&left), field_or_text(&right));
            (format!("{both}.map(v, {BY_LOOKS}).distinct().size()"), "1".into())
        }
        (Word(name), Text(text)) | (Text(text), Word(name)) => {
            let may_be_typed = text.parse::<f64>().is_ok() || text.parse::<bool>().is_ok();
            (
                if may_be_typed {
                    format!("string({})", variable(&name))
                } else {
                    variable(&name)
                },
                literal(&text),
            )
        }
        (Text(left), Text(right)) => (literal(&left), literal(&right)),
        (Word(name), Flag(flag)) | (Flag(flag), Word(name)) => (lowered(&name), format!("'{flag}'")),
        (Word(name), Truth(truth)) | (Truth(truth), Word(name)) => (lowered(&name), format!("string({})", truth.0)),
        (left @ Number(_), right) | (left, right @ Number(_)) => {
            return Ok(left
                .into_number()?
                .join(operator, Binding::Comparison, right.into_number()?));
        }
        (left, right) => {
            return Ok(left
                .into_truth()?
                .join(operator, Binding::Comparison, right.into_truth()?));
        }
    };
    Ok(Cel(format!("{left} {operator} {right}"), Binding::Comparison))
}

fn is_identifier(name: &str) -> bool {
    name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_') && !RESERVED.split(' ').any(|word| word == name)
}

/// Null if the case lacks it.
fn variable(name: &str) -> String {
    if is_identifier(name) {
        name.into()
    } else {
        format!("{CASE}[?{}].orValue(null)", quoted(name))
    }
}

fn field_or_text(word: &str) -> String {
    format!("{CASE}[?{}].orValue({})", quoted(word), literal(word))
}

fn literal(text: &str) -> String {
    // This is YAWL's word for empty text.
    quoted(if text == "nodata" { "" } else { text })
}

fn quoted(text: &str) -> String {
    let spell = |character: char| match character {
        '\\' | '\'' => format!("\\{character}"),
        _ if character.is_control() => format!("\\u{:04x}", u32::from(character)),
        _ => character.into(),
    };
    format!("'{}'", text.chars().map(spell).collect::<String>())
}
