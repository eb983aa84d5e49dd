//! Where the catalogue or the memberships are kept.

use crate::kafka::Registry;
use selfserv_engine::persistence::StorageError;
use selfserv_storage::FileJournal;
use std::path::Path;
use std::sync::Arc;

pub(crate) enum EntryLog {
    /// Whoever writes an entry applies it.
    Own(FileJournal),
    /// The registry applies each entry, whichever replica has written it.
    Shared(Arc<Registry>),
}

impl EntryLog {
    pub fn open(folder: &Path, registry: Option<&Arc<Registry>>) -> Result<Self, StorageError> {
        registry.cloned().map_or_else(
            || FileJournal::open(folder).map(Self::Own),
            |shared| Ok(Self::Shared(shared)),
        )
    }
}
