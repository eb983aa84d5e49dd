//! The words that a definition and a worklist have in common.

use crate::data::Template;

/// The service by which a node offers its people.
pub const PEOPLE: &str = "people";

/// What an offer's `when` reads.
pub const PERSON: &str = "person";
pub const ITEM: &str = "item";

#[rustfmt::skip]
pub const ALLOCATIONS: &[&str] =
    &["person", "administrator", "random", "round_robin", "shortest_queue", "most_experienced", "least_experienced"];

/// The actions that a definition may allow or forbid. By default it allows all but the last.
pub const ALLOWABLE: &[&str] = &[
    "release",
    "delegate",
    "reallocate",
    "reallocate_with_draft",
    "suspend",
    "pile",
    "skip",
];

/// The names that a brief's `offer` spells out, each with its key.
pub fn named_in_offer(brief: &Template) -> Vec<(&str, &str)> {
    let Template::Map(parts) = brief else { return Vec::new() };
    let Some((_, Template::Map(offer))) = parts.iter().find(|(key, _)| key == "offer") else {
        return Vec::new();
    };
    let mut named = Vec::new();
    for (key, part) in offer.iter().filter(|(key, _)| key != "when") {
        for name in if let Template::List(names) = part {
            names
        } else {
            std::slice::from_ref(part)
        } {
            if let Template::Literal(serde_json::Value::String(name)) = name {
                named.push((key.as_str(), name.as_str()));
            }
        }
    }
    named
}
