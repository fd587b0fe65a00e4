//! Opening the sockets that the settings name, and keeping each bound while its device comes and
//! goes.

use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Context;
use homeward_proto::publisher::Devices;
use homeward_system::logging::LogThrottle;
use homeward_system::tasks::essential;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, UdpSocket, UnixDatagram, UnixListener};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::accept::Acceptor;
use super::controller_settings::Controller;
use super::controllers::ControllerDialler;
use super::credentials::Credentials;
use super::settings::{Listener, Protocol, Settings};
use crate::ingest::Ingest;
use crate::ingest::syslog::{self, SyslogSettings};
use crate::runtime::Engine;
use crate::sockets::local::{Inherited, LocalSockets};

const RETRY_BIND: Duration = Duration::from_secs(1);

/// Owns the local sockets' files, and the tasks that accept connections or dial controllers.
pub(super) struct Listeners {
    local: LocalSockets,
    accepting: JoinSet<()>,
}

impl Listeners {
    /// Stops accepting connections and dialling controllers. On a socket that systemd holds, new
    /// clients wait for the next agent.
    pub fn close(self) {
        drop((self.local, self.accepting));
    }
}

pub(super) fn start(
    engine: &Rc<Engine>,
    settings: &Settings,
    credentials: &Rc<Credentials>,
    inherited: Inherited,
    devices: &watch::Receiver<Devices>,
) -> anyhow::Result<Listeners> {
    let acceptor = Rc::new(Acceptor::new(engine.clone(), credentials.clone()));
    let ingest = Rc::new(Ingest {
        streams: engine.streams.clone(),
        operational: engine.operational.clone(),
        tasks: engine.tasks.clone(),
        limits: settings.limits.clone(),
        strict_events: settings.yang.strict,
    });
    let mut accepting = JoinSet::new();
    for listener in &settings.listen {
        let network = NetworkListener { listener: listener.clone(), devices: devices.clone() };
        let first = match network.bind() {
            Err(error) if is_temporary(&error) => Err(error),
            bound => Ok(bound.with_context(|| format!("cannot listen on {listener}"))?),
        };
        match listener.protocol.transport() {
            Some(transport) => {
                let acceptor = acceptor.clone();
                let serve = async move |socket: Socket| {
                    let listener = TcpListener::from_std(socket.into())?;
                    acceptor.clone().accept_network(listener, transport).await;
                    Ok(())
                };
                accepting.spawn_local(essential("a listener", network.keep_bound(first, serve)));
            }
            None => {
                let ingest = ingest.clone();
                let settings = settings.syslog.clone();
                let serve = async move |socket: Socket| {
                    let socket = syslog::Socket::Udp(UdpSocket::from_std(socket.into())?);
                    take_syslog(ingest.clone(), socket, settings.clone()).await;
                    Ok(())
                };
                engine.tasks.spawn("syslog", network.keep_bound(first, serve));
            }
        }
    }
    for Controller(destination) in &settings.controllers {
        let caller = ControllerDialler {
            engine: engine.clone(),
            credentials: credentials.clone(),
            destination: destination.clone(),
            devices: devices.clone(),
        };
        accepting.spawn_local(essential("a controller", caller.run()));
    }

    (DirBuilder::new().recursive(true).mode(0o755).create(&settings.run_directory))
        .with_context(|| format!("cannot create {}", settings.run_directory.display()))?;
    let mut local = LocalSockets::new(inherited);
    let permissions = &settings.sockets;
    if settings.syslog.enabled {
        let socket = local.open(&settings.syslog_socket(), Type::DGRAM, &permissions.syslog)?;
        let socket = syslog::Socket::Local(UnixDatagram::from_std(socket.into())?);
        engine.tasks.spawn("syslog", take_syslog(ingest.clone(), socket, settings.syslog.clone()));
    }
    let events = local.open(&settings.events_socket(), Type::STREAM, &permissions.events)?;
    let producers =
        acceptor.clone().accept_producers(ingest, UnixListener::from_std(events.into())?);
    accepting.spawn_local(essential("producers", producers));
    // The NETCONF socket is opened last, so that once it exists the other local sockets do too.
    let netconf = local.open(&settings.netconf_socket(), Type::STREAM, &permissions.netconf)?;
    let sessions = acceptor.accept_local(UnixListener::from_std(netconf.into())?);
    accepting.spawn_local(essential("local sessions", sessions));
    local.close_unused();
    Ok(Listeners { local, accepting })
}

async fn take_syslog(ingest: Rc<Ingest>, socket: syslog::Socket, settings: SyslogSettings) {
    if let Some(stream) = ingest.streams.named(syslog::STREAM) {
        syslog::serve(&ingest, stream, socket, &settings).await;
    }
}

/// Whether a failure to bind may be temporary: at boot, the agent may be up before its VRF or its
/// address is.
fn is_temporary(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(nix::libc::ENODEV | nix::libc::EADDRNOTAVAIL))
}

/// A socket, and the index that its device had just before it was bound.
type Bound = (Socket, Option<u32>);

/// One `[[listen]]` entry, with a view of the network devices that it may be bound to.
struct NetworkListener {
    listener: Listener,
    devices: watch::Receiver<Devices>,
}

impl NetworkListener {
    fn index_in(listener: &Listener, devices: &Devices) -> Option<u32> {
        devices.by_name.get(listener.device.as_ref()?).map(|device| device.index)
    }

    fn bind(&self) -> io::Result<Bound> {
        let Listener { protocol, address, device } = &self.listener;
        let index = Self::index_in(&self.listener, &self.devices.borrow());
        let kind = if *protocol == Protocol::SyslogUdp { Type::DGRAM } else { Type::STREAM };
        let socket = Socket::new(Domain::for_address(*address), kind.nonblocking(), None)?;
        if address.is_ipv6() {
            // So that "[::]" and "0.0.0.0" can be listed side by side, whatever the system's
            // default.
            socket.set_only_v6(true)?;
        }
        if let Some(device) = device {
            socket.bind_device(Some(device.as_bytes()))?;
        }
        socket.set_reuse_address(kind == Type::STREAM)?;
        socket.bind(&(*address).into())?;
        if kind == Type::STREAM {
            socket.listen(1024)?;
        }
        let address = socket.local_addr()?.as_socket().unwrap_or(*address);
        log::info!("listening for {protocol} on {}", Listener { address, ..self.listener.clone() });
        Ok((socket, index))
    }

    /// Runs `serve` on the socket, and binds a new one after a failure or when the device's index
    /// changes. A socket stays bound to an index, so a device that comes back needs a new socket.
    async fn keep_bound(
        mut self,
        mut bound: io::Result<Bound>,
        serve: impl AsyncFn(Socket) -> io::Result<()>,
    ) {
        let mut failures = LogThrottle::default();
        loop {
            let result = match bound {
                Ok((socket, index)) => tokio::select! {
                    served = serve(socket) => match served {
                        Ok(()) => return,
                        failed => failed,
                    },
                    Ok(_) = self.devices.wait_for(|now| Self::index_in(&self.listener, now) != index) => Ok(()),
                },
                Err(error) => Err(error),
            };
            if let Err(error) = result {
                failures
                    .warn(&format!("cannot listen on {} yet", self.listener), &error.to_string());
                let _ = tokio::time::timeout(RETRY_BIND, self.devices.changed()).await;
            }
            bound = self.bind();
        }
    }
}
