//! Follows the events of items. One that has been stored already changes nothing.

use super::desk_of;
use prost::Message;
use rusqlite::{Connection, OptionalExtension, Result, params};
use selfserv_proto::work::{Event, Habit, Item, item::Status};
use selfserv_worklist::Tally;

/// Of each table, in one transaction.
const EXPIRY_BATCH: usize = 2000;

pub(crate) fn create_tables(connection: &mut Connection) -> Result<()> {
    let transaction = connection.transaction()?;
    if !transaction.table_exists(None, "work_rows")? {
        transaction.execute_batch(include_str!("schema.sql"))?;
    }
    transaction.commit()
}

fn run(connection: &Connection, sql: &str, values: impl rusqlite::Params) -> Result<usize> {
    connection.prepare_cached(sql)?.execute(values)
}

fn desk_for(connection: &Connection, item: &Item) -> Result<Option<String>> {
    if item.status() != Status::Offered {
        return Ok((!item.status().has_ended()).then(|| item.holder().map(desk_of).unwrap_or_default()));
    }
    let people = item.offered_to.join(" ");
    let is_new = run(
        connection,
        "INSERT OR IGNORE INTO audience_rows (people) VALUES (?)",
        [&people],
    )? == 1;
    let desk: String = connection
        .prepare_cached("SELECT 'a' || n FROM audience_rows WHERE people = ?")?
        .query_row([&people], |row| row.get(0))?;
    for person in item.offered_to.iter().filter(|_| is_new) {
        run(
            connection,
            "INSERT OR IGNORE INTO seat_rows VALUES (?, ?)",
            [person, &desk],
        )?;
    }
    Ok(Some(desk))
}

pub(crate) fn store_event(connection: &Connection, event: &Event) -> Result<()> {
    let Some(item) = &event.item else { return Ok(()) };
    let mut select = connection.prepare_cached("SELECT revision, desk, status FROM work_rows WHERE id = ?")?;
    let (revision, former_desk, former_status): (u32, Option<String>, String) = select
        .query_row([&item.id], |row| row.try_into())
        .optional()?
        .unwrap_or_default();
    if item.revision <= revision {
        return Ok(());
    }
    let desk = desk_for(connection, item)?;
    let status = item.status().name();
    let at = item.changed_at;
    let person = Some(&item.person).filter(|it| !it.is_empty());
    let by = Some(&event.by).filter(|it| !it.is_empty());
    let mut upsert = connection.prepare_cached(
        "INSERT INTO work_rows VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12) ON CONFLICT (id) DO UPDATE
         SET title = ?5, status = ?6, person = ?7, desk = ?8, revision = ?9, changed_at = ?11, item = ?12 RETURNING n",
    )?;
    let Item {
        id,
        instance,
        service,
        state,
        title,
        revision,
        created_at,
        ..
    } = item;
    let values = params![
        id,
        instance,
        service,
        state,
        title,
        status,
        person,
        desk,
        revision,
        created_at,
        at,
        item.encode_to_vec()
    ];
    let number: i64 = upsert.query_row(values, |row| row.get(0))?;
    run(
        connection,
        "INSERT OR REPLACE INTO work_event_rows VALUES (?, ?, ?, ?, ?, ?, ?)",
        params![number, revision, at, event.action, by, status, person],
    )?;
    crate::events::add(connection, at, number, *revision, None)?;
    for (desk, status, change) in [(&former_desk, &former_status, -1), (&desk, &status, 1)]
        .into_iter()
        .filter(|it| it.0.is_some())
    {
        run(
            connection,
            "INSERT INTO desk_rows VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET items = items + ?3",
            params![desk, status, change],
        )?;
    }
    for (
        person,
        Tally {
            completed, given_at, ..
        },
    ) in Tally::changes(event)
    {
        let sql = "INSERT INTO tally_rows VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET completed = completed + ?3, given_at = max(given_at, ?4)";
        run(connection, sql, params![item.task(), person, completed, given_at])?;
    }
    let subject = match event.action.as_str() {
        "pile" => item.task(),
        "chain" => instance.clone(),
        _ => return Ok(()),
    };
    run(
        connection,
        "INSERT OR REPLACE INTO habit_rows VALUES (?, ?, ?, ?, ?)",
        params![subject, by, event.action, id, event.moment],
    )
    .map(drop)
}

pub(crate) fn store_habit(connection: &Connection, Habit { person, kind, item }: &Habit) -> Result<()> {
    run(
        connection,
        "DELETE FROM habit_rows WHERE person = ? AND kind = ? AND item = ?",
        [person, kind, item],
    )
    .map(drop)
}

/// Deletes some of the items that ended before `cutoff`, and says whether there may be more. Those of an instance
/// that is known to go on stay, since a rule of four eyes may need them.
pub(crate) fn expire(connection: &Connection, cutoff: i64) -> Result<bool> {
    let mut select = connection.prepare_cached(
        "SELECT n, instance FROM work_rows w WHERE desk IS NULL AND changed_at < ?1 AND NOT EXISTS
         (SELECT 1 FROM work_rows o INDEXED BY work_of_instance WHERE o.instance = w.instance AND (o.desk IS NOT NULL OR o.changed_at >= ?1))
         AND NOT EXISTS (SELECT 1 FROM instance_rows WHERE id = w.instance AND ended_at IS NULL) LIMIT ?2",
    )?;
    let rows: Vec<(i64, String)> = select
        .query_map(params![cutoff, EXPIRY_BATCH as i64], |row| row.try_into())?
        .collect::<Result<_>>()?;
    for (number, instance) in &rows {
        run(connection, "DELETE FROM work_event_rows WHERE item = ?", [number])?;
        run(connection, "DELETE FROM work_rows WHERE n = ?", [number])?;
        run(connection, "DELETE FROM habit_rows WHERE subject = ?", [instance])?;
    }
    Ok(crate::events::expire(connection, cutoff, EXPIRY_BATCH)? | (rows.len() == EXPIRY_BATCH))
}
