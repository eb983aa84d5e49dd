//! The trace repository: one SQLite file, with one [`Writer`] and any number of [`Reader`]s.

mod document;
mod query;
mod reader;
mod writer;

pub use query::{Answer, QueryError};
pub use reader::Reader;
pub use writer::{Position, Writer};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Sqlite(#[from] rusqlite::Error),
    #[error("it has format {0}, and this version of selfserv reads only format {FORMAT}")]
    Format(u32),
}

/// Kept in SQLite's `user_version`.
const FORMAT: u32 = selfserv_proto::STORE_FORMAT;
