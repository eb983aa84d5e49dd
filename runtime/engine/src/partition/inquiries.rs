//! How far a partition has heard from each peer. Links keep order, so the answer to an inquiry comes after all that the
//! peer had said when it was asked. One inquiry thus serves every deadline that had come by then.
//!
//! This is only in memory. After a restart the peers are asked again.

use selfserv_proto::flow::Offer;
use std::collections::{BTreeMap, BTreeSet};

/// A peer that keeps sending, and does not answer, holds a deadline up for no longer than this.
const LONGEST_WAIT_MS: i64 = 30_000;

#[derive(Default)]
pub(super) struct Inquiries {
    /// By the peer: the time up to which nothing more is expected of it.
    heard_until: BTreeMap<String, i64>,
    /// A peer has one at most, which bounds what waits for one that is away.
    open: BTreeMap<String, Inquiry>,
    /// The instances to wake when one is answered.
    pub waiting: BTreeSet<String>,
    /// Each peer's latest inquiry of this node, with the id that it came under.
    pub to_answer: BTreeMap<String, (String, Offer)>,
}

struct Inquiry {
    serial: u64,
    asked_at: i64,
    /// When it left this node, or the peer last sent anything since. A slow commit is not the peer's silence.
    silent_since: Option<i64>,
}

impl Inquiries {
    pub fn is_open(&self, node: &str) -> bool {
        self.open.contains_key(node)
    }

    pub fn open(&mut self, node: &str, serial: u64, now: i64) {
        self.open.insert(
            node.into(),
            Inquiry {
                serial,
                asked_at: now,
                silent_since: None,
            },
        );
    }

    /// False if that is not the inquiry which is open.
    pub fn close(&mut self, node: &str, serial: u64) -> bool {
        let Some(inquiry) = self.open.get(node).filter(|inquiry| inquiry.serial == serial) else {
            return false;
        };
        self.heard_until.insert(node.into(), inquiry.asked_at);
        self.open.remove(node);
        true
    }

    pub fn note_commit(&mut self, now: i64) {
        for inquiry in self.open.values_mut() {
            inquiry.silent_since.get_or_insert(now);
        }
    }

    pub fn note_message(&mut self, from: &str, now: i64) {
        if let Some(Inquiry {
            silent_since: Some(since),
            ..
        }) = self.open.get_mut(from)
        {
            *since = now;
        }
    }

    /// Whether a deadline of the time `due` need not wait for this peer any longer.
    pub fn has_heard(&mut self, node: &str, due: i64, silence_ms: i64, now: i64) -> bool {
        if let Some(&Inquiry {
            serial,
            asked_at,
            silent_since: Some(since),
        }) = self.open.get(node)
        {
            if now - since >= silence_ms {
                return true;
            }
            if now - asked_at >= LONGEST_WAIT_MS {
                self.close(node, serial);
            }
        }
        self.heard_until.get(node).is_some_and(|until| *until >= due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn asked_at_1000() -> Inquiries {
        let mut inquiries = Inquiries::default();
        inquiries.open("a", 7, 1000);
        inquiries
    }

    #[test]
    fn an_answer_serves_the_deadlines_that_had_come_when_it_was_asked_for() {
        let mut inquiries = asked_at_1000();
        assert!(!inquiries.close("a", 6) && !inquiries.close("b", 7));
        assert!(!inquiries.has_heard("a", 900, 2000, 1001));
        assert!(inquiries.close("a", 7));
        assert!(inquiries.has_heard("a", 1000, 2000, 1002) && !inquiries.has_heard("a", 1001, 2000, 1002));
    }

    #[test]
    fn silence_counts_from_the_commit_and_from_the_last_message_but_not_for_ever() {
        let mut inquiries = asked_at_1000();
        assert!(!inquiries.has_heard("a", 900, 2000, 9000));
        inquiries.note_commit(9000);
        assert!(!inquiries.has_heard("a", 900, 2000, 10_999) && inquiries.has_heard("a", 900, 2000, 11_000));
        inquiries.note_message("a", 30_000);
        assert!(!inquiries.has_heard("a", 900, 2000, 30_999) && inquiries.has_heard("a", 900, 2000, 31_000));
        assert!(!inquiries.is_open("a"));
    }
}
