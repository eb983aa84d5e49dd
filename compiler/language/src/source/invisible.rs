//! Characters that look like a space or like nothing. They come with text copied from web pages and chats.

use super::{Diagnostic, Span};
use std::fmt;

/// One of them, and the byte that it starts at.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Invisible {
    pub at: usize,
    pub character: char,
    name: &'static str,
}

impl Invisible {
    pub fn new(at: usize, character: char) -> Option<Self> {
        let name = match character {
            ' ' | '\t' | '\n' | '\r' => return None,
            '\u{a0}' | '\u{2007}' => "a no-break space",
            '\u{202f}' => "a narrow no-break space",
            '\u{3000}' => "an ideographic space",
            '\u{85}' | '\u{2028}' | '\u{2029}' => "a Unicode line separator",
            '\u{200b}' => "an invisible zero-width space",
            '\u{200c}' | '\u{200d}' | '\u{2060}' => "an invisible zero-width joining mark",
            '\u{feff}' => "an invisible byte-order mark",
            '\u{ad}' => "an invisible soft hyphen",
            '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                "an invisible direction mark"
            }
            '\u{34f}' | '\u{180e}' | '\u{2061}'..='\u{2064}' | '\u{2800}' | '\u{3164}' | '\u{fe00}'..='\u{fe0f}' => {
                "an invisible character"
            }
            _ if character.is_control() => "an invisible control character",
            _ if character.is_whitespace() => "a typographic space",
            _ => return None,
        };
        Some(Self { at, character, name })
    }

    pub fn all_in(text: &str) -> impl Iterator<Item = Self> {
        text.char_indices()
            .filter_map(|(at, character)| Self::new(at, character))
    }

    /// The same, where the text that it was found in starts at byte `start` of a longer one.
    pub fn shifted(self, start: usize) -> Self {
        Self {
            at: start + self.at,
            ..self
        }
    }

    pub fn is_space(self) -> bool {
        self.character.is_whitespace()
    }

    pub fn span(self) -> Span {
        Span::new(self.at, self.at + self.character.len_utf8())
    }

    pub fn advice(self) -> &'static str {
        if self.is_space() {
            "replace it with a plain space"
        } else {
            "delete it"
        }
    }

    pub fn warning(self) -> Diagnostic {
        Diagnostic::warning(format!("this is {self}, which YAML reads as text"), self.span()).hint(self.advice())
    }
}

impl fmt::Display for Invisible {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} (U+{:04X})", self.name, u32::from(self.character))
    }
}
