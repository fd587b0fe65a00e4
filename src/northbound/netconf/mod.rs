//! The NETCONF binding (RFC 6241, RFC 6242): it turns messages into calls on the runtime, and holds
//! no subscription logic.

pub(crate) mod document;
mod outbox;
mod rpc;
mod session;

pub(crate) use session::serve;
