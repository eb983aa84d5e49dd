//! Keeps secret fields out of the trace and the log, where all of the trace passes.

use crate::step::Output;
use prost::Message;
use selfserv_coordinator::{Effect, Facts, REDACTED, Redactor, key};
use selfserv_language::tables::Front;
use selfserv_proto::facts::Secrets;
use selfserv_proto::flow::Header;
use selfserv_proto::trace::Trace;
use serde_json::Value;

/// For a refusal that may repeat parts of an input.
pub fn without_secrets(front: &Front, input: &[u8], mut text: String) -> String {
    let mut redactor = Redactor::new(front.secret_fields.iter().cloned().collect());
    redactor.learn(input, false);
    redactor.clean_text(&mut text);
    text
}

/// All that a step has for the repository and the log goes through here.
pub(crate) fn redact(front: &Front, header: &Header, facts: &mut Facts, output: &mut Output) {
    let known = facts.get::<Secrets>(key::SECRETS).cloned();
    let mut redactor = known
        .clone()
        .map_or_else(|| Redactor::new(header.secret_fields.clone()), Redactor);
    redactor.remember(std::mem::take(&mut output.secrets));
    let mut traces = Vec::new();
    for update in &output.updates {
        let mut trace = Trace::decode(update.trace.clone()).unwrap_or_default();
        redactor.learn(&update.input, false);
        for execution in &mut trace.executions {
            let is_secret = front.secret_results.contains(&execution.state) && !execution.output.is_empty();
            redactor.remember(std::mem::take(&mut execution.secrets));
            redactor.learn(&execution.input, false);
            redactor.learn(&execution.output, is_secret);
            if let Some(fault) = &execution.fault {
                redactor.learn(&fault.data, false);
            }
            if is_secret {
                execution.output = Value::from(REDACTED).to_string().into();
            }
        }
        traces.push(trace);
    }
    for (update, mut trace) in output.updates.iter_mut().zip(traces) {
        for execution in &mut trace.executions {
            [&mut execution.input, &mut execution.output]
                .into_iter()
                .for_each(|json| redactor.clean(json));
            redactor.clean_fault(&mut execution.fault);
            for candidate in &mut execution.candidates {
                redactor.clean_text(&mut candidate.reason);
            }
        }
        update.trace = trace.encode_to_vec().into();
        redactor.clean(&mut update.input);
        for incident in &mut update.incidents {
            redactor.clean_fault(&mut incident.fault);
        }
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
