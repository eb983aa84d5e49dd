//! Parses the worklet service's conditions, with its own precedence: `&` and `|` are equal, and a `!` at the start
//! negates all up to the closing bracket.

use super::term::{Problem, Term};
use selfserv_language::data::Expression;
use selfserv_language::rule_set::Kind;

const MAX_CONDITION_BYTES: usize = 2048;
const MAX_BRACKETS: usize = 16;
/// From the loosest to the tightest.
const OPERATORS: [&[&str]; 5] = [
    &["&", "|"],
    &["=", "!="],
    &["<", "<=", ">", ">="],
    &["+", "-"],
    &["*", "/"],
];
const SHORTEN: &str = "split it over a rule and its exceptions";

/// The same condition in CEL.
pub(super) fn translate(condition: &str, kind: Kind) -> Result<String, Problem> {
    if condition.starts_with(['{', '/']) {
        return Err((
            "a condition in XQuery is not supported".into(),
            "compare variables, as in `Age > 17 & Sex = \"F\"`",
        ));
    }
    if condition.len() > MAX_CONDITION_BYTES {
        return Err((
            format!("this condition is longer than {MAX_CONDITION_BYTES} bytes"),
            SHORTEN,
        ));
    }
    let mut parser = Parser {
        rest: condition,
        kind,
        brackets: 0,
        is_obscure: false,
    };
    let mut cel = parser.group()?.into_condition()?;
    parser.expect("")?;
    if parser.is_obscure {
        cel = format!(
            "// {}\n{cel}",
            condition.split_whitespace().collect::<Vec<_>>().join(" ")
        );
    }
    match Expression::parse(&cel) {
        Ok(_) => Ok(cel),
        Err(error) => Err((
            format!("this condition is too large for CEL: {}", error.message),
            SHORTEN,
        )),
    }
}

struct Parser<'a> {
    rest: &'a str,
    kind: Kind,
    brackets: usize,
    /// The CEL is hard to read, so the original goes before it as a comment.
    is_obscure: bool,
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

impl<'a> Parser<'a> {
    /// The next token, which is empty at the end.
    fn peek(&self) -> &'a str {
        let rest = self.rest.trim_start();
        let run = |is_in: fn(char) -> bool| rest.find(|it| !is_in(it)).unwrap_or(rest.len());
        let length = match rest.chars().next() {
            None => 0,
            Some('"') => rest[1..].find('"').map_or(1, |at| at + 2),
            Some('0'..='9' | '.') => run(|it| it.is_ascii_digit() || it == '.'),
            Some(first) if is_in_word(first) => run(is_in_word),
            Some('<' | '>' | '!') if rest[1..].starts_with('=') => 2,
            Some(first) => first.len_utf8(),
        };
        &rest[..length]
    }

    fn take(&mut self, among: &[&str]) -> Option<&'a str> {
        among.contains(&self.peek()).then(|| self.next())
    }

    fn next(&mut self) -> &'a str {
        let token = self.peek();
        self.rest = &self.rest.trim_start()[token.len()..];
        token
    }

    fn expect(&mut self, token: &str) -> Result<(), Problem> {
        Some(self.next())
            .filter(|found| *found != token)
            .map_or(Ok(()), |found| Err(unexpected(found)))
    }

    fn group(&mut self) -> Result<Term, Problem> {
        if self.take(&["!"]).is_some() {
            self.chain(0)?.negated()
        } else {
            self.chain(0)
        }
    }

    fn chain(&mut self, level: usize) -> Result<Term, Problem> {
        let Some(operators) = OPERATORS.get(level) else {
            return self.signed();
        };
        let mut left = self.chain(level + 1)?;
        while let Some(operator) = self.take(operators) {
            let right = self.chain(level + 1)?;
            self.is_obscure |= level == 1 && matches!((&left, &right), (Term::Word(_), Term::Word(_)));
            left = Term::apply(left, operator, right)?;
        }
        Ok(left)
    }

    fn signed(&mut self) -> Result<Term, Problem> {
        match self.take(&["+", "-"]) {
            Some(sign) => self.operand()?.signed(sign),
            None => self.operand(),
        }
    }

    fn operand(&mut self) -> Result<Term, Problem> {
        let token = self.next();
        match token.chars().next() {
            Some('(') if self.brackets == MAX_BRACKETS => Err((
                format!("this condition has over {MAX_BRACKETS} levels of brackets"),
                SHORTEN,
            )),
            Some('(') => {
                self.brackets += 1;
                let inner = self.group()?;
                self.brackets -= 1;
                self.expect(")").map(|()| inner)
            }
            Some('"') if token.len() > 1 => Ok(Term::Text(token[1..token.len() - 1].into())),
            Some('0'..='9' | '.') => token
                .parse()
                .ok()
                .filter(|it: &f64| it.is_finite())
                .map(Term::number)
                .ok_or_else(|| unexpected(token)),
            Some(first) if is_in_word(first) && self.take(&["("]).is_some() => self.call(token),
            Some(first) if is_in_word(first) => Ok(Term::word(token)),
            _ => Err(unexpected(token)),
        }
    }

    fn call(&mut self, name: &str) -> Result<Term, Problem> {
        let (arguments, rest) = self.rest.split_once(')').ok_or_else(|| unexpected(""))?;
        self.rest = rest;
        let arguments: Vec<&str> = arguments.split(',').map(str::trim).collect();
        // What these say of the work item follows from when the tree is consulted.
        let is_pending = !self.kind.is_for_instance() && !matches!(self.kind, Kind::Postcondition | Kind::Abort);
        match (name.to_lowercase().as_str(), &arguments[..]) {
            ("true" | "false", [""]) => Ok(Term::word(name)),
            ("hastimerexpired", ["this"]) if self.kind == Kind::Timeout => Ok(Term::Flag(true)),
            ("isnotcompleted", ["this"]) if is_pending || self.kind == Kind::Postcondition => {
                Ok(Term::Flag(is_pending))
            }
            ("hastimerexpired" | "isnotcompleted", ["this"]) => Err((
                format!("`{name}` cannot be decided in a tree for `{}`", self.kind.name()),
                "use it in a <timeout> tree",
            )),
            // YAWL looks their arguments up by these names, and takes any other for -1.
            ("max", ["x", "y"] | ["y", "x"]) => Ok(Term::extreme("greatest")),
            ("min", ["x", "y"] | ["y", "x"]) => Ok(Term::extreme("least")),
            _ => Err((
                format!("this call of `{name:.64}` is not supported"),
                "the calls are hasTimerExpired(this), isNotCompleted(this), max(x, y) and min(x, y), in just these words",
            )),
        }
    }
}

fn unexpected(token: &str) -> Problem {
    match token {
        "" => (
            "this condition ends too soon".into(),
            "write one such as `(Age > 17) & Fever = true`",
        ),
        "\"" => ("this condition has a `\"` that is never closed".into(), "add the other"),
        "!" => (
            "a `!` can only start a condition or a bracket".into(),
            "put brackets around it, as in `A & (!B)`",
        ),
        _ => (
            format!("`{token:.64}` does not fit in this condition"),
            "the operators are * / + - < <= > >= = != & | and text goes in double quotes",
        ),
    }
}
