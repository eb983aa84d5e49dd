//! The words that a definition and a worklist have in common.

/// The service by which a node offers its people.
pub const PEOPLE: &str = "people";

/// What an offer's `when` reads.
pub const PERSON: &str = "person";
pub const ITEM: &str = "item";

#[rustfmt::skip]
pub const ALLOCATIONS: &[&str] =
    &["person", "administrator", "random", "round_robin", "shortest_queue", "most_experienced", "least_experienced"];

/// The actions that a definition may allow or forbid. By default it allows all but the last.
pub const ALLOWABLE: &[&str] =
    &["release", "delegate", "reallocate", "reallocate_with_draft", "suspend", "pile", "skip"];
