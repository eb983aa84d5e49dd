//! Inputs for which a partition has no instance yet, or no tables.

use selfserv_community::Market;
use selfserv_coordinator::{Facts, Turn, Word, warrants};
use selfserv_proto::flow::{Breakdown, Header, Held, Reply, Report, envelope::Message};
use selfserv_proto::trace::Fault;
use selfserv_wrapper::Input;

/// The header of an instance that this input may start. A community names a member, and not its tables. If that is
/// composite, it starts in its latest version.
pub(super) fn opening(mut header: Header, instance: &str, input: &Input, market: &dyn Market) -> Header {
    match input {
        Input::Message {
            from,
            message: Message::StartChild(_),
        } if *from != market.node() => header.client = (*from).into(),
        Input::Message {
            message: Message::StartChild(_),
            ..
        }
        | Input::Start(_) => {}
        _ => {
            return Header {
                client: String::new(),
                ..header
            };
        }
    }
    let latest = || {
        market
            .plan(&market.composite(&header.service)?)
            .filter(|plan| !plan.is_set())
    };
    match if header.deployment.is_empty() {
        latest()
    } else {
        market.plan(&header.deployment)
    } {
        Some(plan) => {
            let warrants = warrants(&plan, instance, Word::Started);
            header
                .secret_fields
                .extend(plan.front.iter().flat_map(|front| front.secret_fields.clone()));
            header.secret_fields.sort();
            header.secret_fields.dedup();
            Header {
                deployment: plan.deployment.clone(),
                service: String::new(),
                warrants,
                ..header
            }
        }
        None => header,
    }
}

pub(super) fn for_community(
    market: &dyn Market,
    facts: &mut Facts,
    turn: &mut Turn,
    input: Input,
) -> selfserv_wrapper::Output {
    let input = match input {
        Input::Message { from, message } => selfserv_community::Input::Message { from, message },
        Input::Call(id, news) => selfserv_community::Input::Call(id, news),
        Input::Wake | Input::Cleared(_) => selfserv_community::Input::Wake,
        Input::Restart => selfserv_community::Input::Restart,
        Input::Start(_) | Input::Command(_) => return Default::default(),
    };
    selfserv_wrapper::Output {
        effects: selfserv_community::handle(market, facts, turn, input),
        ..Default::default()
    }
}

/// A node whose data folder was made anew has no tables for instances that began before. It says so,
/// and answers whatever the wrapper waits for, so that the instance fails instead of hanging.
pub(super) fn without_tables(node: &str, turn: &Turn, input: Input) -> selfserv_wrapper::Output {
    let wrapper = &turn.header.wrapper;
    let message = format!(
        "the node `{node}` has lost the coordinators of a service that `{wrapper}` hosts: deploy it again there"
    );
    let answers = match input {
        _ if wrapper == node => Vec::new(),
        Input::Message {
            from,
            message: Message::Sweep(sweep),
        } => {
            let settled = Message::Report(Report {
                settled: sweep.path.clone(),
                ..Report::default()
            });
            [settled]
                .into_iter()
                .chain((from == wrapper).then_some(Message::Sweep(sweep)))
                .collect()
        }
        Input::Message {
            message: Message::Hold(hold),
            ..
        } => vec![Message::Held(Held { number: hold.number })],
        Input::Message {
            message: Message::Invocation(invocation),
            ..
        } if invocation.undoing.is_some() => {
            vec![Message::Reply(Reply {
                id: invocation.id,
                fault: Some(Fault::new("unavailable", message)),
                ..Reply::default()
            })]
        }
        Input::Message {
            message: Message::Resume(_) | Message::Release(_) | Message::Withdraw(_),
            ..
        } => Vec::new(),
        _ => vec![Message::Breakdown(Breakdown { message })],
    };
    let effects = answers
        .into_iter()
        .map(|answer| turn.address(wrapper, answer))
        .collect();
    selfserv_wrapper::Output {
        effects,
        ..Default::default()
    }
}
