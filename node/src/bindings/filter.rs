//! A binding's `result`, by which a provider chooses what its callers see of a reply. Where that fails, they see nothing.

use super::answer::{BAD_REPLY, bad_reply, mapped};
use super::secrets;
use selfserv_coordinator::{CallOrder, Outcome, Redactor};
use selfserv_language::data::{Template, builtin::RESULT};
use selfserv_proto::trace::Fault;

pub(super) fn apply(filter: &Template, order: &CallOrder, outcome: Outcome) -> Outcome {
    let (reply, cause) = match outcome {
        Ok(reply) => match mapped(filter, RESULT, &reply) {
            Ok(result) => return Ok(result),
            Err(fault) => (reply, fault.message),
        },
        Err(fault) if is_unreadable_reply(order, &fault) => (fault.data, fault.message),
        Err(refusal) => return Err(refusal),
    };
    // The cause may quote the reply.
    let mut redactor = Redactor::new(order.secret_fields.clone());
    redactor.learn(&reply, false);
    let mut cause = secrets::for_log(&[], order, &cause);
    redactor.clean_text(&mut cause);
    let service = &order.service;
    let key = &order.idempotency_key;
    tracing::warn!(
        "the reply of `{service}` to {key} does not fit its `result`: {:.1000}",
        cause.escape_debug().to_string()
    );
    Err(bad_reply(service, "does not fit its `result`; its node's log says why"))
}

/// A service may itself refuse with that type.
fn is_unreadable_reply(order: &CallOrder, fault: &Fault) -> bool {
    fault.r#type == BAD_REPLY && fault.message.starts_with(&bad_reply(&order.service, "").message)
}
