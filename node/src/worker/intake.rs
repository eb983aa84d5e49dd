//! Decides how many of the waiting requests a round takes.
//!
//! A round that took them all would release them all at once, and they would come back all at once. The partition, the
//! disk and the services would then take turns at being idle. So a round leaves half of a long queue to the next.

use std::collections::VecDeque;
use std::sync::mpsc;
use std::time::Duration;

/// Fewer are not worth a sync of their own.
const LEAST: usize = 16;
const MOST: usize = 1024;

pub(super) struct Intake<T> {
    arriving: mpsc::Receiver<T>,
    waiting: VecDeque<T>,
    share: usize,
    taken: usize,
    /// How long the last commit took.
    pub commit_time: Duration,
}

impl<T> Intake<T> {
    pub fn new(arriving: mpsc::Receiver<T>) -> Self {
        Self {
            arriving,
            waiting: VecDeque::new(),
            share: 0,
            taken: 0,
            commit_time: Duration::ZERO,
        }
    }

    /// Waits at most that long for a request.
    pub fn begin_round(&mut self, patience: Duration) {
        if self.waiting.is_empty() {
            self.waiting.extend(self.arriving.recv_timeout(patience));
        }
        self.waiting.extend(self.arriving.try_iter());
        (self.share, self.taken) = (LEAST.max(self.waiting.len() / 2), 0);
    }

    /// `spent` is the round's time so far. Where commits are slow, an extra one would cost more than it gains.
    pub fn next(&mut self, spent: Duration) -> Option<T> {
        if self.taken >= MOST || (self.taken >= self.share && spent >= self.commit_time / 2) {
            return None;
        }
        self.taken += 1;
        self.waiting.pop_front().or_else(|| self.arriving.try_recv().ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sizes of the rounds that take so many requests, if a step takes 25 µs.
    fn rounds(requests: usize, commit_time: Duration) -> Vec<usize> {
        let (sender, arriving) = mpsc::channel();
        (0..requests).for_each(|number| sender.send(number).unwrap());
        let mut intake = Intake {
            commit_time,
            ..Intake::new(arriving)
        };
        let mut all = Vec::new();
        let mut sizes = Vec::new();
        while all.len() < requests {
            intake.begin_round(Duration::ZERO);
            let round: Vec<usize> = (0..)
                .map_while(|step| intake.next(Duration::from_micros(25 * step)))
                .collect();
            sizes.push(round.len());
            all.extend(round);
        }
        assert!(all.into_iter().eq(0..requests));
        sizes
    }

    #[test]
    fn a_long_queue_is_taken_by_halves_and_in_order() {
        assert_eq!(rounds(10, Duration::ZERO), [10]);
        assert_eq!(rounds(100, Duration::ZERO), [50, 25, 16, 9]);
        assert_eq!(rounds(3000, Duration::ZERO)[..2], [1024, 988]);
    }

    #[test]
    fn a_slow_disk_gets_larger_rounds() {
        assert_eq!(rounds(100, Duration::from_millis(3)), [60, 40]);
        assert_eq!(rounds(100, Duration::from_millis(10)), [100]);
    }
}
