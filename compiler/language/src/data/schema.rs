//! The JSON Schema that a service's input must satisfy.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::sync::Arc;

const MAX_VIOLATIONS: usize = 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct InputSchema {
    source: Value,
    validator: Arc<jsonschema::Validator>,
}

impl InputSchema {
    /// Says everything that is wrong with `input`, if anything is.
    pub fn validate(&self, input: &[u8]) -> Result<(), String> {
        self.validate_as("input", input)
    }

    /// `name` is what the messages call the value.
    pub fn validate_as(&self, name: &str, input: &[u8]) -> Result<(), String> {
        let input = super::parse_value(input)?;
        let describe = |error: jsonschema::ValidationError| {
            let place = error.instance_path().to_string().replace('/', ".");
            let message = error.to_string();
            let message = if message.len() > 300 {
                error.masked().to_string()
            } else {
                message
            };
            format!("{name}{place}: {message}")
        };
        let violations: Vec<String> = self
            .validator
            .iter_errors(&input)
            .take(MAX_VIOLATIONS)
            .map(describe)
            .collect();
        if violations.is_empty() {
            Ok(())
        } else {
            Err(violations.join("; "))
        }
    }

    /// The fields that it names at its top level.
    pub fn fields(&self) -> Option<impl Iterator<Item = &String>> {
        Some(self.source.get("properties")?.as_object()?.keys())
    }

    /// The first of the schema's `examples`.
    pub fn example(&self) -> Option<&Value> {
        self.source.get("examples")?.get(0)
    }
}

impl TryFrom<Value> for InputSchema {
    type Error = String;

    fn try_from(source: Value) -> Result<Self, String> {
        let validator =
            jsonschema::validator_for(&source).map_err(|error| match error.instance_path().to_string() {
                place if place.is_empty() => error.to_string(),
                place => format!("at `{place}`, {error}"),
            })?;
        Ok(Self {
            source,
            validator: Arc::new(validator),
        })
    }
}

impl From<InputSchema> for Value {
    fn from(schema: InputSchema) -> Value {
        schema.source
    }
}
