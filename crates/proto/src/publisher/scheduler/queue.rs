//! Weighted fair queueing among the flows of one connection (RFC 8639 2.3).
//!
//! Each flow has a virtual time, which advances by the bytes that it sends divided by its weight.
//! The flow with the lowest goes next. An idle flow earns no credit, because it rejoins the queue
//! no earlier than the connection's own virtual time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::publisher::ids::ReceiverId;
use crate::publisher::receivers::Receivers;
use crate::publisher::virtual_time::VirtualTime;

/// HTTP/2's default, to which RFC 8639 refers.
const DEFAULT_WEIGHT: u8 = 16;

/// The groups that may send during one transmission, lowest virtual time first. A group is named by
/// its first member's index.
pub(super) struct Queue<'a> {
    members: &'a [ReceiverId],
    ready: BinaryHeap<Reverse<(VirtualTime, usize)>>,
}

impl<'a> Queue<'a> {
    pub fn new(members: &'a [ReceiverId]) -> Self {
        Self { members, ready: BinaryHeap::new() }
    }

    pub fn pop(&mut self) -> Option<(VirtualTime, usize)> {
        self.ready.pop().map(|Reverse(next)| next)
    }

    /// Adds groups that may now send.
    pub fn admit(&mut self, groups: Vec<usize>, clock: VirtualTime, receivers: &mut Receivers) {
        for group in groups {
            let Some(virtual_time) = self.virtual_time(group, receivers) else { continue };
            virtual_time.time = virtual_time.time.max(clock.time);
            self.ready.push(Reverse((*virtual_time, group)));
        }
    }

    /// Puts back a group that has been served, and has sent `bytes`.
    pub fn charge(
        &mut self,
        group: usize,
        bytes: usize,
        clock: &mut VirtualTime,
        receivers: &mut Receivers,
    ) {
        let weight =
            receivers.get(self.members[group]).and_then(|receiver| receiver.params().weighting);
        // A weight of 0 gets next to nothing, rather than nothing.
        let weight = (16 * u64::from(weight.unwrap_or(DEFAULT_WEIGHT))).max(1);
        let next = self.ready.peek().map_or(0, |Reverse((virtual_time, _))| virtual_time.time);
        let Some(virtual_time) = self.virtual_time(group, receivers) else { return };
        // A flow that only filtered has sent no bytes, but must not stay in front for ever.
        let time = if bytes == 0 {
            virtual_time.time.max(next)
        } else {
            virtual_time.time + ((bytes as u64) << 12) / weight
        };
        clock.ticket += 1;
        *virtual_time = VirtualTime { time, ticket: clock.ticket };
        self.ready.push(Reverse((*virtual_time, group)));
    }

    fn virtual_time<'r>(
        &self,
        group: usize,
        receivers: &'r mut Receivers,
    ) -> Option<&'r mut VirtualTime> {
        receivers.get_mut(self.members[group])?.virtual_time()
    }
}
