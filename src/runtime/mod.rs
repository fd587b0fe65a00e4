//! Runs the publisher and the datastore against real journals, the store and the clock.
//!
//! [`Engine`] builds the parts and connects them. Each part owns its state, lives on the event
//! loop's thread, and does its disk work on tokio's blocking threads. A part holds only parts that
//! stand above it in this table.
//!
//! | part | owns |
//! |---|---|
//! | [`Tasks`] | the long-running tasks, and the signal to stop |
//! | [`Streams`] | each stream's group commit and block cache |
//! | `AccessControl` | the access rules and the signing key |
//! | `Datastores` | running and the candidate, in memory |
//! | `Library` | the modules' files, and the capabilities that follow from them |
//! | [`Announcements`] | RFC 6470's notifications, until they are recorded |
//! | [`Delivery`] | the publisher, its connections and its timer |
//! | `Checkpointer` | the saving of cursors, losses and heads |
//! | `Sessions` | the management sessions, their locks and their statistics |
//! | [`Operational`] | the device's state, and the sampling of the datastores |
//! | `Subscriptions` | the RPCs of dynamic subscriptions |
//! | `Configuration` | the edit, from validation to announcement |
//!
//! A part that must prompt one below it does so through a signal that both hold: `SaveRequests`
//! for the checkpointer, and `SampleSchedule` for the sampling.

mod access_control;
mod announcements;
mod checkpointer;
mod configuration;
mod datastores;
mod delivery;
mod engine;
mod library;
mod operational;
mod sample_schedule;
mod save_requests;
mod sessions;
mod streams;
mod subscriptions;
mod tasks;

pub(crate) use announcements::Announcements;
pub(crate) use configuration::Edit;
pub(crate) use delivery::{
    CallHome, ConnectionSignals, Delivery, JournalReader, StopReason, host_name,
};
pub(crate) use engine::{Engine, Setup};
pub(crate) use library::{ModuleFiles, read_module};
pub(crate) use operational::{Operational, Source};
pub(crate) use sessions::{ClientInfo, Counter, Session, SessionId, TerminationReason};
pub(crate) use streams::{Commit, Stream, StreamSettings, Streams};
pub(crate) use subscriptions::Reason;
pub(crate) use tasks::Tasks;
