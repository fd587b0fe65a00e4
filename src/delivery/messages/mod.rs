//! The forms that notifications take on the way to a receiver: alone, in an envelope, or bundled
//! under headers and signatures. Every binding builds its messages here.
//!
//! This module touches no socket. Of the runtime, it uses only `Delivery` and `JournalReader`.

mod bundle;
mod draft;
mod gather;
mod single;
mod state_change;

pub(crate) use bundle::{Bundler, Sealing};
#[cfg(any(feature = "https", feature = "udp"))]
pub(crate) use gather::Role;
pub(crate) use gather::gather;
#[cfg(any(feature = "https", feature = "udp"))]
pub(crate) use gather::{Item, MessageLimits};
pub(crate) use single::{Carrier, Wrapper};
pub(crate) use state_change::encode_state_change;
