//! Decodes text as editors save it.

use super::{Diagnostic, Span};

/// The largest definition or mesh file.
pub const MAX_FILE_BYTES: usize = 4 << 20;

/// After a YAWL specification, this starts its bindings. The rest of the line may name the file that they come from.
pub const BINDINGS_MARK: &str = "<?selfserv-bindings";

/// A file's text, with `\n` line ends, and the name that messages call it by.
#[derive(Clone, Debug)]
pub struct Source {
    pub name: String,
    pub text: String,
    pub unreadable: Option<Diagnostic>,
}

impl Source {
    /// Never fails: bytes that are not text become a diagnostic when the source is parsed.
    pub fn new(name: impl Into<String>, bytes: &[u8]) -> Self {
        let name = name.into();
        if bytes.len() > MAX_FILE_BYTES {
            let message = format!("the file is larger than the limit of {} MiB", MAX_FILE_BYTES >> 20);
            return Self {
                name,
                text: String::new(),
                unreadable: Some(Diagnostic::error(message, Span::default())),
            };
        }
        let tidy = |text: &str| text.replace("\r\n", "\n").replace('\r', "\n");
        if selfserv_xml::is_xml(bytes) {
            let (text, problem) = selfserv_xml::decode(bytes);
            let start = problem
                .as_ref()
                .map_or(0, |problem| tidy(&text[..problem.offset]).len());
            let unreadable = problem.map(|problem| Diagnostic::error(problem.message, Span::new(start, start + 1)));
            return Self {
                name,
                text: tidy(&text),
                unreadable,
            };
        }
        match decode(bytes) {
            Ok(text) => Self {
                name,
                text: tidy(&text),
                unreadable: None,
            },
            Err(Undecodable { encoding, readable }) => {
                let mut text = tidy(&readable);
                let start = text.len();
                text.push(char::REPLACEMENT_CHARACTER);
                let problem = Diagnostic::error(format!("this is not valid {encoding}"), Span::new(start, text.len()))
                    .hint("save the file with the encoding UTF-8");
                Self {
                    name,
                    text,
                    unreadable: Some(problem),
                }
            }
        }
    }

    pub fn is_blank(&self) -> bool {
        self.unreadable.is_none() && self.text.trim().is_empty()
    }

    pub fn is_xml(&self) -> bool {
        selfserv_xml::is_xml(self.text.as_bytes())
    }

    /// The name of the file that a byte comes from, and where that file starts.
    pub(super) fn file_at(&self, offset: usize) -> (&str, usize) {
        let bindings = || {
            let mark = self
                .text
                .get(..offset)
                .filter(|_| self.is_xml())?
                .rfind(BINDINGS_MARK)?
                + BINDINGS_MARK.len();
            let name = self.text[mark..offset].split_once('\n')?.0;
            Some((name.trim(), mark + name.len() + 1)).filter(|(name, _)| !name.is_empty())
        };
        bindings().unwrap_or((&self.name, 0))
    }

    /// The line and column of a byte offset, both counted from 1.
    pub fn position(&self, offset: usize) -> (usize, usize) {
        let before = self.text.get(self.file_at(offset).1..offset).unwrap_or(&self.text);
        let line_start = before.rfind('\n').map_or(0, |at| at + 1);
        (
            before.matches('\n').count() + 1,
            before[line_start..].chars().count() + 1,
        )
    }
}

#[derive(Debug, thiserror::Error)]
#[error("line {} is not valid {encoding}; save it as UTF-8", readable.matches('\n').count() + 1)]
pub struct Undecodable {
    encoding: &'static str,
    /// The text before the first bad byte.
    readable: String,
}

/// Reads UTF-8, UTF-16 or UTF-32, told apart by a byte-order mark or by the zeros in the first character.
pub fn decode(bytes: &[u8]) -> Result<String, Undecodable> {
    let mut text = match bytes {
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, _, ..] => utf32(bytes, u32::from_be_bytes),
        [0xFF, 0xFE, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        [0xFF, 0xFE, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        _ => std::str::from_utf8(bytes)
            .map(str::to_owned)
            .map_err(|error| Undecodable {
                encoding: "UTF-8",
                readable: String::from_utf8_lossy(&bytes[..error.valid_up_to()]).into_owned(),
            }),
    }?;
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    Ok(text)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Undecodable> {
    let (units, rest) = bytes.as_chunks();
    gather(
        "UTF-16",
        char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok),
        rest,
    )
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, Undecodable> {
    let (units, rest) = bytes.as_chunks();
    gather("UTF-32", units.iter().copied().map(unit).map(char::from_u32), rest)
}

fn gather(
    encoding: &'static str,
    characters: impl Iterator<Item = Option<char>>,
    left_over: &[u8],
) -> Result<String, Undecodable> {
    let mut readable = String::new();
    for character in characters {
        match character {
            Some(character) => readable.push(character),
            None => return Err(Undecodable { encoding, readable }),
        }
    }
    if left_over.is_empty() {
        Ok(readable)
    } else {
        Err(Undecodable { encoding, readable })
    }
}
