//! Log lines on standard error, one line a message whatever the message quotes.

use homeward_yang::text::printable;
use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::stderr;

struct StandardError;

impl Log for StandardError {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // Only this workspace's crates are logged, and all their names start with "homeward". A
        // dependency's failures reach us as errors, which we log with context.
        metadata.target().starts_with("homeward")
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let level = match record.level() {
            Level::Error => "error",
            Level::Warn => "warning",
            Level::Info | Level::Debug | Level::Trace => "info",
        };
        stderr::write(format!("{level}: {}\n", printable(&record.args().to_string())));
    }

    fn flush(&self) {}
}

pub fn install() {
    if log::set_logger(&StandardError).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
}

/// Thins out a failure that keeps coming back: the first is logged, then the 10th, the 100th
/// and so on, and at each of those steps a few whose cause has changed.
#[derive(Debug, Default)]
pub struct LogThrottle {
    count: u64,
    changes: u8,
    last: String,
}

impl LogThrottle {
    /// Logs `subject: cause` as a warning, if it is due.
    pub fn warn(&mut self, subject: &str, cause: &str) {
        if self.due(cause) {
            match self.count {
                1 => log::warn!("{subject}: {cause}"),
                count => log::warn!("{subject}: {cause} ({count} failures so far)"),
            }
        }
    }

    /// Ends a run of failures, and tells how long it was.
    pub fn clear(&mut self) -> u64 {
        std::mem::take(self).count
    }

    fn due(&mut self, cause: &str) -> bool {
        self.count += 1;
        let changed = self.last != cause;
        cause.clone_into(&mut self.last);
        if 10u64.pow(self.count.ilog10()) == self.count {
            self.changes = 0;
            return true;
        }
        self.changes = self.changes.saturating_add(u8::from(changed));
        changed && self.changes <= 8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_failure_is_logged_once_then_summarised() {
        let mut repeats = LogThrottle::default();
        let logged: Vec<_> = (1..=1000).filter(|_| repeats.due("refused")).collect();
        assert_eq!(logged, [1, 10, 100, 1000]);
        assert!(repeats.due("timed out"));
    }

    #[test]
    fn ever_changing_causes_cannot_flood_the_log() {
        let mut repeats = LogThrottle::default();
        let logged = (1..1000).filter(|n| repeats.due(&n.to_string())).count();
        assert_eq!(logged, 27);
    }
}
