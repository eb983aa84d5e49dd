//! The executions of the instances in which a rule has fired, for those who look for patterns in them.

use crate::arguments::Arguments;
use crate::filter::Filter;
use crate::{QueryError, Reader};
use serde_json::{Value, json};
use std::time::Duration;

/// Only the latest instances with about this many executions in all are read.
const MAX_EXECUTIONS: usize = 200_000;

impl Reader {
    /// Gives the number of ended instances that it has looked at, and whether there are more.
    pub fn recoveries(
        &self,
        arguments: &Arguments,
        time_limit: Duration,
        mut visit: impl FnMut(Vec<Value>),
    ) -> Result<(u64, bool), QueryError> {
        let mut select = self.connection.prepare(
            "SELECT state, kind, service, status, started_at, ended_at, iif(kind = 'action', input, NULL),
                    fault ->> 'type', fault ->> 'state'
             FROM execution_rows WHERE instance = ? ORDER BY started_at, ended_at, serial",
        )?;
        let mut instances = 0;
        let mut executions = 0;
        self.scan(&Filter::new(arguments)?, time_limit, |scan| {
            scan.runs(|run| {
                let has_ended = run.whole.life.ended_at.is_some();
                instances += u64::from(has_ended);
                if has_ended && run.steps.iter().any(|step| step.label.kind == "rule") {
                    let rows = select.query_map([run.number], |row| {
                        let text = |column| row.get::<_, Option<String>>(column);
                        let input = text(6)?.and_then(|json| serde_json::from_str::<Value>(&json).ok());
                        let kind = text(7)?;
                        let state = text(8)?;
                        Ok(json!({
                            "state": text(0)?, "kind": text(1)?, "service": text(2)?, "status": text(3)?,
                            "started_at": row.get::<_, i64>(4)?, "ended_at": row.get::<_, i64>(5)?, "input": input,
                            "fault": kind.map(|kind| json!({"type": kind, "state": state})),
                        }))
                    })?;
                    visit(rows.collect::<Result<_, _>>()?);
                    executions += run.steps.len();
                }
                Ok(executions < MAX_EXECUTIONS)
            })
        })?;
        Ok((instances, executions >= MAX_EXECUTIONS))
    }
}
