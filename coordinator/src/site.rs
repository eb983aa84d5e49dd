//! One step of one instance on one node: takes an input, and runs until nothing local is left to do.

use crate::provider::CallOrder;
use crate::recovery::is_reversal;
use crate::secrets::Redactor;
use crate::timers::Obstacle;
use crate::token::TokenExt;
use crate::{Facts, key, path};
use bytes::Bytes;
use selfserv_language::data::builtin;
use selfserv_language::tables::{Plan, WRAPPER};
use selfserv_proto::facts::{Closing, Nudge, Signal, notice};
use selfserv_proto::flow::{Breakdown, CallId, Envelope, Header, Token, envelope::Message, notification::Port};
use selfserv_proto::trace::{Fault, Incident, Status};
use selfserv_worklist::Office;
use std::collections::VecDeque;
use std::sync::Arc;

/// The work that one step may do before it lets other instances have a turn. Starting a state
/// counts [`START_EFFORT`], and evaluating counts about one for each byte.
pub(crate) const STEP_EFFORT: usize = 64 * START_EFFORT;
pub(crate) const START_EFFORT: usize = 4096;

/// What a step may ask of its node. The answers need not be repeatable: replay uses the recorded changes.
pub trait Surroundings {
    /// The current deployment of a composite service whose wrapper is on this node.
    fn composite(&self, service: &str) -> Option<String>;
    /// This node's part of a deployment.
    fn plan(&self, deployment: &str) -> Option<Arc<Plan>>;
    /// The latest version of the composite service that a rule set knows by this name.
    fn worklet(&self, name: &str) -> Option<Arc<Plan>> {
        self.plan(&self.composite(name)?)
    }
    /// Whether a peer has been out of reach for so long that nothing optional should wait for it.
    fn has_given_up_on(&self, node: &str) -> bool;
    /// Whether one of this node's services is a community.
    fn is_community(&self, service: &str) -> bool;
    /// The most bytes of data that one message to another node may have.
    fn message_limit(&self) -> usize {
        usize::MAX
    }
    /// Whether another node may use one of this one's services.
    fn allows(&self, _node: &str, _service: &str) -> bool {
        true
    }
    fn records_spans(&self) -> bool {
        false
    }
    /// Something new that nobody can guess, if the service may answer through a callback.
    fn callback_secret(&self, _service: &str) -> Option<Bytes> {
        None
    }
    fn office(&self) -> Option<&dyn Office> {
        None
    }
    /// Whether the service wants to be told when this happens to one of its calls.
    fn hears(&self, _service: &str, _event: notice::Event) -> bool {
        false
    }
}

pub struct Turn<'a> {
    pub instance: &'a str,
    pub header: &'a Header,
    /// Unix milliseconds.
    pub now: i64,
    /// When the event in hand happened, which is no later than `now`.
    pub happened_at: i64,
    /// How long an instance rests after a step that used up its effort.
    pub rest: i64,
    /// A durable counter, from which everything that needs a number takes one.
    pub serial: &'a mut u64,
    /// The counter as of the last commit. The effects of later steps have not been released.
    pub released: u64,
    pub surroundings: &'a dyn Surroundings,
}

impl Turn<'_> {
    pub fn next_serial(&mut self) -> u64 {
        *self.serial += 1;
        *self.serial
    }

    /// A message about this instance.
    pub fn address(&self, node: &str, message: Message) -> Effect {
        Effect::send(node, self.instance, Some(self.header.clone()), message)
    }
}

#[derive(Debug)]
#[allow(clippy::large_enum_variant)] // Short-lived, and nearly all are sends.
pub enum Effect {
    Send {
        node: String,
        envelope: Envelope,
    },
    Call(CallOrder),
    /// Nobody wants the result of this call any more.
    Abandon(CallId),
    Span(Box<crate::span::Span>),
    /// For the node's own repository.
    Work(Box<selfserv_proto::work::Event>),
    /// For the node's log. The message is JSON.
    Alert {
        state: String,
        message: Bytes,
    },
}

impl Effect {
    /// The node adds the time as it sends the message.
    pub fn send(node: &str, instance: &str, header: Option<Header>, message: Message) -> Self {
        let envelope = Envelope {
            instance: instance.into(),
            header,
            message: Some(message),
            happened_at: None,
        };
        Self::Send {
            node: node.into(),
            envelope,
        }
    }
}

/// The result of some work, or why there is none.
pub type Outcome = Result<Bytes, Fault>;

/// Why a command changed nothing.
#[derive(Clone, Debug, PartialEq)]
pub enum Refusal {
    /// The instance's outcome is settled already.
    Ending,
    /// A stated bound has been reached, for now.
    Full(String),
    /// It names something that the definition does not have.
    Unknown(String),
    /// The instance is not at a point where it applies.
    Untimely(String),
    /// What it gives does not suit what it is for.
    Unfit(String),
    /// Whoever gives it has no right to.
    Forbidden(String),
    /// Its idempotency key has been used to say something else.
    KeyReused,
}

#[derive(Default)]
pub struct SiteOutput {
    pub effects: Vec<Effect>,
    /// Messages for a wrapper on this node, each with the node that sent it.
    pub for_wrapper: Vec<(String, Message)>,
    /// Set when the top level has ended.
    pub closing: Option<Closing>,
    /// Those that have been opened or resolved.
    pub incidents: Vec<Incident>,
    /// The secret values that its expressions have read.
    pub secrets: Vec<String>,
    pub obstacle: Option<Obstacle>,
}

pub struct Site<'a, 't> {
    pub(crate) plan: &'a Plan,
    pub(crate) facts: &'a mut Facts,
    pub(crate) turn: &'a mut Turn<'t>,
    pub(crate) output: SiteOutput,
    /// Messages between coordinators of this node. All are delivered before any state starts,
    /// so a decision never misses a token that is on its way.
    pub(crate) local: VecDeque<Message>,
    pub(crate) startable: VecDeque<(Bytes, u32)>,
    pub(crate) effort: usize,
    /// A signal that has just come, for a state that can start on it.
    pub(crate) offered: Option<Signal>,
    /// The sweep under way is to undo nothing, even in nested instances.
    pub(crate) keeps_work: bool,
    pub(crate) secrets: Redactor,
}

impl<'a, 't> Site<'a, 't> {
    pub fn new(plan: &'a Plan, facts: &'a mut Facts, turn: &'a mut Turn<'t>) -> Self {
        let (local, startable) = Default::default();
        Self {
            secrets: Redactor::new(turn.header.secret_fields.clone()),
            plan,
            facts,
            turn,
            output: SiteOutput::default(),
            local,
            startable,
            effort: 0,
            offered: None,
            keeps_work: false,
        }
    }

    /// Starts the top level. For the wrapper's node.
    pub fn begin(&mut self, input: Bytes) {
        let mut token = Token {
            rank: Vec::from_iter(self.plan.has_undo_log.then_some(0)),
            ..Token::default()
        };
        if self
            .plan
            .front
            .as_ref()
            .is_some_and(|front| front.policy_rules.is_some())
        {
            crate::policies::unpack_errand(&mut token, &input);
        } else {
            token.assign(builtin::INPUT, input);
        }
        let vars = self.plan.front.as_ref().map_or(&[][..], |front| &front.vars);
        match self.assign_all(&mut token, vars) {
            Ok(()) => self.deposit(token, WRAPPER, WRAPPER),
            Err(fault) => self.raise(token, fault, "wrapper"),
        }
    }

    pub fn receive(&mut self, from: &str, message: Message) {
        match activation_of(&message) {
            Some(path) if !path::is_well_formed(path) || self.is_fenced(path) => self.drop_void(message),
            Some(path) if self.is_late(from, &message, path) => {
                let path = path.clone();
                self.put_aside(from, message, &path);
            }
            _ => self.take_message(from, message),
        }
    }

    pub(crate) fn take_message(&mut self, from: &str, message: Message) {
        match message {
            Message::Notification(notification) => {
                let token = notification.token.unwrap_or_default();
                match notification.port {
                    Some(Port::Edge(edge)) => self.deposit(token, notification.to, edge),
                    Some(Port::Meet(_)) => self.meet(token, notification.to),
                    Some(Port::Done(_)) => self.done(token),
                    None => self.break_down("a notification of an unknown sort"),
                }
            }
            Message::Escalation(escalation) => self.activation_failed(escalation),
            Message::Invocation(invocation) => self.invoked(from, invocation),
            Message::Reply(reply) if reply.id.as_ref().is_some_and(is_reversal) => self.reversal_ended(reply),
            Message::Reply(reply) => self.replied(reply),
            Message::Withdraw(id) => self.offer_ended(&id),
            Message::Hold(hold) => self.hold(hold),
            Message::Held(held) => self.held(from, held.number),
            Message::Release(release) => self.release(release.number),
            Message::Sweep(sweep) => self.swept(from, sweep),
            Message::Freeze(freeze) => self.freeze(freeze.round),
            Message::Resume(_) => self.resume(),
            Message::ChildNews(news) => self.child_news(news),
            Message::Offer(_) | Message::Acceptance(_) => {}
            Message::Report(_)
            | Message::Stopped(_)
            | Message::Breakdown(_)
            | Message::StartChild(_)
            | Message::ControlChild(_) => self.output.for_wrapper.push((from.into(), message)),
        }
    }

    pub fn finish(mut self) -> SiteOutput {
        self.run();
        SiteOutput {
            secrets: self.secrets.0.values,
            ..self.output
        }
    }

    pub(crate) fn run(&mut self) {
        self.deliver_local();
        while let Some((path, coordinator)) = self.startable.pop_front() {
            if self.effort < STEP_EFFORT && !self.is_frozen() {
                self.effort += START_EFFORT / 16;
                self.try_start(&path, coordinator);
                self.deliver_local();
            } else {
                let due = Some(self.turn.now + self.turn.rest);
                self.facts.put_due(
                    key::nudge(&path, coordinator),
                    Nudge {
                        path,
                        coordinator,
                        is_enabled: false,
                    },
                    due,
                );
            }
        }
    }

    pub(crate) fn deliver_local(&mut self) {
        let plan = self.plan;
        while let Some(message) = self.local.pop_front() {
            self.receive(&plan.node, message);
        }
    }

    /// Coordinators on one node skip the network.
    pub(crate) fn send(&mut self, node: &str, mut message: Message) {
        if let Message::Invocation(invocation) = &mut message {
            invocation.secrets = self.secrets_in(&[&invocation.request, &invocation.brief]);
        }
        if node == self.plan.node {
            self.local.push_back(message);
        } else {
            self.output.effects.push(self.turn.address(node, message));
        }
    }

    pub(crate) fn tell_wrapper(&mut self, message: Message) {
        let plan = self.plan;
        self.send(&plan.wrapper_node, message);
    }

    /// The top level has ended.
    pub(crate) fn conclude(&mut self, outcome: Outcome) {
        self.output.closing = Some(match outcome {
            Ok(output) => Closing {
                status: Status::Completed.into(),
                output,
                ..Closing::default()
            },
            Err(fault) => Closing::failure(fault),
        });
    }

    /// A message that the tables cannot explain fails the instance, and nothing else.
    pub(crate) fn break_down(&mut self, what: &str) {
        let message = format!(
            "the node `{}` got {what}, which does not fit its tables",
            self.plan.node
        );
        self.tell_wrapper(Message::Breakdown(Breakdown { message }));
    }
}

/// The activation that a message belongs to, if aborting one makes the message void.
pub(crate) fn activation_of(message: &Message) -> Option<&Bytes> {
    match message {
        Message::Notification(notification) => notification.token.as_ref().map(|token| &token.path),
        Message::Escalation(escalation) => escalation.token.as_ref().map(|token| &token.path),
        Message::Invocation(invocation) => invocation.id.as_ref().map(|id| &id.path),
        Message::Reply(reply) => reply.id.as_ref().map(|id| &id.path),
        Message::Withdraw(id) => Some(&id.path),
        _ => None,
    }
}
