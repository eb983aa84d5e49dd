//! An instance as a constituent of another. One that completes with work to undo stays dormant, with its
//! undo log, until its parent undoes it or ends.

use crate::life_cycle::Wrapper;
use crate::step::Command;
use selfserv_coordinator::{answer_for_lost_child, is_undoing, key, open_incidents};
use selfserv_proto::facts::{Closing, Instance};
use selfserv_proto::flow::{ControlChild, Report, control_child::Order};
use selfserv_proto::trace::{Fault, Status, Summary};

impl Wrapper<'_, '_> {
    pub fn obey_parent(&mut self, control: ControlChild) {
        // The parent hears of every change, and of the end, which is all that a refusal can mean.
        match control.order() {
            Order::Freeze => {
                let unchanged = self
                    .summary()
                    .filter(|summary| summary.status() == Status::Frozen)
                    .cloned();
                if self.command(Command::Freeze).is_ok()
                    && let Some(summary) = unchanged
                {
                    self.tell_parent(summary);
                }
            }
            // Its own incidents are not the parent's to retry.
            Order::Resume => self.edit(|instance| instance.is_freeze_wanted = false),
            Order::Revoke if self.facts.has(key::DORMANT) => self.undo_for_parent(control),
            order @ (Order::Cancel | Order::Stop | Order::Revoke) => drop(self.command(Command::Cancel {
                undoes: order != Order::Stop,
            })),
            Order::Undo | Order::UndoPastFailure => self.undo_for_parent(control),
            Order::Forget if self.facts.has(key::DORMANT) => self.discard(),
            Order::Forget | Order::Confirm => {}
        }
    }

    fn undo_for_parent(&mut self, control: ControlChild) {
        let skips_first = control.order() == Order::UndoPastFailure;
        if !self.facts.has(key::DORMANT) {
            return self
                .output
                .effects
                .extend(answer_for_lost_child(&self.plan.node, self.turn.instance, &control));
        }
        self.edit(|instance| instance.parent = control.parent);
        let has_begun = is_undoing(self.facts);
        self.on_site(|site| {
            if has_begun {
                site.retry_incidents("parent", skips_first)
            } else {
                site.undo_all()
            }
        });
    }

    /// For a dormant instance. An undo that fails is an incident of the parent's, since this one has ended.
    pub fn answer_undo(&mut self, is_undoing: bool) {
        let Some(Instance {
            parent: Some(_),
            summary: Some(summary),
            ..
        }) = self.facts.get(key::DORMANT).cloned()
        else {
            return;
        };
        let summary = Summary {
            id: summary.id,
            parent: summary.parent,
            ..Summary::default()
        };
        let failure = open_incidents(self.facts).next().map(|incident| {
            let fault = incident.fault.clone().unwrap_or_default();
            Fault {
                message: format!("undoing `{}` in the nested instance: {}", incident.state, fault.message),
                ..fault
            }
        });
        if !is_undoing {
            self.tell_parent(Summary {
                status: Status::Completed.into(),
                ..summary
            });
            self.discard();
        } else if failure.is_some() {
            self.tell_parent(Summary {
                status: Status::Failed.into(),
                fault: failure,
                ..summary
            });
            self.edit(|instance| instance.parent = None);
        }
    }

    /// Tells the parent of the end, and keeps only what it may want undone.
    pub fn retire(&mut self, summary: Summary) {
        let may_be_undone =
            summary.status() == Status::Completed && self.instance().is_some_and(|it| it.keeps_undo_log);
        if may_be_undone && self.on_site(|site| site.has_undo_records()) {
            let record = self.facts.take::<Instance>(key::INSTANCE).unwrap_or_default();
            self.facts.put(
                key::DORMANT.into(),
                Instance {
                    closing: None,
                    ..record
                },
            );
            self.tell_parent(summary);
            self.edit(|instance| instance.parent = None);
        } else {
            self.tell_parent(summary);
            self.discard();
        }
    }

    fn discard(&mut self) {
        self.facts.take_any(self.record_key());
        if self.facts.first_under(key::RECOVERY).is_some() {
            self.on_site(|site| site.close_undo_log());
        }
    }

    /// Takes a report's part of the undo log, if there still is one.
    pub fn file(&mut self, from: &str, report: Report) {
        if !self.facts.has(self.record_key()) {
            return self.on_site(|site| {
                report
                    .undo_records
                    .into_iter()
                    .for_each(|undo_record| site.dispose_of_late(undo_record))
            });
        }
        if let Err(bound) = self.on_site(|site| site.file(from, report))
            && self.instance().is_some_and(|instance| instance.closing.is_none())
        {
            self.abort(Closing::failure(Fault {
                state: "wrapper".into(),
                ..Fault::new("too_large", bound)
            }));
        }
    }
}
