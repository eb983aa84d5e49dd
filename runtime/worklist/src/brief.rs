//! What a `human` state asks for, with its templates rendered. It comes from another node, so it is checked again.

use selfserv_language::data::{Evaluator, Expression, InputSchema, parse_value};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

const DECISION: &str = "decision";

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Brief {
    pub(crate) title: Value,
    instructions: Value,
    form: Option<Value>,
    /// For an imported task: a mapping that fails on a form which breaks its XML types.
    types: Option<String>,
    decisions: Vec<String>,
    signed: Option<String>,
    pub(crate) offer: Option<Offer>,
    pub(crate) not_by: Vec<String>,
    pub(crate) same_as: Vec<String>,
    pub(crate) allocate: Allocation,
    pub(crate) start: Option<String>,
    pub(crate) allow: Option<Vec<String>>,
    pub(crate) unoffered: Option<String>,
}

/// Each list that is present gives people, and `capabilities` and `when` then narrow them down.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Offer {
    #[serde(deserialize_with = "names")]
    pub people: Option<Vec<String>>,
    #[serde(deserialize_with = "names")]
    pub roles: Option<Vec<String>>,
    #[serde(deserialize_with = "names")]
    pub positions: Option<Vec<String>>,
    #[serde(deserialize_with = "names")]
    pub reports_to: Option<Vec<String>>,
    #[serde(deserialize_with = "names")]
    pub capabilities: Option<Vec<String>>,
    pub when: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Allocation {
    #[default]
    Person,
    Administrator,
    Random,
    RoundRobin,
    ShortestQueue,
    MostExperienced,
    LeastExperienced,
}

/// An expression may have given a name, a list of them, or null. That last is nobody, and not anybody.
fn names<'de, Source: Deserializer<'de>>(source: Source) -> Result<Option<Vec<String>>, Source::Error> {
    fn gather(value: Value) -> Result<Vec<String>, String> {
        match value {
            Value::Null => Ok(Vec::new()),
            Value::String(name) => Ok(vec![name]),
            Value::Array(items) => Ok(items.into_iter().map(gather).collect::<Result<Vec<_>, _>>()?.concat()),
            other => Err(format!("`offer` needs names, not {:.80}", other.to_string())),
        }
    }
    gather(Value::deserialize(source)?)
        .map(Some)
        .map_err(serde::de::Error::custom)
}

pub(crate) fn text_of(value: &Value) -> Option<String> {
    value
        .as_str()
        .map(str::to_owned)
        .or_else(|| (!value.is_null()).then(|| value.to_string()))
}

impl Brief {
    /// A plain `call` of a node's people has none.
    pub fn parse(json: &[u8]) -> Result<Self, String> {
        if json.is_empty() {
            Ok(Self::default())
        } else {
            serde_json::from_value(parse_value(json)?).map_err(|it| it.to_string())
        }
    }

    /// What a person is shown of it.
    pub fn describe(&self) -> Value {
        let form = self.form.clone().unwrap_or(json!({"type": "object", "properties": {}}));
        json!({"instructions": text_of(&self.instructions), "form": form, "decisions": self.decisions})
    }

    pub fn has_rivals(&self) -> bool {
        !self.not_by.is_empty()
    }

    /// The state's result, or all that is wrong with a submission.
    pub(crate) fn result(&self, form: &[u8], decision: &str, person: &str) -> Result<Value, String> {
        let form = if form.is_empty() { b"{}" } else { form };
        if let Some(schema) = self.form.clone() {
            InputSchema::try_from(schema)?.validate_as("form", form)?;
        }
        if let Some(types) = self.types.clone() {
            let types = Expression::try_from(types).map_err(|error| error.message)?;
            Evaluator::new(&|_| Some(form.to_vec().into()))
                .value(&types)
                .map_err(|error| error.to_string())?;
        }
        match (
            self.decisions.iter().any(|known| known == decision),
            decision,
            &self.decisions[..],
        ) {
            (true, ..) | (_, "", []) => {}
            (_, _, []) => return Err("this item takes no `decision`".into()),
            (_, _, known) => return Err(format!("`decision` must be `{}`", known.join("` or `"))),
        }
        let mut result = parse_value(form)?;
        let decision = Some((DECISION, decision)).filter(|it| !it.1.is_empty());
        for (field, value) in decision.into_iter().chain(self.signed.as_deref().zip(Some(person))) {
            result
                .as_object_mut()
                .ok_or("the form must be an object")?
                .insert(field.into(), value.into());
        }
        Ok(result)
    }
}
