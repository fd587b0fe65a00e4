//! Handing a connection to the protocol that it is for.

use std::rc::Rc;

use homeward_net::{AuthenticatedStream, liveness};
use homeward_proto::model::Keepalive;

use crate::northbound::netconf;
use crate::runtime::Engine;

/// Serves a session that no configured subscription has called for. `established` is called once
/// the peer can send requests. Returns how the session ended, as an error if either side is at
/// fault.
pub(super) async fn serve(
    engine: &Rc<Engine>,
    connection: AuthenticatedStream,
    established: impl FnOnce(),
) -> anyhow::Result<String> {
    let socket = connection.tcp.clone();
    let session = std::pin::pin!(serve_protocol(engine, connection, established));
    match socket {
        Some(socket) => liveness::supervise(&socket, Keepalive::default(), session).await,
        None => session.await,
    }
}

async fn serve_protocol(
    engine: &Rc<Engine>,
    connection: AuthenticatedStream,
    established: impl FnOnce(),
) -> anyhow::Result<String> {
    #[cfg(feature = "restconf")]
    if connection.protocol == Some(homeward_proto::model::Transport::Restconf) {
        established();
        return Box::pin(crate::northbound::restconf::serve(engine, connection)).await;
    }
    netconf::serve(engine, connection, Rc::default(), None, established).await
}
