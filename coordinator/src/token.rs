//! What can be done to a token: assign, fork, merge.

use crate::path::{self, Opener};
use bytes::Bytes;
use selfserv_proto::flow::{ReportMark, Share, Token, Variable};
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
        self.variables.iter().find(|variable| variable.name == name).map(|variable| &variable.json)
    }

    fn assign(&mut self, name: &str, json: Bytes) {
        self.clock = self.clock.saturating_add(1);
        match self.variables.iter_mut().find(|variable| variable.name == name) {
            Some(variable) => (variable.json, variable.stamp) = (json, self.clock),
            None => self.variables.push(Variable { name: name.into(), json, stamp: self.clock }),
        }
    }

    fn keep_only(&mut self, names: &BTreeSet<String>) {
        self.variables.retain(|variable| names.contains(&variable.name));
    }

    fn twin(&self) -> Self {
        let (path, shares, variables) = (self.path.clone(), self.shares.clone(), self.variables.clone());
        Self { path, shares, variables, clock: self.clock, ..Self::default() }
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

    fn open_fork(&mut self, scope: u32) {
        self.clock = self.clock.saturating_add(1);
        self.path = path::push(&self.path, Opener::Fork, scope, self.clock);
        self.shares.push(Share { halvings: vec![0] });
    }

    fn close_fork(&mut self) {
        self.path = path::pop(&self.path);
        self.shares.pop();
    }

    fn divide(mut self, count: usize) -> Vec<Self> {
        let smallest = self.shares.last_mut().filter(|_| count > 1).and_then(|share| share.halvings.pop());
        let mut threads: Vec<Self> = (1..count).map(|_| self.twin()).collect();
        threads.insert(0, self);
        let Some(smallest) = smallest else { return threads };
        // Cut into the next power of two, with the first threads taking double parts to use them up.
        let parts = count.next_power_of_two();
        for (index, share) in threads.iter_mut().filter_map(|thread| thread.shares.last_mut()).enumerate() {
            if index > 0 {
                share.halvings.clear();
            }
            share.halvings.push(smallest.saturating_add(parts.ilog2() - u32::from(index < parts - count)));
        }
        threads
    }

    fn merge(&mut self, mut other: Self) {
        self.take_trace_of(&mut other);
        self.clock = self.clock.max(other.clock);
        for theirs in other.variables {
            match self.variables.iter_mut().find(|ours| ours.name == theirs.name) {
                Some(ours) if (ours.stamp, &ours.json) < (theirs.stamp, &theirs.json) => *ours = theirs,
                Some(_) => {}
                None => self.variables.push(theirs),
            }
        }
        if let (Some(ours), Some(theirs)) = (self.shares.last_mut(), other.shares.pop()) {
            theirs.halvings.into_iter().for_each(|part| add_part(&mut ours.halvings, part));
        }
    }

    fn is_whole(&self) -> bool {
        self.shares.last().is_none_or(|share| share.halvings == [0])
    }
}

/// Binary addition of `2^-part` to a sorted sum of distinct powers.
fn add_part(halvings: &mut Vec<u32>, mut part: u32) {
    loop {
        match halvings.binary_search(&part) {
            Ok(at) if part > 0 => part = halvings.remove(at) - 1,
            Ok(at) | Err(at) => return halvings.insert(at, part),
        }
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
