//! Records, and how one that is too large for the broker travels in pieces.

use super::Place;
use bytes::Bytes;
use selfserv_coordinator::id;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// `WHOLE INDEX COUNT`. The whole is named by its content, so one writer's pieces can complete another's.
const PIECE: &str = "selfserv-piece";
/// A writer counts pieces that took longer than this as lost, since readers forget them a little later.
pub(super) const LONGEST_WRITING: Duration = Duration::from_secs(600);
const MAX_UNFINISHED: usize = 256;
const MAX_UNFINISHED_BYTES: usize = 512 << 20;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Record {
    pub key: Bytes,
    pub value: Bytes,
    pub headers: Vec<(String, Bytes)>,
}

#[derive(Clone, Debug)]
pub(crate) struct Received {
    pub place: Place,
    pub offset: u64,
    pub timestamp: u64,
    pub record: Record,
}

impl Record {
    pub fn new(key: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        Self {
            key: key.into(),
            value: value.into(),
            headers: Vec::new(),
        }
    }

    pub fn with(mut self, name: &str, value: impl Into<Bytes>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// The last of this name, if it is text.
    pub fn header(&self, name: &str) -> Option<&str> {
        std::str::from_utf8(&self.headers.iter().rfind(|(known, _)| known == name)?.1).ok()
    }

    /// With no more key and headers than every piece of it has room for.
    pub(super) fn abridged(&self) -> Self {
        let mut room = 1024usize;
        let fits = |(name, value): &&(String, Bytes)| {
            name != PIECE
                && room
                    .checked_sub(name.len() + value.len() + 8)
                    .map(|left| room = left)
                    .is_some()
        };
        let headers = self.headers.iter().filter(fits).cloned().collect();
        Self {
            key: self.key.slice(..self.key.len().min(512)),
            value: self.value.clone(),
            headers,
        }
    }

    /// Itself, if its value has no more than `most` bytes.
    pub(super) fn pieces(&self, most: usize, is_compacted: bool) -> Vec<Self> {
        if self.value.len() <= most {
            return vec![self.clone()];
        }
        let size = most.to_be_bytes();
        let headers = self.headers.iter().map(|(_, value)| &value[..]);
        let whole = id::digest(
            &[&size, &self.key[..], &self.value]
                .into_iter()
                .chain(headers)
                .collect::<Vec<_>>(),
        );
        let count = self.value.len().div_ceil(most);
        let piece = |(index, value)| {
            // Compaction keeps one record for each key.
            let suffix = if is_compacted && index > 0 {
                format!("#{index}")
            } else {
                String::new()
            };
            let key = [&self.key[..], suffix.as_bytes()].concat().into();
            let piece = Self {
                key,
                value: self.value.slice_ref(value),
                headers: self.headers.clone(),
            };
            piece.with(PIECE, format!("{whole:x} {index} {count}"))
        };
        self.value.chunks(most).enumerate().map(piece).collect()
    }
}

/// Puts the pieces in one partition together again. Those of a whole count only in order.
#[derive(Default)]
pub(super) struct Assembler {
    /// Oldest first.
    unfinished: VecDeque<Unfinished>,
}

struct Unfinished {
    whole: String,
    first_offset: u64,
    since: Instant,
    taken: usize,
    value: Vec<u8>,
}

impl Assembler {
    /// A whole has the offset of its last piece.
    pub fn take(&mut self, mut received: Received) -> Option<Received> {
        self.forget_abandoned();
        let piece = received.record.header(PIECE).and_then(|piece| {
            let (whole, numbers) = piece.split_once(' ')?;
            let (index, count) = numbers.split_once(' ')?;
            Some((
                whole.to_owned(),
                index.parse::<usize>().ok()?,
                count.parse::<usize>().ok()?,
            ))
        });
        let Some((whole, index, count)) = piece else {
            return Some(received);
        };
        let known = self.unfinished.iter().position(|it| it.whole == whole);
        if known.is_none() && index == 0 {
            let first_offset = received.offset;
            let since = Instant::now();
            self.unfinished.push_back(Unfinished {
                whole,
                first_offset,
                since,
                taken: 0,
                value: Vec::new(),
            });
        }
        let at = known.or_else(|| (index == 0).then(|| self.unfinished.len() - 1))?;
        let unfinished = self.unfinished.get_mut(at).filter(|it| it.taken == index)?;
        unfinished.value.extend_from_slice(&received.record.value);
        (unfinished.taken, unfinished.since) = (index + 1, Instant::now());
        if unfinished.taken < count {
            return None;
        }
        received.record.value = self.unfinished.remove(at)?.value.into();
        received.record.headers.retain(|(name, _)| name != PIECE);
        Some(received)
    }

    fn forget_abandoned(&mut self) {
        self.unfinished.retain(|it| it.since.elapsed() < LONGEST_WRITING * 2);
        while self.unfinished.len() > MAX_UNFINISHED
            || self.unfinished.iter().map(|it| it.value.len()).sum::<usize>() > MAX_UNFINISHED_BYTES
        {
            self.unfinished.pop_front();
        }
    }

    /// Where another reader must start in order to miss nothing, when this one has got to `next`.
    pub fn resume_at(&self, next: u64) -> u64 {
        self.unfinished.front().map_or(next, |oldest| oldest.first_offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assemble(assembler: &mut Assembler, records: &[&Record]) -> Vec<(u64, Record)> {
        let place = Place {
            topic: "t".into(),
            partition: 0,
        };
        let received = |(record, offset): (&&Record, u64)| Received {
            place: place.clone(),
            offset,
            timestamp: 0,
            record: (*record).clone(),
        };
        let wholes = records
            .iter()
            .zip(10..)
            .map(received)
            .filter_map(|it| assembler.take(it));
        wholes.map(|whole| (whole.offset, whole.record)).collect()
    }

    #[test]
    fn pieces_come_together_among_others_and_after_a_failed_attempt() {
        let [first, second, small] = ["abcdefgh", "ABCDE", "x"].map(|value| Record::new("k", value).with("h", "1"));
        let a = first.pieces(3, false);
        let b = second.pieces(3, false);
        assert_eq!((a.len(), b.len(), small.pieces(3, false)), (3, 2, vec![small.clone()]));
        let mut assembler = Assembler::default();
        // The middle piece of `a` is lost at first, and all three are sent again.
        let wholes = assemble(
            &mut assembler,
            &[&a[0], &b[0], &a[2], &small, &b[1], &a[0], &a[1], &a[2]],
        );
        assert_eq!(wholes, [(13, small.clone()), (14, second), (17, first)]);
        assert_eq!(assembler.resume_at(18), 18);
        assert_eq!(assemble(&mut assembler, &[&b[1], &a[0], &small]), [(12, small)]);
        assert_eq!(assembler.resume_at(13), 11);
    }

    #[test]
    fn pieces_that_never_come_together_are_bounded() {
        let starts: Vec<Record> = (0..1000)
            .map(|n| Record::new("k", format!("{n:04}")).pieces(2, false).remove(0))
            .collect();
        let mut assembler = Assembler::default();
        assert_eq!(assemble(&mut assembler, &starts.iter().collect::<Vec<_>>()), []);
        assert_eq!(assembler.unfinished.len(), MAX_UNFINISHED + 1);
    }
}
