//! Decides, after each attempt that settled nothing, whether to make another and when.

use super::answer::{Fate, Unavailable};
use crate::mesh::Service;
use std::time::{Duration, Instant};

const LONGEST_BACKOFF: Duration = Duration::from_secs(60);
/// A service that asks for a longer wait than this counts as unavailable.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);
/// The least time that a service gets to finish a doubtful request, while it says that it is at work on it.
const SHORTEST_PATIENCE: Duration = Duration::from_secs(10);
/// Meanwhile the pauses between two requests grow from the one to the other.
const SHORTEST_PAUSE_AT_WORK: Duration = Duration::from_millis(10);
const LONGEST_PAUSE_AT_WORK: Duration = Duration::from_secs(2);

/// Pauses that double.
struct Backoff {
    pause: Duration,
    longest: Duration,
}

impl Backoff {
    fn new(first: Duration, longest: Duration) -> Self {
        Self {
            pause: first,
            longest: longest.max(first),
        }
    }

    fn next(&mut self) -> Duration {
        let pause = self.pause;
        self.pause = pause.saturating_mul(2).min(self.longest);
        pause
    }
}

pub(super) struct Attempts<'a> {
    service: &'a Service,
    /// How many have counted so far.
    used: u32,
    backoff: Backoff,
    pause_at_work: Backoff,
    /// When the latest doubtful attempt ended, and for how long after that the service may be at work on it.
    patience: Option<(Instant, Duration)>,
}

impl<'a> Attempts<'a> {
    pub fn new(service: &'a Service, follows_doubt: bool, now: Instant) -> Self {
        let patience = follows_doubt.then_some((now, service.timeout));
        let backoff = Backoff::new(service.backoff, LONGEST_BACKOFF);
        let pause_at_work = Backoff::new(service.backoff.max(SHORTEST_PAUSE_AT_WORK), LONGEST_PAUSE_AT_WORK);
        Self {
            service,
            used: 0,
            backoff,
            pause_at_work,
            patience,
        }
    }

    /// Of the attempt to be made, from 1.
    pub fn number(&self) -> u32 {
        self.used + 1
    }

    /// Gives the pause before the next attempt, or else why there is none. Jitter is yet to be added.
    pub fn after(&mut self, failure: &Unavailable, began: Instant, now: Instant) -> Result<Duration, String> {
        match failure.fate {
            Fate::Doubtful => self.be_patient(now, now - began),
            Fate::CutOff => self.be_patient(now, self.service.timeout),
            Fate::Untouched | Fate::BehindEarlier => {}
        }
        // Giving up on work that is under way would send its undo ahead of it.
        let is_waiting = failure.fate == Fate::BehindEarlier && !self.patience_left(now).is_zero();
        let pause = if is_waiting {
            self.pause_at_work.next()
        } else {
            self.used += 1;
            self.backoff.next()
        };
        let summary = format!(
            "after {} of {} attempts: {}",
            self.used, self.service.attempts, failure.cause
        );
        if failure.retry_after > LONGEST_RETRY_AFTER {
            Err(format!("{summary}, and asks for a wait of over an hour"))
        } else if self.used >= self.service.attempts {
            Err(summary)
        } else {
            Ok(pause.max(failure.retry_after))
        }
    }

    fn be_patient(&mut self, now: Instant, length: Duration) {
        self.patience = Some((now, length.max(self.patience_left(now))));
    }

    fn patience_left(&self, now: Instant) -> Duration {
        let Some((since, length)) = self.patience else {
            return Duration::ZERO;
        };
        length.max(SHORTEST_PATIENCE).saturating_sub(now - since)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mesh::Binding;

    /// For how many seconds a service with the default keys is asked, if it says each time that it is at work.
    fn seconds_of_asking(follows_doubt: bool, first: Option<(Fate, u64)>) -> u64 {
        let service = Service::new(Binding::People);
        let start = Instant::now();
        let mut attempts = Attempts::new(&service, follows_doubt, start);
        let mut now = start;
        if let Some((fate, seconds)) = first {
            now += Duration::from_secs(seconds);
            attempts.after(&Unavailable::new(fate, ""), start, now).unwrap();
        }
        let since = now;
        while let Ok(pause) = attempts.after(&Unavailable::new(Fate::BehindEarlier, ""), now, now) {
            now += pause;
        }
        (now - since).as_secs()
    }

    #[test]
    fn a_service_at_work_gets_as_long_again_as_the_doubtful_attempt_took_or_could_have() {
        for (follows_doubt, first, least) in [
            (false, Some((Fate::Doubtful, 0)), 10),
            (false, Some((Fate::Doubtful, 60)), 60),
            (false, Some((Fate::CutOff, 0)), 300),
            (true, None, 300),
            (true, Some((Fate::Doubtful, 0)), 300),
        ] {
            let seconds = seconds_of_asking(follows_doubt, first);
            assert!((least..least + 5).contains(&seconds), "{first:?}: {seconds}");
        }
    }
}
