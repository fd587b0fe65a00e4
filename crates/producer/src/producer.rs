//! [`Producer`], the client end of `events.sock`. Its calls block, and need no async runtime.

use std::collections::VecDeque;
use std::fmt;
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use crate::protocol::{Code, MAX_REPLY, Reply, StateOperation, Subject, is_stream_name};
use crate::socket::Socket;

/// Queued requests are written to the socket once they reach this many bytes.
const WRITE_AT: usize = 64 << 10;
/// With this many refusals not taken, `send` fails rather than let them grow without bound.
const MAX_REFUSALS: usize = 65_536;

/// A connection on which events are published.
///
/// [`publish`](Self::publish) waits until one event is durable. To have many share a sync, call
/// [`send`](Self::send) for each and then [`wait`](Self::wait).
///
/// ```no_run
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let mut producer = homeward_producer::Producer::connect("/run/homeward/events.sock")?;
/// producer.publish("NETCONF", r#"<fan-failed xmlns="urn:example:fans"/>"#)??;
///
/// for fan in 1..=8 {
///     let event = format!(r#"<fan-ok xmlns="urn:example:fans"><fan>{fan}</fan></fan-ok>"#);
///     producer.send("NETCONF", event)?;
/// }
/// producer.wait()?;
/// while let Some(refusal) = producer.next_refusal() {
///     eprintln!("{refusal}");
/// }
/// # Ok(())
/// # }
/// ```
///
/// After an I/O error, connect anew and send again the events after
/// [`answered`](Self::answered); some of them may then be stored twice. Dropping a producer
/// discards the events that it has not written yet.
#[derive(Debug)]
pub struct Producer {
    socket: Socket,
    timeout: Option<Duration>,
    unwritten: Vec<u8>,
    unparsed: Vec<u8>,
    sent: u64,
    answered: u64,
    refusals: VecDeque<Refusal>,
}

/// The agent's reason for not storing an event.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// The number that [`Producer::send`] returned for the event.
    pub number: u64,
    /// One word for programs: `malformed`, `invalid`, `forbidden`, `too-big`, `unknown-stream` or
    /// `storage`. Only after `storage` can the same event succeed later. Releases may add words.
    pub code: String,
    /// A sentence for people.
    pub message: String,
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "event {} was refused ({}): {}", self.number, self.code, self.message)
    }
}

impl std::error::Error for Refusal {}

impl Producer {
    /// Connects to the agent's `events.sock`.
    pub fn connect(path: impl AsRef<Path>) -> io::Result<Self> {
        Ok(Self {
            socket: Socket::connect(path.as_ref())?,
            timeout: None,
            unwritten: Vec::new(),
            unparsed: Vec::new(),
            sent: 0,
            answered: 0,
            refusals: VecDeque::new(),
        })
    }

    /// Makes calls fail with [`io::ErrorKind::TimedOut`] once the agent has been silent this long.
    /// By default they wait for as long as it takes.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.timeout = timeout;
    }

    /// Publishes one event, and waits until it is durable or refused.
    pub fn publish(
        &mut self,
        stream: &str,
        event: impl AsRef<[u8]>,
    ) -> io::Result<Result<(), Refusal>> {
        let number = self.send(stream, event)?;
        self.wait()?;
        let refused = self.refusals.back().is_some_and(|refusal| refusal.number == number);
        Ok(refused.then(|| self.refusals.pop_back()).flatten().map_or(Ok(()), Err))
    }

    /// Queues an XML element, bare or in a `<notification>` with its `<eventTime>`, and returns
    /// its number on this connection, counted from 1.
    pub fn send(&mut self, stream: &str, event: impl AsRef<[u8]>) -> io::Result<u64> {
        if !is_stream_name(stream) {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                format!("{stream:?} is not a stream name"),
            ));
        }
        self.request(Subject::Event(stream), event.as_ref())
    }

    /// Queues operational state to merge into what this producer has supplied: top-level nodes of
    /// loaded modules, in XML or JSON. Like an event, it gets a number and an answer.
    pub fn merge_state(&mut self, data: impl AsRef<[u8]>) -> io::Result<u64> {
        self.request(Subject::State(StateOperation::Merge), data.as_ref())
    }

    /// Like [`merge_state`](Self::merge_state), but each top-level node replaces what this producer
    /// has supplied of that node.
    pub fn replace_state(&mut self, data: impl AsRef<[u8]>) -> io::Result<u64> {
        self.request(Subject::State(StateOperation::Replace), data.as_ref())
    }

    /// Queues the deletion of what this producer has supplied at a RESTCONF path, such as
    /// `/example-fans:fans/fan=2`. `/` is all of it.
    pub fn delete_state(&mut self, path: &str) -> io::Result<u64> {
        self.request(Subject::State(StateOperation::Delete), path.as_bytes())
    }

    /// Queues a request that makes later state requests edit the state of the named `owner`. That
    /// state stays until the owner deletes it or the agent stops, whereas a connection's own state
    /// is removed when the connection closes.
    pub fn keep_state(&mut self, owner: &str) -> io::Result<u64> {
        self.request(Subject::State(StateOperation::Keep), owner.as_bytes())
    }

    fn request(&mut self, subject: Subject<'_>, content: &[u8]) -> io::Result<u64> {
        if self.refusals.len() >= MAX_REFUSALS {
            return Err(io::Error::other(
                "too many refusals have not been taken with next_refusal",
            ));
        }
        if self.unwritten.len() >= WRITE_AT {
            self.flush()?;
        }
        writeln!(self.unwritten, "{subject} {}", content.len())?;
        self.unwritten.extend_from_slice(content);
        self.sent += 1;
        Ok(self.sent)
    }

    /// Writes the queued events and reads the answers that have come, without waiting for more.
    pub fn flush(&mut self) -> io::Result<()> {
        let mut last_progress = Instant::now();
        while !self.unwritten.is_empty() {
            let written = match self.socket.write(&self.unwritten) {
                Ok(written) => written,
                // The agent may have said why it hung up.
                Err(error) => return self.read_answers(Some(Duration::ZERO)).and(Err(error)),
            };
            self.unwritten.drain(..written);
            if self.read_answers(Some(Duration::ZERO))? || written > 0 {
                last_progress = Instant::now();
            } else if self.time_left(last_progress) == Some(Duration::ZERO) {
                return Err(no_answer());
            }
        }
        Ok(())
    }

    /// Waits until every event sent is durable or refused.
    pub fn wait(&mut self) -> io::Result<()> {
        self.flush()?;
        let mut last_progress = Instant::now();
        while self.answered < self.sent {
            if self.read_answers(self.time_left(last_progress))? {
                last_progress = Instant::now();
            } else if self.time_left(last_progress) == Some(Duration::ZERO) {
                return Err(no_answer());
            }
        }
        Ok(())
    }

    /// The number up to which every event is known to be durable or refused.
    pub fn answered(&self) -> u64 {
        self.answered
    }

    /// The oldest refusal that has come and has not been taken yet.
    pub fn next_refusal(&mut self) -> Option<Refusal> {
        self.refusals.pop_front()
    }

    /// The time until the timeout expires, or `None` if there is no timeout.
    fn time_left(&self, last_progress: Instant) -> Option<Duration> {
        self.timeout.map(|timeout| timeout.saturating_sub(last_progress.elapsed()))
    }

    /// Reads the answers that have come, waiting up to `wait` for the first. Returns whether any
    /// bytes were read.
    fn read_answers(&mut self, mut wait: Option<Duration>) -> io::Result<bool> {
        let mut chunk = [0; 4096];
        let mut has_read = false;
        while self.answered < self.sent {
            let Some(count) = self.socket.read(&mut chunk, wait)? else { break };
            if count == 0 {
                let message = "the agent closed the connection";
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, message));
            }
            has_read = true;
            wait = Some(Duration::ZERO);
            self.unparsed.extend_from_slice(&chunk[..count]);
            while let Some(end) = self.unparsed.iter().position(|byte| *byte == b'\n') {
                let line = String::from_utf8_lossy(&self.unparsed[..end]).into_owned();
                self.unparsed.drain(..=end);
                self.take(&line)?;
            }
            if self.unparsed.len() > MAX_REPLY {
                return Err(not_an_agent());
            }
        }
        Ok(has_read)
    }

    fn take(&mut self, line: &str) -> io::Result<()> {
        match Reply::parse(line).ok_or_else(not_an_agent)? {
            Reply::Ok(number) => self.answered = number,
            Reply::Err { code, message, .. }
                if [Code::Protocol, Code::Unavailable].map(Code::as_str).contains(&code) =>
            {
                return Err(io::Error::new(io::ErrorKind::ConnectionAborted, message));
            }
            Reply::Err { number, code, message } => {
                self.answered = number;
                self.refusals.push_back(Refusal {
                    number,
                    code: code.into(),
                    message: message.into(),
                });
            }
        }
        Ok(())
    }
}

fn no_answer() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the agent does not answer")
}

fn not_an_agent() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the socket does not speak the producer protocol")
}
