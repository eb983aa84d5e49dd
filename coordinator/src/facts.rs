//! What a node knows about one instance, and what the current step has changed.

use crate::key::Key;
use bytes::Bytes;
use prost::Message;
use selfserv_proto::facts::{self as proto, Fact, fact};
use selfserv_proto::{
    flow::{Header, Hold, StartChild, Strays, UndoRecord},
    store::Change,
};
use std::collections::{BTreeMap, BTreeSet};

/// A sort of fact.
pub trait Kind: Sized {
    fn wrap(self) -> fact::Kind;
    fn inside(kind: &fact::Kind) -> Option<&Self>;
    fn unwrap(kind: fact::Kind) -> Option<Self>;
}

macro_rules! kinds {
    ($($variant:ident: $type:ty),* $(,)?) => {$(
        impl Kind for $type {
            fn wrap(self) -> fact::Kind {
                fact::Kind::$variant(self)
            }

            fn inside(kind: &fact::Kind) -> Option<&Self> {
                if let fact::Kind::$variant(inner) = kind { Some(inner) } else { None }
            }

            fn unwrap(kind: fact::Kind) -> Option<Self> {
                if let fact::Kind::$variant(inner) = kind { Some(inner) } else { None }
            }
        }
    )*};
}

kinds! {
    Header: Header, Secrets: proto::Secrets, Waiting: proto::Waiting, Nudge: proto::Nudge, Visit: proto::Visit, Meeting: proto::Meeting,
    Activation: proto::Activation, Alarm: proto::Alarm, SharedVariable: proto::SharedVariable, Call: proto::Call,
    Fence: proto::Fence, Frozen: proto::Frozen, Signal: proto::Signal, Instance: proto::Instance,
    Owed: proto::Owed, Lock: proto::Lock, LockWait: proto::LockWait, Seed: proto::Seed, Progress: proto::Progress,
    Elements: proto::Elements, UndoRecord: UndoRecord, UndoLog: proto::UndoLog, Unsettled: proto::Unsettled, Job: proto::Job,
    Reversal: proto::Reversal, OpenIncident: proto::OpenIncident, Hold: Hold, Holding: proto::Holding,
    Strays: Strays, Commission: StartChild, Referral: proto::Referral, Offering: proto::Offering,
    LateMessage: proto::LateMessage, UsedKey: proto::UsedKey,
}

#[derive(Debug, Default)]
pub struct Facts {
    facts: BTreeMap<Key, Box<Fact>>,
    timers: BTreeSet<(i64, Key)>,
    /// The keys touched since the last [`Self::take_changes`], and whether each was present then.
    touched: BTreeMap<Key, bool>,
}

impl Facts {
    pub fn is_empty(&self) -> bool {
        self.facts.is_empty()
    }

    pub fn len(&self) -> usize {
        self.facts.len()
    }

    pub fn has(&self, key: &[u8]) -> bool {
        self.facts.contains_key(key)
    }

    pub fn get<T: Kind>(&self, key: &[u8]) -> Option<&T> {
        T::inside(self.facts.get(key)?.kind.as_ref()?)
    }

    pub fn due(&self, key: &[u8]) -> Option<i64> {
        self.facts.get(key)?.due
    }

    pub fn put<T: Kind>(&mut self, key: Key, value: T) {
        self.put_due(key, value, None);
    }

    pub fn put_due<T: Kind>(&mut self, key: Key, value: T, due: Option<i64>) {
        let was_present = self.insert(
            key.clone(),
            Fact {
                due,
                kind: Some(value.wrap()),
            },
        );
        self.touched.entry(key).or_insert(was_present);
    }

    pub fn take<T: Kind>(&mut self, key: &[u8]) -> Option<T> {
        self.get::<T>(key)?;
        T::unwrap(self.take_any(key)?)
    }

    pub fn take_any(&mut self, key: &[u8]) -> Option<fact::Kind> {
        let (key, fact) = self.remove(key)?;
        self.touched.entry(key).or_insert(true);
        fact.kind
    }

    /// The facts of one sort whose keys start with `prefix`, in key order.
    pub fn under<'a, T: Kind + 'a>(&'a self, prefix: &[u8]) -> impl Iterator<Item = (&'a Key, &'a T)> {
        self.range(prefix)
            .filter_map(|(key, fact)| Some((key, T::inside(fact.kind.as_ref()?)?)))
    }

    /// The facts of one sort in all activations. This passes over the undo log, which may be long.
    pub(crate) fn in_activations<'a, T: Kind + 'a>(&'a self) -> impl Iterator<Item = (&'a Key, &'a T)> {
        let inside = self.facts.iter().take_while(|(key, _)| &key[..] < crate::key::HEADER);
        inside.filter_map(|(key, fact)| Some((key, T::inside(fact.kind.as_ref()?)?)))
    }

    /// Like [`Self::under`], beginning at `first`.
    pub fn from<'a, T: Kind + 'a>(&'a self, first: &[u8], prefix: &[u8]) -> impl Iterator<Item = (&'a Key, &'a T)> {
        self.onwards(first, prefix)
            .filter_map(|(key, fact)| Some((key, T::inside(fact.kind.as_ref()?)?)))
    }

    pub(crate) fn keys_under(&self, prefix: &[u8]) -> Vec<Key> {
        self.range(prefix).map(|(key, _)| key.clone()).collect()
    }

    pub(crate) fn remove_under(&mut self, prefix: &[u8]) {
        for key in self.keys_under(prefix) {
            self.take_any(&key);
        }
    }

    pub fn first_under(&self, prefix: &[u8]) -> Option<Key> {
        self.range(prefix).next().map(|(key, _)| key.clone())
    }

    fn range<'a>(&'a self, prefix: &[u8]) -> impl Iterator<Item = (&'a Key, &'a Fact)> {
        self.onwards(prefix, prefix)
    }

    fn onwards<'a>(&'a self, first: &[u8], prefix: &[u8]) -> impl Iterator<Item = (&'a Key, &'a Fact)> {
        let onwards = self
            .facts
            .range::<[u8], _>((std::ops::Bound::Included(first), std::ops::Bound::Unbounded));
        onwards
            .take_while(move |(key, _)| key.starts_with(prefix))
            .map(|(key, fact)| (key, &**fact))
    }

    /// The facts that have a time, soonest first.
    pub fn timers(&self) -> impl Iterator<Item = &(i64, Key)> {
        self.timers.iter()
    }

    fn insert(&mut self, key: Key, fact: Fact) -> bool {
        let was_present = self.remove(&key).is_some();
        self.timers.extend(fact.due.map(|due| (due, key.clone())));
        self.facts.insert(key, Box::new(fact));
        was_present
    }

    fn remove(&mut self, key: &[u8]) -> Option<(Key, Box<Fact>)> {
        let (key, fact) = self.facts.remove_entry(key)?;
        if let Some(due) = fact.due {
            self.timers.remove(&(due, key.clone()));
        }
        Some((key, fact))
    }

    /// What the journal must record. A fact that came and went within the step leaves no trace.
    pub fn take_changes(&mut self) -> Vec<Change> {
        let changes = std::mem::take(&mut self.touched)
            .into_iter()
            .filter_map(|(key, was_present)| {
                let fact = self.facts.get(&key).map(|fact| Bytes::from(fact.encode_to_vec()));
                (was_present || fact.is_some()).then(|| Change {
                    key: key.into(),
                    fact: fact.unwrap_or_default(),
                })
            });
        changes.collect()
    }

    /// The changes that would build these facts from nothing.
    pub fn to_changes(&self) -> Vec<Change> {
        self.facts
            .iter()
            .map(|(key, fact)| Change {
                key: key.clone().into(),
                fact: fact.encode_to_vec().into(),
            })
            .collect()
    }

    /// Replays a recorded change. Replaying some again, in order, does no harm.
    pub fn apply(&mut self, change: &Change) -> Result<(), prost::DecodeError> {
        if change.fact.is_empty() {
            self.remove(&change.key);
        } else {
            // Decoding from a slice copies, so that a small fact does not pin a large buffer.
            self.insert(change.key.to_vec(), Fact::decode(&change.fact[..])?);
        }
        Ok(())
    }
}
