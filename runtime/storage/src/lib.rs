//! A node's data folder, with the files and the sled database that stand behind the engine's traits.

mod backup;
mod file_journal;
mod folder;
mod frames;
mod sled_instance_store;

pub use backup::{back_up, restore};
pub use file_journal::FileJournal;
pub use folder::{FolderLock, NodeFolder, new_secret};
pub use sled_instance_store::SledInstanceStore;

use selfserv_engine::persistence::StorageError;
use std::io;
use std::path::Path;

/// Names the path in an error of the file system.
fn at(path: &Path) -> impl Fn(io::Error) -> StorageError {
    move |source| StorageError::Io {
        path: path.into(),
        source,
    }
}
