//! One producer's connection. Events are read ahead of their answers, so that one sync covers many.

use std::cell::RefCell;
use std::io;
use std::time::Duration;

use heapless::Deque;
use homeward_producer::protocol::{Code, Reply, StateOperation, Subject};
use homeward_system::clock;
use homeward_yang::schema::module::HAS_PUSH;
use homeward_yang::text::quoted;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::net::unix::{ReadHalf, WriteHalf};
use tokio::sync::Notify;

use super::context::Ingest;
use super::error::IngestError;
use super::protocol::Request;
use super::protocol::write_reply;
use super::state::Supplier;
use super::validate::Validator;
use crate::runtime::{Commit, Stream};

const MIN_READ: usize = 4 << 10;
const MAX_READ: usize = 64 << 10;

/// The outcome of a run of requests: those after the previous answer's, up to the number `last`.
struct Answer {
    last: u64,
    outcome: Outcome,
}

enum Outcome {
    Committed(Commit),
    /// A state request has been applied in memory, so there is no commit to wait for.
    Applied,
    Refused(IngestError),
    /// The producer will send no more.
    End,
}

/// The queue from a connection's reading half to its writing half.
///
/// When this is full, reading stops until the producer takes its answers.
#[derive(Default)]
struct Answers {
    queue: RefCell<Deque<Answer, 64>>,
    added: Notify,
    taken: Notify,
}

impl Answers {
    async fn push(&self, answer: Answer) {
        let is_shared = |back: &&mut Answer| match (&back.outcome, &answer.outcome) {
            (Outcome::Committed(a), Outcome::Committed(b)) => a.is(b),
            (a, b) => matches!((a, b), (Outcome::Applied, Outcome::Applied)),
        };
        if let Some(back) = self.queue.borrow_mut().back_mut().filter(is_shared) {
            back.last = answer.last;
            return;
        }
        while self.queue.borrow().is_full() {
            self.taken.notified().await;
        }
        let _ = self.queue.borrow_mut().push_back(answer);
        self.added.notify_one();
    }

    /// The next answer, once the outcome of its batch is known; until then it may still grow.
    async fn pop(&self) -> Answer {
        loop {
            let front = self.queue.borrow().front().map(|answer| match &answer.outcome {
                Outcome::Committed(commit) => Some(commit.clone()),
                Outcome::Applied | Outcome::Refused(_) | Outcome::End => None,
            });
            match front {
                None => self.added.notified().await,
                Some(commit) => {
                    if let Some(commit) = commit {
                        let _ = commit.outcome().await;
                    }
                    if let Some(answer) = self.queue.borrow_mut().pop_front() {
                        self.taken.notify_one();
                        return answer;
                    }
                }
            }
        }
    }
}

pub(crate) async fn serve(ingest: &Ingest, mut stream: UnixStream) {
    let answers = Answers::default();
    let (input, output) = stream.split();
    let mut intake = RequestReader {
        ingest,
        answers: &answers,
        validator: Validator::new(
            ingest.operational.schema().clone(),
            ingest.limits.nesting,
            ingest.strict_events,
        ),
        supplier: None,
        count: 0,
        to_skip: 0,
    };
    let reading = async {
        let result = intake.run(input).await;
        // The producer's state is withdrawn now, even if the producer never reads its answers.
        intake.supplier = None;
        if let Err(refusal) = result {
            answers
                .push(Answer { last: intake.count + 1, outcome: Outcome::Refused(refusal) })
                .await;
        }
        answers.push(Answer { last: intake.count, outcome: Outcome::End }).await;
    };
    tokio::join!(reading, answer(&answers, output));
}

/// Tells a producer that there is no room for its connection.
pub(crate) fn turn_away(stream: UnixStream, limit: usize) -> io::Result<()> {
    let message = format!("{limit} producers are connected already (limits.producers)");
    let mut line = String::new();
    write_reply(
        &Reply::Err { number: 1, code: Code::Unavailable.as_str(), message: &message },
        &mut line,
    );
    io::Write::write_all(&mut stream.into_std()?, line.as_bytes())
}

async fn answer(answers: &Answers, mut output: WriteHalf<'_>) {
    let mut answered = 0;
    let mut line = String::new();
    loop {
        let Answer { last, outcome } = answers.pop().await;
        let outcome = match &outcome {
            Outcome::Committed(commit) => {
                commit.outcome().await.map_err(|cause| (Code::Storage, cause))
            }
            Outcome::Refused(IngestError { code, message }) => Err((*code, message.as_str())),
            Outcome::Applied => Ok(()),
            Outcome::End => return,
        };
        line.clear();
        match outcome {
            Ok(()) => write_reply(&Reply::Ok(last), &mut line),
            Err((code, message)) => {
                for number in answered + 1..=last {
                    write_reply(&Reply::Err { number, code: code.as_str(), message }, &mut line)
                }
            }
        }
        answered = last;
        // A producer that has hung up without waiting still gets the rest of its events stored.
        let _ = output.write_all(line.as_bytes()).await;
        line.clear();
        line.shrink_to(MIN_READ);
    }
}

/// The reading half of a connection: it validates requests, carries them out and queues the
/// answers.
struct RequestReader<'a> {
    ingest: &'a Ingest,
    answers: &'a Answers,
    validator: Validator,
    supplier: Option<Supplier<'a>>,
    /// How many requests have had their answers queued.
    count: u64,
    /// How many bytes are still to be discarded of a request that was refused for its size.
    to_skip: usize,
}

impl RequestReader<'_> {
    /// Returns at the end of the input, or with the fault that ends the connection.
    async fn run(&mut self, mut input: ReadHalf<'_>) -> Result<(), IngestError> {
        let mut buffer = Vec::new();
        let mut read_size = MIN_READ;
        loop {
            buffer.reserve(read_size);
            let read = input.read_buf(&mut buffer).await.unwrap_or(0);
            if read == 0 && buffer.is_empty() {
                return Ok(());
            }
            if read == 0 {
                return Err(IngestError {
                    code: Code::Protocol,
                    message: "the input ends inside this event".into(),
                });
            }
            self.validator.arrived(clock::wall());
            let mut used = 0;
            while let Some(length) = self.take(&buffer[used..]).await? {
                used += length;
            }
            buffer.drain(..used);
            read_size = (2 * read).clamp(MIN_READ, MAX_READ);
            if buffer.len() < MIN_READ && buffer.capacity() > 4 * read_size {
                buffer.shrink_to(read_size);
            }
            // Receivers share this thread, and must keep up with what was just read.
            tokio::task::yield_now().await;
        }
    }

    /// Handles the request at the start of `bytes`. Returns how many bytes it used, or `None` if
    /// more input is needed.
    async fn take(&mut self, bytes: &[u8]) -> Result<Option<usize>, IngestError> {
        let skipped = bytes.len().min(self.to_skip);
        self.to_skip -= skipped;
        match bytes.first() {
            None => return Ok(None),
            Some(_) if skipped > 0 => return Ok(Some(skipped)),
            Some(b'\n' | b'\r') => return Ok(Some(1)),
            Some(_) => {}
        }
        let request = Request::parse(bytes)
            .map_err(|message| IngestError { code: Code::Protocol, message })?;
        let Some(Request { subject, length, offset }) = request else { return Ok(None) };
        let limit = self.ingest.limits.event_bytes;
        let (outcome, used) = if length > limit {
            self.to_skip = length;
            let message = format!(
                "the {} has {length} bytes, and the limit is {limit} (limits.event-bytes)",
                if let Subject::Event(_) = subject { "event" } else { "request" }
            );
            (Outcome::Refused(IngestError { code: Code::TooBig, message }), offset)
        } else {
            let Some(source) = bytes.get(offset..offset + length) else { return Ok(None) };
            if self.ingest.tasks.is_stopping() {
                return Err(IngestError {
                    code: Code::Unavailable,
                    message: "the agent is stopping".into(),
                });
            }
            let outcome = match subject {
                Subject::Event(stream) => {
                    self.publish(stream, source).await.map(Outcome::Committed)
                }
                Subject::State(operation) => self.supply(operation, source).await,
            };
            (outcome.unwrap_or_else(Outcome::Refused), offset + length)
        };
        self.count += 1;
        self.answers.push(Answer { last: self.count, outcome }).await;
        Ok(Some(used))
    }

    async fn supply(
        &mut self,
        operation: StateOperation,
        content: &[u8],
    ) -> Result<Outcome, IngestError> {
        if !HAS_PUSH {
            let message = "this agent has been built without YANG-Push, and keeps no state".into();
            return Err(IngestError { code: Code::Forbidden, message });
        }
        self.supplier
            .get_or_insert_with(|| Supplier::new(&self.ingest.operational))
            .perform(operation, content)?;
        self.ingest.operational.save_owners().await;
        // Each request may have made updates, which their sessions must have time to take.
        tokio::task::yield_now().await;
        Ok(Outcome::Applied)
    }

    async fn publish(&mut self, name: &str, source: &[u8]) -> Result<Commit, IngestError> {
        let Some(stream) = self.ingest.streams.named(name) else {
            let known = self
                .ingest
                .streams
                .event_streams()
                .map(Stream::name)
                .collect::<Vec<_>>()
                .join(", ");
            let message = format!("there is no stream {}; the settings name {known}", quoted(name));
            return Err(IngestError { code: Code::UnknownStream, message });
        };
        let event = self.validator.admit(source)?;
        if event.stored_length() > stream.largest_record() {
            let limit = stream.largest_record();
            let message = format!(
                "stream {name} takes records of up to {limit} bytes; raise its journal-bytes"
            );
            return Err(IngestError { code: Code::TooBig, message });
        }
        Ok(stream.append(event, Duration::ZERO).await)
    }
}
