//! The words of the producer protocol (docs/producers.md) that both of its ends use. No I/O.

use std::fmt;

/// The longest reply line, with its line feed.
pub const MAX_REPLY: usize = 1024;

pub fn is_stream_name(name: &str) -> bool {
    (1..=64).contains(&name.len())
        && !name.starts_with('.')
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.'))
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StateOperation {
    Merge,
    Replace,
    Delete,
    Keep,
}

impl StateOperation {
    pub const ALL: [Self; 4] = [Self::Merge, Self::Replace, Self::Delete, Self::Keep];

    pub fn name(self) -> &'static str {
        ["merge", "replace", "delete", "keep"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subject<'a> {
    /// With its stream.
    Event(&'a str),
    State(StateOperation),
}

impl fmt::Display for Subject<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Event(stream) => write!(out, "EVENT {stream}"),
            Self::State(operation) => write!(out, "STATE {}", operation.name()),
        }
    }
}

/// Why an event is refused.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Code {
    Malformed,
    /// It does not fit its module.
    Invalid,
    Forbidden,
    TooBig,
    UnknownStream,
    Storage,
    /// These two end the connection.
    Protocol,
    Unavailable,
}

impl Code {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Invalid => "invalid",
            Self::Forbidden => "forbidden",
            Self::TooBig => "too-big",
            Self::UnknownStream => "unknown-stream",
            Self::Storage => "storage",
            Self::Protocol => "protocol",
            Self::Unavailable => "unavailable",
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Reply<'a> {
    /// Every event up to this one is durable, but for those that were refused.
    Ok(u64),
    Err {
        number: u64,
        code: &'a str,
        message: &'a str,
    },
}

impl<'a> Reply<'a> {
    pub fn parse(line: &'a str) -> Option<Self> {
        let mut words = line.splitn(4, ' ');
        match (words.next()?, words.next()?.parse().ok()?) {
            ("OK", number) => Some(Self::Ok(number)),
            ("ERR", number) => {
                Some(Self::Err { number, code: words.next()?, message: words.next()? })
            }
            _ => None,
        }
    }
}
