//! When a task's timer runs out, and the state that predicates can ask it for.

use super::document::element_in;
use super::{EXPIRED, Lookup, NOW};
use crate::schema::{parse_date_time, parse_duration};
use chrono::{DateTime, Months};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Expiry {
    /// A duration, a date and time, or Unix milliseconds.
    Written(String),
    /// It is the `expiry` of the `YTimerType` in this variable.
    Variable(String),
    /// The same, unless the variable's `trigger` says that the timer runs only once its task has started.
    VariableIfOnEnabled(String),
}

impl Expiry {
    pub(super) fn variable(&self) -> Option<&str> {
        match self {
            Self::Written(_) => None,
            Self::Variable(variable) | Self::VariableIfOnEnabled(variable) => Some(variable),
        }
    }

    pub(super) fn deadline(&self, lookup: Lookup) -> Result<Option<i64>, String> {
        let text = match self {
            Self::Written(text) => text.clone(),
            Self::Variable(name) | Self::VariableIfOnEnabled(name) => {
                let timer = element_in(&lookup(name))?;
                let part = |name: &str| {
                    timer
                        .as_ref()
                        .and_then(|timer| Some(timer.child(name)?.text()))
                        .unwrap_or_default()
                };
                if matches!(self, Self::VariableIfOnEnabled(_)) && part("trigger").trim() == "OnExecuting" {
                    return Ok(None);
                }
                part("expiry")
            }
        };
        let text = text.trim();
        let start = lookup(NOW).as_i64().unwrap_or_default();
        let after = |(months, milliseconds): (i64, i64)| {
            let start = DateTime::from_timestamp_millis(start)?
                .checked_add_months(Months::new(months.max(0).try_into().ok()?))?;
            start.timestamp_millis().checked_add(milliseconds)
        };
        match parse_duration(text)
            .and_then(after)
            .or_else(|| parse_date_time(text))
            .or_else(|| text.parse().ok())
        {
            None if !text.is_empty() => Err(format!(
                "`{text:.40}` is not a duration like PT5M, a date and time, or Unix milliseconds"
            )),
            deadline => Ok(deadline),
        }
    }
}

/// `dormant`, `active`, `closed` or `expired`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum TimerState {
    Stored(String),
    /// The same, once its task has been withdrawn or cancelled.
    Stopped(String),
    /// By its task's own reply, which is in this variable.
    Ended(String),
    /// It was a delay, and its task has run.
    Expired,
}

impl TimerState {
    pub(super) fn variable(&self) -> Option<&str> {
        match self {
            Self::Stored(variable) | Self::Stopped(variable) | Self::Ended(variable) => Some(variable),
            Self::Expired => None,
        }
    }

    pub(super) fn now(&self, lookup: Lookup) -> String {
        let value = self.variable().map(lookup).unwrap_or_default();
        let state = match (self, value.as_str().unwrap_or("dormant")) {
            (Self::Ended(_), _) if value[EXPIRED] != true => "closed",
            (Self::Ended(_) | Self::Expired, _) => "expired",
            (Self::Stopped(_), "active") => "closed",
            (_, stored) => stored,
        };
        state.into()
    }
}
