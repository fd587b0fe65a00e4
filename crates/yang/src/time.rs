//! Instants on the wall clock, as `yang:date-and-time` has them. Nothing here reads a clock.

use std::fmt;
use std::time::Duration;

use chrono::{DateTime, SecondsFormat};

/// An instant on the wall clock, in microseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub i64);

impl Timestamp {
    /// The longest `date-and-time` taken; only a fraction of absurd length exceeds it.
    const MAX_TEXT: usize = 64;

    /// Reads a `yang:date-and-time`, which is stricter than RFC 3339 about its letters.
    pub fn parse(text: &str) -> Option<Self> {
        let strict = text.len() <= Self::MAX_TEXT
            && text.is_ascii()
            && text.as_bytes().get(10) == Some(&b'T')
            && !text.ends_with('z');
        let time = DateTime::parse_from_rfc3339(text).ok().filter(|_| strict)?;
        Some(Self(time.timestamp_micros()))
    }

    pub fn from_seconds(seconds: u64) -> Self {
        Self(0).plus(Duration::from_secs(seconds))
    }

    pub fn plus(self, span: Duration) -> Self {
        let micros = i64::try_from(span.as_micros()).unwrap_or(i64::MAX);
        Self(self.0.saturating_add(micros))
    }

    pub fn minus(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(Self(0).plus(span).0))
    }

    /// The time from `earlier` to this instant; zero if that is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(u64::try_from(self.0.saturating_sub(earlier.0)).unwrap_or(0))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        // `date-and-time` has four digits for the year.
        let micros = self.0.clamp(-62_167_219_200_000_000, 253_402_300_799_999_999);
        let time = DateTime::from_timestamp_micros(micros).unwrap_or_default();
        out.write_str(&time.to_rfc3339_opts(SecondsFormat::AutoSi, true))
    }
}

/// Both clocks at one moment. Timers use `uptime`, which no clock step moves.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub wall: Timestamp,
    pub uptime: Duration,
}

impl Now {
    /// When the kernel booted, by today's wall clock, in whole seconds.
    pub fn boot_time(self) -> Timestamp {
        let micros = self.wall.0.saturating_sub(Timestamp(0).plus(self.uptime).0);
        Timestamp(micros - micros.rem_euclid(1_000_000))
    }

    /// What the wall clock will read when the uptime is `uptime`.
    pub fn wall_at(self, uptime: Duration) -> Timestamp {
        self.wall.plus(uptime.saturating_sub(self.uptime))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn offsets_compare_as_instants() {
        let utc = Timestamp::parse("2026-03-01T10:00:00Z").unwrap();
        assert_eq!(utc, Timestamp(1_772_359_200_000_000));
        assert_eq!(Timestamp::parse("2026-03-01T15:45:00+05:45"), Some(utc));
        assert_eq!(Timestamp::parse("2026-03-01T10:00:00-00:00"), Some(utc));
        assert_eq!(utc.to_string(), "2026-03-01T10:00:00Z");
    }

    #[test]
    fn only_the_yang_spelling_is_taken() {
        for text in [
            "2026-03-01 10:00:00Z",
            "2026-03-01t10:00:00Z",
            "2026-03-01T10:00:00z",
            "2026-03-01T10:00:00",
            "2026-02-30T10:00:00Z",
            "2026-03-01T10:00:00\u{2212}01:00",
        ] {
            assert_eq!(Timestamp::parse(text), None, "{text}");
        }
    }

    #[test]
    fn extreme_instants_still_print_as_date_and_time() {
        for micros in [i64::MIN, -1, i64::MAX] {
            assert!(Timestamp::parse(&Timestamp(micros).to_string()).is_some());
        }
    }
}
