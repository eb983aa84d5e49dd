//! The trace repository: one SQLite file, with one [`Writer`] and any number of [`Reader`]s.

mod arguments;
mod csv;
mod document;
mod events;
mod filter;
mod index;
mod listing;
mod query;
mod reader;
mod recoveries;
mod reports;
mod selections;
mod temporary_files;
mod text_functions;
mod work;
mod writer;
mod xes;

pub use arguments::Arguments;
pub use query::{Answer, QueryError};
pub use reader::Reader;
pub use reports::{Constituent, describe_reports, is_report};
pub use temporary_files::TemporaryFolder;
pub use work::{Queue, WorkPage};
pub use writer::{Position, Writer};
pub use xes::{Export, format_time};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Sqlite(#[from] rusqlite::Error),
    #[error("it has format {0}, and this version of selfserv reads only format {FORMAT}")]
    Format(u32),
}

/// Kept in SQLite's `user_version`.
const FORMAT: u32 = selfserv_proto::STORE_FORMAT;
