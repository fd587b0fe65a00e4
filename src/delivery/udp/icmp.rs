//! What ICMP's errors, and its silences, say about the receivers on other hosts. Callers pass in
//! the time.
//!
//! Hosts and routers limit the rate of their errors, Linux to one a second, and all the receivers
//! on or behind one share that allowance. So after an error, one unanswered datagram proves
//! nothing. Receivers are then probed in rounds. One that draws an error sits out the rest of the
//! round, which leaves the allowance to the others, and those that remain pass once ICMP has been
//! silent.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use homeward_proto::model::DeviceName;
use tokio::time::Instant;

pub(super) const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// How long a host's ICMP rate limit is assumed to take to allow another error, with a margin.
const RECOVERY: Duration = Duration::from_secs(2);
/// How long probes must draw no error for a receiver to pass. The time is longer if errors have
/// been seen to come further apart.
const MIN_SILENCE: Duration = Duration::from_secs(6);
/// For this long after an error, a session with that host starts with probes.
const MEMORY: Duration = Duration::from_secs(120);
/// This many errors close together, for any hosts, may have used up one router's rate limit.
const BURST: usize = 4;

/// Identifies a host. Two network devices can lead to different hosts with one address.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Host {
    pub address: IpAddr,
    pub device: Option<DeviceName>,
}

/// The errors of all the agent's UDP-notif sessions, and the round of probes that is under way.
#[derive(Default)]
pub(crate) struct IcmpErrors {
    /// When each host last drew an error, or may have had one withheld by a rate limit.
    doubted: BTreeMap<Host, Instant>,
    /// The errors that have ended sessions, whose datagrams may have used up an allowance.
    session_errors: VecDeque<(Instant, Host)>,
    last_error: Option<Instant>,
    /// The longest that probes have gone unanswered before an error came after all.
    longest_silence: Duration,
    /// How many receivers are being probed.
    probed: usize,
    /// The ports that have drawn an error in this round.
    closed: BTreeSet<(Host, u16)>,
}

impl IcmpErrors {
    pub(super) fn is_in_doubt(&self, host: &Host, now: Instant) -> bool {
        self.doubted.get(host).is_some_and(|since| now < *since + MEMORY)
    }

    /// Makes the next sessions with this host start with probes.
    pub(super) fn doubt(&mut self, host: &Host, now: Instant) {
        self.doubted.retain(|_, since| now < *since + MEMORY);
        self.doubted.insert(host.clone(), now);
    }

    pub(super) fn session_failed(&mut self, host: &Host, now: Instant) {
        self.note_error(host, now);
        self.session_errors.retain(|(time, _)| now < *time + MEMORY);
        self.session_errors.push_back((now, host.clone()));
    }

    /// Whether a rate limit may have withheld the error for a datagram sent at `sent`: other
    /// sessions drew errors at about that time, and the limit had not recovered by `last_sent`,
    /// when this session sent its last datagram.
    pub(super) fn may_have_missed(&self, host: &Host, sent: Instant, last_sent: Instant) -> bool {
        let recent = self.session_errors.iter().rev();
        let recent = recent.take_while(|(time, _)| last_sent < *time + RECOVERY);
        let near: Vec<_> = recent.filter(|(time, _)| *time < sent + RECOVERY).collect();
        near.len() >= BURST || near.iter().any(|(_, other)| other == host)
    }

    fn note_error(&mut self, host: &Host, now: Instant) {
        if self.last_error.replace(now).is_some_and(|before| now >= before + MEMORY) {
            self.longest_silence = Duration::ZERO;
        }
        self.doubt(host, now);
    }
}

/// One receiver's part in a round of probes, which it leaves when this is dropped.
pub(super) struct Probation<'a> {
    errors: &'a RefCell<IcmpErrors>,
    receiver: (Host, u16),
    start: Instant,
}

impl<'a> Probation<'a> {
    /// Joins the round, or starts one. `None` if the receiver must wait, and ask again.
    pub fn begin(
        errors: &'a RefCell<IcmpErrors>,
        host: &Host,
        port: u16,
        now: Instant,
    ) -> Option<Self> {
        let state = &mut *errors.borrow_mut();
        let receiver = (host.clone(), port);
        let is_admitted = match state.probed {
            0 => state.last_error.is_none_or(|error| now >= error + RECOVERY),
            _ => !state.closed.contains(&receiver),
        };
        state.probed += usize::from(is_admitted);
        is_admitted.then(|| Self { errors, receiver, start: now })
    }

    /// Whether probes have gone unanswered for long enough. `last_probe` is when the latest was
    /// sent.
    pub fn is_passed(&self, last_probe: Instant) -> bool {
        self.silence(last_probe)
            >= (2 * self.errors.borrow().longest_silence).clamp(MIN_SILENCE, MEMORY)
    }

    pub fn fail(self, now: Instant) {
        let silence = self.silence(now);
        let state = &mut *self.errors.borrow_mut();
        state.note_error(&self.receiver.0, now);
        state.longest_silence = state.longest_silence.max(silence);
        state.closed.insert(self.receiver.clone());
    }

    fn silence(&self, now: Instant) -> Duration {
        now - self.errors.borrow().last_error.map_or(self.start, |error| error.max(self.start))
    }
}

impl Drop for Probation<'_> {
    fn drop(&mut self) {
        let state = &mut *self.errors.borrow_mut();
        state.probed -= 1;
        if state.probed == 0 {
            state.closed.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(100);

    fn host(number: u16) -> Host {
        Host { address: [192, 0, 2, number as u8].into(), device: None }
    }

    /// Port 0 is open. The others are closed, and share one error in each `interval`.
    #[test]
    fn of_the_ports_behind_one_rate_limit_only_the_open_one_passes() {
        for seed in 0..100 {
            let mut random = fastrand::Rng::with_seed(seed);
            let interval = TICK * random.u32(1..=60);
            let errors = RefCell::new(IcmpErrors::default());
            let mut now = Instant::now();
            errors.borrow_mut().session_failed(&host(0), now);
            let mut next_error = now + interval;
            let mut probes: Vec<Option<Probation<'_>>> =
                (0..random.u16(2..12)).map(|_| None).collect();
            let mut has_passed = false;
            for _ in 0..3000 {
                now += TICK;
                for (port, slot) in (0..).zip(&mut probes).skip(has_passed.into()) {
                    if slot.is_none() && random.u8(..10) == 0 {
                        *slot = Probation::begin(&errors, &host(port / 3), port, now);
                    }
                    let is_due = |probation: &mut Probation<'_>| {
                        (now - probation.start)
                            .as_millis()
                            .is_multiple_of(PROBE_INTERVAL.as_millis())
                    };
                    let Some(probation) = slot.take_if(is_due) else { continue };
                    if port != 0 && now >= next_error {
                        next_error = now + interval;
                        probation.fail(now);
                    } else if probation.is_passed(now) {
                        assert_eq!(port, 0, "seed {seed}");
                        has_passed = true;
                    } else {
                        *slot = Some(probation);
                    }
                }
            }
            assert!(has_passed, "seed {seed}");
        }
    }

    #[test]
    fn a_neighbours_error_puts_in_doubt_only_what_no_later_datagram_has_followed() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut errors = IcmpErrors::default();
        errors.session_failed(&host(1), at(10));
        let is_doubted = |sent, last| errors.may_have_missed(&host(1), at(sent), at(last));
        assert!(is_doubted(9, 9) && is_doubted(10, 11));
        assert!(!is_doubted(10, 13) && !is_doubted(7, 10));
    }

    #[test]
    fn errors_for_other_hosts_raise_doubt_only_in_a_burst() {
        let now = Instant::now();
        let mut errors = IcmpErrors::default();
        for number in 1..=BURST as u16 {
            assert!(!errors.may_have_missed(&host(0), now, now));
            errors.session_failed(&host(number), now);
        }
        assert!(errors.may_have_missed(&host(0), now, now));
    }
}
