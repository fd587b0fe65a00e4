//! Decoding files in the encodings that editors save them in.

use std::io::Read;

use anyhow::{bail, ensure};

use super::quote::quoted;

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
    /// Decodes what it can onto `out`, up to the first invalid byte. An empty `bytes` marks the
    /// end.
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

/// Returns how many bytes it used, and whether the rest may still turn out valid with more input.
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
}
