//! An instance's work as spans of a distributed trace. Their ids are derived, so that no message has to carry one.

use crate::id::digest;
use crate::provider::id_of;
use crate::site::{Effect, Turn};
use bytes::Bytes;
use selfserv_proto::facts::Call;
use selfserv_proto::trace::{Execution, Status, Summary};

/// It has no inputs, outputs or messages, since a collector is no place for them.
#[derive(Debug)]
pub struct Span {
    pub instance: String,
    pub trace_id: Bytes,
    pub id: u64,
    /// 0 if it has none.
    pub parent: u64,
    /// The state, or for a whole instance its service.
    pub name: String,
    /// As in the trace, or `instance`.
    pub kind: String,
    pub service: String,
    pub times: (i64, i64),
    pub status: Status,
    pub fault: Option<String>,
}

fn derive(instance: &str, name: &str, numbers: [u64; 3]) -> u64 {
    (digest(&[
        instance.as_bytes(),
        name.as_bytes(),
        numbers.map(u64::to_be_bytes).as_flattened(),
    ]) as u64)
        .max(1)
}

pub fn of_instance(instance: &str) -> u64 {
    derive(instance, "", [0; 3])
}

pub(crate) fn of_call(instance: &str, call: &Call) -> u64 {
    let id = id_of(call);
    derive(instance, "/", [id.coordinator.into(), id.serial, call.serial])
}

impl Turn<'_> {
    fn wants_spans(&self) -> bool {
        !self.header.is_unsampled && self.surroundings.records_spans()
    }

    pub(crate) fn span_of(&self, execution: &Execution, call: Option<&Call>) -> Option<Effect> {
        let instance = self.instance;
        self.wants_spans().then(|| {
            Effect::Span(Box::new(Span {
                instance: instance.into(),
                trace_id: self.header.trace_id.clone(),
                id: call.map_or_else(
                    || derive(instance, &execution.provider, [execution.serial, 0, 0]),
                    |it| of_call(instance, it),
                ),
                parent: of_instance(instance),
                name: execution.state.clone(),
                kind: execution.kind.clone(),
                service: execution.service.clone(),
                times: (execution.started_at, execution.ended_at),
                status: execution.status(),
                fault: execution.fault.as_ref().map(|fault| fault.r#type.clone()),
            }))
        })
    }

    /// For an instance that has just ended.
    pub fn span_of_whole(&self, summary: &Summary) -> Option<Effect> {
        self.wants_spans().then(|| {
            Effect::Span(Box::new(Span {
                instance: self.instance.into(),
                trace_id: self.header.trace_id.clone(),
                id: of_instance(self.instance),
                parent: self.header.parent_span,
                name: summary.service.clone(),
                kind: "instance".into(),
                service: format!("{}/{}", self.header.wrapper, summary.service),
                times: (summary.started_at, self.now),
                status: summary.status(),
                fault: summary.fault.as_ref().map(|fault| fault.r#type.clone()),
            }))
        })
    }
}
