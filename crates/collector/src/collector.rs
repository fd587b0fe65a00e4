//! The handle through which a program starts listeners and learns of a sink's failure.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::Context;
use tokio::sync::mpsc;

use crate::config::{Config, Protocol};
use crate::listen::call_home;
use crate::listen::handshake::CallHomeClient;
use crate::pipeline::Pipeline;
use crate::sink::Sink;

/// Any number of listeners that feed one [`Sink`].
///
/// Call [`Self::listen`] for each address, and then wait on [`Self::sink_failure`]. The listeners
/// run by themselves: call home has a thread for each device, UDP has one thread, and HTTPS has
/// tasks on the caller's `LocalSet`.
///
/// Once the sink has failed, or the collector has been dropped, nothing more is stored or
/// acknowledged. Each thread and task then ends, and closes its socket, when that next has input.
pub struct Collector {
    pipeline: Arc<Pipeline>,
    failure: mpsc::Receiver<anyhow::Error>,
}

impl Collector {
    /// A collector with no listeners yet.
    pub fn new(config: Config, sink: Arc<dyn Sink>) -> Self {
        let (report, failure) = mpsc::channel(1);
        Self { pipeline: Arc::new(Pipeline::new(config, sink, report)), failure }
    }

    /// Starts a listener, and returns the address that it is bound to.
    ///
    /// # Panics
    ///
    /// For HTTPS, if it is called outside a tokio `LocalSet`.
    pub fn listen(&self, address: SocketAddr, protocol: Protocol) -> anyhow::Result<SocketAddr> {
        let pipeline = self.pipeline.clone();
        let cannot_listen = || format!("cannot listen on {address}");
        let bind = || TcpListener::bind(address).with_context(cannot_listen);
        Ok(match protocol {
            Protocol::NetconfTls { tls, device_name } => {
                let client = CallHomeClient::Tls { config: Arc::new(tls), device_name };
                call_home::start(bind()?, client, pipeline)?
            }
            #[cfg(feature = "ssh")]
            Protocol::NetconfSsh(client) => {
                call_home::start(bind()?, CallHomeClient::Ssh(client), pipeline)?
            }
            #[cfg(feature = "https")]
            Protocol::Https { tls, device_name } => {
                crate::listen::https::start(bind()?, tls, device_name, pipeline)?
            }
            #[cfg(feature = "udp")]
            Protocol::UdpNotif => {
                crate::listen::udp::start(address, pipeline).with_context(cannot_listen)?
            }
        })
    }

    /// Waits for the sink's first failure, which is returned once. It is safe to cancel.
    pub async fn sink_failure(&mut self) -> anyhow::Error {
        match self.failure.recv().await {
            Some(error) => error,
            // The pipeline holds the sender, so the channel does not close.
            None => std::future::pending().await,
        }
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        self.pipeline.stop();
    }
}
