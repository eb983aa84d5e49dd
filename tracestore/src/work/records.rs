//! What routing asks, each with one indexed read.

use super::{desk_of, item_at};
use crate::{Error, Reader};
use rusqlite::{OptionalExtension, Row};
use selfserv_proto::work::{Item, item::Status};
use selfserv_worklist::{Hand, Tally};
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// How many of an item's latest events are shown with it.
const MAX_HISTORY: u32 = 1000;

impl Reader {
    pub(crate) fn all<T>(
        &self,
        sql: &str,
        values: impl rusqlite::Params,
        read: impl FnMut(&Row) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>, Error> {
        Ok(self
            .connection
            .prepare_cached(sql)?
            .query_map(values, read)?
            .collect::<Result<_, _>>()?)
    }

    /// All that `read` asks sees the file as of one moment.
    pub fn at_once<T>(&self, read: impl FnOnce(&Self) -> Result<T, Error>) -> Result<T, Error> {
        let _snapshot = self.connection.unchecked_transaction()?;
        read(self)
    }

    pub fn item(&self, id: &str) -> Result<Option<Item>, Error> {
        let mut select = self
            .connection
            .prepare_cached("SELECT item FROM work_rows WHERE id = ?")?;
        Ok(select.query_row([id], |row| item_at(row, 0)).optional()?)
    }

    pub fn history_of(&self, item: &Item) -> Result<Vec<Value>, Error> {
        let sql =
            "SELECT at, action, by, status, person FROM work_events WHERE item = ? AND revision > ? ORDER BY revision";
        self.all(sql, (&item.id, item.revision.saturating_sub(MAX_HISTORY)), |row| {
            let (at, action, by, status, person): (i64, String, Option<String>, String, Option<String>) =
                row.try_into()?;
            Ok(json!({"at": at, "action": action, "by": by, "status": status, "person": person}))
        })
    }

    pub fn hands(&self, instance: &str) -> Result<Vec<Hand>, Error> {
        let items = self.all(
            "SELECT item FROM work_rows WHERE instance = ? AND person IS NOT NULL",
            [instance],
            |row| item_at(row, 0),
        )?;
        Ok(items.iter().filter_map(Hand::of).collect())
    }

    pub fn tallies(&self, task: &str) -> Result<BTreeMap<String, Tally>, Error> {
        let own = self.all(
            "SELECT person, completed, given_at FROM tally_rows WHERE task = ?",
            [task],
            |row| {
                Ok((
                    row.get(0)?,
                    Tally {
                        queue: 0,
                        completed: row.get(1)?,
                        given_at: row.get(2)?,
                    },
                ))
            },
        )?;
        let mut tallies: BTreeMap<String, Tally> = own.into_iter().collect();
        for (person, items) in self.all(
            "SELECT substr(desk, 2), items FROM desk_rows WHERE desk >= 'p'",
            [],
            |row| <(String, i64)>::try_from(row),
        )? {
            tallies.entry(person).or_default().queue += items;
        }
        Ok(tallies)
    }

    pub fn takers(&self, item: &Item) -> Result<Vec<(String, String)>, Error> {
        let sql = "SELECT person, kind FROM habit_rows WHERE subject IN (?, ?) ORDER BY kind, since";
        self.all(sql, [&item.instance, &item.task()], |row| row.try_into())
    }

    pub fn habits_of(&self, person: &str) -> Result<Vec<Value>, Error> {
        let sql =
            "SELECT kind, h.item, subject, service, state FROM habit_rows h LEFT JOIN work_rows w ON w.id = h.item
                   WHERE h.person = ? ORDER BY since DESC LIMIT 100";
        self.all(sql, [person], |row| {
            let (kind, item, subject, service, state): (String, String, String, Option<String>, Option<String>) = row.try_into()?;
            let instance = item.split('-').next();
            Ok(json!({"kind": kind, "item": item, "service": service, "state": state.unwrap_or(subject), "instance": instance}))
        })
    }

    pub fn oldest(&self, person: &str, status: Status) -> Result<Vec<String>, Error> {
        let sql = "SELECT id FROM work_rows WHERE desk = ? AND status = ? ORDER BY created_at, id LIMIT 2";
        self.all(sql, [desk_of(person), status.name()], |row| row.get(0))
    }
}
