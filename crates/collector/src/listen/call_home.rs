//! The listener for NETCONF call home (RFC 8071 3.1), with a thread for each device.

use std::convert::Infallible;
use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

use homeward_net::netconf::client::check_rpc_error;
use homeward_proto::limits::Limits;
use homeward_proto::model::Encoding;
use homeward_yang::schema::module::{HW, NETCONF};
use homeward_yang::{Node, TreeLimits};

use super::handshake::CallHomeClient;
use super::socket::{RETRY_DELAY, set_tcp_options};
use crate::pipeline::Pipeline;

/// A reply's start tag only repeats that of our request, so it is far shorter than this.
const MAX_START_TAG: usize = 4096;

/// Starts the thread that accepts calls, and returns the address that it listens on.
pub(crate) fn start(
    listener: TcpListener,
    client: CallHomeClient,
    pipeline: Arc<Pipeline>,
) -> io::Result<SocketAddr> {
    let address = listener.local_addr()?;
    std::thread::Builder::new().spawn(move || accept_calls(&listener, client, &pipeline))?;
    Ok(address)
}

fn accept_calls(listener: &TcpListener, client: CallHomeClient, pipeline: &Arc<Pipeline>) {
    let client = Arc::new(client);
    loop {
        let call = listener.accept();
        if pipeline.is_stopped() {
            return;
        }
        let started = call.and_then(|(socket, from)| {
            // Each device's thread holds one reference.
            if Arc::strong_count(&client) > Limits::default().sessions {
                return Err(io::Error::other(format!(
                    "too many devices are connected to take {from}"
                )));
            }
            let client = client.clone();
            let pipeline = pipeline.clone();
            std::thread::Builder::new().spawn(move || {
                let Err(error) = serve(socket, from, &client, &pipeline);
                pipeline.warn(&format!("session with {from}"), &format!("{error:#}"));
            })
        });
        if let Err(error) = started {
            pipeline.warn("cannot take a call", &error.to_string());
            std::thread::sleep(RETRY_DELAY);
        }
    }
}

/// Runs one session until it fails.
///
/// The messages that have arrived together are stored as one batch. `<acknowledge>` then gives the
/// count of all messages so far, and only one such request is outstanding at a time.
fn serve(
    socket: TcpStream,
    from: SocketAddr,
    client: &CallHomeClient,
    pipeline: &Pipeline,
) -> anyhow::Result<Infallible> {
    set_tcp_options((&socket).into())?;
    let (mut session, device) = client.open(socket, from.ip(), pipeline.decoder.takes_bundles())?;
    log::info!("session with {from} is up");
    let device = Arc::new(device);

    let mut received_count = 0u64;
    let mut acknowledged_count = 0;
    let mut awaits_reply = false;
    let mut records = Vec::new();
    loop {
        let mut next = Some(session.receive()?);
        while let Some(message) = next {
            match message {
                Ok(message) if is_reply(&message) => match check_reply(&message) {
                    Ok(()) => awaits_reply = false,
                    Err(refusal) => log::warn!("{from} takes no acknowledgements: {refusal}"),
                },
                Ok(message) => {
                    pipeline.decoder.decode_or_salvage(
                        &device,
                        Encoding::Xml,
                        &message,
                        &mut records,
                    )?;
                    received_count += 1;
                }
                Err(too_long) => {
                    pipeline.decoder.add_unreadable(&device, &too_long.into(), b"", &mut records);
                    received_count += 1;
                }
            }
            next = session.try_receive()?;
        }
        pipeline.store(&mut records)?;
        if received_count > acknowledged_count && !awaits_reply {
            session.send(&Node::new(HW, "acknowledge").with(Node::leaf(
                HW,
                "count",
                received_count,
            )))?;
            acknowledged_count = received_count;
            awaits_reply = true;
        }
    }
}

/// Only the start tag decides, so that a malformed notification still counts as a notification.
fn is_reply(message: &[u8]) -> bool {
    let start = &message[..message.len().min(MAX_START_TAG)];
    homeward_yang::parse_root_tag(start).is_some_and(|root| *root.name.namespace == *NETCONF)
}

fn check_reply(message: &[u8]) -> anyhow::Result<()> {
    check_rpc_error(homeward_yang::parse(message, TreeLimits::WIDEST)?).map(drop)
}
