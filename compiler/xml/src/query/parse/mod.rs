//! From text to a `Module`. What a character means depends on where it stands, so there is no separate lexer.

mod binding;
mod constructor;
mod operator;
mod primary;
mod prolog;
mod types;

use super::ast::{Module, Slot};
use super::value::{is_name_character, is_name_start, is_space};
use crate::Problem;
use std::collections::{BTreeMap, BTreeSet};

const MAX_LENGTH: usize = 256 << 10;
const MAX_NESTING: usize = 100;

type Parsed<T> = Result<T, Problem>;

#[derive(Default)]
struct Parser<'a> {
    text: &'a str,
    at: usize,
    depth: usize,
    arrows: usize,
    /// The variables in scope, innermost last.
    scope: Vec<(&'a str, Slot)>,
    slots: usize,
    /// By name and arity: the number of each function that was mentioned, and where that first happened.
    functions: BTreeMap<(&'a str, usize), (usize, usize)>,
    prefixes: Vec<&'a str>,
    patterns: BTreeSet<(String, String)>,
    is_in_default_namespace: bool,
    keeps_boundary_space: bool,
    reads_clock: bool,
    /// Noted here so that skipping space cannot fail.
    unclosed_comment: Option<usize>,
}

pub fn module(text: &str) -> Parsed<Module> {
    if text.len() > MAX_LENGTH {
        return Err(Problem::at(
            0,
            format!("a query may be at most {} KiB long", MAX_LENGTH >> 10),
        ));
    }
    let mut parser = Parser {
        text,
        prefixes: vec!["xml", "xs", "xsi", "fn", "local"],
        ..Parser::default()
    };
    let module = parser.module();
    parser.unclosed_comment.map_or(module, |at| {
        Err(Problem::at(at, "this comment is not closed with `:)`"))
    })
}

fn unsupported(at: usize, what: &str) -> Problem {
    Problem::at(at, format!("{what} is not supported"))
}

fn local_name_length(text: &str) -> usize {
    if text.starts_with(is_name_start) {
        text.find(|it| !is_name_character(it)).unwrap_or(text.len())
    } else {
        0
    }
}

impl<'a> Parser<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn skip_space(&mut self) {
        self.at = self.text.len() - self.rest().trim_start_matches(is_space).len();
    }

    /// Skips space and comments, and gives the place of what follows.
    fn skip(&mut self) -> usize {
        self.skip_space();
        while self.take("(:") {
            let start = self.at - 2;
            let mut open = 1;
            while open > 0 {
                if self.take("(:") {
                    open += 1;
                } else if self.take(":)") {
                    open -= 1;
                } else if self.character().is_none() {
                    (self.unclosed_comment, open) = (Some(start), 0);
                }
            }
            self.skip_space();
        }
        self.at
    }

    /// The next character, with any line end as `\n`.
    fn character(&mut self) -> Option<char> {
        if self.take("\r\n") || self.take("\r") {
            return Some('\n');
        }
        self.rest()
            .chars()
            .next()
            .inspect(|character| self.at += character.len_utf8())
    }

    /// Takes exactly this, here.
    fn take(&mut self, text: &str) -> bool {
        let is_there = self.rest().starts_with(text);
        self.at += if is_there { text.len() } else { 0 };
        is_there
    }

    /// Takes a symbol or a whole word, after any space.
    fn eat(&mut self, token: &str) -> bool {
        self.skip();
        let goes_on = |rest: &str| token.starts_with(is_name_start) && rest.starts_with(is_name_character);
        self.rest().strip_prefix(token).is_some_and(|rest| !goes_on(rest)) && self.take(token)
    }

    /// Takes all of them or none.
    fn eat_all(&mut self, tokens: &[&str]) -> bool {
        let start = self.skip();
        let is_there = tokens.iter().all(|token| self.eat(token));
        self.at = if is_there { self.at } else { start };
        is_there
    }

    fn sees(&mut self, tokens: &[&str]) -> bool {
        let start = self.skip();
        let is_there = self.eat_all(tokens);
        self.at = start;
        is_there
    }

    fn expect(&mut self, token: &str) -> Parsed<()> {
        if self.eat(token) {
            Ok(())
        } else {
            Err(self.expected(&format!("`{token}`")))
        }
    }

    fn expected(&self, what: &str) -> Problem {
        let found = match (self.rest().chars().next(), local_name_length(self.rest())) {
            (None, _) => "the end of the query".into(),
            (Some(character), 0) => format!("`{}`", character.escape_debug()),
            (_, length) => format!("`{:.40}`", &self.rest()[..length]),
        };
        Problem::at(self.at, format!("expected {what}, but found {found}"))
    }

    /// The name that starts here, with its prefix.
    fn name(&mut self) -> Parsed<&'a str> {
        let rest = self.rest();
        let first = local_name_length(rest);
        if first == 0 {
            return Err(self.expected("a name"));
        }
        let second = rest[first..].strip_prefix(':').map_or(0, local_name_length);
        let name = &rest[..if second > 0 { first + 1 + second } else { first }];
        self.at += name.len();
        Ok(name)
    }

    /// A problem ends the parse, so only success need be paired with `leave`.
    fn enter(&mut self) -> Parsed<()> {
        self.depth += 1;
        if self.depth > MAX_NESTING {
            return Err(Problem::at(
                self.at,
                format!("the query is nested more than {MAX_NESTING} deep"),
            ));
        }
        Ok(())
    }

    fn leave<T>(&mut self, parsed: T) -> Parsed<T> {
        self.depth -= 1;
        Ok(parsed)
    }

    fn variable_name(&mut self) -> Parsed<&'a str> {
        self.expect("$")?;
        self.skip();
        self.name()
    }

    fn declare(&mut self, name: &'a str) -> Slot {
        self.scope.push((name, self.slots));
        self.slots += 1;
        self.slots - 1
    }

    fn string(&mut self) -> Parsed<String> {
        let start = self.skip();
        let quote = ["'", "\""]
            .into_iter()
            .find(|quote| self.take(quote))
            .ok_or_else(|| self.expected("a string"))?;
        let mut text = String::new();
        loop {
            if self.take(quote) {
                if !self.take(quote) {
                    return Ok(text);
                }
                text.push_str(quote);
            } else if self.rest().starts_with('&') {
                text.push(self.reference()?);
            } else {
                text.push(
                    self.character()
                        .ok_or_else(|| Problem::at(start, "this string is not closed"))?,
                );
            }
        }
    }

    fn reference(&mut self) -> Parsed<char> {
        let name = self.rest()[1..].split_once(';').map_or("", |(name, _)| name);
        let code = |digits: &str, radix| {
            u32::from_str_radix(digits, radix)
                .ok()
                .filter(|_| !digits.starts_with('+'))
        };
        let character = match name {
            "lt" => Some('<'),
            "gt" => Some('>'),
            "amp" => Some('&'),
            "quot" => Some('"'),
            "apos" => Some('\''),
            _ => name
                .strip_prefix("#x")
                .map_or_else(|| code(name.strip_prefix('#')?, 10), |digits| code(digits, 16))
                .and_then(super::value::xml_character),
        };
        let character = character.ok_or_else(|| Problem::at(self.at, "this is no reference; write `&` as `&amp;`"))?;
        self.at += name.len() + 2;
        Ok(character)
    }
}
