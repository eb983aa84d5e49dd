//! The layout of journal and snapshot files: a header, then checksummed frames.
//!
//! A frame is its length, the CRC-32 of its payload, a CRC-32 of those two and the frame's own offset,
//! then the payload. The offset keeps a frame from counting as one anywhere else in a file.

use crate::at;
use selfserv_engine::persistence::{Result, StorageError, Visitor};
use selfserv_proto::STORE_FORMAT;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

const MAGIC: &[u8; 8] = b"SELFSERV";
pub(super) const HEADER_BYTES: u64 = 12;
const FRAME_HEAD_BYTES: usize = 12;
/// Fills the room after the last frame. Unlike zeros, a run of it can never pass for a frame.
pub(super) const FILLER: u8 = 0xff;

pub(super) fn header() -> Vec<u8> {
    [&MAGIC[..], &STORE_FORMAT.to_le_bytes()].concat()
}

fn head(offset: u64, length: u32, checksum: u32) -> [u8; FRAME_HEAD_BYTES] {
    let mut head = [0; FRAME_HEAD_BYTES];
    head[..4].copy_from_slice(&length.to_le_bytes());
    head[4..8].copy_from_slice(&checksum.to_le_bytes());
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&offset.to_le_bytes());
    hasher.update(&head[..8]);
    head[8..].copy_from_slice(&hasher.finalize().to_le_bytes());
    head
}

/// The length and checksum of the payload, if this is the head of a frame.
fn read_head(offset: u64, bytes: &[u8; FRAME_HEAD_BYTES]) -> Option<(usize, u32)> {
    let [length, checksum, _] = bytes.as_chunks().0 else {
        return None;
    };
    let length = u32::from_le_bytes(*length);
    let checksum = u32::from_le_bytes(*checksum);
    (head(offset, length, checksum) == *bytes).then_some((length as usize, checksum))
}

pub(super) fn frame(offset: u64, payload: &[u8]) -> io::Result<Vec<u8>> {
    let length = u32::try_from(payload.len()).map_err(|_| io::Error::other("a record is larger than 4 GiB"))?;
    Ok([&head(offset, length, crc32fast::hash(payload))[..], payload].concat())
}

/// How much of a file is sound.
pub(super) struct Scanned {
    /// Not counting empty frames, which only mark a clean stop.
    pub frames: u64,
    pub sound_bytes: u64,
    /// Not counting filler at the end.
    pub total_bytes: u64,
}

/// Visits each frame up to the first bad one. A bad frame with a good one after it was not torn by a
/// crash, since each is synced before the next is written, and so is an error.
pub(super) fn scan(path: &Path, each: Visitor) -> Result<Scanned> {
    let damaged = |cause: String| StorageError::Damaged {
        path: path.into(),
        cause,
    };
    let file = File::open(path).map_err(at(path))?;
    let total_bytes = file.metadata().map_err(at(path))?.len();
    let mut file = BufReader::with_capacity(1 << 18, file);
    let mut scanned = Scanned {
        frames: 0,
        sound_bytes: 0,
        total_bytes,
    };
    if total_bytes < HEADER_BYTES {
        return Ok(scanned);
    }
    let mut bytes = [0; FRAME_HEAD_BYTES];
    file.read_exact(&mut bytes).map_err(at(path))?;
    if bytes[..] != header() {
        return Err(damaged(format!(
            "it does not start like a journal file of format {STORE_FORMAT}"
        )));
    }
    scanned.sound_bytes = HEADER_BYTES;
    let mut payload = Vec::new();
    while let Some(room) = (total_bytes - scanned.sound_bytes).checked_sub(FRAME_HEAD_BYTES as u64) {
        file.read_exact(&mut bytes).map_err(at(path))?;
        let head = read_head(scanned.sound_bytes, &bytes).filter(|(length, _)| *length as u64 <= room);
        let Some((length, checksum)) = head else { break };
        payload.resize(length, 0);
        file.read_exact(&mut payload).map_err(at(path))?;
        if crc32fast::hash(&payload) != checksum {
            break;
        }
        if length > 0 {
            each(&payload)?;
            scanned.frames += 1;
        }
        scanned.sound_bytes += (FRAME_HEAD_BYTES + length) as u64;
    }
    let mut read_tail = || {
        let mut tail = Vec::new();
        file.seek(SeekFrom::Start(scanned.sound_bytes))
            .and_then(|_| file.read_to_end(&mut tail))
            .map(|_| tail)
    };
    let end = scanned.sound_bytes;
    let tail = read_tail().map_err(at(path))?;
    let written = tail.iter().rposition(|byte| *byte != FILLER).map_or(0, |last| last + 1);
    // A backup reads while frames are being added, and a second look then finds the bad one whole.
    if (1..written).any(|skip| starts_with_frame(end + skip as u64, &tail[skip..]))
        && !starts_with_frame(end, &read_tail().map_err(at(path))?)
    {
        return Err(damaged(format!("the record at byte {end} fails its checksum")));
    }
    Ok(Scanned {
        total_bytes: end + written as u64,
        ..scanned
    })
}

fn starts_with_frame(offset: u64, bytes: &[u8]) -> bool {
    let Some((head, rest)) = bytes.split_first_chunk() else {
        return false;
    };
    read_head(offset, head).is_some_and(|(length, checksum)| rest.get(..length).map(crc32fast::hash) == Some(checksum))
}

/// Like [`scan`], for a file that was finished and so may not be torn.
pub(super) fn scan_whole(path: &Path, each: Visitor) -> Result<Scanned> {
    let scanned = scan(path, each)?;
    if scanned.sound_bytes < scanned.total_bytes.max(HEADER_BYTES) {
        let cause = format!("it cannot be read past byte {}", scanned.sound_bytes);
        return Err(StorageError::Damaged {
            path: path.into(),
            cause,
        });
    }
    Ok(scanned)
}
