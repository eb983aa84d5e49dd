//! An answer as RFC 4180 text that is safe to open in a spreadsheet.

use crate::Answer;
use serde_json::Value;

impl Answer {
    pub fn to_csv(&self) -> String {
        let heading: Vec<Value> = self.columns.iter().map(|name| name.as_str().into()).collect();
        // A line with one null would be blank, and be skipped.
        let line = |row: &Vec<Value>| match row.iter().map(field).collect::<Vec<_>>().join(",") {
            line if line.is_empty() => "\"\"\r\n".into(),
            line => line + "\r\n",
        };
        [&heading].into_iter().chain(&self.rows).map(line).collect()
    }
}

fn field(cell: &Value) -> String {
    let Value::String(text) = cell else {
        return if cell.is_null() {
            String::new()
        } else {
            cell.to_string()
        };
    };
    // Where the list separator is a semicolon or a tab, a cell may begin inside the quotes.
    let mut safe = String::with_capacity(text.len() + 2);
    for piece in text.split_inclusive([';', '\t', '\r', '\n']) {
        let start = piece.trim_start_matches(|it: char| it.is_whitespace() || it.is_control() || it == '"');
        let is_formula = start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        safe.extend([if is_formula { "'" } else { "" }, piece]);
    }
    format!("\"{}\"", safe.replace('"', "\"\""))
}
