//! A provider's side of a call: it runs one of its own services for a coordinator, on this node or another.

use crate::site::{Effect, Outcome, Site};
use crate::token::TokenExt;
use crate::{Facts, id, key};
use bytes::Bytes;
use selfserv_proto::facts::Call;
use selfserv_proto::flow::{self, CallId, ChildNews, Envelope, Header, Invocation, Reply, Token};
use selfserv_proto::flow::{control_child::Order, envelope::Message};
use selfserv_proto::trace::{Execution, Fault, Status, Summary};

/// How deep composite services may be nested in each other.
const MAX_DEPTH: u32 = 64;

/// Asks the node to invoke an elementary service, and to bring back the outcome.
#[derive(Clone, Debug)]
pub struct CallOrder {
    pub instance: String,
    pub id: CallId,
    pub service: String,
    pub request: Bytes,
    pub trace_id: Bytes,
    /// The same however often the call is repeated.
    pub idempotency_key: String,
    /// For an undo: the key of the call that it reverses.
    pub undoes: Option<String>,
}

impl CallOrder {
    pub fn new(instance: &str, header: &Header, invocation: &Invocation) -> Self {
        let undoing = invocation.undoing.as_ref();
        Self {
            idempotency_key: format!("{instance}-{}", name_of(invocation)),
            undoes: undoing.map(|undoing| undoing.undoes.clone()).filter(|key| !key.is_empty()),
            instance: instance.into(),
            id: invocation.id.clone().unwrap_or_default(),
            service: invocation.service.clone(),
            request: invocation.request.clone(),
            trace_id: header.trace_id.clone(),
        }
    }
}

/// The end of a call's idempotency key, which also names its deed.
pub(crate) fn name_of(invocation: &Invocation) -> String {
    if let Some(undoing) = &invocation.undoing {
        return undoing.name.clone();
    }
    let (coordinator, serial) = invocation.id.as_ref().map_or((0, 0), |id| (id.coordinator, id.serial));
    format!("{coordinator}-{}", if invocation.first_attempt == 0 { serial } else { invocation.first_attempt })
}

/// The calls that a node must make again after a restart.
pub fn calls_under_way<'a>(instance: &'a str, facts: &'a Facts) -> impl Iterator<Item = CallOrder> + 'a {
    let calls = facts.in_activations::<Call>().filter(|(_, call)| call.started_at.is_some() && call.child.is_empty());
    calls.filter_map(|(_, call)| Some(CallOrder::new(instance, facts.get(key::HEADER)?, call.invocation.as_ref()?)))
}

fn id_of(call: &Call) -> CallId {
    call.invocation.as_ref().and_then(|invocation| invocation.id.clone()).unwrap_or_default()
}

impl Site<'_, '_> {
    pub(crate) fn invoked(&mut self, caller: &str, invocation: Invocation) {
        // A policy set is on the wrapper's node, and is not among the services that the tables name.
        let is_own = caller == self.plan.node && (!invocation.deployment.is_empty() || invocation.undoing.is_some());
        if !is_own && (!self.plan.services.contains(&invocation.service) || !invocation.deployment.is_empty()) {
            return self.break_down(&format!("a call of `{}`", invocation.service));
        }
        let call = Call { invocation: Some(invocation), caller: caller.into(), ..Call::default() };
        if self.is_frozen() { self.store_call(call) } else { self.start_call(call) }
    }

    pub(crate) fn store_call(&mut self, call: Call) {
        self.facts.put(key::call(&id_of(&call)), call);
    }

    pub(crate) fn start_call(&mut self, mut call: Call) {
        let Some(invocation) = &call.invocation else { return };
        let order = CallOrder::new(self.turn.instance, self.turn.header, invocation);
        (call.started_at, call.serial) = (Some(self.turn.now), self.turn.next_serial());
        let pinned = Some(invocation.deployment.clone()).filter(|deployment| !deployment.is_empty());
        match pinned.or_else(|| self.turn.surroundings.composite(&order.service)) {
            None => self.output.effects.push(Effect::Call(order)),
            Some(_) if self.turn.header.depth >= MAX_DEPTH => {
                let message = format!("composite services are nested more than {MAX_DEPTH} deep");
                return self.answer(call, Err(Fault::new("too_large", message)), None, false);
            }
            Some(deployment) => {
                let (parent, id) = (order.instance, Some(order.id));
                let message = match invocation.undoing.as_ref().filter(|undoing| !undoing.nested.is_empty()) {
                    Some(undoing) => {
                        call.child.clone_from(&undoing.nested);
                        let order = if undoing.skips_failure { Order::UndoPastFailure } else { Order::Undo };
                        Message::ControlChild(flow::ControlChild { order: order.into(), parent, call: id })
                    }
                    None => {
                        call.child = id::child(self.turn.instance, call.serial, self.turn.now);
                        let keeps_ledger = self.plan.has_ledger && invocation.undoing.is_none();
                        Message::StartChild(flow::StartChild { parent, call: id, input: order.request, keeps_ledger })
                    }
                };
                let (wrapper, depth) = (self.plan.node.clone(), self.turn.header.depth + 1);
                self.tell_child(&call, Some(Header { deployment, wrapper, depth, trace_id: order.trace_id }), message);
            }
        }
        self.store_call(call);
    }

    /// Takes back a call that has been ordered and not made yet.
    pub(crate) fn hold_back(&mut self, call: Call) {
        self.output.effects.push(Effect::Abandon(id_of(&call)));
        self.store_call(Call { started_at: None, ..call });
    }

    fn tell_child(&mut self, call: &Call, header: Option<Header>, message: Message) {
        let envelope = Envelope { instance: call.child.clone(), header, message: Some(message) };
        self.output.effects.push(Effect::Send { node: self.plan.node.clone(), envelope });
    }

    pub(crate) fn order_child(&mut self, call: &Call, order: Order) {
        self.tell_child(
            call,
            None,
            Message::ControlChild(flow::ControlChild { order: order.into(), ..Default::default() }),
        );
    }

    /// The outcome of a [`CallOrder`].
    pub fn call_ended(&mut self, id: &CallId, outcome: Outcome) {
        if let Some(call) = self.facts.take::<Call>(&key::call(id)) {
            self.answer(call, outcome, None, false);
        }
    }

    pub(crate) fn child_news(&mut self, news: ChildNews) {
        let (Some(id), Some(child)) = (news.call, news.summary) else { return };
        let Some(call) = self.facts.take::<Call>(&key::call(&id)) else { return };
        let outcome = match child.status() {
            Status::Running | Status::Frozen => None,
            Status::Completed => Some(Ok(child.output.clone())),
            Status::Failed => Some(Err(child.fault.clone().unwrap_or_default())),
            Status::Cancelled => {
                Some(Err(Fault::new("cancelled", format!("the nested instance {} was cancelled", child.id))))
            }
        };
        match outcome {
            None => self.store_call(Call { freezing: false, ..call }),
            Some(outcome) if call.abandoned => {
                let mut execution = self.execution_of(&call, child.status(), &outcome, Some(&child));
                execution.fault.take_if(|_| child.status() == Status::Cancelled);
                let mut token = Token { trace: crate::trace::encode(execution), ..Token::default() };
                let outcome = outcome.map_err(|fault| Fault { in_doubt: child.status() == Status::Cancelled, ..fault });
                self.record_call(&mut token, &call, &outcome, news.has_ledger);
                self.report_trace(&mut token);
                self.review_fences();
            }
            // Whatever was in doubt inside it has been undone there.
            Some(outcome) => self.answer(
                call,
                outcome.map_err(|fault| Fault { in_doubt: false, ..fault }),
                Some(&child),
                news.has_ledger,
            ),
        }
        self.answer_freeze();
    }

    fn answer(&mut self, call: Call, outcome: Outcome, child: Option<&Summary>, has_ledger: bool) {
        let state = call.invocation.as_ref().map(|invocation| invocation.state.clone()).unwrap_or_default();
        let outcome = outcome.map_err(|fault| Fault { state: state.clone(), ..fault });
        let status = if outcome.is_ok() { Status::Completed } else { Status::Failed };
        let trace = crate::trace::encode(self.execution_of(&call, status, &outcome, child));
        let mut token = Token { trace, ..Token::default() };
        let flaw = self.record_call(&mut token, &call, &outcome, has_ledger);
        let outcome = flaw.map_or(outcome, |fault| Err(self.trace_fault(&mut token, fault, &state)));
        let (result, fault) = outcome.map_or_else(|fault| (Bytes::new(), Some(fault)), |result| (result, None));
        let reply = Reply { id: Some(id_of(&call)), result, fault, trace: token.trace, ahead: token.ahead };
        self.send(&call.caller, Message::Reply(reply));
    }

    /// Stops a call of an aborted activation. A nested instance is cancelled, and remembered until it has ended.
    pub(crate) fn abandon(&mut self, call: Call, salvage: &mut Token) {
        if !call.child.is_empty() {
            if !call.abandoned {
                self.order_child(&call, if self.keeps_work { Order::Stop } else { Order::Cancel });
            }
            self.store_call(Call { abandoned: true, freezing: false, ..call });
            self.answer_freeze();
        } else if call.started_at.is_some() {
            // One that was ordered since the last commit is never made.
            if call.serial <= self.turn.released {
                self.record_call(salvage, &call, &Err(Fault { in_doubt: true, ..Fault::default() }), false);
            }
            salvage.extend_trace(&crate::trace::encode(self.execution_of(
                &call,
                Status::Cancelled,
                &Ok(Bytes::new()),
                None,
            )));
            self.output.effects.push(Effect::Abandon(id_of(&call)));
        }
    }

    fn execution_of(&mut self, call: &Call, status: Status, outcome: &Outcome, child: Option<&Summary>) -> Execution {
        let invocation = call.invocation.clone().unwrap_or_default();
        let kind = if invocation.undoing.is_some() { "undo" } else { "call" };
        Execution {
            service: format!("{}/{}", self.plan.node, invocation.service),
            key: name_of(&invocation),
            input: invocation.request,
            child: call.child.clone(),
            pauses: child.map(|child| child.pauses.clone()).unwrap_or_default(),
            ..self.execution(&invocation.state, kind, call.started_at.unwrap_or(self.turn.now), status, outcome)
        }
    }
}
