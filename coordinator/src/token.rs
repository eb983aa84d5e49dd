//! What can be done to a token: assign, fork, merge.

use crate::path::{self, Opener};
use crate::share;
use bytes::Bytes;
use selfserv_proto::flow::{Passed, ReportMark, Token, Variable};
use std::collections::BTreeSet;

pub(crate) trait TokenExt: Sized {
    fn variable(&self, name: &str) -> Option<&Bytes>;
    fn assign(&mut self, name: &str, json: Bytes);
    fn keep_only(&mut self, names: &BTreeSet<String>);
    /// A copy without the partial trace, which goes down one branch only.
    fn twin(&self) -> Self;
    /// Moves the other's partial trace here.
    fn take_trace_of(&mut self, other: &mut Self);
    fn extend_trace(&mut self, entries: &[u8]);
    /// Moves on to a rank above that of all its undo records so far.
    fn next_rank(&mut self) -> Vec<u64>;
    fn pass(&mut self, checkpoint: Passed);
    fn open_fork(&mut self, scope: u32);
    fn close_fork(&mut self);
    /// Divides the token's share of its innermost fork among `count` threads.
    fn divide(self, count: usize) -> Vec<Self>;
    /// Joins another thread of the same fork. The order of merging makes no difference.
    fn merge(&mut self, other: Self);
    /// Whether it is the only thread left in its innermost fork.
    fn is_whole(&self) -> bool;
}

impl TokenExt for Token {
    fn variable(&self, name: &str) -> Option<&Bytes> {
        self.variables
            .iter()
            .find(|variable| variable.name == name)
            .map(|variable| &variable.json)
    }

    fn assign(&mut self, name: &str, json: Bytes) {
        self.clock = self.clock.saturating_add(1);
        match self.variables.iter_mut().find(|variable| variable.name == name) {
            Some(variable) => (variable.json, variable.stamp) = (json, self.clock),
            None => self.variables.push(Variable {
                name: name.into(),
                json,
                stamp: self.clock,
            }),
        }
    }

    fn keep_only(&mut self, names: &BTreeSet<String>) {
        self.variables.retain(|variable| names.contains(&variable.name));
    }

    fn twin(&self) -> Self {
        let path = self.path.clone();
        let shares = self.shares.clone();
        let variables = self.variables.clone();
        let rank = self.rank.clone();
        let strikes = self.strikes.clone();
        let passed = self.passed.clone();
        Self {
            path,
            shares,
            variables,
            rank,
            strikes,
            passed,
            clock: self.clock,
            ..Self::default()
        }
    }

    fn next_rank(&mut self) -> Vec<u64> {
        if let Some(last) = self.rank.last_mut() {
            *last = last.saturating_add(1);
        }
        self.rank.clone()
    }

    fn take_trace_of(&mut self, other: &mut Self) {
        self.extend_trace(&std::mem::take(&mut other.trace));
        merge_marks(&mut self.ahead, std::mem::take(&mut other.ahead));
    }

    fn extend_trace(&mut self, entries: &[u8]) {
        if !entries.is_empty() {
            let mut trace = Vec::from(std::mem::take(&mut self.trace));
            trace.extend_from_slice(entries);
            self.trace = trace.into();
        }
    }

    fn pass(&mut self, checkpoint: Passed) {
        match self
            .passed
            .iter_mut()
            .find(|earlier| earlier.coordinator == checkpoint.coordinator)
        {
            Some(earlier) => earlier.serial = earlier.serial.max(checkpoint.serial),
            None => self.passed.push(checkpoint),
        }
    }

    fn open_fork(&mut self, scope: u32) {
        self.clock = self.clock.saturating_add(1);
        self.path = path::push(&self.path, Opener::Fork, scope, self.clock);
        self.shares.push(share::whole());
    }

    fn close_fork(&mut self) {
        self.path = path::pop(&self.path);
        self.shares.pop();
    }

    fn divide(mut self, count: usize) -> Vec<Self> {
        let given = self
            .shares
            .last_mut()
            .filter(|_| count > 1)
            .map(|own| share::give_away(own, count - 1));
        let mut threads: Vec<Self> = (1..count).map(|_| self.twin()).collect();
        for (thread, given) in threads.iter_mut().zip(given.iter().cycle()) {
            if let Some(share) = thread.shares.last_mut() {
                share.clone_from(given);
            }
        }
        threads.insert(0, self);
        threads
    }

    fn merge(&mut self, mut other: Self) {
        self.take_trace_of(&mut other);
        self.clock = self.clock.max(other.clock);
        self.rank = std::mem::take(&mut self.rank).max(other.rank);
        for checkpoint in other.passed {
            self.pass(checkpoint);
        }
        for theirs in other.strikes {
            match self
                .strikes
                .iter_mut()
                .find(|ours| ours.coordinator == theirs.coordinator)
            {
                Some(ours) => (ours.count, ours.at) = (ours.count.max(theirs.count), ours.at.max(theirs.at)),
                None => self.strikes.push(theirs),
            }
        }
        for theirs in other.variables {
            match self.variables.iter_mut().find(|ours| ours.name == theirs.name) {
                Some(ours) if (ours.stamp, &ours.json) < (theirs.stamp, &theirs.json) => *ours = theirs,
                Some(_) => {}
                None => self.variables.push(theirs),
            }
        }
        if let (Some(ours), Some(theirs)) = (self.shares.last_mut(), other.shares.pop()) {
            share::add(ours, theirs);
        }
    }

    fn is_whole(&self) -> bool {
        self.shares.last().is_none_or(|own| *own == share::whole())
    }
}

/// Keeps the latest mark of each node.
pub fn merge_marks(marks: &mut Vec<ReportMark>, others: impl IntoIterator<Item = ReportMark>) {
    for other in others {
        match marks.iter_mut().find(|mark| mark.node == other.node) {
            Some(mark) => mark.serial = mark.serial.max(other.serial),
            None => marks.push(other),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fork_is_whole_only_when_every_thread_is_back() {
        for (outer, inner) in (1..12).flat_map(|outer| (1..12).map(move |inner| (outer, inner))) {
            let mut token = Token::default();
            token.open_fork(1);
            let mut threads = token.divide(outer);
            let last = threads.remove(outer / 2);
            threads.extend(last.divide(inner));
            threads.rotate_left(inner / 2);
            let mut merged = threads.remove(0);
            for thread in threads {
                assert!(!merged.is_whole(), "{outer} × {inner}");
                merged.merge(thread);
            }
            assert!(merged.is_whole(), "{outer} × {inner}");
        }
    }

    #[test]
    fn a_loop_that_spawns_threads_keeps_its_shares_short() {
        let mut main = Token::default();
        main.open_fork(1);
        let mut ended: Option<Token> = None;
        for round in 0..500 {
            let mut threads = main.divide(2 + round % 3);
            main = threads.remove(round % 2);
            for thread in threads {
                match &mut ended {
                    Some(ended) => ended.merge(thread),
                    None => ended = Some(thread),
                }
            }
            let ended = ended.as_ref().unwrap();
            assert!(
                !ended.is_whole() && ended.shares[0].parts.len() <= 4,
                "{round}: {:?}",
                ended.shares
            );
        }
        main.merge(ended.unwrap());
        assert!(main.is_whole());
    }

    #[test]
    fn a_write_in_one_branch_beats_the_copy_in_the_other() {
        let mut token = Token::default();
        token.assign("x", "1".into());
        token.open_fork(1);
        let [mut left, right] = <[Token; 2]>::try_from(token.divide(2)).unwrap();
        left.assign("x", "0".into());
        for (mut first, second) in [(left.clone(), right.clone()), (right, left)] {
            first.merge(second);
            assert_eq!(first.variable("x").unwrap(), "0");
        }
    }
}
