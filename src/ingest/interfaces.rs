//! Keeping `/interfaces` in step with the kernel.

use std::io;
use std::time::Duration;

use homeward_system::clock;
use homeward_system::logging::LogThrottle;
use tokio::task::spawn_blocking;

use crate::kernel::interfaces::{self, Report};
use crate::kernel::netlink::{self, Netlink, Reading};
use crate::runtime::Engine;

pub(crate) struct Follower(Netlink);

impl Follower {
    /// Gives the engine the interfaces as they are now. It blocks.
    pub fn open(engine: &Engine) -> io::Result<Self> {
        let netlink = Netlink::open(netlink::LINKS)?;
        let all = interfaces::list()?;
        engine.read_counters_with(interfaces::counters);
        engine.initialize_state(|state| state.interfaces.set_all(all, clock::wall()));
        Ok(Self(netlink))
    }

    pub async fn serve(self, engine: &Engine) {
        let mut failures = LogThrottle::default();
        let mut buffer = Vec::new();
        let mut overrun = false;
        loop {
            if let Err(error) = self.catch_up(engine, &mut buffer, &mut overrun).await {
                failures.warn("cannot follow the interfaces", &error.to_string());
                overrun = true;
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }

    async fn catch_up(
        &self,
        engine: &Engine,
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
                // The list that is to come has all that these say.
                Reading::Messages if *overrun => {}
                Reading::Messages => {
                    for report in interfaces::reports_in(buffer) {
                        engine.change_state(|state| match report {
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
            engine.changes_lost();
            engine.change_state(|state| state.interfaces.set_all(all, clock::wall()));
        }
        Ok(())
    }
}
