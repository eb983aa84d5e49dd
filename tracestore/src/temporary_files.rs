//! Where SQLite puts its temporary files, which large sorts and deletions need.
//!
//! By itself it looks only in the system's folders, and a container with a read-only root has none that can be written.
//! SQLite has one such setting for all connections of a process, so this keeps the folders that are on offer, and
//! moves the setting on when the one in use is withdrawn.

use crate::Error;
use rusqlite::Connection;
use std::fs;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// How the names of SQLite's temporary files begin.
const PREFIX: &str = "etilqs_";

/// Oldest first, and the first is in use.
static FOLDERS: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Offers a folder for SQLite's temporary files, until it is dropped.
pub struct TemporaryFolder {
    path: String,
}

impl TemporaryFolder {
    /// No other process may be using the folder, since what an earlier one has left there is removed.
    pub fn offer(folder: &Path) -> Result<Self, Error> {
        remove_leftovers(folder);
        // An embedding program may change its working folder later.
        let absolute = std::path::absolute(folder).unwrap_or_else(|_| folder.into());
        let Some(path) = absolute.to_str() else {
            return Err(rusqlite::Error::InvalidPath(absolute).into());
        };
        let mut folders = lock_folders();
        if folders.is_empty() {
            point_sqlite_at(path)?;
        }
        folders.push(path.into());
        Ok(Self { path: path.into() })
    }
}

impl Drop for TemporaryFolder {
    fn drop(&mut self) {
        let mut folders = lock_folders();
        if let Some(index) = folders.iter().position(|folder| *folder == self.path) {
            folders.remove(index);
        }
        for folder in folders.iter() {
            if point_sqlite_at(folder).is_ok() {
                return;
            }
        }
        // With no folder, SQLite makes its own choice again.
        let _ = point_sqlite_at("");
    }
}

fn lock_folders() -> MutexGuard<'static, Vec<String>> {
    FOLDERS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// An operator's choice through SQLite's own variable stands. SQLite guards the setting with a mutex, so other
/// connections may be at work meanwhile.
fn point_sqlite_at(folder: &str) -> rusqlite::Result<()> {
    if std::env::var_os("SQLITE_TMPDIR").is_some_and(|chosen| Path::new(&chosen).is_dir()) {
        return Ok(());
    }
    Connection::open_in_memory()?.pragma_update(None, "temp_store_directory", folder)
}

/// On a file system with no nameless files, SQLite makes each and unlinks it at once. A kill in between leaves
/// an empty file.
fn remove_leftovers(folder: &Path) {
    let Ok(entries) = fs::read_dir(folder) else { return };
    for entry in entries.flatten() {
        let is_empty = || entry.metadata().is_ok_and(|file| file.len() == 0);
        if entry.file_name().to_string_lossy().starts_with(PREFIX) && is_empty() {
            let _ = fs::remove_file(entry.path());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rusqlite::OptionalExtension;
    use std::path::PathBuf;

    fn folder_in_use() -> Option<PathBuf> {
        let connection = Connection::open_in_memory().unwrap();
        let setting = connection.pragma_query_value(None, "temp_store_directory", |row| row.get::<_, String>(0));
        setting.optional().unwrap().map(PathBuf::from)
    }

    #[test]
    fn the_oldest_folder_that_is_still_on_offer_is_used() {
        let [first, deleted, last] = [(); 3].map(|()| tempfile::tempdir().unwrap());
        let [first_offer, deleted_offer, last_offer] =
            [&first, &deleted, &last].map(|folder| TemporaryFolder::offer(folder.path()).unwrap());
        assert_eq!(folder_in_use().as_deref(), Some(first.path()));

        drop(deleted);
        drop(first_offer);
        assert_eq!(folder_in_use().as_deref(), Some(last.path()));

        drop(deleted_offer);
        drop(last_offer);
        assert_eq!(folder_in_use(), None);
    }
}
