//! A made-up month of a travel agency's instances, stored as a node stores them.

use anyhow::Result;
use prost::Message;
use selfserv_proto::trace::{Execution, Fault, Notified, Status, StatusChange, Summary, Trace, Update};
use selfserv_tracestore::Writer;
use serde_json::json;
use std::path::Path;

pub const START: i64 = 1_780_000_000_000;
pub const LENGTH: i64 = 30 * 86_400_000;
const BATCH: usize = 500;
const CALLS: [(&str, &str, i64); 5] = [
    ("book_flight", "airline/book", 400),
    ("book_hotel", "broker/hotels", 900),
    ("find_attractions", "tourism/search", 100),
    ("rent_car", "cars/rent", 300),
    ("pay", "bank/charge", 200),
];

/// What the reports must find.
#[derive(Default)]
pub struct Totals {
    pub calls: u64,
    pub faults: u64,
    pub unended: u64,
    pub long_freezes: u64,
}

pub fn id_of(number: u32) -> String {
    format!("{number:026}")
}

pub fn store(file: &Path, count: u32) -> Result<Totals> {
    let mut writer = Writer::open(file)?;
    let mut totals = Totals::default();
    let mut random = fastrand::Rng::with_seed(1);
    for first in (0..count).step_by(BATCH) {
        let numbers = (first..count).take(BATCH);
        let at = |number| START + LENGTH * i64::from(number) / i64::from(count);
        writer.store(
            &numbers
                .map(|number| instance(number, at(number), &mut random, &mut totals))
                .collect::<Vec<_>>(),
            &[],
        )?;
    }
    Ok(totals)
}

/// One call in 100 fails, and those before it are undone. One instance in 1,000 is frozen and then cancelled, and one in 2,000 runs on.
fn instance(number: u32, started_at: i64, random: &mut fastrand::Rng, totals: &mut Totals) -> Update {
    let mut trace = Trace::default();
    let mut now = started_at;
    let mut status = Status::Completed;
    let mut pauses = Vec::new();
    let mut before = "wrapper";
    for (serial, (state, service, longest)) in (0..).zip(CALLS) {
        let (state, service) = if state == "rent_car" && random.bool() {
            ("hire_bike", "bikes/hire")
        } else {
            (state, service)
        };
        let provider = service.split('/').next().unwrap_or_default();
        let since = now;
        now += 5 + random.i64(0..longest) * random.i64(0..longest) / longest;
        let mut call = Execution {
            provider: provider.into(),
            serial,
            state: state.into(),
            kind: "call".into(),
            service: service.into(),
            member: if provider == "broker" {
                format!("hotel{}/book", random.u8(..20))
            } else {
                String::new()
            },
            input: json!({"order": number, "nights": 3}).to_string().into(),
            output: json!({"reference": random.u32(..)}).to_string().into(),
            key: format!("{serial}-1"),
            ..Execution::default()
        };
        if random.u8(..100) == 0 {
            (status, call.fault) = (
                Status::Failed,
                Some(Fault::new(["sold_out", "unavailable"][random.usize(..2)], "no")),
            );
        } else if serial == 1 && number.is_multiple_of(1000) {
            pauses.push(StatusChange {
                status: Status::Frozen.into(),
                at: now,
            });
            (status, now, call.pauses) = (Status::Cancelled, now + 3_600_000, pauses.clone());
            totals.long_freezes += 1;
        }
        trace.executions.push(Execution {
            status: status.into(),
            started_at: since,
            ended_at: now,
            ..call
        });
        let from_state = std::mem::replace(&mut before, state).into();
        let to_state = state.into();
        trace.notifications.push(Notified {
            from_node: "home".into(),
            serial,
            from_state,
            to_state,
            to_node: provider.into(),
            at: since,
        });
        totals.calls += 1;
        if status != Status::Completed {
            break;
        }
    }
    let fault = trace.executions.last().and_then(|call| call.fault.clone());
    totals.faults += u64::from(fault.is_some());
    for done in trace
        .executions
        .clone()
        .into_iter()
        .rev()
        .skip(1)
        .filter(|_| status != Status::Completed)
    {
        now += 50;
        trace.executions.push(Execution {
            kind: "undo".into(),
            serial: done.serial + 10,
            started_at: now - 50,
            ended_at: now,
            ..done
        });
    }
    if status == Status::Completed && number % 2000 == 1 {
        (status, totals.unended) = (Status::Running, totals.unended + 1);
    }
    let service = if number % 5000 == 7 {
        "rare"
    } else {
        ["travel", "business"][random.usize(..2)]
    };
    let input = json!({"order": number, "customer": format!("c{}", random.u32(..50_000)), "trip": {"city": format!("city{}", random.u8(..200)), "nights": 3}});
    let summary = Summary {
        id: id_of(number),
        service: service.into(),
        version: 1,
        status: status.into(),
        ended_at: status.has_ended().then_some(now),
        started_at,
        pauses,
        fault,
        ..Summary::default()
    };
    Update {
        instance: id_of(number),
        summary: Some(summary),
        input: input.to_string().into(),
        trace: trace.encode_to_vec().into(),
        ..Update::default()
    }
}
