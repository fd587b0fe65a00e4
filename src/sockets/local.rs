//! Unix sockets, where the file's permissions say who may connect and the kernel says who did.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use homeward_net::AuthenticatedStream;
use homeward_proto::access::User;
use homeward_system::sys;
use homeward_yang::text::quoted;
use nix::unistd::{Group, Uid};
use serde::Deserialize;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixStream;

/// A `[sockets.NAME]` table of the settings.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct SocketSettings {
    mode: Option<Mode>,
    group: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
struct Mode(u32);

impl TryFrom<String> for Mode {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let mode = u32::from_str_radix(text.trim(), 8).ok().filter(|mode| *mode <= 0o777);
        mode.map(Self)
            .ok_or_else(|| format!("{} is not a mode in octal, such as \"0660\"", quoted(&text)))
    }
}

impl SocketSettings {
    pub fn group_id(&self) -> anyhow::Result<Option<u32>> {
        let Some(name) = self.group.as_deref().map(str::trim) else { return Ok(None) };
        let id = name.parse().ok().or(Group::from_name(name)?.map(|group| group.gid.as_raw()));
        id.map(Some).with_context(|| format!("there is no group {}", quoted(name)))
    }
}

pub(crate) fn address(path: &Path) -> anyhow::Result<SockAddr> {
    SockAddr::unix(path).with_context(|| {
        format!("{} is too long for a socket; choose a shorter run-directory", path.display())
    })
}

/// Sockets that a service manager opened before the agent started, and keeps open after it.
pub(crate) struct Inherited(Vec<Socket>);

impl Inherited {
    pub fn take() -> io::Result<Self> {
        Ok(Self(sys::take_inherited()?.into_iter().map(Socket::from).collect()))
    }
}

/// The agent's local sockets. Dropping this removes the files that it made.
pub(crate) struct LocalSockets {
    inherited: Inherited,
    made: Vec<PathBuf>,
}

impl Drop for LocalSockets {
    fn drop(&mut self) {
        for path in self.made.iter() {
            _ = fs::remove_file(path);
        }
    }
}

impl LocalSockets {
    pub fn new(inherited: Inherited) -> Self {
        Self { inherited, made: Vec::new() }
    }

    /// Returns the inherited socket at `path`, whose permissions are left alone, or else binds a
    /// new one.
    pub fn open(
        &mut self,
        path: &Path,
        kind: Type,
        settings: &SocketSettings,
    ) -> anyhow::Result<Socket> {
        let real = |path: &Path| fs::canonicalize(path).ok();
        let is_there = |socket: &Socket| {
            let bound = socket.local_addr().ok().and_then(|address| real(address.as_pathname()?));
            bound.is_some() && bound == real(path) && socket.r#type().ok() == Some(kind)
        };
        let socket = match self.inherited.0.iter().position(is_there) {
            Some(index) => Ok(self.inherited.0.swap_remove(index)),
            None => self.make(path, kind, settings),
        };
        let socket = socket.with_context(|| format!("cannot listen on {}", path.display()))?;
        socket.set_nonblocking(true)?;
        Ok(socket)
    }

    pub fn close_unused(&mut self) {
        for socket in self.inherited.0.drain(..) {
            let path = socket
                .local_addr()
                .ok()
                .and_then(|address| Some(address.as_pathname()?.display().to_string()));
            log::warn!(
                "the settings have no use for the inherited socket {}",
                path.unwrap_or_default()
            );
        }
    }

    fn make(
        &mut self,
        path: &Path,
        kind: Type,
        settings: &SocketSettings,
    ) -> anyhow::Result<Socket> {
        remove_stale(path, kind)?;
        let socket = Socket::new(Domain::UNIX, kind, None)?;
        // Linux gives the file the socket's own mode, so there is no moment when it is too open.
        nix::sys::stat::fchmod(
            &socket,
            nix::sys::stat::Mode::S_IRUSR | nix::sys::stat::Mode::S_IWUSR,
        )?;
        socket.bind(&address(path)?)?;
        self.made.push(path.into());
        if kind == Type::STREAM {
            socket.listen(1024)?;
        }
        if let Some(group) = settings.group_id()? {
            chown(path, None, Some(group)).context("cannot set its group")?;
        }
        // The only datagram socket is syslog's, which by default anyone may write to, as to
        // /dev/log.
        let Mode(mode) =
            settings.mode.unwrap_or(Mode(if kind == Type::DGRAM { 0o666 } else { 0o660 }));
        fs::set_permissions(path, Permissions::from_mode(mode))?;
        Ok(socket)
    }
}

fn remove_stale(path: &Path, kind: Type) -> anyhow::Result<()> {
    let Ok(found) = fs::symlink_metadata(path) else { return Ok(()) };
    ensure!(found.file_type().is_socket(), "it exists, and is not a socket");
    match Socket::new(Domain::UNIX, kind.nonblocking(), None)?.connect(&address(path)?) {
        Err(error) if error.kind() != io::ErrorKind::WouldBlock => Ok(fs::remove_file(path)?),
        _ => bail!("another process listens there"),
    }
}

/// Whether the peer gets a recovery session (RFC 8341): it is root, or the agent's own user.
fn is_recovery(stream: &UnixStream) -> bool {
    stream.peer_cred().is_ok_and(|peer| peer.uid() == 0 || peer.uid() == Uid::effective().as_raw())
}

/// Names the peer by its account.
pub(crate) async fn identify(stream: UnixStream) -> io::Result<AuthenticatedStream> {
    let id = stream.peer_cred()?.uid();
    let account =
        tokio::task::spawn_blocking(move || nix::unistd::User::from_uid(id.into())).await?;
    let name = account.ok().flatten().map_or_else(|| id.to_string(), |account| account.name);
    Ok(AuthenticatedStream {
        user: User { name, recovery: is_recovery(&stream) },
        bytes: Box::new(stream),
        tcp: None,
        protocol: None,
        host: None,
        dscp: None,
        is_http2: false,
    })
}
