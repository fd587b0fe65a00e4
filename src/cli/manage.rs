//! `edit-config`, `get`, `get-config` and `reset`: NETCONF over the local socket.

use std::ffi::OsStr;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::Context;
use homeward_net::netconf::client::NetconfClient;
use homeward_yang::Node;
use homeward_yang::json::{Writer, indented};
use homeward_yang::schema::module::{NETCONF, SN, YANG};
use homeward_yang::text::printable;

use super::arguments::{Arguments, CONFIG, Command, Flag, Input, UsageError, convert};
use super::output::{Unreachable, print};
use crate::daemon::modules;
use crate::daemon::settings::Settings;
use crate::northbound::netconf::document::{Document, running};

/// How long a command waits for the agent. It is far longer than any sync takes, and short enough
/// that a script does not hang for good.
pub(super) const AGENT_TIMEOUT: Duration = Duration::from_secs(120);

const FILTER: Flag =
    Flag { name: "filter", value: "FILE", help: "a subtree filter, bare or in <filter>" };

pub(super) const JSON: Flag =
    Flag { name: "json", value: "", help: "print JSON (RFC 7951), not XML" };

pub(super) const EDIT_CONFIG: Command = Command {
    name: "edit-config",
    operands: "FILE",
    summary: "Change the running configuration",
    details: "FILE (- for standard input) holds <subscriptions>, <filters> or <nacm>: bare, or in\n\
              <config>, <data>, <edit-config> or <rpc>; or the same as JSON. The edit applies whole or\n\
              not at all, and is on the disk when the command ends.",
    options: &[
        CONFIG,
        Flag {
            name: "default-operation",
            value: "NAME",
            help: "merge (the default), replace or none",
        },
        Flag { name: "test-only", value: "", help: "validate the edit, and change nothing" },
    ],
    run: edit_config,
};

pub(super) const GET: Command = Command {
    name: "get",
    operands: "",
    summary: "Print the configuration and the state",
    details: "It has the streams, the subscriptions with their counters, and the YANG library.",
    options: &[CONFIG, FILTER, JSON],
    run: |arguments| retrieve(arguments, Node::new(NETCONF, "get")),
};

pub(super) const GET_CONFIG: Command = Command {
    name: "get-config",
    operands: "",
    summary: "Print the configuration",
    details: "`homeward edit-config --default-operation replace` restores what this prints.",
    options: &[CONFIG, FILTER, JSON],
    run: |arguments| retrieve(arguments, Node::new(NETCONF, "get-config").with(running("source"))),
};

pub(super) const RESET: Command = Command {
    name: "reset",
    operands: "ID RECEIVER",
    summary: "Make a receiver of a subscription start over",
    details: "The receiver is dialled at once if need be, and gets a new subscription-started.\n\
              Its cursor stays. The time of the reset is printed.",
    options: &[CONFIG],
    run: reset,
};

/// Sends one request to the agent.
pub(super) fn call(settings: &Settings, operation: &Node) -> anyhow::Result<Node> {
    connect(settings)?.0.call(operation)
}

/// Opens a session with the agent. The second handle to its socket is for changing the timeouts.
pub(super) fn connect(
    settings: &Settings,
) -> anyhow::Result<(NetconfClient<UnixStream>, UnixStream)> {
    let path = settings.netconf_socket();
    let socket = UnixStream::connect(&path).map_err(|error| Unreachable::at(&path, &error))?;
    socket.set_read_timeout(Some(AGENT_TIMEOUT))?;
    socket.set_write_timeout(Some(AGENT_TIMEOUT))?;
    let client = NetconfClient::open(socket.try_clone()?, false)
        .context("the agent opened no session; it may be stopping, or at limits.sessions");
    Ok((client?, socket))
}

pub(super) fn read_document(path: Option<&OsStr>, settings: &Settings) -> anyhow::Result<Document> {
    let mut input = Input::open(path)?;
    let limits = &settings.limits;
    let text = input.text(Document::max_bytes(limits))?;
    Document::parse(&text, limits, || modules::load(&settings.yang).schema).context(input.name)
}

fn edit_config(arguments: &Arguments) -> anyhow::Result<()> {
    let default: Option<String> = arguments.parsed("default-operation", "a name")?;
    if default.as_deref().is_some_and(|name| !["merge", "replace", "none"].contains(&name)) {
        return Err(UsageError("--default-operation takes merge, replace or none".into()).into());
    }
    let settings = arguments.settings()?;
    let mut edit = read_document(arguments.operand(0), &settings)?.into_edit();
    let test = arguments.option("test-only").map(|_| "test-only");
    for (name, value) in [("default-operation", default.as_deref()), ("test-option", test)] {
        if let Some(value) = value {
            edit.children.retain(|child| *child.name.local != *name);
            edit = edit.with(Node::leaf(NETCONF, name, value));
        }
    }
    call(&settings, &edit).map(drop)
}

fn retrieve(arguments: &Arguments, mut operation: Node) -> anyhow::Result<()> {
    let settings = arguments.settings()?;
    if let Some(path) = arguments.option(FILTER.name) {
        operation = operation.with(read_document(Some(path), &settings)?.into_filter());
    }
    let reply = call(&settings, &operation)?;
    let data = reply.child(NETCONF, "data").context("the reply has no <data>")?;
    if arguments.option(JSON.name).is_none() {
        return print(&data.to_indented_xml());
    }
    let schema = modules::load(&settings.yang).schema;
    print(&indented(&Writer::object(&schema, &schema.root, &data.children)))
}

fn reset(arguments: &Arguments) -> anyhow::Result<()> {
    let id: u32 =
        convert("ID", arguments.operand(0).unwrap_or_default(), "a subscription's number")?;
    let name = arguments.operand(1).unwrap_or_default().to_string_lossy();
    let receiver =
        Node::new(SN, "receiver").with(Node::leaf(SN, "name", name)).with(Node::new(SN, "reset"));
    let subscription = Node::new(SN, "subscription")
        .with(Node::leaf(SN, "id", id))
        .with(Node::new(SN, "receivers").with(receiver));
    let action = Node::new(YANG, "action").with(Node::new(SN, "subscriptions").with(subscription));
    let reply = call(&arguments.settings()?, &action)?;
    print(&printable(reply.value_of(SN, "time").unwrap_or_default()))
}
