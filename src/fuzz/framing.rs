//! The fuzz target for framing: a hello and then messages, in each framing.

use homeward_net::netconf::framing::{Decoder, Framing, FramingError};

const LIMIT: usize = 200;

pub(super) fn framing(input: &[u8]) {
    for framing in [Framing::EndOfMessage, Framing::Chunked] {
        let whole = decode(framing, [input]);
        assert_eq!(decode(framing, input.chunks(1)), whole);
        assert_eq!(decode(framing, input.split_inclusive(|byte| byte % 7 == 0)), whole);

        let messages = whole.0;
        let mut unread = input.iter();
        let mut encoded = Vec::new();
        for (index, message) in messages.iter().enumerate() {
            assert!(message.len() <= LIMIT);
            assert!(message.iter().all(|byte| unread.any(|each| each == byte)), "invented");
            let framing = if index == 0 { Framing::EndOfMessage } else { framing };
            framing.encode(&[message], &mut encoded);
        }
        assert!(framing == Framing::Chunked || input.starts_with(&encoded));
        assert_eq!(decode(framing, [&encoded[..]]), (messages, None));
    }
}

fn decode<'a>(
    framing: Framing,
    pieces: impl IntoIterator<Item = &'a [u8]>,
) -> (Vec<Vec<u8>>, Option<FramingError>) {
    let mut decoder = Decoder::new(LIMIT);
    let mut messages = Vec::new();
    for piece in pieces {
        decoder.input().extend_from_slice(piece);
        while let Some(next) = decoder.next().transpose() {
            match next {
                Ok(message) => messages.push(message),
                Err(error) => return (messages, Some(error)),
            }
            decoder.set_framing(framing);
        }
    }
    (messages, None)
}
