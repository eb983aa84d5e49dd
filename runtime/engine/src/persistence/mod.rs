//! What a partition keeps, behind two traits: the [`Journal`], which is the truth, and the [`InstanceStore`],
//! which is derived from it and holds the instances that are not in memory.

mod shared_journal;

pub use shared_journal::{Landing, Log, Logs, RecordVisitor, SharedJournal};

use selfserv_proto::store::{Checkpoint, StoredInstance};
use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    #[error("{}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("{} is damaged: {cause}. Nothing was changed; restore the data folder from a backup", path.display())]
    Damaged { path: PathBuf, cause: String },
    #[error("a stored record cannot be read: {0}")]
    Undecodable(#[from] prost::DecodeError),
    #[error("the derived state failed, and will be rebuilt from the journal at the next start: {0}")]
    InstanceStore(String),
    /// Another replica has the journal, or may have. Nothing more can be done without claiming it again.
    #[error("{0}")]
    Superseded(String),
    /// The folder is sound, but not this process's to use.
    #[error("{0}")]
    Refused(String),
}

pub type Result<T> = std::result::Result<T, StorageError>;
pub type Visitor<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;
pub type Stream<T> = Box<dyn Iterator<Item = Result<T>> + Send>;

/// An ordered, durable list of commits, at rising positions from 0, whose older part is replaced by a snapshot.
pub trait Journal: Send {
    /// The first position that the snapshot does not cover.
    fn start(&self) -> u64;
    /// The position that the next commit gets.
    fn end(&self) -> u64;
    fn read_snapshot(&self, each: Visitor) -> Result<()>;
    fn replay(&self, from: u64, each: Visitor) -> Result<()>;
    /// Durable when it returns. After any error but `Superseded`, the commit is not in the journal and may be tried again.
    fn append(&mut self, commit: &[u8]) -> Result<()>;
    /// How much a restart would have to replay.
    fn bytes_since_checkpoint(&self) -> u64;
    /// Offers the state as of [`Self::end`]. The journal reads it only if a snapshot is worth its cost.
    fn checkpoint(&mut self, snapshot: Stream<Vec<u8>>) -> Result<()>;
    /// Fails if another process has taken the journal over. Call it now and then.
    fn uphold(&mut self) -> Result<()> {
        Ok(())
    }
    fn close(&mut self) -> Result<()>;
}

/// Holds each instance as it was at some point between the instance store's checkpoint and the journal's end.
/// Replaying from the checkpoint therefore makes all of them current.
pub trait InstanceStore: Send {
    fn load(&self, instance: &str) -> Result<Option<StoredInstance>>;
    /// `position` is the journal's end. An instance with no facts is removed.
    fn store(&mut self, position: u64, instances: Vec<StoredInstance>) -> Result<()>;
    /// The highest position that anything here reflects.
    fn reach(&self) -> Result<u64>;
    fn checkpoint(&self) -> Result<Option<Checkpoint>>;
    fn set_checkpoint(&mut self, checkpoint: &Checkpoint) -> Result<()>;
    /// The first timer after `after`. An instance has one, for its earliest time.
    fn next_timer(&self, after: &(i64, String)) -> Result<Option<(i64, String)>>;
    /// Every instance. It may be read on another thread while the instance store changes.
    fn scan(&self) -> Stream<StoredInstance>;
    fn clear(&mut self) -> Result<()>;
    fn close(&mut self) -> Result<()>;
}
