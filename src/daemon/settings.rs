//! The device's settings file (docs/settings.md).

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
#[cfg(feature = "ssh")]
use homeward_net::ssh::SshSettings;
use homeward_net::tls::TlsSettings;
use homeward_producer::protocol::is_stream_name;
use homeward_proto::config::DeviceCapabilities;
use homeward_proto::limits::{JOURNAL_BYTES, Limits, within};
use homeward_proto::model::Transport;
use homeward_system::file::read_text_file;
use homeward_yang::is_device_name;
use homeward_yang::text::{Position, quoted};
use serde::Deserialize;

use super::controller_settings::Controller;
use super::modules::YangSettings;
use crate::ingest::syslog::{self, SyslogSettings};
use crate::runtime::{StreamSettings, host_name};
use crate::sockets::local::{self, SocketSettings};
use crate::sockets::{NO_RESTCONF, NO_SSH, NO_UDP};

/// The stream that every publisher has (RFC 8640 section 4).
pub(crate) const DEFAULT_STREAM: &str = "NETCONF";
const MAX_STREAMS: usize = 64;
const MAX_CONTROLLERS: usize = 16;

/// In a build without SSH, the `[ssh]` table is parsed only so that `check` can say why it is
/// refused.
#[cfg(not(feature = "ssh"))]
type SshSettings = serde::de::IgnoredAny;

/// The settings file, parsed and checked. A new setting is a field here, with its default below.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    pub state_directory: PathBuf,
    pub run_directory: PathBuf,
    pub boot_id_file: PathBuf,
    pub factory_default: Option<PathBuf>,
    pub host_name: Option<String>,
    pub interface_state: bool,
    pub link_events: bool,
    pub netconf_events: bool,
    pub administrators: Vec<String>,
    pub yang: YangSettings,
    pub syslog: SyslogSettings,
    pub cursor_save_seconds: u64,
    pub sockets: Sockets,
    pub tls: Option<TlsSettings>,
    pub ssh: Option<SshSettings>,
    pub udp_notif: UdpSettings,
    pub listen: Vec<Listener>,
    pub controllers: Vec<Controller>,
    pub streams: Vec<StreamSettings>,
    pub limits: Limits,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Sockets {
    pub netconf: SocketSettings,
    pub events: SocketSettings,
    pub syslog: SocketSettings,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct UdpSettings {
    pub enabled: bool,
    /// The highest rate at which each receiver is sent datagrams.
    pub kilobits_per_second: u64,
}

impl Default for UdpSettings {
    fn default() -> Self {
        Self { enabled: false, kilobits_per_second: 10_000 }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Listener {
    pub protocol: Protocol,
    pub address: SocketAddr,
    /// The VRF or interface to bind the socket to.
    pub device: Option<String>,
}

impl fmt::Display for Listener {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.address)?;
        match &self.device {
            Some(device) => write!(out, " in {device}"),
            None => Ok(()),
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Protocol {
    NetconfSsh,
    NetconfTls,
    Restconf,
    SyslogUdp,
}

impl Protocol {
    pub fn transport(self) -> Option<Transport> {
        match self {
            Self::NetconfSsh => Some(Transport::NetconfSsh),
            Self::NetconfTls => Some(Transport::NetconfTls),
            Self::Restconf => Some(Transport::Restconf),
            Self::SyslogUdp => None,
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::NetconfSsh => "NETCONF over SSH",
            Self::NetconfTls => "NETCONF over TLS",
            Self::Restconf => "RESTCONF",
            Self::SyslogUdp => "syslog over UDP",
        })
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            state_directory: "/var/lib/homeward".into(),
            run_directory: "/run/homeward".into(),
            boot_id_file: "/proc/sys/kernel/random/boot_id".into(),
            factory_default: None,
            host_name: None,
            interface_state: true,
            link_events: true,
            netconf_events: true,
            administrators: vec!["admin".into()],
            yang: YangSettings::default(),
            syslog: SyslogSettings::default(),
            cursor_save_seconds: 2,
            sockets: Sockets::default(),
            tls: None,
            ssh: None,
            udp_notif: UdpSettings::default(),
            listen: Vec::new(),
            controllers: Vec::new(),
            streams: Vec::new(),
            limits: Limits::default(),
        }
    }
}

impl Settings {
    /// Reads and checks the settings file. The files that it names are not read.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let text = read_text_file(path)?;
        Self::parse(&text, path.parent().unwrap_or(Path::new("")))
            .with_context(|| path.display().to_string())
    }

    pub fn netconf_socket(&self) -> PathBuf {
        self.run_directory.join("netconf.sock")
    }

    pub fn events_socket(&self) -> PathBuf {
        self.run_directory.join("events.sock")
    }

    pub fn syslog_socket(&self) -> PathBuf {
        self.run_directory.join("syslog.sock")
    }

    pub fn has_restconf(&self) -> bool {
        self.listen.iter().any(|listener| listener.protocol == Protocol::Restconf)
            || self.controllers.iter().any(|Controller(to)| to.transport == Transport::Restconf)
    }

    pub fn device_capabilities(&self) -> DeviceCapabilities {
        DeviceCapabilities { udp_notif: self.udp_notif.enabled, signing_key: self.tls.is_some() }
    }

    /// Parses and checks the settings. Relative paths in them are resolved against `base`.
    fn parse(text: &str, base: &Path) -> anyhow::Result<Self> {
        let text = &text.replace("\r\n", "\n").replace('\r', "\n");
        let mut settings: Self = toml::from_str(text).map_err(|error| explain(text, &error))?;
        let keys = settings.tls.iter_mut().flat_map(|tls| {
            [&mut tls.certificate, &mut tls.key, &mut tls.trusted_cas]
                .into_iter()
                .chain(&mut tls.https_cas)
        });
        #[cfg(feature = "ssh")]
        let keys = keys.chain(settings.ssh.iter_mut().flat_map(SshSettings::paths));
        let own = [
            &mut settings.state_directory,
            &mut settings.run_directory,
            &mut settings.boot_id_file,
        ];
        let modules = settings.yang.modules.iter_mut().chain(&mut settings.yang.library);
        for path in keys.chain(own).chain(&mut settings.factory_default).chain(modules) {
            let given = path.to_str().unwrap_or_default().trim();
            ensure!(
                !given.is_empty(),
                "a path is empty; write \".\" for the directory of this file"
            );
            *path = base.join(given);
        }
        if settings.syslog.enabled {
            settings.provide_stream(syslog::STREAM, "The device's syslog messages");
        }
        settings.provide_stream(DEFAULT_STREAM, "The device's YANG notifications");
        if let Some(name) = &mut settings.host_name {
            *name = host_name(name)
                .with_context(|| format!("host-name {} is not a host name", quoted(name)))?;
        }
        settings.yang.has_udp_notif = settings.udp_notif.enabled;
        settings.yang.has_interfaces = settings.interface_state;
        settings.check()?;
        Ok(settings)
    }

    /// Adds a built-in stream, unless the file has a table for it.
    fn provide_stream(&mut self, name: &str, description: &str) {
        let index =
            self.streams.iter().position(|stream| stream.name == name).unwrap_or_else(|| {
                self.streams.insert(
                    0,
                    StreamSettings {
                        name: name.into(),
                        description: None,
                        journal_bytes: None,
                        replay: true,
                    },
                );
                0
            });
        self.streams[index].description.get_or_insert_with(|| description.into());
    }

    fn check_keys_for(&self, user: &str, transport: Transport) -> anyhow::Result<()> {
        match transport {
            Transport::NetconfTls => {
                ensure!(self.tls.is_some(), "a netconf-tls {user} needs the [tls] table");
            }
            Transport::Restconf => {
                ensure!(
                    cfg!(feature = "restconf"),
                    "there can be no restconf {user}: {NO_RESTCONF}"
                );
                ensure!(self.tls.is_some(), "a restconf {user} needs the [tls] table");
            }
            Transport::NetconfSsh => {
                ensure!(cfg!(feature = "ssh"), "there can be no netconf-ssh {user}: {NO_SSH}");
                ensure!(self.ssh.is_some(), "a netconf-ssh {user} needs the [ssh] table");
            }
            Transport::Https | Transport::UdpNotif => {}
        }
        Ok(())
    }

    fn check(&self) -> anyhow::Result<()> {
        self.limits.check()?;
        within("cursor-save-seconds", self.cursor_save_seconds, 1..=86_400)?;
        local::address(&self.netconf_socket())?;
        within("syslog.sync-interval-ms", self.syslog.sync_interval_ms, 0..=3_600_000)?;
        within(
            "udp-notif.kilobits-per-second",
            self.udp_notif.kilobits_per_second,
            8..=100_000_000,
        )?;
        ensure!(
            cfg!(feature = "udp") || !self.udp_notif.enabled,
            "udp-notif cannot be enabled: {NO_UDP}"
        );
        ensure!(cfg!(feature = "ssh") || self.ssh.is_none(), "remove the [ssh] table: {NO_SSH}");
        ensure!(
            self.controllers.len() <= MAX_CONTROLLERS,
            "there can be at most {MAX_CONTROLLERS} controllers"
        );
        for (index, controller @ Controller(destination)) in self.controllers.iter().enumerate() {
            self.check_keys_for("controller", destination.transport)?;
            let is_twin = self.controllers[..index].contains(controller);
            ensure!(!is_twin, "the controller {} is named twice", destination.peer);
        }
        for Listener { protocol, device, .. } in &self.listen {
            match protocol.transport() {
                Some(transport) => self.check_keys_for("listener", transport)?,
                None => ensure!(self.syslog.enabled, "a syslog-udp listener needs syslog.enabled"),
            }
            if let Some(device) = device {
                ensure!(
                    is_device_name(device),
                    "{} is not the name of a network device",
                    quoted(device)
                );
            }
        }
        ensure!(self.streams.len() <= MAX_STREAMS, "there can be at most {MAX_STREAMS} streams");
        for (index, StreamSettings { name, journal_bytes, .. }) in self.streams.iter().enumerate() {
            ensure!(
                is_stream_name(name),
                "{} is not a stream name; use 1 to 64 letters, digits, \"-\", \"_\" and \".\", with no \".\" first",
                quoted(name)
            );
            // Names become directories, and some flash file systems ignore case.
            let twin =
                self.streams[..index].iter().find(|other| other.name.eq_ignore_ascii_case(name));
            ensure!(
                twin.is_none(),
                "the stream {name} is named twice, or differs from another only in case"
            );
            if let Some(bytes) = journal_bytes {
                within(&format!("journal-bytes of the stream {name}"), *bytes, JOURNAL_BYTES)?;
            }
        }
        Ok(())
    }
}

fn explain(text: &str, error: &toml::de::Error) -> anyhow::Error {
    let Some(span) = error.span() else { return anyhow!("{}", error.message()) };
    let place = Position::of(text, span.start);
    // Text pasted from a web page can hold characters that only look like ASCII.
    let line = text.lines().nth(place.line - 1).unwrap_or_default();
    let lookalike =
        line.chars().find(|c| matches!(c, '\u{a0}' | '\u{200b}' | '\u{2018}'..='\u{201d}'));
    let hint = lookalike.map(|c| {
        format!("; the line has U+{:04X}, which is not a plain space or quote", u32::from(c))
    });
    anyhow!("{place}: {}{}", error.message(), hint.unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(text: &str) -> String {
        format!("{:#}", Settings::parse(text, Path::new("/etc")).unwrap_err())
    }

    #[test]
    fn paths_are_relative_to_the_file_and_netconf_is_always_a_stream() {
        let text = "state-directory = ' s '\r\n[[streams]]\r\nname = 'alarms'\r\n";
        let settings = Settings::parse(text, Path::new("/etc")).unwrap();
        assert_eq!(settings.state_directory, Path::new("/etc/s"));
        assert_eq!(settings.events_socket(), Path::new("/run/homeward/events.sock"));
        assert_eq!(
            settings.streams.iter().map(|stream| &stream.name).collect::<Vec<_>>(),
            ["NETCONF", "SYSLOG", "alarms"]
        );
    }

    #[test]
    fn ssh_needs_its_table_and_its_feature() {
        let listener = "[[listen]]\nprotocol = 'netconf-ssh'\naddress = '[::1]:830'";
        if cfg!(feature = "ssh") {
            assert!(error(listener).contains("needs the [ssh] table"));
        } else {
            assert!(error(listener).contains("built without SSH"));
            assert!(error("[ssh]\nhost-keys = ['key']").contains("built without SSH"));
        }
    }

    #[test]
    fn each_mistake_is_named() {
        for (text, expected) in [
            ("\n[limits]\nsesions = 1", "line 3, column 1: unknown field `sesions`"),
            ("link-events\u{a0}= true", "U+00A0"),
            ("[limits]\nnesting = 0", "limits.nesting is 0; it must be from 8 to 256"),
            ("[[streams]]\nname = '../x'", "is not a stream name"),
            ("[[streams]]\nname = 'netconf'", "named twice"),
            ("[[streams]]\nname = 'a'\njournal-bytes = 1", "journal-bytes of the stream a is 1"),
            ("[sockets.events]\nmode = '0999'", "not a mode in octal"),
            (
                "[[listen]]\nprotocol = 'netconf-tls'\naddress = '[::1]:6513'",
                "needs the [tls] table",
            ),
            (&format!("run-directory = '{}'", "x".repeat(100)), "too long for a socket"),
        ] {
            assert!(error(text).contains(expected), "{text}: {}", error(text));
        }
    }
}
