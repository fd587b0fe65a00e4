//! `receive`: the flags, the signals and the exit around `homeward_collector`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use homeward_collector::{Collector, Config, DeviceName, FileSink, Protocol, Sink, WriterSink};
use homeward_net::tls;
use homeward_proto::model::Transport;
use homeward_system::{stderr, tasks};
use homeward_yang::text::quoted;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::LocalSet;

use super::arguments::{Arguments, CONFIG, Command, Flag, UsageError};

const KEYS_HINT: &str = "name the keys with --keys or --config";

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

/// The sink that the flags choose.
enum Output {
    Standard(Arc<WriterSink>),
    File(Arc<FileSink>),
}

impl Output {
    fn open(arguments: &Arguments) -> anyhow::Result<Self> {
        Ok(match arguments.option("output") {
            Some(path) => Self::File(FileSink::open(Path::new(path))?.into()),
            None => Self::Standard(
                WriterSink::new(Box::new(std::io::stdout()), "standard output").into(),
            ),
        })
    }

    fn sink(&self) -> Arc<dyn Sink> {
        match self {
            Self::Standard(sink) => sink.clone(),
            Self::File(sink) => sink.clone(),
        }
    }

    fn close(&self) -> anyhow::Result<()> {
        match self {
            Self::Standard(sink) => sink.close(),
            Self::File(sink) => sink.close()?,
        }
        Ok(())
    }
}

fn receive(arguments: &Arguments) -> anyhow::Result<()> {
    let listeners = listeners(arguments)?;
    stderr::write_in_background().context("cannot start the log's thread")?;
    tasks::exit_on_panic();
    let config = config(arguments)?;
    let output = Output::open(arguments)?;
    let mut collector = Collector::new(config, output.sink());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = LocalSet::new().block_on(&runtime, async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut hangup = signal(SignalKind::hangup())?;
        // With a handler for this signal, a write past a file size limit fails like any other.
        let _file_too_big = signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?;
        for (transport, address) in listeners {
            let address = collector.listen(address, protocol(transport, arguments)?)?;
            log::info!("listening on {address}");
        }
        loop {
            tokio::select! {
                // A failure must decide the exit status, even if a signal has come with it.
                biased;
                error = collector.sink_failure() => return Err(error),
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hangup.recv() => match &output {
                    Output::File(file) => file.reopen()?,
                    Output::Standard(_) => break,
                },
            }
        }
        output.close()
    });
    runtime.shutdown_background();
    result
}

fn config(arguments: &Arguments) -> anyhow::Result<Config> {
    let signers = arguments.option("signers").map(|path| tls::read_certificates(Path::new(path)));
    Ok(Config {
        raw: arguments.has("raw"),
        require_signatures: arguments.has("require-signatures"),
        signers: signers.transpose()?.unwrap_or_default(),
    })
}

/// The listeners that the flags ask for. A flag that applies to none of them is an error.
fn listeners(arguments: &Arguments) -> Result<Vec<(Transport, SocketAddr)>, UsageError> {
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
            return Err(UsageError(format!("--{name} {rule}")));
        }
    }
    Ok(listeners)
}

/// Loads the keys that the flags name for a listener.
fn protocol(transport: Transport, arguments: &Arguments) -> anyhow::Result<Protocol> {
    let beside_settings = || arguments.settings_path().with_file_name("keys");
    let keys = arguments.option("keys").map_or_else(beside_settings, PathBuf::from);
    let ca = keys.join("ca.crt");
    let certificate = keys.join("receiver.crt");
    let key = keys.join("receiver.key");
    match transport {
        Transport::NetconfTls => {
            let device_name = device_name(arguments)?;
            let tls = tls::client_config(&ca, &certificate, &key).context(KEYS_HINT)?;
            Ok(Protocol::NetconfTls { tls, device_name })
        }
        #[cfg(feature = "ssh")]
        Transport::NetconfSsh => {
            use homeward_net::ssh::{client::SshClient, keys::read_private};
            let user = arguments.parsed("user", "a name")?.unwrap_or_else(|| "receiver".into());
            let key = read_private(&keys.join("receiver_ed25519")).context(KEYS_HINT)?;
            let host_keys = arguments
                .option("host-keys")
                .map_or_else(|| keys.join("agent_ed25519.pub"), PathBuf::from);
            Ok(Protocol::NetconfSsh(SshClient::new(user, key, &host_keys)?))
        }
        #[cfg(not(feature = "ssh"))]
        Transport::NetconfSsh => anyhow::bail!(crate::sockets::NO_SSH),
        #[cfg(feature = "https")]
        Transport::Https => {
            let roots = tls::read_trusted_roots(&ca).context(KEYS_HINT)?;
            let tls = tls::server_config(&roots, &certificate, &key)?;
            Ok(Protocol::Https { tls, device_name: device_name(arguments)? })
        }
        #[cfg(feature = "udp")]
        Transport::UdpNotif => Ok(Protocol::UdpNotif),
        _ => anyhow::bail!("this homeward was built without {}", &*transport.identity().local),
    }
}

fn device_name(arguments: &Arguments) -> Result<Option<DeviceName>, UsageError> {
    let Some(text) = arguments.parsed::<String>("device-name", "a name")? else { return Ok(None) };
    match DeviceName::new(&text) {
        Some(name) => Ok(Some(name)),
        None => Err(UsageError(format!("{} is no host name or address", quoted(&text)))),
    }
}
