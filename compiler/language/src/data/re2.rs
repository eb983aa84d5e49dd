//! CEL's regular expressions are RE2's. The `regex` crate reads a few of them differently, so those are respelt.

use regex::Regex;

pub(super) fn compile(pattern: &str) -> Result<Regex, String> {
    Regex::new(&respell(pattern)).map_err(|error| {
        // The lines before the last show the respelt pattern, which its author has never seen.
        let report = error.to_string();
        let cause = report.lines().last().unwrap_or_default().trim_start_matches("error: ");
        format!("`{pattern:.80}` is not a regular expression: {cause}")
    })
}

fn respell(pattern: &str) -> String {
    let mut speller = Speller {
        rest: pattern,
        spelt: String::new(),
    };
    while !speller.rest.is_empty() {
        speller.element();
    }
    speller.spelt
}

/// In RE2 these hold only ASCII.
fn perl_class(text: &str) -> Option<&'static str> {
    match text.get(..2)? {
        r"\d" => Some("[0-9]"),
        r"\D" => Some("[^0-9]"),
        r"\w" => Some("[0-9A-Za-z_]"),
        r"\W" => Some("[^0-9A-Za-z_]"),
        r"\s" => Some(r"[\t\n\f\r\x20]"),
        r"\S" => Some(r"[^\t\n\f\r\x20]"),
        _ => None,
    }
}

struct Speller<'a> {
    rest: &'a str,
    spelt: String,
}

impl Speller<'_> {
    fn element(&mut self) {
        if self.skip(r"\b") {
            self.spelt.push_str(r"(?-u:\b)");
        } else if self.skip(r"\B") {
            self.spelt.push_str(r"(?-u:\B)");
        } else if self.skip(r"\Q") {
            let (quoted, rest) = self.rest.split_once(r"\E").unwrap_or((self.rest, ""));
            self.spelt.push_str(&regex::escape(quoted));
            self.rest = rest;
        } else if self.rest.starts_with('[') {
            self.class();
        } else if self.rest.starts_with('\\') || (self.rest.starts_with('{') && !self.is_at_count()) {
            self.item();
        } else {
            self.copy(self.rest.chars().next().map_or(0, char::len_utf8));
        }
    }

    /// Any other `{` stands for itself.
    fn is_at_count(&self) -> bool {
        let after = self.rest[1..].trim_start_matches(|it: char| it.is_ascii_digit() || it == ',' || it == ' ');
        after.starts_with('}') && !self.rest.starts_with("{}")
    }

    /// RE2 has no nested classes and no `&&`, `--` or `~~`, and takes a `-` that makes no range for itself.
    fn class(&mut self) {
        self.copy(if self.rest.starts_with("[^") { 2 } else { 1 });
        // A `]` that comes first is a member.
        loop {
            let is_set =
                perl_class(self.rest).is_some() || self.rest.starts_with(r"\p") || self.rest.starts_with(r"\P");
            if let Some(length) = self.posix_class_length() {
                self.copy(length);
            } else {
                self.item();
                if !is_set && self.rest.starts_with('-') && !self.rest.starts_with("-]") {
                    self.copy(1);
                    self.item();
                }
            }
            if self.rest.is_empty() {
                return;
            }
            if self.rest.starts_with(']') {
                return self.copy(1);
            }
        }
    }

    /// `[:alpha:]` or `[:^alpha:]`.
    fn posix_class_length(&self) -> Option<usize> {
        let after_name = self
            .rest
            .strip_prefix("[:")?
            .trim_start_matches(|it: char| it.is_ascii_lowercase() || it == '^');
        Some(self.rest.len() - after_name.strip_prefix(":]")?.len())
    }

    /// An escape, or a character that stands for itself.
    fn item(&mut self) {
        if let Some(class) = perl_class(self.rest) {
            self.spelt.push_str(class);
            self.rest = &self.rest[2..];
            return;
        }
        let mut characters = self.rest.chars();
        match (characters.next(), characters.next()) {
            // The library takes these two for the edges of a word.
            (Some('\\'), Some('<' | '>')) => {
                self.skip("\\");
                self.copy(1);
            }
            (Some('\\'), Some(letter @ ('p' | 'P' | 'x' | 'u' | 'U'))) if characters.next() == Some('{') => {
                if self.skip(r"\p{^") || self.skip(r"\P{^") {
                    self.spelt.push_str(if letter == 'p' { r"\P{" } else { r"\p{" });
                }
                self.copy(self.rest.find('}').map_or(self.rest.len(), |at| at + 1));
            }
            (Some('\\'), Some('p' | 'P')) if self.rest.is_char_boundary(3) => self.copy(3),
            (Some('\\'), Some('x')) if self.rest.is_char_boundary(4) => self.copy(4),
            (Some('\\'), escaped) => self.copy(1 + escaped.map_or(0, char::len_utf8)),
            (Some(character), _) => {
                let (literal, rest) = self.rest.split_at(character.len_utf8());
                self.spelt.push_str(&regex::escape(literal));
                self.rest = rest;
            }
            (None, _) => {}
        }
    }

    fn skip(&mut self, prefix: &str) -> bool {
        let Some(rest) = self.rest.strip_prefix(prefix) else {
            return false;
        };
        self.rest = rest;
        true
    }

    fn copy(&mut self, length: usize) {
        let (copied, rest) = self.rest.split_at(length);
        self.spelt.push_str(copied);
        self.rest = rest;
    }
}
