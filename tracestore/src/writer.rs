//! Stores what wrappers report. Storing an update again changes nothing, so the node may repeat any.

use crate::index::{BLOCK_SIZE, Indexer, Label, Lifetime};
use crate::{Error, FORMAT, events, work};
use prost::Message;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OptionalExtension, Transaction, params};
use selfserv_proto::amount;
use selfserv_proto::trace::{Bid, Candidate, Execution, Fault, Incident, Status, StatusChange, Summary, Trace, Update};
use serde_json::{Value, json};
use std::collections::{BTreeSet, HashMap};
use std::path::Path;

pub struct Writer {
    connection: Connection,
    /// Taken for each transaction, and put back only once that has been committed.
    indexer: Option<Indexer>,
}

/// How far one partition of a topic has been stored: the offset to go on from, and the last update before it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Position {
    pub partition: u32,
    pub offset: u64,
    pub epoch: u64,
    pub sequence: u64,
}

/// Everything that one batch says about one instance. A short instance begins and ends within a batch.
#[derive(Default)]
struct Merged<'a> {
    id: &'a str,
    summary: Option<&'a Summary>,
    input: &'a [u8],
    traces: Vec<&'a [u8]>,
    incidents: Vec<&'a Incident>,
}

impl Writer {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let mut connection = Connection::open(path)?;
        let format: u32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if format != 0 && format != FORMAT {
            return Err(Error::Format(format));
        }
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864;",
        )?;
        if format == 0 {
            let transaction = connection.transaction()?;
            transaction.execute_batch(include_str!("schema.sql"))?;
            transaction.pragma_update(None, "user_version", FORMAT)?;
            transaction.commit()?;
        }
        work::create_tables(&mut connection)?;
        connection.set_prepared_statement_cache_capacity(64);
        Ok(Self {
            indexer: Some(Indexer::open(&connection)?),
            connection,
        })
    }

    fn transact<T>(
        &mut self,
        work: impl FnOnce(&Transaction, &mut Indexer) -> rusqlite::Result<T>,
    ) -> Result<T, Error> {
        let mut indexer = self
            .indexer
            .take()
            .map_or_else(|| Indexer::open(&self.connection), Ok)?;
        let transaction = self.connection.transaction()?;
        let outcome = work(&transaction, &mut indexer)?;
        indexer.write(&transaction)?;
        transaction.commit()?;
        self.indexer = Some(indexer);
        Ok(outcome)
    }

    /// All or nothing, and on disk when it returns.
    pub fn store(&mut self, updates: &[Update], positions: &[Position]) -> Result<(), Error> {
        let mut merged = Vec::new();
        let mut places = HashMap::new();
        for update in updates
            .iter()
            .filter(|update| update.work.is_none() && update.habit.is_none())
        {
            let place = *places.entry(&update.instance).or_insert_with(|| {
                merged.push(Merged {
                    id: &update.instance,
                    ..Merged::default()
                });
                merged.len() - 1
            });
            let instance = &mut merged[place];
            instance.summary = update.summary.as_ref().or(instance.summary);
            if !update.trace.is_empty() {
                instance.traces.push(&update.trace[..]);
            }
            instance.incidents.extend(&update.incidents);
            if !update.input.is_empty() {
                instance.input = &update.input;
            }
        }
        self.transact(|transaction, indexer| {
            let mut changed = Vec::new();
            for instance in merged {
                let Some(number) = store_instance(transaction, indexer, &instance, &mut changed)? else {
                    continue;
                };
                // One peer's garbled trace must not stop the repository.
                for trace in instance
                    .traces
                    .into_iter()
                    .filter_map(|trace| Trace::decode(trace).ok())
                {
                    store_trace(transaction, indexer, number, &trace)?;
                }
                instance
                    .incidents
                    .into_iter()
                    .try_for_each(|incident| store_incident(transaction, number, incident))?;
            }
            // An instance starts before its work, and ends after it.
            for (number, summary, _) in changed.iter().filter(|(.., known)| *known == 0) {
                events::add(
                    transaction,
                    summary.started_at,
                    *number,
                    1,
                    Some(Status::Running.name()),
                )?;
            }
            for update in updates {
                update
                    .work
                    .iter()
                    .try_for_each(|event| work::store_event(transaction, event))?;
                update
                    .habit
                    .iter()
                    .try_for_each(|habit| work::store_habit(transaction, habit))?;
            }
            for (number, summary, known) in changed {
                events::add_changes(transaction, number, summary, known.max(1))?;
            }
            for Position {
                partition,
                offset,
                epoch,
                sequence,
            } in positions
            {
                let mut replace =
                    transaction.prepare_cached("INSERT OR REPLACE INTO position_rows VALUES (?, ?, ?, ?)")?;
                replace.execute(params![partition, *offset as i64, *epoch as i64, *sequence as i64])?;
            }
            Ok(())
        })
    }

    /// Deletes instances that ended before `cutoff`, from among the next few after the number `after`. Gives the
    /// number to go on from, or nothing once they have all started later.
    pub fn expire(&mut self, cutoff: i64, after: i64) -> Result<Option<i64>, Error> {
        self.transact(|transaction, indexer| {
            let mut blocks = BTreeSet::new();
            let rows: Vec<(i64, i64, Option<i64>)> = transaction
                .prepare_cached("SELECT n, started_at, ended_at FROM instance_rows WHERE n > ? ORDER BY n LIMIT 2000")?
                .query_map([after], |row| row.try_into())?
                .collect::<Result<_, _>>()?;
            for (number, ..) in rows
                .iter()
                .filter(|(.., ended_at)| ended_at.is_some_and(|at| at < cutoff))
            {
                for table in ["execution_rows", "notification_rows", "incident_rows"] {
                    transaction
                        .prepare_cached(&format!("DELETE FROM {table} WHERE instance = ?"))?
                        .execute([number])?;
                }
                transaction
                    .prepare_cached("DELETE FROM instance_rows WHERE n = ?")?
                    .execute([number])?;
                blocks.insert(number / BLOCK_SIZE);
            }
            blocks
                .into_iter()
                .try_for_each(|block| indexer.rebuild(transaction, block))?;
            Ok(rows
                .last()
                .filter(|_| rows.iter().any(|(_, started_at, _)| *started_at < cutoff))
                .map(|(number, ..)| *number))
        })
    }

    /// Like [`Self::expire`], for work items and events. Says whether there may be more.
    pub fn expire_work(&mut self, cutoff: i64) -> Result<bool, Error> {
        self.transact(|transaction, _| work::expire(transaction, cutoff))
    }

    pub fn positions(&self) -> Result<Vec<Position>, Error> {
        let mut select = self.connection.prepare("SELECT * FROM position_rows")?;
        let rows = select.query_map([], |row| {
            let number = |column| row.get::<_, i64>(column).map(|number| number as u64);
            Ok(Position {
                partition: row.get(0)?,
                offset: number(1)?,
                epoch: number(2)?,
                sequence: number(3)?,
            })
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }
}

/// Gives the instance's number, if it is known. If it has changed, `changed` gets it, with how many statuses it had before.
fn store_instance<'a>(
    transaction: &Transaction,
    indexer: &mut Indexer,
    instance: &Merged<'a>,
    changed: &mut Vec<(i64, &'a Summary, usize)>,
) -> rusqlite::Result<Option<i64>> {
    let find = || {
        let mut select = transaction
            .prepare_cached("SELECT n, coalesce(json_array_length(spans), 1) FROM instance_rows WHERE id = ?")?;
        select
            .query_row([instance.id], |row| <(i64, u32)>::try_from(row))
            .optional()
    };
    let Some(summary) = instance.summary else {
        return Ok(find()?.map(|(number, _)| number));
    };
    let status = summary.status().name();
    let output = output(summary.status(), &summary.output);
    let spans = spans(summary.started_at, &summary.pauses, summary.ended_at);
    let fault = fault(&summary.fault);
    let index = |indexer: &mut Indexer, number| {
        let Summary {
            service,
            version,
            started_at,
            ended_at,
            ..
        } = summary;
        let label = Label {
            service,
            version: *version,
            status: summary.status(),
            ..Label::default()
        };
        let paused_row = if spans.is_some() { number } else { 0 };
        indexer.add(
            transaction,
            number,
            label,
            Lifetime {
                started_at: *started_at,
                ended_at: *ended_at,
                paused_row,
            },
        )
    };
    if !instance.input.is_empty() {
        let mut insert = transaction.prepare_cached(
            "INSERT OR IGNORE INTO instance_rows
             (id, service, version, status, started_at, ended_at, parent, spans, fault, output, input)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        )?;
        let Summary {
            id,
            service,
            version,
            started_at,
            ended_at,
            parent,
            ..
        } = summary;
        let parent = text(parent.as_bytes());
        let input = text(instance.input);
        if insert.execute(params![
            id, service, version, status, started_at, ended_at, parent, spans, fault, output, input
        ])? == 1
        {
            let number = transaction.last_insert_rowid();
            indexer.add_input(number, instance.input);
            changed.push((number, summary, 0));
            return index(indexer, number).map(|()| Some(number));
        }
    }
    let Some((number, known)) = find()? else {
        return Ok(None);
    };
    let mut update = transaction.prepare_cached(
        "UPDATE instance_rows SET status = ?, ended_at = ?, spans = ?, fault = ?, output = ?
         WHERE n = ? AND ended_at IS NULL",
    )?;
    if update.execute(params![status, summary.ended_at, spans, fault, output, number])? == 1 {
        changed.push((number, summary, known as usize));
        index(indexer, number)?;
    }
    Ok(Some(number))
}

fn store_trace(transaction: &Transaction, indexer: &mut Indexer, instance: i64, trace: &Trace) -> rusqlite::Result<()> {
    let mut insert = transaction.prepare_cached(
        "INSERT OR IGNORE INTO execution_rows
         (instance, provider, serial, state, kind, service, status, started_at, ended_at, child, key, member, candidates,
          spans, fault, output, input)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
    )?;
    for execution in &trace.executions {
        let stored = insert.execute(params![
            instance,
            execution.provider,
            execution.serial as i64,
            execution.state,
            execution.kind,
            text(execution.service.as_bytes()),
            execution.status().name(),
            execution.started_at,
            execution.ended_at,
            text(execution.child.as_bytes()),
            text(execution.key.as_bytes()),
            text(execution.member.as_bytes()),
            candidates(&execution.candidates),
            spans(execution.started_at, &execution.pauses, Some(execution.ended_at)),
            fault(&execution.fault),
            output(execution.status(), &execution.output),
            text(&execution.input),
        ])?;
        if stored == 1 && !execution.kind.is_empty() {
            let paused_row = if execution.pauses.is_empty() {
                0
            } else {
                transaction.last_insert_rowid()
            };
            let life = Lifetime {
                started_at: execution.started_at,
                ended_at: Some(execution.ended_at),
                paused_row,
            };
            indexer.add(transaction, instance, label_of(execution), life)?;
        }
    }
    let mut insert =
        transaction.prepare_cached("INSERT OR IGNORE INTO notification_rows VALUES (?, ?, ?, ?, ?, ?, ?)")?;
    for sent in &trace.notifications {
        let serial = sent.serial as i64;
        insert.execute(params![
            instance,
            sent.from_node,
            serial,
            sent.from_state,
            sent.to_state,
            sent.to_node,
            sent.at
        ])?;
    }
    Ok(())
}

fn label_of(execution: &Execution) -> Label<'_> {
    Label {
        kind: &execution.kind,
        state: &execution.state,
        service: &execution.service,
        provider: execution
            .member
            .split_once('/')
            .map_or(&execution.provider, |(node, _)| node),
        status: execution.status(),
        version: 0,
        is_nested: !execution.child.is_empty(),
        fault: execution.fault.as_ref().map_or("", |fault| &fault.r#type),
    }
}

fn store_incident(transaction: &Transaction, instance: i64, incident: &Incident) -> rusqlite::Result<()> {
    let mut upsert = transaction.prepare_cached(
        "INSERT INTO incident_rows VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)
         ON CONFLICT DO UPDATE SET resolved_at = ?7, resolution = ?8, resolved_by = ?9 WHERE resolved_at IS NULL",
    )?;
    let Incident {
        state,
        kind,
        opened_at,
        resolved_at,
        ..
    } = incident;
    let number = incident.number as i64;
    let fault = fault(&incident.fault);
    let resolution = text(incident.resolution.as_bytes());
    let by = text(incident.resolved_by.as_bytes());
    upsert
        .execute(params![
            instance,
            number,
            state,
            kind,
            fault,
            opened_at,
            resolved_at,
            resolution,
            by
        ])
        .map(drop)
}

/// NULL when empty.
fn text(bytes: &[u8]) -> ValueRef<'_> {
    if bytes.is_empty() {
        ValueRef::Null
    } else {
        ValueRef::Text(bytes)
    }
}

/// Whatever completes has an output, if only JSON's null.
fn output(status: Status, json: &[u8]) -> ValueRef<'_> {
    text(if json.is_empty() && status == Status::Completed {
        b"null"
    } else {
        json
    })
}

fn fault(fault: &Option<Fault>) -> Option<String> {
    fault.as_ref().map(|fault| fault.to_json().to_string())
}

fn candidates(all: &[Candidate]) -> Option<String> {
    all.first()?;
    let bid = |bid: &Bid| json!([bid.round, amount(bid.price), bid.is_valid]);
    let row = |it: &Candidate| {
        let reason = Some(&it.reason).filter(|reason| !reason.is_empty());
        let bids = it.bids.iter().map(bid);
        json!([
            it.community,
            it.member,
            it.outcome().name(),
            reason,
            it.score.map(amount),
            bids.collect::<Value>()
        ])
    };
    Some(all.iter().map(row).collect::<Value>().to_string())
}

fn spans(started_at: i64, pauses: &[StatusChange], ended_at: Option<i64>) -> Option<String> {
    pauses.first()?;
    let starts = [(Status::Running, started_at)]
        .into_iter()
        .chain(pauses.iter().map(|pause| (pause.status(), pause.at)));
    let ends = pauses.iter().map(|pause| Some(pause.at)).chain([ended_at]);
    let spans = starts
        .zip(ends)
        .map(|((status, from), to)| json!([status.name(), from, to]));
    Some(spans.collect::<Value>().to_string())
}
