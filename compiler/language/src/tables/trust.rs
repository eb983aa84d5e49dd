//! What a node may take from the others, and the keys that it shares with the wrapper's.

use super::{CoordinatorId, Port};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

/// What the tables of one other node can send to this one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rights {
    pub notifies: BTreeSet<(CoordinatorId, Port)>,
    /// Its coordinators that call a service here, and which.
    pub calls: BTreeMap<CoordinatorId, String>,
    /// For the wrapper's node: the providers and services that its undo records can name.
    pub undos: BTreeSet<(String, String)>,
}

/// Known to one node and to the wrapper's, for one deployment.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key(pub [u8; 32]);

impl std::fmt::Debug for Key {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Key")
    }
}
