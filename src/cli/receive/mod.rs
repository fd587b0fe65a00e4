//! `receive`: a collector for every transport. This file has its flags, and starts its listeners.

mod call_home;
mod collector;
#[cfg(feature = "https")]
mod https;
mod json;
mod message;
mod output;
mod salvage;
mod security;
mod seen;
#[cfg(feature = "udp")]
mod udp;
mod xml;

#[cfg(any(test, fuzzing))]
#[allow(clippy::unwrap_used, clippy::expect_used)]
pub(crate) mod fuzz;
#[cfg(test)]
mod tests;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::Context;
use homeward_proto::model::Transport;
use homeward_system::{stderr, tasks};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::LocalSet;

use super::arguments::{Arguments, CONFIG, Command, Flag, Usage};
use collector::Collector;
use security::Security;

const fn listening(name: &'static str, help: &'static str) -> Flag {
    Flag { name, value: "ADDRESS:PORT", help }
}

pub(super) const COMMAND: Command = Command {
    name: "receive",
    operands: "",
    summary: "Take notifications from devices, and write each as a line of JSON",
    details: "A notification is acknowledged once it has been written to standard output, or synced to\n\
              --output. Gaps and everything else go to standard error. With no flag for a listener, it\n\
              takes call home over TLS on 127.0.0.1:4335.",
    options: &[
        CONFIG,
        listening("listen", "take call home over TLS here"),
        Flag { name: "ssh", value: "", help: "have --listen take SSH, by default on port 4334" },
        listening("listen-ssh", "take call home over SSH here"),
        listening("listen-https", "be an HTTPS receiver here"),
        listening("listen-udp", "take UDP-notif here, from anyone"),
        Flag {
            name: "output",
            value: "FILE",
            help: "append to FILE, with each event once; FILE.seen is kept beside it, and SIGHUP opens it anew",
        },
        Flag {
            name: "raw",
            value: "",
            help: "ask for no headers, and print each message as it came",
        },
        Flag {
            name: "keys",
            value: "DIR",
            help: "holds receiver.crt, receiver.key and ca.crt, or receiver_ed25519 (default: keys/ beside the settings)",
        },
        Flag {
            name: "device-name",
            value: "NAME",
            help: "what a device's certificate must name (default: for call home, the address that it calls from)",
        },
        Flag {
            name: "host-keys",
            value: "FILE",
            help: "over SSH, the devices' public keys, one a line (default: agent_ed25519.pub among the keys)",
        },
        Flag {
            name: "user",
            value: "NAME",
            help: "over SSH, who to log in as (default: receiver)",
        },
        Flag {
            name: "signers",
            value: "FILE",
            help: "the certificates that verify the signatures of devices which show none, as over SSH",
        },
        Flag {
            name: "require-signatures",
            value: "",
            help: "take nothing that no good signature covers",
        },
    ],
    run: receive,
};

fn receive(arguments: &Arguments) -> anyhow::Result<()> {
    let listeners = listeners(arguments)?;
    stderr::write_in_background().context("cannot start the log's thread")?;
    tasks::exit_on_panic();
    let collector = Arc::new(Collector::new(arguments)?);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = LocalSet::new().block_on(&runtime, async {
        let [mut terminate, mut interrupt, mut hangup] = [
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::hangup())?,
        ];
        // Handled, this makes a write past a file size limit fail like any other.
        let _file_too_big = signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?;
        for (transport, address) in listeners {
            let address = start(transport, address, arguments, collector.clone())?;
            log::info!("listening on {address}");
        }
        loop {
            tokio::select! {
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hangup.recv() => if !collector.output.reopen()? { break },
            }
        }
        collector.output.close()
    });
    runtime.shutdown_background();
    result
}

/// Those that the arguments ask for, if every flag has one that it belongs to.
fn listeners(arguments: &Arguments) -> Result<Vec<(Transport, SocketAddr)>, Usage> {
    let is_given = |name| arguments.option(name).is_some();
    let first = if is_given("ssh") { Transport::NetconfSsh } else { Transport::NetconfTls };
    let mut listeners = Vec::new();
    for (name, transport) in [
        ("listen", first),
        ("listen-ssh", Transport::NetconfSsh),
        ("listen-https", Transport::Https),
        ("listen-udp", Transport::UdpNotif),
    ] {
        let address = arguments.parsed(name, "an address and a port, such as [::]:4335")?;
        listeners.extend(address.map(|address| (transport, address)));
    }
    if listeners.is_empty() || (is_given("ssh") && !is_given("listen")) {
        listeners.push((first, SocketAddr::from(([127, 0, 0, 1], first.default_port()))));
    }
    let has = |wanted| listeners.iter().any(|(transport, _)| *transport == wanted);
    let has_ssh = has(Transport::NetconfSsh);
    let has_tls = has(Transport::NetconfTls) || has(Transport::Https);
    for (name, fits, rule) in [
        ("host-keys", has_ssh, "needs --ssh"),
        ("user", has_ssh, "needs --ssh"),
        ("device-name", has_tls, "does not go with --ssh or --listen-udp alone"),
        ("output", !is_given("raw"), "does not go with --raw"),
        ("signers", !is_given("raw"), "does not go with --raw"),
        ("require-signatures", !is_given("raw"), "does not go with --raw"),
    ] {
        if is_given(name) && !fits {
            return Err(Usage(format!("--{name} {rule}")));
        }
    }
    Ok(listeners)
}

/// Returns the address that it has been given.
fn start(
    transport: Transport,
    address: SocketAddr,
    arguments: &Arguments,
    collector: Arc<Collector>,
) -> anyhow::Result<SocketAddr> {
    let cannot = || format!("cannot listen on {address}");
    match transport {
        Transport::NetconfTls | Transport::NetconfSsh => {
            let security = Security::load(transport, arguments)?;
            let listener = TcpListener::bind(address).with_context(cannot)?;
            let address = listener.local_addr()?;
            std::thread::Builder::new()
                .spawn(move || call_home::take_calls(&listener, security, collector))?;
            Ok(address)
        }
        #[cfg(feature = "https")]
        Transport::Https => {
            let server = https::Server::load(arguments, collector)?;
            Ok(server.start(TcpListener::bind(address).with_context(cannot)?)?)
        }
        #[cfg(feature = "udp")]
        Transport::UdpNotif => udp::start(address, collector).with_context(cannot),
        _ => anyhow::bail!("this homeward was built without {}", &*transport.identity().local),
    }
}
