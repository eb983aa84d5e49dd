//! Pages of instances, newest first.

use crate::arguments::{Arguments, invalid};
use crate::filter::Filter;
use crate::index::numbers_in;
use crate::{QueryError, Reader};
use rusqlite::params;
use serde_json::{Value, json};
use std::time::{Duration, Instant};

const PAGE_SIZE: u32 = 50;
const MAX_PAGE_SIZE: u32 = 1000;
/// A page that has taken this long is given as it is, with the place to go on from.
const SEARCH_TIME: Duration = Duration::from_secs(1);

/// Where an instance comes in the list. It means the same on every replica.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    started_at: i64,
    id: String,
}

pub(crate) struct Page {
    /// With their numbers.
    pub found: Vec<(Place, i64)>,
    pub next: Option<Place>,
}

impl Place {
    fn parse(text: &str) -> Result<Self, QueryError> {
        match text.split_once('_').and_then(|(at, id)| {
            Some(Self {
                started_at: at.parse().ok()?,
                id: id.into(),
            })
        }) {
            Some(place) => Ok(place),
            None => invalid("`after` must be the `next` of an earlier page".into()),
        }
    }
}

impl Reader {
    /// `{instances, next}`
    pub fn list(&self, arguments: &Arguments) -> Result<Value, QueryError> {
        arguments.allow_only(&[Filter::NAMES, &["limit", "after"]].concat())?;
        let limit = arguments.number("limit", 1..=MAX_PAGE_SIZE)?.unwrap_or(PAGE_SIZE);
        let after = arguments.text("after").map(Place::parse).transpose()?;
        let _snapshot = self.connection.unchecked_transaction()?;
        let Page { found, next } = self.page(&Filter::new(arguments)?, after, limit as usize)?;
        let mut select = self.connection.prepare(
            "SELECT service, version, status, ended_at, parent, fault ->> 'type', fault ->> 'state', substr(input, 1, 201)
             FROM instance_rows WHERE n = ?",
        )?;
        let describe = |(Place { started_at, id }, number): (Place, i64)| {
            select.query_row([number], |row| {
                let text = |column| row.get::<_, Option<String>>(column);
                let (ended_at, input) = (row.get::<_, Option<i64>>(3)?, text(7)?.unwrap_or_default());
                let kind = text(5)?;
let state = text(6)?;
                Ok(json!({
                    "id": id, "service": text(0)?, "version": row.get::<_, u32>(1)?, "status": text(2)?,
                    "started_at": started_at, "ended_at": ended_at, "duration_ms": ended_at.map(|end| end - started_at),
                    "parent": text(4)?, "fault": kind.map(|kind| json!({"type": format!("{kind:.200}"), "state": state})),
                    "input_preview": if input.chars().count() > 200 { format!("{input:.199}…") } else { input },
                }))
            })
        };
        let instances: Vec<Value> = found.into_iter().map(describe).collect::<Result<_, _>>()?;
        Ok(json!({"instances": instances, "next": next.map(|place| format!("{}_{}", place.started_at, place.id))}))
    }

    pub(crate) fn page(&self, filter: &Filter, after: Option<Place>, limit: usize) -> rusqlite::Result<Page> {
        let end = Place {
            started_at: filter.to,
            id: String::new(),
        };
        let end = after.map_or(end.clone(), |after| after.min(end));
        let deadline = Instant::now() + SEARCH_TIME;
        let mut blocks = self.connection.prepare(
            "SELECT block, last_start, terms FROM block_rows WHERE last_start >= ? AND first_start <= ? ORDER BY last_start DESC",
        )?;
        // Nearly every block has had running instances, and few still have.
        let source = match filter.status.is_some_and(|status| !status.has_ended()) {
            true => "INDEXED BY unended_instances WHERE ended_at IS NULL AND",
            false => "WHERE",
        };
        let mut select = self.connection.prepare(&format!(
            "SELECT n, started_at, id, {} FROM instance_rows {source} n BETWEEN ?1 AND ?2 AND (?3 IS NULL OR status = ?3)
             AND (?4 IS NULL OR service = ?4) AND (?5 IS NULL OR version = ?5) AND started_at BETWEEN ?6 AND ?7",
            if filter.has_fields() { "input" } else { "NULL" }
        ))?;
        let mut blocks = blocks.query([filter.from, end.started_at])?;
        let mut found = Vec::<(Place, i64)>::new();
        let status = filter.status.map(|status| status.name());
        let mut unsearched = None;
        while let Some(block) = blocks.next()? {
            let last_start: i64 = block.get(1)?;
            if found
                .get(limit)
                .is_some_and(|(oldest, _)| oldest.started_at > last_start)
            {
                break;
            } else if last_start < end.started_at.saturating_sub(1) && Instant::now() > deadline {
                found.retain(|(place, _)| place.started_at > last_start);
                unsearched = Some(Place {
                    started_at: last_start + 1,
                    id: String::new(),
                });
                break;
            } else if !filter.may_be_in(block.get_ref(2)?.as_bytes().unwrap_or_default()) {
                continue;
            }
            let [first, last] = numbers_in(block.get(0)?);
            let mut rows = select.query(params![
                first,
                last,
                status,
                filter.service,
                filter.version,
                filter.from,
                end.started_at
            ])?;
            while let Some(row) = rows.next()? {
                if filter.admits_input(row.get_ref(3)?.as_str().unwrap_or_default()) {
                    let entry = (
                        Place {
                            started_at: row.get(1)?,
                            id: row.get(2)?,
                        },
                        row.get(0)?,
                    );
                    found.extend(Some(entry).filter(|(place, _)| *place < end));
                }
            }
            found.sort_by(|one, other| other.cmp(one));
            found.truncate(limit + 1);
        }
        let next = if found.len() > limit {
            Some(found[limit - 1].0.clone())
        } else {
            unsearched
        };
        found.truncate(limit);
        Ok(Page { found, next })
    }
}
