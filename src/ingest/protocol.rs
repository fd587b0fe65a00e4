//! The agent's end of the producer protocol (docs/producers.md): reading requests, writing replies.
//! No I/O.

use std::fmt::Write;

use homeward_producer::protocol::{MAX_REPLY, Reply, StateOperation, Subject};
use homeward_yang::text::{printable, quoted};

/// The longest request line, with its line feed.
const MAX_REQUEST: usize = 128;
/// `EVENT <stream> <length>`, or `STATE <operation> <length>`.
#[derive(Debug, PartialEq)]
pub(super) struct Request<'a> {
    pub subject: Subject<'a>,
    pub length: usize,
    /// Where the request's content starts, counted from the start of its line.
    pub offset: usize,
}

impl<'a> Request<'a> {
    /// Reads the line at the start of `bytes`; `None` if it is not all there.
    pub fn parse(bytes: &'a [u8]) -> Result<Option<Self>, String> {
        let head = &bytes[..bytes.len().min(MAX_REQUEST)];
        let end = memchr::memchr(b'\n', head);
        let fault = || {
            let line = String::from_utf8_lossy(&head[..end.unwrap_or(head.len())]);
            let expected = match head.starts_with(b"STATE") {
                true => "STATE merge|replace|delete|keep <length>",
                false => "EVENT <stream> <length>",
            };
            format!("expected \"{expected}\", found {}", quoted(&line))
        };
        let Some(end) = end else {
            let first = head.trim_ascii_start().split(u8::is_ascii_whitespace).next();
            let starts = |word: &&[u8; 5]| word.starts_with(first.unwrap_or_default());
            let may_become = head.len() < MAX_REQUEST && [b"EVENT", b"STATE"].iter().any(starts);
            return if may_become { Ok(None) } else { Err(fault()) };
        };
        let mut words = str::from_utf8(&head[..end]).map_err(|_| fault())?.split_ascii_whitespace();
        let subject = match (words.next(), words.next()) {
            (Some("EVENT"), Some(stream)) => Some(Subject::Event(stream)),
            (Some("STATE"), Some(name)) => {
                StateOperation::ALL.into_iter().find(|each| each.name() == name).map(Subject::State)
            }
            _ => None,
        };
        match (subject, words.next().map(str::parse::<u32>), words.next()) {
            (Some(subject), Some(Ok(length)), None) => {
                Ok(Some(Self { subject, length: length as usize, offset: end + 1 }))
            }
            _ => Err(fault()),
        }
    }
}

pub(super) fn write_reply(reply: &Reply<'_>, out: &mut String) {
    let limit = out.len() + MAX_REPLY - 1;
    let _ = match reply {
        Reply::Ok(number) => write!(out, "OK {number}"),
        Reply::Err { number, code, message } => {
            write!(out, "ERR {number} {code} {}", printable(message))
        }
    };
    while out.len() > limit {
        out.pop();
    }
    out.push('\n');
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_incomplete_until_its_line_feed() {
        let line = b"EVENT NETCONF 12\r\n<";
        for end in 0..line.len() - 1 {
            assert_eq!(Request::parse(&line[..end]), Ok(None));
        }
        assert_eq!(
            Request::parse(line),
            Ok(Some(Request { subject: Subject::Event("NETCONF"), length: 12, offset: 18 }))
        );
    }

    #[test]
    fn a_padded_line_means_the_same_however_it_arrives() {
        let line = b" \tSTATE\tmerge  3 \n";
        for end in 0..line.len() {
            assert_eq!(Request::parse(&line[..end]), Ok(None));
        }
        assert_eq!(Request::parse(line).unwrap().unwrap().length, 3);
    }

    #[test]
    fn anything_else_is_refused_at_once() {
        let endless = format!("EVENT {}", "a".repeat(200));
        for line in [
            "<alarm",
            "EVENT a\n",
            "EVENT a -1\n",
            "EVENT a 4294967296\n",
            "EVENT a 1 2\n",
            &endless,
        ] {
            assert!(Request::parse(line.as_bytes()).is_err(), "{line}");
        }
    }

    #[test]
    fn a_reply_is_one_bounded_line_whatever_it_quotes() {
        let mut out = String::new();
        write_reply(
            &Reply::Err { number: 7, code: "malformed", message: &"é\nOK 9\n".repeat(500) },
            &mut out,
        );
        assert!(out.len() <= MAX_REPLY);
        assert_eq!(out.find('\n'), Some(out.len() - 1));
    }
}
