//! The language through its public functions: text in, diagnostics, values and tables out.

mod diagnostics;
mod pasted_text;
mod patterns;
mod recovery;
mod rule_set;
mod soundness;
mod tables;
mod times;
mod values;

use selfserv_language::Checked;
use selfserv_language::data::{Evaluator, Expression};
use selfserv_language::source::Source;
use serde_json::Value;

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

/// Each diagnostic as `severity line:column message`.
fn findings(text: &str) -> Vec<String> {
    let source = Source::new("service.yaml", text.as_bytes());
    let diagnostics = selfserv_language::load(&source).1.to_json(&source);
    let describe = |it: &Value| {
        let text = |key: &str| it[key].as_str().unwrap();
        format!(
            "{} {}:{} {}",
            text("severity"),
            it["line"],
            it["column"],
            text("message")
        )
    };
    diagnostics.as_array().unwrap().iter().map(describe).collect()
}

fn evaluate(expression: &str, input: impl Into<Value>) -> Result<Value, String> {
    let input = input.into().to_string();
    let lookup = |_: &str| Some(input.clone().into());
    Evaluator::new(&lookup)
        .value(&Expression::parse(expression).unwrap())
        .map_err(|error| error.to_string())
}

/// The parser recurses, and test threads have less stack than a node gives it.
fn with_node_stack(test: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new()
        .stack_size(32 << 20)
        .spawn(test)
        .unwrap()
        .join()
        .unwrap();
}
