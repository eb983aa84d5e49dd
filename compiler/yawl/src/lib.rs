//! Reads a YAWL specification as a definition, which is then checked, compiled and run like any other. No I/O.
//!
//! XML → `specification` → with its `bindings`, `translate` → `Definition`

mod bindings;
mod rule_set;
mod specification;
mod translate;

pub use bindings::{Binding, Bindings, Start, attach_bindings};
pub use rule_set::read_rule_set;
pub use selfserv_xml::mapping::Format;
pub use translate::id_of;

use selfserv_language::definition::Definition;
use selfserv_language::source::{Diagnostics, Source};
use selfserv_language::{Checked, check};

/// Reads and checks a definition in either language. There is one exactly when the diagnostics hold no error.
pub fn load(source: &Source) -> (Option<Checked>, Diagnostics) {
    if !source.is_xml() {
        return selfserv_language::load(source);
    }
    let mut diagnostics = Diagnostics::default();
    let definition = import(source, |_| {}, &mut diagnostics);
    (
        definition.and_then(|definition| check(definition, &mut diagnostics)),
        diagnostics,
    )
}

/// With the bindings that the source has, as `adjust` leaves them.
pub fn import(
    source: &Source,
    adjust: impl FnOnce(&mut Bindings),
    diagnostics: &mut Diagnostics,
) -> Option<Definition> {
    if rule_set::is_in(source) {
        return read_rule_set(source, diagnostics).map(Definition::of_rule_set);
    }
    let specification = specification::read(source, diagnostics);
    let mut bindings = bindings::read(source, diagnostics);
    let specification = specification.filter(|_| diagnostics.error_count() == 0)?;
    adjust(&mut bindings);
    bindings.report_strangers(&specification, diagnostics);
    translate::translate(&specification, &bindings, diagnostics).filter(|_| diagnostics.error_count() == 0)
}

/// Case data may be XML, which is then a JSON string. Anything else is left as it is.
pub fn case_data(bytes: &[u8]) -> Result<Option<Vec<u8>>, String> {
    if !selfserv_xml::is_xml(bytes) {
        return Ok(None);
    }
    match selfserv_xml::decode(bytes) {
        (text, None) => Ok(Some(serde_json::Value::from(text).to_string().into())),
        (_, Some(problem)) => Err(problem.message),
    }
}
