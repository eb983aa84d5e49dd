//! What a mesh file says about who is who, and who may do what.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

/// How a node is known. Only the node itself needs its `certificate` and `key`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Identity {
    /// The DNS name that its certificate must have.
    pub name: String,
    /// The authorities that may have issued that.
    pub ca: PathBuf,
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Read,
    Run,
    Operate,
    Deploy,
    /// A person's own token has this and no other.
    Work,
}

impl Role {
    /// Those that a mesh file can give to a token.
    pub const ALL: [Self; 4] = [Self::Read, Self::Run, Self::Operate, Self::Deploy];

    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Run => "run",
            Self::Operate => "operate",
            Self::Deploy => "deploy",
            Self::Work => "work",
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Token {
    pub name: String,
    pub sha256: [u8; 32],
    pub roles: Vec<Role>,
}

/// The services that each other node may use. With none for a node, all of them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Allowances(pub BTreeMap<String, Option<BTreeSet<String>>>);

impl super::NodeConfig {
    pub(crate) fn api_scheme(&self) -> &'static str {
        if self.identity.is_some() { "https" } else { "http" }
    }

    /// Whether another node may install coordinators here at all.
    pub(crate) fn admits(&self, node: &str) -> bool {
        node == self.name || self.allow.as_ref().is_none_or(|allow| allow.0.contains_key(node))
    }

    pub(crate) fn allows(&self, node: &str, service: &str) -> bool {
        let Some(allow) = self.allow.as_ref().filter(|_| node != self.name) else {
            return true;
        };
        allow
            .0
            .get(node)
            .is_some_and(|services| services.as_ref().is_none_or(|services| services.contains(service)))
    }
}
