//! Lays out rows for a terminal.

use crate::output::printable;
use serde_json::Value;

/// Wider cells stick out, instead of pushing the whole column across.
const MAX_PADDED_WIDTH: usize = 80;

/// A value as a cell: text without its quotes.
pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => printable(text),
        other => printable(&other.to_string()),
    }
}

/// The columns that `is_numeric` accepts are aligned to the right.
pub fn layout(rows: &[Vec<String>], is_numeric: impl Fn(usize) -> bool) -> String {
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
            .max()
    };
    let widths: Vec<usize> = (0..)
        .map_while(width)
        .map(|width| width.min(MAX_PADDED_WIDTH))
        .collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).enumerate();
        let padded = cells.map(|(column, (cell, width))| {
            if is_numeric(column) {
                format!("{cell:>width$}")
            } else {
                format!("{cell:width$}")
            }
        });
        padded.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// A list of objects, with these of their fields as columns.
pub fn tabulate(objects: &Value, columns: &[&str]) -> String {
    let rows = objects
        .as_array()
        .into_iter()
        .flatten()
        .map(|it| columns.iter().map(|column| cell(&it[column])).collect());
    let heading = columns.iter().map(|column| column.to_string()).collect();
    layout(&[heading].into_iter().chain(rows).collect::<Vec<_>>(), |_| false)
}
