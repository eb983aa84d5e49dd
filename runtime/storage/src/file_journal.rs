//! The journal in local files: segments `POSITION.log`, and at most one `POSITION.snapshot`.

use crate::frames::{self, HEADER_BYTES};
use crate::{at, folder};
use selfserv_engine::persistence::{Journal, Result, StorageError, Stream, Visitor};
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

pub struct FileJournal {
    folder: PathBuf,
    snapshot: Option<Part>,
    /// Oldest first. Commits go to the end of `current`.
    closed: Vec<Part>,
    current: Part,
    file: File,
    end: u64,
    /// The length of `file`, with its filler.
    room: u64,
    /// A failed append may have left part of a frame.
    has_debris: bool,
    snapshotting: Option<JoinHandle<Result<Part>>>,
}

/// A segment or a snapshot.
#[derive(Clone, Copy)]
struct Part {
    position: u64,
    bytes: u64,
}

/// A sync that need not record a new length for the file takes about half the time.
static ROOM: [u8; 256 << 10] = [frames::FILLER; _];

pub(super) const LOG: &str = "log";
const SNAPSHOT: &str = "snapshot";

fn path_of(folder: &Path, position: u64, extension: &str) -> PathBuf {
    folder.join(format!("{position:020}.{extension}"))
}

fn positions(folder: &Path, extension: &str) -> Result<Vec<u64>> {
    let mut positions = Vec::new();
    for entry in fs::read_dir(folder).map_err(at(folder))? {
        let name = entry.map_err(at(folder))?.file_name();
        let parts = name
            .to_str()
            .and_then(|name| name.split_once('.'))
            .filter(|(_, found)| *found == extension);
        positions.extend(parts.and_then(|(stem, _)| stem.parse::<u64>().ok()));
    }
    positions.sort_unstable();
    Ok(positions)
}

fn create_segment(folder: &Path, position: u64) -> Result<(Part, File)> {
    let path = path_of(folder, position, LOG);
    folder::write_atomically(&path, &frames::header())?;
    Ok((
        Part {
            position,
            bytes: HEADER_BYTES,
        },
        File::options().write(true).open(&path).map_err(at(&path))?,
    ))
}

impl FileJournal {
    /// Checks every file, and cuts a torn tail.
    pub fn open(folder: &Path) -> Result<Self> {
        folder::create(folder)?;
        let mut snapshot = None;
        if let Some(position) = positions(folder, SNAPSHOT)?.pop() {
            let bytes = frames::scan_whole(&path_of(folder, position, SNAPSHOT), &mut |_| Ok(()))?.total_bytes;
            snapshot = Some(Part { position, bytes });
        }
        let mut end = snapshot.map_or(0, |snapshot| snapshot.position);
        let mut segments = positions(folder, LOG)?;
        segments.retain(|position| *position >= end);
        let missing = |position| StorageError::Damaged {
            path: folder.into(),
            cause: format!("the commits from position {position} are missing"),
        };
        let mut parts = Vec::new();
        let mut torn_bytes = 0;
        for &position in &segments {
            if position != end {
                return Err(missing(end));
            }
            let scan = if segments.last() == Some(&position) {
                frames::scan
            } else {
                frames::scan_whole
            };
            let scanned = scan(&path_of(folder, position, LOG), &mut |_| Ok(()))?;
            parts.push(Part {
                position,
                bytes: scanned.sound_bytes,
            });
            (end, torn_bytes) = (end + scanned.frames, scanned.total_bytes - scanned.sound_bytes);
        }
        let (current, file) = match parts.pop() {
            None if snapshot.is_some() => return Err(missing(end)),
            Some(part) if part.bytes >= HEADER_BYTES => {
                let path = path_of(folder, part.position, LOG);
                (part, File::options().write(true).open(&path).map_err(at(&path))?)
            }
            _ => create_segment(folder, end)?,
        };
        let mut journal = Self {
            folder: folder.into(),
            snapshot,
            closed: parts,
            current,
            file,
            end,
            room: 0,
            has_debris: true,
            snapshotting: None,
        };
        if torn_bytes > 0 {
            tracing::warn!(
                "cutting {torn_bytes} bytes of an unfinished write from {}",
                journal.current_path().display()
            );
        }
        // Also syncs what a killed process wrote and did not sync, before anything is done on the strength of it.
        journal.clear_debris()?;
        remove_older_than(folder, journal.start())?;
        Ok(journal)
    }

    fn current_path(&self) -> PathBuf {
        path_of(&self.folder, self.current.position, LOG)
    }

    fn clear_debris(&mut self) -> Result<()> {
        if self.has_debris {
            self.file
                .set_len(self.current.bytes)
                .and_then(|()| self.file.sync_data())
                .map_err(at(&self.current_path()))?;
            (self.has_debris, self.room) = (false, self.current.bytes);
        }
        Ok(())
    }

    fn write_frame(&mut self, payload: &[u8]) -> Result<()> {
        self.clear_debris()?;
        let written = frames::frame(self.current.bytes, payload).and_then(|frame| {
            self.file.write_all_at(&frame, self.current.bytes)?;
            let end = self.current.bytes + frame.len() as u64;
            // Large frames would use the room up too soon to gain from it, and a full disk may refuse it.
            if end > self.room && frame.len() < ROOM.len() / 4 && self.file.write_all_at(&ROOM, end).is_ok() {
                self.room = end + ROOM.len() as u64;
            }
            self.file.sync_data()?;
            Ok(frame.len() as u64)
        });
        self.has_debris = written.is_err();
        self.current.bytes += written.map_err(|error| at(&self.current_path())(error))?;
        Ok(())
    }

    /// Takes in the result of the snapshot thread. A failure costs only disk space, until the next try.
    fn finish_snapshot(&mut self, wait: bool) {
        match self
            .snapshotting
            .take_if(|thread| wait || thread.is_finished())
            .map(JoinHandle::join)
        {
            Some(Ok(Ok(snapshot))) => {
                self.closed.retain(|segment| segment.position >= snapshot.position);
                self.snapshot = Some(snapshot);
            }
            Some(Ok(Err(error))) => tracing::warn!("could not write a snapshot: {error}"),
            Some(Err(_)) | None => {}
        }
    }
}

impl Journal for FileJournal {
    fn start(&self) -> u64 {
        self.snapshot.map_or(0, |snapshot| snapshot.position)
    }

    fn end(&self) -> u64 {
        self.end
    }

    fn read_snapshot(&self, each: Visitor) -> Result<()> {
        let Some(snapshot) = self.snapshot else { return Ok(()) };
        frames::scan_whole(&path_of(&self.folder, snapshot.position, SNAPSHOT), each).map(drop)
    }

    fn replay(&self, from: u64, each: Visitor) -> Result<()> {
        let segments: Vec<u64> = self
            .closed
            .iter()
            .chain([&self.current])
            .map(|segment| segment.position)
            .collect();
        let first = segments.partition_point(|position| *position <= from).saturating_sub(1);
        for &start in &segments[first..] {
            let mut position = start;
            frames::scan_whole(&path_of(&self.folder, start, LOG), &mut |commit| {
                position += 1;
                if position > from { each(commit) } else { Ok(()) }
            })?;
        }
        Ok(())
    }

    fn append(&mut self, commit: &[u8]) -> Result<()> {
        self.write_frame(commit)?;
        self.end += 1;
        Ok(())
    }

    fn bytes_since_checkpoint(&self) -> u64 {
        self.current.bytes - HEADER_BYTES
    }

    fn checkpoint(&mut self, snapshot: Stream<Vec<u8>>) -> Result<()> {
        if self.current.position == self.end {
            return Ok(());
        }
        self.clear_debris()?;
        // A file that is left half made would claim positions that the current one goes on to use.
        let created = create_segment(&self.folder, self.end);
        let (next, file) = created.inspect_err(|_| drop(fs::remove_file(path_of(&self.folder, self.end, LOG))))?;
        self.closed.push(std::mem::replace(&mut self.current, next));
        (self.file, self.room) = (file, HEADER_BYTES);
        self.finish_snapshot(false);
        // Waiting until the log is as large as the last snapshot keeps the total writing linear.
        let logged: u64 = self.closed.iter().map(|segment| segment.bytes).sum();
        if self.snapshotting.is_none() && logged >= self.snapshot.map_or(0, |snapshot| snapshot.bytes) {
            let folder = self.folder.clone();
            let position = self.end;
            let thread = thread::Builder::new()
                .name("snapshot".into())
                .spawn(move || write_snapshot(&folder, position, snapshot));
            self.snapshotting = Some(thread.map_err(at(&self.folder))?);
        }
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        self.finish_snapshot(true);
        // With a frame after it, damage to the last commit cannot pass for a torn write.
        self.write_frame(&[])?;
        self.has_debris = true;
        self.clear_debris()
    }
}

impl Drop for FileJournal {
    fn drop(&mut self) {
        self.finish_snapshot(true);
    }
}

fn write_snapshot(folder: &Path, position: u64, parts: Stream<Vec<u8>>) -> Result<Part> {
    let path = path_of(folder, position, SNAPSHOT);
    let mut bytes = HEADER_BYTES;
    folder::replace(&path, |file| {
        let mut out = BufWriter::new(file);
        out.write_all(&frames::header()).map_err(at(&path))?;
        for part in parts {
            let frame = frames::frame(bytes, &part?).map_err(at(&path))?;
            out.write_all(&frame).map_err(at(&path))?;
            bytes += frame.len() as u64;
        }
        out.flush().map_err(at(&path))
    })?;
    remove_older_than(folder, position)?;
    Ok(Part { position, bytes })
}

fn remove_older_than(folder: &Path, start: u64) -> Result<()> {
    for extension in [LOG, SNAPSHOT] {
        for position in positions(folder, extension)?
            .into_iter()
            .filter(|position| *position < start)
        {
            let path = path_of(folder, position, extension);
            fs::remove_file(&path).map_err(at(&path))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gathered(read: impl FnOnce(Visitor) -> Result<()>) -> Vec<Vec<u8>> {
        let mut records = Vec::new();
        let mut gather = |record: &[u8]| {
            records.push(record.to_vec());
            Ok(())
        };
        read(&mut gather).unwrap();
        records
    }

    fn commits(journal: &FileJournal) -> Vec<Vec<u8>> {
        gathered(|each| journal.replay(journal.start(), each))
    }

    /// A journal of five commits, and where each one ends.
    fn written(folder: &Path) -> (Vec<Vec<u8>>, Vec<usize>) {
        let mut journal = FileJournal::open(folder).unwrap();
        let commits: Vec<Vec<u8>> = (1..=5).map(|n| vec![n; 9 * usize::from(n)]).collect();
        let append = |commit: &Vec<u8>| {
            journal.append(commit).unwrap();
            journal.current.bytes as usize
        };
        let ends = commits.iter().map(append).collect();
        (commits, ends)
    }

    #[test]
    fn a_cut_at_any_byte_keeps_exactly_the_whole_commits() {
        let folder = tempfile::tempdir().unwrap();
        let (all, ends) = written(folder.path());
        let path = path_of(folder.path(), 0, LOG);
        let bytes = fs::read(&path).unwrap();
        // After a power cut the file may also have its full length, with zeros or filler where the write did not land.
        for (cut, padding) in (0..=ends[4]).flat_map(|cut| [&[][..], &[0; 40], &ROOM[..400]].map(|it| (cut, it))) {
            if !padding.is_empty() && cut < HEADER_BYTES as usize {
                continue;
            }
            fs::write(&path, [&bytes[..cut], padding].concat()).unwrap();
            let mut expected = all[..ends.iter().filter(|end| **end <= cut).count()].to_vec();
            let mut journal = FileJournal::open(folder.path()).unwrap();
            assert_eq!(commits(&journal), expected, "cut at {cut}");
            journal.append(b"next").unwrap();
            expected.push(b"next".into());
            assert_eq!(
                commits(&FileJournal::open(folder.path()).unwrap()),
                expected,
                "cut at {cut}"
            );
        }
    }

    #[test]
    fn damage_to_any_byte_of_a_commit_is_refused_and_left_as_it_is() {
        let folder = tempfile::tempdir().unwrap();
        let (_, ends) = written(folder.path());
        FileJournal::open(folder.path()).unwrap().close().unwrap();
        let path = path_of(folder.path(), 0, LOG);
        let sound = fs::read(&path).unwrap();
        for at in 0..ends[4] {
            let mut damaged = sound.clone();
            damaged[at] ^= 0x10;
            fs::write(&path, &damaged).unwrap();
            let error = FileJournal::open(folder.path())
                .err()
                .unwrap_or_else(|| panic!("byte {at} went unnoticed"));
            assert!(
                error.to_string().contains("00000000000000000000.log is damaged"),
                "{error}"
            );
            assert_eq!(fs::read(&path).unwrap(), damaged);
        }
    }

    #[test]
    fn commits_of_any_size_and_content_fit_in_and_beyond_the_room() {
        let folder = tempfile::tempdir().unwrap();
        let mut journal = FileJournal::open(folder.path()).unwrap();
        let sizes = [10, 60_000, 300_000, 1, 60_000, 60_000, 60_000, 60_000, 60_000, 5];
        let all = sizes.map(|size| vec![frames::FILLER; size]);
        for commit in all.iter() {
            journal.append(commit).unwrap();
        }
        assert!(journal.file.metadata().unwrap().len() > journal.current.bytes);
        assert_eq!(commits(&journal), all);
        drop(journal);
        assert_eq!(commits(&FileJournal::open(folder.path()).unwrap()), all);
    }

    #[test]
    fn a_scan_beside_the_writer_sees_whole_commits_and_no_damage() {
        let folder = tempfile::tempdir().unwrap();
        let mut journal = FileJournal::open(folder.path()).unwrap();
        let writer = thread::spawn(move || (0..500).for_each(|_| journal.append(&[7; 100]).unwrap()));
        while !writer.is_finished() {
            let scanned = frames::scan(&path_of(folder.path(), 0, LOG), &mut |_| Ok(())).unwrap();
            assert_eq!(scanned.sound_bytes, HEADER_BYTES + 112 * scanned.frames);
        }
        writer.join().unwrap();
    }

    #[test]
    fn a_snapshot_replaces_the_commits_before_it() {
        let folder = tempfile::tempdir().unwrap();
        written(folder.path());
        let mut journal = FileJournal::open(folder.path()).unwrap();
        journal
            .checkpoint(Box::new([Ok(b"state".to_vec())].into_iter()))
            .unwrap();
        journal.append(b"later").unwrap();
        drop(journal);
        let journal = FileJournal::open(folder.path()).unwrap();
        let parts = gathered(|each| journal.read_snapshot(each));
        assert_eq!((journal.start(), journal.end()), (5, 6));
        assert_eq!(
            (parts, commits(&journal)),
            (vec![b"state".to_vec()], vec![b"later".to_vec()])
        );
        assert_eq!(positions(folder.path(), LOG).unwrap(), [5]);
    }

    #[test]
    fn a_failed_snapshot_loses_nothing_and_a_missing_segment_is_noticed() {
        let folder = tempfile::tempdir().unwrap();
        let (all, _) = written(folder.path());
        let mut journal = FileJournal::open(folder.path()).unwrap();
        journal
            .checkpoint(Box::new(
                [Err(StorageError::InstanceStore("unreadable".into()))].into_iter(),
            ))
            .unwrap();
        drop(journal);
        assert_eq!(commits(&FileJournal::open(folder.path()).unwrap()), all);
        fs::remove_file(path_of(folder.path(), 0, LOG)).unwrap();
        let error = FileJournal::open(folder.path()).err().unwrap();
        assert!(error.to_string().contains("from position 0 are missing"), "{error}");
    }
}
