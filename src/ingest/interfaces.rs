//! Keeping `/interfaces` in step with the kernel.

use std::io;
use std::time::Duration;

use homeward_system::clock;
use homeward_system::logging::LogThrottle;
use tokio::task::spawn_blocking;

use crate::kernel::interfaces::{self, Report};
use crate::kernel::netlink::{self, Netlink, Reading};
use crate::runtime::Operational;

/// Owns a netlink socket, and copies the kernel's reports on it into the device's state.
pub(crate) struct Follower(Netlink);

impl Follower {
    /// Opens the socket, and fills `/interfaces` with the present interfaces. The calling thread
    /// blocks until the kernel has listed them.
    pub fn open(operational: &Operational) -> io::Result<Self> {
        let netlink = Netlink::open(netlink::LINKS)?;
        let all = interfaces::list()?;
        operational.read_counters_with(interfaces::counters);
        operational.initialize_state(|state| state.interfaces.set_all(all, clock::wall()));
        Ok(Self(netlink))
    }

    pub async fn serve(self, operational: &Operational) {
        let mut failures = LogThrottle::default();
        let mut buffer = Vec::new();
        let mut overrun = false;
        loop {
            if let Err(error) = self.catch_up(operational, &mut buffer, &mut overrun).await {
                failures.warn("cannot follow the interfaces", &error.to_string());
                overrun = true;
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }

    async fn catch_up(
        &self,
        operational: &Operational,
        buffer: &mut Vec<u8>,
        overrun: &mut bool,
    ) -> io::Result<()> {
        if !*overrun {
            self.0.readable().await?;
        }
        loop {
            match self.0.try_read(buffer)? {
                Reading::Nothing => break,
                Reading::Overrun => *overrun = true,
                // The full list that follows an overrun makes these messages redundant.
                Reading::Messages if *overrun => {}
                Reading::Messages => {
                    for report in interfaces::reports_in(buffer) {
                        operational.change_state(|state| match report {
                            Report::Present(interface) => {
                                state.interfaces.set(interface, clock::wall())
                            }
                            Report::Gone(index) => state.interfaces.remove(index),
                        })
                    }
                }
            }
            tokio::task::yield_now().await;
        }
        if *overrun {
            let all = spawn_blocking(interfaces::list).await??;
            *overrun = false;
            operational.changes_lost();
            operational.change_state(|state| state.interfaces.set_all(all, clock::wall()));
        }
        Ok(())
    }
}
