//! One management session: who its client is, and how it ends.

use std::cell::Cell;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;

use homeward_net::AuthenticatedStream;
use homeward_proto::access::User;
use homeward_proto::model::{Dscp, Transport};
use homeward_proto::publisher::ConnectionId;
use homeward_system::clock;
use homeward_yang::time::Timestamp;

use super::counters::Counters;
use super::id::SessionId;
use crate::runtime::delivery::ConnectionSignals;

/// Who is at the other end of a connection.
pub(crate) struct ClientInfo {
    pub user: User,
    /// `None` on the local socket.
    pub transport: Option<Transport>,
    pub host: Option<IpAddr>,
    pub dscp_policy: DscpPolicy,
}

impl ClientInfo {
    pub fn of(connection: &AuthenticatedStream) -> Self {
        let dscp_policy = match (connection.dscp, connection.tcp.clone()) {
            (None, Some(socket)) => DscpPolicy::Free(Box::new(move |dscp| socket.mark(dscp))),
            (fixed, _) => DscpPolicy::Fixed(fixed.unwrap_or_default()),
        };
        let user = connection.user.clone();
        Self { user, transport: connection.protocol, host: connection.host, dscp_policy }
    }
}

/// Whether a subscriber may choose the DSCP of its connection.
pub(crate) enum DscpPolicy {
    /// The agent dialled with this DSCP; or there is no IP header to mark.
    Fixed(Dscp),
    /// A subscriber may choose, and this marks the connection.
    Free(Box<dyn Fn(Dscp) -> io::Result<()>>),
}

impl DscpPolicy {
    /// The DSCP that the connection has before any subscription has chosen one.
    pub fn initial(&self) -> Dscp {
        match self {
            Self::Fixed(dscp) => *dscp,
            Self::Free(_) => Dscp::default(),
        }
    }
}

/// RFC 6470's reasons for the end of a session.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TerminationReason {
    Closed,
    Killed(SessionId),
    Dropped,
    Timeout,
    BadHello,
    Other,
}

/// A NETCONF session or a RESTCONF connection, as the runtime knows it.
///
/// `Sessions::register` makes it, and the protocol's task passes it in with each request.
pub(crate) struct Session {
    pub id: SessionId,
    pub client: ClientInfo,
    pub signals: Rc<ConnectionSignals>,
    /// The reason that `netconf-session-end` will give if the session ends now.
    pub termination_reason: Cell<TerminationReason>,
    /// Its start has been put into the stream, so its end will be.
    pub(in crate::runtime) announced: Cell<bool>,
    pub(super) login: Timestamp,
    pub(super) counters: Counters,
    /// Set from the start if the publisher dialled, and else by the first subscription.
    pub(in crate::runtime) connection_id: Cell<Option<ConnectionId>>,
    pub(super) called_home: bool,
    /// The DSCP that the connection has now.
    pub(in crate::runtime) dscp: Cell<Dscp>,
}

impl Session {
    pub(super) fn new(
        id: SessionId,
        client: ClientInfo,
        signals: Rc<ConnectionSignals>,
        connection_id: Option<ConnectionId>,
    ) -> Self {
        Self {
            id,
            dscp: client.dscp_policy.initial().into(),
            client,
            signals,
            termination_reason: TerminationReason::Dropped.into(),
            announced: false.into(),
            login: clock::wall(),
            counters: Counters::default(),
            connection_id: connection_id.into(),
            called_home: connection_id.is_some(),
        }
    }

    pub fn connection_id(&self) -> Option<ConnectionId> {
        self.connection_id.get()
    }
}
