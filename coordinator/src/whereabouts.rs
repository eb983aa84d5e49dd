//! Where an instance is on this node, read from its facts.

use crate::{Facts, key, open_incidents};
use selfserv_language::tables::{Coordinator, Plan, QueueId, Trigger, WRAPPER, Work};
use selfserv_proto::facts::{Activation, Call, Holding, Meeting, Progress, Seed, Visit, Waiting};
use selfserv_proto::flow::{Header, Hold};
use selfserv_proto::trace::{Presence, Whereabouts};
use std::collections::{BTreeMap, BTreeSet};

/// Of each kind, so that asking costs a partition little.
const MAX_FACTS: usize = 20_000;
const MAX_TRACE_BYTES: usize = 256 << 10;

#[derive(Default)]
struct Presences(BTreeMap<(String, &'static str), Presence>);

impl Presences {
    fn add(&mut self, state: &str, activity: &'static str, since: Option<i64>, until: Option<i64>) -> &mut Presence {
        let new = || Presence {
            state: state.into(),
            activity: activity.into(),
            ..Presence::default()
        };
        let presence = self.0.entry((state.into(), activity)).or_insert_with(new);
        presence.since = presence.since.into_iter().chain(since).min();
        presence.until = presence.until.into_iter().chain(until).min();
        presence.count += 1;
        presence
    }
}

pub fn whereabouts(plan: &Plan, header: &Header, facts: &Facts) -> Whereabouts {
    let mut presences = Presences::default();
    let is_frozen = facts.has(key::FROZEN);
    let visits = || facts.in_activations::<Visit>().take(MAX_FACTS);
    let waiting = || facts.in_activations::<Waiting>().take(MAX_FACTS);
    for (key, visit) in visits().filter(|(_, visit)| visit.token.is_some() && visit.coordinator != WRAPPER) {
        let Some(Coordinator { state, work, .. }) = plan.coordinators.get(&visit.coordinator) else {
            continue;
        };
        let activity = match work {
            // The provider tells of the call itself.
            Work::Call { .. } | Work::Consult => continue,
            Work::Wait(_) => "waiting",
            Work::Receive { .. } => "receiving",
            Work::Rewind { .. } => "undoing",
            _ => "active",
        };
        presences.add(state, activity, Some(visit.started_at), facts.due(key));
    }
    let (mut takers, mut triggered) = (BTreeMap::<QueueId, Vec<_>>::new(), BTreeSet::new());
    for (id, coordinator) in &plan.coordinators {
        for queue in &coordinator.entry.inputs {
            takers.entry(*queue).or_default().push((*id, coordinator));
        }
    }
    for (key, Waiting { token, since }) in waiting() {
        for (id, taker) in key::queue_of(key)
            .and_then(|queue| takers.get(&queue))
            .into_iter()
            .flatten()
        {
            // A state has a nudge once it lacks nothing but its trigger.
            let nudge = key::nudge(token.as_ref().map_or(&[], |token| &token.path), *id);
            let (activity, until) = match taker.entry.trigger.as_ref().filter(|_| facts.has(&nudge)) {
                Some(_) if !triggered.insert(nudge.clone()) => continue,
                Some(Trigger::Signal { .. }) => ("receiving", None),
                // Its node tells of the item.
                Some(Trigger::Person { .. }) => continue,
                Some(Trigger::Time(_)) => ("waiting", facts.due(&nudge)),
                None => (if is_frozen { "held" } else { "queued" }, None),
            };
            presences.add(&taker.state, activity, Some(*since), until);
        }
    }
    for (_, call) in facts
        .in_activations::<Call>()
        .take(MAX_FACTS)
        .filter(|(_, call)| call.notice.is_none())
    {
        let Some(invocation) = &call.invocation else { continue };
        let activity = match call.started_at {
            None => "held",
            Some(_) if invocation.undoing.is_some() || call.abandoned => "undoing",
            Some(_) if call.item.is_some() => "human",
            Some(_) => "calling",
        };
        let presence = presences.add(&invocation.state, activity, call.started_at, call.accepted_until);
        if !call.is_referred {
            presence.child.clone_from(&call.child);
        }
    }
    for incident in open_incidents(facts).take(MAX_FACTS) {
        presences.add(&incident.state, "incident", Some(incident.opened_at), None);
    }
    for (_, Holding { number, owner, .. }) in facts.under::<Holding>(key::HOLDINGS).take(MAX_FACTS) {
        let Some(hold) = facts
            .get::<Hold>(&key::numbered(key::HOLDS.into(), *number))
            .filter(|it| it.is_total)
        else {
            continue;
        };
        let id = owner
            .as_ref()
            .filter(|_| !hold.prefix.is_empty())
            .map_or(WRAPPER, |owner| owner.coordinator);
        if let Some(it) = plan.coordinators.get(&id) {
            _ = presences.add(&it.state, "suspended", None, None);
        }
    }
    let tokens = (visits().map(|(_, it)| &it.token))
        .chain(waiting().map(|(_, it)| &it.token))
        .chain(facts.in_activations::<Meeting>().map(|(_, it)| &it.token))
        .chain(facts.in_activations::<Activation>().map(|(_, it)| &it.finished))
        .chain(facts.in_activations::<Seed>().map(|(_, it)| &it.token))
        .chain(facts.in_activations::<Progress>().map(|(_, it)| &it.token));
    let mut trace = Vec::new();
    for token in tokens.flatten().filter(|token| token.trace.len() <= MAX_TRACE_BYTES) {
        if trace.len() >= MAX_TRACE_BYTES {
            break;
        }
        trace.extend_from_slice(&token.trace);
    }
    Whereabouts {
        deployment: header.deployment.clone(),
        wrapper: header.wrapper.clone(),
        has_secrets: !header.secret_fields.is_empty(),
        presences: presences.0.into_values().collect(),
        trace: trace.into(),
    }
}
