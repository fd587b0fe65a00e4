//! Sending one receiver's messages as datagrams: numbered, in segments, and at a bounded rate.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use homeward_net::udp_notif::header::{FIXED, Header, MAX_SEGMENTS, WITH_SEGMENT};
use homeward_proto::model::{Encoding, UdpParams};
use homeward_system::clock;
use tokio::time::{Instant, sleep_until};

use crate::delivery::messages::{Carrier, Item, Wrapper};
use crate::runtime::{CallHome, Delivery};
use crate::sockets::udp::{MAX_DATAGRAM, Socket};

/// The segment size if `max-segment-size` is not set. It leaves room for tunnels on an Ethernet
/// path.
const DEFAULT_SEGMENT: usize = 1400;
/// What may be sent at once after a pause. A socket's default buffer holds several times this.
const BURST_BYTES: u64 = 16 << 10;
/// The shortest burst that pacing allows, because timers are not much finer than this.
const MIN_BURST: Duration = Duration::from_millis(3);
/// What IP and UDP add to a datagram, at most.
const OVERHEAD: usize = 48;

/// A receiver's next message id and last sequence number, which outlive its sessions.
pub(crate) struct Numbering(Cell<(u32, u32)>);

impl Default for Numbering {
    fn default() -> Self {
        Self(Cell::new((fastrand::u32(..) ^ clock::wall().0 as u32, 0)))
    }
}

/// Owns one receiver's socket. The session hands it one message at a time, and it numbers,
/// segments and paces them.
pub(crate) struct Sender<'a> {
    pub(super) socket: Socket,
    pub(super) last_sent: Instant,
    numbering: &'a Numbering,
    datagrams: UdpParams,
    wrapper: Wrapper,
    /// The header of the next message.
    header: Header,
    bytes_per_second: u64,
    /// When all that has been sent would have left, at `bytes_per_second`.
    paced_until: Instant,
}

impl<'a> Sender<'a> {
    pub fn new(
        delivery: &Delivery,
        call: &CallHome,
        socket: Socket,
        numbering: &'a Numbering,
        kilobits_per_second: u64,
    ) -> Self {
        // Each receiver gets its own publisher id, so that its message ids have no gaps.
        let identity = format!(
            "{:?} {:?}",
            delivery.host_name(),
            (&call.destination.peer, call.destination.dscp, &call.destination.origin)
        );
        let header = Header {
            encoding: call.destination.peer.encoding.unwrap_or_default(),
            publisher: crc32fast::hash(identity.as_bytes()),
            message: numbering.0.get().0,
            segment: None,
        };
        let mut wrapper = Wrapper::new(Carrier::UdpNotif, delivery);
        wrapper.sequence_number = numbering.0.get().1;
        Self {
            socket,
            last_sent: Instant::now(),
            numbering,
            datagrams: call.destination.peer.udp,
            wrapper,
            header,
            bytes_per_second: 125 * kilobits_per_second,
            paced_until: Instant::now(),
        }
    }

    pub(super) fn encoding(&self) -> Encoding {
        self.header.encoding
    }

    /// Sends one message. Returns `false`, having sent nothing, if it is too long for the
    /// segmentation settings.
    pub(super) async fn send(&mut self, item: &Item) -> io::Result<bool> {
        let payload = item.to_single_message(&mut self.wrapper);
        let datagrams = self.datagrams;
        let most = match datagrams.segmented {
            true => {
                datagrams.max_segment.map_or(DEFAULT_SEGMENT, usize::from).min(self.socket.room()?)
            }
            false => MAX_DATAGRAM,
        };
        let is_whole = FIXED + payload.len() <= most;
        let pieces =
            payload.chunks(if is_whole { most } else { most.saturating_sub(WITH_SEGMENT).max(1) });
        let count = pieces.len();
        if !is_whole && (!datagrams.segmented || count > MAX_SEGMENTS) {
            self.wrapper.sequence_number = self.numbering.0.get().1;
            return Ok(false);
        }
        let mut datagram = Vec::new();
        let next = self.header.message.wrapping_add(1);
        for (number, piece) in pieces.enumerate() {
            let segment = (!is_whole).then_some((number as u16, number + 1 == count));
            Header { segment, ..self.header }.write(piece, &mut datagram);
            self.pace(datagram.len() + OVERHEAD).await;
            self.socket.send(&datagram).await?;
            self.last_sent = Instant::now();
            self.numbering.0.set((next, self.wrapper.sequence_number));
        }
        self.header.message = next;
        Ok(true)
    }

    async fn pace(&mut self, bytes: usize) {
        let time_for =
            |bytes: u64| Duration::from_nanos(bytes * 1_000_000_000 / self.bytes_per_second);
        let now = Instant::now();
        let burst = time_for(BURST_BYTES).max(MIN_BURST);
        let start = self.paced_until.max(now);
        self.paced_until = start + time_for(bytes as u64);
        if start > now + burst {
            sleep_until(start - burst).await;
        }
    }
}
