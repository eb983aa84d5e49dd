//! running ⇄ frozen → completed, failed or cancelled.

use crate::step::{Command, Output};
use bytes::Bytes;
use selfserv_coordinator::{Effect, Facts, Refusal, Site, Turn, key, merge_marks};
use selfserv_language::tables::Plan;
use selfserv_proto::facts::{Closing, Freezing, Instance};
use selfserv_proto::flow::{self, CallId, Envelope, ReportMark, control_child::Order, envelope::Message};
use selfserv_proto::trace::{Fault, Status, StatusChange, Summary, Update};

/// How often the wrapper looks whether a node that it waits for has gone out of reach.
const RECHECK_MS: i64 = 250;
/// With a node out of reach, the others get this long to send in their parts of the trace.
const GRACE_MS: i64 = 500;
/// Nodes can be in the wrapper's reach and not in each other's, so the wait for the trace has an end.
const LONGEST_CLOSING_MS: i64 = 30_000;
/// Further changes replace the latest, which bounds the record of an instance that is frozen for ever and again.
const MAX_PAUSES: usize = 10_000;

pub(crate) struct Wrapper<'a, 't> {
    pub plan: &'a Plan,
    pub facts: &'a mut Facts,
    pub turn: &'a mut Turn<'t>,
    pub output: Output,
}

impl Wrapper<'_, '_> {
    fn instance(&self) -> Option<&Instance> {
        self.facts.get(key::INSTANCE)
    }

    /// Does nothing once the instance has ended.
    fn edit(&mut self, edit: impl FnOnce(&mut Instance)) {
        let due = self.facts.due(key::INSTANCE);
        if let Some(mut instance) = self.facts.take(key::INSTANCE) {
            edit(&mut instance);
            self.facts.put_due(key::INSTANCE.into(), instance, due);
        }
    }

    /// Lets the coordinators act, then hears what has come for the wrapper.
    pub fn on_site<T>(&mut self, act: impl FnOnce(&mut Site) -> T) -> T {
        let mut site = Site::new(self.plan, self.facts, self.turn);
        let value = act(&mut site);
        let output = site.finish();
        self.output.effects.extend(output.effects);
        output.for_wrapper.into_iter().for_each(|(from, message)| self.hear(&from, message));
        match output.outcome {
            Some(Ok(output)) => self.close(Closing { status: Status::Completed.into(), output, ..Closing::default() }),
            Some(Err(fault)) => self.close(failure(fault)),
            None => {}
        }
        value
    }

    pub fn start(&mut self, input: Bytes, parent: String, call: Option<CallId>) {
        let plan = self.plan;
        let summary = Summary {
            id: self.turn.instance.into(),
            service: plan.service.clone(),
            version: plan.version,
            started_at: self.turn.now,
            parent,
            ..Summary::default()
        };
        self.output.updates.push(Update { input: input.clone(), ..update(&summary) });
        // The API checks its own input before it acknowledges anything.
        let schema = plan.front.as_ref().and_then(|front| front.input.as_ref()).filter(|_| call.is_some());
        self.facts.put(key::INSTANCE.into(), Instance { summary: Some(summary), call, ..Instance::default() });
        match schema.map_or(Ok(()), |schema| schema.validate(&input)) {
            Ok(()) => self.on_site(|site| site.begin(input)),
            Err(violations) => self.close(failure(Fault::new("bad_input", violations))),
        }
    }

    pub fn command(&mut self, command: Command) -> Result<(), Refusal> {
        let instance = self.instance().ok_or(Refusal::Ending)?;
        let (freezing, closing) = (instance.freezing.is_some(), instance.closing.as_ref().map(Closing::status));
        match command {
            Command::Freeze if freezing => {}
            Command::Resume if freezing => self.thaw(true),
            Command::Resume if closing.is_none() => {}
            Command::Cancel if closing == Some(Status::Cancelled) => {}
            // A freeze holds back even the end, so a frozen instance can always be cancelled.
            Command::Cancel if freezing || closing.is_none() => {
                self.abort(Closing { status: Status::Cancelled.into(), ..Closing::default() });
            }
            Command::Freeze if closing.is_none() => self.freeze(),
            Command::Signal(signal) if freezing || closing.is_none() => {
                self.on_site(|site| site.signal(signal))?;
            }
            Command::Extend { state, element } if closing.is_none() => {
                self.on_site(|site| site.extend(&state, element))?
            }
            _ => return Err(Refusal::Ending),
        }
        Ok(())
    }

    fn hear(&mut self, from: &str, message: Message) {
        match message {
            Message::Report(report) => self.report(from, report),
            Message::Stopped(stopped) => self.edit(|instance| {
                if let Some(freezing) = instance.freezing.as_mut().filter(|freezing| freezing.round == stopped.round) {
                    freezing.awaiting.retain(|node| node != from);
                }
            }),
            Message::Breakdown(breakdown) if self.instance().is_some_and(|instance| instance.closing.is_none()) => {
                let message = format!("`{}` cannot go on: {}", self.plan.service, breakdown.message);
                self.abort(failure(Fault::new("unavailable", message)));
            }
            Message::StartChild(start) if self.instance().is_none() => {
                self.start(start.input, start.parent, start.call)
            }
            Message::ControlChild(control) => {
                let command = match control.order() {
                    Order::Freeze => Command::Freeze,
                    Order::Resume => Command::Resume,
                    Order::Cancel => Command::Cancel,
                };
                // The parent hears of every change, and of the end, which is all that a refusal can mean.
                let unchanged = self.summary().filter(|summary| summary.status() == Status::Frozen).cloned();
                if self.command(command).is_ok() && control.order() == Order::Freeze {
                    unchanged.into_iter().for_each(|summary| self.tell_parent(summary));
                }
            }
            _ => {}
        }
    }

    fn summary(&self) -> Option<&Summary> {
        self.instance()?.summary.as_ref()
    }

    /// Passes part of the trace to the repository, even after the end.
    fn report(&mut self, from: &str, report: flow::Report) {
        if !report.trace.is_empty() {
            self.output.updates.push(Update {
                instance: self.turn.instance.into(),
                trace: report.trace,
                ..Update::default()
            });
        }
        let remote = (from != self.plan.node).then(|| ReportMark { node: from.into(), serial: report.serial });
        if remote.is_some() || !report.ahead.is_empty() || report.sweeps != 0 {
            self.edit(|instance| {
                merge_marks(&mut instance.reports_received, remote);
                merge_marks(&mut instance.reports_expected, report.ahead);
                instance.sweeps = instance.sweeps.saturating_add(report.sweeps);
            });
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
        let freezing = Freezing { round: self.turn.next_serial(), awaiting: self.nodes() };
        let message = Message::Freeze(flow::Freeze { round: freezing.round });
        self.edit(|instance| instance.freezing = Some(freezing));
        self.tell_all_nodes(&message);
    }

    fn thaw(&mut self, runs_on: bool) {
        self.edit(|instance| instance.freezing = None);
        if runs_on {
            self.change_status(Status::Running);
        }
        self.tell_all_nodes(&Message::Resume(flow::Resume {}));
    }

    fn abort(&mut self, closing: Closing) {
        self.on_site(|site| site.abort());
        self.edit(|instance| instance.closing = None);
        self.close(closing);
        // Sent after the sweep, so there is nothing left for it to start.
        if self.instance().is_some_and(|instance| instance.freezing.is_some()) {
            self.thaw(false);
        }
    }

    fn close(&mut self, closing: Closing) {
        let since = self.turn.now;
        self.edit(|instance| instance.closing = instance.closing.take().or(Some(Closing { since, ..closing })));
    }

    fn change_status(&mut self, status: Status) {
        let Some(mut summary) = self.summary().cloned() else { return };
        if summary.status() != status {
            summary.set_status(status);
            if summary.pauses.len() >= MAX_PAUSES {
                summary.pauses.truncate(MAX_PAUSES - 2);
            }
            summary.pauses.push(StatusChange { status: status.into(), at: self.turn.now });
            self.output.updates.push(update(&summary));
            self.edit(|instance| instance.summary = Some(summary.clone()));
        }
        self.tell_parent(summary);
    }

    fn tell_parent(&mut self, summary: Summary) {
        let Some(call) = self.instance().and_then(|instance| instance.call.clone()) else { return };
        let instance = summary.parent.clone();
        let news = Message::ChildNews(flow::ChildNews { call: Some(call), summary: Some(summary) });
        let envelope = Envelope { instance, header: None, message: Some(news) };
        self.output.effects.push(Effect::Send { node: self.plan.node.clone(), envelope });
    }

    /// Makes the status change that the instance has been waiting for, if its time has come.
    pub fn advance(&mut self) {
        let Some(instance) = self.instance() else { return };
        let given_up = |node: &String| self.turn.surroundings.has_given_up_on(node);
        let waiting = match (&instance.freezing, &instance.closing) {
            (Some(_), _) if self.summary().is_some_and(|summary| summary.status() == Status::Frozen) => false,
            (Some(freezing), _) if freezing.awaiting.iter().all(given_up) => {
                self.change_status(Status::Frozen);
                false
            }
            (Some(_), _) => true,
            (None, Some(closing)) => {
                let waited = self.turn.now - closing.since;
                let hopeless =
                    || waited >= LONGEST_CLOSING_MS || (waited >= GRACE_MS && self.nodes().iter().any(given_up));
                if has_whole_trace(instance) || hopeless() {
                    return self.end();
                }
                true
            }
            (None, None) => false,
        };
        let due = self.facts.due(key::INSTANCE);
        let wanted = waiting.then(|| due.filter(|due| *due > self.turn.now).unwrap_or(self.turn.now + RECHECK_MS));
        if wanted != due
            && let Some(instance) = self.facts.take::<Instance>(key::INSTANCE)
        {
            self.facts.put_due(key::INSTANCE.into(), instance, wanted);
        }
    }

    fn end(&mut self) {
        self.on_site(|site| site.drop_signals());
        let Some(Instance { summary: Some(summary), closing: Some(closing), .. }) = self.instance().cloned() else {
            return;
        };
        let Closing { status, output, fault, .. } = closing;
        let summary = Summary { status, output, fault, ended_at: Some(self.turn.now), ..summary };
        // The last part of the trace and the end usually go together.
        match self.output.updates.last_mut().filter(|last| last.summary.is_none()) {
            Some(last) => last.summary = Some(summary.clone()),
            None => self.output.updates.push(update(&summary)),
        }
        self.tell_parent(summary);
        self.facts.take_any(key::INSTANCE);
    }
}

fn has_whole_trace(instance: &Instance) -> bool {
    let received = |expected: &ReportMark| {
        instance.reports_received.iter().any(|mark| mark.node == expected.node && mark.serial >= expected.serial)
    };
    instance.sweeps <= 0 && instance.reports_expected.iter().all(received)
}

fn failure(fault: Fault) -> Closing {
    Closing { status: Status::Failed.into(), fault: Some(fault), ..Closing::default() }
}

fn update(summary: &Summary) -> Update {
    Update { instance: summary.id.clone(), summary: Some(summary.clone()), ..Update::default() }
}
