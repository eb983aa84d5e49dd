//! The data perspective of YAWL: a `tree` of XML, XQuery over it, XML Schema types, and the `mapping`s
//! that are made of those. No I/O.

pub mod mapping;
mod numeral;
pub mod query;
pub mod schema;
mod text;
mod tree;

pub use text::{MAX_DEPTH, Problem, decode, is_xml};
pub use tree::{Content, Element, escape};
