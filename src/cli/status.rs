//! `status`: the agent's state as tables, or as JSON.

use std::fmt::Write;

use anyhow::Context;
use homeward_net::lines::write_json;
use homeward_proto::model::{self, Peer, SubscriptionId};
use homeward_yang::Node;
use homeward_yang::schema::module::{HW, NETCONF, SN, YP};
use homeward_yang::text::printable;
use serde::Serialize;

use super::arguments::{Arguments, CONFIG, Command, Flag};
use super::manage;
use super::output::print;

pub(super) const COMMAND: Command = Command {
    name: "status",
    operands: "",
    summary: "Show subscriptions, receivers, backlog, last errors and journal use",
    details: "BACKLOG counts the records that a receiver has yet to confirm, and SKIPPED those that\n\
              can no longer be sent to it. A line below it counts any that access rules withhold.",
    options: &[CONFIG, Flag { name: "json", value: "", help: "print JSON, for programs" }],
    run: status,
};

/// What `status` shows, borrowed from the agent's reply. Serialised, it is the output of `--json`.
#[derive(Serialize)]
struct Status<'a> {
    subscriptions: Vec<SubscriptionStatus<'a>>,
    streams: Vec<StreamStatus<'a>>,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct SubscriptionStatus<'a> {
    id: u32,
    stream: &'a str,
    state: &'a str,
    invalid_reason: Option<&'a str>,
    receivers: Vec<ReceiverStatus<'a>>,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct ReceiverStatus<'a> {
    name: &'a str,
    peer: String,
    state: &'a str,
    sent_event_records: u64,
    excluded_event_records: u64,
    backlog: u64,
    skipped_records: u64,
    withheld_records: u64,
    last_error: Option<&'a str>,
    last_error_time: Option<&'a str>,
    next_attempt: Option<&'a str>,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct StreamStatus<'a> {
    name: &'a str,
    records: u64,
    used_bytes: u64,
    max_bytes: u64,
    replay_log_creation_time: Option<&'a str>,
    replay_log_aged_time: Option<&'a str>,
    write_error: Option<&'a str>,
}

fn status(arguments: &Arguments) -> anyhow::Result<()> {
    let filter = Node::new(NETCONF, "filter")
        .with(Node::new(SN, "subscriptions"))
        .with(Node::new(SN, "streams"));
    let reply = manage::call(&arguments.settings()?, &Node::new(NETCONF, "get").with(filter))?;
    let data = reply.child(NETCONF, "data").context("the reply has no <data>")?;
    let status = Status {
        subscriptions: entries(data, "subscriptions")
            .map(|entry| subscription(entry, data))
            .collect(),
        streams: entries(data, "streams").map(stream).collect(),
    };
    print(&if arguments.has("json") { status.to_json()? } else { status.to_tables() })
}

fn entries<'a>(parent: &'a Node, container: &str) -> impl Iterator<Item = &'a Node> {
    let children = parent.all(SN, container).flat_map(|container| &container.children);
    children.filter(|child| *child.name.namespace == *SN).map(AsRef::as_ref)
}

fn number(parent: &Node, namespace: &str, leaf: &str) -> u64 {
    parent.value_of(namespace, leaf).and_then(|value| value.parse().ok()).unwrap_or(0)
}

fn subscription<'a>(entry: &'a Node, data: &Node) -> SubscriptionStatus<'a> {
    SubscriptionStatus {
        id: SubscriptionId::of(entry).0,
        stream: entry
            .value_of(SN, "stream")
            .or(entry.value_of(YP, "datastore"))
            .unwrap_or_default(),
        state: entry.value_of(SN, "configured-subscription-state").unwrap_or("dynamic"),
        invalid_reason: entry.value_of(HW, "invalid-reason"),
        receivers: entries(entry, "receivers")
            .map(|each| receiver(each, &model::Receiver::read(each, entry, data).peer))
            .collect(),
    }
}

fn receiver<'a>(entry: &'a Node, peer: &Peer) -> ReceiverStatus<'a> {
    ReceiverStatus {
        name: entry.value_of(SN, "name").unwrap_or_default(),
        peer: if peer.host.is_empty() { "-".into() } else { peer.to_string() },
        state: entry.value_of(SN, "state").unwrap_or_default(),
        sent_event_records: number(entry, SN, "sent-event-records"),
        excluded_event_records: number(entry, SN, "excluded-event-records"),
        backlog: number(entry, HW, "backlog"),
        skipped_records: number(entry, HW, "skipped-records"),
        withheld_records: number(entry, HW, "withheld-records"),
        last_error: entry.value_of(HW, "last-error"),
        last_error_time: entry.value_of(HW, "last-error-time"),
        next_attempt: entry.value_of(HW, "next-attempt"),
    }
}

fn stream(entry: &Node) -> StreamStatus<'_> {
    let journal = entry.child(HW, "journal").unwrap_or(entry);
    StreamStatus {
        name: entry.value_of(SN, "name").unwrap_or_default(),
        records: number(journal, HW, "records"),
        used_bytes: number(journal, HW, "used-bytes"),
        max_bytes: number(journal, HW, "max-bytes"),
        replay_log_creation_time: entry.value_of(SN, "replay-log-creation-time"),
        replay_log_aged_time: entry.value_of(SN, "replay-log-aged-time"),
        write_error: journal.value_of(HW, "write-error"),
    }
}

impl Status<'_> {
    fn to_json(&self) -> anyhow::Result<String> {
        let mut json = String::new();
        write_json(&serde_json::to_string_pretty(self)?, true, &mut json);
        Ok(json)
    }

    fn to_tables(&self) -> String {
        let mut receivers = Table::new([
            "ID", "STREAM", "STATE", "RECEIVER", "PEER", "STATE", "SENT", "BACKLOG", "SKIPPED",
        ]);
        for SubscriptionStatus { id, stream, state, invalid_reason, receivers: list } in
            &self.subscriptions
        {
            for each in list {
                receivers.row([
                    id,
                    stream,
                    state,
                    &each.name,
                    &each.peer,
                    &each.state,
                    &each.sent_event_records,
                    &each.backlog,
                    &each.skipped_records,
                ]);
                let withheld =
                    (each.withheld_records > 0).then(|| each.withheld_records.to_string());
                receivers.remark("records withheld by access rules", withheld.as_deref());
                receivers.remark("last error", each.last_error);
                receivers.remark("next attempt", each.next_attempt);
            }
            receivers.remark("invalid", *invalid_reason);
        }
        let mut streams = Table::new(["STREAM", "RECORDS", "USED KiB", "CAP KiB", "AGED UP TO"]);
        for each in &self.streams {
            let used = each.used_bytes.div_ceil(1024);
            let cap = each.max_bytes / 1024;
            streams.row([
                &each.name,
                &each.records,
                &used,
                &cap,
                &each.replay_log_aged_time.unwrap_or("-"),
            ]);
            streams.remark("write error", each.write_error);
        }
        let receivers = if self.subscriptions.is_empty() {
            "No subscriptions.".into()
        } else {
            receivers.render()
        };
        format!("{receivers}\n\n{}", streams.render())
    }
}

/// Rows, each with the remarks that go under it.
struct Table<const N: usize>(Vec<([String; N], String)>);

impl<const N: usize> Table<N> {
    fn new(headings: [&str; N]) -> Self {
        Self(vec![(headings.map(String::from), String::new())])
    }

    fn row(&mut self, cells: [&dyn ToString; N]) {
        self.0.push((cells.map(|cell| printable(&cell.to_string()).into_owned()), String::new()));
    }

    fn remark(&mut self, label: &str, text: Option<&str>) {
        if let (Some((_, remarks)), Some(text)) = (self.0.last_mut(), text) {
            let _ = write!(remarks, "\n    {label}: {}", printable(text));
        }
    }

    fn render(&self) -> String {
        // One very long name should not push every other row off the screen.
        let widest = |column: usize| {
            self.0.iter().map(|(cells, _)| cells[column].chars().count().min(48)).max()
        };
        let widths: [usize; N] = std::array::from_fn(|column| widest(column).unwrap_or(0));
        let lines = self.0.iter().map(|(cells, remarks)| {
            let padded = cells.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
            padded.collect::<String>().trim_end().to_owned() + remarks
        });
        lines.collect::<Vec<_>>().join("\n")
    }
}
