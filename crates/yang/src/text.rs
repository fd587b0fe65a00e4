//! Text from users: decoding files as editors save them, and quoting it harmlessly.

use std::borrow::Cow;
use std::io::Read;

use anyhow::{bail, ensure};

/// Escapes whatever a terminal or a log reader would act on rather than show.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_invisible) {
        return Cow::Borrowed(text);
    }
    let mut out = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if is_invisible(c) {
            out.extend(c.escape_default());
        } else {
            out.push(c);
        }
    }
    Cow::Owned(out)
}

/// Control characters, line separators and the overrides of writing direction.
pub fn is_invisible(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Whether all the bytes are printable ASCII, and none is one of `but`. It takes a word at a time,
/// since a build for size uses no vector instructions.
#[inline]
pub fn is_printable(bytes: &[u8], but: &[u8]) -> bool {
    const ONES: usize = usize::MAX / 0xff;
    let (words, rest) = bytes.as_chunks();
    // A byte that is out of place sets its high bit. Only such a byte can carry into another.
    let mut faults = 0;
    for word in words {
        let word = usize::from_ne_bytes(*word);
        faults |= word | word.wrapping_add(ONES) | word.wrapping_sub(ONES * 0x20);
        for byte in but {
            faults |= (word ^ (ONES * usize::from(*byte))).wrapping_sub(ONES);
        }
    }
    faults & (ONES * 0x80) == 0
        && rest.iter().all(|byte| matches!(byte, b' '..=b'~') && but.iter().all(|it| it != byte))
}

/// Quotes a user's value in a message, cut to a length that a person will read.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((cut, _)) => format!("\"{}...\"", printable(&text[..cut])),
        None => format!("\"{}\"", printable(text)),
    }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A place in a text, counted from 1 as editors do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

impl Position {
    pub const START: Self = Self { line: 1, column: 1 };

    /// Where `text` ends, if it starts here.
    pub fn after(self, text: &str) -> Self {
        let lines = memchr::memchr_iter(b'\n', text.as_bytes()).count();
        let last = text.rsplit('\n').next().unwrap_or(text).chars().count();
        let column = if lines == 0 { self.column + last } else { last + 1 };
        Self { line: self.line + lines, column }
    }

    /// Where byte `offset` of `text` is.
    pub fn of(text: &str, offset: usize) -> Self {
        let end = (0..=offset.min(text.len())).rfind(|&end| text.is_char_boundary(end));
        Self::START.after(&text[..end.unwrap_or(0)])
    }
}

impl std::fmt::Display for Position {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "line {}, column {}", self.line, self.column)
    }
}

#[derive(Clone, Debug, PartialEq)]
enum Encoding {
    Utf8,
    Utf16 {
        big_endian: bool,
    },
    Latin1,
    Windows1252,
    /// Declared, and not one that we know; only its ASCII range is safe to read.
    Other(String),
}

/// What bytes 0x80 to 0x9F stand for in Windows-1252.
const WINDOWS_1252: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";

/// Turns bytes into text piece by piece, going by a byte-order mark or an XML declaration.
#[derive(Default)]
pub struct Decoder {
    encoding: Option<Encoding>,
    undecoded: Vec<u8>,
    lines: usize,
}

impl Decoder {
    /// Decodes what it can onto `out`, up to the first fault. An empty `bytes` marks the end.
    pub fn decode(&mut self, bytes: &[u8], out: &mut String) -> anyhow::Result<()> {
        let at_end = bytes.is_empty();
        self.undecoded.extend_from_slice(bytes);
        if self.encoding.is_none() {
            self.encoding = self.detect(at_end)?;
        }
        let Some(encoding) = &self.encoding else { return Ok(()) };
        let start = out.len();
        let (used, sound) = convert(encoding, &self.undecoded, out);
        self.undecoded.drain(..used);
        self.lines += memchr::memchr_iter(b'\n', &out.as_bytes()[start..]).count();
        if sound && (!at_end || self.undecoded.is_empty()) {
            return Ok(());
        }
        let line = self.lines + 1;
        match encoding {
            Encoding::Other(name) => {
                bail!("line {line}: encoding {} is not supported; save as UTF-8", quoted(name))
            }
            Encoding::Utf16 { .. } => bail!("line {line}: not valid UTF-16"),
            _ => bail!("line {line}: not valid UTF-8; save the file as UTF-8"),
        }
    }

    /// Returns `None` until enough has arrived to tell.
    fn detect(&mut self, at_end: bool) -> anyhow::Result<Option<Encoding>> {
        let (encoding, mark) = match self.undecoded.as_slice() {
            short if short.len() < 4 && !at_end => return Ok(None),
            [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
                bail!("UTF-32 or binary data is not supported; save the file as UTF-8")
            }
            [0xef, 0xbb, 0xbf, ..] => (Encoding::Utf8, 3),
            [0xff, 0xfe, ..] => (Encoding::Utf16 { big_endian: false }, 2),
            [0xfe, 0xff, ..] => (Encoding::Utf16 { big_endian: true }, 2),
            [_, 0, ..] => (Encoding::Utf16 { big_endian: false }, 0),
            [0, _, ..] => (Encoding::Utf16 { big_endian: true }, 0),
            bytes if bytes.starts_with(b"<?xm") => match memchr::memchr(b'>', bytes) {
                Some(end) => (declared(&String::from_utf8_lossy(&bytes[..end])), 0),
                None if at_end || bytes.len() > 1024 => (Encoding::Utf8, 0),
                None => return Ok(None),
            },
            _ => (Encoding::Utf8, 0),
        };
        self.undecoded.drain(..mark);
        Ok(Some(encoding))
    }
}

fn declared(declaration: &str) -> Encoding {
    let name =
        declaration.split_once("encoding").and_then(|(_, rest)| rest.split(['"', '\'']).nth(1));
    match name.unwrap_or("utf-8").to_ascii_lowercase().as_str() {
        // A declaration of UTF-16 that was readable as ASCII is left over from an earlier save.
        "utf-8" | "utf8" | "utf-16" | "us-ascii" | "ascii" => Encoding::Utf8,
        "iso-8859-1" | "latin1" | "latin-1" => Encoding::Latin1,
        "windows-1252" | "cp1252" => Encoding::Windows1252,
        other => Encoding::Other(other.to_owned()),
    }
}

/// Returns how many bytes it used, and whether the rest is no worse than incomplete.
fn convert(encoding: &Encoding, bytes: &[u8], out: &mut String) -> (usize, bool) {
    match encoding {
        Encoding::Utf8 => match str::from_utf8(bytes) {
            Ok(text) => {
                out.push_str(text);
                (bytes.len(), true)
            }
            Err(error) => {
                out.push_str(&String::from_utf8_lossy(&bytes[..error.valid_up_to()]));
                (error.valid_up_to(), error.error_len().is_none())
            }
        },
        Encoding::Utf16 { big_endian } => {
            let read = if *big_endian { u16::from_be_bytes } else { u16::from_le_bytes };
            let units = bytes.chunks_exact(2).map(|pair| read([pair[0], pair[1]]));
            let mut used = 0;
            for c in char::decode_utf16(units) {
                let Ok(c) = c else { return (used, bytes.len() - used < 4) };
                out.push(c);
                used += 2 * c.len_utf16();
            }
            (used, true)
        }
        Encoding::Latin1 | Encoding::Windows1252 => {
            out.extend(bytes.iter().map(|&byte| {
                let index = byte.checked_sub(0x80).filter(|_| *encoding == Encoding::Windows1252);
                let special = index.and_then(|index| WINDOWS_1252.chars().nth(index.into()));
                special.unwrap_or(char::from(byte))
            }));
            (bytes.len(), true)
        }
        Encoding::Other(_) => {
            let ascii = bytes.iter().take_while(|byte| byte.is_ascii()).count();
            out.push_str(&String::from_utf8_lossy(&bytes[..ascii]));
            (ascii, ascii == bytes.len())
        }
    }
}

/// Reads a whole text of at most `limit` bytes.
pub fn read_text(input: impl Read, limit: usize) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    input.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= limit, "larger than the limit of {limit} bytes");
    let mut decoder = Decoder::default();
    let mut text = String::new();
    decoder.decode(&bytes, &mut text)?;
    decoder.decode(&[], &mut text)?;
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = "<a>Zürich 𝄞</a>\n";

    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    #[test]
    fn a_byte_is_judged_the_same_at_every_place() {
        for (byte, at) in (0..=u8::MAX).flat_map(|byte| (0..19).map(move |at| (byte, at))) {
            for filler in [b' ', b'=', b'~'] {
                let mut bytes = [filler; 19];
                bytes[at] = byte;
                let expected = matches!(byte, b' '..=b'~') && byte != b'<' && byte != b'&';
                assert_eq!(is_printable(&bytes, b"<&"), expected, "{bytes:?}");
            }
        }
    }

    #[test]
    fn every_unicode_form_decodes_alike_however_it_is_split() {
        let marked = format!("\u{feff}{SAMPLE}");
        let forms = [
            SAMPLE.as_bytes().to_vec(),
            marked.as_bytes().to_vec(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(SAMPLE, u16::to_le_bytes),
            utf16(SAMPLE, u16::to_be_bytes),
        ];
        for (bytes, size) in forms.iter().flat_map(|bytes| (1..8).map(move |size| (bytes, size))) {
            let mut decoder = Decoder::default();
            let mut text = String::new();
            for piece in bytes.chunks(size).chain([&[][..]]) {
                decoder.decode(piece, &mut text).unwrap();
            }
            assert_eq!(text, SAMPLE);
        }
    }

    #[test]
    fn a_declared_code_page_is_honoured() {
        let read = |bytes: &[u8]| read_text(bytes, 100).map_err(|error| error.to_string());
        assert!(read(b"<?xml version='1.0' encoding='ISO-8859-1'?>\xfc").unwrap().ends_with('ü'));
        assert!(read(b"<?xml version='1.0' encoding='cp1252'?>\x80\x9f").unwrap().ends_with("€Ÿ"));
        assert!(read(b"<?xml encoding='koi8-r'?>\xfc").unwrap_err().contains("koi8-r"));
        assert!(read(b"<a>\n\xfc</a>").unwrap_err().starts_with("line 2: not valid UTF-8"));
        assert!(read(b"<a>\xc3").is_err());
    }

    #[test]
    fn terminal_escapes_stay_text() {
        assert_eq!(printable("a\x1b[2J\n\u{202e}é"), "a\\u{1b}[2J\\n\\u{202e}é");
    }
}
