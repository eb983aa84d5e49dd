//! Incidents, as the commands show and resolve them.

use crate::cli::Resolve;
use crate::files;
use crate::table::{cell, layout};
use anyhow::Result;
use bytes::Bytes;
use serde_json::{Map, Value, json};

pub fn has_incidents(instance: &Value) -> bool {
    !instance["incidents"][0].is_null()
}

/// The `incidents` of an instance or of a listing.
pub fn tabulate(holder: &Value) -> String {
    if !has_incidents(holder) {
        return "No incident is open.".into();
    }
    let row = |incident: &Value| {
        let own = ["instance", "service", "number", "state", "kind"].map(|column| cell(&incident[column]));
        own.into_iter()
            .chain(["type", "message"].map(|part| cell(&incident["fault"][part])))
            .collect()
    };
    let heading = ["instance", "service", "incident", "state", "kind", "fault", "message"]
        .map(str::to_owned)
        .to_vec();
    let rows: Vec<Vec<String>> = [heading]
        .into_iter()
        .chain(holder["incidents"].as_array().into_iter().flatten().map(row))
        .collect();
    let more = if holder["truncated"] == true {
        "\nThere may be more; `selfserv query` reaches the table `incidents`."
    } else {
        ""
    };
    format!("{}{more}", layout(&rows, |column| column == 2))
}

/// The body of the request.
pub fn details(resolve: &Resolve) -> Result<Bytes> {
    let mut details = Map::new();
    for (key, argument) in [
        ("input", &resolve.input),
        ("result", &resolve.result),
        ("set", &resolve.set),
    ] {
        if let Some(argument) = argument {
            details.insert(
                key.into(),
                serde_json::from_slice(&files::json_argument(key, argument)?)?,
            );
        }
    }
    details.extend(resolve.fault.iter().map(|kind| ("fault".into(), json!({"type": kind}))));
    for (key, text) in [("by", &resolve.by), ("note", &resolve.note)] {
        details.extend(
            text.iter()
                .filter(|text| !text.is_empty())
                .map(|text| (key.into(), text.as_str().into())),
        );
    }
    Ok(Value::Object(details).to_string().into())
}
