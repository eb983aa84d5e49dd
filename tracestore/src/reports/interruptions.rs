//! Which timeout or rule stopped a piece of work. The owner records the one and the provider the other, each by its
//! own clock and with no link between them, so they are matched by their times.

/// How far another node's clock may be ahead, for its work to count as having ended in time.
pub(crate) const SKEW_MS: i64 = 2000;
/// How long news of an abort usually takes, at most.
pub(crate) const STOPPING_MS: i64 = 250;

/// When each state's `timeout` ran out in one instance.
pub(crate) struct Timeouts<'a>(Vec<(&'a str, i64)>);

impl<'a> FromIterator<(&'a str, i64)> for Timeouts<'a> {
    fn from_iter<I: IntoIterator<Item = (&'a str, i64)>>(timeouts: I) -> Self {
        let mut all = Vec::from_iter(timeouts);
        all.sort_unstable();
        Self(all)
    }
}

impl Timeouts<'_> {
    /// When the state's own timeout stopped this cancelled work, if it did. The work may have taken long to stop.
    pub fn of(&self, state: &str, started_at: i64, ended_at: i64) -> Option<i64> {
        let (found, at) = *self
            .0
            .get(self.0.partition_point(|timeout| *timeout <= (state, started_at)))?;
        (found == state && at <= ended_at.saturating_add(SKEW_MS)).then_some(at)
    }
}
