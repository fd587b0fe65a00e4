//! How long to wait before dialling again, for receivers and controllers alike.

use std::time::Duration;

use crate::model::Retry;

/// A session that lasts this long ends the backoff.
pub const STABLE: Duration = Duration::from_secs(5);

pub fn backoff(retry: Retry, failures: u32) -> Duration {
    retry.initial_delay.saturating_mul(1 << failures.saturating_sub(1).min(30)).min(retry.max_delay)
}

/// Jitter keeps a fleet from returning to a restarted collector all at once.
pub fn jittered(delay: Duration, random: &mut fastrand::Rng) -> Duration {
    delay / 2 + delay / 2000 * random.u32(..=1000)
}
