//! Traces as an XES event log (IEEE 1849), for process mining.

use crate::arguments::Arguments;
use crate::filter::Filter;
use crate::listing::{Page, Place};
use crate::{QueryError, Reader};
use rusqlite::Row;
use std::fmt::Write;

const INSTANCES_AT_ONCE: usize = 500;
/// A piece ends with the instance that takes it past this.
const PIECE_BYTES: usize = 1 << 20;
const HEAD: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<log xes.version="1849-2016" xes.features="" xmlns="http://www.xes-standard.org/">
<extension name="Concept" prefix="concept" uri="http://www.xes-standard.org/concept.xesext"/>
<extension name="Lifecycle" prefix="lifecycle" uri="http://www.xes-standard.org/lifecycle.xesext"/>
<extension name="Organizational" prefix="org" uri="http://www.xes-standard.org/org.xesext"/>
<extension name="Time" prefix="time" uri="http://www.xes-standard.org/time.xesext"/>
<classifier name="Activity" keys="concept:name"/>
<string key="lifecycle:model" value="standard"/>
"#;

/// An export under way. Each piece is read by itself, so a slow client holds nothing open.
#[derive(Debug)]
pub struct Export {
    filter: Filter,
    /// An execution has an event for its start too.
    has_starts: bool,
    /// None before the first piece.
    after: Option<Place>,
}

impl Export {
    pub fn new(arguments: &Arguments) -> Result<Self, QueryError> {
        arguments.allow_only(&[Filter::NAMES, &["events"]].concat())?;
        let has_starts = arguments.choice("events", &["ends", "both"])? == Some("both");
        Ok(Self {
            filter: Filter::new(arguments)?,
            has_starts,
            after: None,
        })
    }

    /// The next piece of the text, and what is left to do.
    pub fn next_piece(self, reader: &Reader) -> Result<(String, Option<Self>), QueryError> {
        let _snapshot = reader.connection.unchecked_transaction()?;
        let mut xml = if self.after.is_none() {
            HEAD.to_owned()
        } else {
            String::new()
        };
        let Page { found, mut next } = reader.page(&self.filter, self.after.clone(), INSTANCES_AT_ONCE)?;
        for (place, number) in found {
            self.write_trace(reader, number, &mut xml)?;
            if xml.len() > PIECE_BYTES {
                next = Some(place);
                break;
            }
        }
        if next.is_none() {
            xml += "</log>\n";
        }
        Ok((
            xml,
            next.map(|after| Self {
                after: Some(after),
                ..self
            }),
        ))
    }

    fn write_trace(&self, reader: &Reader, number: i64, xml: &mut String) -> rusqlite::Result<()> {
        let mut instance = reader.connection.prepare_cached(
            r#"SELECT id AS "concept:name", service, version, status, parent, fault ->> 'type' AS fault FROM instance_rows WHERE n = ?"#,
        )?;
        xml.push_str("<trace>");
        instance.query_row([number], |row| attributes(row, xml))?;
        let mut events = reader.connection.prepare_cached(
            r#"SELECT iif(kind = 'undo', 'undo ' || state, state) AS "concept:name", CAST(e.id AS TEXT) AS "concept:instance",
                      CASE WHEN is_start THEN 'start' WHEN status = 'completed' THEN 'complete' ELSE 'ate_abort' END AS "lifecycle:transition",
                      iif(is_start, started_at, ended_at) AS "time:timestamp", iif(?2, NULL, started_at) AS start_timestamp,
                      coalesce(substr(member, 1, instr(member, '/') - 1), provider) AS "org:resource",
                      kind, service AS called, status AS outcome, fault ->> 'type' AS fault_type
               FROM execution_rows e, (SELECT 0 AS is_start UNION ALL SELECT 1 WHERE ?2)
               WHERE instance = ?1 AND kind NOT IN ('rule', 'action', 'signal') ORDER BY 4, e.id, is_start DESC"#,
        )?;
        let mut rows = events.query((number, self.has_starts))?;
        while let Some(row) = rows.next()? {
            xml.push_str("\n<event>");
            attributes(row, xml)?;
            xml.push_str("</event>");
        }
        xml.push_str("\n</trace>\n");
        Ok(())
    }
}

/// One for each column that is not null, under its name.
fn attributes(row: &Row, xml: &mut String) -> rusqlite::Result<()> {
    for (column, key) in row.as_ref().column_names().enumerate() {
        let cell = row.get_ref(column)?;
        let (element, value) = match (cell.as_i64(), cell.as_bytes()) {
            (Ok(at), _) if key.ends_with("timestamp") => ("date", format_time(at)),
            (Ok(number), _) => ("int", number.to_string()),
            (_, Ok(text)) => ("string", escaped(&String::from_utf8_lossy(text))),
            _ => continue,
        };
        let _ = write!(xml, r#"<{element} key="{key}" value="{value}"/>"#);
    }
    Ok(())
}

/// As RFC 3339, in UTC.
pub fn format_time(at: i64) -> String {
    let time = chrono::DateTime::from_timestamp_millis(at).unwrap_or_default();
    time.to_rfc3339_opts(chrono::SecondsFormat::Millis, true)
}

fn escaped(text: &str) -> String {
    let mut xml = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '<' | '>' | '&' | '"' | '\t' | '\n' | '\r' => xml += &format!("&#{};", u32::from(character)),
            // XML has no way to write these.
            '\0'..' ' | '\u{fffe}' | '\u{ffff}' => xml.push('\u{fffd}'),
            _ => xml.push(character),
        }
    }
    xml
}
