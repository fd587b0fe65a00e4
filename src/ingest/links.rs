//! Links going up and down, as notifications (yang/homeward-events.yang).

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use homeward_system::logging::LogThrottle;
use homeward_yang::Node;
use homeward_yang::schema::module::EVENTS;
use tokio::task::spawn_blocking;

use super::recorder::{Recorder, events_lost};
use crate::kernel::dump::list_links;
use crate::kernel::netlink::{self, Link, LinkState, Netlink, Reading};
use crate::runtime::{Stream, Tasks};

/// The links that are up, as receivers have been told or as they were when the agent started.
#[derive(Default)]
struct KnownLinks(BTreeMap<u32, String>);

impl KnownLinks {
    /// The notification that this report calls for, if any. The kernel reports many other changes.
    fn update(&mut self, link: Link) -> Option<Node> {
        let reason = match link.state {
            LinkState::Up => None,
            LinkState::Disabled => Some("disabled"),
            LinkState::NoCarrier => Some("no-carrier"),
            LinkState::Removed => Some("removed"),
        };
        let (name, changed) = match reason {
            None => ("link-up", self.0.insert(link.index, link.name.clone()).is_none()),
            Some(_) => ("link-down", self.0.remove(&link.index).is_some()),
        };
        changed.then(|| {
            Node::new(EVENTS, name)
                .with(Node::leaf(EVENTS, "name", link.name))
                .with(Node::leaf(EVENTS, "if-index", link.index))
                .with_all(reason.map(|reason| Node::leaf(EVENTS, "reason", reason)))
        })
    }

    /// The notifications for each difference between the known states and a full list of the links.
    fn resynchronize(&mut self, mut links: Vec<Link>) -> Vec<Node> {
        links.sort_by_key(|link| link.index);
        let gone = self
            .0
            .iter()
            .filter(|(index, _)| links.binary_search_by_key(*index, |link| link.index).is_err());
        let gone: Vec<_> = gone
            .map(|(index, name)| Link {
                index: *index,
                name: name.clone(),
                state: LinkState::Removed,
            })
            .collect();
        let changes = gone.into_iter().chain(links).filter_map(|link| self.update(link));
        changes.map(|change| change.with(Node::new(EVENTS, "resynchronized"))).collect()
    }
}

/// Owns a netlink socket and the links' last known states. `serve` records each change.
pub(crate) struct Watcher {
    netlink: Netlink,
    known: KnownLinks,
}

impl Watcher {
    /// Opens the socket, and reads the links' present states, which are not reported as events. The
    /// calling thread blocks until the kernel has listed them.
    pub fn open() -> io::Result<Self> {
        let mut watcher =
            Self { netlink: Netlink::open(netlink::LINKS)?, known: KnownLinks::default() };
        watcher.known.resynchronize(list_links()?);
        Ok(watcher)
    }

    pub async fn serve(mut self, tasks: &Tasks, stream: &Stream) {
        let mut recorder = Recorder::new(stream, Duration::ZERO);
        let mut failures = LogThrottle::default();
        let mut buffer = Vec::new();
        let mut overrun = false;
        let _busy = tasks.hold_shutdown();
        loop {
            tokio::select! {
                _ = self.netlink.readable(), if !overrun => {}
                () = std::future::ready(()), if overrun => {}
                () = recorder.losses_due() => recorder.announce_losses().await,
                () = tasks.stopped() => break,
            }
            if let Err(error) = self.catch_up(&mut recorder, &mut buffer, &mut overrun).await {
                failures.warn("cannot follow the links", &error.to_string());
                overrun = true;
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
        // The next agent will not report changes from before its start, so record the queued ones
        // now.
        let _ = self.catch_up(&mut recorder, &mut buffer, &mut overrun).await;
        recorder.finish().await;
    }

    /// Records the queued changes and then, after an overrun, the differences from a full list. The
    /// queued reports come first because they are older than those that the overrun dropped.
    async fn catch_up(
        &mut self,
        recorder: &mut Recorder<'_>,
        buffer: &mut Vec<u8>,
        overrun: &mut bool,
    ) -> io::Result<()> {
        loop {
            match self.netlink.try_read(buffer)? {
                Reading::Nothing => break,
                Reading::Overrun => *overrun = true,
                Reading::Messages => {
                    for change in
                        netlink::links_in(buffer).filter_map(|link| self.known.update(link))
                    {
                        recorder.record_node(&change).await;
                    }
                }
            }
            tokio::task::coop::consume_budget().await;
        }
        if *overrun {
            let links = spawn_blocking(list_links).await??;
            *overrun = false;
            recorder.record_node(&events_lost("netlink-overrun")).await;
            for change in self.known.resynchronize(links) {
                recorder.record_node(&change).await;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn link(index: u32, state: LinkState) -> Link {
        Link { index, name: format!("eth{index}"), state }
    }

    fn brief(change: &Node) -> String {
        let leaves = change
            .children
            .iter()
            .map(|leaf| if leaf.text.is_empty() { &*leaf.name.local } else { &leaf.text });
        [&*change.name.local].into_iter().chain(leaves).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn only_a_change_between_up_and_not_up_is_an_event() {
        use LinkState::{Disabled, NoCarrier, Removed, Up};
        let mut known = KnownLinks::default();
        let states = [Disabled, NoCarrier, Up, Up, NoCarrier, Disabled, Up, Removed];
        let changes: Vec<_> =
            states.into_iter().filter_map(|state| known.update(link(2, state))).collect();
        let expected = [
            "link-up eth2 2",
            "link-down eth2 2 no-carrier",
            "link-up eth2 2",
            "link-down eth2 2 removed",
        ];
        assert_eq!(changes.iter().map(brief).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_resynchronization_tells_every_difference() {
        let mut known = KnownLinks::default();
        known.resynchronize((1..=3).map(|index| link(index, LinkState::Up)).collect());
        let now =
            vec![link(4, LinkState::Up), link(1, LinkState::Up), link(2, LinkState::Disabled)];
        let expected = [
            "link-down eth3 3 removed resynchronized",
            "link-down eth2 2 disabled resynchronized",
            "link-up eth4 4 resynchronized",
        ];
        assert_eq!(known.resynchronize(now).iter().map(brief).collect::<Vec<_>>(), expected);
    }
}
