//! The subscription engine of RFC 8639 and RFC 8641. It does no I/O and reads no clock.
//!
//! Callers drive [`Publisher`], whose comment gives the contract. It is a façade over parts that
//! own their state. A part may borrow those below it in this list, and never sees the whole:
//!
//! - `scheduler`: which receiver a connection serves next
//! - `push`: who has a generator of datastore updates, and when it is sampled
//! - `subscriptions`: their states, stop times and ids
//! - `receivers`: cursors, counters, and each receiver's flow of records on a session
//! - `connections`: dialling, backing off, closing, and the counts of each session's messages
//! - `timers`, `streams` and `record_filter`
//!
//! The other modules hold the values and the mechanisms that those share.

mod action;
pub mod backoff;
mod connections;
pub mod devices;
mod facade;
mod ids;
mod in_flight;
mod push;
mod receivers;
mod record_filter;
mod report;
mod scheduler;
mod send_context;
mod sink;
mod state_change;
mod states;
mod streams;
mod subscriptions;
mod timers;
mod update;
mod virtual_time;

#[cfg(test)]
mod tests;

pub use action::Action;
pub use devices::Devices;
pub use facade::Publisher;
pub use ids::{ConnectionId, StreamId};
pub use push::Round;
pub use receivers::{Cursor, Losses, Position};
pub use sink::{BlockSource, NotificationSink, Outgoing};
pub use states::Conclusion;
pub use streams::StreamInfo;
pub use subscriptions::{ResetError, SubscribeError};
pub use update::views::Snapshot;
