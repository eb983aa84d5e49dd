//! Routes one input to the wrapper or the coordinators.

use crate::life_cycle::Wrapper;
use bytes::Bytes;
use selfserv_coordinator::key::{self, Key};
use selfserv_coordinator::{CallNews, Effect, Facts, Obstacle, Redactor, Refusal, Resolution, Turn, open_incidents};
use selfserv_language::tables::Plan;
use selfserv_proto::facts::{Instance, Raise, Signal};
use selfserv_proto::flow::{CallId, StartChild, envelope::Message};
use selfserv_proto::trace::{Incident, Summary, Update};
use selfserv_proto::work::Order;

const MAX_SHOWN_INCIDENTS: usize = 100;

#[derive(Debug)]
#[allow(clippy::large_enum_variant)] // Passed straight on, never stored.
pub enum Input<'a> {
    /// The input has been checked against the service's schema.
    Start(Bytes),
    Command(Command),
    Message {
        from: &'a str,
        message: Message,
    },
    Call(CallId, CallNews),
    /// The time given by [`next_wake`] has come.
    Wake,
    /// The same, once the node has heard all that this deadline waited for.
    Cleared(Key),
    /// The node has started, and found the instance busy.
    Restart,
}

#[derive(Clone, Debug)]
pub enum Command {
    Signal(Signal),
    /// Adds an element to a running state whose `each` is dynamic, or with none, closes it.
    Extend {
        state: String,
        element: Option<Bytes>,
    },
    Freeze,
    /// Also retries whatever has an open incident.
    Resume,
    Cancel {
        undoes: bool,
    },
    Resolve(Resolution),
    Raise(Raise),
    /// These two come from another instance's handler, and name its suspension.
    Suspend(String),
    Continue(String),
    /// The only one that is for a provider's node, and not the wrapper's.
    Work(Order),
}

#[derive(Debug, Default)]
pub struct Output {
    pub effects: Vec<Effect>,
    /// For the trace repository.
    pub updates: Vec<Update>,
    pub refusal: Option<Refusal>,
    pub obstacle: Option<Obstacle>,
    /// For an instance that has just ended: when its outcome was settled, which may have been before a long freeze.
    pub settled_at: Option<i64>,
    /// Secret values that have come to light in this step.
    pub secrets: Vec<String>,
}

pub fn handle(plan: &Plan, facts: &mut Facts, turn: &mut Turn, input: Input) -> Output {
    if !facts.has(key::HEADER) {
        facts.put(key::HEADER.into(), turn.header.clone());
    }
    let mut wrapper = Wrapper {
        plan,
        facts,
        turn,
        output: Output::default(),
    };
    match input {
        Input::Start(input) => wrapper.start(StartChild {
            input,
            ..StartChild::default()
        }),
        Input::Command(Command::Work(order)) => {
            wrapper.output.refusal = wrapper.on_site(|site| site.act_on_item(&order)).err()
        }
        Input::Command(command) => wrapper.output.refusal = wrapper.command(command).err(),
        Input::Message { from, message } => wrapper.on_site(|site| site.receive(from, message)),
        Input::Call(id, news) => wrapper.on_site(|site| site.call_news(&id, news)),
        Input::Wake => wrapper.on_site(|site| site.wake(None)),
        Input::Cleared(deadline) => wrapper.on_site(|site| site.wake(Some(&deadline))),
        Input::Restart => wrapper.on_site(|site| site.repeat_calls(|_| true)),
    }
    wrapper.advance();
    let mut output = wrapper.output;
    if let Some(front) = plan.front.as_ref().filter(|_| !turn.header.secret_fields.is_empty()) {
        crate::secrets::redact(front, turn.header, facts, &mut output);
    }
    if facts.len() == 1 {
        facts.take_any(key::HEADER);
    }
    output
}

/// When the instance next needs [`Input::Wake`]. A freeze stops every timer but the wrapper's own.
pub fn next_wake(facts: &Facts) -> Option<i64> {
    if facts.has(key::FROZEN) {
        facts.due(key::INSTANCE)
    } else {
        facts.timers().next().map(|(due, _)| *due)
    }
}

/// The instance as it stands, if its wrapper is here and it has not ended.
pub fn summary(facts: &Facts) -> Option<Summary> {
    let mut incidents: Vec<Incident> = open_incidents(facts).take(MAX_SHOWN_INCIDENTS).cloned().collect();
    if let Some(redactor) = facts
        .get(key::SECRETS)
        .filter(|_| !incidents.is_empty())
        .cloned()
        .map(Redactor)
    {
        for incident in incidents.iter_mut() {
            redactor.clean_fault(&mut incident.fault);
        }
    }
    Some(Summary {
        incidents,
        ..facts.get::<Instance>(key::INSTANCE)?.summary.clone()?
    })
}
