//! A read-only connection.

use crate::Error;
use rusqlite::{Connection, OpenFlags, OptionalExtension};
use selfserv_proto::trace::{Fault, Status, Summary};
use std::path::Path;

pub struct Reader {
    pub(crate) connection: Connection,
}

impl Reader {
    /// A [`crate::Writer`] must have made the file.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        Ok(Self {
            connection: Connection::open_with_flags(path, flags)?,
        })
    }

    /// Writes the whole repository, as of one moment, to a new file.
    pub fn copy_to(&self, path: &Path) -> Result<(), Error> {
        Ok(self
            .connection
            .execute("VACUUM INTO ?", [path.to_string_lossy()])
            .map(drop)?)
    }

    /// An instance, without its status history.
    pub fn summary(&self, id: &str) -> Result<Option<Summary>, Error> {
        let mut select = self.connection.prepare_cached(
            "SELECT service, version, status, started_at, ended_at, parent, output, fault FROM instance_rows WHERE id = ?",
        )?;
        let summary = select.query_row([id], |row| {
            let text = |column| row.get::<_, Option<String>>(column).map(Option::unwrap_or_default);
            Ok(Summary {
                id: id.into(),
                service: row.get(0)?,
                version: row.get(1)?,
                status: Status::named(&text(2)?).unwrap_or_default().into(),
                started_at: row.get(3)?,
                ended_at: row.get(4)?,
                parent: text(5)?,
                output: text(6)?.into(),
                fault: serde_json::from_str(&text(7)?).ok().map(|json| Fault::from_json(&json)),
                ..Summary::default()
            })
        });
        Ok(summary.optional()?)
    }
}
