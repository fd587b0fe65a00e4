//! The header of a UDP-notif datagram (draft-ietf-netconf-udp-notif-26 3.2 and 4.1).

use homeward_proto::model::Encoding;

/// The length of a header without options.
pub const FIXED: usize = 12;
/// The length of a header with the segmentation option.
pub const WITH_SEGMENT: usize = 16;
/// A segment's number has 15 bits.
pub const MAX_SEGMENTS: usize = 1 << 15;
const VERSION: u8 = 1;
const SEGMENTATION: u8 = 1;

/// The fields of a header. `publisher` and `message` are the Message Publisher ID and the Message
/// ID.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Header {
    pub encoding: Encoding,
    pub publisher: u32,
    pub message: u32,
    /// The segment's number and whether it is the last, if the message is segmented.
    pub segment: Option<(u16, bool)>,
}

impl Header {
    /// Fills `datagram` with this header and `payload`, which together must be below 64 KiB.
    pub fn write(&self, payload: &[u8], datagram: &mut Vec<u8>) {
        let length = if self.segment.is_some() { WITH_SEGMENT } else { FIXED };
        let media_type = if self.encoding == Encoding::Json { 1 } else { 2 };
        datagram.clear();
        datagram.extend([VERSION << 5 | media_type, length as u8]);
        datagram.extend(((length + payload.len()) as u16).to_be_bytes());
        datagram.extend(self.publisher.to_be_bytes());
        datagram.extend(self.message.to_be_bytes());
        if let Some((number, is_last)) = self.segment {
            datagram.extend([SEGMENTATION, 4]);
            datagram.extend((number << 1 | u16::from(is_last)).to_be_bytes());
        }
        datagram.extend_from_slice(payload);
    }

    /// A datagram's header and payload, or why it must be discarded.
    pub fn read(datagram: &[u8]) -> Result<(Self, &[u8]), &'static str> {
        let Some((&[first, length, high, low, p0, p1, p2, p3, m0, m1, m2, m3], rest)) =
            datagram.split_first_chunk()
        else {
            return Err("it is shorter than a header");
        };
        let encoding = match (first >> 5, first & 0x1f) {
            (VERSION, 1) => Encoding::Json,
            (VERSION, 2) => Encoding::Xml,
            (VERSION, _) => return Err("its media type is neither JSON nor XML"),
            _ => return Err("its version is not 1"),
        };
        if usize::from(u16::from_be_bytes([high, low])) != datagram.len() {
            return Err("its length is not what its header says");
        }
        let (segment, payload) = match (usize::from(length), rest) {
            (FIXED, payload) => (None, payload),
            (WITH_SEGMENT, [SEGMENTATION, 4, high, low, payload @ ..]) => {
                (Some((u16::from_be_bytes([*high, *low]) >> 1, low & 1 == 1)), payload)
            }
            _ => return Err("it has an option other than segmentation"),
        };
        let publisher = u32::from_be_bytes([p0, p1, p2, p3]);
        let message = u32::from_be_bytes([m0, m1, m2, m3]);
        Ok((Self { encoding, publisher, message, segment }, payload))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bits_are_where_the_draft_has_them() {
        let mut datagram = Vec::new();
        let header =
            Header { encoding: Encoding::Json, publisher: 2, message: 1563, segment: None };
        header.write(&[b' '; 218], &mut datagram);
        assert_eq!(datagram[..12], [0x21, 12, 0, 230, 0, 0, 0, 2, 0, 0, 6, 27]);
        Header { encoding: Encoding::Xml, segment: Some((300, true)), ..header }
            .write(b"x", &mut datagram);
        assert_eq!(
            (&datagram[..4], &datagram[12..]),
            (&[0x22, 16, 0, 17][..], &[1, 4, 2, 89, b'x'][..])
        );
    }

    #[test]
    fn whatever_is_read_is_written_back_the_same() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut written = Vec::new();
        let mut accepted = 0;
        for _ in 0..20_000 {
            let mut datagram =
                vec![0x21, 16, 0, 18, 0, 0, 0, 2, 0, 0, 6, 27, 1, 4, 0, 1, b'{', b'}'];
            datagram[random.usize(..18)] = random.u8(..);
            datagram.truncate(random.usize(..60));
            if let Ok((header, payload)) = Header::read(&datagram) {
                header.write(payload, &mut written);
                assert_eq!(written, datagram);
                accepted += 1;
            }
        }
        assert!(accepted > 1000);
    }
}
