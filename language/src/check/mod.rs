//! What can only be seen in a definition as a whole.

mod flow;
mod sharing;

pub(crate) use sharing::{Sharing, shared_variables};

use crate::definition::Definition;
use crate::source::Diagnostics;

pub(crate) fn check(definition: &Definition, diagnostics: &mut Diagnostics) {
    flow::check(definition, diagnostics);
    for sharing in shared_variables(definition) {
        diagnostics.push(sharing.warning(definition));
    }
}
