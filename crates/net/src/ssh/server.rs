//! The agent as an SSH server, whichever side opened the TCP connection.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use homeward_proto::limits::Limits;
use homeward_proto::model::{Keepalive, Transport};
use homeward_yang::text::{is_invisible, quoted};
use russh::keys::PrivateKey;
use russh::server::{Config, start_stream};
use russh::{MethodKind, MethodSet};
use serde::Deserialize;
use tokio::sync::watch;

use super::handler::{HandshakeState, RequestHandler, Users};
use super::pipe::Pipe;
use super::{algorithms, explain, keys, software};
use crate::{AuthenticatedStream, tcp};

/// The channel's window: how much a client may send ahead, and so how much its own window
/// adjustments can be queued behind.
const WINDOW: u32 = 256 << 10;
/// Enough for a client that tries each key of a well-stocked ssh-agent.
const MAX_AUTHENTICATIONS: usize = 20;

/// The `[ssh]` table of the settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct SshSettings {
    host_keys: Vec<PathBuf>,
    #[serde(default)]
    users: Vec<UserSettings>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct UserSettings {
    name: String,
    authorized_keys: PathBuf,
}

impl SshSettings {
    /// Every path in the table, for the caller to resolve.
    pub fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        self.host_keys.iter_mut().chain(self.users.iter_mut().map(|user| &mut user.authorized_keys))
    }
}

/// The agent's SSH credentials: its host keys, and each user's authorized keys.
///
/// `load` reads them from files, and `accept` runs one connection's handshake. It never changes, so
/// new credentials take a new `SshServer`.
pub struct SshServer {
    host_keys: Vec<PrivateKey>,
    users: Arc<Users>,
}

impl SshServer {
    pub fn load(settings: &SshSettings) -> anyhow::Result<Self> {
        ensure!(!settings.host_keys.is_empty(), "ssh.host-keys names no key");
        let mut host_keys = Vec::<PrivateKey>::new();
        for path in &settings.host_keys {
            let key = keys::read_private(path)?;
            ensure!(
                host_keys.iter().all(|other| other.algorithm() != key.algorithm()),
                "{} is a second host key of the type {}, and would never be used",
                path.display(),
                key.algorithm()
            );
            host_keys.push(key);
        }
        let mut users = BTreeMap::new();
        for UserSettings { name, authorized_keys } in &settings.users {
            ensure!(
                !name.is_empty() && name.trim() == name && !name.contains(is_invisible),
                "{} in ssh.users is empty, or has outer spaces or invisible characters",
                quoted(name)
            );
            let earlier = users.insert(name.clone(), keys::read_public(authorized_keys)?);
            ensure!(earlier.is_none(), "ssh.users has {} twice", quoted(name));
        }
        Ok(Self { host_keys, users: Arc::new(users) })
    }

    /// Runs the connection until the peer has proved who it is and has started the subsystem.
    /// With `keepalive`, the peer is probed inside SSH too (RFC 8071 S7).
    pub async fn accept(
        &self,
        socket: tcp::Socket,
        limits: &Limits,
        keepalive: Option<Keepalive>,
    ) -> anyhow::Result<AuthenticatedStream> {
        let pipe = Pipe::new(limits.rpc_bytes + 4 * WINDOW as usize);
        let (report, progress) = watch::channel(HandshakeState::Connected);
        let handler = RequestHandler::new(self.users.clone(), pipe.clone(), report);
        let handshake = async {
            let config = self.config(keepalive);
            let gated = pipe.gate(socket.clone());
            let (handle, protocol) = start_stream(config, gated, handler).await?;
            let mut protocol = Box::pin(protocol);
            let mut progress = progress.clone();
            loop {
                if let HandshakeState::Started(user, channel) = &*progress.borrow_and_update() {
                    return Ok((user.clone(), pipe.open(protocol, handle, *channel)));
                }
                tokio::select! {
                    ended = &mut protocol => break ended?,
                    Ok(()) = progress.changed() => {}
                }
            }
            bail!(russh::Error::Disconnect)
        };
        let failure = match tokio::time::timeout(limits.phase(), handshake).await {
            Ok(Ok((user, stream))) => {
                let bytes = Box::new(stream);
                return Ok(AuthenticatedStream::over_tcp(
                    bytes,
                    user,
                    socket,
                    Transport::NetconfSsh,
                ));
            }
            Ok(Err(error)) => format!("failed: {}", explain(&error)),
            Err(_) => format!("did not finish in {} s", limits.phase_seconds),
        };
        Err(match &*progress.borrow() {
            HandshakeState::Refused(why) => anyhow!("the SSH handshake {failure}; {why}"),
            HandshakeState::Authenticated(user) => anyhow!(
                "the SSH handshake {failure}; {} did not start the netconf subsystem",
                quoted(user)
            ),
            HandshakeState::Connected | HandshakeState::Started(..) => {
                anyhow!("the SSH handshake {failure}")
            }
        })
    }

    fn config(&self, keepalive: Option<Keepalive>) -> Arc<Config> {
        Arc::new(Config {
            server_id: software(),
            keys: self.host_keys.clone(),
            preferred: algorithms(),
            methods: MethodSet::from(&[MethodKind::PublicKey][..]),
            // Keys cannot be guessed, and a pause for each would use up an honest client's time.
            auth_rejection_time: Duration::ZERO,
            max_auth_attempts: MAX_AUTHENTICATIONS,
            window_size: WINDOW,
            // `Pipe::send` relies on a queue of one to learn when bytes have reached the kernel.
            event_buffer_size: 1,
            inactivity_timeout: None,
            // russh has one interval, and gives up one interval after the last probe.
            keepalive_interval: keepalive.map(|each| each.patience() / (each.max_probes + 1)),
            keepalive_max: keepalive.map_or(0, |each| each.max_probes as usize),
            ..Config::default()
        })
    }
}
