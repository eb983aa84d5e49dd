//! Elements and text. YAWL's data has no namespaces, so only local names are kept.

use std::fmt::{self, Write};

#[derive(Clone, Debug, Default)]
pub struct Element {
    pub name: String,
    pub attributes: Vec<(String, String)>,
    /// No text is empty, or next to other text.
    pub children: Vec<Content>,
    /// The byte at which it starts in what it was parsed from.
    pub offset: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    Element(Element),
    Text(String),
}

impl PartialEq for Element {
    fn eq(&self, other: &Self) -> bool {
        (&self.name, &self.attributes, &self.children) == (&other.name, &other.attributes, &other.children)
    }
}

impl Element {
    pub fn new(name: &str, children: impl IntoIterator<Item = Element>) -> Self {
        Self {
            name: name.into(),
            children: children.into_iter().map(Content::Element).collect(),
            ..Self::default()
        }
    }

    pub fn with_text(name: &str, text: &str) -> Self {
        let mut element = Self::new(name, []);
        element.push_text(text);
        element
    }

    pub(crate) fn push_text(&mut self, text: &str) {
        match self.children.last_mut() {
            _ if text.is_empty() => {}
            Some(Content::Text(last)) => last.push_str(text),
            _ => self.children.push(Content::Text(text.into())),
        }
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes
            .iter()
            .find(|(known, _)| known == name)
            .map(|(_, value)| value.as_str())
    }

    pub fn elements(&self) -> impl DoubleEndedIterator<Item = &Element> + Clone {
        self.children.iter().filter_map(|child| {
            if let Content::Element(element) = child {
                Some(element)
            } else {
                None
            }
        })
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Element> + Clone {
        self.elements().filter(move |element| element.name == name)
    }

    pub fn child(&self, name: &str) -> Option<&Element> {
        self.elements().find(|element| element.name == name)
    }

    /// Its own text, without that of the elements in it.
    pub fn text(&self) -> String {
        self.children
            .iter()
            .filter_map(|child| {
                if let Content::Text(text) = child {
                    Some(text.as_str())
                } else {
                    None
                }
            })
            .collect()
    }

    /// What is between its tags, as XML.
    pub fn content(&self) -> String {
        let spell = |child: &Content| match child {
            Content::Element(element) => element.to_string(),
            Content::Text(text) => escape(text, false),
        };
        self.children.iter().map(spell).collect()
    }
}

/// A character that XML has no way to write becomes U+FFFD.
pub fn escape(text: &str, is_attribute: bool) -> String {
    let mut xml = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '<' => xml.push_str("&lt;"),
            '>' => xml.push_str("&gt;"),
            '&' => xml.push_str("&amp;"),
            '"' | '\t' | '\n' if !is_attribute => xml.push(character),
            '"' | '\t' | '\n' | '\r' => _ = write!(xml, "&#{};", u32::from(character)),
            '\0'..' ' | '\u{fffe}' | '\u{ffff}' => xml.push('\u{fffd}'),
            _ => xml.push(character),
        }
    }
    xml
}

impl fmt::Display for Element {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "<{}", self.name)?;
        self.attributes
            .iter()
            .try_for_each(|(name, value)| write!(out, " {name}=\"{}\"", escape(value, true)))?;
        if self.children.is_empty() {
            return out.write_str("/>");
        }
        out.write_str(">")?;
        self.children.iter().try_for_each(|child| match child {
            Content::Element(element) => element.fmt(out),
            Content::Text(text) => out.write_str(&escape(text, false)),
        })?;
        write!(out, "</{}>", self.name)
    }
}
