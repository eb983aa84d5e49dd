//! From bytes to a tree, within bounds and without reading anything else.

use crate::{Content, Element};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use roxmltree::{Document, Node, ParsingOptions};

pub const MAX_DEPTH: usize = 100;
/// What references to a document's own entities may add to it.
const MAX_EXPANSION_BYTES: usize = 4 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    /// A byte of the text.
    pub offset: usize,
    pub message: String,
}

impl Problem {
    pub fn at(offset: usize, message: impl Into<String>) -> Self {
        Self {
            offset,
            message: message.into(),
        }
    }
}

fn encoding_by_start(bytes: &[u8]) -> Option<(&'static Encoding, usize)> {
    Encoding::for_bom(bytes).or(match bytes {
        [b'<', 0, ..] => Some((UTF_16LE, 0)),
        [0, b'<', ..] => Some((UTF_16BE, 0)),
        _ => None,
    })
}

/// No JSON starts with `<`, and no YAML of use.
pub fn is_xml(bytes: &[u8]) -> bool {
    let rest = &bytes[encoding_by_start(bytes).map_or(0, |(_, length)| length)..];
    let mut start = rest.iter().filter(|byte| **byte != 0 && !byte.is_ascii_whitespace());
    start.next() == Some(&b'<') && start.next() != Some(&b'<')
}

fn label_in(text: &str) -> Option<&str> {
    let declaration = text.trim_start().strip_prefix("<?xml")?.split("?>").next()?;
    declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)
}

/// By its byte order mark, else by its declaration, else as UTF-8. What cannot be decoded is U+FFFD, and a problem.
pub fn decode(bytes: &[u8]) -> (String, Option<Problem>) {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let label = label_in(&head);
    let (encoding, start) = match (
        encoding_by_start(bytes),
        label.map(|label| Encoding::for_label_no_replacement(label.as_bytes())),
    ) {
        (Some(found), _) => found,
        // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
        (None, Some(Some(declared))) => (declared.output_encoding(), 0),
        (None, Some(None)) => {
            let message = format!(
                "the encoding `{}` is unknown; save the file as UTF-8",
                label.unwrap_or_default()
            );
            return (String::from_utf8_lossy(bytes).into(), Some(Problem::at(0, message)));
        }
        (None, None) => (UTF_8, 0),
    };
    let (text, is_malformed) = encoding.decode_without_bom_handling(&bytes[start..]);
    let message = format!(
        "this is not {} text; name its encoding in the first line, as in <?xml version=\"1.0\" encoding=\"ISO-8859-1\"?>",
        encoding.name()
    );
    // The text is stored and passed on as UTF-8, so it must not go on saying otherwise.
    let declared = label_in(&text).filter(|label| !label.is_empty());
    let text = declared.map_or_else(|| text.to_string(), |label| text.replacen(label, "UTF-8", 1));
    let problem = text
        .find('\u{fffd}')
        .filter(|_| is_malformed)
        .map(|at| Problem::at(at, message));
    (text, problem)
}

impl Element {
    pub fn parse(text: &str) -> Result<Self, Problem> {
        // People and templates put blank lines before the declaration.
        let start = text.len()
            - text
                .trim_start_matches(|it: char| it.is_whitespace() || it == '\u{feff}')
                .len();
        let shifted = |problem: Problem| Problem {
            offset: problem.offset + start,
            ..problem
        };
        let text = &text[start..];
        check_bounds(text).map_err(shifted)?;
        let options = ParsingOptions {
            allow_dtd: true,
            ..ParsingOptions::default()
        };
        let document =
            Document::parse_with_options(text, options).map_err(|error| shifted(problem_of(text, &error)))?;
        Ok(convert(document.root_element(), start))
    }
}

fn convert(node: Node, start: usize) -> Element {
    let mut element = Element {
        offset: start + node.range().start,
        ..Element::new(node.tag_name().name(), [])
    };
    for attribute in node.attributes() {
        if element.attribute(attribute.name()).is_none() {
            element
                .attributes
                .push((attribute.name().into(), attribute.value().into()));
        }
    }
    for child in node.children() {
        match child.text().filter(|_| child.is_text()) {
            Some(text) => element.push_text(text),
            None if child.is_element() => element.children.push(Content::Element(convert(child, start))),
            None => {}
        }
    }
    element
}

fn problem_of(text: &str, error: &roxmltree::Error) -> Problem {
    use roxmltree::Error::{UnclosedRootNode, UnexpectedEndOfStream};
    let place = error.pos();
    let said = error.to_string();
    let line: usize = text
        .split_inclusive('\n')
        .take(place.row as usize - 1)
        .map(str::len)
        .sum();
    let column = text[line..]
        .char_indices()
        .nth(place.col as usize - 1)
        .map_or(0, |(at, _)| at);
    let offset = if matches!(error, UnclosedRootNode | UnexpectedEndOfStream) {
        text.trim_end().len()
    } else {
        line + column
    };
    Problem::at(
        offset,
        format!(
            "this is not well-formed XML: {:.300}",
            said.replace(&format!(" at {place}"), "")
        ),
    )
}

/// The parser recurses, expands entities with no bound on the total, and compares every attribute with every other.
fn check_bounds(text: &str) -> Result<(), Problem> {
    const MAX_ATTRIBUTES: usize = 256;
    let mut at = 0;
    let mut depth = 0usize;
    let mut longest_entity = 0;
    let mut entities = 0;
    while let Some(next) = text[at..].find('<') {
        at += next;
        let rest = &text[at..];
        let skipped = [("<!--", "-->"), ("<![CDATA[", "]]>"), ("<?", "?>")]
            .into_iter()
            .find(|(open, _)| rest.starts_with(open));
        if let Some((open, close)) = skipped {
            at += rest[open.len()..]
                .find(close)
                .map_or(rest.len(), |end| open.len() + end + close.len());
            continue;
        }
        let mut quote = None;
        let mut quotes = 0;
        let mut is_end = |character| {
            if matches!(character, '"' | '\'') && quote.is_none_or(|open| open == character) {
                (quote, quotes) = (quote.xor(Some(character)), quotes + 1);
            }
            quote.is_none() && matches!(character, '>' | '[')
        };
        let tag = &rest[..rest.find(&mut is_end).map_or(rest.len(), |end| end + 1)];
        let refusal = if tag.starts_with("<!ENTITY") {
            let (head, value) = tag.split_once(['"', '\'']).unwrap_or_default();
            (longest_entity, entities) = (longest_entity.max(value.len()), entities + 1);
            if head
                .split_whitespace()
                .skip(2)
                .any(|word| ["SYSTEM", "PUBLIC"].contains(&word))
            {
                Some("external entities are never read".into())
            } else if value.contains('<') || references(value) > 0 || entities > MAX_ATTRIBUTES {
                Some(format!(
                    "an entity may hold only text, with no other entities, and there may be {MAX_ATTRIBUTES} of them"
                ))
            } else {
                None
            }
        } else if tag.starts_with("</") {
            depth = depth.saturating_sub(1);
            None
        } else if quotes > 2 * MAX_ATTRIBUTES {
            Some(format!("an element may have at most {MAX_ATTRIBUTES} attributes"))
        } else {
            depth += usize::from(!tag.starts_with("<!") && !tag.ends_with("/>"));
            (depth > MAX_DEPTH).then(|| format!("elements are nested more than {MAX_DEPTH} deep"))
        };
        refusal.map_or(Ok(()), |message| Err(Problem::at(at, message)))?;
        at += tag.len();
    }
    if longest_entity > 0 && longest_entity.saturating_mul(references(text)) > MAX_EXPANSION_BYTES {
        let message = format!("its entities may expand to more than {} MiB", MAX_EXPANSION_BYTES >> 20);
        return Err(Problem::at(text.find("<!ENTITY").unwrap_or(0), message));
    }
    Ok(())
}

/// Those to entities that a document would have to declare.
fn references(text: &str) -> usize {
    text.split('&')
        .skip(1)
        .filter(|rest| {
            !["#", "lt;", "gt;", "amp;", "quot;", "apos;"]
                .iter()
                .any(|it| rest.starts_with(it))
        })
        .count()
}
