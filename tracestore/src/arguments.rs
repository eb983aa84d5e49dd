//! The named values that a list, a report or an export is asked with.

use crate::QueryError;
use selfserv_language::data::{parse_duration, parse_instant};
use selfserv_language::source::closest;
use std::ops::RangeInclusive;

#[derive(Clone, Debug, Default)]
pub struct Arguments {
    pub pairs: Vec<(String, String)>,
    /// What an age is counted back from, in Unix milliseconds.
    pub now: i64,
}

pub(crate) fn invalid<T>(why: String) -> Result<T, QueryError> {
    Err(QueryError::Invalid(why))
}

pub(crate) fn unknown<T>(what: &str, given: &str, known: &[&str]) -> Result<T, QueryError> {
    let hint = closest(given, known.iter().copied()).map_or_else(
        || format!("there are `{}`", known.join("`, `")),
        |meant| format!("did you mean `{meant}`?"),
    );
    invalid(format!("unknown {what} `{given:.64}`; {hint}"))
}

impl Arguments {
    /// A misspelt filter would otherwise give everything.
    pub fn allow_only(&self, names: &[&str]) -> Result<(), QueryError> {
        for (index, (name, _)) in self.pairs.iter().enumerate() {
            let is_field = name == "input" || name.starts_with("input.");
            if !names.contains(&if is_field { "input" } else { name }) {
                return unknown("parameter", name, names);
            } else if !is_field && self.pairs[..index].iter().any(|(earlier, _)| earlier == name) {
                return invalid(format!("`{name}` is given twice"));
            }
        }
        Ok(())
    }

    /// A blank one counts as left out.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.pairs
            .iter()
            .find(|(known, _)| known == name)
            .map(|(_, value)| value.trim())
            .filter(|it| !it.is_empty())
    }

    pub fn choice(&self, name: &str, choices: &[&str]) -> Result<Option<&str>, QueryError> {
        match self.text(name) {
            Some(given) if !choices.contains(&given) => unknown(&format!("`{name}`"), given, choices),
            chosen => Ok(chosen),
        }
    }

    pub fn number(&self, name: &str, range: RangeInclusive<u32>) -> Result<Option<u32>, QueryError> {
        let Some(text) = self.text(name) else { return Ok(None) };
        let digits = text.strip_prefix('v').filter(|_| name == "version").unwrap_or(text);
        match digits.parse().ok().filter(|number| range.contains(number)) {
            None => invalid(format!(
                "`{name}` is a number from {} to {}, not `{text:.64}`",
                range.start(),
                range.end()
            )),
            number => Ok(number),
        }
    }

    pub(crate) fn time(&self, name: &str) -> Result<Option<i64>, QueryError> {
        let Some(text) = self.text(name) else { return Ok(None) };
        let is_year = text.len() == 4;
        if let Ok(number) = text.parse::<i64>()
            && !is_year
        {
            return match parse_instant(&number.into()) {
                Ok(time) => Ok(Some(time)),
                Err(cause) => invalid(format!("`{name}` is not a time: {cause}")),
            };
        }
        if let Ok(age) = parse_duration(text) {
            return Ok(Some(self.now - age as i64));
        }
        let mut spellings = vec![text.to_owned(), format!("{text}T00:00:00Z")];
        // A `+` that was not escaped in a URL has become a space.
        if let Some((local, offset)) = text.rsplit_once(' ') {
            spellings.push(format!("{local}+{offset}"));
        }
        for spelling in spellings {
            if let Ok(time) = parse_instant(&spelling.into()) {
                return Ok(Some(time));
            }
        }
        invalid(format!(
            "`{name}` is not a time: write `{text:.64}` like 2030-01-31, 2030-01-31T09:00:00Z, Unix milliseconds, or an age like 24h"
        ))
    }
}
