//! Aborts an activation across nodes.
//!
//! The owner moves on at once. Each node of the scope removes what it holds, puts up a fence against
//! tokens still on their way, and sends a marker to every node that it might have sent one to. Links
//! keep order, so when a node has all its markers nothing more can come, and its fence goes.

use crate::seal::{Word, warrants};
use crate::site::{Site, activation_of};
use crate::token::{TokenExt, merge_marks};
use crate::{key, path};
use bytes::Bytes;
use selfserv_language::tables::Scope;
use selfserv_proto::facts::{Call, Fence, fact};
use selfserv_proto::flow::{Report, Sweep, Token, envelope::Message};
use selfserv_proto::trace::Status;

impl<'a> Site<'a, '_> {
    /// Starts a sweep, at the owner. Its token gets the parts of the trace that were here.
    pub(crate) fn sweep(&mut self, owner: &mut Token, path: Bytes) {
        let warrants = warrants(
            self.plan,
            self.turn.instance,
            Word::Swept {
                path: &path,
                keeps_work: self.keeps_work,
            },
        );
        let Some(fence) = self.put_up_fence(owner, path, warrants) else {
            return;
        };
        if !self.is_clear(&fence) {
            let keepers = self
                .scope_of(&fence.path)
                .into_iter()
                .flat_map(|scope| &scope.keepers)
                .cloned()
                .collect();
            self.report(
                owner,
                Report {
                    sweeps: 1,
                    swept: fence.path.clone(),
                    keepers,
                    ..Report::default()
                },
            );
            let fence = self.settle(fence);
            self.facts.put(key::fence(&fence.path), fence);
        }
    }

    pub(crate) fn swept(&mut self, from: &str, sweep: Sweep) {
        let known = self.facts.take::<Fence>(&key::fence(&sweep.path));
        let Some(mut fence) = known.or_else(|| {
            let mut salvage = Token::default();
            self.keeps_work = sweep.keeps_work;
            let fence = self.put_up_fence(&mut salvage, sweep.path, sweep.warrants);
            self.keeps_work = false;
            self.report_trace(&mut salvage);
            fence
        }) else {
            return;
        };
        fence.awaiting.retain(|node| node != from);
        merge_marks(&mut fence.ahead, sweep.ahead);
        let fence = self.settle(fence);
        self.facts.put(key::fence(&fence.path), fence);
        self.take_down_clear_fences();
    }

    fn scope_of(&self, path: &[u8]) -> Option<&'a Scope> {
        self.plan.scopes.get(
            &path::frames(path)
                .next_back()
                .filter(|_| path::is_well_formed(path))?
                .scope,
        )
    }

    fn put_up_fence(&mut self, salvage: &mut Token, path: Bytes, warrants: Vec<u64>) -> Option<Fence> {
        let scope = self.scope_of(&path)?;
        self.remove_everything_in(&path, salvage);
        // The marker to the owner comes last, and means that this node is done.
        for node in scope.tells.iter().filter(|node| **node != scope.owner_node) {
            self.send(
                node,
                Message::Sweep(Sweep {
                    path: path.clone(),
                    ahead: Vec::new(),
                    keeps_work: self.keeps_work,
                    warrants: warrants.clone(),
                }),
            );
        }
        let is_unsettled = scope.keepers.contains(&self.plan.node);
        Some(Fence {
            path,
            awaiting: scope.hears.iter().cloned().collect(),
            ahead: Vec::new(),
            is_unsettled,
        })
    }

    /// Behind a fence no undo record can be done once nested instances have ended, whichever markers are missing.
    /// So undoing never waits for a node that can have nothing to undo.
    fn settle(&mut self, mut fence: Fence) -> Fence {
        if fence.is_unsettled && self.facts.under::<Call>(&fence.path).next().is_none() {
            fence.is_unsettled = false;
            self.report(
                &mut Token::default(),
                Report {
                    settled: fence.path.clone(),
                    ..Report::default()
                },
            );
        }
        fence
    }

    /// For when a nested instance of an aborted activation has ended.
    pub(crate) fn review_fences(&mut self) {
        for key in self.facts.keys_under(key::FENCES) {
            if let Some(fence) = self.facts.take::<Fence>(&key) {
                let fence = self.settle(fence);
                self.facts.put(key, fence);
            }
        }
        self.take_down_clear_fences();
    }

    fn remove_everything_in(&mut self, path: &[u8], salvage: &mut Token) {
        let is_inside = |message: &Message| activation_of(message).is_some_and(|inner| inner.starts_with(path));
        let (inside, others) = std::mem::take(&mut self.local).into_iter().partition(is_inside);
        self.local = others;
        for message in inside {
            salvage.take_trace_of(&mut remains(message));
        }
        self.startable.retain(|(inner, _)| !inner.starts_with(path));
        for key in self.facts.keys_under(path) {
            let token = match self.facts.take_any(&key) {
                Some(fact::Kind::Waiting(waiting)) => waiting.token,
                Some(fact::Kind::Meeting(meeting)) => meeting.token,
                Some(fact::Kind::Progress(progress)) => progress.token,
                Some(fact::Kind::LateMessage(late)) => late.envelope.and_then(|it| it.message).map(remains),
                Some(fact::Kind::Visit(visit)) if visit.token.is_some() => {
                    self.trace_visit(salvage, &visit, Status::Cancelled, &Ok(Bytes::new()));
                    visit.token
                }
                Some(fact::Kind::Call(call)) => {
                    self.abandon(call, salvage);
                    None
                }
                _ => None,
            };
            salvage.take_trace_of(&mut token.unwrap_or_default());
            self.send_trace_ahead_if_large(salvage);
        }
        self.release_locks_in(path);
    }

    pub(crate) fn is_fenced(&self, path: &[u8]) -> bool {
        self.facts.first_under(key::FENCES).is_some()
            && path::frames(path).any(|frame| self.facts.has(&key::fence(frame.path)))
    }

    /// A message for an activation that has ended. Only its trace still matters.
    pub(crate) fn drop_void(&mut self, message: Message) {
        self.report_trace(&mut remains(message));
    }

    /// Whether all markers have come and all nested instances have ended.
    fn is_clear(&self, fence: &Fence) -> bool {
        fence.awaiting.is_empty() && self.facts.under::<Call>(&fence.path).next().is_none()
    }

    fn take_down_clear_fences(&mut self) {
        let clear = self
            .facts
            .under::<Fence>(key::FENCES)
            .filter(|(_, fence)| self.is_clear(fence));
        for key in clear.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            let Some(Fence { path, ahead, .. }) = self.facts.take(&key) else {
                continue;
            };
            let Some(scope) = self.scope_of(&path) else { continue };
            let mut marks = Token {
                ahead,
                ..Token::default()
            };
            if scope.owner_node == self.plan.node {
                self.report(
                    &mut marks,
                    Report {
                        sweeps: -1,
                        ..Report::default()
                    },
                );
                continue;
            }
            // Reports and markers keep their order only when they share a link.
            if scope.owner_node != self.plan.wrapper_node {
                self.report(&mut marks, Report::default());
            }
            self.send(
                &scope.owner_node,
                Message::Sweep(Sweep {
                    path,
                    ahead: marks.ahead,
                    ..Sweep::default()
                }),
            );
        }
    }
}

/// A token with the partial trace of a void message.
fn remains(message: Message) -> Token {
    match message {
        Message::Notification(notification) => notification.token.unwrap_or_default(),
        Message::Escalation(escalation) => escalation.token.unwrap_or_default(),
        Message::Reply(reply) => Token {
            trace: reply.trace,
            ahead: reply.ahead,
            ..Token::default()
        },
        _ => Token::default(),
    }
}
