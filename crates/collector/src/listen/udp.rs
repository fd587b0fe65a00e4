//! The listener for UDP-notif (draft-ietf-netconf-udp-notif), on one thread.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Instant;

use homeward_net::udp_notif::reassembly::Reassembly;
use homeward_proto::model::Transport;
use socket2::SockRef;

use super::socket::RETRY_DELAY;
use crate::pipeline::Pipeline;
use crate::record::{Device, Record};

/// The socket's buffer holds what arrives while the sink is busy. The kernel may grant less.
const BUFFER_BYTES: usize = 4 << 20;
/// At most this many datagrams go to the sink together.
const MAX_BATCH: usize = 1024;

/// Binds the socket, starts its thread, and returns the address that it listens on.
pub(crate) fn start(address: SocketAddr, pipeline: Arc<Pipeline>) -> io::Result<SocketAddr> {
    let socket = UdpSocket::bind(address)?;
    SockRef::from(&socket).set_recv_buffer_size(BUFFER_BYTES)?;
    let address = socket.local_addr()?;
    std::thread::Builder::new().spawn(move || {
        let mut reassembly = Reassembly::default();
        let mut datagram = vec![0; 1 << 16];
        let mut records = Vec::new();
        loop {
            if let Err(error) =
                read_batch(&socket, &mut datagram, &mut reassembly, &pipeline, &mut records)
            {
                pipeline.warn("cannot read a datagram", &error.to_string());
                std::thread::sleep(RETRY_DELAY);
            }
            if pipeline.store(&mut records).is_err() {
                return;
            }
        }
    })?;
    Ok(address)
}

/// Waits for one datagram, and decodes it and those that are queued behind it.
fn read_batch(
    socket: &UdpSocket,
    datagram: &mut [u8],
    reassembly: &mut Reassembly,
    pipeline: &Pipeline,
    records: &mut Vec<Record>,
) -> io::Result<()> {
    for count in 0..MAX_BATCH {
        // The first read blocks, and the others do not.
        if count < 2 {
            socket.set_nonblocking(count > 0)?;
        }
        let (length, from) = match socket.recv_from(datagram) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
            other => other?,
        };
        let reassembled = reassembly.take(from, &datagram[..length], Instant::now());
        let read = reassembled.map_err(anyhow::Error::msg).and_then(|message| {
            let Some(message) = message else { return Ok(()) };
            let device = Arc::new(Device::new(None, from.ip(), Transport::UdpNotif));
            if message.missing > 0 {
                pipeline.decoder.add_missing(&device, message.missing, records);
            }
            pipeline.decoder.decode_or_salvage(&device, message.encoding, &message.payload, records)
        });
        if let Err(error) = read {
            pipeline.warn(&format!("a datagram from {from} is dropped"), &format!("{error:#}"));
        }
    }
    Ok(())
}
