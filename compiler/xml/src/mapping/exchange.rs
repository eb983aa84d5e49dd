//! What a task or a net is given and what it gives back, by its parameters.

use super::document::element_in;
use super::{Document, EXPIRED, Lookup, Script};
use crate::Element;
use crate::schema::Type;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::collections::BTreeSet;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    /// An object with a field for each parameter.
    #[default]
    Json,
    /// A string with the document in it.
    Xml,
}

fn is_false(flag: &bool) -> bool {
    !flag
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Parameter {
    pub name: String,
    pub of: Type,
    /// It is passed even if it is empty.
    #[serde(default, skip_serializing_if = "is_false")]
    pub is_mandatory: bool,
    /// A document may leave it out.
    #[serde(default, skip_serializing_if = "is_false")]
    pub is_optional: bool,
    /// The element that stands for it if it is missing or empty.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default: Option<String>,
    /// Why its type cannot be had. No value passes then.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub flaw: Option<String>,
}

impl Parameter {
    pub(super) fn check(&self, value: &Element, is_checked: bool) -> Result<(), String> {
        match is_checked {
            true if value.name != self.name => {
                Err(format!("<{}> is given where <{}> is expected", value.name, self.name))
            }
            true => self.flaw.clone().map_or_else(|| self.of.validate(value), Err),
            false => Ok(()),
        }
    }
}

/// The input or the output of a decomposition.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Signature {
    pub root: String,
    pub parameters: Vec<Parameter>,
    /// Before Beta 4, types are not.
    pub is_checked: bool,
}

impl Signature {
    fn named(&self, name: &str) -> Option<&Parameter> {
        self.parameters.iter().find(|parameter| parameter.name == name)
    }

    pub(super) fn spell(&self, document: &Element, format: Format) -> Value {
        let field = |value: &Element| {
            (
                value.name.clone(),
                self.named(&value.name)
                    .map_or_else(|| Type::any().to_json(value), |it| it.of.to_json(value)),
            )
        };
        match format {
            Format::Xml => document.to_string().into(),
            Format::Json => Value::Object(document.elements().map(field).collect()),
        }
    }

    /// The parameters in a document, whichever way it is spelt. Other fields of an object are passed over.
    fn read(&self, value: &Value) -> Result<Vec<Element>, String> {
        match value {
            Value::Null => Ok(Vec::new()),
            Value::String(_) => Ok(element_in(value)?.iter().flat_map(Element::elements).cloned().collect()),
            Value::Object(fields) => {
                let given = self
                    .parameters
                    .iter()
                    .filter_map(|it| Some((it, fields.get(&it.name)?)));
                given
                    .filter(|(it, value)| !(it.is_optional && value.is_null()))
                    .map(|(it, value)| it.of.from_json(&it.name, value))
                    .collect()
            }
            other => Err(format!(
                "{:.80} is neither an object nor a text with XML",
                other.to_string()
            )),
        }
    }

    /// Gives the values in the order of the parameters, with `otherwise` for any that is missing or empty.
    fn complete(
        &self,
        mut given: Vec<Element>,
        otherwise: impl Fn(&Parameter, bool) -> Result<Option<Element>, String>,
    ) -> Result<Vec<Element>, String> {
        let mut values = Vec::new();
        for parameter in &self.parameters {
            let value = given
                .iter()
                .position(|value| value.name == parameter.name)
                .map(|at| given.remove(at));
            let is_missing = value.is_none();
            let value = match value {
                Some(value) if !value.children.is_empty() => Some(value),
                lacking => otherwise(parameter, is_missing)?.or(lacking),
            };
            match value {
                // An input may be empty whatever its type, and so may the output that it stands for.
                Some(value) if is_missing && value.children.is_empty() => values.push(value),
                Some(value) => values.push(parameter.check(&value, self.is_checked).map(|()| value)?),
                None if self.is_checked && !parameter.is_optional => {
                    return Err(format!("`{}` is missing", parameter.name));
                }
                None => {}
            }
        }
        match given.first().filter(|_| self.is_checked) {
            Some(extra) => Err(format!(
                "<{}> is no parameter of `{}`, or is given twice",
                extra.name, self.root
            )),
            None => Ok([values, given].concat()),
        }
    }

    /// Unlike a service's reply, case data may have nothing else in it.
    fn read_case(&self, data: &Value) -> Result<Vec<Element>, String> {
        let values = self.complete(self.read(data)?, |_, _| Ok(None))?;
        let names = data
            .as_object()
            .into_iter()
            .flat_map(Map::keys)
            .chain(values.iter().map(|value| &value.name));
        match names.into_iter().find(|name| self.named(name).is_none()) {
            Some(name) => Err(format!("`{name:.64}` is no input parameter of the net")),
            None => Ok(values),
        }
    }

    pub(super) fn admit(&self, data: &Value) -> Result<Value, String> {
        let values = self.read_case(data)?;
        let json = self.spell(&Element::new(&self.root, values.clone()), Format::Json);
        let is_same = |again: Vec<Element>| again.iter().map(without_indents).eq(values.iter().map(without_indents));
        Ok(if data.is_string() && self.read(&json).is_ok_and(is_same) {
            json
        } else {
            data.clone()
        })
    }
}

fn without_indents(element: &Element) -> Element {
    if element.elements().next().is_none() || !element.text().trim().is_empty() {
        return element.clone();
    }
    Element {
        attributes: element.attributes.clone(),
        ..Element::new(&element.name, element.elements().map(without_indents))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Filling {
    Query(Script),
    /// This variable has the instance's own part, as XML, or as JSON if it has been added.
    Part(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Argument {
    pub parameter: Parameter,
    pub filling: Filling,
}

/// A task's input, made from its net's data.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    pub net: Document,
    pub root: String,
    pub arguments: Vec<Argument>,
    pub is_checked: bool,
}

impl Request {
    pub(super) fn signature(&self) -> Signature {
        let parameters = self
            .arguments
            .iter()
            .map(|argument| argument.parameter.clone())
            .collect();
        Signature {
            root: self.root.clone(),
            parameters,
            is_checked: self.is_checked,
        }
    }

    pub(super) fn element(&self, keeps_empty: bool, lookup: Lookup) -> Result<Element, String> {
        let net = self.net.element(lookup)?;
        let mut values = Vec::new();
        for Argument { parameter, filling } in &self.arguments {
            match filling {
                Filling::Part(variable) => values.push(match lookup(variable) {
                    Value::String(xml) if xml.starts_with('<') => {
                        Element::parse(&xml).map_err(|problem| problem.message)?
                    }
                    added => parameter.of.from_json(&parameter.name, &added)?,
                }),
                Filling::Query(query) => {
                    let value = query.element(&net, lookup)?;
                    let is_needed = parameter.is_mandatory || !value.children.is_empty();
                    parameter.check(&value, self.is_checked && is_needed)?;
                    if is_needed || keeps_empty {
                        values.push(value);
                    }
                }
            }
        }
        Ok(Element::new(&self.root, values))
    }

    pub(super) fn reads(&self) -> impl Iterator<Item = &str> {
        let parts = self.arguments.iter().filter_map(|it| {
            if let Filling::Part(variable) = &it.filling {
                Some(variable.as_str())
            } else {
                None
            }
        });
        self.net.reads().chain(parts)
    }
}

/// What a net begins with.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Incoming {
    /// The case data is in this variable.
    Case(String),
    Request(Request),
}

pub(super) fn begin(
    incoming: &Incoming,
    signature: &Signature,
    initial: &[String],
    lookup: Lookup,
) -> Result<Value, String> {
    let given = match incoming {
        Incoming::Case(variable) => signature.read_case(&lookup(variable))?,
        Incoming::Request(request) => signature
            .complete(request.element(true, lookup)?.elements().cloned().collect(), |_, _| {
                Ok(None)
            })?,
    };
    let initial = initial
        .iter()
        .map(|xml| Element::parse(xml).map_err(|problem| problem.message));
    let values = initial
        .chain(given.into_iter().map(Ok))
        .map(|value| value.map(|it| (it.name.clone(), it.to_string().into())));
    values.collect::<Result<_, _>>().map(Value::Object)
}

/// Where a task's output comes from.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Outcome {
    /// Its service's answer is in this variable.
    Answer(String),
    /// The same, from a person or a worklet. What it leaves out is blank.
    Partial(String),
    Subnet(Document),
    /// Its time has run out, so nobody gives any.
    Expired,
}

/// An output mapping.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Update {
    pub query: Script,
    /// The name of the element that it gives, and so of the variable that it writes.
    pub writes: String,
    /// The variable that it is declared to write, whose type counts. None for an instance's part.
    pub target: Option<Parameter>,
}

/// Its value has the new values of the net's variables, by their names.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reply {
    pub outcome: Outcome,
    pub signature: Signature,
    /// The inputs that stand for outputs of the same name, if those are missing.
    pub unchanged: Option<Request>,
    pub updates: Vec<Update>,
}

impl Reply {
    pub(super) fn evaluate(&self, lookup: Lookup) -> Result<Value, String> {
        let signature = &self.signature;
        let has_expired = matches!(self.outcome, Outcome::Expired);
        let given = match &self.outcome {
            Outcome::Answer(variable) | Outcome::Partial(variable) => signature.read(&lookup(variable))?,
            Outcome::Subnet(net) => net.element(lookup)?.elements().cloned().collect(),
            Outcome::Expired => Vec::new(),
        };
        let is_short = signature
            .parameters
            .iter()
            .any(|it| given.iter().all(|value| value.name != it.name));
        let inputs = self
            .unchanged
            .as_ref()
            .filter(|_| is_short)
            .map(|request| request.element(true, lookup))
            .transpose()?;
        let otherwise = |parameter: &Parameter, is_missing: bool| {
            let input = inputs
                .as_ref()
                .filter(|_| is_missing)
                .and_then(|inputs| inputs.child(&parameter.name))
                .cloned();
            let default = element_in(&parameter.default.clone().into())?;
            // An empty input that the task was not given comes last.
            let is_mandatory = |it: &Argument| it.parameter.name == parameter.name && it.parameter.is_mandatory;
            let was_given = |input: &Element| {
                !input.children.is_empty() || self.unchanged.iter().flat_map(|it| &it.arguments).any(is_mandatory)
            };
            let is_excused =
                has_expired || (is_missing && !parameter.is_optional && matches!(self.outcome, Outcome::Partial(_)));
            let blank = || is_excused.then(|| parameter.of.blank(&parameter.name));
            Ok(input.clone().filter(was_given).or(default).or_else(blank).or(input))
        };
        let output = Element::new(&signature.root, signature.complete(given, otherwise)?);
        let mut written = Map::from_iter(has_expired.then(|| (EXPIRED.into(), true.into())));
        for Update { query, writes, target } in &self.updates {
            let value = query.element(&output, lookup)?;
            if let Some(target) = target {
                // An empty value blanks a variable of any type.
                target.check(&value, signature.is_checked && !value.children.is_empty())?;
                if value.name != *writes {
                    return Err(format!(
                        "`{query}` gives <{}>, and a mapping whose name is computed may only write `{writes}`",
                        value.name
                    ));
                }
            }
            written.insert(writes.clone(), value.to_string().into());
        }
        Ok(written.into())
    }

    pub(super) fn reads(&self) -> BTreeSet<&str> {
        let mut names: BTreeSet<&str> = self.unchanged.iter().flat_map(Request::reads).collect();
        match &self.outcome {
            Outcome::Answer(variable) | Outcome::Partial(variable) => names.extend([variable.as_str()]),
            Outcome::Subnet(net) => names.extend(net.reads()),
            Outcome::Expired => {}
        }
        names
    }
}
