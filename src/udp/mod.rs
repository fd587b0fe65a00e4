//! The UDP-notif binding (draft-ietf-netconf-udp-notif-26): one notification a message, in segments,
//! at a bounded rate.
//!
//! Nothing confirms a datagram. A cursor moves once ICMP has had a moment to object, so a collector
//! that is known to be down keeps its backlog.

mod header;
#[cfg(feature = "tools")]
pub(crate) mod reassembly;

use std::cell::Cell;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Context;
use tokio::time::{Instant, sleep_until};

use crate::base::time::Timestamp;
use crate::engine::{Call, Engine, Feed};
use crate::messages::{Carrier, Item, Room, Wrapper, gather};
use crate::transport::udp::{MAX_DATAGRAM, Socket};
use header::{FIXED, Header, MAX_SEGMENTS, WITH_SEGMENT};

/// Without `max-segment-size`. It leaves room for a tunnel or two on an Ethernet path.
const DEFAULT_SEGMENT: usize = 1400;
/// How long an ICMP error is waited for.
const GRACE: Duration = Duration::from_millis(200);
/// What may be sent at once after a pause. A socket's default buffer holds several times this.
const BURST_BYTES: u64 = 16 << 10;
/// Timers are not much finer than this.
const MIN_BURST: Duration = Duration::from_millis(3);
/// What IP and UDP add to a datagram, at most.
const OVERHEAD: usize = 48;

/// A receiver's next message id and last sequence number, which outlive its sessions.
pub(crate) struct Numbering(Cell<(u32, u32)>);

impl Default for Numbering {
    fn default() -> Self {
        Self(Cell::new((fastrand::u32(..) ^ Timestamp::now().0 as u32, 0)))
    }
}

struct Session<'a> {
    numbering: &'a Numbering,
    engine: &'a Engine,
    call: &'a Call,
    socket: Socket,
    feed: Feed,
    wrapper: Wrapper,
    /// That of the next message.
    header: Header,
    bytes_per_second: u64,
    /// When all that has been sent would have left, at that rate.
    paced_until: Instant,
}

/// Runs a session until its socket reports an error.
pub(crate) async fn serve(
    engine: &Rc<Engine>,
    call: &Call,
    socket: Socket,
    numbering: &Numbering,
    kilobits_per_second: u64,
) -> anyhow::Result<Infallible> {
    // Each receiver has a publisher to itself, so that its messages are numbered with no holes.
    let identity = format!(
        "{:?} {:?}",
        engine.host_name(),
        (&call.destination.peer, call.destination.dscp, &call.destination.origin)
    );
    let header = Header {
        encoding: call.destination.peer.encoding.unwrap_or_default(),
        publisher: crc32fast::hash(identity.as_bytes()),
        message: numbering.0.get().0,
        segment: None,
    };
    let mut session = Session {
        numbering,
        engine,
        call,
        socket,
        feed: Feed::new(engine.clone()),
        wrapper: Wrapper::new(Carrier::UdpNotif, engine),
        header,
        bytes_per_second: 125 * kilobits_per_second,
        paced_until: Instant::now(),
    };
    session.wrapper.sequence_number = numbering.0.get().1;
    engine.reached(call);
    session.run().await.context("the datagrams do not arrive")
}

impl Session<'_> {
    async fn run(&mut self) -> anyhow::Result<Infallible> {
        let (link, mut sent, mut confirmed) = (self.call.link, 0, 0);
        // When this many messages will count as delivered.
        let mut waiting = None::<(Instant, u64)>;
        loop {
            if let Some((_, count)) = waiting.take_if(|(due, _)| *due <= Instant::now()) {
                self.socket.datagrams.take_error()?.map_or(Ok(()), Err)?;
                self.engine.delivered(link, count);
                confirmed = count;
            }
            if sent > confirmed {
                waiting.get_or_insert((Instant::now() + GRACE, sent));
            }
            self.feed.catch_up().await;
            let items = gather(&mut self.feed, link, Room::SINGLE, Some(self.header.encoding));
            for item in &items {
                self.deliver(item).await?;
                sent += 1;
            }
            if items.is_empty() {
                self.feed.release();
                let due = waiting.map_or_else(Instant::now, |(due, _)| due);
                tokio::select! {
                    _ = self.call.control.woken() => tokio::task::yield_now().await,
                    () = self.feed.fetched() => {}
                    () = sleep_until(due), if waiting.is_some() => {}
                }
            }
        }
    }

    async fn deliver(&mut self, item: &Item) -> anyhow::Result<()> {
        const TOO_LONG: &str = "is too long for these segmentation settings";
        if self.send(item).await? {
            return Ok(());
        }
        for terms in &item.terms {
            let notice = item.record.and_then(|_| self.engine.gap_notice(terms, item.encoding));
            let notice =
                notice.map(|notice| Item::state_change(&self.feed, terms, item.encoding, &notice));
            let notice =
                notice.with_context(|| format!("a state change or an update {TOO_LONG}"))?;
            anyhow::ensure!(self.send(&notice).await?, "a state change {TOO_LONG}");
            self.engine.gave_up(
                self.call,
                terms.id,
                &format!("a record was skipped: it {TOO_LONG}"),
            );
        }
        Ok(())
    }

    /// Returns `false`, having sent nothing, if the message cannot be carried.
    async fn send(&mut self, item: &Item) -> anyhow::Result<bool> {
        let (payload, datagrams) =
            (item.alone(&mut self.wrapper), self.call.destination.peer.datagrams);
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
        let (mut datagram, next) = (Vec::new(), self.header.message.wrapping_add(1));
        for (number, piece) in pieces.enumerate() {
            let segment = (!is_whole).then_some((number as u16, number + 1 == count));
            Header { segment, ..self.header }.write(piece, &mut datagram);
            self.pace(datagram.len() + OVERHEAD).await;
            self.socket.datagrams.send(&datagram).await?;
            self.numbering.0.set((next, self.wrapper.sequence_number));
        }
        self.header.message = next;
        Ok(true)
    }

    async fn pace(&mut self, bytes: usize) {
        let time_for =
            |bytes: u64| Duration::from_nanos(bytes * 1_000_000_000 / self.bytes_per_second);
        let (now, burst) = (Instant::now(), time_for(BURST_BYTES).max(MIN_BURST));
        let start = self.paced_until.max(now);
        self.paced_until = start + time_for(bytes as u64);
        if start > now + burst {
            sleep_until(start - burst).await;
        }
    }
}
