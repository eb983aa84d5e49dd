//! The composition language: reads a definition, checks it, and compiles it to the tables that
//! coordinators run. No I/O.
//!
//! `source` → `definition` → `analysis` (of each region's `net`) → `compile` → `tables`
//!
//! The `reference` interpreter runs a definition directly, and says what the tables must amount to.

mod analysis;
mod compile;
pub mod data;
pub mod definition;
mod net;
pub mod reference;
pub mod rule_set;
pub mod source;
pub mod tables;
mod wait;

pub use compile::{Compiled, Explanation, compile, explain};

use analysis::Analysis;
use definition::Definition;
use rule_set::RuleSet;
use source::{Diagnostics, Source};
use std::sync::Arc;

/// A definition that has no errors, and what was found out about it.
#[derive(Clone, Debug)]
pub struct Checked {
    /// As it was written.
    pub definition: Definition,
    pub soundness: Soundness,
    analysis: Arc<Analysis>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Soundness {
    Sound,
    /// Some region has more markings than the budget.
    NotVerified,
    /// Accepted only because of `verify: false`.
    Flawed,
}

/// Reads and checks a definition. There is one exactly when the diagnostics hold no error.
pub fn load(source: &Source) -> (Option<Checked>, Diagnostics) {
    let mut diagnostics = Diagnostics::default();
    let tree = source::parse(source, &mut diagnostics);
    let definition = tree.and_then(|tree| match RuleSet::is_in(&tree) {
        true => RuleSet::read(source, &tree, &mut diagnostics).map(Definition::of_rule_set),
        false => definition::read(source, &tree, &mut diagnostics),
    });
    (
        definition.and_then(|definition| check(definition, &mut diagnostics)),
        diagnostics,
    )
}

/// For a definition however it has been read. Nothing if the diagnostics then hold an error.
pub fn check(definition: Definition, diagnostics: &mut Diagnostics) -> Option<Checked> {
    let analysis = Analysis::new(&definition);
    let checked = Checked {
        soundness: analysis.report(diagnostics),
        definition,
        analysis: Arc::new(analysis),
    };
    Some(checked).filter(|_| diagnostics.error_count() == 0)
}
