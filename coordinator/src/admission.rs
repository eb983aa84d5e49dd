//! Whether another node may send a message: only if the tables give it that part. The transport vouches for its name.

use crate::recovery::{is_reversal, reversal_key};
use crate::seal::{Word, is_warranted};
use crate::{Facts, key, path};
use selfserv_language::tables::{Plan, Port, Rights, Scope};
use selfserv_proto::facts::Reversal;
use selfserv_proto::flow::{
    Header, Notification, Reply, Sweep, UndoRecord, envelope::Message, notification, undo_record,
};

struct Sender<'a> {
    plan: &'a Plan,
    facts: &'a Facts,
    instance: &'a str,
    name: &'a str,
    rights: Option<&'a Rights>,
}

/// For a message between the nodes of one deployment. Gives the reason to refuse it.
pub fn admit(
    plan: &Plan,
    facts: &Facts,
    instance: &str,
    header: &Header,
    from: &str,
    message: &Message,
) -> Result<(), &'static str> {
    let sender = Sender {
        plan,
        facts,
        instance,
        name: from,
        rights: plan.rights.get(from),
    };
    let is_wrapper = from == plan.wrapper_node;
    if !is_wrapper && !facts.has(key::HEADER) && !is_warranted(plan, instance, Word::Started, &header.warrants) {
        return Err("the wrapper's node has not started that instance");
    }
    let takes_part = || plan.front.as_ref().is_some_and(|front| front.nodes.contains(from));
    let is_entitled = match message {
        Message::Notification(notification) => sender.may_notify(notification),
        Message::Escalation(escalation) => {
            let frame = escalation
                .token
                .as_ref()
                .and_then(|token| path::owner_frame(&token.path));
            let scope = frame.and_then(|frame| plan.scopes.get(&frame.scope));
            scope.is_some_and(|scope| scope.owner_node == plan.node && scope.hears.contains(from))
        }
        Message::Invocation(invocation) if invocation.undoing.is_some() => is_wrapper,
        Message::Invocation(invocation) => {
            let called = sender
                .rights
                .zip(invocation.id.as_ref())
                .and_then(|(rights, id)| rights.calls.get(&id.coordinator));
            called == Some(&invocation.service)
        }
        Message::Withdraw(id) => sender
            .rights
            .is_some_and(|rights| rights.calls.contains_key(&id.coordinator)),
        Message::Reply(reply) => sender.may_reply(reply),
        Message::Sweep(sweep) => sender.may_sweep(sweep),
        Message::Report(report) => {
            takes_part()
                && report
                    .undo_records
                    .iter()
                    .all(|undo_record| sender.may_record(undo_record))
        }
        Message::Stopped(_) | Message::Held(_) | Message::Breakdown(_) => takes_part(),
        Message::Freeze(_) | Message::Resume(_) | Message::Hold(_) | Message::Release(_) => is_wrapper,
        Message::StartChild(_)
        | Message::ControlChild(_)
        | Message::ChildNews(_)
        | Message::Offer(_)
        | Message::Acceptance(_) => false,
    };
    if is_entitled {
        Ok(())
    } else {
        Err("the tables do not name it as the sender of that")
    }
}

impl Sender<'_> {
    fn may_notify(&self, Notification { token, to, port }: &Notification) -> bool {
        let port = match port {
            Some(notification::Port::Edge(edge)) => Port::Edge(*edge),
            Some(notification::Port::Meet(_)) => Port::Meet,
            Some(notification::Port::Done(_)) => Port::Done,
            None => return false,
        };
        // An owner goes by the path, whatever the address.
        let ends = token
            .as_ref()
            .and_then(|token| path::owner_frame(&token.path))
            .map(|frame| frame.scope);
        self.rights.is_some_and(|rights| rights.notifies.contains(&(*to, port)))
            && (port != Port::Done || ends == Some(*to))
    }

    fn may_reply(&self, reply: &Reply) -> bool {
        let Some(id) = &reply.id else { return false };
        if !is_reversal(id) {
            let coordinator = self.plan.coordinators.get(&id.coordinator);
            return coordinator.is_some_and(|it| it.calls().any(|(provider, _)| provider == self.name));
        }
        let undo_record = self
            .facts
            .get::<Reversal>(&reversal_key(id.serial))
            .and_then(|reversal| reversal.undo_record.as_ref());
        match undo_record.and_then(|undo_record| undo_record.kind.as_ref()) {
            Some(
                undo_record::Kind::Undo(undo_record::Undo { provider, .. })
                | undo_record::Kind::Nested(undo_record::Nested { provider, .. }),
            ) => provider == self.name,
            // Nobody waits for it, and only its part of the trace is taken.
            _ => self
                .plan
                .front
                .as_ref()
                .is_some_and(|front| front.nodes.contains(self.name)),
        }
    }

    fn may_sweep(
        &self,
        Sweep {
            path,
            keeps_work,
            warrants,
            ..
        }: &Sweep,
    ) -> bool {
        let frame = path::frames(path).next_back().filter(|_| path::is_well_formed(path));
        let Some(Scope { owner_node, hears, .. }) = frame.and_then(|frame| self.plan.scopes.get(&frame.scope)) else {
            return false;
        };
        // A marker may overtake the owner's own, and then it begins the sweep here.
        let may_begin = || match *owner_node == self.plan.wrapper_node {
            true => is_warranted(
                self.plan,
                self.instance,
                Word::Swept {
                    path,
                    keeps_work: *keeps_work,
                },
                warrants,
            ),
            false => *owner_node != self.plan.node,
        };
        hears.contains(self.name) && (self.name == owner_node || self.facts.has(&key::fence(path)) || may_begin())
    }

    fn may_record(&self, undo_record: &UndoRecord) -> bool {
        match &undo_record.kind {
            Some(undo_record::Kind::Undo(undo)) => self
                .rights
                .is_some_and(|rights| rights.undos.contains(&(undo.provider.clone(), undo.service.clone()))),
            Some(undo_record::Kind::Nested(nested)) => nested.provider == self.name,
            Some(undo_record::Kind::Checkpoint(_)) | None => true,
        }
    }
}
