//! The publisher's timers, in one table that gives one next deadline.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use homeward_yang::time::{Now, Timestamp};

use super::ids::ConnectionId;

/// How often the wall clock is read while a `stop-time` is pending, in case it has stepped.
const CLOCK_CHECK: Duration = Duration::from_secs(1);

/// Every deadline that is an uptime: one for each connection, and one for all suspensions.
///
/// The other parts set them. The façade asks for the earliest, and takes those that have expired.
#[derive(Default)]
pub(crate) struct Timers {
    /// When to dial a waiting connection, or to close one that is unused or not yet fetched.
    connections: BTreeMap<ConnectionId, Duration>,
    /// The same entries, earliest first.
    by_deadline: BTreeSet<(Duration, ConnectionId)>,
    /// No suspension reaches its limit before this uptime.
    suspension_check: Option<Duration>,
}

impl Timers {
    /// The earliest deadline. `stop_time` is the next one, which is on the wall clock.
    pub fn next_deadline(&self, stop_time: Option<Timestamp>, now: Now) -> Option<Duration> {
        let stop = stop_time.map(|time| now.uptime + time.since(now.wall).min(CLOCK_CHECK));
        let connection = self.by_deadline.first().map(|(deadline, _)| *deadline);
        stop.into_iter().chain(connection).chain(self.suspension_check).min()
    }

    pub fn connection(&self, id: ConnectionId) -> Option<Duration> {
        self.connections.get(&id).copied()
    }

    pub fn set_connection(&mut self, id: ConnectionId, deadline: Duration) {
        self.stop_connection(id);
        self.connections.insert(id, deadline);
        self.by_deadline.insert((deadline, id));
    }

    pub fn stop_connection(&mut self, id: ConnectionId) {
        if let Some(deadline) = self.connections.remove(&id) {
            self.by_deadline.remove(&(deadline, id));
        }
    }

    pub fn pop_expired_connection(&mut self, now: Now) -> Option<ConnectionId> {
        let (_, id) = *self.by_deadline.first().filter(|(deadline, _)| *deadline <= now.uptime)?;
        self.stop_connection(id);
        Some(id)
    }

    /// A suspension has begun or been cut short. The next timeout finds out how long it may last.
    pub fn check_suspensions_now(&mut self, now: Now) {
        self.suspension_check = Some(now.uptime);
    }

    /// Has the suspensions checked at `uptime`, unless a check is due earlier.
    pub fn check_suspensions_by(&mut self, uptime: Duration) {
        self.suspension_check = Some(self.suspension_check.map_or(uptime, |due| due.min(uptime)));
    }

    /// Stops the timer of the suspensions if it has expired, and returns whether it had.
    pub fn pop_suspension_check(&mut self, now: Now) -> bool {
        self.suspension_check.take_if(|due| *due <= now.uptime).is_some()
    }
}
