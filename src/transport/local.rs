//! Unix sockets, where the file's permissions say who may connect and the kernel says who did.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use nix::unistd::{Group, Uid};
use serde::Deserialize;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::{UnixListener, UnixStream};

use super::Connection;
use crate::access::User;
use crate::base::text::quoted;

/// A `[sockets.NAME]` table of the settings.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct SocketSettings {
    mode: Mode,
    group: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
struct Mode(u32);

impl Default for Mode {
    fn default() -> Self {
        Self(0o660)
    }
}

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

/// Removes the socket's file when dropped.
pub(crate) struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub(crate) fn listen(
    path: &Path,
    settings: &SocketSettings,
) -> anyhow::Result<(UnixListener, SocketFile)> {
    let bind = || {
        remove_stale(path)?;
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        socket.bind(&address(path)?)?;
        let file = SocketFile(path.into());
        // Nobody can connect before `listen`, so there is no moment with the wrong permissions.
        if let Some(group) = settings.group_id()? {
            chown(path, None, Some(group)).context("cannot set its group")?;
        }
        fs::set_permissions(path, Permissions::from_mode(settings.mode.0))?;
        socket.listen(1024)?;
        anyhow::Ok((UnixListener::from_std(socket.into())?, file))
    };
    bind().with_context(|| format!("cannot listen on {}", path.display()))
}

fn remove_stale(path: &Path) -> anyhow::Result<()> {
    match fs::symlink_metadata(path) {
        Err(_) => Ok(()),
        Ok(found) if !found.file_type().is_socket() => bail!("it exists, and is not a socket"),
        Ok(_) if std::os::unix::net::UnixStream::connect(path).is_ok() => {
            bail!("another process listens there")
        }
        Ok(_) => Ok(fs::remove_file(path)?),
    }
}

/// Root, or the agent's own user.
fn is_recovery(stream: &UnixStream) -> bool {
    stream.peer_cred().is_ok_and(|peer| peer.uid() == 0 || peer.uid() == Uid::effective().as_raw())
}

/// Names the peer by its account.
pub(crate) async fn identify(stream: UnixStream) -> io::Result<Connection> {
    let id = stream.peer_cred()?.uid();
    let account =
        tokio::task::spawn_blocking(move || nix::unistd::User::from_uid(id.into())).await?;
    let name = account.ok().flatten().map_or_else(|| id.to_string(), |account| account.name);
    Ok(Connection {
        user: User { name, recovery: is_recovery(&stream) },
        bytes: Box::new(stream),
        tcp: None,
    })
}
