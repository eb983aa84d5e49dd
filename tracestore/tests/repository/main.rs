mod exporting;
mod listing;
mod reports;
mod storing;

use prost::Message;
use selfserv_proto::trace::{Execution, Fault, Notified, Status, StatusChange, Summary, Trace, Update};
use selfserv_tracestore::{Arguments, Constituent, QueryError, Reader, Writer};
use serde_json::{Value, json};
use std::time::Duration;
use tempfile::TempDir;

const NOW: i64 = 100_000_000;

struct Repository {
    folder: TempDir,
    writer: Writer,
    constituents: Vec<Constituent>,
}

/// `query` is as in a URL, with nothing escaped.
fn arguments(query: &str) -> Arguments {
    let pairs = query.split('&').filter_map(|pair| pair.split_once('='));
    Arguments {
        pairs: pairs.map(|(name, value)| (name.into(), value.into())).collect(),
        now: NOW,
    }
}

impl Repository {
    fn of(updates: &[Update]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut writer = Writer::open(&folder.path().join("traces")).unwrap();
        writer.store(updates, &[]).unwrap();
        Self {
            folder,
            writer,
            constituents: Vec::new(),
        }
    }

    fn reader(&self) -> Reader {
        Reader::open(&self.folder.path().join("traces")).unwrap()
    }

    fn sql(&self, sql: &str) -> Value {
        json!(self.reader().query(sql, Duration::from_secs(60)).unwrap().rows)
    }

    fn try_report(&self, name: &str, query: &str) -> Result<Value, QueryError> {
        let (answer, _) = self
            .reader()
            .report(name, arguments(query), &self.constituents, Duration::from_secs(60))?;
        assert!(answer.rows.iter().all(|row| row.len() == answer.columns.len()));
        Ok(json!(answer.rows))
    }

    fn report(&self, name: &str, query: &str) -> Value {
        self.try_report(name, query).unwrap()
    }
}

/// Each status with the time from which it held. The first is `running`.
type History<'a> = &'a [(Status, i64)];

fn summary(id: &str, service: &str, history: History) -> Summary {
    let (status, last_change) = history[history.len() - 1];
    let pauses = history[1..].iter().filter(|(status, _)| !status.has_ended());
    Summary {
        id: id.into(),
        service: service.into(),
        version: 1,
        status: status.into(),
        started_at: history[0].1,
        ended_at: status.has_ended().then_some(last_change),
        pauses: pauses
            .map(|(status, at)| StatusChange {
                status: (*status).into(),
                at: *at,
            })
            .collect(),
        ..Summary::default()
    }
}

fn execution(state: &str, service: &str, history: History) -> Execution {
    let Summary {
        status,
        started_at,
        ended_at,
        pauses,
        ..
    } = summary("", "", history);
    Execution {
        provider: service.split('/').next().unwrap().into(),
        state: state.into(),
        kind: "call".into(),
        service: service.into(),
        fault: (status == Status::Failed as i32).then(|| Fault::new("refused", "")),
        ended_at: ended_at.unwrap(),
        status,
        started_at,
        pauses,
        ..Execution::default()
    }
}

/// `notified` has pairs of states, as in `a>b b>c`.
fn update(summary: Summary, input: &str, executions: Vec<Execution>, notified: &str) -> Update {
    let executions = (0..)
        .zip(executions)
        .map(|(serial, execution)| Execution { serial, ..execution })
        .collect();
    let edges = (0..).zip(notified.split(' ').filter_map(|edge| edge.split_once('>')));
    let notification = |(serial, (from, to)): (u64, (&str, &str))| Notified {
        serial,
        from_state: from.into(),
        to_state: to.into(),
        ..Notified::default()
    };
    let trace = Trace {
        executions,
        notifications: edges.map(notification).collect(),
        ..Trace::default()
    };
    let input = input.to_owned().into();
    let trace = trace.encode_to_vec().into();
    Update {
        instance: summary.id.clone(),
        summary: Some(summary),
        input,
        trace,
        ..Update::default()
    }
}
