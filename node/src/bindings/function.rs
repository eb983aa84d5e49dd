//! A Rust function of the program that embeds the node.

use super::answer::{Attempt, Fate, Unavailable, described_fault, ended, json_result};
use super::request::traceparent;
use crate::mesh::Call;
use futures_util::FutureExt;
use selfserv_coordinator::CallOrder;
use selfserv_language::data::parse_value;
use selfserv_proto::trace::Fault;
use serde_json::Value;
use std::panic::AssertUnwindSafe;

pub(super) async fn attempt<Answer: Future<Output = Result<Value, Fault>>>(
    function: impl FnOnce(Call) -> Answer,
    order: &CallOrder,
) -> Attempt {
    let call = Call {
        request: parse_value(&order.request).unwrap_or_default(),
        idempotency_key: order.idempotency_key.clone(),
        undoes: order.undoes.clone(),
        traceparent: traceparent(order),
    };
    match AssertUnwindSafe(async move { function(call).await })
        .catch_unwind()
        .await
    {
        Ok(Ok(result)) => ended(json_result(&order.service, result.to_string().as_bytes())),
        Ok(Err(fault)) if fault.r#type == "unavailable" => {
            let fate = if fault.in_doubt {
                Fate::Doubtful
            } else {
                Fate::Untouched
            };
            Err(Unavailable::new(fate, format!("{:.1000}", fault.message)))
        }
        Ok(Err(fault)) => {
            let kind = if fault.r#type.is_empty() {
                "failed".into()
            } else {
                format!("{:.1000}", fault.r#type)
            };
            // The data is whatever bytes the program has put there.
            let data = described_fault(&fault.data, Fault::default()).data;
            ended(Err(Fault {
                data,
                in_doubt: fault.in_doubt,
                ..Fault::new(&kind, format!("{:.1000}", fault.message))
            }))
        }
        Err(_) => Err(Unavailable::doubtful("its function panicked")),
    }
}
