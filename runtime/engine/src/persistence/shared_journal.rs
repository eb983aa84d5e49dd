//! A journal in a log that several processes can append to, with no transactions and no locks.
//!
//! A process takes it over by appending a *claim*, whose offset names its epoch. A record counts only if no later
//! claim comes before it. The log's order is the same for all, so a former owner and every reader agree on that.

use super::{Journal, Result, StorageError, Stream, Visitor};
use prost::Message;
use selfserv_proto::replica::{JournalRecord, SnapshotMark, SnapshotRecord};
use std::cell::Cell;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

/// Gets the offset at which each value ends.
pub type RecordVisitor<'a> = &'a mut dyn FnMut(u64, &[u8]) -> Result<()>;

/// One partition of a topic. An error that leaves the outcome open is `Superseded`.
pub trait Log: Send + Sync {
    fn name(&self) -> String;
    fn append(&self, value: Vec<u8>) -> Result<Landing>;
    fn bounds(&self) -> Result<Range<u64>>;
    /// The values that lie wholly within `range`.
    fn read(&self, range: Range<u64>, each: RecordVisitor) -> Result<()>;
    /// What lies before `offset` may go.
    fn trim(&self, offset: u64);
}

/// A value takes several offsets if it is large, and others' records may lie between them.
pub struct Landing {
    pub last: u64,
    pub offsets: u64,
}

#[derive(Clone)]
pub struct Logs {
    pub commits: Arc<dyn Log>,
    pub snapshots: Arc<dyn Log>,
    pub in_background: fn(Box<dyn FnOnce() + Send>),
}

pub struct SharedJournal {
    logs: Logs,
    epoch: u64,
    number: u64,
    end: u64,
    base: SnapshotMark,
    /// Where the snapshot that is being written reports.
    writing: Option<Arc<Mutex<Option<Result<SnapshotMark>>>>>,
    since_checkpoint: Cell<u64>,
    since_snapshot: Cell<u64>,
}

impl SharedJournal {
    /// From here on, nothing that a former owner writes counts.
    pub fn claim(logs: Logs) -> Result<Self> {
        let claim = JournalRecord {
            is_claim: true,
            ..JournalRecord::default()
        };
        let epoch = logs.commits.append(claim.encode_to_vec())?.last + 1;
        let base = latest_base(&logs, epoch)?;
        let (since_checkpoint, since_snapshot) = Default::default();
        Ok(Self {
            logs,
            epoch,
            number: 0,
            end: epoch,
            base,
            writing: None,
            since_checkpoint,
            since_snapshot,
        })
    }

    /// Whether the owner of this epoch was the last to write.
    pub fn was_last_written_in(log: &dyn Log, epoch: u64) -> Result<bool> {
        let bounds = log.bounds()?;
        let last = search_back(log, bounds, |offset, record| {
            Some((offset, if record.is_claim { offset + 1 } else { record.epoch }))
        })?;
        Ok(last == Some(epoch))
    }

    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    fn write(&mut self, commit: &[u8]) -> Result<()> {
        let epoch = self.epoch;
        let number = self.number;
        let base = Some(self.base);
        let record = JournalRecord {
            epoch,
            number,
            base,
            commit: commit.to_vec().into(),
            is_claim: false,
        }
        .encode_to_vec();
        let bytes = record.len();
        let Landing { last, offsets } = self.logs.commits.append(record)?;
        if self.end + offsets != last + 1 {
            self.look_for_claims(last + 1)?;
        }
        (self.end, self.number) = (last + 1, number + 1);
        self.count(bytes);
        Ok(())
    }

    /// Others' records since our last are a former owner's, which are harmless, or a successor's.
    fn look_for_claims(&mut self, end: u64) -> Result<()> {
        let log = &self.logs.commits;
        if end < self.end {
            return Err(StorageError::Refused(format!(
                "{} has lost records that it had acknowledged",
                log.name()
            )));
        }
        read_records(&**log, self.end..end, |_, record| match record.is_claim {
            true => Err(StorageError::Superseded("another replica has claimed it".into())),
            false => Ok(()),
        })?;
        self.end = end;
        Ok(())
    }

    fn count(&self, bytes: usize) {
        [&self.since_checkpoint, &self.since_snapshot]
            .iter()
            .for_each(|count| count.set(count.get() + bytes as u64));
    }

    /// Whether one had just been finished. Nothing is trimmed until a record that counts names it.
    fn adopt_snapshot(&mut self) -> Result<bool> {
        let Some(written) = self
            .writing
            .as_ref()
            .and_then(|outcome| outcome.lock().unwrap_or_else(PoisonError::into_inner).take())
        else {
            return Ok(false);
        };
        self.writing = None;
        let logs = self.logs.clone();
        let warn = |error: &_| tracing::warn!("could not write a snapshot to {}: {error}", logs.snapshots.name());
        let Ok(base) = written.inspect_err(warn) else {
            return Ok(false);
        };
        self.base = base;
        self.write(&[])?;
        (logs.in_background)(Box::new(move || {
            logs.commits.trim(base.position);
            logs.snapshots.trim(base.first);
        }));
        Ok(true)
    }
}

/// What no replica wrote is passed over. The numbers show if one of their own records is missing.
fn read_records(
    log: &dyn Log,
    range: Range<u64>,
    mut each: impl FnMut(u64, JournalRecord) -> Result<()>,
) -> Result<()> {
    log.read(range, &mut |offset, bytes| {
        let record = JournalRecord::decode(bytes)
            .ok()
            .filter(|record| record.is_claim || record.base.is_some());
        record.map_or(Ok(()), |record| each(offset, record))
    })
}

/// The best that `judge` finds among the last few records, or failing that among ever more of them.
fn search_back<T>(
    log: &dyn Log,
    bounds: Range<u64>,
    judge: impl Fn(u64, JournalRecord) -> Option<(u64, T)>,
) -> Result<Option<T>> {
    let mut best = None::<(u64, T)>;
    let mut length = 8u64;
    loop {
        let from = bounds.end.saturating_sub(length).max(bounds.start);
        read_records(log, from..bounds.end, |offset, record| {
            let found = judge(offset, record);
            best = best.take().into_iter().chain(found).max_by_key(|(merit, _)| *merit);
            Ok(())
        })?;
        if best.is_some() || from == bounds.start {
            return Ok(best.map(|(_, found)| found));
        }
        length = length.saturating_mul(8);
    }
}

/// Even a record that does not count names a true snapshot, which serves as long as none of it has been trimmed.
fn latest_base(logs: &Logs, end: u64) -> Result<SnapshotMark> {
    let first_commit = logs.commits.bounds()?.start;
    let snapshots = logs.snapshots.bounds()?;
    let is_intact =
        |base: &SnapshotMark| base.position >= first_commit && (base.position == 0 || snapshots.contains(&base.first));
    let found = search_back(&*logs.commits, first_commit..end, |_, record| {
        record.base.filter(is_intact).map(|base| (base.position, base))
    })?;
    found.or(Some(SnapshotMark::default()).filter(is_intact)).ok_or_else(|| {
        let commits = logs.commits.name();
        let snapshots = logs.snapshots.name();
        StorageError::Refused(format!(
            "records that are still needed have gone from {commits} or {snapshots}; their retention must be unlimited"
        ))
    })
}

fn write_snapshot(log: &dyn Log, mut mark: SnapshotMark, parts: Stream<Vec<u8>>) -> Result<SnapshotMark> {
    mark.first = log.bounds()?.end;
    for (part, index) in parts.zip(0..) {
        let record = SnapshotRecord {
            position: mark.position,
            index,
            part: part?.into(),
        }
        .encode_to_vec();
        mark.bytes += record.len() as u64;
        mark.end = log.append(record)?.last + 1;
    }
    Ok(mark)
}

impl Journal for SharedJournal {
    fn start(&self) -> u64 {
        self.base.position
    }

    fn end(&self) -> u64 {
        self.end
    }

    fn read_snapshot(&self, each: Visitor) -> Result<()> {
        let mut index = 0;
        self.logs
            .snapshots
            .read(self.base.first..self.base.end, &mut |_, bytes| {
                let record = SnapshotRecord::decode(bytes).unwrap_or_default();
                if (record.position, record.index) != (self.base.position, index) {
                    return Ok(());
                }
                index += 1;
                each(&record.part)
            })
    }

    fn replay(&self, from: u64, each: Visitor) -> Result<()> {
        let mut epoch = self.base.epoch;
        let mut number = self.base.number;
        read_records(&*self.logs.commits, self.base.position..self.end, |offset, record| {
            self.count(record.encoded_len());
            if record.is_claim {
                (epoch, number) = (offset + 1, 0);
            } else if record.epoch == epoch && record.number > number {
                let name = self.logs.commits.name();
                return Err(StorageError::Refused(format!(
                    "{name} lacks a record before offset {offset}"
                )));
            } else if record.epoch == epoch && record.number == number {
                number += 1;
                if offset >= from && !record.commit.is_empty() {
                    each(&record.commit)?;
                }
            }
            Ok(())
        })
    }

    fn append(&mut self, commit: &[u8]) -> Result<()> {
        // After any error, the commit may be in the log.
        self.write(commit)
            .map_err(|error| StorageError::Superseded(error.to_string()))
    }

    fn bytes_since_checkpoint(&self) -> u64 {
        self.since_checkpoint.get()
    }

    fn checkpoint(&mut self, snapshot: Stream<Vec<u8>>) -> Result<()> {
        self.since_checkpoint.set(0);
        // No sooner, so that snapshots at most double what is written.
        if self.writing.is_none() && self.since_snapshot.get() >= self.base.bytes {
            self.since_snapshot.set(0);
            let mark = SnapshotMark {
                position: self.end,
                epoch: self.epoch,
                number: self.number,
                ..Default::default()
            };
            let log = self.logs.snapshots.clone();
            let outcome = self.writing.insert(Arc::default()).clone();
            (self.logs.in_background)(Box::new(move || {
                let written = write_snapshot(&*log, mark, snapshot);
                *outcome.lock().unwrap_or_else(PoisonError::into_inner) = Some(written);
            }));
        }
        self.adopt_snapshot().map(drop)
    }

    fn uphold(&mut self) -> Result<()> {
        if self.adopt_snapshot()? {
            return Ok(());
        }
        let end = self.logs.commits.bounds()?.end;
        // A leader that has only just been elected may know less than it had acknowledged.
        if end > self.end {
            self.look_for_claims(end)
        } else {
            Ok(())
        }
    }

    fn close(&mut self) -> Result<()> {
        self.adopt_snapshot().map(drop)
    }
}
