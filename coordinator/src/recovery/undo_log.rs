//! The wrapper's undo log: undo records by path, so that all those of a scope's visit are one range.

use crate::actions::count_try;
use crate::key::{self, Key};
use crate::site::{Effect, Site};
use bytes::Bytes;
use prost::Message as _;
use selfserv_proto::facts::{Reaction, UndoLog, Unsettled};
use selfserv_proto::flow::{
    ControlChild, PathRange, Report, UndoRecord, control_child::Order, envelope::Message, undo_record,
};

/// Past either of these an instance fails, and is still undone in full.
const MAX_UNDO_RECORDS: u64 = 250_000;
const MAX_BYTES: u64 = 256 << 20;
/// In an undo record's path, comes between the place of a state and the path at which it was redone. No frame has this tag.
const REDONE: u8 = 0x0e;

fn attempt_of(undo_record: &UndoRecord) -> Option<u64> {
    if let Some(undo_record::Kind::Undo(undo)) = &undo_record.kind {
        Some(undo.attempt)
    } else {
        None
    }
}

impl Site<'_, '_> {
    /// Takes what a report has for the undo log. Says why, if the undo log has grown too large.
    pub fn file(&mut self, from: &str, report: Report) -> Result<(), String> {
        if !report.keepers.is_empty() {
            self.edit_unsettled(report.swept, |sweep| {
                (sweep.has_begun, sweep.keepers) = (true, report.keepers)
            });
        }
        if !report.settled.is_empty() {
            self.edit_unsettled(report.settled, |sweep| sweep.heard.push(from.into()));
        }
        for undo_record in report.undo_records {
            self.enter(undo_record);
        }
        if let Some(strays) = report.strays {
            self.note_strays(strays);
        }
        match self.facts.get::<UndoLog>(key::TOTALS) {
            Some(totals) if totals.undo_records > MAX_UNDO_RECORDS || totals.bytes > MAX_BYTES => Err(format!(
                "an instance keeps at most {MAX_UNDO_RECORDS} things to undo, of {} MiB in all",
                MAX_BYTES >> 20
            )),
            _ => Ok(()),
        }
    }

    fn enter(&mut self, undo_record: UndoRecord) {
        // A node of release 0.1.0 sends such a one after a refusal, to take back the undo record of a doubtful attempt.
        if undo_record.kind.is_none() {
            return;
        }
        let key = key::undo_record(&undo_record.path, &undo_record.name);
        // A child of an aborted attempt may end after the next attempt has.
        if attempt_of(&undo_record).is_some_and(|attempt| self.facts.get(&key).and_then(attempt_of) > Some(attempt)) {
            return;
        }
        self.take_undo_record(&key);
        self.edit_totals(|totals| {
            (totals.undo_records, totals.bytes) =
                (totals.undo_records + 1, totals.bytes + undo_record.encoded_len() as u64)
        });
        self.facts.put(key, undo_record);
    }

    fn edit_unsettled(&mut self, path: Bytes, edit: impl FnOnce(&mut Unsettled)) {
        let key = [key::UNSETTLED, &path].concat();
        let mut sweep = self.facts.take(&key).unwrap_or(Unsettled {
            path,
            ..Unsettled::default()
        });
        edit(&mut sweep);
        if !sweep.has_begun || sweep.keepers.iter().any(|keeper| !sweep.heard.contains(keeper)) {
            self.facts.put(key, sweep);
        }
    }

    /// Whether a sweep may yet bring in undo records from there.
    pub(super) fn is_unsettled(&self, range: &PathRange) -> bool {
        let around = |sweep: &Unsettled| range.prefix.starts_with(&sweep.path);
        let inside = |sweep: &Unsettled| sweep.path.starts_with(&range.prefix) && sweep.path >= range.first;
        self.facts
            .under::<Unsettled>(key::UNSETTLED)
            .any(|(_, sweep)| sweep.has_begun && (around(sweep) || inside(sweep)))
    }

    pub(super) fn edit_totals<T>(&mut self, edit: impl FnOnce(&mut UndoLog) -> T) -> T {
        let mut totals = self.facts.take::<UndoLog>(key::TOTALS).unwrap_or_default();
        let value = edit(&mut totals);
        self.facts.put(key::TOTALS.into(), totals);
        value
    }

    pub(super) fn take_undo_record(&mut self, key: &[u8]) -> Option<UndoRecord> {
        let undo_record = self.facts.take::<UndoRecord>(key)?;
        self.edit_totals(|totals| {
            totals.undo_records = totals.undo_records.saturating_sub(1);
            totals.bytes = totals.bytes.saturating_sub(undo_record.encoded_len() as u64);
        });
        Some(undo_record)
    }

    /// In the order of their paths.
    pub(super) fn undo_records_in(&self, range: &PathRange) -> Vec<(&Key, &UndoRecord)> {
        self.facts
            .from(
                &[key::UNDO_RECORDS, &range.first].concat(),
                &[key::UNDO_RECORDS, &range.prefix].concat(),
            )
            .collect()
    }

    /// The latest completion of a state.
    pub(crate) fn checkpoint(&self, range: &PathRange, state: &str) -> Option<(&Key, &UndoRecord)> {
        let is_wanted = |undo_record: &UndoRecord| undo_record.state == state && !undo_record.is_work();
        self.undo_records_in(range)
            .into_iter()
            .filter(|(_, undo_record)| is_wanted(undo_record))
            .max_by_key(|(_, undo_record)| &undo_record.rank)
    }

    /// Moves the undo records of a `redo` to where the state's first run has its own, so that whatever undoes that
    /// place undoes them too. The checkpoint there takes on the new result.
    pub(crate) fn refile(&mut self, redone: &PathRange, scope: &PathRange, state: &str) {
        let moving = self
            .undo_records_in(redone)
            .into_iter()
            .filter(|(_, undo_record)| !self.is_due_as_stray(undo_record));
        let keys: Vec<Key> = moving.map(|(key, _)| key.clone()).collect();
        let undo_records: Vec<UndoRecord> = keys.iter().filter_map(|key| self.take_undo_record(key)).collect();
        let mut first_run = self
            .checkpoint(scope, state)
            .map(|(_, undo_record)| undo_record.clone());
        for mut undo_record in undo_records {
            match (&undo_record.kind, &mut first_run) {
                (
                    Some(undo_record::Kind::Checkpoint(new)),
                    Some(UndoRecord {
                        rank,
                        kind: Some(undo_record::Kind::Checkpoint(old)),
                        ..
                    }),
                ) if undo_record.state == state => {
                    (*rank, old.result) = (undo_record.rank, new.result.clone());
                }
                (Some(undo_record::Kind::Checkpoint(_)), _) => {}
                (_, Some(first_run)) => {
                    undo_record.path = [&first_run.path[..], &[REDONE], &undo_record.path].concat().into();
                    undo_record.passed.extend(&first_run.passed);
                    self.enter(undo_record);
                }
                (_, None) => self.enter(undo_record),
            }
        }
        if let Some(undo_record) = first_run {
            self.enter(undo_record);
        }
    }

    /// Counts a `back` against a checkpoint. Nothing if there is none, or the action has been used up.
    pub(crate) fn return_to(
        &mut self,
        region: PathRange,
        state: &str,
        owner: u32,
        reaction: &Reaction,
        times: u32,
    ) -> Option<u32> {
        let (key, mut undo_record) = self
            .checkpoint(&region, state)
            .map(|(key, undo_record)| (key.clone(), undo_record.clone()))?;
        let Some(undo_record::Kind::Checkpoint(checkpoint)) = &mut undo_record.kind else {
            return None;
        };
        let count = count_try(&mut checkpoint.returns, owner, reaction, times)?;
        self.facts.put(key, undo_record);
        Some(count)
    }

    /// For an undo record that will never be undone.
    pub(super) fn forget(&mut self, undo_record: UndoRecord) {
        if let Some(undo_record::Kind::Nested(nested)) = undo_record.kind {
            let order = Message::ControlChild(ControlChild {
                order: Order::Forget.into(),
                ..ControlChild::default()
            });
            self.output
                .effects
                .push(Effect::send(&nested.provider, &nested.instance, None, order));
        }
    }

    /// Whether the instance has work that could be undone, or may get some.
    pub fn has_undo_records(&self) -> bool {
        self.facts
            .under::<UndoRecord>(key::UNDO_RECORDS)
            .any(|(_, undo_record)| undo_record.is_work())
            || self.is_unsettled(&PathRange::default())
    }

    /// Drops all that was kept for recovery.
    pub fn close_undo_log(&mut self) {
        use selfserv_proto::facts::{fact::Kind, open_incident::Subject};
        for key in self.facts.keys_under(key::RECOVERY) {
            let undo_record = match self.facts.take_any(&key) {
                Some(Kind::UndoRecord(undo_record)) => Some(undo_record),
                Some(Kind::Reversal(reversal)) => reversal.undo_record,
                Some(Kind::OpenIncident(open)) => open.subject.and_then(|it| {
                    if let Subject::Undo(undo) = it {
                        undo.undo_record
                    } else {
                        None
                    }
                }),
                Some(Kind::Holding(holding)) => {
                    self.end_holding(holding);
                    None
                }
                _ => None,
            };
            if let Some(undo_record) = undo_record {
                self.forget(undo_record);
            }
        }
    }
}
