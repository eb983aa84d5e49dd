//! A suspension is a hold on all that is in a state or an instance. It is no freeze, which would stop the handler's own worklets.
//! One that reaches other instances is passed on by the node, in a call, so that it is repeated after a crash.

use super::handlers::Onward;
use super::worklets::Errand;
use super::{edit_exception, exception_of};
use crate::key;
use crate::owner::Scope;
use crate::site::Site;
use bytes::Bytes;
use selfserv_language::rule_set::Reach;
use selfserv_proto::facts::{Call, Exception, Holding, Notice, Reaction, Waiter};
use selfserv_proto::flow::{CallId, Hold, Invocation, envelope::Message};
use serde::{Deserialize, Serialize};

/// Stands where an errand has its deployment. No node can have this name.
pub(crate) const BROADCAST: &str = "#instances";

/// What the node is to do to the other instances that a handler reaches.
#[derive(Debug, Serialize, Deserialize)]
pub struct Broadcast {
    /// `suspend`, `continue` or `remove`.
    pub order: String,
    /// All that run this service, or with none, the ancestors.
    pub service: Option<String>,
    pub suspension: String,
}

impl<'a> Site<'a, '_> {
    pub(super) fn broadcast(&self, order: &str, reach: Reach, exception: &Exception) -> Errand {
        let suspension = format!("{}-{}-{}", self.turn.instance, exception.number, reach.name());
        let broadcast = Broadcast {
            order: order.into(),
            service: (reach == Reach::All).then(|| self.plan.service.clone()),
            suspension,
        };
        (BROADCAST.into(), serde_json::json!(broadcast).to_string().into())
    }

    /// For a handler that has ended without its `continue`. Nobody waits for it.
    pub(crate) fn broadcast_aside(&mut self, request: Bytes) {
        let id = Some(CallId {
            path: vec![crate::long_work::NOTICES].into(),
            coordinator: 0,
            serial: self.turn.next_serial(),
        });
        let invocation = Invocation {
            id,
            service: BROADCAST.into(),
            deployment: BROADCAST.into(),
            request,
            ..Invocation::default()
        };
        self.order(Call {
            invocation: Some(invocation),
            notice: Some(Notice::default()),
            started_at: Some(self.turn.now),
            ..Call::default()
        });
    }

    fn hold_all(&mut self, prefix: Bytes, holding: Holding) -> u64 {
        let number = self.turn.next_serial();
        let nodes: Vec<String> = self.plan.front.iter().flat_map(|front| &front.nodes).cloned().collect();
        for node in &nodes {
            self.send(
                node,
                Message::Hold(Hold {
                    number,
                    prefix: prefix.clone(),
                    coordinators: Vec::new(),
                    is_total: true,
                }),
            );
        }
        self.facts.put(
            key::numbered(key::HOLDINGS.into(), number),
            Holding {
                number,
                nodes,
                ..holding
            },
        );
        number
    }

    pub(super) fn suspend_for(&mut self, scope: Scope<'a>, mut reaction: Reaction, reach: Reach) -> Onward<'a> {
        let exception = exception_of(&reaction).cloned().unwrap_or_default();
        if exception.suspended.contains_key(reach.name()) {
            return Some((scope, reaction));
        }
        let is_wide = matches!(reach, Reach::Ancestors | Reach::All);
        let continuation = if is_wide {
            self.broadcast("continue", reach, &exception).1
        } else {
            Bytes::new()
        };
        let owner = Some(Waiter {
            path: scope.token.path.clone(),
            coordinator: scope.id,
            ..Waiter::default()
        });
        let prefix = if reach == Reach::Item {
            scope.range().prefix
        } else {
            Bytes::new()
        };
        let number = self.hold_all(
            prefix,
            Holding {
                owner,
                continuation,
                ..Holding::default()
            },
        );
        edit_exception(&mut reaction, |exception| {
            _ = exception.suspended.insert(reach.name().into(), number)
        });
        if !is_wide {
            return Some((scope, reaction));
        }
        let errand = self.broadcast("suspend", reach, &exception);
        self.run_errands(scope, reaction, vec![errand]);
        None
    }

    /// It ends only what the same handler has suspended.
    pub(super) fn continue_for(&mut self, scope: Scope<'a>, mut reaction: Reaction, reach: Reach) -> Onward<'a> {
        let mut ended = Vec::new();
        // A wider `continue` ends the narrower suspensions too.
        let within = [Reach::Item, Reach::Instance]
            .into_iter()
            .filter(|_| reach != Reach::Item)
            .chain([reach]);
        edit_exception(&mut reaction, |exception| {
            ended.extend(within.filter_map(|it| exception.suspended.remove(it.name())))
        });
        for number in ended {
            if let Some(holding) = self.facts.take(&key::numbered(key::HOLDINGS.into(), number)) {
                self.end_holding(holding);
            }
        }
        Some((scope, reaction))
    }

    /// For another instance's handler.
    pub fn suspend(&mut self, suspension: String) {
        if self
            .facts
            .under::<Holding>(key::HOLDINGS)
            .all(|(_, holding)| holding.suspension != suspension)
        {
            self.hold_all(
                Bytes::new(),
                Holding {
                    suspension,
                    ..Holding::default()
                },
            );
        }
    }

    /// Ends one of those, or with no name, all.
    pub fn end_suspension(&mut self, suspension: Option<&str>) {
        let is_meant =
            |holding: &Holding| holding.owner.is_none() && suspension.is_none_or(|name| holding.suspension == name);
        let keys: Vec<_> = self
            .facts
            .under::<Holding>(key::HOLDINGS)
            .filter(|(_, it)| is_meant(it))
            .map(|(key, _)| key.clone())
            .collect();
        for key in keys.iter() {
            for holding in self.facts.take(key).into_iter() {
                self.end_holding(holding);
            }
        }
    }
}
