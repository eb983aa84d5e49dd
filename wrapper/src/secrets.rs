//! Keeps a definition's `secret` fields out of the trace and the log. A value that has been seen in one is
//! remembered, so it is also found where a request has it under another name, or a fault repeats it.

use crate::step::Output;
use bytes::Bytes;
use prost::Message;
use selfserv_coordinator::{Effect, Facts, key};
use selfserv_language::data::parse_value;
use selfserv_language::tables::Front;
use selfserv_proto::facts::Secrets;
use selfserv_proto::trace::{Fault, Trace};
use serde_json::Value;

const REDACTED: &str = "[redacted]";
/// A shorter value turns up where it is no secret.
const SHORTEST: usize = 4;
/// Of a longer value only this much is remembered, and any text with that in it goes as a whole.
const LONGEST: usize = 256;
/// Beyond these, the oldest but the first half are forgotten.
const MAX_VALUES: usize = 512;

pub(crate) struct Redactor(pub Secrets);

impl Redactor {
    fn new(front: &Front) -> Self {
        Self(Secrets { fields: front.secret_fields.iter().cloned().collect(), values: Vec::new() })
    }

    fn is_secret(&self, field: &str) -> bool {
        self.0.fields.binary_search(&field.to_lowercase()).is_ok()
    }

    fn learn(&mut self, json: &[u8], is_secret: bool) {
        parse_value(json).iter().for_each(|value| self.learn_from(value, is_secret));
    }

    fn learn_from(&mut self, value: &Value, is_secret: bool) {
        let text = match value {
            Value::Object(fields) => {
                return fields
                    .iter()
                    .for_each(|(name, inner)| self.learn_from(inner, is_secret || self.is_secret(name)));
            }
            Value::Array(items) => return items.iter().for_each(|item| self.learn_from(item, is_secret)),
            Value::String(text) if is_secret => text.chars().take(LONGEST).collect(),
            Value::Number(number) if is_secret => number.to_string(),
            _ => return,
        };
        let values = &mut self.0.values;
        if text.len() >= SHORTEST && !values.contains(&text) {
            if values.len() >= MAX_VALUES {
                values.remove(MAX_VALUES / 2);
            }
            values.push(text);
        }
    }

    fn clean_text(&self, text: &mut String) {
        let mut found: Vec<&String> = self.0.values.iter().filter(|value| text.contains(*value)).collect();
        found.sort_by_key(|value| std::cmp::Reverse(value.len()));
        for value in found {
            *text = if value.chars().count() == LONGEST { REDACTED.into() } else { text.replace(value, REDACTED) };
        }
    }

    fn clean_value(&self, value: &mut Value) {
        match value {
            Value::Object(fields) => {
                for (mut name, mut inner) in std::mem::take(fields) {
                    if self.is_secret(&name) {
                        inner = REDACTED.into()
                    } else {
                        self.clean_value(&mut inner)
                    }
                    self.clean_text(&mut name);
                    fields.insert(name, inner);
                }
            }
            Value::Array(items) => items.iter_mut().for_each(|item| self.clean_value(item)),
            Value::String(text) => self.clean_text(text),
            Value::Number(number) if self.0.values.contains(&number.to_string()) => *value = REDACTED.into(),
            _ => {}
        }
    }

    fn clean(&self, json: &mut Bytes) {
        if let Some(mut value) = parse_value(json).ok().filter(|_| !json.is_empty()) {
            self.clean_value(&mut value);
            *json = value.to_string().into();
        }
    }

    pub fn clean_fault(&self, fault: &mut Option<Fault>) {
        if let Some(fault) = fault {
            self.clean_text(&mut fault.message);
            self.clean(&mut fault.data);
        }
    }
}

/// For a refusal that may repeat parts of an input.
pub fn without_secrets(front: &Front, input: &[u8], mut text: String) -> String {
    let mut redactor = Redactor::new(front);
    redactor.learn(input, false);
    redactor.clean_text(&mut text);
    text
}

/// All that a step has for the repository and the log goes through here.
pub(crate) fn redact(front: &Front, facts: &mut Facts, output: &mut Output) {
    let known = facts.get::<Secrets>(key::SECRETS).cloned();
    let mut redactor = known.clone().map_or_else(|| Redactor::new(front), Redactor);
    let mut traces = Vec::new();
    for update in &output.updates {
        let mut trace = Trace::decode(update.trace.clone()).unwrap_or_default();
        redactor.learn(&update.input, false);
        for execution in &mut trace.executions {
            let is_secret = front.secret_results.contains(&execution.state) && !execution.output.is_empty();
            redactor.learn(&execution.input, false);
            redactor.learn(&execution.output, is_secret);
            execution.fault.iter().for_each(|fault| redactor.learn(&fault.data, false));
            if is_secret {
                execution.output = Value::from(REDACTED).to_string().into();
            }
        }
        traces.push(trace);
    }
    for (update, mut trace) in output.updates.iter_mut().zip(traces) {
        for execution in &mut trace.executions {
            [&mut execution.input, &mut execution.output].into_iter().for_each(|json| redactor.clean(json));
            redactor.clean_fault(&mut execution.fault);
            execution.candidates.iter_mut().for_each(|candidate| redactor.clean_text(&mut candidate.reason));
        }
        update.trace = trace.encode_to_vec().into();
        redactor.clean(&mut update.input);
        update.incidents.iter_mut().for_each(|incident| redactor.clean_fault(&mut incident.fault));
        if let Some(summary) = &mut update.summary {
            redactor.clean(&mut summary.output);
            redactor.clean_fault(&mut summary.fault);
        }
    }
    for effect in &mut output.effects {
        if let Effect::Alert { message, .. } = effect {
            redactor.clean(message);
        }
    }
    if !facts.has(key::INSTANCE) && !facts.has(key::DORMANT) {
        facts.take_any(key::SECRETS);
    } else if known.as_ref() != Some(&redactor.0) {
        facts.put(key::SECRETS.into(), redactor.0);
    }
}
