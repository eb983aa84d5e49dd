//! Counts the instances that need some deployments' tables.

use super::Partition;
use crate::persistence::{Result, Stream};
use prost::Message;
use selfserv_community::Market;
use selfserv_coordinator::key;
use selfserv_proto::facts::{Fact, fact};
use selfserv_proto::flow::Header;
use selfserv_proto::store::StoredInstance;
use std::collections::BTreeMap;

/// Begun by the partition, and finished elsewhere, since the instance store may be large.
pub struct Census {
    deployments: Vec<String>,
    /// Whether each instance in memory counts, which overrides what the instance store has of it.
    resident: BTreeMap<String, bool>,
    stored: Stream<StoredInstance>,
}

impl<E: Market> Partition<E> {
    pub fn census(&self, deployments: Vec<String>) -> Census {
        let counts = |header: &Header| deployments.contains(&header.deployment);
        let resident = self
            .instances
            .all_resident()
            .map(|(id, facts)| (id.into(), facts.get(key::HEADER).is_some_and(counts)));
        Census {
            resident: resident.collect(),
            stored: self.instances.instance_store.scan(),
            deployments,
        }
    }
}

impl Census {
    pub fn finish(self) -> Result<u64> {
        let mut count = self.resident.values().filter(|counts| **counts).count() as u64;
        for stored in self.stored {
            let StoredInstance { instance, facts, .. } = stored?;
            let header = facts
                .into_iter()
                .find(|change| change.key == key::HEADER && !self.resident.contains_key(&instance));
            if let Some(fact::Kind::Header(header)) = header
                .map(|it| Fact::decode(it.fact))
                .transpose()?
                .and_then(|it| it.kind)
            {
                count += u64::from(self.deployments.contains(&header.deployment));
            }
        }
        Ok(count)
    }
}
