//! Listing incidents, and resolving them.

use super::operations::json_body;
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use bytes::Bytes;
use selfserv_coordinator::{Corrections, Decision, Resolution};
use selfserv_language::data::parse_value;
use selfserv_language::source::closest;
use selfserv_proto::flow::Variable;
use selfserv_proto::trace::{Fault, Summary};
use selfserv_wrapper::Command;
use serde_json::{Map, Value};
use std::time::Duration;

const MAX_NAME_BYTES: usize = 256;
/// Each decision, and what it takes besides `by` and `note`.
const DECISIONS: [(&str, &[&str]); 4] = [
    ("retry", &["input", "set"]),
    ("skip", &[]),
    ("complete", &["result"]),
    ("fail", &["fault"]),
];

fn refuse<T>(why: String) -> Result<T, Problem> {
    Err(ProblemKind::BadRequest.because(why))
}

pub(super) fn read_resolution(incident: Option<u64>, decision: &str, body: &[u8]) -> Result<Resolution, Problem> {
    let Some((_, keys)) = DECISIONS.iter().find(|(name, _)| *name == decision) else {
        let meant =
            closest(decision, DECISIONS.map(|(name, _)| name)).map(|meant| format!("; did you mean `{meant}`?"));
        return refuse(format!(
            "a decision is retry, skip, complete or fail{}",
            meant.unwrap_or_default()
        ));
    };
    let mut details = match json_body("body", body)?.map(|json| parse_value(&json)) {
        None => Map::new(),
        Some(Ok(Value::Object(details))) => details,
        Some(_) => return refuse(r#"the body must be an object, such as {"by": "night shift"}"#.into()),
    };
    if let Some(key) = details
        .keys()
        .find(|key| !keys.iter().chain(&["by", "note"]).any(|known| known == key))
    {
        let taken = [keys, &["by", "note"][..]].concat().join("`, `");
        return refuse(format!("`{decision}` takes no `{key:.64}`, only `{taken}`"));
    }
    let by = details
        .entry("by")
        .or_insert("anonymous".into())
        .as_str()
        .map(str::to_owned);
    let Some(by) = by.filter(|by| (1..=MAX_NAME_BYTES).contains(&by.len())) else {
        return refuse(format!("`by` is a name of 1 to {MAX_NAME_BYTES} bytes"));
    };
    let json = |key: &str| details.get(key).map(|value| Bytes::from(value.to_string()));
    let variable = |(name, value): (&String, &Value)| Variable {
        name: name.clone(),
        json: value.to_string().into(),
        stamp: 0,
    };
    let variables = match details.get("set") {
        None => Vec::new(),
        Some(Value::Object(set)) => set.iter().map(variable).collect(),
        Some(_) => return refuse("`set` is an object from variables to their values".into()),
    };
    let decision = match (decision, details.get("fault")) {
        ("retry", _) => Decision::Retry(Corrections {
            request: json("input"),
            variables,
        }),
        ("skip", _) => Decision::Skip,
        ("complete", _) => Decision::Complete(json("result").unwrap_or_default()),
        (_, Some(fault)) if fault["type"].as_str().is_none_or(str::is_empty) => {
            return refuse(r#"`fault` needs a type, as in {"type": "refused", "message": "…"}"#.into());
        }
        (_, Some(fault)) if !fault["message"].is_null() && !fault["message"].is_string() => {
            return refuse("a fault's `message` is text; anything else goes in its `data`".into());
        }
        (_, fault) => Decision::Fail(fault.map(|fault| Fault {
            state: String::new(),
            ..Fault::from_json(fault)
        })),
    };
    Ok(Resolution {
        incident,
        decision,
        by,
        details: Value::Object(details).to_string().into(),
    })
}

impl Node {
    /// The open incidents of all instances whose wrapper is here, oldest first: `{incidents, truncated}`.
    pub async fn incidents(&self) -> Result<Value, Problem> {
        self.traces().await?.view(|reader| reader.open_incidents()).await
    }

    /// `incident` may be left out when only one is open. `body` is blank, or a JSON object with the details.
    pub async fn resolve(
        &self,
        id: &str,
        incident: Option<u64>,
        decision: &str,
        body: &[u8],
        wait: Duration,
    ) -> Result<Summary, Problem> {
        self.command(id, Command::Resolve(read_resolution(incident, decision, body)?), wait)
            .await
    }
}
