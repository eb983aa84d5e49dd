//! What rule sets need to know of instances.

use crate::{Error, Reader};
use serde_json::{Value, json};

const MAX_SELECTIONS: u32 = 1000;
const MAX_RUNNING: u32 = 1000;

impl Reader {
    /// The latest times that a rule tree was asked, oldest first. Each is what the trace says, with `at`, `state` and `case`.
    pub fn selections(&self, instance: &str) -> Result<Vec<Value>, Error> {
        let sql = "SELECT e.state, e.started_at, e.input, e.output FROM execution_rows e JOIN instance_rows i ON i.n = e.instance
                   WHERE i.id = ? AND e.kind = 'selection' ORDER BY e.serial DESC LIMIT ?";
        let mut found = self.all(sql, (instance, MAX_SELECTIONS), |row| {
            let (state, at, case, account): (String, i64, Option<String>, Option<String>) = row.try_into()?;
            let parse = |json: Option<String>| {
                serde_json::from_str::<Value>(&json.unwrap_or_default())
                    .ok()
                    .filter(Value::is_object)
            };
            let mut selection = parse(account).unwrap_or(json!({}));
            selection["tree"] = selection["state"].take();
            (selection["state"], selection["at"], selection["case"]) =
                (state.into(), at.into(), parse(case).unwrap_or(json!({})));
            Ok(selection)
        })?;
        found.reverse();
        Ok(found)
    }

    /// The next few instances of a service that have not ended, each with the number to go on from.
    pub fn running(&self, service: &str, after: i64) -> Result<Vec<(i64, String)>, Error> {
        let sql = "SELECT n, id FROM instance_rows WHERE n > ? AND service = ? AND ended_at IS NULL ORDER BY n LIMIT ?";
        self.all(sql, (after, service, MAX_RUNNING), |row| row.try_into())
    }
}
