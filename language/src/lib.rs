//! The composition language: reads a definition, checks it, and compiles it to the tables that
//! coordinators run. No I/O.
//!
//! `source` → `definition` → `check` → `compile` → `tables`

mod check;
mod compile;
pub mod data;
pub mod definition;
pub mod source;
pub mod tables;

pub use compile::{Compiled, Explanation, compile, explain};

use definition::Definition;
use source::{Diagnostics, Source};

/// Reads and checks a definition. There is one exactly when the diagnostics hold no error.
pub fn load(source: &Source) -> (Option<Definition>, Diagnostics) {
    let mut diagnostics = Diagnostics::default();
    let definition = source::parse(source, &mut diagnostics)
        .and_then(|tree| definition::read(source, &tree, &mut diagnostics))
        .inspect(|definition| check::check(definition, &mut diagnostics));
    (definition.filter(|_| diagnostics.error_count() == 0), diagnostics)
}
