//! Trying each address of a peer's name until one gives a session, whatever step the others fail
//! at.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use homeward_proto::model::Destination;
use homeward_proto::publisher::backoff::STABLE;

use super::origin;

/// How many addresses one call tries. The next call starts with the others.
const MAX_TRIED: usize = 8;
/// The most addresses of one peer whose failures are remembered.
pub(crate) const MAX_REMEMBERED: usize = 64;

/// Orders one peer's addresses. It outlives the calls, so that an address whose sessions start and
/// then fail cannot hide the others either.
#[derive(Default)]
pub(crate) struct Failover {
    /// The addresses whose last attempt failed, the latest last.
    failed: RefCell<Vec<SocketAddr>>,
}

/// The dialling of one address, and the session that it may lead to.
pub(crate) struct Attempt {
    pub address: SocketAddr,
    #[cfg_attr(not(feature = "https"), allow(dead_code))]
    pub alternatives: Alternatives,
    established: Cell<Option<Instant>>,
}

/// What is known of the peer's other addresses.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Alternatives {
    None,
    /// Each of the others failed when it was last tried.
    Failed,
    Untried,
}

impl Attempt {
    /// Notes that the session is up. The call ends with it, and tries no further address.
    pub fn establish(&self) {
        self.established.set(Some(Instant::now()));
    }

    pub fn is_stable(&self) -> bool {
        self.established.get().is_some_and(|since| since.elapsed() >= STABLE)
    }
}

impl Failover {
    /// Makes one call: looks the peer up within `deadline`, and runs `session` on each address in
    /// turn. Returns how the session ended, or what `stopped` gives if that ends the lookup.
    pub async fn run(
        &self,
        destination: &Destination,
        deadline: Duration,
        stopped: impl Future<Output = String>,
        session: impl AsyncFn(Rc<Attempt>) -> anyhow::Result<String>,
    ) -> anyhow::Result<String> {
        let addresses = tokio::select! {
            found = origin::addresses(destination, deadline) => self.in_order(found?),
            ending = stopped => return Ok(ending),
        };
        let mut causes = Vec::new();
        for &address in addresses.iter().take(MAX_TRIED) {
            let alternatives = self.alternatives(address, &addresses);
            let attempt = Rc::new(Attempt { address, alternatives, established: Cell::new(None) });
            let ending = session(attempt.clone()).await;
            self.note(address, ending.is_ok() && attempt.is_stable());
            match ending {
                Err(error) if attempt.established.get().is_none() && addresses.len() > 1 => {
                    causes.push(with_address(address, &error));
                }
                ending => return ending,
            }
        }
        // The causes are sorted because the order of the attempts varies, and the log's throttle
        // would take a different text for a new failure.
        causes.sort();
        Err(anyhow!(causes.join("; ")))
    }

    /// Keeps the resolver's order, but puts failed addresses last, the latest failure at the end.
    fn in_order(&self, found: Vec<SocketAddr>) -> Vec<SocketAddr> {
        let failed = self.failed.borrow();
        let mut addresses = Vec::new();
        for address in found {
            if !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        addresses.sort_by_key(|address| failed.iter().position(|each| each == address));
        addresses
    }

    fn alternatives(&self, address: SocketAddr, all: &[SocketAddr]) -> Alternatives {
        let failed = self.failed.borrow();
        match all.iter().any(|other| *other != address && !failed.contains(other)) {
            true => Alternatives::Untried,
            false if all.len() > 1 => Alternatives::Failed,
            false => Alternatives::None,
        }
    }

    fn note(&self, address: SocketAddr, has_worked: bool) {
        let failed = &mut *self.failed.borrow_mut();
        failed.retain(|each| *each != address);
        if !has_worked {
            failed.push(address);
        }
        if failed.len() > MAX_REMEMBERED {
            failed.remove(0);
        }
    }
}

fn with_address(address: SocketAddr, error: &anyhow::Error) -> String {
    let cause = format!("{error:#}");
    if cause.contains(&address.to_string()) { cause } else { format!("{address}: {cause}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_one_good_address_is_reached_and_then_kept_however_the_resolver_orders_them() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let count = random.u8(1..=MAX_REMEMBERED as u8);
            let mut all: Vec<_> = (0..count).map(|last| ([192, 0, 2, last], 1).into()).collect();
            let good: SocketAddr = all[0];
            let failover = Failover::default();
            let mut failures = 0;
            for _ in 0..2 * count {
                random.shuffle(&mut all);
                let first = failover.in_order(all.clone())[0];
                failover.note(first, first == good);
                failures += u8::from(first != good);
            }
            assert!(failures < count, "seed {seed}");
        }
    }
}
