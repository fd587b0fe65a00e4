//! `subscribe`: a dynamic subscription over the local socket, printed as it comes.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use homeward_net::lines::{bound_in_words, write_line};
use homeward_system::clock;
use homeward_yang::schema::module::{ENVELOPE, HW, NOTIFICATION, SN};
use homeward_yang::text::quoted;
use homeward_yang::time::Timestamp;
use homeward_yang::{Name, Node, Scanner, Token, TreeLimits};

use super::arguments::{Arguments, CONFIG, Command, Flag, Input, UsageError};
use super::manage;
use super::output::report;
use crate::daemon::modules;
use crate::daemon::settings::{DEFAULT_STREAM, Settings};
use crate::northbound::netconf::document::Document;

const WHEN: &str = "a time such as 2026-03-01T10:00:00Z, or an age such as 90s, 15m, 2h or 7d";

pub(super) const COMMAND: Command = Command {
    name: "subscribe",
    operands: "",
    summary: "Follow a stream, and print each event on a line",
    details: "It goes on until it is interrupted, or until --until. Suspensions and gaps are reported\n\
              on standard error.",
    options: &[
        CONFIG,
        Flag { name: "stream", value: "NAME", help: "the stream (default: NETCONF)" },
        Flag {
            name: "since",
            value: "WHEN",
            help: "replay first, from a time such as 2026-03-01T10:00:00Z or an age such as 15m",
        },
        Flag {
            name: "until",
            value: "WHEN",
            help: "end at this time or age, or in a while such as +10m; 0s ends after the replay",
        },
        Flag {
            name: "filter",
            value: "FILTER",
            help: "an XPath with module names as prefixes, or a subtree filter; or a file with either",
        },
    ],
    run: subscribe,
};

fn subscribe(arguments: &Arguments) -> anyhow::Result<()> {
    let stream = arguments.parsed::<String>("stream", "a name")?;
    let mut request = Node::new(SN, "establish-subscription").with(Node::leaf(
        SN,
        "stream",
        stream.as_deref().unwrap_or(DEFAULT_STREAM),
    ));
    for (flag, leaf) in [("since", "replay-start-time"), ("until", "stop-time")] {
        if let Some(text) = arguments.parsed::<String>(flag, WHEN)? {
            let time = read_time(&text, clock::wall());
            let time = time.ok_or_else(|| {
                UsageError(format!("--{flag} takes {WHEN}, not {}", quoted(&text)))
            })?;
            request = request.with(Node::leaf(SN, leaf, time));
        }
    }
    let settings = arguments.settings()?;
    let filter = arguments.option("filter").map(|given| read_filter(given, &settings));
    let (mut session, socket) = manage::connect(&settings)?;
    let reply = session.call(&request.with_all(filter.transpose()?))?;
    socket.set_read_timeout(None)?;
    if let Some(time) = reply.value_of(SN, "replay-start-time-revision") {
        report(&format!("the stream reaches back only to {time}"));
    }
    let mut lines = Vec::new();
    let mut is_over = Ok(false);
    while matches!(is_over, Ok(false)) {
        let mut next = Some(session.receive().context("the session has ended")?);
        while let (Some(message), Ok(false)) = (next, &is_over) {
            is_over = match message {
                Ok(message) => handle_message(&message, &mut lines),
                Err(too_long) => {
                    report_unreadable(&too_long.into());
                    Ok(false)
                }
            };
            next = session.try_receive()?;
        }
        match io::stdout().write_all(&lines).and_then(|()| io::stdout().flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
            written => written.context("cannot write to standard output")?,
        }
        lines.clear();
    }
    is_over.map(drop)
}

/// Adds an event to `lines`, or acts on a state change. Returns whether that was the last.
fn handle_message(message: &[u8], lines: &mut Vec<u8>) -> anyhow::Result<bool> {
    let notification = match read(message, lines) {
        Ok(Some(state_change)) => state_change,
        Ok(None) => return Ok(false),
        Err(cause) => {
            report_unreadable(&cause);
            return Ok(false);
        }
    };
    let holder = notification.child(ENVELOPE, "contents").unwrap_or(&notification);
    let Some(state_change) = holder.children.last() else { return Ok(false) };
    let reason = state_change
        .child(SN, "reason")
        .and_then(Node::qualified_value)
        .map_or("", |(_, local)| local);
    match &*state_change.name.local {
        "subscription-completed" => return Ok(true),
        "subscription-terminated" => bail!("the agent has ended the subscription: {reason}"),
        "subscription-suspended" => report(&format!("suspended: {reason}")),
        "subscription-resumed" => {
            report(&format!(
                "resumed; {}{} records were skipped",
                bound_in_words(state_change.value_of(HW, "skipped-bound")),
                state_change.value_of(HW, "skipped-records").unwrap_or("no")
            ));
        }
        _ => {}
    }
    Ok(false)
}

/// Returns the message if it is a state change, and adds it to `lines` if it is an event.
fn read(message: &[u8], lines: &mut Vec<u8>) -> anyhow::Result<Option<Node>> {
    if is_state_change(message)? {
        return Ok(Some(homeward_yang::parse(message, TreeLimits::WIDEST)?));
    }
    write_line(message, lines).map(|()| None)
}

fn report_unreadable(cause: &anyhow::Error) {
    report(&format!("skipped a record that cannot be read: {cause:#}"));
}

/// The content is found by its place, since an event may use the envelope's own namespace.
fn is_state_change(message: &[u8]) -> anyhow::Result<bool> {
    let mut scanner = Scanner::from_bytes(message, TreeLimits::WIDEST)?;
    let mut is_envelope = false;
    while let Some(token) = scanner.next()? {
        let Token::Open(tag) = token else { continue };
        let namespace = scanner.namespace(tag.prefix);
        match scanner.depth() {
            1 => is_envelope = namespace == ENVELOPE,
            2 if is_envelope || namespace == NOTIFICATION => {}
            _ => return Ok(namespace == SN),
        }
    }
    Ok(false)
}

fn read_time(text: &str, now: Timestamp) -> Option<Timestamp> {
    let units = [('s', 1), ('m', 60), ('h', 3600), ('d', 86_400)];
    let age = units.into_iter().find_map(|(unit, seconds)| {
        text.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(seconds)
    });
    let shift = if text.starts_with('+') { Timestamp::plus } else { Timestamp::minus };
    age.map(|seconds| shift(now, Duration::from_secs(seconds))).or_else(|| Timestamp::parse(text))
}

fn read_filter(given: &OsStr, settings: &Settings) -> anyhow::Result<Node> {
    let mut text = given.to_string_lossy().into_owned();
    let limits = &settings.limits;
    // A mistyped file name would be a valid XPath that matches nothing.
    let has_extension = [".xml", ".json", ".txt", ".xpath"].iter().any(|end| text.ends_with(end));
    if Path::new(given).is_file() || has_extension {
        text = Input::open(Some(given))?.text(Document::max_bytes(limits))?;
    }
    if !text.trim_start().starts_with(['<', '{']) {
        return Ok(Node::leaf(SN, "stream-xpath-filter", text.trim()));
    }
    let filter = Document::parse(&text, limits, || modules::load(&settings.yang).schema)
        .context("the filter")?
        .into_filter();
    Ok(match (filter.attribute("", "select"), filter.children.as_slice()) {
        (Some(xpath), _) => {
            Node { scope: filter.scope.clone(), ..Node::leaf(SN, "stream-xpath-filter", xpath) }
        }
        (None, [only])
            if matches!(&*only.name.local, "stream-xpath-filter" | "stream-subtree-filter") =>
        {
            Node { name: Name::copied(SN, &only.name.local), ..Node::clone(only) }
        }
        (None, _) => Node { children: filter.children, ..Node::new(SN, "stream-subtree-filter") },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_an_instant_or_an_age() {
        let now = Timestamp::parse("2026-03-01T10:00:00Z").unwrap();
        assert_eq!(read_time("90m", now), Timestamp::parse("2026-03-01T08:30:00Z"));
        assert_eq!(read_time("+1h", now), Timestamp::parse("2026-03-01T11:00:00Z"));
        assert_eq!(read_time("2026-03-01T11:00:00+01:00", now), Some(now));
        for text in ["", "m", "-5m", "5", "5w", "99999999999999999999d", "yesterday"] {
            assert_eq!(read_time(text, now), None, "{text}");
        }
    }
}
