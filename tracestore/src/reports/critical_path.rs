//! The chain of work that an instance's end had to wait for. It is followed backwards: before each execution comes
//! the last to end among those that could have led to it, as the instance's notifications show.

use super::interruptions::{SKEW_MS, STOPPING_MS, Timeouts};
use super::{Request, Rows, cell, ratio};
use crate::QueryError;
use rusqlite::{Connection, OptionalExtension};
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};

struct Work {
    state: String,
    kind: String,
    service: Option<String>,
    provider: String,
    status: String,
    started_at: i64,
    ended_at: i64,
    /// When a timeout or a rule interrupted it. What follows waited until then, and not for it to stop.
    stopped_at: Option<i64>,
}

impl Work {
    /// Nobody is notified of an undo or a timeout.
    fn is_recovery(&self) -> bool {
        self.kind == "undo" || self.kind == "fault"
    }

    /// Interrupted work notifies nobody either.
    fn lists(&self) -> impl Iterator<Item = &str> {
        let own = if self.is_recovery() { RECOVERY } else { &self.state };
        [ALL, own].into_iter().chain(self.stopped_at.map(|_| RECOVERY))
    }

    fn end(&self, index: usize) -> End {
        (self.stopped_at.unwrap_or(self.ended_at), self.started_at, index)
    }
}

/// Orders executions by their ends. The last part is the index.
type End = (i64, i64, usize);

/// No state has these names.
const ALL: &str = "";
const RECOVERY: &str = " ";

struct Trail<'a> {
    senders: BTreeMap<String, Vec<String>>,
    /// Those that are not on the path yet, by state.
    unused: BTreeMap<&'a str, BTreeSet<End>>,
}

impl Trail<'_> {
    /// The states with work that notify this one, directly or through states with none. A state may follow itself.
    fn leading_to<'s>(&'s self, state: &'s str) -> BTreeSet<&'s str> {
        let mut seen = BTreeSet::from([state]);
        let mut open = vec![state];
        while let Some(state) = open.pop() {
            let senders = self.senders.get(state).into_iter().flatten().map(String::as_str);
            open.extend(senders.filter(|sender| seen.insert(*sender) && !self.unused.contains_key(sender)));
        }
        seen
    }

    fn last_among(&self, lists: &BTreeSet<&str>, by: i64) -> Option<usize> {
        let last_of = |list: &&str| self.unused.get(*list)?.range(..=(by, i64::MAX, usize::MAX)).next_back();
        lists.iter().filter_map(last_of).max().map(|(.., index)| *index)
    }

    fn before(&self, work: &Work) -> Option<usize> {
        if work.is_recovery() {
            return self.last_among(&[ALL].into(), work.started_at);
        }
        let mut lists = self.leading_to(&work.state);
        let senders = self.senders.get(&work.state);
        // An owner may have waited for undos, as before a retry.
        let is_owner = |sender: &String| *sender == work.state || !self.unused.contains_key(sender.as_str());
        if senders.is_none_or(|senders| senders.iter().any(is_owner)) {
            lists.insert(RECOVERY);
            return self.last_among(&lists, work.started_at);
        }
        self.last_among(&lists, work.started_at).or_else(|| {
            lists.remove(work.state.as_str());
            self.last_among(&lists, work.started_at.saturating_add(SKEW_MS))
        })
    }
}

/// Ties cancelled work to the timeout, timer or signal that interrupted its state, or a scope around it.
fn find_interruptions(connection: &Connection, instance: i64, works: &mut [Work]) -> rusqlite::Result<()> {
    let mut select = connection.prepare(
        "SELECT state, kind = 'fault', ended_at FROM execution_rows WHERE instance = ?
         AND (kind = 'fault' AND fault ->> 'type' = 'timeout' OR kind = 'rule' AND fault IS NULL) ORDER BY ended_at",
    )?;
    let events: Vec<(String, bool, i64)> = select
        .query_map([instance], |row| row.try_into())?
        .collect::<Result<_, _>>()?;
    let timeouts: Timeouts = events
        .iter()
        .filter(|event| event.1)
        .map(|(state, _, at)| (state.as_str(), *at))
        .collect();
    let basic: BTreeSet<String> = works
        .iter()
        .filter(|it| !it.is_recovery())
        .map(|it| it.state.clone())
        .collect();
    let (of_basic, of_scopes): (Vec<_>, Vec<_>) = events.iter().partition(|(state, ..)| basic.contains(state));
    let of_basic: BTreeSet<(&str, i64)> = of_basic
        .into_iter()
        .map(|(state, _, at)| (state.as_str(), *at))
        .collect();
    for work in works.iter_mut().filter(|work| work.status == "cancelled") {
        // A rule need not interrupt, and a trace does not say what is in a scope, so these must be close to its end.
        let from = work
            .ended_at
            .saturating_sub(STOPPING_MS)
            .max(work.started_at.saturating_add(1));
        let state = work.state.as_str();
        let to = work.ended_at.saturating_add(STOPPING_MS);
        let own = of_basic
            .range((state, from)..)
            .next()
            .filter(|event| event.0 == state)
            .map(|event| event.1);
        let outer = of_scopes
            .get(of_scopes.partition_point(|event| event.2 < from))
            .map(|event| event.2);
        let close = own.into_iter().chain(outer).find(|at| *at <= to);
        work.stopped_at = timeouts.of(state, work.started_at, work.ended_at).or(close);
    }
    Ok(())
}

pub(super) fn critical_path(request: &Request) -> Rows {
    let connection = request.scan.connection;
    let id = request.text("instance");
    let instance = connection.query_row(
        "SELECT n, started_at, ended_at FROM instance_rows WHERE id = ?",
        [id],
        |row| row.try_into(),
    );
    let Some((number, started_at, ended_at)): Option<(i64, i64, Option<i64>)> = instance.optional()? else {
        return Err(QueryError::NotFound(format!("there is no instance `{id:.64}`")));
    };
    let mut select = connection.prepare(
        "SELECT state, kind, service, provider, status, started_at, ended_at FROM executions
         WHERE instance = ? AND kind NOT IN ('rule', 'action', 'signal', 'incident') ORDER BY id",
    )?;
    let works = select.query_map([id], |row| {
        let (state, kind, service, provider, status, started_at, ended_at) = row.try_into()?;
        Ok(Work {
            state,
            kind,
            service,
            provider,
            status,
            started_at,
            ended_at,
            stopped_at: None,
        })
    })?;
    let mut works: Vec<Work> = works.collect::<Result<_, _>>()?;
    find_interruptions(connection, number, &mut works)?;
    let mut trail = Trail {
        senders: BTreeMap::new(),
        unused: BTreeMap::new(),
    };
    let mut select =
        connection.prepare("SELECT DISTINCT to_state, from_state FROM notification_rows WHERE instance = ?")?;
    for edge in select.query_map([number], |row| row.try_into())? {
        let (to, from) = edge?;
        trail.senders.entry(to).or_default().push(from);
    }
    for (index, work) in works.iter().enumerate() {
        for list in work.lists() {
            trail.unused.entry(list).or_default().extend([work.end(index)]);
        }
    }
    // What was cancelled at about the end has only been stopped by it.
    let lateness = |(index, work): &(usize, &Work)| {
        let stopping = if work.status == "cancelled" { STOPPING_MS } else { 0 };
        (
            work.stopped_at.unwrap_or(work.ended_at.saturating_sub(stopping)),
            work.end(*index),
        )
    };
    let mut path = Vec::new();
    let mut next = works.iter().enumerate().max_by_key(lateness).map(|(index, _)| index);
    while let Some(index) = next {
        let work = &works[index];
        for list in work.lists() {
            trail.unused.entry(list).or_default().remove(&work.end(index));
        }
        path.push(work);
        next = trail.before(work);
    }
    let whole = ended_at.unwrap_or(request.arguments.now).saturating_sub(started_at) as f64;
    let mut reached = started_at;
    let row = |work: &Work| {
        let waited = work.started_at.saturating_sub(reached).max(0);
        reached = if work.kind == "fault" {
            reached.max(work.ended_at)
        } else {
            work.ended_at
        };
        let duration = work.ended_at.saturating_sub(work.started_at).max(0);
        let names = [
            &work.state,
            &work.kind,
            work.service.as_deref().unwrap_or_default(),
            &work.provider,
            &work.status,
        ];
        let times = [
            json!(work.started_at),
            json!(waited),
            json!(duration),
            ratio(duration as f64, whole.max(duration as f64), 4),
        ];
        names.map(cell).into_iter().chain(times).collect()
    };
    Ok(path.into_iter().rev().take(request.limit + 1).map(row).collect())
}
