//! The parts of the runtime that the producers' connections and the syslog sockets may touch.

use std::rc::Rc;

use homeward_proto::limits::Limits;

use crate::runtime::{Operational, Streams, Tasks};

/// The parts of the runtime and the settings that producers' connections and syslog share.
pub(crate) struct Ingest {
    /// Where events go.
    pub streams: Rc<Streams>,
    /// Where state goes.
    pub operational: Rc<Operational>,
    /// Says when the agent is stopping.
    pub tasks: Rc<Tasks>,
    pub limits: Limits,
    /// Events that no module describes are refused.
    pub strict_events: bool,
}
