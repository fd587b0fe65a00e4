//! The collector's end of call home (RFC 8071 3.1), a thread for each device.

use std::convert::Infallible;
use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use homeward_net::netconf::client;
use homeward_proto::limits::Limits;
use homeward_proto::model::Encoding;
use homeward_yang::schema::module::{HW, NETCONF};
use homeward_yang::{Node, TreeLimits};

use super::collector::{Collector, Lines};
use super::security::{Security, tune};

/// A reply's start tag only repeats that of our request, so it is far shorter than this.
const MAX_START_TAG: usize = 4096;

pub(super) fn take_calls(listener: &TcpListener, security: Security, collector: Arc<Collector>) {
    let security = Arc::new(security);
    loop {
        let started = listener.accept().and_then(|(socket, from)| {
            // Each device's thread holds one reference.
            if Arc::strong_count(&security) > Limits::default().sessions {
                return Err(io::Error::other(format!(
                    "too many devices are connected to take {from}"
                )));
            }
            let security = security.clone();
            let collector = collector.clone();
            std::thread::Builder::new().spawn(move || {
                let Err(error) = serve(socket, from, &security, &collector);
                collector.warn(&format!("session with {from}"), &format!("{error:#}"));
            })
        });
        if let Err(error) = started {
            collector.warn("cannot take a call", &error.to_string());
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

fn serve(
    socket: TcpStream,
    from: SocketAddr,
    security: &Security,
    collector: &Collector,
) -> anyhow::Result<Infallible> {
    tune((&socket).into())?;
    let (mut session, device) = security.open(socket, from.ip(), collector.takes_bundles())?;
    log::info!("session with {from} is up");

    let mut taken = 0u64;
    let mut acknowledged = 0;
    let mut awaits_reply = false;
    let mut lines = Lines::default();
    loop {
        let mut next = Some(session.receive()?);
        while let Some(message) = next {
            match message {
                Ok(message) if is_reply(&message) => match check_reply(&message) {
                    Ok(()) => awaits_reply = false,
                    Err(refusal) => log::warn!("{from} takes no acknowledgements: {refusal}"),
                },
                Ok(message) => {
                    collector.read_or_salvage(&device, Encoding::Xml, &message, &mut lines)?;
                    taken += 1;
                }
                Err(too_long) => {
                    collector.note_unreadable(&device, &too_long.into(), b"", &mut lines);
                    taken += 1;
                }
            }
            next = session.received()?;
        }
        collector.output.store(&device.name, &mut lines);
        if taken > acknowledged && !awaits_reply {
            session.send(&Node::new(HW, "acknowledge").with(Node::leaf(HW, "count", taken)))?;
            (acknowledged, awaits_reply) = (taken, true);
        }
    }
}

/// Only the start tag decides, so that a malformed message is still counted as what it is.
fn is_reply(message: &[u8]) -> bool {
    let start = &message[..message.len().min(MAX_START_TAG)];
    homeward_yang::parse_root_tag(start).is_some_and(|root| *root.name.namespace == *NETCONF)
}

fn check_reply(message: &[u8]) -> anyhow::Result<()> {
    client::check(homeward_yang::parse(message, TreeLimits::WIDEST)?).map(drop)
}
