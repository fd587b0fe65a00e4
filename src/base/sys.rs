//! The system calls that no dependency wraps safely. This is the only module with `unsafe`.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use nix::libc;
use tokio::io::unix::AsyncFd;

// For a socket, TIOCOUTQ is SIOCOUTQ (tcp(7)).
nix::ioctl_read_bad!(output_queue, libc::TIOCOUTQ, libc::c_int);

/// How many of the bytes written to a TCP socket the peer has not acknowledged yet.
pub(crate) fn unacknowledged_bytes(socket: BorrowedFd<'_>) -> io::Result<u64> {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the descriptor is open for as long as it is borrowed, and this request writes one
    // `int` through the pointer, which is to an `int` that outlives the call.
    unsafe { output_queue(socket.as_raw_fd(), &raw mut bytes) }?;
    u64::try_from(bytes).map_err(io::Error::other)
}

/// Has the event loop watch a descriptor of a kind that tokio has no type for.
pub(crate) fn register(descriptor: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an `OwnedFd` is open, and names the same file, until it is dropped with its holder.
    Ok(unsafe { AsyncFd::register(descriptor) }?)
}

/// Hands freed memory back to the kernel. glibc keeps it otherwise; musl does this by itself.
pub(crate) fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and locks each arena that it looks at.
    unsafe {
        libc::malloc_trim(0);
    }
}
