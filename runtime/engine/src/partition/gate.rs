//! Decides whether another node's message is taken at all. Within a deployment the tables say who may send what.
//! Outside one, a child answers only to the node that started it.

use selfserv_community::Market;
use selfserv_coordinator::{Facts, admit, id, key};
use selfserv_proto::flow::{Header, Parent, envelope::Message};

/// Gives the reason to refuse it.
pub(super) fn check(
    market: &dyn Market,
    facts: &Facts,
    (instance, given): (&str, Option<&Header>),
    from: &str,
    message: &Message,
) -> Result<(), &'static str> {
    let stored = facts.get::<Header>(key::HEADER);
    let require = |holds: bool, reason| if holds { Ok(()) } else { Err(reason) };
    let is_senders = |parent: &Option<Parent>| parent.as_ref().is_none_or(|parent| parent.node == from);
    let is_client = stored.is_none_or(|stored| stored.client == from);
    let has_no_tables = [given, stored]
        .into_iter()
        .flatten()
        .all(|header| header.deployment.is_empty());
    match message {
        Message::StartChild(start) => {
            let header = given.filter(|header| has_no_tables && stored.is_none() && header.wrapper == market.node());
            let header = header.ok_or("it can start a child only by the name of a service")?;
            // So that no node can choose an id which an instance of another's would get.
            let is_derived = start.parent.as_ref().is_some_and(|parent| {
                parent.node == from
                    && id::is_child(
                        instance,
                        &parent.instance,
                        from,
                        parent.call.as_ref().map_or(0, |call| call.serial),
                    )
            });
            require(is_derived, "that child is not its own")?;
            require(
                market.allows(from, &header.service),
                "it is not allowed to use that service",
            )
        }
        Message::ControlChild(control) => require(
            is_client && is_senders(&control.parent) && (stored.is_some() || has_no_tables),
            "that child is not its own",
        ),
        // A referral itself checks whom it has asked.
        Message::ChildNews(_) | Message::Acceptance(_) => require(
            has_no_tables && (is_client || facts.has(key::REFERRAL)),
            "nothing has been asked of it",
        ),
        Message::Offer(_) => require(has_no_tables, "that instance takes no offers"),
        _ => {
            let given = given.filter(|given| stored.is_none_or(|stored| stored.deployment == given.deployment));
            let given = given
                .filter(|it| !it.deployment.is_empty())
                .ok_or("that instance belongs to another deployment")?;
            match market.plan(&given.deployment) {
                Some(plan) if plan.wrapper_node == given.wrapper => admit(&plan, facts, instance, given, from, message),
                // It is answered with a breakdown, which the wrapper's node judges.
                None if market.knows(&given.wrapper) => Ok(()),
                _ => Err("it names the wrong node as the wrapper's"),
            }
        }
    }
}
