//! A job undoes part of the undo log. It begins once every undo record of that part has come in and earlier jobs
//! there have ended. It belongs to the instance and not to a scope, so nothing can abort it.

use super::strays::is_stray;
use crate::key::{self, Key};
use crate::owner::Scope;
use crate::site::Site;
use crate::{Facts, path};
use bytes::Bytes;
use selfserv_proto::facts::{Job, Reaction, Reversal, Visit, Waiter, job::Reach};
use selfserv_proto::flow::{PathRange, Token, UndoRecord, undo_record};
use selfserv_proto::split_service;
use std::collections::BTreeSet;

/// What came of looking at the jobs that have not begun.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Motion {
    /// Nothing changes until a message comes.
    Still,
    /// One waits for a node that may go out of reach, so it is worth looking again in a while.
    Watching,
    /// Something has happened, which may have let others begin.
    Moved,
}

pub fn is_undoing(facts: &Facts) -> bool {
    facts.first_under(key::JOBS).is_some()
}

pub(super) fn job_key(number: u64) -> Key {
    key::numbered(key::JOBS.into(), number)
}

fn overlap(one: &Job, other: &Job) -> bool {
    let (Some(one), Some(other)) = (&one.range, &other.range) else {
        return false;
    };
    one.prefix.starts_with(&other.prefix) || other.prefix.starts_with(&one.prefix)
}

impl<'a> Site<'a, '_> {
    /// The token's marks go to the wrapper, which lets no job begin before those reports are in.
    pub(super) fn add_job(&mut self, token: &mut Token, job: Job) {
        self.report_trace(token);
        let number = if job.number == 0 {
            self.turn.next_serial()
        } else {
            job.number
        };
        self.facts.put(job_key(number), Job { number, ..job });
    }

    pub(super) fn park_for(&mut self, mut scope: Scope, reaction: Reaction, job: Job) {
        self.report_trace(&mut scope.token);
        let waiter = Some(self.park(scope, reaction));
        self.add_job(&mut Token::default(), Job { waiter, ..job });
    }

    pub(crate) fn undo_and_resume(&mut self, scope: Scope, reaction: Reaction, range: PathRange) {
        self.park_for(
            scope,
            reaction,
            Job {
                range: Some(range),
                ..Job::default()
            },
        );
    }

    /// Resumes once the undo records that led up to this state have come in, and any others in `range`.
    pub(crate) fn await_undo_log(&mut self, scope: Scope, reaction: Reaction, range: Option<PathRange>) {
        self.park_for(
            scope,
            reaction,
            Job {
                reach: Reach::None.into(),
                range,
                ..Job::default()
            },
        );
    }

    /// Undoes something that nobody waits for.
    pub(crate) fn undo_aside(&mut self, token: &mut Token, range: PathRange) {
        if self.plan.has_undo_log {
            self.add_job(
                token,
                Job {
                    range: Some(range),
                    ..Job::default()
                },
            );
        }
    }

    pub fn undo_all(&mut self) {
        self.undo_aside(&mut Token::default(), PathRange::default());
    }

    pub(crate) fn rewind(&mut self, token: &mut Token, visit: &Visit, checkpoint: &str, states: &BTreeSet<String>) {
        let range = PathRange::of(Bytes::copy_from_slice(
            path::owner_frame(&token.path).map_or(&[], |frame| frame.path),
        ));
        let (since, result) = match self.checkpoint(&range, checkpoint) {
            Some((
                _,
                UndoRecord {
                    kind: Some(undo_record::Kind::Checkpoint(it)),
                    ..
                },
            )) => (it.completion, it.result.clone()),
            _ => (None, Bytes::new()),
        };
        let waiter = Waiter {
            path: token.path.clone(),
            coordinator: visit.coordinator,
            visit: visit.serial,
            activation: 0,
        };
        let reach = Reach::Since.into();
        let states = states.iter().cloned().collect();
        self.add_job(
            token,
            Job {
                range: Some(range),
                reach,
                states,
                since,
                result,
                waiter: Some(waiter),
                ..Job::default()
            },
        );
    }

    /// Gives up the jobs that have not begun, and those that a node out of reach holds up. It may be gone for good.
    pub fn drop_stalled_jobs(&mut self) {
        let is_out_of_reach = |reversal: &Reversal| match reversal
            .undo_record
            .as_ref()
            .and_then(|undo_record| undo_record.kind.as_ref())
        {
            Some(undo_record::Kind::Undo(undo)) => {
                let members = undo
                    .route
                    .iter()
                    .flat_map(|route| &route.members)
                    .map(|member| split_service(member).0);
                members
                    .chain([undo.provider.as_str()])
                    .any(|node| self.turn.surroundings.has_given_up_on(node))
            }
            Some(undo_record::Kind::Nested(nested)) => self.turn.surroundings.has_given_up_on(&nested.provider),
            _ => false,
        };
        let reversals = self
            .facts
            .under::<Reversal>(key::REVERSALS)
            .map(|(_, reversal)| reversal);
        let stalled: BTreeSet<u64> = reversals
            .filter(|reversal| is_out_of_reach(reversal))
            .map(|reversal| reversal.job)
            .collect();
        let jobs = self
            .facts
            .under::<Job>(key::JOBS)
            .filter(|(_, job)| !job.has_begun || stalled.contains(&job.number));
        // What they leave in the undo log goes when the instance ends.
        for key in jobs.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            self.facts.take_any(&key);
        }
    }

    /// Begins the jobs that can. `has_reports` says that every report which the wrapper knows of has come.
    pub fn advance_jobs(&mut self, has_reports: bool) -> Motion {
        self.withdraw_stale_incidents();
        self.undo_strays();
        if self.release_stale_holds() {
            return Motion::Moved;
        }
        if self.is_frozen() || !has_reports {
            return Motion::Still;
        }
        let jobs: Vec<&Job> = self.facts.under::<Job>(key::JOBS).map(|(_, job)| job).collect();
        let mut ready = Vec::new();
        let mut motion = Motion::Still;
        for (at, job) in jobs.iter().enumerate().filter(|(_, job)| !job.has_begun) {
            let is_needed = |node: &String| job.keepers.contains(node) || !self.turn.surroundings.has_given_up_on(node);
            if job.awaiting.iter().any(is_needed) {
                motion = Motion::Watching;
            } else if !job.range.as_ref().is_some_and(|range| self.is_unsettled(range))
                && !jobs[..at].iter().any(|earlier| overlap(earlier, job))
            {
                ready.push(job.number);
            }
        }
        for number in &ready {
            let Some(job) = self.facts.take::<Job>(&job_key(*number)) else {
                continue;
            };
            if let Some(range) = job.range.as_ref().filter(|_| job.reach() != Reach::None) {
                self.enqueue(&job, range);
            }
            self.work_on(Job { has_begun: true, ..job });
        }
        if ready.is_empty() { motion } else { Motion::Moved }
    }

    /// Moves the undo records that a job is to undo from the undo log to its queue. Those that another covers stay.
    pub(super) fn enqueue(&mut self, job: &Job, range: &PathRange) {
        let is_wanted = |undo_record: &UndoRecord| match (job.reach(), &undo_record.kind) {
            (
                Reach::Named,
                Some(
                    undo_record::Kind::Checkpoint(_)
                    | undo_record::Kind::Undo(undo_record::Undo {
                        is_provisional: true, ..
                    }),
                ),
            ) => false,
            (Reach::Named, _) => job.states.binary_search(&undo_record.state).is_ok(),
            (Reach::Since, _) => {
                job.states.binary_search(&undo_record.state).is_ok()
                    && job.since.is_some_and(|since| undo_record.passed.contains(&since))
            }
            (Reach::Strays, _) => job.strays.as_ref().is_some_and(|strays| is_stray(undo_record, strays)),
            _ => true,
        };
        let wanted: Vec<_> = self
            .undo_records_in(range)
            .into_iter()
            .filter(|(_, undo_record)| is_wanted(undo_record))
            .collect();
        let covers =
            |undo_record: &UndoRecord| matches!(&undo_record.kind, Some(undo_record::Kind::Undo(undo)) if undo.covers);
        let mut keys = Vec::new();
        let mut covered = None::<&Bytes>;
        for same_path in wanted.chunk_by(|(_, one), (_, other)| one.path == other.path) {
            if covered.is_none_or(|path| !same_path[0].1.path.starts_with(path)) {
                let covering = same_path.iter().find(|(_, undo_record)| covers(undo_record));
                covered = covering.map(|(_, undo_record)| &undo_record.path);
                keys.extend(
                    covering
                        .map_or(same_path, std::slice::from_ref)
                        .iter()
                        .map(|(key, _)| (*key).clone()),
                );
            }
        }
        for key in keys {
            if let Some(mut undo_record) = self.take_undo_record(&key).filter(UndoRecord::is_work) {
                if let Some(undo_record::Kind::Undo(undo)) = &mut undo_record.kind {
                    undo.is_passed_over |= job.reach() == Reach::Strays;
                }
                self.facts.put(
                    key::queued(job.number, &undo_record.rank, self.turn.next_serial()),
                    undo_record,
                );
            }
        }
    }

    /// Starts what it can, and stores the job or ends it.
    pub(super) fn work_on(&mut self, mut job: Job) {
        if !self.is_frozen() {
            self.start_reversals(&mut job);
        }
        if job.running > 0 || self.is_frozen() {
            return self.facts.put(job_key(job.number), job);
        }
        let Some(waiter) = job.waiter else { return };
        let key = key::visit(&waiter.path, waiter.coordinator);
        if waiter.activation != 0 {
            self.resume_rule(&waiter);
        } else if self
            .facts
            .get::<Visit>(&key)
            .is_some_and(|visit| visit.serial == waiter.visit && visit.token.is_some())
            && let Some(visit) = self.facts.take::<Visit>(&key)
        {
            self.complete(visit, Ok(job.result.clone()));
        }
        self.deliver_local();
    }

    pub(crate) fn resume_jobs(&mut self) {
        for key in self.facts.keys_under(key::JOBS) {
            if self.facts.get::<Job>(&key).is_some_and(|job| job.has_begun)
                && let Some(job) = self.facts.take(&key)
            {
                self.work_on(job);
            }
        }
    }
}
