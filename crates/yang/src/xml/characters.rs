//! The classes of characters that XML 1.0 tells apart.

/// The bytes of a name in ASCII, and those of a URI that need no escaping.
pub(crate) const NAME: u8 = 1;
pub(crate) const URI: u8 = 2;

static CLASSES: [u8; 256] = {
    let mut classes = [0; 256];
    let mut byte = 0u8;
    while byte < 128 {
        let is_name = byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_');
        let is_uri = is_uri_byte(byte) && byte != b'&';
        classes[byte as usize] = is_name as u8 * NAME + is_uri as u8 * URI;
        byte += 1;
    }
    classes
};

/// How many of the first bytes are of a class.
#[inline(always)]
pub(crate) fn run_of(class: u8, bytes: &[u8]) -> usize {
    let mut length = 0;
    while length < bytes.len() && CLASSES[usize::from(bytes[length])] & class != 0 {
        length += 1;
    }
    length
}

pub fn is_space(c: char) -> bool {
    matches!(c, ' ' | '\t' | '\n' | '\r')
}

/// XML 1.0 production 2.
pub fn is_legal(c: char) -> bool {
    (c >= ' ' || is_space(c)) && !matches!(c, '\u{fffe}' | '\u{ffff}')
}

pub(crate) fn find_illegal(text: &str) -> Option<(usize, char)> {
    // U+FFFE and U+FFFF start with the byte 0xEF.
    let suspect = |byte: u8| ((byte < b' ') & (byte != b'\n')) | (byte == 0xef);
    if !text.bytes().any(suspect) {
        return None;
    }
    text.char_indices().find(|&(_, c)| !is_legal(c))
}

/// The characters of RFC 3986. Receivers built on libxml2 refuse a namespace with any other.
pub(crate) const fn is_uri_byte(byte: u8) -> bool {
    matches!(byte, b'!' | b'#'..=b';' | b'=' | b'?'..=b'[' | b']' | b'_' | b'a'..=b'z' | b'~')
}

/// XML 1.0 production 4, less the colon.
pub(crate) fn starts_name(c: char) -> bool {
    matches!(c, 'a'..='z' | 'A'..='Z' | '_' | '\u{c0}'..='\u{d6}' | '\u{d8}'..='\u{f6}'
        | '\u{f8}'..='\u{2ff}' | '\u{370}'..='\u{37d}' | '\u{37f}'..='\u{1fff}'
        | '\u{200c}'..='\u{200d}' | '\u{2070}'..='\u{218f}' | '\u{2c00}'..='\u{2fef}'
        | '\u{3001}'..='\u{d7ff}' | '\u{f900}'..='\u{fdcf}' | '\u{fdf0}'..='\u{fffd}'
        | '\u{10000}'..='\u{effff}')
}

/// XML 1.0 production 4a, less the colon.
pub(crate) fn continues_name(c: char) -> bool {
    matches!(c, 'a'..='z' | '-' | '.' | '0'..='9')
        || starts_name(c)
        || matches!(c, '\u{b7}' | '\u{300}'..='\u{36f}' | '\u{203f}'..='\u{2040}')
}

/// Whether `name` is an XML name without a colon.
pub(crate) fn is_name(name: &str) -> bool {
    name.starts_with(starts_name) && name.chars().all(continues_name)
}
