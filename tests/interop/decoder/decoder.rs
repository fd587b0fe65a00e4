//! Prints a UDP port on loopback, and then what NetGauze makes of each message that comes to it.

use std::net::UdpSocket;
use std::time::Duration;

use netgauze_udp_notif_pkt::codec::UdpPacketCodec;
use netgauze_udp_notif_pkt::decoded::UdpNotifPacketDecoded;
use serde_json::{Value, json};
use tokio_util::codec::Decoder;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    socket.set_read_timeout(Some(Duration::from_secs(20)))?;
    socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20)?;
    println!("{}", socket.local_addr()?.port());
    let (mut codec, mut buffer) = (UdpPacketCodec::default(), vec![0; 1 << 16]);
    loop {
        let length = socket.recv(&mut buffer)?;
        let Some(packet) = codec.decode(&mut buffer[..length].into())? else { continue };
        let decoded = match UdpNotifPacketDecoded::try_from(&packet) {
            Ok(decoded) => decoded.notification_type().map(|kind| format!("{kind:?}")),
            Err(error) => Some(error.to_string()),
        };
        let payload: Value = serde_json::from_slice(&packet.payload())?;
        println!("{}", json!({"id": packet.message_id(), "payload": payload, "decoded": decoded}));
    }
}
