//! The `[limits]` table of the settings: the bounds on everything that a peer can make grow.

use std::ops::RangeInclusive;
use std::time::Duration;

use homeward_yang::{MAX_DECLARATIONS, MAX_NESTING, TreeLimits};
use serde::Deserialize;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// The most that `event-bytes` may be set to.
pub const MAX_EVENT_BYTES: usize = 8 * MIB;
/// What a stream's journal may be capped at.
pub const JOURNAL_BYTES: RangeInclusive<u64> = 64 << 10..=64 << 30;

/// The bounds on what peers, producers and the configuration can make the agent hold or do.
///
/// Each field is a key of the `[limits]` table, and docs/settings.md says what happens at each
/// bound. They are read with the settings and then pass [`check`](Self::check). Each is enforced by
/// the code that owns the resource. A new one needs a field, a default, a range in `check` and a
/// row in that page.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Limits {
    pub rpc_bytes: usize,
    pub rpc_elements: usize,
    pub value_bytes: usize,
    pub event_bytes: usize,
    pub bundle_bytes: usize,
    pub nesting: usize,
    pub subscriptions: usize,
    pub session_subscriptions: usize,
    pub filter_steps: u32,
    pub suspension_seconds: usize,
    pub fetch_seconds: usize,
    pub receivers: usize,
    pub sessions: usize,
    pub producers: usize,
    pub phase_seconds: usize,
    pub journal_bytes: u64,
    pub datastore_subscriptions: usize,
    pub min_period_centiseconds: u32,
    pub update_bytes: usize,
    pub update_journal_bytes: u64,
    pub state_bytes: usize,
    pub state_wait_seconds: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            rpc_bytes: 4 * MIB,
            rpc_elements: 128 * KIB,
            value_bytes: 8 * KIB,
            event_bytes: 256 * KIB,
            bundle_bytes: 64 * KIB,
            nesting: 64,
            subscriptions: 4096,
            session_subscriptions: 1024,
            filter_steps: 250_000,
            suspension_seconds: 60,
            fetch_seconds: 60,
            receivers: 64,
            sessions: 256,
            producers: 256,
            phase_seconds: 10,
            journal_bytes: 16 << 20,
            datastore_subscriptions: 256,
            min_period_centiseconds: 10,
            update_bytes: 4 * MIB,
            update_journal_bytes: 16 << 20,
            state_bytes: 16 * MIB,
            state_wait_seconds: 60,
        }
    }
}

impl Limits {
    /// The deadline on each of name lookup, TCP connect, TLS handshake and hello.
    pub fn phase(&self) -> Duration {
        Duration::from_secs(self.phase_seconds as u64)
    }

    /// How long a suspension may last.
    pub fn suspension(&self) -> Duration {
        Duration::from_secs(self.suspension_seconds as u64)
    }

    /// How long a subscription over RESTCONF waits for its GET.
    pub fn fetch(&self) -> Duration {
        Duration::from_secs(self.fetch_seconds as u64)
    }

    /// How long after a start the producers of the last run's state are waited for.
    pub fn state_wait(&self) -> Duration {
        Duration::from_secs(self.state_wait_seconds as u64)
    }

    /// The most bytes that an update may have. One that is journalled may take a quarter of the
    /// journal, so that it does not push out all the others.
    pub fn largest_update(&self, is_journalled: bool) -> usize {
        let share = usize::try_from(self.update_journal_bytes / 4).unwrap_or(usize::MAX);
        if is_journalled { self.update_bytes.min(share - KIB) } else { self.update_bytes }
    }

    /// Refuses a limit that is out of its range, and names its key.
    pub fn check(&self) -> anyhow::Result<()> {
        let ranges = [
            ("rpc-bytes", self.rpc_bytes, 4 * KIB..=256 * MIB),
            ("rpc-elements", self.rpc_elements, 64..=16 * MIB),
            ("value-bytes", self.value_bytes, 256..=MIB),
            ("event-bytes", self.event_bytes, 256..=MAX_EVENT_BYTES),
            ("bundle-bytes", self.bundle_bytes, 1..=4 * MIB),
            ("nesting", self.nesting, 8..=MAX_NESTING),
            ("subscriptions", self.subscriptions, 1..=MIB),
            ("session-subscriptions", self.session_subscriptions, 1..=MIB),
            ("filter-steps", self.filter_steps as usize, 100..=100 * MIB),
            ("suspension-seconds", self.suspension_seconds, 1..=86_400),
            ("fetch-seconds", self.fetch_seconds, 1..=86_400),
            ("receivers", self.receivers, 1..=4096),
            ("sessions", self.sessions, 1..=65_536),
            ("producers", self.producers, 1..=65_536),
            ("phase-seconds", self.phase_seconds, 1..=600),
            ("datastore-subscriptions", self.datastore_subscriptions, 1..=MIB),
            ("min-period-centiseconds", self.min_period_centiseconds as usize, 1..=360_000),
            ("update-bytes", self.update_bytes, KIB..=32 * MIB),
            ("state-bytes", self.state_bytes, 4 * KIB..=1024 * MIB),
            ("state-wait-seconds", self.state_wait_seconds, 0..=86_400),
        ];
        for (key, value, range) in ranges {
            let range = *range.start() as u64..=*range.end() as u64;
            within(&format!("limits.{key}"), value as u64, range)?;
        }
        within("limits.update-journal-bytes", self.update_journal_bytes, JOURNAL_BYTES)?;
        within("limits.journal-bytes", self.journal_bytes, JOURNAL_BYTES)
    }
}

/// Refuses a setting that is out of its range.
pub fn within(key: &str, value: u64, range: RangeInclusive<u64>) -> anyhow::Result<()> {
    let low = range.start();
    let high = range.end();
    anyhow::ensure!(range.contains(&value), "{key} is {value}; it must be from {low} to {high}");
    Ok(())
}

impl From<&Limits> for TreeLimits {
    fn from(limits: &Limits) -> Self {
        Self { depth: limits.nesting, nodes: limits.rpc_elements, declarations: MAX_DECLARATIONS }
    }
}
