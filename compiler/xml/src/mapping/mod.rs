//! What an imported specification has in the place of CEL: each step of YAWL's handling of data, as an expression
//! over an instance's variables. A net's variable is a JSON string with its element in it.
//!
//! These types are part of the compiled tables, and so of the storage format.

mod document;
mod exchange;
mod timer;

pub use document::{Document, Script, Source};
pub use exchange::{Argument, Filling, Format, Incoming, Outcome, Parameter, Reply, Request, Signature, Update};
pub use timer::{Expiry, TimerState};

use crate::query::Item;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeSet;

/// The variable that has the time, in Unix milliseconds.
pub const NOW: &str = "_now";
/// The fields of a [`Reply`]'s value that no variable can be named as: an instance's part of what is gathered, and
/// whether a timer has ended the task.
pub const GATHERED: &str = "#gathered";
const EXPIRED: &str = "#expired";

type Lookup<'a> = &'a dyn Fn(&str) -> Value;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Mapping {
    Take(Source),
    /// Whether the first holds, or else, for the default flow of an OR-split, none of `rivals` does.
    Holds {
        net: Document,
        predicate: Option<Predicate>,
        rivals: Option<Vec<Predicate>>,
    },
    Count {
        net: Document,
        query: Script,
    },
    /// A list of the names that are in a value, with commas between them.
    Names {
        net: Document,
        query: Script,
    },
    /// A variable's new value, if the object in `from` has a field of its name.
    Adopt {
        from: String,
        parameter: Box<Parameter>,
        otherwise: String,
    },
    /// A list, with the value of each instance of a task.
    Split {
        net: Document,
        whole: Script,
        parts: Script,
    },
    Request(Request, Format),
    /// The first values of a net's variables, by their names.
    Begin {
        incoming: Incoming,
        signature: Signature,
        initial: Vec<String>,
    },
    Reply(Reply),
    /// Case data, as it is to be stored: in JSON, unless that would change it.
    Admit {
        variable: String,
        signature: Signature,
    },
    Output {
        net: Document,
        signature: Signature,
        format: Format,
    },
    /// When a timer that starts now runs out. Null if it has not been set.
    Deadline(Expiry),
    Timer(TimerState),
    Refuse(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Predicate {
    Query(Script),
    Timer {
        timer: TimerState,
        state: String,
        is_negated: bool,
    },
}

impl Predicate {
    fn holds(&self, net: &crate::Element, lookup: Lookup) -> Result<bool, String> {
        match self {
            Self::Query(query) => query.holds(net, lookup),
            Self::Timer {
                timer,
                state,
                is_negated,
            } => Ok((timer.now(lookup) == *state) != *is_negated),
        }
    }
}

impl Mapping {
    pub fn evaluate(&self, lookup: Lookup) -> Result<Value, String> {
        Ok(match self {
            Self::Take(source) => source.element(lookup)?.map(|element| element.to_string()).into(),
            Self::Holds { net, predicate, rivals } => {
                let net = net.element(lookup)?;
                let any = |all: &[Predicate]| {
                    all.iter()
                        .try_fold(false, |any, it| Ok::<_, String>(any || it.holds(&net, lookup)?))
                };
                (any(predicate.as_slice())?
                    || rivals
                        .as_deref()
                        .map_or(Ok(false), |rivals| any(rivals).map(|any| !any))?)
                .into()
            }
            Self::Count { net, query } => {
                let text = query.text(&net.element(lookup)?, lookup)?;
                let number = text.trim().parse::<f64>().ok().filter(|number| *number >= 0.0);
                (number.ok_or_else(|| format!("it gives `{text:.40}`, which is not a count"))? as u64).into()
            }
            Self::Names { net, query } => query
                .text(&net.element(lookup)?, lookup)?
                .split(',')
                .map(str::trim)
                .filter(|it| !it.is_empty())
                .collect(),
            Self::Adopt {
                from,
                parameter,
                otherwise,
            } => match lookup(from).get(&parameter.name) {
                None | Some(Value::Null) => lookup(otherwise),
                Some(value) => {
                    let element = parameter.of.from_json(&parameter.name, value)?;
                    parameter
                        .check(&element, !element.children.is_empty())
                        .map(|()| element.to_string())?
                        .into()
                }
            },
            Self::Split { net, whole, parts } => {
                let part = |item| match item {
                    Item::Element(element) => Ok(element.to_string()),
                    Item::Text(text) => Err(format!(
                        "`{parts}` gives the text `{text:.40}`, and each instance needs an element"
                    )),
                };
                parts
                    .items(&whole.element(&net.element(lookup)?, lookup)?, lookup)?
                    .into_iter()
                    .map(part)
                    .collect::<Result<_, _>>()?
            }
            Self::Request(request, format) => request.signature().spell(&request.element(false, lookup)?, *format),
            Self::Begin {
                incoming,
                signature,
                initial,
            } => exchange::begin(incoming, signature, initial, lookup)?,
            Self::Reply(reply) => reply.evaluate(lookup)?,
            Self::Admit { variable, signature } => signature.admit(&lookup(variable))?,
            Self::Output { net, signature, format } => signature.spell(&net.element(lookup)?, *format),
            Self::Deadline(expiry) => expiry.deadline(lookup)?.into(),
            Self::Timer(timer) => timer.now(lookup).into(),
            Self::Refuse(why) => return Err(why.clone()),
        })
    }

    /// The variables that it reads. The time is not among them.
    pub fn reads(&self) -> BTreeSet<&str> {
        match self {
            Self::Take(source) => [source.variable()].into(),
            Self::Holds { net, predicate, rivals } => {
                let timers = predicate
                    .iter()
                    .chain(rivals.iter().flatten())
                    .filter_map(|predicate| match predicate {
                        Predicate::Timer { timer, .. } => timer.variable(),
                        Predicate::Query(_) => None,
                    });
                net.reads().chain(timers).collect()
            }
            Self::Adopt { from, otherwise, .. } => [from.as_str(), otherwise].into(),
            Self::Count { net, .. } | Self::Names { net, .. } | Self::Split { net, .. } | Self::Output { net, .. } => {
                net.reads().collect()
            }
            Self::Request(request, _)
            | Self::Begin {
                incoming: Incoming::Request(request),
                ..
            } => request.reads().collect(),
            Self::Begin {
                incoming: Incoming::Case(variable),
                ..
            }
            | Self::Admit { variable, .. } => [variable.as_str()].into(),
            Self::Reply(reply) => reply.reads(),
            Self::Deadline(expiry) => expiry.variable().into_iter().collect(),
            Self::Timer(timer) => timer.variable().into_iter().collect(),
            Self::Refuse(_) => BTreeSet::new(),
        }
    }
}
