//! The system calls that no dependency wraps safely. This is the only module with `unsafe`.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};

use nix::libc;
use tokio::io::unix::AsyncFd;

// For a socket, TIOCOUTQ is SIOCOUTQ (tcp(7)).
nix::ioctl_read_bad!(output_queue, libc::TIOCOUTQ, libc::c_int);

/// How many of the bytes written to a TCP socket the peer has not acknowledged yet.
pub fn unacknowledged_bytes(socket: BorrowedFd<'_>) -> io::Result<u64> {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the descriptor is open for as long as it is borrowed, and this request writes one
    // `int` through the pointer, which is to an `int` that outlives the call.
    unsafe { output_queue(socket.as_raw_fd(), &raw mut bytes) }?;
    u64::try_from(bytes).map_err(io::Error::other)
}

/// What TCP knows of whether its peer is still there.
pub struct TcpInfo {
    /// How long ago the peer was last heard.
    pub silence: std::time::Duration,
    /// How many retransmissions or probes the peer has not answered.
    pub unanswered: u32,
}

pub fn tcp_info(socket: BorrowedFd<'_>) -> io::Result<TcpInfo> {
    // The start of `struct tcp_info`, up to `tcpi_last_data_recv` and `tcpi_last_ack_recv`.
    let mut words = [0u32; 15];
    let mut size = size_of_val(&words) as libc::socklen_t;
    let value = words.as_mut_ptr().cast();
    // SAFETY: the descriptor is open for as long as it is borrowed, and the call writes at most
    // `size` bytes to `words` and one length to `size`, both of which outlive it.
    nix::errno::Errno::result(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_INFO,
            value,
            &raw mut size,
        )
    })?;
    let [_, _, retransmits, probes] = words[0].to_ne_bytes();
    let silence = std::time::Duration::from_millis(words[13].min(words[14]).into());
    Ok(TcpInfo { silence, unanswered: retransmits.max(probes).into() })
}

/// Bounds the time between retransmissions, and between probes of a closed window. It fails before
/// Linux 6.15, and outside 1 to 120 s.
pub fn set_tcp_rto_max(socket: BorrowedFd<'_>, most: std::time::Duration) -> io::Result<()> {
    const TCP_RTO_MAX_MS: libc::c_int = 44;
    let milliseconds = libc::c_int::try_from(most.as_millis()).map_err(io::Error::other)?;
    let size = size_of::<libc::c_int>() as libc::socklen_t;
    let value = (&raw const milliseconds).cast();
    // SAFETY: the descriptor is open for as long as it is borrowed, and the call reads `size` bytes
    // from `milliseconds`, which outlives it.
    nix::errno::Errno::result(unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, TCP_RTO_MAX_MS, value, size)
    })?;
    Ok(())
}

/// The MTU of the path that a connected socket sends on, as far as the kernel knows it.
pub fn path_mtu(socket: BorrowedFd<'_>, is_ipv4: bool) -> io::Result<usize> {
    let (level, name) = match is_ipv4 {
        true => (libc::IPPROTO_IP, libc::IP_MTU),
        false => (libc::IPPROTO_IPV6, libc::IPV6_MTU),
    };
    let mut mtu: libc::c_int = 0;
    let mut size = size_of::<libc::c_int>() as libc::socklen_t;
    // SAFETY: the descriptor is open for as long as it is borrowed, and the call writes at most
    // `size` bytes to `mtu` and one length to `size`, both of which outlive it.
    nix::errno::Errno::result(unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, (&raw mut mtu).cast(), &raw mut size)
    })?;
    usize::try_from(mtu).map_err(io::Error::other)
}

/// Has the event loop watch a descriptor of a kind that tokio has no type for.
pub fn register(descriptor: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an `OwnedFd` is open, and names the same file, until it is dropped with its holder.
    Ok(unsafe { AsyncFd::register(descriptor) }?)
}

/// The descriptors that a service manager has passed (sd_listen_fds(3)); none on a second call.
pub fn take_inherited() -> io::Result<Vec<OwnedFd>> {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    if TAKEN.swap(true, Ordering::Relaxed) {
        return Ok(Vec::new());
    }
    // SAFETY: `listen_fds` has checked that these were meant for this process and are open. They
    // are taken once, before the agent opens anything, so nothing else owns them.
    Ok(sd_notify::listen_fds()?
        .map(|descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) })
        .collect())
}

/// Has all threads allocate from one heap. glibc would give each its own, and never shrink those.
/// This must be called before there is a second thread.
pub fn use_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` takes no pointer, and no other thread is allocating.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// Hands freed memory back to the kernel. glibc keeps it otherwise; musl does this by itself.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` takes no pointer, and locks each arena that it looks at.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Keeps a static glibc to the name services that are built into it. It would otherwise load the
/// modules that /etc/nsswitch.conf names, and crash in some: systemd's, on an unknown user id.
/// This must be called before there is a second thread.
pub fn use_built_in_name_services() {
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    {
        use libc::{c_char, c_int};
        unsafe extern "C" {
            /// From <nss.h>.
            fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
        }
        for (database, services) in
            [(c"passwd", c"files"), (c"group", c"files"), (c"hosts", c"files dns")]
        {
            // SAFETY: both strings end in NUL and are static, and no lookup is under way.
            unsafe { __nss_configure_lookup(database.as_ptr(), services.as_ptr()) };
        }
    }
}
