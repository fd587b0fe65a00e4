//! The fuzz target for UDP-notif's headers and reassembly.
//!
//! Each part of the input is a control byte and a datagram. The byte's lowest bit picks the sender,
//! the next keeps the datagram's own length field, and the upper four are seconds that pass first.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use homeward_proto::model::Encoding;

use super::{Header, MAX_GAP, Reassembly, SEGMENT_COST, TIMEOUT};

pub fn datagrams<'a>(input: &[u8], parts: impl Iterator<Item = &'a [u8]>) {
    let mut reassembly = Reassembly::default();
    let mut now = Instant::now();
    let mut sent_bytes = 0;
    let mut whole_bytes = 0;
    for part in parts.take(64) {
        let Some((control, datagram)) = part.split_first() else { continue };
        let mut datagram = datagram.to_vec();
        let length = (datagram.len() as u16).to_be_bytes();
        if let Some(field) = datagram.get_mut(2..4).filter(|_| control & 2 == 0) {
            field.copy_from_slice(&length);
        }
        now += Duration::from_secs((control >> 4).into());
        let from = sender((control & 1).into());
        let payload_bytes = Header::read(&datagram).map_or(0, |(_, payload)| payload.len());
        sent_bytes += payload_bytes;
        if let Ok(Some(whole)) = reassembly.take(from, &datagram, now) {
            whole_bytes += whole.payload.len();
            assert!(whole.missing < MAX_GAP && whole_bytes <= sent_bytes);
            assert_eq!(reassembly.take(from, &datagram, now), Ok(None), "it came twice");
            sent_bytes += payload_bytes;
        }
        check_accounts(&reassembly, now);
    }
    check_bystander(&mut reassembly, input, now);
    assert!(reassembly.take(sender(0), b"", now + TIMEOUT).is_err());
    assert_eq!((reassembly.bytes, reassembly.incomplete.len()), (0, 0));
}

fn sender(port: u16) -> SocketAddr {
    ([192, 0, 2, 1], port).into()
}

/// All that is held is counted, and will be dropped in time.
fn check_accounts(reassembly: &Reassembly, now: Instant) {
    let segments = reassembly.incomplete.values().flat_map(|parts| parts.segments.values());
    assert_eq!(reassembly.bytes, segments.map(|each| SEGMENT_COST + each.len()).sum::<usize>());
    assert_eq!(reassembly.by_age.len(), reassembly.incomplete.len());
    for (serial, (since, key)) in &reassembly.by_age {
        assert_eq!(reassembly.incomplete[key].serial, *serial);
        assert!(now < *since + TIMEOUT);
    }
}

/// Whatever the others have sent, a third sender's segments make its message, in any order.
fn check_bystander(reassembly: &mut Reassembly, payload: &[u8], now: Instant) {
    let mut segments: Vec<_> = payload.chunks(1 + payload.len() / 16).enumerate().collect();
    let count = segments.len();
    segments.sort_by_key(|(number, piece)| crc32fast::hash(piece) ^ *number as u32);
    let mut datagram = Vec::new();
    for (sent, (number, piece)) in segments.into_iter().enumerate() {
        let segment = Some((number as u16, number + 1 == count));
        Header { encoding: Encoding::Xml, publisher: 1, message: 1, segment }
            .write(piece, &mut datagram);
        let whole = reassembly.take(sender(2), &datagram, now).unwrap();
        let expected = (sent + 1 == count).then_some(payload);
        assert_eq!(whole.as_ref().map(|whole| &whole.payload[..]), expected);
    }
}
