//! The producer's end of `events.sock`, on `std` alone.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

/// The longest that one write waits. The agent may itself be waiting for its answers to be read.
const WRITE_WAIT: Duration = Duration::from_millis(10);

/// A Unix socket, held as a `TcpStream`. That type's calls work on any stream socket, and its
/// writes have `MSG_NOSIGNAL` in every release of Rust, so a vanished agent cannot kill the host
/// program with SIGPIPE.
#[derive(Debug)]
pub(crate) struct Socket(TcpStream);

impl Socket {
    pub fn connect(path: &Path) -> io::Result<Self> {
        let stream = TcpStream::from(OwnedFd::from(UnixStream::connect(path)?));
        stream.set_write_timeout(Some(WRITE_WAIT))?;
        Ok(Self(stream))
    }

    /// Returns how many bytes were written: 0 if the agent took none within `WRITE_WAIT`.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.set_nonblocking(false)?;
        Ok(unless_stalled(self.0.write(bytes))?.unwrap_or(0))
    }

    /// Waits up to `wait`, or with `None` for ever. Returns `None` if nothing came, or a signal
    /// did.
    pub fn read(&mut self, buffer: &mut [u8], wait: Option<Duration>) -> io::Result<Option<usize>> {
        let is_poll = wait == Some(Duration::ZERO);
        self.0.set_nonblocking(is_poll)?;
        if !is_poll {
            self.0.set_read_timeout(wait)?;
        }
        unless_stalled(self.0.read(buffer))
    }
}

fn unless_stalled(result: io::Result<usize>) -> io::Result<Option<usize>> {
    use io::ErrorKind::{Interrupted, WouldBlock};
    match result {
        Err(error) if matches!(error.kind(), WouldBlock | Interrupted) => Ok(None),
        result => result.map(Some),
    }
}
