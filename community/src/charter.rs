//! What a community's owner has laid down, and what each member has declared.

use selfserv_language::data::{Expression, Formula, Template};
use selfserv_proto::peer::Membership;
use std::collections::BTreeSet;
use std::sync::Arc;

/// The names that a community's expressions read, besides `input` and `result`.
pub(crate) const MEMBER: &str = "member";
pub(crate) const HISTORY: &str = "history";
pub(crate) const BID: &str = "bid";

#[derive(Clone, Debug)]
pub struct Charter {
    /// The members that the mesh file lists, in its order.
    pub listed: Vec<Membership>,
    pub(crate) policy: Policy,
    /// The nodes that may add their own services. Nothing if all may.
    pub(crate) admits: Option<BTreeSet<String>>,
    pub(crate) when: Option<Expression>,
    pub(crate) result: Option<Template>,
    pub(crate) accept_within: i64,
    pub(crate) lost_after: i64,
    pub(crate) rest: Rest,
}

impl Default for Charter {
    fn default() -> Self {
        Self {
            listed: Vec::new(),
            policy: Policy::RoundRobin,
            admits: Some(BTreeSet::new()),
            when: None,
            result: None,
            accept_within: 2000,
            lost_after: 10_000,
            rest: Rest {
                after: 3,
                length: 10_000,
            },
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Rest {
    /// How many failures in a row lead to one.
    pub after: u32,
    pub length: i64,
}

#[derive(Clone, Debug)]
pub(crate) enum Policy {
    First,
    RoundRobin,
    Random,
    LeastBusy,
    Quality(Weights),
    Rank(Expression, Arc<Formula>),
    Auction(AuctionRules),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Weights {
    pub latency: f64,
    pub reliability: f64,
    pub price: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct AuctionRules {
    /// For each round.
    pub deadline: i64,
    pub reserve: Option<Template>,
    pub highest_wins: bool,
    pub rounds: u32,
    /// By how much a bid must beat the standing one. Only an English auction has it.
    pub step: Option<f64>,
}

impl Policy {
    pub fn name(&self) -> &'static str {
        match self {
            Self::First => "first",
            Self::RoundRobin => "round_robin",
            Self::Random => "random",
            Self::LeastBusy => "least_busy",
            Self::Quality(_) => "quality",
            Self::Rank(..) => "rank",
            Self::Auction(AuctionRules { step: None, .. }) => "sealed_bid",
            Self::Auction(_) => "english",
        }
    }
}

/// The services that it names are on the member's own node, and are written `node/name`.
#[derive(Clone, Debug, Default)]
pub struct Terms {
    pub(crate) when: Option<Expression>,
    pub(crate) attributes: serde_json::Map<String, serde_json::Value>,
    pub(crate) price: Option<f64>,
    /// The service that is asked for bids.
    pub(crate) bid: Option<String>,
    pub(crate) request: Option<Template>,
    pub(crate) result: Option<Template>,
    /// The service that reverses its work, and the mapping of that request.
    pub(crate) undo: Option<(String, Option<Template>)>,
}

impl Terms {
    /// The other services that the member needs.
    pub fn companions(&self) -> impl Iterator<Item = &str> {
        self.bid
            .iter()
            .chain(self.undo.iter().map(|(service, _)| service))
            .map(String::as_str)
    }
}
