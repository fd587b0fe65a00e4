//! Parsing a syslog datagram: RFC 5424, and RFC 3164 as daemons really write it. Nothing is
//! refused; whatever fits no header becomes the message's text.

use homeward_yang::time::Timestamp;

/// `user.notice` (RFC 3164 4.3.3).
const DEFAULT_PRIORITY: u8 = 13;
const MONTHS: [&[u8; 3]; 12] = [
    b"Jan", b"Feb", b"Mar", b"Apr", b"May", b"Jun", b"Jul", b"Aug", b"Sep", b"Oct", b"Nov", b"Dec",
];

/// The fields of one datagram. A field that the datagram lacks is empty.
#[derive(Debug, Default)]
pub(super) struct Message<'a> {
    /// The PRI value, from 0 to 191: the facility times 8, plus the severity.
    pub priority: u8,
    pub time: Option<(Timestamp, &'a [u8])>,
    pub local_time: &'a [u8],
    pub hostname: &'a [u8],
    pub application: &'a [u8],
    pub process_id: &'a [u8],
    pub message_id: &'a [u8],
    pub structured_data: &'a [u8],
    pub text: &'a [u8],
}

impl<'a> Message<'a> {
    pub fn parse(mut datagram: &'a [u8]) -> Self {
        // Libraries end a message with a line feed, a zero byte, or both.
        while let [rest @ .., b'\n' | b'\r' | 0] = datagram {
            datagram = rest;
        }
        match split_priority(datagram) {
            Some((priority, rest)) => {
                Self { priority, ..Self::modern(rest).unwrap_or_else(|| Self::traditional(rest)) }
            }
            None => Self { priority: DEFAULT_PRIORITY, text: datagram, ..Self::default() },
        }
    }

    /// Parses what follows the priority as RFC 5424 section 6 has it; `None` if it does not fit.
    fn modern(bytes: &'a [u8]) -> Option<Self> {
        let mut rest = bytes.strip_prefix(b"1 ")?;
        let mut field = || {
            let (word, after) =
                split_word(rest).filter(|(word, _)| (1..=255).contains(&word.len()))?;
            rest = after;
            Some(if word == b"-" { &[][..] } else { word })
        };
        let time = match field()? {
            [] => None,
            text => Some((instant(text)?, text)),
        };
        let hostname = field()?;
        let application = field()?;
        let process_id = field()?;
        let message_id = field()?;
        let (structured_data, text) = match rest {
            [b'-'] | [b'-', b' ', ..] => (&[][..], &rest[1..]),
            _ => rest.split_at(structured_data_length(rest)),
        };
        let text = text.strip_prefix(b" ").unwrap_or(text);
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        Some(Self {
            time,
            hostname,
            application,
            process_id,
            message_id,
            structured_data,
            text,
            ..Self::default()
        })
    }

    /// Parses RFC 3164's `TIME [HOST] TAG[PID]: TEXT`. The C libraries write no host, relays add
    /// one, rsyslog can write an RFC 3339 time, and some languages' libraries write no time.
    fn traditional(bytes: &'a [u8]) -> Self {
        let mut message = Self { text: bytes, ..Self::default() };
        if let Some((local_time, rest)) = split_local_time(bytes) {
            message.local_time = local_time;
            message.text = rest;
        } else if let Some((word, rest)) = split_word(bytes)
            && let Some(time) = instant(word)
        {
            message.time = Some((time, word));
            message.text = rest;
        }
        let has_time = message.text.len() < bytes.len();
        if !message.take_tag(message.text)
            && let Some((word, rest)) = split_word(message.text).filter(|_| has_time)
            && is_host(word)
            && message.take_tag(rest)
        {
            message.hostname = word;
        }
        message
    }

    /// Takes `TAG: ` or `TAG[PID]: ` off the front, if that is there.
    fn take_tag(&mut self, bytes: &'a [u8]) -> bool {
        let is_tag =
            |byte: &&u8| byte.is_ascii_graphic() && !matches!(byte, b':' | b'[') || **byte > 0x7f;
        let (tag, mut rest) = bytes.split_at(bytes.iter().take(128).take_while(is_tag).count());
        let mut process_id = &[][..];
        if let [b'[', inner @ ..] = rest
            && let Some(end) = inner.iter().take(128).position(|byte| *byte == b']')
        {
            process_id = &inner[..end];
            rest = &inner[end + 1..];
        }
        let text = match rest {
            _ if tag.is_empty() => return false,
            [b':'] => &[][..],
            [b':', b' ', text @ ..] => text,
            // Without the space, only a process id tells a tag from a word such as "http://".
            [b':', text @ ..] if !process_id.is_empty() => text,
            _ => return false,
        };
        self.application = tag;
        self.process_id = process_id;
        self.text = text;
        true
    }
}

fn split_priority(bytes: &[u8]) -> Option<(u8, &[u8])> {
    let bytes = bytes.strip_prefix(b"<")?;
    let digits = &bytes[..bytes.iter().take(4).position(|byte| *byte == b'>')?];
    let priority = str::from_utf8(digits)
        .ok()
        .filter(|_| digits.iter().all(u8::is_ascii_digit))?
        .parse()
        .ok()?;
    (priority <= 191).then(|| (priority, &bytes[digits.len() + 1..]))
}

fn split_word(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr(b' ', bytes).map(|end| (&bytes[..end], &bytes[end + 1..]))
}

fn instant(word: &[u8]) -> Option<Timestamp> {
    Timestamp::parse(str::from_utf8(word).ok()?)
}

/// `Mmm dd hh:mm:ss`, whose day may be padded with a space, with a zero or not at all.
fn split_local_time(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (month, rest) = bytes.split_first_chunk()?;
    let fits = |shape: &&[u8]| {
        let matches = |(byte, wanted): (&u8, &u8)| {
            if *wanted == b'0' { byte.is_ascii_digit() } else { byte == wanted }
        };
        rest.len() >= shape.len() && rest.iter().zip(*shape).all(matches)
    };
    let shapes: [&[u8]; 3] = [b" 00 00:00:00 ", b"  0 00:00:00 ", b" 0 00:00:00 "];
    let length = shapes.into_iter().find(fits).filter(|_| MONTHS.contains(&month))?.len();
    Some((&bytes[..length + 2], &rest[length..]))
}

fn is_host(word: &[u8]) -> bool {
    let is_host_byte = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:()".contains(byte);
    (1..=255).contains(&word.len()) && word.iter().all(is_host_byte)
}

/// The length of the whole `[...]` elements at the start (RFC 5424 6.3).
fn structured_data_length(bytes: &[u8]) -> usize {
    let mut length = 0;
    let mut quoted = false;
    let mut escaped = false;
    for (index, &byte) in bytes.iter().enumerate() {
        match byte {
            _ if index == length && byte != b'[' => break,
            _ if std::mem::take(&mut escaped) => {}
            b'\\' => escaped = quoted,
            b'"' => quoted = !quoted,
            b']' if !quoted => length = index + 1,
            _ => {}
        }
    }
    length
}
