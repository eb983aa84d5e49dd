//! The calls that undo a job's undo records, highest rank first. Undo records of one rank do not depend on each other,
//! so they are undone together.

use super::jobs::job_key;
use crate::key::{self, Key};
use crate::site::Site;
use selfserv_proto::facts::{Job, Reversal};
use selfserv_proto::flow::{
    CallId, Invocation, PathRange, Reply, Token, UndoRecord, Undoing, envelope::Message, undo_record,
};

const MAX_RUNNING: u32 = 64;
/// Stands for the coordinator of an undo, which is outside every activation.
const NO_COORDINATOR: u32 = u32::MAX;

pub(crate) fn is_reversal(id: &CallId) -> bool {
    id.coordinator == NO_COORDINATOR
}

pub(crate) fn reversal_key(serial: u64) -> Key {
    key::numbered(key::REVERSALS.into(), serial)
}

impl Site<'_, '_> {
    pub(super) fn start_reversals(&mut self, job: &mut Job) {
        let queue = key::numbered(key::QUEUES.into(), job.number);
        while let Some(key) = self.facts.first_under(&queue).filter(|_| job.running < MAX_RUNNING) {
            if job.running > 0
                && self
                    .facts
                    .get::<UndoRecord>(&key)
                    .is_some_and(|undo_record| undo_record.rank != job.rank)
            {
                break;
            }
            let Some(undo_record) = self.facts.take::<UndoRecord>(&key) else {
                break;
            };
            (job.running, job.rank) = (job.running + 1, undo_record.rank.clone());
            self.reverse(
                Reversal {
                    job: job.number,
                    undo_record: Some(undo_record),
                    ..Reversal::default()
                },
                false,
            );
        }
    }

    pub(super) fn reverse(&mut self, reversal: Reversal, skips_failure: bool) {
        if let Some(serial) = self.send_undo(&reversal, skips_failure) {
            self.facts.put(reversal_key(serial), reversal);
        }
    }

    /// Gives the serial that the reply will have.
    pub(super) fn send_undo(&mut self, reversal: &Reversal, skips_failure: bool) -> Option<u64> {
        let Reversal {
            renewals,
            follows_doubt,
            ..
        } = *reversal;
        let undo_record = reversal.undo_record.as_ref()?;
        let undone = format!("{}-{}", self.turn.instance, undo_record.name);
        let renewal = if renewals == 0 {
            String::new()
        } else {
            (renewals + 1).to_string()
        };
        let name = format!("{}-undo{renewal}", undo_record.name);
        let mut undoing = Undoing {
            name,
            skips_failure,
            follows_doubt,
            ..Undoing::default()
        };
        let (provider, service, request) = match undo_record.kind.clone() {
            Some(undo_record::Kind::Undo(undo)) => {
                undoing.undoes = if undo.is_of_call { undone } else { String::new() };
                (undoing.route, undoing.is_passed_over) = (undo.route, undo.is_passed_over);
                (undo.provider, undo.service, undo.request)
            }
            Some(undo_record::Kind::Nested(nested)) => {
                undoing.nested = nested.instance;
                (nested.provider, nested.service, Default::default())
            }
            _ => return None,
        };
        let serial = self.turn.next_serial();
        let id = Some(CallId {
            coordinator: NO_COORDINATOR,
            serial,
            ..CallId::default()
        });
        let invocation = Invocation {
            id,
            state: undo_record.state.clone(),
            service,
            request,
            undoing: Some(undoing),
            ..Invocation::default()
        };
        self.send(&provider, Message::Invocation(invocation));
        Some(serial)
    }

    pub(crate) fn reversal_ended(&mut self, reply: Reply) {
        self.report_trace(&mut Token {
            trace: reply.trace,
            ..Token::default()
        });
        let Some(reversal) = reply
            .id
            .and_then(|id| self.facts.take::<Reversal>(&reversal_key(id.serial)))
        else {
            return;
        };
        let Some(fault) = reply.fault else {
            return self.finish_reversal(reversal);
        };
        let fallback = covered_by(&reversal).filter(|range| {
            self.undo_records_in(range)
                .iter()
                .any(|(_, undo_record)| undo_record.is_work())
        });
        let Some(range) = fallback else {
            return self.await_repair(reversal, fault);
        };
        if let Some(job) = self.facts.take::<Job>(&job_key(reversal.job)) {
            self.enqueue(
                &Job {
                    number: job.number,
                    ..Job::default()
                },
                &range,
            );
            self.work_on(Job {
                running: job.running.saturating_sub(1),
                ..job
            });
        }
    }

    /// The undo record has been undone, or a person has said to go on without.
    pub(super) fn finish_reversal(&mut self, reversal: Reversal) {
        let covered = covered_by(&reversal)
            .map(|range| self.undo_records_in(&range))
            .unwrap_or_default();
        for key in covered.into_iter().map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            if let Some(undo_record) = self.take_undo_record(&key) {
                self.forget(undo_record);
            }
        }
        if let Some(job) = self.facts.take::<Job>(&job_key(reversal.job)) {
            self.work_on(Job {
                running: job.running.saturating_sub(1),
                ..job
            });
        }
    }
}

fn covered_by(reversal: &Reversal) -> Option<PathRange> {
    let undo_record = reversal.undo_record.as_ref()?;
    matches!(&undo_record.kind, Some(undo_record::Kind::Undo(undo)) if undo.covers)
        .then(|| PathRange::of(undo_record.path.clone()))
}
