//! The collector's UDP-notif socket.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use homeward_net::udp_notif::reassembly::Reassembly;
use homeward_proto::model::Transport;
use socket2::SockRef;

use super::collector::{Collector, Device, Lines};

/// Holds what arrives during a sync. The kernel may grant less.
const BUFFER_BYTES: usize = 4 << 20;
/// At most this many datagrams share a sync.
const BATCH: usize = 1024;

pub(super) fn start(address: SocketAddr, collector: Arc<Collector>) -> io::Result<SocketAddr> {
    let socket = UdpSocket::bind(address)?;
    SockRef::from(&socket).set_recv_buffer_size(BUFFER_BYTES)?;
    let address = socket.local_addr()?;
    std::thread::Builder::new().spawn(move || {
        let mut reassembly = Reassembly::default();
        let mut datagram = vec![0; 1 << 16];
        loop {
            let mut lines = Lines::default();
            if let Err(error) =
                read_batch(&socket, &mut datagram, &mut reassembly, &collector, &mut lines)
            {
                collector.warn("cannot read a datagram", &error.to_string());
                std::thread::sleep(Duration::from_millis(10));
            }
            collector.output.store("", &mut lines);
        }
    })?;
    Ok(address)
}

/// Waits for one datagram, and takes those that are behind it.
fn read_batch(
    socket: &UdpSocket,
    datagram: &mut [u8],
    reassembly: &mut Reassembly,
    collector: &Collector,
    lines: &mut Lines,
) -> io::Result<()> {
    for count in 0..BATCH {
        if count < 2 {
            socket.set_nonblocking(count > 0)?;
        }
        let (length, from) = match socket.recv_from(datagram) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
            other => other?,
        };
        let taken = reassembly.take(from, &datagram[..length], Instant::now());
        let read = taken.map_err(anyhow::Error::msg).and_then(|whole| {
            let Some(whole) = whole else { return Ok(()) };
            let device = Device::new(None, from.ip(), Transport::UdpNotif);
            if whole.missing > 0 {
                collector.note_missing(&device, whole.missing, lines);
            }
            collector.read_or_salvage(&device, whole.encoding, &whole.payload, lines)
        });
        if let Err(error) = read {
            collector.warn(&format!("a datagram from {from} is dropped"), &format!("{error:#}"));
        }
    }
    Ok(())
}
