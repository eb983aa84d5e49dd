//! Counting by group, in memory that does not grow with the number of instances.

use crate::index::Step;
use std::collections::BTreeMap;

/// A key is worked out once for each label, rather than for each step.
pub(super) struct Groups<K, V> {
    /// With the context that it holds for.
    of_label: Vec<Option<(usize, usize)>>,
    of_key: BTreeMap<K, usize>,
    values: Vec<V>,
}

impl<K: Ord, V: Default> Groups<K, V> {
    pub fn new() -> Self {
        Self {
            of_label: Vec::new(),
            of_key: BTreeMap::new(),
            values: Vec::new(),
        }
    }

    pub fn index_of(&mut self, key: K) -> usize {
        let index = *self.of_key.entry(key).or_insert(self.values.len());
        self.values.resize_with(self.of_key.len(), V::default);
        index
    }

    pub fn index_for(&mut self, step: &Step, key: impl FnOnce() -> K) -> usize {
        self.index_within(0, step, key)
    }

    fn index_within(&mut self, context: usize, step: &Step, key: impl FnOnce() -> K) -> usize {
        if self.of_label.len() <= step.label_id {
            self.of_label.resize(step.label_id + 1, None);
        }
        let known = self.of_label[step.label_id].filter(|known| known.0 == context);
        let index = known.map_or_else(|| self.index_of(key()), |known| known.1);
        self.of_label[step.label_id] = Some((context, index));
        index
    }

    pub fn of(&mut self, step: &Step, key: impl FnOnce() -> K) -> &mut V {
        self.of_within(0, step, key)
    }

    /// For a key that depends on more than the label. `context` stands for the rest.
    pub fn of_within(&mut self, context: usize, step: &Step, key: impl FnOnce() -> K) -> &mut V {
        let index = self.index_within(context, step, key);
        &mut self.values[index]
    }

    pub fn of_key(&mut self, key: K) -> &mut V {
        let index = self.index_of(key);
        &mut self.values[index]
    }

    /// By `rank`, and then by key.
    pub fn sorted<R: Ord>(&self, rank: impl Fn(&V) -> R) -> Vec<(&K, &V)> {
        let mut groups: Vec<_> = self
            .of_key
            .iter()
            .map(|(key, index)| (key, &self.values[*index]))
            .collect();
        groups.sort_by_cached_key(|(_, value)| rank(value));
        groups
    }
}

/// The second part of the key is the composite service whose state the first part names, or else empty.
impl<K: Ord + Copy, V> Groups<(K, &str), V> {
    /// `name`, with its service after it if another has a group with the same key.
    pub fn told_apart(&self, name: &str, &(key, service): &(K, &str)) -> String {
        let is_shared = self
            .of_key
            .range((key, "")..)
            .nth(1)
            .is_some_and(|(other, _)| other.0 == key);
        if is_shared && !service.is_empty() {
            format!("{name} ({service})")
        } else {
            name.into()
        }
    }
}

/// How often something has happened, and in how many instances. Those come one after the other.
#[derive(Default)]
pub(super) struct Occurrences {
    pub times: u64,
    pub instances: u64,
    latest_instance: i64,
}

impl Occurrences {
    pub fn add(&mut self, instance: i64) {
        self.times += 1;
        self.instances += u64::from(std::mem::replace(&mut self.latest_instance, instance) != instance);
    }
}

#[derive(Default)]
pub(super) struct Durations {
    pub count: u64,
    pub total: f64,
    pub longest: i64,
    /// Exact below 16 s, and within a part in 8,000 above.
    counts: BTreeMap<i64, u64>,
}

impl Durations {
    pub fn add(&mut self, duration: i64) {
        (self.count, self.total) = (self.count + 1, self.total + duration as f64);
        self.longest = self.longest.max(duration);
        let dropped = (64 - duration.leading_zeros()).saturating_sub(14);
        *self.counts.entry(duration >> dropped << dropped).or_default() += 1;
    }

    /// By nearest rank: the least that this many in a hundred do not exceed.
    pub fn percentile(&self, percent: u64) -> Option<i64> {
        let rank = (self.count * percent).div_ceil(100);
        let mut seen = 0;
        let reaches = |(_, count): &(&i64, &u64)| {
            seen += **count;
            seen >= rank
        };
        self.counts.iter().find(reaches).map(|(duration, _)| *duration)
    }
}
