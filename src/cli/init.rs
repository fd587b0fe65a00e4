//! `init`: a working set-up in one directory.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use homeward_system::file::{create_directory, sync_directory};
use homeward_yang::text::printable;

use super::arguments::{Arguments, Command, Flag, UsageError};
use super::keys::{self, KeyFile};
use super::output::print;
use crate::sockets::{NO_RESTCONF, NO_SSH, local};

pub(super) const SETTINGS: &str = "homeward.toml";

pub(super) const COMMAND: Command = Command {
    name: "init",
    operands: "DIR",
    summary: "Write settings and fresh keys that work as they are",
    details: "DIR gets homeward.toml, keys/, state/, run/ and yang/. The user admin may do everything,\n\
              and the user receiver may read. Nothing that exists is overwritten.",
    options: &[
        Flag {
            name: "ssh-port",
            value: "N",
            help: "listen for NETCONF over SSH on 127.0.0.1, port N",
        },
        Flag {
            name: "tls-port",
            value: "N",
            help: "listen for NETCONF over TLS on 127.0.0.1, port N",
        },
        Flag {
            name: "restconf-port",
            value: "N",
            help: "listen for RESTCONF on 127.0.0.1, port N",
        },
    ],
    run: init,
};

const TEMPLATE: &str = r#"# Homeward's settings. Relative paths start at this file's directory.
state-directory = "state"
run-directory = "run"

# The YANG modules in yang/ are loaded. What they import is looked for there, and in these
# directories, which also have the IETF's modules for clients to fetch:
# yang.library = ["/usr/share/homeward/yang"]

[tls]
certificate = "keys/agent.crt"
key = "keys/agent.key"
trusted-cas = "keys/ca.crt"

# A peer's user name is the common name of its certificate.
[[tls.cert-to-name]]
map = "common-name"
"#;

const SSH: &str = r#"
[ssh]
host-keys = ["keys/agent_ed25519"]

[[ssh.users]]
name = "admin"
authorized-keys = "keys/admin_ed25519.pub"

[[ssh.users]]
name = "receiver"
authorized-keys = "keys/receiver_ed25519.pub"
"#;

const STREAMS: &str = r#"
# The streams NETCONF and SYSLOG are built in. To add another:
# [[streams]]
# name = "alarms"
# journal-bytes = 16_777_216
"#;

fn init(arguments: &Arguments) -> anyhow::Result<()> {
    let mut listeners = Vec::new();
    for (flag, protocol) in
        [("ssh-port", "netconf-ssh"), ("tls-port", "netconf-tls"), ("restconf-port", "restconf")]
    {
        listeners.extend(arguments.parsed(flag, "a port number")?.map(|port| (protocol, port)));
    }
    ensure!(cfg!(feature = "ssh") || arguments.option("ssh-port").is_none(), NO_SSH);
    ensure!(cfg!(feature = "restconf") || arguments.option("restconf-port").is_none(), NO_RESTCONF);
    for (index, (protocol, port)) in listeners.iter().enumerate().filter(|(_, (_, port))| *port > 0)
    {
        if let Some((other, _)) = listeners[..index].iter().find(|(_, taken)| taken == port) {
            bail!(UsageError(format!("{other} and {protocol} cannot share port {port}")));
        }
    }
    let settings = write(Path::new(arguments.operand(0).unwrap_or_default()), &listeners)?;
    let shown = printable(&settings.to_string_lossy()).into_owned();
    print(&format!(
        "Wrote {shown} and its keys. Start the agent with:\n  homeward run --config {shown}"
    ))
}

/// Writes the whole set-up or nothing, and returns the path of its settings.
pub(super) fn write(directory: &Path, listeners: &[(&str, u16)]) -> anyhow::Result<PathBuf> {
    local::address(&directory.join("run/netconf.sock"))?;
    let mut contents = [TEMPLATE, if cfg!(feature = "ssh") { SSH } else { "" }, STREAMS].concat();
    for (protocol, port) in listeners {
        contents +=
            &format!("\n[[listen]]\nprotocol = \"{protocol}\"\naddress = \"127.0.0.1:{port}\"\n");
    }
    let mut files: Vec<_> = keys::generate()?
        .into_iter()
        .map(|file| (directory.join("keys").join(&file.name), file))
        .collect();
    files.push((
        directory.join(SETTINGS),
        KeyFile { name: SETTINGS.into(), contents, secret: false },
    ));
    if let Some((path, _)) = files.iter().rfind(|(path, _)| path.symlink_metadata().is_ok()) {
        bail!("{} exists already; init overwrites nothing", path.display());
    }
    let mut written = Vec::new();
    let mut write_all = || {
        fs::create_dir_all(directory.join("keys"))?;
        fs::create_dir_all(directory.join("run"))?;
        fs::create_dir_all(directory.join("yang"))?;
        create_directory(&directory.join("state"))?;
        for (path, KeyFile { contents, secret, .. }) in &files {
            let mut file = File::options()
                .write(true)
                .create_new(true)
                .mode(if *secret { 0o600 } else { 0o644 })
                .open(path)?;
            written.push(path);
            file.write_all(contents.as_bytes())?;
            file.sync_all()?;
        }
        sync_directory(&directory.join("keys"))?;
        sync_directory(&directory.join("."))
    };
    let result: io::Result<()> = write_all();
    if result.is_err() {
        for path in written {
            _ = fs::remove_file(path);
        }
    }
    result.with_context(|| format!("cannot write to {}", directory.display()))?;
    Ok(directory.join(SETTINGS))
}
