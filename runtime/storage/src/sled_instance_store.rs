//! The instance store in sled.
//!
//! sled's `flush` does not survive a power cut, so its files are trusted only after a clean stop, or
//! within the boot that wrote them, when a killed process has left everything in the page cache.

use crate::{at, folder};
use prost::Message;
use selfserv_engine::persistence::{InstanceStore, Result, StorageError, Stream};
use selfserv_proto::store::{Checkpoint, StoredInstance};
use std::fs;
use std::path::{Path, PathBuf};

const CACHE_BYTES: u64 = 8 << 20;
const TRUST: &str = "trust";
const CLEAN: &str = "stopped cleanly";

const CHECKPOINT: &[u8] = b"c";
const INSTANCES: &[u8] = b"i";
const REACH: &[u8] = b"r";
const TIMERS: &[u8] = b"t";

pub struct SledInstanceStore {
    folder: PathBuf,
    db: sled::Db,
}

fn instance_key(instance: &str) -> Vec<u8> {
    [INSTANCES, instance.as_bytes()].concat()
}

fn timer_key(due: i64, instance: &str) -> Vec<u8> {
    [TIMERS, &due.max(0).to_be_bytes(), instance.as_bytes()].concat()
}

fn boot_id() -> Option<String> {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()
}

fn failed(folder: &Path, error: impl ToString) -> StorageError {
    let _ = fs::remove_file(folder.join(TRUST));
    StorageError::InstanceStore(error.to_string())
}

impl SledInstanceStore {
    /// An empty instance store if the one in `folder` is in doubt.
    pub fn open(folder: &Path) -> Result<Self> {
        let trust = fs::read_to_string(folder.join(TRUST)).ok();
        let trusted = trust.is_some() && (trust.as_deref() == Some(CLEAN) || trust == boot_id());
        if !trusted {
            return Self::create(folder);
        }
        Self::open_files(folder).or_else(|_| Self::create(folder))
    }

    fn create(folder: &Path) -> Result<Self> {
        if folder.exists() {
            let _ = fs::remove_file(folder.join(TRUST));
            fs::remove_dir_all(folder).map_err(at(folder))?;
        }
        folder::create(folder)?;
        Self::open_files(folder)
    }

    fn open_files(folder: &Path) -> Result<Self> {
        folder::write_atomically(&folder.join(TRUST), boot_id().unwrap_or_default().as_bytes())?;
        let config = sled::Config::new()
            .path(folder.join("sled"))
            .cache_capacity(CACHE_BYTES);
        Ok(Self {
            folder: folder.into(),
            db: config.open().map_err(|error| failed(folder, error))?,
        })
    }

    fn check<T>(&self, outcome: sled::Result<T>) -> Result<T> {
        outcome.map_err(|error| failed(&self.folder, error))
    }

    fn read<T: Message + Default>(&self, key: &[u8]) -> Result<Option<T>> {
        let value = self.check(self.db.get(key))?;
        value
            .map(|bytes| T::decode(&bytes[..]))
            .transpose()
            .map_err(|error| failed(&self.folder, error))
    }
}

impl InstanceStore for SledInstanceStore {
    fn load(&self, instance: &str) -> Result<Option<StoredInstance>> {
        self.read(&instance_key(instance))
    }

    // sled recovers a prefix of its writes. In this order, any prefix has at worst a timer too many.
    fn store(&mut self, position: u64, instances: Vec<StoredInstance>) -> Result<()> {
        self.check(self.db.insert(REACH, position.encode_to_vec()))?;
        for stored in instances {
            if let Some(due) = stored.due {
                self.check(self.db.insert(timer_key(due, &stored.instance), &[]))?;
            }
            let key = instance_key(&stored.instance);
            let old = if stored.facts.is_empty() {
                self.db.remove(key)
            } else {
                self.db.insert(key, stored.encode_to_vec())
            };
            let old_due = self
                .check(old)?
                .and_then(|old| StoredInstance::decode(&old[..]).ok()?.due);
            if let Some(due) = old_due.filter(|_| old_due != stored.due) {
                self.check(self.db.remove(timer_key(due, &stored.instance)))?;
            }
        }
        Ok(())
    }

    fn reach(&self) -> Result<u64> {
        Ok(self.read(REACH)?.unwrap_or(0))
    }

    fn checkpoint(&self) -> Result<Option<Checkpoint>> {
        self.read(CHECKPOINT)
    }

    fn set_checkpoint(&mut self, checkpoint: &Checkpoint) -> Result<()> {
        self.check(
            self.db
                .insert(CHECKPOINT, checkpoint.encode_to_vec())
                .and_then(|_| self.db.flush()),
        )
        .map(drop)
    }

    fn next_timer(&self, (due, instance): &(i64, String)) -> Result<Option<(i64, String)>> {
        let found = self.check(self.db.get_gt(timer_key(*due, instance)))?;
        Ok(found.and_then(|(key, _)| {
            let (due, instance) = key.strip_prefix(TIMERS)?.split_first_chunk()?;
            Some((i64::from_be_bytes(*due), String::from_utf8_lossy(instance).into_owned()))
        }))
    }

    fn scan(&self) -> Stream<StoredInstance> {
        let db = self.db.clone();
        let folder = self.folder.clone();
        let mut last = sled::IVec::from(INSTANCES);
        Box::new(std::iter::from_fn(move || match db.get_gt(&last) {
            Err(error) => Some(Err(failed(&folder, error))),
            Ok(found) => {
                let (key, value) = found.filter(|(key, _)| key.starts_with(INSTANCES))?;
                last = key;
                Some(StoredInstance::decode(&value[..]).map_err(|error| failed(&folder, error)))
            }
        }))
    }

    fn clear(&mut self) -> Result<()> {
        // The checkpoint goes first, so that a half-cleared instance store is seen to need rebuilding.
        self.check(self.db.remove(CHECKPOINT).and_then(|_| self.db.clear()))
    }

    fn close(&mut self) -> Result<()> {
        self.check(self.db.flush())?;
        sync_tree(&self.folder)?;
        folder::write_atomically(&self.folder.join(TRUST), CLEAN.as_bytes())
    }
}

fn sync_tree(path: &Path) -> Result<()> {
    if path.is_dir() {
        for entry in fs::read_dir(path).map_err(at(path))? {
            sync_tree(&entry.map_err(at(path))?.path())?;
        }
    }
    // sled may drop a spent file at any time.
    folder::sync(path).or_else(|error| if path.exists() { Err(error) } else { Ok(()) })
}
