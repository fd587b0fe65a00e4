//! Opening a TCP connection with the configured DSCP, network device and source address.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use homeward_net::tcp::Socket;
use homeward_proto::model::{Destination, Keepalive};
use socket2::{SockRef, Type};
use tokio::net::TcpSocket;
use tokio::time::timeout;

use super::origin;

/// Connects to one address of the destination's peer, within `deadline`.
pub(crate) async fn dial(
    destination: &Destination,
    address: SocketAddr,
    keepalive: Keepalive,
    deadline: Duration,
) -> anyhow::Result<Socket> {
    let connect = async {
        let socket = origin::socket(destination, address, Type::STREAM).await?;
        let stream = TcpSocket::from_std_stream(socket.into()).connect(address).await?;
        // When it dials an ephemeral port of this host, a socket can connect to itself, and would
        // then hold the port that the receiver needs.
        if stream.local_addr()? == address {
            SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
            bail!(io::Error::from(io::ErrorKind::ConnectionRefused));
        }
        Ok(Socket::new(stream, keepalive)?)
    };
    let connected = timeout(deadline, connect).await;
    let connected =
        connected.unwrap_or_else(|_| Err(anyhow!("no answer in {} s", deadline.as_secs())));
    connected.with_context(|| format!("cannot connect to {address}"))
}
