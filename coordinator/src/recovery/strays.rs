//! A member that a community passed over may have done the work all the same. It is undone even though
//! nothing has failed, but only once no retry can go back to it with the same key.

use crate::key;
use crate::site::Site;
use selfserv_proto::facts::{Job, Reversal, Visit, job::Reach};
use selfserv_proto::flow::{Strays, Token, UndoRecord, undo_record};

pub(super) fn is_stray(undo_record: &UndoRecord, strays: &Strays) -> bool {
    let Some(undo_record::Kind::Undo(undo)) = &undo_record.kind else {
        return false;
    };
    undo_record.name.starts_with(&strays.name) && (undo.is_passed_over || undo.attempt < strays.attempt)
}

impl Site<'_, '_> {
    pub(super) fn note_strays(&mut self, mut strays: Strays) {
        let key = [key::STRAYS, strays.name.as_bytes()].concat();
        strays.attempt = self
            .facts
            .get::<Strays>(&key)
            .map_or(0, |known| known.attempt)
            .max(strays.attempt);
        self.facts.put(key, strays);
    }

    /// For an undo record from a node that was out of reach when the instance ended. Nobody waits for its undo.
    pub fn dispose_of_late(&mut self, undo_record: UndoRecord) {
        match &undo_record.kind {
            Some(undo_record::Kind::Undo(undo)) if undo.is_passed_over => {
                self.send_undo(
                    &Reversal {
                        undo_record: Some(undo_record),
                        ..Reversal::default()
                    },
                    false,
                );
            }
            _ => self.forget(undo_record),
        }
    }

    /// Such an undo record must stay where its job will look for it.
    pub(super) fn is_due_as_stray(&self, undo_record: &UndoRecord) -> bool {
        let jobs = self.facts.under::<Job>(key::JOBS).filter(|(_, job)| !job.has_begun);
        let noted = self.facts.under::<Strays>(key::STRAYS).map(|(_, strays)| strays);
        noted
            .chain(jobs.filter_map(|(_, job)| job.strays.as_ref()))
            .any(|strays| is_stray(undo_record, strays))
    }

    pub(super) fn undo_strays(&mut self) {
        let may_retry = |strays: &Strays| {
            let visit = self.facts.get::<Visit>(&key::visit(&strays.owner_path, strays.owner));
            strays.first_attempt != 0 && visit.is_some_and(|visit| visit.first_attempt == strays.first_attempt)
        };
        let due = self
            .facts
            .under::<Strays>(key::STRAYS)
            .filter(|(_, strays)| !may_retry(strays));
        for key in due.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            let Some(strays) = self.facts.take::<Strays>(&key) else {
                continue;
            };
            let range = strays.range.clone();
            let reach = Reach::Strays.into();
            self.add_job(
                &mut Token::default(),
                Job {
                    range,
                    reach,
                    strays: Some(strays),
                    ..Job::default()
                },
            );
        }
    }
}
