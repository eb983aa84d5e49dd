//! Writes the index. A digest is a row of varints for each batch, with five for each entry:
//!
//! | | an instance, which replaces any earlier entry | an execution |
//! |-|-|-|
//! | 1 | twice its place in the block | that, plus 1 |
//! | 2 | its label | its label |
//! | 3 | its start | its start |
//! | 4 | its duration, zigzagged, plus 1; or 0 if it has not ended | the same |
//! | 5 | its number if it was ever frozen, else 0 | its id if it was, else 0 |

use super::{BLOCK_SIZE, numbers_in, terms};
use prost::encoding::encode_varint;
use rusqlite::{Connection, OptionalExtension, Result, Row, params};
use selfserv_proto::trace::Status;
use std::collections::{BTreeMap, HashMap};

/// Services choose their faults' types and clients their signals' names, so past this many, new ones are lumped.
const MAX_LABELS: usize = 50_000;
const OTHER: &str = "(other)";

/// What many entries have in common.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Label<'a> {
    /// Empty for an instance.
    pub kind: &'a str,
    pub state: &'a str,
    pub service: &'a str,
    pub provider: &'a str,
    pub status: Status,
    pub version: u32,
    /// It is a call of a composite service.
    pub is_nested: bool,
    pub fault: &'a str,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Lifetime {
    pub started_at: i64,
    pub ended_at: Option<i64>,
    /// The row that has its `spans`, or 0.
    pub paused_row: i64,
}

impl<'a> Label<'a> {
    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(96);
        bytes.extend(
            [self.status as u8, self.is_nested.into()]
                .into_iter()
                .chain(self.version.to_be_bytes()),
        );
        for field in [self.kind, self.state, self.service, self.provider, self.fault] {
            let field = field.char_indices().nth(300).map_or(field, |(end, _)| &field[..end]);
            bytes.extend(field.bytes().filter(|byte| *byte != 0).chain([0]));
        }
        bytes
    }

    pub(super) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let ([status, is_nested, version @ ..], rest) = bytes.split_first_chunk::<6>()?;
        let mut fields = std::str::from_utf8(rest).ok()?.split('\0');
        Some(Self {
            kind: fields.next()?,
            state: fields.next()?,
            service: fields.next()?,
            provider: fields.next()?,
            fault: fields.next()?,
            status: i32::from(*status).try_into().ok()?,
            version: u32::from_be_bytes(*version),
            is_nested: *is_nested != 0,
        })
    }
}

#[derive(Default)]
struct Additions {
    entries: Vec<u8>,
    terms: Vec<u32>,
    starts: Option<(i64, i64)>,
}

/// It must be dropped if a transaction that it has taken part in fails.
#[derive(Default)]
pub(crate) struct Indexer {
    labels: HashMap<Vec<u8>, i64>,
    pending: BTreeMap<i64, Additions>,
}

impl Indexer {
    /// Builds the index if there is none.
    pub fn open(connection: &Connection) -> Result<Self> {
        let mut this = Self::default();
        if !connection.table_exists(None, "digest_rows")? {
            let transaction = connection.unchecked_transaction()?;
            connection.execute_batch(include_str!("schema.sql"))?;
            let mut blocks = connection.prepare("SELECT DISTINCT n / ? FROM instance_rows")?;
            blocks
                .query_map([BLOCK_SIZE], |row| row.get(0))?
                .try_for_each(|it| this.rebuild(connection, it?))?;
            transaction.commit()?;
        }
        let mut labels = connection.prepare("SELECT fields, id FROM label_rows")?;
        this.labels = labels.query_map([], |row| row.try_into())?.collect::<Result<_>>()?;
        Ok(this)
    }

    fn id_of(&mut self, connection: &Connection, label: Label) -> Result<i64> {
        let mut fields = label.encode();
        if self.labels.len() >= MAX_LABELS && !self.labels.contains_key(&fields) {
            let service = if label.kind == "signal" { OTHER } else { label.service };
            fields = Label {
                service,
                fault: if label.fault.is_empty() { "" } else { OTHER },
                ..label
            }
            .encode();
        }
        if let Some(id) = self.labels.get(&fields) {
            return Ok(*id);
        }
        let id = connection
            .prepare_cached("INSERT INTO label_rows (fields) VALUES (?)")?
            .insert([&fields])?;
        self.labels.insert(fields, id);
        Ok(id)
    }

    /// For an instance whenever it changes, and for each of its executions once.
    pub fn add(&mut self, connection: &Connection, instance: i64, label: Label, life: Lifetime) -> Result<()> {
        let id = self.id_of(connection, label)?;
        let is_execution = !label.kind.is_empty();
        let additions = self.pending.entry(instance / BLOCK_SIZE).or_default();
        let duration = life
            .ended_at
            .map(|end| end.saturating_sub(life.started_at).clamp(-1 << 60, 1 << 60));
        let duration = duration.map_or(0, |duration| (duration << 1 ^ duration >> 63) + 1);
        let place = instance % BLOCK_SIZE * 2 + i64::from(is_execution);
        for number in [place, id, life.started_at, duration, life.paused_row] {
            encode_varint(number as u64, &mut additions.entries);
        }
        if !is_execution {
            let service = label.service;
            let status = label.status.name();
            let at = life.started_at;
            additions
                .terms
                .extend([(service, ""), ("", status), (service, status)].map(|it| terms::of_instance(it.0, it.1)));
            additions.starts = Some(
                additions
                    .starts
                    .map_or((at, at), |(first, last)| (first.min(at), last.max(at))),
            );
        }
        Ok(())
    }

    pub fn add_input(&mut self, instance: i64, input: &[u8]) {
        self.pending
            .entry(instance / BLOCK_SIZE)
            .or_default()
            .terms
            .extend(terms::of_input(input));
    }

    pub fn write(&mut self, connection: &Connection) -> Result<()> {
        for (block, Additions { entries, terms, starts }) in std::mem::take(&mut self.pending) {
            let mut insert = connection.prepare_cached("INSERT INTO digest_rows (block, entries) VALUES (?, ?)")?;
            insert.execute(params![block, entries])?;
            let Some((first, last)) = starts else { continue };
            let mut select =
                connection.prepare_cached("SELECT first_start, last_start, terms FROM block_rows WHERE block = ?")?;
            let old: (i64, i64, Vec<u8>) =
                select
                    .query_row([block], |row| row.try_into())
                    .optional()?
                    .unwrap_or((first, last, Vec::new()));
            let mut all: Vec<[u8; 4]> = old
                .2
                .as_chunks()
                .0
                .iter()
                .copied()
                .chain(terms.into_iter().map(u32::to_be_bytes))
                .collect();
            all.sort();
            all.dedup();
            let new = (first.min(old.0), last.max(old.1), all.concat());
            if new != old {
                let mut replace = connection.prepare_cached("INSERT OR REPLACE INTO block_rows VALUES (?, ?, ?, ?)")?;
                replace.execute(params![block, new.0, new.1, new.2])?;
            }
        }
        Ok(())
    }

    /// From the rows, as after some have been deleted.
    pub fn rebuild(&mut self, connection: &Connection, block: i64) -> Result<()> {
        for table in ["block_rows", "digest_rows"] {
            connection
                .prepare_cached(&format!("DELETE FROM {table} WHERE block = ?"))?
                .execute([block])?;
        }
        const ROWS: [&str; 2] = [
            "SELECT n, '', '', service, '', status, version, 0, NULL, started_at, ended_at, iif(spans IS NULL, 0, n), input
             FROM instance_rows WHERE n BETWEEN ? AND ?",
            "SELECT instance, kind, state, service, coalesce(substr(member, 1, instr(member, '/') - 1), provider), status, 0,
                    child IS NOT NULL, fault ->> 'type', started_at, ended_at, iif(spans IS NULL, 0, id), NULL
             FROM execution_rows WHERE instance BETWEEN ? AND ? AND kind != '' ORDER BY id",
        ];
        for sql in ROWS {
            let mut select = connection.prepare_cached(sql)?;
            let mut rows = select.query(numbers_in(block))?;
            while let Some(row) = rows.next()? {
                let life = Lifetime {
                    started_at: row.get(9)?,
                    ended_at: row.get(10)?,
                    paused_row: row.get(11)?,
                };
                self.add(connection, row.get(0)?, label_in(row)?, life)?;
                if let Ok(input) = row.get_ref(12)?.as_bytes() {
                    self.add_input(row.get(0)?, input);
                }
            }
        }
        self.write(connection)
    }
}

fn label_in<'a>(row: &'a Row) -> Result<Label<'a>> {
    let text = |column| row.get_ref(column).map(|cell| cell.as_str().unwrap_or_default());
    Ok(Label {
        kind: text(1)?,
        state: text(2)?,
        service: text(3)?,
        provider: text(4)?,
        status: Status::named(text(5)?).unwrap_or_default(),
        version: row.get(6)?,
        is_nested: row.get(7)?,
        fault: text(8)?,
    })
}
