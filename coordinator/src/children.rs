//! Calls whose work is an instance of its own: a nested composite service, or a community's referral.

use crate::provider::{id_of, key_of};
use crate::site::{Effect, Site};
use crate::{id, key};
use bytes::Bytes;
use selfserv_proto::facts::Call;
use selfserv_proto::flow::{ChildNews, ControlChild, Header, Parent, StartChild, Token};
use selfserv_proto::flow::{control_child::Order, envelope::Message};
use selfserv_proto::trace::{Fault, Status, Summary};

/// How deep composite services may be nested in each other.
const MAX_DEPTH: u32 = 64;

pub fn tell_parent(parent: &Parent, news: ChildNews) -> Effect {
    let news = Message::ChildNews(ChildNews {
        call: parent.call.clone(),
        ..news
    });
    Effect::send(&parent.node, &parent.instance, None, news)
}

/// What a node says of a child that it does not know. One that has ended has said so already, and the
/// parent ignores this. So it counts only if the node's data has been lost.
pub fn answer_for_lost_child(node: &str, child: &str, control: &ControlChild) -> Option<Effect> {
    let message = format!("`{node}` has lost what it knew of {child}");
    let outcome = match control.order() {
        Order::Resume | Order::Forget | Order::Revoke => return None,
        Order::UndoPastFailure => Ok(Bytes::new()),
        _ => Err(Fault {
            in_doubt: true,
            ..Fault::new("unavailable", message)
        }),
    };
    Some(tell_parent(
        control.parent.as_ref()?,
        ChildNews {
            summary: Some(Summary::of(outcome)),
            ..ChildNews::default()
        },
    ))
}

impl Site<'_, '_> {
    /// A referral has no deployment.
    pub(crate) fn start_child(&mut self, mut call: Call, deployment: String) {
        let Some(invocation) = &call.invocation else { return };
        if self.turn.header.depth >= MAX_DEPTH {
            let message = format!("composite services are nested more than {MAX_DEPTH} deep");
            return self.answer(call, Err(Fault::new("too_large", message)), None);
        }
        let node = self.plan.node.clone();
        let instance = self.turn.instance;
        let parent = Some(Parent {
            node: node.clone(),
            instance: instance.into(),
            call: Some(id_of(&call)),
        });
        let message = match invocation.undoing.as_ref().filter(|undoing| !undoing.nested.is_empty()) {
            Some(undoing) => {
                call.child.clone_from(&undoing.nested);
                let order = if undoing.skips_failure {
                    Order::UndoPastFailure
                } else {
                    Order::Undo
                };
                Message::ControlChild(ControlChild {
                    order: order.into(),
                    parent,
                })
            }
            None => {
                call.child = id::child(instance, &node, call.serial, self.turn.now);
                Message::StartChild(StartChild {
                    parent,
                    caller: instance.into(),
                    input: invocation.request.clone(),
                    keeps_undo_log: self.plan.has_undo_log && invocation.undoing.is_none(),
                    idempotency_key: if call.is_referred {
                        key_of(instance, &call)
                    } else {
                        String::new()
                    },
                    undoing: invocation.undoing.clone(),
                    via: Vec::new(),
                    secrets: invocation.secrets.clone(),
                    follows_doubt: call.follows_doubt,
                })
            }
        };
        let service = if call.is_referred {
            invocation.service.clone()
        } else {
            String::new()
        };
        let Header {
            depth,
            trace_id,
            is_unsampled,
            secret_fields,
            ..
        } = self.turn.header;
        let header = Header {
            deployment,
            service,
            wrapper: node,
            depth: depth + 1,
            trace_id: trace_id.clone(),
            parent_span: crate::span::of_call(instance, &call),
            is_unsampled: *is_unsampled,
            client: self.plan.wrapper_node.clone(),
            warrants: Vec::new(),
            secret_fields: secret_fields.clone(),
        };
        self.tell_child(&call, Some(header), message);
        self.store_call(call);
    }

    fn tell_child(&mut self, call: &Call, header: Option<Header>, message: Message) {
        self.output
            .effects
            .push(Effect::send(&self.plan.node, &call.child, header, message));
    }

    pub(crate) fn order_child(&mut self, call: &Call, order: Order) {
        self.tell_child(
            call,
            None,
            Message::ControlChild(ControlChild {
                order: order.into(),
                parent: None,
            }),
        );
    }

    pub(crate) fn child_news(&mut self, news: ChildNews) {
        let (Some(id), Some(child)) = (&news.call, &news.summary) else {
            return;
        };
        let Some(call) = self.facts.take::<Call>(&key::call(id)) else {
            return;
        };
        // A referral says what is in doubt. Whatever was in doubt inside a nested instance has been undone there.
        let in_doubt = match call.is_referred {
            true => child.fault.as_ref().is_some_and(|fault| fault.in_doubt),
            false => call.abandoned && child.status() == Status::Cancelled,
        };
        let outcome = match child.status() {
            Status::Running | Status::Frozen => None,
            Status::Completed => Some(Ok(child.output.clone())),
            Status::Failed => Some(Err(Fault {
                in_doubt,
                ..child.fault.clone().unwrap_or_default()
            })),
            Status::Cancelled => {
                let message = format!("the nested instance {} was cancelled", child.id);
                // With no doubt, a referral has given the work to nobody, and has learnt nothing of earlier attempts.
                let kind = if call.is_referred && call.abandoned {
                    "unavailable"
                } else {
                    "cancelled"
                };
                Some(Err(Fault {
                    in_doubt,
                    ..Fault::new(kind, message)
                }))
            }
        };
        match outcome {
            None => self.store_call(Call {
                freezing: false,
                ..call
            }),
            Some(outcome) if call.abandoned => {
                let mut execution = self.execution_of(&call, child.status(), &outcome, Some(&news));
                execution.fault.take_if(|_| child.status() == Status::Cancelled);
                let mut token = Token {
                    trace: self.entry_of(execution, Some(&call)),
                    ..Token::default()
                };
                self.record_call(&mut token, &call, &outcome, Some(&news));
                self.report_trace(&mut token);
                self.review_fences();
            }
            Some(outcome) => self.answer(call, outcome, Some(&news)),
        }
        self.answer_freeze();
    }
}
