//! The one place that reads the wall clock and the uptime.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use homeward_yang::time::{Now, Timestamp};
use nix::time::{ClockId, clock_gettime};

pub fn wall() -> Timestamp {
    let micros = |span: Duration| i64::try_from(span.as_micros()).unwrap_or(i64::MAX);
    match SystemTime::now().duration_since(UNIX_EPOCH) {
        Ok(after) => Timestamp(micros(after)),
        Err(before) => Timestamp(-micros(before.duration())),
    }
}

pub fn now() -> Now {
    let uptime = clock_gettime(ClockId::CLOCK_BOOTTIME).map_or(Duration::ZERO, Duration::from);
    Now { wall: wall(), uptime }
}
