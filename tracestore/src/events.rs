//! The stream of what has happened to instances and to work items, in the order in which it was stored.

use crate::arguments::invalid;
use crate::{Arguments, Error, QueryError, Reader};
use rusqlite::{Connection, params};
use selfserv_proto::trace::{Status, Summary};
use serde_json::{Value, json};

/// Replicas store events in orders of their own. A cursor from another goes back this far, so that none is missed.
const OVERLAP_MS: i64 = 60_000;

pub(crate) fn add(
    connection: &Connection,
    at: i64,
    subject: i64,
    step: u32,
    status: Option<&str>,
) -> rusqlite::Result<()> {
    connection
        .prepare_cached("INSERT INTO event_rows VALUES (NULL, ?, ?, ?, ?)")?
        .execute(params![at, subject, step, status])
        .map(drop)
}

/// The changes of an instance's status, past the first few that are `known`.
pub(crate) fn add_changes(
    connection: &Connection,
    number: i64,
    summary: &Summary,
    known: usize,
) -> rusqlite::Result<()> {
    let pauses = summary.pauses.iter().map(|pause| (pause.at, pause.status()));
    let all = [(summary.started_at, Status::Running)]
        .into_iter()
        .chain(pauses)
        .chain(summary.ended_at.map(|at| (at, summary.status())));
    all.zip(1u32..)
        .skip(known)
        .try_for_each(|((at, status), step)| add(connection, at, number, step, Some(status.name())))
}

/// Says whether there may be more. The last stays, so that no number is used twice.
pub(crate) fn expire(connection: &Connection, cutoff: i64, most: usize) -> rusqlite::Result<bool> {
    let mut delete = connection.prepare_cached(
        "DELETE FROM event_rows WHERE n < (SELECT max(n) FROM event_rows) AND n IN (SELECT n FROM event_rows ORDER BY n LIMIT ?2) AND at < ?1",
    )?;
    Ok(delete.execute(params![cutoff, most as i64])? > 0)
}

impl Reader {
    /// `{events, next}`. With no `after` it starts at the oldest, and with `after=now` at the next to come.
    pub fn events(&self, arguments: &Arguments) -> Result<Value, QueryError> {
        arguments.allow_only(&["after", "limit"])?;
        let _snapshot = self.connection.unchecked_transaction()?;
        let stream: String = self
            .connection
            .query_row("SELECT name FROM stream_rows", [], |row| row.get(0))?;
        let last_before = |time: i64| {
            let last = self.all(
                "SELECT n, at FROM event_rows WHERE at < ? ORDER BY n DESC LIMIT 1",
                [time],
                |row| row.try_into(),
            );
            last.map(|last: Vec<(i64, i64)>| last.first().copied().unwrap_or_default())
        };
        let parts: Vec<&str> = arguments
            .text("after")
            .into_iter()
            .flat_map(|cursor| cursor.split('.'))
            .collect();
        let (mut number, mut time) = match (
            &parts[..],
            parts
                .iter()
                .skip(1)
                .map(|it| it.parse().ok())
                .collect::<Option<Vec<i64>>>()
                .as_deref(),
        ) {
            ([], _) => (0, 0),
            (["now"], _) => last_before(i64::MAX)?,
            ([name, ..], Some(&[number, time])) if *name == stream => (number, time),
            (_, Some(&[_, time])) => last_before(time.saturating_sub(OVERLAP_MS))?,
            _ => return invalid("`after` is `now`, or the `cursor` of an event".into()),
        };
        let limit = arguments.number("limit", 1..=10_000)?.unwrap_or(1000);
        let mut events = Vec::new();
        let sql = "SELECT * FROM event_rows WHERE n > ? ORDER BY n LIMIT ?";
        for row in self.all(sql, (number, limit), |row| {
            <(i64, i64, i64, u32, Option<String>)>::try_from(row)
        })? {
            (number, time) = (row.0, row.1);
            // Retention may have taken what it is about.
            let Some(mut event) = self.event(row.2, row.3, row.4)? else {
                continue;
            };
            (event["at"], event["cursor"]) = (time.into(), format!("{stream}.{number}.{time}").into());
            events.push(event);
        }
        Ok(json!({"events": events, "next": format!("{stream}.{number}.{time}")}))
    }

    fn event(&self, subject: i64, step: u32, status: Option<String>) -> Result<Option<Value>, Error> {
        let mut found = match status {
            Some(status) => self.all("SELECT id, service, parent FROM instance_rows WHERE n = ?", [subject], |row| {
                let (id, service, parent): (String, String, Option<String>) = row.try_into()?;
                Ok(json!({"id": format!("{id}.{step}"), "kind": "instance", "instance": id, "service": service, "status": status, "parent": parent}))
            })?,
            None => self.all(
                "SELECT w.id, w.instance, w.service, w.state, e.action, e.status, e.by, e.person
                 FROM work_event_rows e JOIN work_rows w ON w.n = e.item WHERE e.item = ? AND e.revision = ?",
                (subject, step),
                |row| {
                    let mut event = json!({"id": format!("{}.{step}", row.get::<_, String>(0)?), "kind": "work"});
                    for (column, name) in ["item", "instance", "service", "state", "action", "status", "by", "person"].into_iter().enumerate() {
                        event[name] = row.get::<_, Option<String>>(column)?.into();
                    }
                    Ok(event)
                },
            )?,
        };
        Ok(found.pop())
    }
}
