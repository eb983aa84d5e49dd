//! The language through its public functions: text in, diagnostics, values and tables out.

mod diagnostics;
mod recovery;
mod rule_set;
mod soundness;
mod tables;
mod values;

use selfserv_language::Checked;
use selfserv_language::source::Source;

/// The rendered diagnostics, and the definition if there is no error.
fn check(bytes: impl AsRef<[u8]>) -> (Option<Checked>, String) {
    let source = Source::new("service.yaml", bytes.as_ref());
    let (definition, diagnostics) = selfserv_language::load(&source);
    (definition, diagnostics.render(&source, false))
}

fn sound(text: impl AsRef<[u8]>) -> Checked {
    let (definition, report) = check(text);
    definition.unwrap_or_else(|| panic!("{report}"))
}

/// The parser recurses, and test threads have less stack than a node gives it.
fn with_node_stack(test: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new().stack_size(32 << 20).spawn(test).unwrap().join().unwrap();
}
