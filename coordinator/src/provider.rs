//! A provider's side of a call: it runs one of its own services for a coordinator, on this node or another.

use crate::children::tell_parent;
use crate::exlets::BROADCAST;
use crate::secrets::Redactor;
use crate::site::{Effect, Outcome, Site};
use crate::token::TokenExt;
use crate::{Facts, id, key, path};
use bytes::Bytes;
use selfserv_language::tables::human::PEOPLE;
use selfserv_proto::facts::{Call, Notice, Referral, notice, referral::Stage};
use selfserv_proto::flow::{CallId, ChildNews, Header, Invocation, Reply, Route, Token};
use selfserv_proto::flow::{control_child::Order, envelope::Message};
use selfserv_proto::trace::{Execution, Fault, Status, Summary};

/// Asks the node to invoke an elementary service, and to bring back the outcome.
#[derive(Clone, Debug)]
pub struct CallOrder {
    pub instance: String,
    pub id: CallId,
    pub service: String,
    pub request: Bytes,
    pub trace_id: Bytes,
    /// The span that the service's own are to be part of.
    pub span: u64,
    pub is_sampled: bool,
    /// The same however often the call is repeated.
    pub idempotency_key: String,
    /// For an undo: the key of the call that it reverses.
    pub undoes: Option<String>,
    /// What a callback must show. Empty if the service has none.
    pub secret: Bytes,
    /// The values in the request that no log may have.
    pub hidden: Vec<String>,
    /// The service is only to be told this, about the call with that key.
    pub notice: Option<Notice>,
    pub started_at: i64,
    /// It is a [`crate::Broadcast`], which only the node's own tables can order.
    pub is_broadcast: bool,
    /// The node has restarted since, and does not know what became of the attempts before.
    pub is_repeat: bool,
    /// The service may have got a request with this key already, and may still be at work on it.
    pub follows_doubt: bool,
    /// The names of the fields whose values no log may have.
    pub secret_fields: Vec<String>,
}

/// What came of a [`CallOrder`].
#[derive(Debug)]
pub enum CallNews {
    Ended(Outcome),
    /// The service will answer through its callback, within this many milliseconds.
    Accepted(u64),
    /// An attempt has settled nothing, and may have been acted on. More news follows.
    Doubt,
}

impl CallOrder {
    pub fn new(instance: &str, header: &Header, call: &Call) -> Option<Self> {
        let invocation = call.invocation.as_ref()?;
        let undoing = invocation.undoing.as_ref();
        let mut hidden = Redactor::new(header.secret_fields.clone());
        if !header.secret_fields.is_empty() {
            hidden.remember(invocation.secrets.clone());
            hidden.learn(&invocation.request, false);
        }
        Some(Self {
            hidden: hidden.0.values,
            idempotency_key: key_of(instance, call),
            undoes: undoing
                .map(|undoing| undoing.undoes.clone())
                .filter(|key| !key.is_empty()),
            instance: instance.into(),
            id: invocation.id.clone().unwrap_or_default(),
            service: invocation.service.clone(),
            request: invocation.request.clone(),
            trace_id: header.trace_id.clone(),
            // A member's call has no entry in a trace but its community's.
            span: if call.parent.is_some() {
                header.parent_span
            } else {
                crate::span::of_call(instance, call)
            },
            is_sampled: !header.is_unsampled,
            secret: call.secret.clone(),
            notice: call.notice,
            started_at: call.started_at.unwrap_or_default(),
            is_broadcast: invocation.deployment == BROADCAST,
            is_repeat: false,
            follows_doubt: call.is_in_doubt || call.follows_doubt,
            secret_fields: header.secret_fields.clone(),
        })
    }
}

pub(crate) fn key_of(instance: &str, call: &Call) -> String {
    match &call.invocation {
        Some(invocation) if call.idempotency_key.is_empty() => format!("{instance}-{}", name_of(invocation, None)),
        _ => call.idempotency_key.clone(),
    }
}

/// The end of a call's idempotency key, which also names its undo record. Through a community, it depends on the member.
pub(crate) fn name_of(invocation: &Invocation, route: Option<&Route>) -> String {
    if let Some(undoing) = &invocation.undoing {
        return undoing.name.clone();
    }
    let (coordinator, serial) = invocation.id.as_ref().map_or((0, 0), |id| (id.coordinator, id.serial));
    let mut name = format!(
        "{coordinator}-{}",
        if invocation.first_attempt == 0 {
            serial
        } else {
            invocation.first_attempt
        }
    );
    name.extend(
        route
            .into_iter()
            .flat_map(|route| &route.members)
            .map(|member| id::member_mark(member)),
    );
    name
}

/// Whether an earlier call with the same key may have reached the service. An owner that does not say is taken to mean so.
fn follows_doubt(invocation: &Invocation) -> bool {
    if let Some(undoing) = &invocation.undoing {
        return undoing.follows_doubt;
    }
    let attempt = invocation
        .id
        .as_ref()
        .and_then(|id| path::owner_frame(&id.path))
        .map(|frame| frame.number);
    let is_retry = invocation.first_attempt != 0 && attempt != Some(invocation.first_attempt);
    is_retry && !invocation.is_key_unused
}

pub(crate) fn is_under_way(call: &Call) -> bool {
    call.started_at.is_some() && call.child.is_empty() && call.accepted_until.is_none() && call.item.is_none()
}

pub fn has_call_under_way(facts: &Facts, id: &CallId) -> bool {
    facts.get(&key::call(id)).is_some_and(is_under_way)
}

/// Whether the instance has work in hand that a restart must take up again.
pub fn is_busy(facts: &Facts) -> bool {
    let is_asking = |referral: &Referral| matches!(referral.stage(), Stage::Bidding | Stage::Offering | Stage::Working);
    facts.in_activations::<Call>().any(|(_, call)| is_under_way(call))
        || facts.get(key::REFERRAL).is_some_and(is_asking)
}

pub(crate) fn id_of(call: &Call) -> CallId {
    call.invocation
        .as_ref()
        .and_then(|invocation| invocation.id.clone())
        .unwrap_or_default()
}

impl Site<'_, '_> {
    pub(crate) fn invoked(&mut self, caller: &str, invocation: Invocation) {
        // A policy set is on the wrapper's node, and is not among the services that the tables name.
        let is_own = caller == self.plan.node
            && self.plan.front.is_some()
            && (!invocation.deployment.is_empty() || invocation.undoing.is_some());
        if !is_own && (!self.plan.services.contains(&invocation.service) || !invocation.deployment.is_empty()) {
            return self.break_down(&format!("a call of `{}`", invocation.service));
        }
        let follows_doubt = follows_doubt(&invocation);
        let call = Call {
            invocation: Some(invocation),
            caller: caller.into(),
            follows_doubt,
            ..Call::default()
        };
        if self.is_frozen() {
            self.store_call(call)
        } else {
            self.start_call(call)
        }
    }

    pub(crate) fn store_call(&mut self, call: Call) {
        let due = call.accepted_until;
        self.facts.put_due(key::call(&id_of(&call)), call, due);
    }

    pub(crate) fn start_call(&mut self, mut call: Call) {
        let Some(invocation) = &call.invocation else { return };
        (call.started_at, call.serial) = (Some(self.turn.now), self.turn.next_serial());
        let service = &invocation.service;
        let surroundings = self.turn.surroundings;
        let here = &self.plan.node;
        let user = &self.plan.wrapper_node;
        if !surroundings.allows(user, service) {
            let fault = Fault::new(
                "unavailable",
                format!("`{here}` no longer allows `{user}` to use `{service}`"),
            );
            return self.answer(call, Err(fault), None);
        }
        let pinned = Some(invocation.deployment.clone()).filter(|deployment| !deployment.is_empty());
        match pinned.or_else(|| surroundings.composite(service)) {
            Some(deployment) if deployment == BROADCAST => self.order(call),
            Some(deployment) => self.start_child(call, deployment),
            None if surroundings.is_community(service) => self.start_child(
                Call {
                    is_referred: true,
                    ..call
                },
                String::new(),
            ),
            None if !invocation.brief.is_empty()
                || (service == PEOPLE && surroundings.office().is_some_and(|it| !it.people().is_empty())) =>
            {
                self.open_item(call)
            }
            None => self.start_elementary(call),
        }
    }

    pub(crate) fn start_elementary(&mut self, call: Call) {
        let secret = call
            .invocation
            .as_ref()
            .and_then(|it| self.turn.surroundings.callback_secret(&it.service));
        self.order(Call {
            secret: secret.unwrap_or_default(),
            ..call
        });
    }

    pub(crate) fn order(&mut self, call: Call) {
        self.output
            .effects
            .extend(CallOrder::new(self.turn.instance, self.turn.header, &call).map(Effect::Call));
        self.store_call(call);
    }

    /// After a restart, for the calls under way that pass the test.
    pub fn repeat_calls(&mut self, is_wanted: impl Fn(&Call) -> bool) {
        let calls = self.facts.in_activations::<Call>().map(|(_, call)| call);
        let calls: Vec<Call> = calls
            .filter(|call| is_under_way(call) && is_wanted(call))
            .cloned()
            .collect();
        for call in calls {
            let call = Call {
                is_in_doubt: true,
                ..call
            };
            if let Some(order) = CallOrder::new(self.turn.instance, self.turn.header, &call) {
                self.output.effects.push(Effect::Call(CallOrder {
                    is_repeat: true,
                    ..order
                }));
            }
            self.store_call(call);
        }
    }

    /// Takes back a call that has been ordered and not made yet.
    pub(crate) fn hold_back(&mut self, call: Call) {
        self.output.effects.push(Effect::Abandon(id_of(&call)));
        self.store_call(Call {
            started_at: None,
            ..call
        });
    }

    pub fn call_news(&mut self, id: &CallId, news: CallNews) {
        let Some(call) = self.facts.take::<Call>(&key::call(id)) else {
            return;
        };
        match news {
            CallNews::Doubt => self.store_call(Call {
                is_in_doubt: true,
                ..call
            }),
            _ if call.notice.is_some() => {}
            CallNews::Ended(outcome) => {
                // A refusal is of one attempt, and says nothing of those before it.
                let outcome = outcome.map_err(|fault| Fault {
                    in_doubt: fault.in_doubt || call.is_in_doubt,
                    ..fault
                });
                if outcome
                    .as_ref()
                    .is_err_and(|fault| fault.in_doubt && fault.r#type == "unavailable")
                {
                    self.give_notice(&call, notice::Event::Cancel);
                }
                self.answer(call, outcome, None);
            }
            CallNews::Accepted(time) => self.store_call(Call {
                accepted_until: Some(self.turn.now.saturating_add_unsigned(time)),
                ..call
            }),
        }
    }

    /// `news` is from the child, if there is one.
    pub(crate) fn answer(&mut self, call: Call, outcome: Outcome, news: Option<&ChildNews>) {
        if let Some(parent) = &call.parent {
            return self.answer_referral(&call, parent, outcome);
        }
        let state = call
            .invocation
            .as_ref()
            .map(|invocation| invocation.state.clone())
            .unwrap_or_default();
        // The undo records are for each member by itself, and the fault is for the call as a whole.
        let of_last = outcome.clone();
        let has_doubts = news.is_some_and(|news| !news.doubts.is_empty());
        let outcome = outcome.map_err(|fault| {
            let in_doubt = fault.in_doubt || (has_doubts && fault.r#type == "unavailable");
            Fault {
                state: state.clone(),
                in_doubt,
                ..fault
            }
        });
        let status = if outcome.is_ok() {
            Status::Completed
        } else {
            Status::Failed
        };
        let execution = self.execution_of(&call, status, &outcome, news);
        let trace = self.entry_of(execution, Some(&call));
        let mut token = Token {
            trace,
            ..Token::default()
        };
        let flaw = self.record_call(&mut token, &call, &of_last, news);
        let result_bytes = outcome.as_ref().map_or(0, Bytes::len);
        let flaw = flaw.or_else(|| self.check_size("the result", result_bytes, &call.caller).err());
        let outcome = flaw.map_or(outcome, |fault| Err(self.trace_fault(&mut token, fault, &state)));
        let (result, fault) = match outcome {
            Ok(result) => (result, None),
            // The earlier call has its own undo record. The caller needs the doubt only to keep the key.
            Err(fault) => (
                Bytes::new(),
                Some(Fault {
                    in_doubt: fault.in_doubt || call.follows_doubt,
                    ..fault
                }),
            ),
        };
        let reply = Reply {
            id: Some(id_of(&call)),
            result,
            fault,
            trace: token.trace,
            ahead: token.ahead,
        };
        self.send(&call.caller, Message::Reply(reply));
    }

    /// Stops a call of an aborted activation. A child is cancelled, and remembered until it has ended.
    pub(crate) fn abandon(&mut self, call: Call, salvage: &mut Token) {
        if !call.child.is_empty() {
            if !call.abandoned {
                self.order_child(&call, if self.keeps_work { Order::Stop } else { Order::Cancel });
            }
            self.store_call(Call {
                abandoned: true,
                freezing: false,
                ..call
            });
            return self.answer_freeze();
        }
        let doubt = self.withdraw(&call);
        if let Some(parent) = &call.parent {
            let summary = Summary {
                fault: doubt,
                ..Summary::with_status(Status::Cancelled)
            };
            self.output.effects.push(tell_parent(
                parent,
                ChildNews {
                    summary: Some(summary),
                    ..ChildNews::default()
                },
            ));
        } else if call.started_at.is_some() {
            if let Some(doubt) = doubt {
                self.record_call(salvage, &call, &Err(doubt), None);
            }
            let execution = self.execution_of(&call, Status::Cancelled, &Ok(Bytes::new()), None);
            salvage.extend_trace(&self.entry_of(execution, Some(&call)));
        }
    }

    /// Gives a fault if the service may have done the work. A call that was ordered since the last commit is never made.
    pub(crate) fn withdraw(&mut self, call: &Call) -> Option<Fault> {
        call.started_at?;
        // Until a person has submitted the form, nothing has been done.
        if call.item.is_some() {
            self.withdraw_item(call);
            return None;
        }
        self.output.effects.push(Effect::Abandon(id_of(call)));
        (call.serial <= self.turn.released).then(|| {
            self.give_notice(call, notice::Event::Cancel);
            Fault {
                in_doubt: true,
                ..Fault::default()
            }
        })
    }

    pub(crate) fn execution_of(
        &mut self,
        call: &Call,
        status: Status,
        outcome: &Outcome,
        news: Option<&ChildNews>,
    ) -> Execution {
        let invocation = call.invocation.clone().unwrap_or_default();
        let work = if invocation.brief.is_empty() { "call" } else { "human" };
        let kind = if invocation.undoing.is_some() { "undo" } else { work };
        let child = news.and_then(|news| news.summary.as_ref());
        let route = news.and_then(|news| news.route.as_ref());
        let status = if news.is_some_and(|news| news.is_left_waiting) {
            Status::Running
        } else {
            status
        };
        Execution {
            service: format!("{}/{}", self.plan.node, invocation.service),
            key: name_of(&invocation, route),
            input: invocation.request,
            child: child
                .filter(|_| call.is_referred)
                .map_or(&call.child, |child| &child.id)
                .clone(),
            pauses: child.map(|child| child.pauses.clone()).unwrap_or_default(),
            member: route
                .and_then(|route| route.members.last())
                .cloned()
                .unwrap_or_default(),
            candidates: news.map(|news| news.candidates.clone()).unwrap_or_default(),
            ..self.execution(
                &invocation.state,
                kind,
                call.started_at.unwrap_or(self.turn.now),
                status,
                outcome,
            )
        }
    }
}
