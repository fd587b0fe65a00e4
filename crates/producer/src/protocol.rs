//! The parts of the producer protocol (docs/producers.md) that both of its ends use. No I/O.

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

/// What a `STATE` request does to the producer's operational state.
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

/// What a request carries. It is displayed as the first two words of the request line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subject<'a> {
    /// An event for the stream of this name.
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
    /// The event or state does not conform to its YANG module.
    Invalid,
    Forbidden,
    TooBig,
    UnknownStream,
    Storage,
    /// The request cannot be parsed. This code and `Unavailable` end the connection.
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

/// One line from the agent to a producer.
#[derive(Debug, PartialEq)]
pub enum Reply<'a> {
    /// Every event up to this number is durable, except those that were refused.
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
