//! The receiving end of RFC 8639: listens for devices, decodes what they send, and hands typed
//! [`Record`]s to a [`Sink`].
//!
//! A device is acknowledged only after the sink has returned success, so the device's journal is
//! the only queue. The library reads no arguments, prints nothing and never ends the process.
//! Warnings go to the `log` crate, and a sink's failure goes to the caller.
//!
//! A message passes through three directories: `listen/` has a file for each transport, `decode/`
//! turns bytes into records, and `sink/` stores them. `pipeline.rs` joins the three.
//!
//! # Example
//!
//! This takes call home over TLS, and prints when each notification was made.
//!
//! ```no_run
//! use std::path::Path;
//! use std::sync::Arc;
//!
//! use homeward_collector::{Collector, Config, Protocol, Record, RecordKind, Sink};
//!
//! struct PrintTimes;
//!
//! impl Sink for PrintTimes {
//!     fn store(&self, records: &[Record]) -> anyhow::Result<()> {
//!         for record in records {
//!             if let RecordKind::Notification(notification) = &record.kind {
//!                 println!("{:?} at {:?}", record.device.name, notification.time);
//!             }
//!         }
//!         Ok(())
//!     }
//! }
//!
//! # async fn run() -> anyhow::Result<()> {
//! let [ca, certificate, key] = ["ca.crt", "receiver.crt", "receiver.key"].map(Path::new);
//! let tls = homeward_net::tls::client_config(ca, certificate, key)?;
//! let mut collector = Collector::new(Config::default(), Arc::new(PrintTimes));
//! collector.listen("127.0.0.1:4335".parse()?, Protocol::NetconfTls { tls, device_name: None })?;
//! Err(collector.sink_failure().await)
//! # }
//! ```

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod collector;
mod config;
mod decode;
mod listen;
mod pipeline;
mod record;
mod sink;
mod warnings;

pub use collector::Collector;
pub use config::{Config, DeviceName, Protocol};
#[cfg(feature = "testing")]
pub use decode::fuzz;
pub use record::{Content, Device, Notification, Record, RecordId, RecordKind, Verdict};
pub use sink::Sink;
pub use sink::file::FileSink;
pub use sink::json_lines::write_line;
pub use sink::writer::WriterSink;
