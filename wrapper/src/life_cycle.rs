//! running ⇄ frozen → completed, failed or cancelled.

use crate::step::{Command, Output};
use selfserv_coordinator::{
    Facts, Motion, Refusal, Site, Turn, is_undoing, key, merge_marks, open_incidents, tell_parent,
};
use selfserv_language::tables::Plan;
use selfserv_proto::facts::{Closing, Freezing, Instance, Secrets};
use selfserv_proto::flow::{self, ChildNews, ReportMark, StartChild, envelope::Message};
use selfserv_proto::trace::{Fault, Status, StatusChange, Summary, Update};

/// How often the wrapper looks whether a node that it waits for has gone out of reach.
const RECHECK_MS: i64 = 250;
/// With a node out of reach, the others get this long to send in their parts of the trace.
const GRACE_MS: i64 = 500;
/// Nodes can be in the wrapper's reach and not in each other's, so the wait for the trace has an end.
const LONGEST_CLOSING_MS: i64 = 30_000;
/// Further changes replace the latest, which bounds the record of an instance that is frozen for ever and again.
const MAX_PAUSES: usize = 10_000;
/// How often jobs may lead to further jobs before other instances get a turn.
const ROUNDS_PER_STEP: usize = 16;

pub(crate) struct Wrapper<'a, 't> {
    pub plan: &'a Plan,
    pub facts: &'a mut Facts,
    pub turn: &'a mut Turn<'t>,
    pub output: Output,
}

impl Wrapper<'_, '_> {
    pub fn instance(&self) -> Option<&Instance> {
        self.facts.get(key::INSTANCE)
    }

    /// Where the record is, which outlasts the end if the instance can still be undone.
    pub fn record_key(&self) -> &'static [u8] {
        if self.facts.has(key::DORMANT) {
            key::DORMANT
        } else {
            key::INSTANCE
        }
    }

    /// Does nothing once there is no record.
    pub fn edit(&mut self, edit: impl FnOnce(&mut Instance)) {
        let key = self.record_key();
        let due = self.facts.due(key);
        if let Some(mut instance) = self.facts.take(key) {
            edit(&mut instance);
            self.facts.put_due(key.into(), instance, due);
        }
    }

    /// Lets the coordinators act, then hears what has come for the wrapper.
    pub fn on_site<T>(&mut self, act: impl FnOnce(&mut Site) -> T) -> T {
        let mut site = Site::new(self.plan, self.facts, self.turn);
        let value = act(&mut site);
        let output = site.finish();
        self.output.effects.extend(output.effects);
        self.output.secrets.extend(output.secrets);
        self.output.obstacle = output.obstacle.or(self.output.obstacle.take());
        for (from, message) in output.for_wrapper {
            self.hear(&from, message);
        }
        // Those of an instance that has completed are its parent's.
        if !output.incidents.is_empty() && self.instance().is_some() {
            self.output.updates.push(Update {
                instance: self.turn.instance.into(),
                incidents: output.incidents,
                ..Update::default()
            });
        }
        if let Some(closing) = output.closing {
            self.close(closing);
        }
        value
    }

    /// An instance that a client has started has no parent.
    pub fn start(
        &mut self,
        StartChild {
            input,
            parent,
            caller,
            keeps_undo_log,
            secrets,
            ..
        }: StartChild,
    ) {
        if !secrets.is_empty() {
            // At once, since the first calls are made in this step.
            self.facts.put(
                key::SECRETS.into(),
                Secrets {
                    fields: self.turn.header.secret_fields.clone(),
                    values: secrets,
                },
            );
        }
        let plan = self.plan;
        let summary = Summary {
            id: self.turn.instance.into(),
            service: plan.service.clone(),
            version: plan.version,
            started_at: self.turn.now,
            parent: caller,
            ..Summary::default()
        };
        self.output.updates.push(Update {
            input: input.clone(),
            ..update(&summary)
        });
        // The API checks its own input before it acknowledges anything, and so does an imported net as it begins.
        let schema = plan
            .front
            .as_ref()
            .filter(|front| parent.is_some() && front.admission.is_none())
            .and_then(|front| front.input.as_ref());
        self.facts.put(
            key::INSTANCE.into(),
            Instance {
                summary: Some(summary),
                parent,
                keeps_undo_log,
                ..Instance::default()
            },
        );
        match schema.map_or(Ok(()), |schema| schema.validate(&input)) {
            Ok(()) => self.on_site(|site| site.begin(input)),
            Err(violations) => self.close(Closing::failure(Fault::new("bad_input", violations))),
        }
    }

    pub fn command(&mut self, command: Command) -> Result<(), Refusal> {
        let instance = self.instance().ok_or(Refusal::Ending)?;
        let is_frozen = instance.freezing.is_some();
        let closing = instance.closing.as_ref().map(Closing::status);
        let is_live = is_frozen || closing.is_none();
        let is_undoing = is_undoing(self.facts);
        match command {
            Command::Freeze if is_live || is_undoing => self.edit(|instance| instance.is_freeze_wanted = true),
            Command::Resume if is_live || is_undoing => {
                self.edit(|instance| instance.is_freeze_wanted = false);
                self.on_site(|site| site.end_suspension(None));
                self.on_site(|site| site.retry_incidents("resume", false));
            }
            Command::Resolve(resolution) => self.on_site(|site| site.resolve(resolution))?,
            // A freeze holds back even the end, so a frozen instance can always be cancelled.
            Command::Cancel { undoes } if is_live || is_undoing || closing == Some(Status::Cancelled) => {
                self.edit(|instance| instance.is_freeze_wanted = false);
                if matches!(closing, None | Some(Status::Completed)) {
                    self.abort(Closing::cancellation(undoes));
                }
                if !undoes {
                    self.on_site(|site| site.drop_stalled_jobs());
                }
            }
            Command::Signal(signal) if closing.is_none() || (is_frozen && !is_undoing) => {
                self.on_site(|site| site.signal(signal))?;
            }
            Command::Extend { state, element } if closing.is_none() => {
                self.on_site(|site| site.extend(&state, element))?
            }
            Command::Raise(raise) if closing.is_none() => self.on_site(|site| site.raise_exception(raise))?,
            Command::Suspend(suspension) if closing.is_none() => self.on_site(|site| site.suspend(suspension)),
            Command::Continue(suspension) => self.on_site(|site| site.end_suspension(Some(&suspension))),
            _ => return Err(Refusal::Ending),
        }
        Ok(())
    }

    fn hear(&mut self, from: &str, message: Message) {
        match message {
            Message::Report(report) => self.report(from, report),
            Message::Stopped(stopped) => self.edit(|instance| {
                if let Some(freezing) = instance
                    .freezing
                    .as_mut()
                    .filter(|freezing| freezing.round == stopped.round)
                {
                    freezing.awaiting.retain(|node| node != from);
                }
            }),
            Message::Breakdown(breakdown) if self.instance().is_some_and(|instance| instance.closing.is_none()) => {
                let message = format!("`{}` cannot go on: {}", self.plan.service, breakdown.message);
                self.abort(Closing::failure(Fault::new("unavailable", message)));
            }
            Message::StartChild(start) if self.instance().is_none() => self.start(start),
            Message::ControlChild(control) => self.obey_parent(control),
            _ => {}
        }
    }

    pub fn summary(&self) -> Option<&Summary> {
        self.instance()?.summary.as_ref()
    }

    /// Passes part of the trace to the repository, even after the end.
    fn report(&mut self, from: &str, mut report: flow::Report) {
        let trace = std::mem::take(&mut report.trace);
        let ahead = std::mem::take(&mut report.ahead);
        self.output.secrets.append(&mut report.secrets);
        if !trace.is_empty() {
            let trace = selfserv_coordinator::unseal(self.plan, self.turn.instance, trace);
            self.output.updates.push(Update {
                instance: self.turn.instance.into(),
                trace,
                ..Update::default()
            });
        }
        let remote = (from != self.plan.node).then(|| ReportMark {
            node: from.into(),
            serial: report.serial,
        });
        if remote.is_some() || !ahead.is_empty() || report.sweeps != 0 {
            self.edit(|instance| {
                merge_marks(&mut instance.reports_received, remote);
                merge_marks(&mut instance.reports_expected, ahead);
                instance.sweeps = instance.sweeps.saturating_add(report.sweeps);
            });
        }
        if !(report.undo_records.is_empty()
            && report.keepers.is_empty()
            && report.settled.is_empty()
            && report.strays.is_none())
        {
            self.file(from, report);
        }
    }

    fn nodes(&self) -> Vec<String> {
        self.plan.front.iter().flat_map(|front| &front.nodes).cloned().collect()
    }

    fn tell_all_nodes(&mut self, message: &Message) {
        for node in self.nodes() {
            if node == self.plan.node {
                self.on_site(|site| site.receive(&node, message.clone()));
            } else {
                self.output.effects.push(self.turn.address(&node, message.clone()));
            }
        }
    }

    fn freeze(&mut self) {
        let freezing = Freezing {
            round: self.turn.next_serial(),
            awaiting: self.nodes(),
        };
        let message = Message::Freeze(flow::Freeze { round: freezing.round });
        self.edit(|instance| instance.freezing = Some(freezing));
        self.tell_all_nodes(&message);
    }

    fn is_cancelled(&self) -> bool {
        self.instance()
            .and_then(|instance| instance.closing.as_ref())
            .is_some_and(|it| it.status() == Status::Cancelled)
    }

    fn thaw(&mut self) {
        self.edit(|instance| instance.freezing = None);
        if !self.is_cancelled() || is_undoing(self.facts) {
            self.change_status(Status::Running);
        }
        self.tell_all_nodes(&Message::Resume(flow::Resume {}));
    }

    /// Any resume is sent after the sweep, so there is nothing left for it to start.
    pub fn abort(&mut self, closing: Closing) {
        self.edit(|instance| instance.closing = None);
        self.on_site(|site| site.abort(closing));
    }

    fn close(&mut self, closing: Closing) {
        if self.instance().is_some_and(|instance| instance.closing.is_none()) {
            let since = self.turn.now;
            let settled_at = Some(self.turn.happened_at);
            let undoes = closing.undoes;
            self.edit(|instance| {
                instance.closing = Some(Closing {
                    since,
                    settled_at,
                    ..closing
                })
            });
            if undoes {
                self.on_site(|site| site.undo_all());
            }
        }
    }

    /// The instance is frozen for as long as someone wants it to be, or an incident is open.
    fn follow_freeze(&mut self) -> bool {
        let Some(instance) = self.instance() else { return false };
        let is_wanted = instance.is_freeze_wanted || open_incidents(self.facts).next().is_some();
        let changes = is_wanted != instance.freezing.is_some();
        match (changes, is_wanted) {
            (true, true) => self.freeze(),
            (true, false) => self.thaw(),
            _ => {}
        }
        changes
    }

    /// Lets undoing, and the rules that wait for it, go on for a while. Gives the time to look again, if any.
    fn advance_recovery(&mut self) -> Option<i64> {
        for _ in 0..ROUNDS_PER_STEP {
            let has_reports = self.facts.get(self.record_key()).is_some_and(has_all_reports);
            let has_changed = self.follow_freeze();
            let motion = if self.facts.first_under(key::RECOVERY).is_some() {
                self.on_site(|site| site.advance_jobs(has_reports))
            } else {
                Motion::Still
            };
            if !(has_changed | self.follow_freeze() | (motion == Motion::Moved)) {
                return (motion == Motion::Watching).then_some(self.turn.now + RECHECK_MS);
            }
        }
        Some(self.turn.now + self.turn.rest)
    }

    fn change_status(&mut self, status: Status) {
        let Some(mut summary) = self.summary().cloned() else {
            return;
        };
        if summary.status() != status {
            summary.set_status(status);
            // A cancelled instance runs only to undo, so its history goes from `frozen` straight to the end.
            let is_still_frozen = summary
                .pauses
                .last()
                .is_some_and(|last| last.status() == Status::Frozen);
            if !(is_still_frozen && self.is_cancelled()) {
                if summary.pauses.len() >= MAX_PAUSES {
                    summary.pauses.truncate(MAX_PAUSES - 2);
                }
                summary.pauses.push(StatusChange {
                    status: status.into(),
                    at: self.turn.now,
                });
            }
            self.output.updates.push(update(&summary));
            self.edit(|instance| instance.summary = Some(summary.clone()));
        }
        self.tell_parent(summary);
    }

    pub fn tell_parent(&mut self, summary: Summary) {
        let news = ChildNews {
            summary: Some(summary),
            has_undo_log: self.facts.has(key::DORMANT),
            ..ChildNews::default()
        };
        let parent = self
            .facts
            .get::<Instance>(self.record_key())
            .and_then(|instance| instance.parent.as_ref());
        self.output
            .effects
            .extend(parent.map(|parent| tell_parent(parent, news)));
    }

    /// Makes the status change that the instance has been waiting for, if its time has come.
    pub fn advance(&mut self) {
        if !self.facts.has(self.record_key()) {
            return;
        }
        let soonest = self.advance_recovery();
        let is_undoing = is_undoing(self.facts);
        if is_undoing && self.instance().is_some_and(|instance| instance.closing.is_some()) {
            let now = self.turn.now;
            self.edit(|instance| {
                instance
                    .closing
                    .iter_mut()
                    .for_each(|it| (it.since, it.settled_at) = (now, Some(now)))
            });
        }
        let Some(instance) = self.instance() else {
            return self.answer_undo(is_undoing);
        };
        let given_up = |node: &String| self.turn.surroundings.has_given_up_on(node);
        let waiting = match (&instance.freezing, &instance.closing) {
            (Some(_), _) if self.summary().is_some_and(|summary| summary.status() == Status::Frozen) => false,
            (Some(freezing), _) if freezing.awaiting.iter().all(given_up) => {
                self.change_status(Status::Frozen);
                false
            }
            (Some(_), _) => true,
            (None, Some(closing)) if !is_undoing => {
                let waited = self.turn.now - closing.since;
                let hopeless =
                    || waited >= LONGEST_CLOSING_MS || (waited >= GRACE_MS && self.nodes().iter().any(given_up));
                if has_whole_trace(instance) || hopeless() {
                    return self.end();
                }
                true
            }
            (None, _) => false,
        };
        let due = self.facts.due(key::INSTANCE);
        let wanted = waiting.then(|| {
            due.filter(|due| *due > self.turn.now)
                .unwrap_or(self.turn.now + RECHECK_MS)
        });
        let wanted = wanted.into_iter().chain(soonest).min();
        if wanted != due
            && let Some(instance) = self.facts.take::<Instance>(key::INSTANCE)
        {
            self.facts.put_due(key::INSTANCE.into(), instance, wanted);
        }
    }

    fn end(&mut self) {
        self.on_site(|site| site.drop_signals());
        let Some(Instance {
            summary: Some(summary),
            closing: Some(closing),
            ..
        }) = self.instance().cloned()
        else {
            return;
        };
        let Closing {
            status,
            output,
            fault,
            settled_at,
            ..
        } = closing;
        self.output.settled_at = settled_at;
        let summary = Summary {
            status,
            output,
            fault,
            ended_at: Some(self.turn.now),
            ..summary
        };
        // The last part of the trace and the end usually go together.
        match self.output.updates.last_mut().filter(|last| last.summary.is_none()) {
            Some(last) => last.summary = Some(summary.clone()),
            None => self.output.updates.push(update(&summary)),
        }
        self.output.effects.extend(self.turn.span_of_whole(&summary));
        self.retire(summary);
    }
}

fn has_whole_trace(instance: &Instance) -> bool {
    instance.sweeps <= 0 && has_all_reports(instance)
}

fn has_all_reports(instance: &Instance) -> bool {
    let received = |expected: &ReportMark| {
        instance
            .reports_received
            .iter()
            .any(|mark| mark.node == expected.node && mark.serial >= expected.serial)
    };
    instance.reports_expected.iter().all(received)
}

fn update(summary: &Summary) -> Update {
    Update {
        instance: summary.id.clone(),
        summary: Some(summary.clone()),
        ..Update::default()
    }
}
