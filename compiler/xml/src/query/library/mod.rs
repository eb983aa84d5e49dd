//! The `fn:` functions: which there are, and how they take their arguments.

mod numbers;
mod patterns;
mod pictures;
mod sequences;
mod strings;
mod times;

pub use patterns::Pattern;

use super::Outcome;
use super::ast::Expr;
use super::eval::{Focus, Machine, Sequence, check_bytes, one};
use super::value::{Atom, Decimal, Type};

type Body = fn(&mut Call) -> Outcome<Sequence>;

/// Names, the least and most arguments that they take, and what computes them.
/// Those that take one argument or none use the context item for none.
const FUNCTIONS: &[(&str, usize, usize, Body)] = &[
    ("true false position last", 0, 0, sequences::call),
    (
        "data name local-name namespace-uri root has-children",
        0,
        1,
        sequences::call,
    ),
    (
        "boolean not empty exists count reverse head tail unordered distinct-values",
        1,
        1,
        sequences::call,
    ),
    ("zero-or-one one-or-more exactly-one", 1, 1, sequences::call),
    ("trace", 1, 2, sequences::call),
    ("remove index-of deep-equal", 2, 2, sequences::call),
    ("subsequence", 2, 3, sequences::call),
    ("insert-before", 3, 3, sequences::call),
    ("error", 0, 3, sequences::call),
    ("string string-length normalize-space", 0, 1, strings::call),
    (
        "upper-case lower-case string-to-codepoints codepoints-to-string encode-for-uri",
        1,
        1,
        strings::call,
    ),
    ("string-join", 1, 2, strings::call),
    (
        "contains starts-with ends-with substring-before substring-after compare codepoint-equal",
        2,
        2,
        strings::call,
    ),
    ("substring", 2, 3, strings::call),
    ("translate", 3, 3, strings::call),
    ("concat", 2, usize::MAX, strings::call),
    ("tokenize", 1, 3, patterns::call),
    ("matches", 2, 3, patterns::call),
    ("replace", 3, 4, patterns::call),
    ("number", 0, 1, numbers::call),
    ("abs floor ceiling avg min max", 1, 1, numbers::call),
    ("round round-half-to-even sum", 1, 2, numbers::call),
    (
        "format-number format-date format-time format-dateTime",
        2,
        2,
        pictures::call,
    ),
    (
        "current-date current-time current-dateTime implicit-timezone",
        0,
        0,
        times::call,
    ),
    ("dateTime", 2, 2, times::call),
    (
        "adjust-date-to-timezone adjust-time-to-timezone adjust-dateTime-to-timezone",
        1,
        2,
        times::adjust,
    ),
    (
        "year-from-date month-from-date day-from-date timezone-from-date",
        1,
        1,
        times::component,
    ),
    (
        "hours-from-time minutes-from-time seconds-from-time timezone-from-time",
        1,
        1,
        times::component,
    ),
    (
        "year-from-dateTime month-from-dateTime day-from-dateTime timezone-from-dateTime",
        1,
        1,
        times::component,
    ),
    (
        "hours-from-dateTime minutes-from-dateTime seconds-from-dateTime",
        1,
        1,
        times::component,
    ),
    (
        "years-from-duration months-from-duration days-from-duration",
        1,
        1,
        times::component,
    ),
    (
        "hours-from-duration minutes-from-duration seconds-from-duration",
        1,
        1,
        times::component,
    ),
];

const OUTSIDE: &str = "doc doc-available document collection uri-collection unparsed-text unparsed-text-lines \
    unparsed-text-available json-doc environment-variable available-environment-variables transform load-xquery-module";

#[derive(Clone, Copy, Debug)]
pub struct Builtin {
    pub name: &'static str,
    pub defaults_to_context: bool,
    body: Body,
}

impl Builtin {
    pub fn find(name: &str, arity: usize) -> Outcome<Self> {
        let mut all = FUNCTIONS
            .iter()
            .flat_map(|row| row.0.split(' ').map(move |name| (name, row)));
        match all.find(|(known, _)| *known == name) {
            Some((name, &(_, least, most, body))) if (least..=most).contains(&arity) => Ok(Self {
                name,
                defaults_to_context: (least, most) == (0, 1),
                body,
            }),
            Some((_, (_, least, most, _))) => {
                let allowed = match *most {
                    usize::MAX => format!("at least {least}"),
                    most if most == *least => most.to_string(),
                    most => format!("{least} to {most}"),
                };
                Err(format!(
                    "`{name}` is supported with {allowed} argument(s), not with {arity}"
                ))
            }
            None if OUTSIDE.split(' ').any(|it| it == name) => Err(format!(
                "`{name}` is refused, since a query may read nothing but its data"
            )),
            None => Err(format!("the function `{name}` is unknown or not supported")),
        }
    }

    /// One that the parser writes in itself.
    pub fn core(name: &'static str) -> Self {
        Self {
            name,
            defaults_to_context: false,
            body: if name == "string" {
                strings::call
            } else {
                sequences::call
            },
        }
    }

    /// Finds what is wrong with a literal picture before it is used.
    pub fn check(&self, arguments: &[Expr]) -> Outcome<()> {
        match arguments.get(1).and_then(Expr::as_string) {
            Some(picture) if self.name.starts_with("format-") => pictures::check(self.name, picture),
            _ => Ok(()),
        }
    }

    pub fn call(&self, machine: &mut Machine, arguments: Vec<Sequence>, focus: Option<Focus>) -> Outcome<Sequence> {
        let mut call = Call {
            name: self.name,
            machine,
            arguments,
            focus,
        };
        (self.body)(&mut call).map_err(|message| format!("{}(): {message}", self.name))
    }
}

struct Call<'c, 'a> {
    name: &'static str,
    machine: &'c mut Machine<'a>,
    arguments: Vec<Sequence>,
    focus: Option<Focus<'c>>,
}

impl Call<'_, '_> {
    fn has(&self, index: usize) -> bool {
        index < self.arguments.len()
    }

    fn atoms(&mut self, index: usize) -> Outcome<Vec<Atom>> {
        self.machine.atoms(&self.arguments[index])
    }

    /// `None` if the argument is empty or was left out.
    fn optional(&mut self, index: usize, kind: Type) -> Outcome<Option<Atom>> {
        let atom = self
            .machine
            .optional(self.arguments.get(index).map_or(&[], Vec::as_slice))?;
        atom.map(|atom| atom.convert(kind)).transpose()
    }

    fn required(&mut self, index: usize, kind: Type) -> Outcome<Atom> {
        self.optional(index, kind)?
            .ok_or_else(|| format!("argument {} is empty", index + 1))
    }

    fn string(&mut self, index: usize) -> Outcome<String> {
        Ok(self
            .optional(index, Type::String)?
            .map(|atom| atom.to_string())
            .unwrap_or_default())
    }

    fn required_string(&mut self, index: usize) -> Outcome<String> {
        Ok(self.required(index, Type::String)?.to_string())
    }

    fn integer(&mut self, index: usize) -> Outcome<i64> {
        Ok(self
            .required(index, Type::Integer)?
            .exact()
            .map_or(0.0, Decimal::to_double) as i64)
    }

    /// Which indexes the start and length in the second and third arguments select.
    fn window(&mut self) -> Outcome<impl Fn(usize) -> bool + use<>> {
        let has_length = self.has(2);
        let mut rounded = |index| {
            self.required(index, Type::Double)
                .map(|it| (it.double().unwrap_or(0.0) + 0.5).floor())
        };
        let start = rounded(1)?;
        let end = if has_length { start + rounded(2)? } else { f64::INFINITY };
        Ok(move |index| (start..end).contains(&((index + 1) as f64)))
    }

    fn give(&mut self, text: &str) -> Outcome<Sequence> {
        check_bytes(text.len())?;
        self.machine.spend(text.len() / 8).map(|()| one(Atom::string(text)))
    }
}

fn boolean(truth: bool) -> Outcome<Sequence> {
    Ok(one(Atom::Boolean(truth)))
}
