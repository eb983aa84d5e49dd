//! The wrapper's ledger: deeds by path, so that all those of a scope's visit are one range.

use crate::actions::count_try;
use crate::key::{self, Key};
use crate::site::{Effect, Site};
use bytes::Bytes;
use prost::Message as _;
use selfserv_proto::facts::{Ledger, Reaction, Unsettled};
use selfserv_proto::flow::{ControlChild, Deed, Report, Span, control_child::Order, deed, envelope::Message};

/// Past either of these an instance fails, and is still undone in full.
const MAX_DEEDS: u64 = 250_000;
const MAX_BYTES: u64 = 256 << 20;
/// In a deed's path, comes between the place of a state and the path at which it was redone. No frame has this tag.
const REDONE: u8 = 0x0e;

fn attempt_of(deed: &Deed) -> Option<u64> {
    if let Some(deed::Kind::Undo(undo)) = &deed.kind { Some(undo.attempt) } else { None }
}

impl Site<'_, '_> {
    /// Takes what a report has for the ledger. Says why, if the ledger has grown too large.
    pub fn file(&mut self, from: &str, report: Report) -> Result<(), String> {
        if !report.keepers.is_empty() {
            self.edit_unsettled(report.swept, |sweep| (sweep.has_begun, sweep.keepers) = (true, report.keepers));
        }
        if !report.settled.is_empty() {
            self.edit_unsettled(report.settled, |sweep| sweep.heard.push(from.into()));
        }
        report.deeds.into_iter().for_each(|deed| self.enter(deed));
        report.strays.into_iter().for_each(|strays| self.note_strays(strays));
        match self.facts.get::<Ledger>(key::TOTALS) {
            Some(totals) if totals.deeds > MAX_DEEDS || totals.bytes > MAX_BYTES => {
                Err(format!("an instance keeps at most {MAX_DEEDS} things to undo, of {} MiB in all", MAX_BYTES >> 20))
            }
            _ => Ok(()),
        }
    }

    fn enter(&mut self, deed: Deed) {
        // A node of release 0.1.0 sends such a one after a refusal, to take back the deed of a doubtful attempt.
        if deed.kind.is_none() {
            return;
        }
        let key = key::deed(&deed.path, &deed.name);
        // A child of an aborted attempt may end after the next attempt has.
        if attempt_of(&deed).is_some_and(|attempt| self.facts.get(&key).and_then(attempt_of) > Some(attempt)) {
            return;
        }
        self.take_deed(&key);
        self.edit_totals(|totals| {
            (totals.deeds, totals.bytes) = (totals.deeds + 1, totals.bytes + deed.encoded_len() as u64)
        });
        self.facts.put(key, deed);
    }

    fn edit_unsettled(&mut self, path: Bytes, edit: impl FnOnce(&mut Unsettled)) {
        let key = [key::UNSETTLED, &path].concat();
        let mut sweep = self.facts.take(&key).unwrap_or(Unsettled { path, ..Unsettled::default() });
        edit(&mut sweep);
        if !sweep.has_begun || sweep.keepers.iter().any(|keeper| !sweep.heard.contains(keeper)) {
            self.facts.put(key, sweep);
        }
    }

    /// Whether a sweep may yet bring in deeds from there.
    pub(super) fn is_unsettled(&self, span: &Span) -> bool {
        let around = |sweep: &Unsettled| span.prefix.starts_with(&sweep.path);
        let inside = |sweep: &Unsettled| sweep.path.starts_with(&span.prefix) && sweep.path >= span.first;
        self.facts
            .under::<Unsettled>(key::UNSETTLED)
            .any(|(_, sweep)| sweep.has_begun && (around(sweep) || inside(sweep)))
    }

    pub(super) fn edit_totals<T>(&mut self, edit: impl FnOnce(&mut Ledger) -> T) -> T {
        let mut totals = self.facts.take::<Ledger>(key::TOTALS).unwrap_or_default();
        let value = edit(&mut totals);
        self.facts.put(key::TOTALS.into(), totals);
        value
    }

    pub(super) fn take_deed(&mut self, key: &[u8]) -> Option<Deed> {
        let deed = self.facts.take::<Deed>(key)?;
        self.edit_totals(|totals| {
            totals.deeds = totals.deeds.saturating_sub(1);
            totals.bytes = totals.bytes.saturating_sub(deed.encoded_len() as u64);
        });
        Some(deed)
    }

    /// In the order of their paths.
    pub(super) fn deeds_in(&self, span: &Span) -> Vec<(&Key, &Deed)> {
        self.facts.from(&[key::DEEDS, &span.first].concat(), &[key::DEEDS, &span.prefix].concat()).collect()
    }

    /// The latest completion of a state.
    pub(crate) fn checkpoint(&self, span: &Span, state: &str) -> Option<(&Key, &Deed)> {
        let is_wanted = |deed: &Deed| deed.state == state && !deed.is_work();
        self.deeds_in(span).into_iter().filter(|(_, deed)| is_wanted(deed)).max_by_key(|(_, deed)| &deed.rank)
    }

    /// Moves the deeds of a `redo` to where the state's first run has its own, so that whatever undoes that
    /// place undoes them too. The checkpoint there takes on the new result.
    pub(crate) fn refile(&mut self, redone: &Span, scope: &Span, state: &str) {
        let moving = self.deeds_in(redone).into_iter().filter(|(_, deed)| !self.is_due_as_stray(deed));
        let keys: Vec<Key> = moving.map(|(key, _)| key.clone()).collect();
        let deeds: Vec<Deed> = keys.iter().filter_map(|key| self.take_deed(key)).collect();
        let mut first_run = self.checkpoint(scope, state).map(|(_, deed)| deed.clone());
        for mut deed in deeds {
            match (&deed.kind, &mut first_run) {
                (
                    Some(deed::Kind::Checkpoint(new)),
                    Some(Deed { rank, kind: Some(deed::Kind::Checkpoint(old)), .. }),
                ) if deed.state == state => {
                    (*rank, old.result) = (deed.rank, new.result.clone());
                }
                (Some(deed::Kind::Checkpoint(_)), _) => {}
                (_, Some(first_run)) => {
                    deed.path = [&first_run.path[..], &[REDONE], &deed.path].concat().into();
                    deed.passed.extend(&first_run.passed);
                    self.enter(deed);
                }
                (_, None) => self.enter(deed),
            }
        }
        first_run.into_iter().for_each(|deed| self.enter(deed));
    }

    /// Counts a `back` against a checkpoint. Nothing if there is none, or the action has been used up.
    pub(crate) fn return_to(
        &mut self,
        region: Span,
        state: &str,
        owner: u32,
        reaction: &Reaction,
        times: u32,
    ) -> Option<u32> {
        let (key, mut deed) = self.checkpoint(&region, state).map(|(key, deed)| (key.clone(), deed.clone()))?;
        let Some(deed::Kind::Checkpoint(checkpoint)) = &mut deed.kind else { return None };
        let count = count_try(&mut checkpoint.returns, owner, reaction, times)?;
        self.facts.put(key, deed);
        Some(count)
    }

    /// For a deed that will never be undone.
    pub(super) fn forget(&mut self, deed: Deed) {
        if let Some(deed::Kind::Nested(nested)) = deed.kind {
            let order = Message::ControlChild(ControlChild { order: Order::Forget.into(), ..ControlChild::default() });
            self.output.effects.push(Effect::send(&nested.provider, &nested.instance, None, order));
        }
    }

    /// Whether the instance has work that could be undone, or may get some.
    pub fn has_deeds(&self) -> bool {
        self.facts.under::<Deed>(key::DEEDS).any(|(_, deed)| deed.is_work()) || self.is_unsettled(&Span::default())
    }

    /// Drops all that was kept for recovery.
    pub fn close_ledger(&mut self) {
        use selfserv_proto::facts::{fact::Kind, open_incident::Subject};
        for key in self.facts.keys_under(key::RECOVERY) {
            let deed = match self.facts.take_any(&key) {
                Some(Kind::Deed(deed)) => Some(deed),
                Some(Kind::Reversal(reversal)) => reversal.deed,
                Some(Kind::OpenIncident(open)) => {
                    open.subject.and_then(|it| if let Subject::Undo(undo) = it { undo.deed } else { None })
                }
                Some(Kind::Holding(holding)) => {
                    self.end_holding(holding);
                    None
                }
                _ => None,
            };
            deed.into_iter().for_each(|deed| self.forget(deed));
        }
    }
}
