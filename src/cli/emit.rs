//! `emit`: publishing the events or the state in a file or a pipe, as they arrive.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::os::fd::AsFd;

use anyhow::{Context, anyhow, bail};
use homeward_producer::protocol::{Code, StateOperation, Subject, is_stream_name};
use homeward_yang::text::{Decoder, Position, quoted};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::arguments::{Arguments, CONFIG, Command, Flag, Input, UsageError};
use super::manage;
use super::output::{Unreachable, report};
use super::splitter::Splitter;
use crate::daemon::settings::DEFAULT_STREAM;
use crate::{Producer, Refusal};

pub(super) const COMMAND: Command = Command {
    name: "emit",
    operands: "[FILE]",
    summary: "Publish the events, or the state, in a file or on standard input",
    details: "Events are XML elements or JSON objects, one after another: bare, or in a notification\n\
              with its eventTime. Each stands alone: one that is refused is reported, and the rest are\n\
              still published. The exit status is 0 only when all of them are on the disk.\n\n\
              With --state, each is a top-level data node of a loaded module, and is merged into the\n\
              operational state. That stays until its owner deletes it or the agent stops.",
    options: &[
        CONFIG,
        Flag { name: "stream", value: "NAME", help: "the stream (default: NETCONF)" },
        Flag { name: "state", value: "", help: "the input is operational state, not events" },
        Flag {
            name: "replace",
            value: "",
            help: "each node replaces what its owner has given of it",
        },
        Flag {
            name: "delete",
            value: "PATH",
            help: "delete the state at a RESTCONF path, and read nothing",
        },
        Flag { name: "owner", value: "NAME", help: "whose state it is (default: emit)" },
        Flag {
            name: "transient",
            value: "",
            help: "the state has no owner, and goes when the input ends",
        },
    ],
    run: emit,
};

const DEFAULT_OWNER: &str = "emit";

/// One run of `emit`. It owns the input and the connection, sends without waiting for answers, and
/// remembers where each event starts, so that a refusal can name its line.
struct Emitter<'a> {
    producer: Producer,
    subject: Subject<'a>,
    /// How many requests were made before the first event. The agent's numbers include them.
    earlier_requests: u64,
    input: Input,
    sent: u64,
    /// Where the events that have no answer yet start.
    unanswered: VecDeque<Position>,
    refused: u64,
    last_refusal: Option<Refusal>,
}

fn emit(arguments: &Arguments) -> anyhow::Result<()> {
    check_flags(arguments)?;
    let name = |flag, what, default: &str| match arguments.parsed::<String>(flag, "a name")? {
        Some(name) if !is_stream_name(&name) => {
            Err(UsageError(format!("{} is not {what}", quoted(&name))))
        }
        name => Ok(name.unwrap_or_else(|| default.into())),
    };
    let stream = name("stream", "a stream name", DEFAULT_STREAM)?;
    let owner = name("owner", "an owner's name", DEFAULT_OWNER)?;
    let socket = arguments.settings()?.events_socket();
    let input = Input::open(arguments.operand(0))?;
    let mut producer =
        Producer::connect(&socket).map_err(|error| Unreachable::at(&socket, &error))?;
    producer.set_timeout(Some(manage::AGENT_TIMEOUT));
    let subject = match (arguments.has("state"), arguments.has("replace")) {
        (false, _) => Subject::Event(&stream),
        (true, false) => Subject::State(StateOperation::Merge),
        (true, true) => Subject::State(StateOperation::Replace),
    };
    if arguments.has("state") && !arguments.has("transient") {
        request_and_wait(&mut producer, StateOperation::Keep, &owner)?;
    }
    if let Some(path) = arguments.parsed::<String>("delete", "a path")? {
        return request_and_wait(&mut producer, StateOperation::Delete, &path);
    }
    let mut emitter = Emitter {
        earlier_requests: producer.answered(),
        producer,
        subject,
        input,
        sent: 0,
        unanswered: VecDeque::new(),
        refused: 0,
        last_refusal: None,
    };

    let reading = emitter.publish_all();
    let waiting = emitter.collect_answers(true);
    let answered = emitter.answered();
    let refused = emitter.refused;
    let mut summary = format!("{} accepted, {refused} refused", answered - refused);
    if answered < emitter.sent {
        summary += &format!(
            ", and {}s {} to {} may or may not be stored",
            emitter.noun(),
            answered + 1,
            emitter.sent
        );
    }
    match (reading, waiting) {
        (Err(error), _) => bail!("{error:#}; stopped there, with {summary}"),
        (Ok(()), Err(error)) => bail!("{error:#}; {summary}"),
        (Ok(()), Ok(())) if refused > 0 => bail!(summary),
        (Ok(()), Ok(())) => Ok(()),
    }
}

fn check_flags(arguments: &Arguments) -> Result<(), UsageError> {
    let mut flags = ["replace", "delete", "owner", "transient"].into_iter();
    if let Some(flag) = flags.find(|flag| arguments.has(flag) && !arguments.has("state")) {
        return Err(UsageError(format!("--{flag} goes with --state")));
    }
    let conflicts = [
        ["state", "stream"],
        ["delete", "replace"],
        ["delete", "transient"],
        ["owner", "transient"],
    ];
    match conflicts.into_iter().find(|pair| pair.iter().all(|flag| arguments.has(flag))) {
        Some([one, other]) => Err(UsageError(format!("--{one} cannot be used with --{other}"))),
        None if arguments.has("delete") && arguments.operand(0).is_some() => {
            Err(UsageError("--delete takes no file".into()))
        }
        None => Ok(()),
    }
}

/// Makes one request, and waits for its answer.
fn request_and_wait(
    producer: &mut Producer,
    operation: StateOperation,
    text: &str,
) -> anyhow::Result<()> {
    let sent = request(producer, Subject::State(operation), text.as_bytes());
    sent.and_then(|_| producer.wait()).map_err(connection_lost)?;
    producer.next_refusal().map_or(Ok(()), |refusal| Err(anyhow!(refusal.message)))
}

impl Emitter<'_> {
    fn noun(&self) -> &'static str {
        if let Subject::Event(_) = self.subject { "event" } else { "document" }
    }

    fn answered(&self) -> u64 {
        self.producer.answered() - self.earlier_requests
    }

    fn publish_all(&mut self) -> anyhow::Result<()> {
        let mut decoder = Decoder::default();
        let mut splitter = Splitter::new();
        let mut chunk = vec![0; 64 << 10];
        let noun = self.noun();
        loop {
            let read = self
                .input
                .file
                .read(&mut chunk)
                .with_context(|| format!("cannot read {}", self.input.name))?;
            // The events before a byte that will not decode are sound, and go first.
            let decoded = decoder.decode(&chunk[..read], splitter.input());
            let at_end = read == 0 && decoded.is_ok();
            loop {
                let next = splitter.next(at_end);
                let next =
                    next.with_context(|| format!("{}: {noun} {}", self.input.name, self.sent + 1))?;
                let Some((position, event)) = next else { break };
                request(&mut self.producer, self.subject, event.as_ref())
                    .map_err(connection_lost)?;
                self.sent += 1;
                self.unanswered.push_back(position);
            }
            decoded.with_context(|| self.input.name.clone())?;
            if at_end {
                return Ok(());
            }
            // If no more input is ready, wait for the answers, so that refusals are reported
            // promptly.
            let ready = poll(
                &mut [PollFd::new(self.input.file.as_fd(), PollFlags::POLLIN)],
                PollTimeout::ZERO,
            );
            self.collect_answers(ready == Ok(0))?;
        }
    }

    /// Writes what is queued and reports the refusals that have come; with `wait`, all of them.
    fn collect_answers(&mut self, wait: bool) -> anyhow::Result<()> {
        let result = if wait { self.producer.wait() } else { self.producer.flush() };
        let first = self.sent + 1 - self.unanswered.len() as u64;
        while let Some(mut refusal) = self.producer.next_refusal() {
            refusal.number -= self.earlier_requests;
            let start = self.unanswered.get(refusal.number.saturating_sub(first) as usize);
            self.report_refusal(refusal, start.copied().unwrap_or(Position::START));
        }
        let answered = (self.answered() + 1).saturating_sub(first) as usize;
        self.unanswered.drain(..answered.min(self.unanswered.len()));
        result.map_err(connection_lost)
    }

    fn report_refusal(&mut self, refusal: Refusal, start: Position) {
        self.refused += 1;
        // A fault of the disk or the stream refuses every event, so a run of those is reported
        // once.
        let is_general =
            [Code::Storage, Code::UnknownStream].map(Code::as_str).contains(&refusal.code.as_str());
        let continues =
            |last: &Refusal| last.number + 1 == refusal.number && last.message == refusal.message;
        if !(is_general && self.last_refusal.as_ref().is_some_and(continues)) {
            let (place, message) =
                locate(&refusal.message, start).unwrap_or((start, &refusal.message));
            let extent = if is_general { " (and any that directly follow)" } else { "" };
            report(&format!(
                "{}: {} {}{extent}: {place}: {message}",
                self.input.name,
                self.noun(),
                refusal.number
            ));
        }
        self.last_refusal = Some(refusal);
    }
}

/// Turns the place within an event that a message starts with into a place in the input.
fn locate(message: &str, start: Position) -> Option<(Position, &str)> {
    let (place, rest) = message.strip_prefix("line ")?.split_once(": ")?;
    let (line, column) = place.split_once(", column ")?;
    let line = line.parse::<usize>().ok()?;
    let column = column.parse::<usize>().ok()?;
    let column = if line == 1 { start.column + column - 1 } else { column };
    Some((Position { line: start.line + line - 1, column }, rest))
}

fn connection_lost(error: io::Error) -> anyhow::Error {
    anyhow!("the connection to the agent ended: {error}")
}

/// Returns the request's number.
fn request(producer: &mut Producer, subject: Subject<'_>, content: &[u8]) -> io::Result<u64> {
    let text = || String::from_utf8_lossy(content);
    match subject {
        Subject::Event(stream) => producer.send(stream, content),
        Subject::State(StateOperation::Merge) => producer.merge_state(content),
        Subject::State(StateOperation::Replace) => producer.replace_state(content),
        Subject::State(StateOperation::Delete) => producer.delete_state(&text()),
        Subject::State(StateOperation::Keep) => producer.keep_state(&text()),
    }
}
