//! Finds in the traces of selfserv where scopes should be split or merged, and rewrites the definition. No I/O.
//!
//! rows → `firing`s → `miner` (with `work`, and the `part`s of the `outline`) → [`Advice`] → `rewrite`

mod firing;
mod miner;
mod outline;
mod part;
mod rewrite;
mod summary;
mod work;

pub use miner::Miner;
pub use rewrite::restructure;

use serde::{Deserialize, Serialize};

/// Ends the name of a scope that a merge has made.
const MERGED: &str = "merged";

/// One row of `executions`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Step {
    pub state: String,
    pub kind: String,
    pub service: Option<String>,
    pub status: String,
    pub started_at: i64,
    pub ended_at: i64,
    /// Needed only for the kind `action`.
    pub input: serde_json::Value,
    pub fault: serde_json::Value,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Pattern {
    UpperSequentialSplit,
    LowerSequentialSplit,
    ParallelSplit,
    AlternativeSplit,
    SequentialMerge,
    ParallelMerge,
}

#[derive(Clone, Debug, Serialize)]
pub struct Advice {
    /// Stable, and safe in a URL as it is.
    pub id: String,
    pub pattern: Pattern,
    /// First the state that has the rule. For a merge, then the one that fails if that is another, and those it needs.
    pub scopes: Vec<String>,
    /// The states that are to recover together.
    pub states: Vec<String>,
    pub faults: Vec<String>,
    /// How often the rule fired in this way.
    pub frequency: u64,
    pub instances: u64,
    pub needless_undos: u64,
    pub needless_calls: u64,
    pub needless_ms: i64,
    pub summary: String,
}

impl Pattern {
    pub fn name(self) -> &'static str {
        match self {
            Self::UpperSequentialSplit => "upper_sequential_split",
            Self::LowerSequentialSplit => "lower_sequential_split",
            Self::ParallelSplit => "parallel_split",
            Self::AlternativeSplit => "alternative_split",
            Self::SequentialMerge => "sequential_merge",
            Self::ParallelMerge => "parallel_merge",
        }
    }

    pub fn is_merge(self) -> bool {
        matches!(self, Self::SequentialMerge | Self::ParallelMerge)
    }
}
