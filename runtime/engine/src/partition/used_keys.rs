//! The idempotency keys under which commands have been carried out.
//!
//! A key is kept like an instance with one fact, in its command's partition. So it is committed with the command, goes to
//! the instance store and to other replicas, outlasts the instance that the command was for, and is dropped by its timer.

use super::Partition;
use crate::persistence::Result;
use bytes::Bytes;
use selfserv_community::Market;
use selfserv_coordinator::{Refusal, key};
use selfserv_proto::facts::UsedKey;
use selfserv_proto::flow::Header;
use selfserv_proto::replica::CommandKey;
use selfserv_proto::store::Step;
use selfserv_wrapper::Command;

const KEPT_FOR_MS: i64 = 7 * 86_400_000;

impl<E: Market> Partition<E> {
    /// Does nothing if the command has been carried out under this key. One that is refused does not use the key up.
    pub fn command_under(
        &mut self,
        key: &CommandKey,
        instance: &str,
        command: Command,
        now: i64,
    ) -> Result<Option<Refusal>> {
        if let Some(used) = self.recall(key, now)? {
            return Ok((used.fingerprint != key.fingerprint).then_some(Refusal::KeyReused));
        }
        let refusal = self.command(instance, command, now)?;
        if refusal.is_none() {
            self.remember(key, Bytes::new(), now)?;
        }
        Ok(refusal)
    }

    pub fn recall(&mut self, key: &CommandKey, now: i64) -> Result<Option<UsedKey>> {
        self.instances
            .with(&key.id, now, |facts| facts.get(key::USED_KEY).cloned())
    }

    /// With a blank header it is an instance that has no tables, and waking such a one drops whatever is due.
    pub fn remember(&mut self, key: &CommandKey, answer: Bytes, now: i64) -> Result<()> {
        let ((), changes) = self.instances.change(&key.id, now, |facts, _| {
            if !facts.has(key::HEADER) {
                facts.put(key::HEADER.into(), Header::default());
            }
            let used = UsedKey {
                fingerprint: key.fingerprint.clone(),
                answer,
            };
            facts.put_due(key::USED_KEY.into(), used, Some(now + KEPT_FOR_MS));
        })?;
        self.record(Step {
            instance: key.id.clone(),
            changes,
            sent: Vec::new(),
        });
        Ok(())
    }
}
