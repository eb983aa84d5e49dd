//! JSON documents: one instance's whole trace, nested instances included, and the open incidents.

use crate::query::{MAX_ANSWER_BYTES, MAX_ROWS, size_of_cell, to_json};
use crate::{Error, Reader};
use serde_json::{Map, Value};

const MAX_LISTED: usize = 1000;
const JSON_COLUMNS: [&str; 3] = ["input", "output", "fault"];
const PARTS: [(&str, &str); 6] = [
    (
        "incidents",
        "SELECT * FROM incidents WHERE instance = ? ORDER BY number",
    ),
    (
        "executions",
        "SELECT e.* FROM executions e JOIN execution_rows r USING (id) WHERE e.instance = ?
         ORDER BY e.started_at, e.ended_at, r.serial",
    ),
    (
        "candidates",
        "SELECT * FROM candidates WHERE instance = ? ORDER BY execution, position",
    ),
    (
        "bids",
        "SELECT * FROM bids WHERE instance = ? ORDER BY execution, round",
    ),
    (
        "notifications",
        "SELECT * FROM notifications WHERE instance = ? ORDER BY sent_at",
    ),
    (
        "statuses",
        "SELECT * FROM statuses WHERE instance = ? ORDER BY execution, from_at, to_at IS NULL, to_at",
    ),
];

/// What is left of the bounds on one document.
struct Allowance {
    rows: usize,
    bytes: usize,
}

impl Allowance {
    fn is_spent(&self) -> bool {
        self.rows == 0 || self.bytes == 0
    }
}

impl Reader {
    /// `{instance, incidents, executions, candidates, bids, notifications, statuses, children, truncated}`, where
    /// `children` holds the same for each nested instance whose wrapper is on this node.
    pub fn trace(&self, id: &str) -> Result<Option<Value>, Error> {
        let snapshot = self.connection.unchecked_transaction()?;
        let document = self.document(
            id,
            &mut Allowance {
                rows: MAX_ROWS,
                bytes: MAX_ANSWER_BYTES,
            },
        )?;
        snapshot.finish()?;
        Ok(document)
    }

    /// `{incidents, truncated}`, oldest first.
    pub fn open_incidents(&self) -> Result<Value, Error> {
        let sql = "SELECT instance, service, number, state, kind, fault, opened_at FROM incidents
                   WHERE resolved_at IS NULL ORDER BY opened_at, instance, number";
        let mut allowance = Allowance {
            rows: MAX_LISTED,
            bytes: MAX_ANSWER_BYTES,
        };
        let incidents = self.rows(sql, None, &mut allowance)?;
        Ok(serde_json::json!({"incidents": incidents, "truncated": allowance.is_spent()}))
    }

    fn document(&self, id: &str, allowance: &mut Allowance) -> rusqlite::Result<Option<Value>> {
        let Some(instance) = self
            .rows("SELECT * FROM instances WHERE id = ?", Some(id), allowance)?
            .pop()
        else {
            return Ok(None);
        };
        let mut document = serde_json::json!({"instance": instance});
        for (name, sql) in PARTS {
            document[name] = self.rows(sql, Some(id), allowance)?.into();
        }
        let mut children = Vec::new();
        let mut seen = std::collections::HashSet::new();
        // One that has been undone is named twice.
        let named = document["executions"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|row| row["child"].as_str());
        for child in named.filter(|child| seen.insert(*child)) {
            children.extend(self.document(child, allowance)?);
        }
        document["children"] = children.into();
        document["truncated"] = allowance.is_spent().into();
        Ok(Some(document))
    }

    /// The rows of one instance leave out its id.
    fn rows(&self, sql: &str, id: Option<&str>, allowance: &mut Allowance) -> rusqlite::Result<Vec<Value>> {
        let mut statement = self.connection.prepare_cached(sql)?;
        let columns: Vec<String> = statement.column_names().map(str::to_owned).collect();
        let mut cursor = statement.query(rusqlite::params_from_iter(id))?;
        let mut rows = Vec::new();
        while let Some(row) = cursor.next()?.filter(|_| !allowance.is_spent()) {
            allowance.rows -= 1;
            let mut object = Map::new();
            for (index, name) in columns
                .iter()
                .enumerate()
                .filter(|(_, name)| id.is_none() || *name != "instance")
            {
                let cell = row.get_ref(index)?;
                allowance.bytes = allowance.bytes.saturating_sub(size_of_cell(cell));
                let json = cell.as_bytes().ok().filter(|_| JSON_COLUMNS.contains(&name.as_str()));
                let value = json
                    .and_then(|json| serde_json::from_slice(json).ok())
                    .unwrap_or_else(|| to_json(cell));
                object.insert(name.clone(), value);
            }
            rows.push(object.into());
        }
        Ok(rows)
    }
}
