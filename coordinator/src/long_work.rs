//! Calls that a service takes on and answers later, and the notices that tell it what has become of them.

use crate::provider::{CallOrder, id_of, key_of};
use crate::site::{Effect, Site};
use crate::{Facts, id, key};
use selfserv_proto::facts::{Call, Notice, notice::Event};
use selfserv_proto::flow::{CallId, Invocation};
use selfserv_proto::trace::Fault;

/// Starts the path of a notice, which is outside every activation so that no sweep stops it. No frame has this tag.
pub(crate) const NOTICES: u8 = 0x0d;

/// The call, if it still waits for an answer and this is its secret.
pub fn awaits_callback(instance: &str, facts: &Facts, id: &CallId, secret: &[u8]) -> Option<CallOrder> {
    let call = facts
        .get::<Call>(&key::call(id))
        .filter(|call| !call.secret.is_empty())?;
    // Comparing digests tells nothing by the time that it takes.
    if id::digest(&[&call.secret]) != id::digest(&[secret]) {
        return None;
    }
    CallOrder::new(instance, facts.get(key::HEADER)?, call)
}

impl Site<'_, '_> {
    /// A notice is a call of its own, so it is repeated after a crash. It replaces any earlier one about the same call.
    pub(crate) fn give_notice(&mut self, call: &Call, event: Event) {
        let is_heard = |invocation: &&Invocation| self.turn.surroundings.hears(&invocation.service, event);
        let Some(invocation) = call.invocation.as_ref().filter(is_heard) else {
            return;
        };
        let about = CallId {
            path: key::numbered(vec![NOTICES], call.serial).into(),
            ..CallId::default()
        };
        let earlier = self.facts.under::<Call>(&about.path).map(|(_, notice)| id_of(notice));
        for id in earlier.collect::<Vec<_>>() {
            self.facts.take_any(&key::call(&id));
            self.output.effects.push(Effect::Abandon(id));
        }
        let sequence = self.turn.next_serial();
        let id = Some(CallId {
            serial: sequence,
            ..about
        });
        let service = invocation.service.clone();
        self.order(Call {
            invocation: Some(Invocation {
                id,
                service,
                request: invocation.request.clone(),
                secrets: invocation.secrets.clone(),
                ..Invocation::default()
            }),
            idempotency_key: key_of(self.turn.instance, call),
            notice: Some(Notice {
                event: event.into(),
                sequence,
            }),
            started_at: Some(self.turn.now),
            ..Call::default()
        });
    }

    /// For every call that its service is working on.
    pub(crate) fn give_notices(&mut self, event: Event) {
        let is_at_work = |call: &&Call| !call.secret.is_empty() && call.started_at.is_some();
        let calls: Vec<Call> = self
            .facts
            .in_activations::<Call>()
            .map(|(_, call)| call)
            .filter(is_at_work)
            .cloned()
            .collect();
        for call in calls.iter() {
            self.give_notice(call, event);
        }
    }

    pub(crate) fn overdue(&mut self, call: Call) {
        let service = call.invocation.as_ref().map_or("", |invocation| &invocation.service);
        let message = format!("`{service}` took the work on, and did not call back in time");
        self.withdraw(&call);
        self.answer(
            call,
            Err(Fault {
                in_doubt: true,
                ..Fault::new("unavailable", message)
            }),
            None,
        );
    }
}
