//! Showing text from users harmlessly, in messages and logs.

use std::borrow::Cow;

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
    let mut rejected = 0;
    for word in words {
        let word = usize::from_ne_bytes(*word);
        rejected |= word | word.wrapping_add(ONES) | word.wrapping_sub(ONES * 0x20);
        for byte in but {
            rejected |= (word ^ (ONES * usize::from(*byte))).wrapping_sub(ONES);
        }
    }
    rejected & (ONES * 0x80) == 0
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

#[cfg(test)]
mod tests {
    use super::*;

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
    fn terminal_escapes_stay_text() {
        assert_eq!(printable("a\x1b[2J\n\u{202e}é"), "a\\u{1b}[2J\\n\\u{202e}é");
    }
}
