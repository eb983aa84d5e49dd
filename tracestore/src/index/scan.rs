//! Reads the digests: every instance that passes a filter, with its executions.

use super::{BLOCK_SIZE, Label, Lifetime};
use crate::filter::Filter;
use crate::{QueryError, Reader};
use prost::encoding::decode_varint;
use rusqlite::Connection;
use selfserv_proto::trace::Status;
use serde_json::Value;
use std::time::{Duration, Instant};

/// An execution, or an instance as a whole.
#[derive(Clone, Copy)]
pub(crate) struct Step<'a> {
    /// Small, and the same for equal labels.
    pub label_id: usize,
    pub label: &'a Label<'a>,
    pub life: Lifetime,
}

pub(crate) struct Run<'r, 'a> {
    pub number: i64,
    pub whole: Step<'a>,
    /// In the order in which they were stored.
    pub steps: &'r [Step<'a>],
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Period {
    pub status: Status,
    pub from: i64,
    /// None for the current or final status.
    pub to: Option<i64>,
}

pub(crate) struct Scan<'a> {
    pub connection: &'a Connection,
    pub filter: &'a Filter,
    pub labels: &'a [Label<'a>],
    time_limit: Duration,
}

impl Step<'_> {
    /// A state's own `timeout` has run out. A service's fault of that type is in its call's row instead.
    pub fn is_timeout(&self) -> bool {
        self.label.kind == "fault" && self.label.fault == "timeout"
    }

    /// A clock that was set back may have made it end before its start.
    pub fn duration(&self) -> i64 {
        self.life
            .ended_at
            .map_or(0, |end| end.saturating_sub(self.life.started_at).max(0))
    }
}

impl Reader {
    /// All that `read` sees is as of one moment.
    pub(crate) fn scan<T>(
        &self,
        filter: &Filter,
        time_limit: Duration,
        read: impl FnOnce(&Scan) -> Result<T, QueryError>,
    ) -> Result<T, QueryError> {
        let connection = &self.connection;
        let _snapshot = connection.unchecked_transaction()?;
        let mut select = connection.prepare("SELECT fields FROM label_rows ORDER BY id")?;
        let fields: Vec<Vec<u8>> = select.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
        let labels: Vec<Label> = fields
            .iter()
            .map(|fields| Label::decode(fields).unwrap_or_default())
            .collect();
        read(&Scan {
            connection,
            filter,
            labels: &labels,
            time_limit,
        })
    }
}

impl<'a> Scan<'a> {
    /// Goes from the latest to arrive to the earliest, for as long as `visit` says yes.
    pub fn runs(&self, mut visit: impl FnMut(Run<'_, 'a>) -> Result<bool, QueryError>) -> Result<(), QueryError> {
        let deadline = Instant::now() + self.time_limit;
        let mut blocks = self.connection.prepare(
            "SELECT block, terms FROM block_rows WHERE +last_start >= ? AND first_start < ? ORDER BY block DESC",
        )?;
        let mut digests = self
            .connection
            .prepare("SELECT entries FROM digest_rows WHERE block = ? ORDER BY part")?;
        let mut places: Vec<(Option<Step>, Vec<Step>)> = vec![Default::default(); BLOCK_SIZE as usize];
        let mut blocks = blocks.query([self.filter.from, self.filter.to])?;
        while let Some(row) = blocks.next()? {
            if Instant::now() > deadline {
                return Err(QueryError::TooSlow(self.time_limit));
            } else if !self.filter.may_be_in(row.get_ref(1)?.as_bytes().unwrap_or_default()) {
                continue;
            }
            let block: i64 = row.get(0)?;
            let mut parts = digests.query([block])?;
            while let Some(part) = parts.next()? {
                let mut entries = part.get_ref(0)?.as_bytes().unwrap_or_default();
                while let Some((place, step)) = self.next_entry(&mut entries) {
                    let (whole, steps) = &mut places[place / 2 % BLOCK_SIZE as usize];
                    if place % 2 == 0 {
                        *whole = Some(step)
                    } else {
                        steps.push(step)
                    }
                }
            }
            for (place, (whole, steps)) in places.iter_mut().enumerate().rev() {
                if let Some(whole) = whole
                    .take()
                    .filter(|whole| self.filter.admits(whole.label, whole.life.started_at))
                    && !visit(Run {
                        number: block * BLOCK_SIZE + place as i64,
                        whole,
                        steps,
                    })?
                {
                    return Ok(());
                }
                steps.clear();
            }
        }
        Ok(())
    }

    pub fn each_run(&self, mut visit: impl FnMut(Run<'_, 'a>)) -> Result<(), QueryError> {
        self.runs(|run| {
            visit(run);
            Ok(true)
        })
    }

    fn next_entry(&self, entries: &mut &[u8]) -> Option<(usize, Step<'a>)> {
        let mut next = || decode_varint(entries).ok().map(|number| number as i64);
        let place = next()?;
        let label = next()?;
        let started_at = next()?;
        let duration = next()?;
        let paused_row = next()?;
        let duration = (duration > 0).then(|| (duration - 1) >> 1 ^ -((duration - 1) & 1));
        let life = Lifetime {
            started_at,
            ended_at: duration.map(|it| started_at.saturating_add(it)),
            paused_row,
        };
        let label_id = (label as usize).checked_sub(1)?;
        Some((
            place as usize,
            Step {
                label_id,
                label: self.labels.get(label_id)?,
                life,
            },
        ))
    }

    /// Puts the rows that the view `statuses` has for it into `history`.
    pub fn history(&self, step: &Step, history: &mut Vec<Period>) -> Result<(), QueryError> {
        let Lifetime {
            started_at,
            ended_at,
            paused_row,
        } = step.life;
        history.clear();
        if paused_row == 0 {
            history.push(Period {
                status: Status::Running,
                from: started_at,
                to: ended_at,
            });
        } else {
            let mut select = self.connection.prepare_cached(match step.label.kind {
                "" => "SELECT spans FROM instance_rows WHERE n = ?",
                _ => "SELECT spans FROM execution_rows WHERE id = ?",
            })?;
            let json: String = select.query_row([paused_row], |row| row.get(0))?;
            let spans = serde_json::from_str::<Vec<(&str, i64, Option<i64>)>>(&json).unwrap_or_default();
            let period = |(status, from, to)| Period {
                status: Status::named(status).unwrap_or_default(),
                from,
                to,
            };
            history.extend(spans.into_iter().map(period));
        }
        history.extend(ended_at.map(|from| Period {
            status: step.label.status,
            from,
            to: None,
        }));
        Ok(())
    }

    pub fn id_of(&self, instance: i64) -> Result<Value, QueryError> {
        let mut select = self
            .connection
            .prepare_cached("SELECT id FROM instance_rows WHERE n = ?")?;
        Ok(select.query_row([instance], |row| row.get::<_, String>(0))?.into())
    }
}
