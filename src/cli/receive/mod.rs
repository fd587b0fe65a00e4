//! `receive`: the collector's end of call home (RFC 8071 3.1), a thread for each device.

mod security;

use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, bail};
use socket2::{SockRef, TcpKeepalive};

use super::arguments::{Arguments, CONFIG, Command, Flag};
use super::complain;
use super::lines::write_line;
use crate::base::limits::Limits;
use crate::base::logging::Repeats;
use crate::netconf::client;
use crate::yang::module::{HW, NOTIFICATION};
use crate::yang::{self, Node, Scanner, Token, TreeLimits};
use security::Security;

pub(super) const COMMAND: Command = Command {
    name: "receive",
    operands: "",
    summary: "Take call home over TLS or SSH, and print each notification on a line",
    details: "A notification is acknowledged once it has been written to standard output. Everything\n\
              else goes to standard error.",
    options: &[
        CONFIG,
        Flag { name: "ssh", value: "", help: "take SSH, not TLS" },
        Flag {
            name: "listen",
            value: "ADDRESS:PORT",
            help: "where to listen (default: 127.0.0.1:4335, or port 4334 with --ssh)",
        },
        Flag {
            name: "keys",
            value: "DIR",
            help: "holds receiver.crt, receiver.key and ca.crt, or receiver_ed25519 (default: keys/ beside the settings)",
        },
        Flag {
            name: "device-name",
            value: "NAME",
            help: "what a device's certificate must name (default: the address that it calls from)",
        },
        Flag {
            name: "host-keys",
            value: "FILE",
            help: "with --ssh, the devices' public keys, one a line (default: agent_ed25519.pub among the keys)",
        },
        Flag {
            name: "user",
            value: "NAME",
            help: "with --ssh, who to log in as (default: receiver)",
        },
    ],
    run: receive,
};

struct Collector {
    security: Security,
    failures: Mutex<Repeats>,
}

fn receive(arguments: &Arguments) -> anyhow::Result<()> {
    let address = arguments.parsed("listen", "an address and a port, such as [::]:4335")?;
    let transport = security::transport(arguments)?;
    let address = address.unwrap_or(SocketAddr::from(([127, 0, 0, 1], transport.default_port())));
    let security = Security::load(transport, arguments)?;
    let collector = Arc::new(Collector { security, failures: Mutex::default() });
    let listener =
        TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
    log::info!("listening on {}", listener.local_addr()?);
    loop {
        let started = listener.accept().and_then(|(socket, from)| {
            // Each device's thread holds one reference.
            if Arc::strong_count(&collector) > Limits::default().sessions {
                return Err(io::Error::other(format!(
                    "too many devices are connected to take {from}"
                )));
            }
            let collector = collector.clone();
            std::thread::Builder::new().spawn(move || {
                let Err(error) = collector.serve(socket, from);
                collector.warn(&format!("session with {from}"), &format!("{error:#}"));
            })
        });
        if let Err(error) = started {
            collector.warn("cannot take a call", &error.to_string());
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Collector {
    fn serve(
        &self,
        socket: TcpStream,
        from: SocketAddr,
    ) -> anyhow::Result<std::convert::Infallible> {
        socket.set_nodelay(true)?;
        let probes = TcpKeepalive::new()
            .with_time(Duration::from_secs(30))
            .with_interval(Duration::from_secs(10));
        SockRef::from(&socket).set_tcp_keepalive(&probes)?;
        let mut session = self.security.open(socket, from.ip())?;
        log::info!("session with {from} is up");

        let (mut taken, mut acknowledged, mut awaits_reply, mut lines) =
            (0u64, 0, false, Vec::new());
        loop {
            let mut next = Some(session.receive()?);
            while let Some(message) = next {
                if is_notification(&message)? {
                    write_line(&message, &mut lines)?;
                    taken += 1;
                } else if let Err(refusal) =
                    client::check(yang::parse(&message, TreeLimits::WIDEST)?)
                {
                    log::warn!("{from} takes no acknowledgements: {refusal}");
                } else {
                    awaits_reply = false;
                }
                next = session.received()?;
            }
            print_or_exit(&lines);
            lines.clear();
            if taken > acknowledged && !awaits_reply {
                session.send(&Node::new(HW, "acknowledge").with(Node::leaf(HW, "count", taken)))?;
                (acknowledged, awaits_reply) = (taken, true);
            }
        }
    }

    fn warn(&self, subject: &str, cause: &str) {
        self.failures.lock().unwrap_or_else(PoisonError::into_inner).warn(subject, cause);
    }
}

fn is_notification(message: &[u8]) -> anyhow::Result<bool> {
    let mut scanner = Scanner::from_bytes(message, 1)?;
    let Some(Token::Open(tag)) = scanner.next()? else { bail!("the device sent an empty message") };
    Ok(tag.local == "notification" && scanner.namespace(tag.prefix) == NOTIFICATION)
}

/// What cannot be printed must not be acknowledged, by this session or by any other.
fn print_or_exit(lines: &[u8]) {
    let mut output = io::stdout().lock();
    if let Err(error) = output.write_all(lines).and_then(|()| output.flush()) {
        complain(&format!("cannot write to standard output: {error}"));
        std::process::exit(1);
    }
}
