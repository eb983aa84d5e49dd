//! What a community has seen of one member. It is kept in memory, and starts afresh with the node.

use crate::charter::Rest;
use serde_json::{Value, json};
use std::collections::BTreeSet;

/// How much the latest call counts in an average.
const WEIGHT: f64 = 0.2;
/// A rest doubles with each failed probe, up to this many times.
const MAX_DOUBLINGS: u32 = 5;
/// After this long, a member that has been avoided for what it did then gets another chance.
const STALE_MS: i64 = 60_000;
/// An abort says nothing of a member before this, or before four times its usual latency.
const PROMPT_MS: f64 = 200.0;

/// How a member has dealt with a request.
#[derive(Clone, Copy, Debug)]
pub enum Conduct {
    /// With a result or a business fault, in this many milliseconds.
    Answered(i64),
    Failed,
    /// It was cancelled after this many milliseconds, as when the state's `timeout` runs out.
    Aborted(i64),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct History {
    /// Digests of the referrals that it is working for.
    pub busy: BTreeSet<u128>,
    calls: u64,
    failures: u64,
    latency: Option<f64>,
    unreliability: f64,
    seen_at: i64,
    streak: u32,
    probes: u32,
    rests_until: Option<i64>,
}

impl History {
    pub fn is_resting(&self, now: i64) -> bool {
        self.rests_until.is_some_and(|until| now < until)
    }

    /// The first request after a rest is a probe. Others keep away until it has ended well.
    pub fn note_choice(&mut self, rest: Rest, now: i64) {
        if self.rests_until.is_some_and(|until| now >= until) {
            self.probes = (self.probes + 1).min(MAX_DOUBLINGS);
            self.rests_until = Some(now.saturating_add(rest.length.saturating_mul(1 << self.probes)));
        }
    }

    pub fn note(&mut self, conduct: Conduct, rest: Rest, now: i64) {
        if matches!(conduct, Conduct::Aborted(time) if time as f64 <= (self.latency.unwrap_or(0.0) * 4.0).max(PROMPT_MS))
        {
            return;
        }
        if self.is_stale(now) || (self.rests_until.is_some() && matches!(conduct, Conduct::Answered(_))) {
            (self.latency, self.unreliability) = (None, 0.0);
        }
        (self.calls, self.seen_at) = (self.calls + 1, now);
        self.unreliability *= 1.0 - WEIGHT;
        match conduct {
            Conduct::Answered(time) => {
                let time = time.max(0) as f64;
                self.latency = Some(self.latency.map_or(time, |usual| usual + (time - usual) * WEIGHT));
                self.wake();
            }
            Conduct::Failed | Conduct::Aborted(_) => {
                (self.failures, self.streak) = (self.failures + 1, self.streak.saturating_add(1));
                self.unreliability += WEIGHT;
                if self.streak >= rest.after {
                    self.rests_until.get_or_insert(now.saturating_add(rest.length));
                }
            }
        }
    }

    pub fn wake(&mut self) {
        (self.streak, self.probes, self.rests_until) = (0, 0, None);
    }

    fn is_stale(&self, now: i64) -> bool {
        now - self.seen_at > STALE_MS
    }

    /// Latency, and reliability from 0 to 1. One that is due for another chance is taken to be as good as any.
    pub fn estimate(&self, now: i64) -> (Option<f64>, f64) {
        let is_due = self.is_stale(now) || self.rests_until.is_some_and(|until| now >= until);
        if is_due {
            (None, 1.0)
        } else {
            (self.latency, 1.0 - self.unreliability)
        }
    }

    pub fn to_json(&self) -> Value {
        json!({
            "calls": self.calls, "failures": self.failures, "busy": self.busy.len(),
            "latency_ms": self.latency.unwrap_or(0.0), "reliability": 1.0 - self.unreliability,
        })
    }
}
