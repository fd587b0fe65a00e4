//! From the bytes of a message to records. Nothing here does I/O, apart from logging.
//!
//! A message has one of three forms: an RFC 5277 notification, an envelope, or a bundle
//! (draft-ietf-netconf-notification-messages). `xml` and `json` parse any of them into a `Message`,
//! and the `Decoder` checks its signatures and makes the records.

mod decoder;
mod json;
mod message;
mod salvage;
mod xml;

#[cfg(feature = "testing")]
#[allow(clippy::unwrap_used, clippy::expect_used)]
pub mod fuzz;
#[cfg(test)]
mod tests;

pub(crate) use decoder::Decoder;
#[cfg(feature = "https")]
pub(crate) use decoder::Untrusted;
