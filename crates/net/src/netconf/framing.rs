//! Both framings of RFC 6242 section 4. No I/O.

use std::fmt;

const END_OF_MESSAGE: &[u8] = b"]]>]]>";
const END_OF_CHUNKS: &[u8] = b"\n##\n";

/// How messages are delimited on a session.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    /// For the hellos, and with a peer that has only `:base:1.0`.
    EndOfMessage,
    Chunked,
}

impl Framing {
    /// Appends one message, given in pieces.
    pub fn encode(self, pieces: &[&[u8]], out: &mut Vec<u8>) {
        if self == Self::Chunked {
            let mut size = pieces.iter().map(|piece| piece.len()).sum::<usize>();
            let mut header = [b'\n'; 24];
            let mut start = header.len() - 1;
            while size > 0 {
                start -= 1;
                header[start] = b'0' + (size % 10) as u8;
                size /= 10;
            }
            header[start - 1] = b'#';
            out.extend_from_slice(&header[start - 2..]);
        }
        for piece in pieces {
            out.extend_from_slice(piece);
        }
        out.extend_from_slice(if self == Self::Chunked { END_OF_CHUNKS } else { END_OF_MESSAGE });
    }
}

/// Each of these ends the session (RFC 6242 4.2), unless a message that is too big is skipped.
#[derive(Debug, PartialEq)]
pub enum FramingError {
    TooBig(usize),
    BadChunk,
}

impl fmt::Display for FramingError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooBig(limit) => write!(out, "a message is over the limit of {limit} bytes"),
            Self::BadChunk => out.write_str(
                "a chunk header is not as RFC 6242 has it; with :base:1.1, messages are chunked",
            ),
        }
    }
}

impl std::error::Error for FramingError {}

/// Splits a byte stream into messages of at most `limit` bytes. It owns the bytes not yet returned.
///
/// Append what arrives to `input`, and call `next` until it returns `None`. It starts with
/// end-of-message framing, so call `set_framing` after the hello.
pub struct Decoder {
    framing: Framing,
    limit: usize,
    input: Vec<u8>,
    /// How much of `input` is dealt with.
    used: usize,
    /// End-of-message: how much past `used` is known to start no delimiter.
    searched: usize,
    /// Chunked: the message so far, and what its last chunk still lacks.
    message: Vec<u8>,
    chunk_remaining: usize,
    /// Scripts end their hello with a line feed, which is then not part of any chunk header.
    after_hello: bool,
    /// The current message is being read to its end, and not kept.
    is_skipping: bool,
}

impl Decoder {
    pub fn new(limit: usize) -> Self {
        Self {
            framing: Framing::EndOfMessage,
            limit,
            input: Vec::new(),
            used: 0,
            searched: 0,
            message: Vec::new(),
            chunk_remaining: 0,
            after_hello: true,
            is_skipping: false,
        }
    }

    pub fn set_framing(&mut self, framing: Framing) {
        self.framing = framing;
    }

    /// The buffer to append received bytes to, once `next` has returned `None`.
    pub fn input(&mut self) -> &mut Vec<u8> {
        self.input.drain(..std::mem::take(&mut self.used));
        if self.input.is_empty() {
            self.input.shrink_to(128 << 10);
        }
        self.input.reserve(4096);
        &mut self.input
    }

    /// After `TooBig`, makes `next` go on with the message after the long one.
    pub(crate) fn skip_message(&mut self) {
        self.is_skipping = true;
        self.message = Vec::new();
    }

    /// The next message, or `None` until more input has come.
    #[allow(clippy::should_implement_trait, reason = "it can fail, and `None` is not the end")]
    pub fn next(&mut self) -> Result<Option<Vec<u8>>, FramingError> {
        match self.framing {
            Framing::EndOfMessage => self.next_delimited(),
            Framing::Chunked => self.next_chunked(),
        }
    }

    fn next_delimited(&mut self) -> Result<Option<Vec<u8>>, FramingError> {
        let rest = &self.input[self.used..];
        let found = memchr::memmem::find(&rest[self.searched..], END_OF_MESSAGE)
            .map(|at| self.searched + at);
        self.searched = found.unwrap_or(rest.len().saturating_sub(END_OF_MESSAGE.len() - 1));
        if self.is_skipping {
            self.used += std::mem::take(&mut self.searched);
            if found.is_none() {
                return Ok(None);
            }
            self.used += END_OF_MESSAGE.len();
            self.is_skipping = false;
            return self.next_delimited();
        }
        if self.searched > self.limit {
            return Err(FramingError::TooBig(self.limit));
        }
        Ok(found.map(|length| {
            self.used += length + END_OF_MESSAGE.len();
            self.searched = 0;
            rest[..length].to_vec()
        }))
    }

    fn next_chunked(&mut self) -> Result<Option<Vec<u8>>, FramingError> {
        loop {
            let rest = &self.input[self.used..];
            let data = &rest[..rest.len().min(self.chunk_remaining)];
            if !data.is_empty() {
                if !self.is_skipping {
                    self.message.extend_from_slice(data);
                }
                self.used += data.len();
                self.chunk_remaining -= data.len();
                continue;
            }
            match rest {
                [] | [b'\n'] | [b'\n', b'#'] | [b'\n', b'#', b'#'] => return Ok(None),
                [b'\n', b'#', b'#', b'\n', ..] if self.is_skipping => {
                    self.used += END_OF_CHUNKS.len();
                    self.is_skipping = false;
                }
                [b'\n', b'#', b'#', b'\n', ..] if !self.message.is_empty() => {
                    self.used += END_OF_CHUNKS.len();
                    return Ok(Some(std::mem::take(&mut self.message)));
                }
                [b'\n', b'#', digits @ ..] => {
                    let Some((size, length)) = chunk_size(digits)? else { return Ok(None) };
                    if !self.is_skipping && size > (self.limit - self.message.len()) as u64 {
                        return Err(FramingError::TooBig(self.limit));
                    }
                    self.used += 2 + length;
                    self.chunk_remaining = size as usize;
                    self.after_hello = false;
                }
                [b'\n' | b'\r', ..] if self.after_hello => self.used += 1,
                _ => return Err(FramingError::BadChunk),
            }
        }
    }
}

/// The size at the start of `bytes`, and its length with its line feed; `None` if incomplete.
fn chunk_size(bytes: &[u8]) -> Result<Option<(u64, usize)>, FramingError> {
    let mut size = 0;
    for (index, byte) in bytes.iter().enumerate() {
        match byte {
            b'\n' if size > 0 => return Ok(Some((size, index + 1))),
            b'0'..=b'9' => size = size * 10 + u64::from(byte - b'0'),
            _ => return Err(FramingError::BadChunk),
        }
        if size == 0 || size > u32::MAX.into() {
            return Err(FramingError::BadChunk);
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(framing: Framing, pieces: &[&[u8]]) -> Result<Vec<Vec<u8>>, FramingError> {
        let mut decoder = Decoder::new(64);
        let mut messages = Vec::new();
        for piece in pieces {
            decoder.input().extend_from_slice(piece);
            while let Some(message) = decoder.next()? {
                messages.push(message);
                decoder.set_framing(framing);
            }
        }
        Ok(messages)
    }

    #[test]
    fn a_stream_split_anywhere_gives_the_same_messages() {
        let cases = [
            (
                Framing::Chunked,
                "hello]]>]]>\n\n#3\né]\n#10\n]>]]>\n##\n!\n##\n\n#1\nb\n##\n",
                "é]]>]]>\n##\n!",
            ),
            (Framing::EndOfMessage, "hello]]>]]>]]>é]]]>]]>b]]>]]>", "]]>é]"),
        ];
        for (framing, stream, second) in cases {
            let bytes = stream.as_bytes();
            let expected = ["hello", second, "b"].map(|text| text.as_bytes().to_vec());
            for (a, b) in (0..bytes.len()).flat_map(|a| (a..bytes.len()).map(move |b| (a, b))) {
                assert_eq!(
                    decode(framing, &[&bytes[..a], &bytes[a..b], &bytes[b..]]).unwrap(),
                    expected
                );
            }
        }
    }

    #[test]
    fn a_bad_chunk_header_is_an_error() {
        for bad in [
            "\n#0\n",
            "\n#01\na",
            "\n#\n",
            "\n#-1\n",
            "\n#4294967296\n",
            "\n##\n",
            "<rpc/>",
            "\n#1\nab",
            "\n#1\na\n\n##\n",
        ] {
            assert_eq!(
                decode(Framing::Chunked, &[b"]]>]]>", bad.as_bytes()]),
                Err(FramingError::BadChunk),
                "{bad:?}"
            );
        }
    }

    #[test]
    fn the_limit_is_exact_and_needs_no_end_of_the_message() {
        for framing in [Framing::Chunked, Framing::EndOfMessage] {
            let framed = |length: usize| {
                let mut bytes = END_OF_MESSAGE.to_vec();
                framing.encode(&[&vec![b'a'; length]], &mut bytes);
                bytes
            };
            assert_eq!(decode(framing, &[&framed(64)]).unwrap()[1].len(), 64);
            assert_eq!(decode(framing, &[&framed(65)]), Err(FramingError::TooBig(64)));
            assert_eq!(decode(framing, &[&framed(1000)[..100]]), Err(FramingError::TooBig(64)));
        }
    }

    #[test]
    fn a_long_message_can_be_skipped_however_it_arrives() {
        for framing in [Framing::Chunked, Framing::EndOfMessage] {
            let mut bytes = Vec::new();
            for message in [&b"a"[..], &[b']'; 65], &[b'#'; 300], b"b"] {
                framing.encode(&[message], &mut bytes);
            }
            for size in 1..=bytes.len() {
                let mut decoder = Decoder::new(64);
                decoder.set_framing(framing);
                let mut outcomes = Vec::new();
                for piece in bytes.chunks(size) {
                    decoder.input().extend_from_slice(piece);
                    while let Some(outcome) = decoder.next().transpose() {
                        if outcome.is_err() {
                            decoder.skip_message();
                        }
                        outcomes.push(outcome);
                    }
                    assert!(decoder.input().len() + decoder.message.len() < 64 + 16);
                }
                let long = || Err(FramingError::TooBig(64));
                assert_eq!(outcomes, [Ok(b"a".into()), long(), long(), Ok(b"b".into())]);
            }
        }
    }

    #[test]
    fn noise_never_panics_or_passes_the_limit() {
        let mut random = fastrand::Rng::with_seed(1);
        let parts: [&[u8]; 8] = [b"\n#", b"\n##\n", b"1", b"9", b"\n", b"]]>", b"a", b"\n#2\nab"];
        for _ in 0..20_000 {
            let mut pieces = vec![END_OF_MESSAGE];
            pieces.extend((0..random.usize(..30)).map(|_| parts[random.usize(..parts.len())]));
            let messages = decode(Framing::Chunked, &pieces).unwrap_or_default();
            assert!(messages.iter().skip(1).all(|message| (1..=64).contains(&message.len())));
        }
    }
}
