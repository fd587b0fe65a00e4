//! The NETCONF binding (RFC 6241, RFC 6242): it turns messages into calls on the engine, and
//! holds no subscription logic.

pub(crate) mod client;
pub(crate) mod document;
mod framing;
mod hello;
mod outbox;
mod rpc;
mod session;

#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;

pub(crate) use session::serve;
