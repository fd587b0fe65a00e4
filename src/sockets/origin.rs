//! Resolving a peer, and making TCP or UDP sockets with the configured DSCP and origin (the network
//! device and the source address).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use homeward_net::tcp::mark;
use homeward_proto::model::{Destination, Peer};
use socket2::{Domain, Socket, Type};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::kernel::vrf;

/// Bounds the name lookups in progress, since each holds a thread and cannot be cancelled.
static LOOKUPS: Semaphore = Semaphore::const_new(32);

/// The peer's addresses that the origin can send to, in the resolver's order. There is at least
/// one.
pub(super) async fn addresses(
    destination: &Destination,
    deadline: Duration,
) -> anyhow::Result<Vec<SocketAddr>> {
    let host = &destination.peer.host;
    let found = timeout(deadline, resolve(&destination.peer)).await;
    let found = found.unwrap_or_else(|_| Err(anyhow!("no answer in {} s", deadline.as_secs())));
    let mut addresses = found.with_context(|| format!("cannot look up {host}"))?;
    if let Some(source) = source(destination) {
        addresses.retain(|address| address.is_ipv4() == source.is_ipv4());
    }
    ensure!(!addresses.is_empty(), "{host} has no address of the same family as source-address");
    Ok(addresses)
}

async fn resolve(peer: &Peer) -> anyhow::Result<Vec<SocketAddr>> {
    if let Ok(address) = peer.host.parse::<IpAddr>() {
        // An IPv4-mapped address is made IPv4, or its packets would lack the DSCP set on an IPv6
        // socket.
        return Ok(vec![SocketAddr::new(address.to_canonical(), peer.port)]);
    }
    let permit = LOOKUPS.acquire().await?;
    let name = (peer.host.clone(), peer.port);
    let lookup = move || {
        let _held = permit;
        name.to_socket_addrs().map(Iterator::collect)
    };
    Ok(tokio::task::spawn_blocking(lookup).await??)
}

fn source(destination: &Destination) -> Option<IpAddr> {
    destination.origin.source_for(&destination.peer)
}

/// Makes a socket for sending to `address`. Everything is set before the first packet, and a
/// setting that fails ends the attempt: traffic never leaves unmarked, or by another way than the
/// configured one.
pub(super) async fn socket(
    destination: &Destination,
    address: SocketAddr,
    kind: Type,
) -> anyhow::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    mark(&socket, address, destination.dscp).context("cannot set the DSCP")?;
    if let Some(device) = &destination.origin.device {
        socket
            .bind_device(Some(device.as_bytes()))
            .with_context(|| format!("cannot bind to {device}"))?;
        let name = device.clone();
        let leaks = tokio::task::spawn_blocking(move || vrf::would_leak(&name, address.ip()));
        let leaks = leaks.await?.with_context(|| format!("cannot find a route in {device}"))?;
        ensure!(!leaks, "the VRF {device} has no route to it");
    }
    let port = destination.peer.udp.local_port;
    let any =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    if let Some(source) = source(destination).or((port != 0).then_some(any)) {
        // Several receivers may be sent to from one configured port.
        socket.set_reuse_address(port != 0)?;
        socket
            .bind(&SocketAddr::new(source, port).into())
            .with_context(|| format!("cannot bind to {source}"))?;
    }
    Ok(socket)
}
