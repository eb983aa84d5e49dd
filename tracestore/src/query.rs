//! Users' SQL: it can only read, and its time and size are bounded.

use crate::Reader;
use base64::Engine;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::{ErrorCode, limits::Limit, types::ValueRef};
use serde_json::Value;
use std::time::{Duration, Instant};

pub(crate) const MAX_ROWS: usize = 100_000;
pub(crate) const MAX_ANSWER_BYTES: usize = 64 << 20;
const MAX_SQL_BYTES: i32 = 100_000;
const MAX_CELL_BYTES: i32 = 32 << 20;
const MAX_PATTERN_BYTES: i32 = 256;
const DESCRIBING_PRAGMAS: [&str; 3] = ["table_info", "table_xinfo", "table_list"];

#[derive(Debug, Default, PartialEq)]
pub struct Answer {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Value>>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum QueryError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error("the trace repository cannot be read: {0}")]
    Unreadable(String),
    #[error("queries can only read: use SELECT")]
    NotReadOnly,
    #[error("the query ran for more than {} s", .0.as_secs_f32())]
    TooSlow(Duration),
    #[error("the answer has more than {MAX_ROWS} rows or {} MiB: add a LIMIT", MAX_ANSWER_BYTES >> 20)]
    TooLarge,
}

impl From<rusqlite::Error> for QueryError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Unreadable(error.to_string())
    }
}

impl From<crate::Error> for QueryError {
    fn from(error: crate::Error) -> Self {
        Self::Unreadable(error.to_string())
    }
}

impl Reader {
    /// Takes the connection, which stays restricted.
    pub fn query(mut self, sql: &str, time_limit: Duration) -> Result<Answer, QueryError> {
        self.run(sql, time_limit).unwrap_or_else(|error| {
            Err(match (error.sqlite_error_code(), error) {
                (Some(ErrorCode::OperationInterrupted), _) => QueryError::TooSlow(time_limit),
                (Some(ErrorCode::AuthorizationForStatementDenied | ErrorCode::ReadOnly), _) => QueryError::NotReadOnly,
                (_, rusqlite::Error::MultipleStatement) => QueryError::Invalid("send one statement at a time".into()),
                (_, rusqlite::Error::SqlInputError { msg, .. }) => explain(msg),
                (_, other) => explain(other.to_string()),
            })
        })
    }

    fn run(&mut self, sql: &str, time_limit: Duration) -> rusqlite::Result<Result<Answer, QueryError>> {
        let deadline = Instant::now() + time_limit;
        self.connection
            .set_limit(Limit::SQLITE_LIMIT_SQL_LENGTH, MAX_SQL_BYTES)?;
        self.connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, MAX_CELL_BYTES)?;
        self.connection
            .set_limit(Limit::SQLITE_LIMIT_LIKE_PATTERN_LENGTH, MAX_PATTERN_BYTES)?;
        crate::text_functions::replace_slow_ones(&self.connection, MAX_CELL_BYTES as usize)?;
        self.connection
            .progress_handler(100, Some(move || Instant::now() > deadline))?;
        self.connection.authorizer(Some(authorize))?;
        let mut statement = self.connection.prepare(sql)?;
        let columns: Vec<String> = statement.column_names().map(str::to_owned).collect();
        if columns.is_empty() || !statement.readonly() {
            return Ok(Err(QueryError::NotReadOnly));
        }
        let mut rows = Vec::new();
        let mut size = 0;
        let mut cursor = statement.query([])?;
        while let Some(row) = cursor.next()? {
            let mut cells = Vec::with_capacity(columns.len());
            for column in 0..columns.len() {
                let cell = row.get_ref(column)?;
                size += size_of_cell(cell);
                if rows.len() == MAX_ROWS || size > MAX_ANSWER_BYTES {
                    return Ok(Err(QueryError::TooLarge));
                }
                cells.push(to_json(cell));
            }
            rows.push(cells);
        }
        Ok(Ok(Answer { columns, rows }))
    }
}

fn authorize(context: AuthContext) -> Authorization {
    match context.action {
        AuthAction::Select | AuthAction::Read { .. } | AuthAction::Function { .. } | AuthAction::Recursive => {
            Authorization::Allow
        }
        AuthAction::Pragma { pragma_name, .. } if DESCRIBING_PRAGMAS.contains(&pragma_name) => Authorization::Allow,
        _ => Authorization::Deny,
    }
}

fn explain(message: String) -> QueryError {
    if message.starts_with("cannot modify") {
        QueryError::NotReadOnly
    } else if message.starts_with("no such table") {
        QueryError::Invalid(format!(
            "{message}; the tables are instances, executions, statuses, notifications, incidents, candidates, bids, work_items and work_events"
        ))
    } else {
        QueryError::Invalid(message)
    }
}

pub(crate) fn size_of_cell(cell: ValueRef) -> usize {
    16 + cell.as_bytes().map_or(0, <[u8]>::len)
}

pub(crate) fn to_json(cell: ValueRef) -> Value {
    match cell {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(integer) => integer.into(),
        ValueRef::Real(real) => real.into(),
        ValueRef::Text(text) => String::from_utf8_lossy(text).into(),
        ValueRef::Blob(bytes) => base64::engine::general_purpose::STANDARD.encode(bytes).into(),
    }
}
