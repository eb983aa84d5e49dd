//! Replicas: the real shared journal on a log in memory. A crash is then a pause, another replica with an empty
//! instance store takes over, and the former owner wakes later and carries on as if nothing had happened.

use super::disk::Disk;
use crate::lock;
use selfserv_engine::persistence::{
    Journal, Landing, Log, Logs, RecordVisitor, Result, SharedJournal, StorageError, Stream, Visitor,
};
use std::ops::Range;
use std::sync::{Arc, Mutex};

/// Two seeds in five, which cuts across the other kinds.
pub(super) fn are_in(seed: u64) -> bool {
    seed % 5 < 2
}

pub(super) fn new_logs(seed: u64) -> Logs {
    let log = || {
        Arc::new(MemoryLog(Mutex::new(Records {
            first: 0,
            all: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
        })))
    };
    Logs {
        commits: log(),
        snapshots: log(),
        in_background: |work| work(),
    }
}

struct MemoryLog(Mutex<Records>);

struct Records {
    first: u64,
    all: Vec<Vec<u8>>,
    random: fastrand::Rng,
}

impl Log for MemoryLog {
    fn name(&self) -> String {
        "the log".into()
    }

    /// Now and then twice, as when a broker's acknowledgement is lost.
    fn append(&self, value: Vec<u8>) -> Result<Landing> {
        let records = &mut *lock(&self.0);
        records.all.extend(std::iter::repeat_n(
            value,
            1 + usize::from(records.random.u8(..20) == 0),
        ));
        Ok(Landing {
            last: records.all.len() as u64 - 1,
            offsets: 1,
        })
    }

    fn bounds(&self) -> Result<Range<u64>> {
        let records = lock(&self.0);
        Ok(records.first..records.all.len() as u64)
    }

    fn read(&self, range: Range<u64>, each: RecordVisitor) -> Result<()> {
        if !range.is_empty() && range.start < lock(&self.0).first {
            return Err(StorageError::Superseded("it has been trimmed".into()));
        }
        let values = lock(&self.0).all[range.start as usize..range.end as usize].to_vec();
        values
            .iter()
            .zip(range)
            .try_for_each(|(value, offset)| each(offset, value))
    }

    fn trim(&self, offset: u64) {
        let mut records = lock(&self.0);
        records.first = records.first.max(offset);
    }
}

/// Copies each commit that counts to the disk, where the evidence is read from.
pub(super) struct Witnessed(pub SharedJournal, pub Disk);

impl Journal for Witnessed {
    fn start(&self) -> u64 {
        self.0.start()
    }

    fn end(&self) -> u64 {
        self.0.end()
    }

    fn read_snapshot(&self, each: Visitor) -> Result<()> {
        self.0.read_snapshot(each)
    }

    fn replay(&self, from: u64, each: Visitor) -> Result<()> {
        self.0.replay(from, each)
    }

    fn append(&mut self, commit: &[u8]) -> Result<()> {
        self.1.check_room()?;
        self.0.append(commit).and_then(|()| self.1.append(commit))
    }

    fn bytes_since_checkpoint(&self) -> u64 {
        self.0.bytes_since_checkpoint()
    }

    fn checkpoint(&mut self, snapshot: Stream<Vec<u8>>) -> Result<()> {
        self.0.checkpoint(snapshot)
    }

    fn uphold(&mut self) -> Result<()> {
        self.0.uphold()
    }

    fn close(&mut self) -> Result<()> {
        self.0.close()
    }
}
