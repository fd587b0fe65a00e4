//! The UDP-notif binding (draft-ietf-netconf-udp-notif-26): one notification a message.
//!
//! Nothing confirms a datagram, so a cursor moves once an ICMP error has had time to arrive. After
//! an error, a host is sent no record until probes draw no more errors. So the backlog of a
//! collector that is known to be down is kept.
//!
//! Of the runtime, this module touches only `Delivery`. The daemon supplies the socket.

mod icmp;
mod sender;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use nix::libc;
use tokio::time::{Instant, sleep, sleep_until};

use super::messages::{Item, MessageLimits, Role, gather};
use crate::runtime::{CallHome, Delivery, JournalReader};
use crate::sockets::failover::Attempt;
pub(crate) use icmp::IcmpErrors;
use icmp::{Host, PROBE_INTERVAL, Probation};
pub(crate) use sender::{Numbering, Sender};

/// How long an ICMP error is waited for. "Host unreachable" takes a round trip, and the three
/// seconds for which the last hop tries to resolve the address.
const GRACE: Duration = Duration::from_secs(5);
/// How long an ICMP error from a receiver on the local host is waited for. Any session also waits
/// this long after its first message, so that a closed port nearby is found without using up its
/// host's allowance of errors.
const SHORT_GRACE: Duration = Duration::from_millis(200);
/// Messages that leave within this time of each other are confirmed together.
const BATCH_TIME: Duration = Duration::from_millis(100);
const TOO_LONG: &str = "is too long for these segmentation settings";

/// One session with a receiver. It owns the sender, the journal reader and the messages not yet
/// confirmed. `serve` drives it: `probe` if the host has drawn errors lately, and then `run`.
struct UdpSession<'a> {
    delivery: &'a Delivery,
    call: &'a CallHome,
    sender: Sender<'a>,
    reader: JournalReader,
    errors: &'a RefCell<IcmpErrors>,
    host: Host,
    grace: Duration,
    /// How many messages the publisher has handed over.
    count: u64,
    /// The batches whose grace period is still running: at most one for each `BATCH_TIME` of it.
    unconfirmed: VecDeque<Batch>,
}

struct Batch {
    first_sent: Instant,
    last_sent: Instant,
    /// The session's count of messages at the end of this batch.
    count: u64,
}

/// Runs a session until its socket reports an error.
pub(crate) async fn serve(
    delivery: &Rc<Delivery>,
    call: &CallHome,
    attempt: &Attempt,
    sender: Sender<'_>,
    errors: &RefCell<IcmpErrors>,
) -> anyhow::Result<Infallible> {
    let is_local = sender.socket.is_local;
    // Errors on loopback are not rate-limited, so local receivers need no record of past ones.
    let unshared = RefCell::default();
    let errors = if is_local { &unshared } else { errors };
    let host =
        Host { address: attempt.address.ip(), device: call.destination.origin.device.clone() };
    let mut session = UdpSession {
        delivery,
        call,
        sender,
        reader: JournalReader::new(delivery.clone()),
        errors,
        host: host.clone(),
        grace: if is_local { SHORT_GRACE } else { GRACE },
        count: 0,
        unconfirmed: VecDeque::new(),
    };
    let running = async {
        if errors.borrow().is_in_doubt(&host, Instant::now()) {
            session.probe().await?;
        }
        attempt.establish();
        delivery.connected_as_configured_user(call);
        let Err(error) = session.run().await;
        if is_unreachable(&error) {
            errors.borrow_mut().session_failed(&host, Instant::now());
        }
        Err(error)
    };
    running.await.context("the datagrams do not arrive")
}

/// Whether a socket error says that the receiver cannot be reached. "Packet too big" loses a
/// datagram too, but says nothing of the receiver.
fn is_unreachable(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.raw_os_error() != Some(libc::EMSGSIZE))
}

impl UdpSession<'_> {
    /// Sends only `subscription-started`, as a probe, until ICMP has been silent for long enough.
    /// Fails if a probe draws an error.
    async fn probe(&mut self) -> anyhow::Result<()> {
        let port = self.call.destination.peer.port;
        let probation = loop {
            match Probation::begin(self.errors, &self.host, port, Instant::now()) {
                Some(probation) => break probation,
                None => sleep(PROBE_INTERVAL / 4).await,
            }
        };
        // Only time in which probes were being sent counts as silence.
        while !probation.is_passed(self.sender.last_sent) {
            if let Err(error) = self.send_probe().await {
                probation.fail(Instant::now());
                return Err(error);
            }
        }
        Ok(())
    }

    async fn send_probe(&mut self) -> anyhow::Result<()> {
        let notification = self.delivery.probe_notification(self.call.connection_id);
        let (params, notification) =
            notification.context("no subscription uses the receiver any more")?;
        let probe = Item::state_change(
            self.delivery.schema(),
            &params,
            self.sender.encoding(),
            &notification,
        );
        ensure!(self.sender.send(&probe).await?, "a state change {TOO_LONG}");
        Ok(self.sender.socket.listen_until(Instant::now() + PROBE_INTERVAL).await?)
    }

    async fn run(&mut self) -> anyhow::Result<Infallible> {
        let encoding = Some(self.sender.encoding());
        loop {
            self.confirm()?;
            self.reader.catch_up().await;
            let items =
                gather(&mut self.reader, self.call.connection_id, MessageLimits::SINGLE, encoding);
            for item in &items {
                self.deliver(item).await?;
                self.note_sent();
                if self.count == 1 && !self.sender.socket.is_local {
                    self.sender.socket.listen_until(Instant::now() + SHORT_GRACE).await?;
                    self.check_unanswered(self.sender.last_sent)?;
                }
            }
            if items.is_empty() {
                self.reader.release();
                let due = self.unconfirmed.front().map(|batch| batch.last_sent + self.grace);
                tokio::select! {
                    _ = self.call.signals.woken() => tokio::task::yield_now().await,
                    () = self.reader.fetched() => {}
                    error = self.sender.socket.error() => return Err(error.into()),
                    () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
                }
            }
        }
    }

    fn note_sent(&mut self) {
        self.count += 1;
        let last_sent = self.sender.last_sent;
        match self.unconfirmed.back_mut() {
            Some(batch) if last_sent < batch.first_sent + BATCH_TIME => {
                batch.last_sent = last_sent;
                batch.count = self.count;
            }
            _ => self.unconfirmed.push_back(Batch {
                first_sent: last_sent,
                last_sent,
                count: self.count,
            }),
        }
    }

    /// Counts as delivered the messages that have drawn no ICMP error within the grace period.
    fn confirm(&mut self) -> anyhow::Result<()> {
        while let Some(&Batch { last_sent, count, .. }) = self.unconfirmed.front()
            && last_sent + self.grace <= Instant::now()
        {
            self.check_unanswered(last_sent)?;
            self.delivery.delivered(self.call.connection_id, count);
            self.unconfirmed.pop_front();
        }
        Ok(())
    }

    /// Fails if the datagram sent at `sent` has drawn an error, or if one may have been withheld.
    fn check_unanswered(&self, sent: Instant) -> anyhow::Result<()> {
        self.sender.socket.check()?;
        let errors = &mut *self.errors.borrow_mut();
        if errors.may_have_missed(&self.host, sent, self.sender.last_sent) {
            errors.doubt(&self.host, Instant::now());
            bail!("another receiver's were refused, so ICMP may be withholding errors for these");
        }
        Ok(())
    }

    async fn deliver(&mut self, item: &Item) -> anyhow::Result<()> {
        if self.sender.send(item).await? {
            return Ok(());
        }
        ensure!(item.role != Role::StateChange, "a state change {TOO_LONG}");
        for params in &item.params {
            let Some(notification) = self.delivery.gap_notification(params, item.encoding) else {
                continue;
            };
            let notification =
                Item::state_change(self.delivery.schema(), params, item.encoding, &notification);
            ensure!(self.sender.send(&notification).await?, "a state change {TOO_LONG}");
            self.delivery.note_undeliverable(
                self.call,
                params.id,
                item.role == Role::Patch,
                &format!("a record was skipped: it {TOO_LONG}"),
            );
        }
        Ok(())
    }
}
