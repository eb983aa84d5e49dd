//! Values as JSON, by their declared types.

mod arrange;
mod describe;
mod from;
mod scalar;
mod to;

pub use describe::describe;
pub use from::from_json;
pub use to::to_json;

use crate::Element;

const TEXT: &str = "#text";
/// The content of an untyped element that has attributes.
const XML: &str = "#xml";
/// The key of each child in turn, where the schema does not settle their order.
const ORDER: &str = "#order";

/// What is between two tags, if it is well-formed, in an element that holds it.
fn parse_content(text: &str) -> Option<Element> {
    Element::parse(&format!("<x>{text}</x>")).ok()
}

/// Untyped text is markup only if it looks like it, so that plain text keeps its line ends.
fn parse_markup(text: &str) -> Option<Element> {
    text.contains(['<', '&']).then(|| parse_content(text)).flatten()
}
