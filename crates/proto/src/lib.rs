//! RFC 8639 and RFC 8641 as state machines: configuration, access control and the publisher.
//!
//! This crate does no I/O and reads no clock. Inputs come with the time, and outputs are pulled, so
//! its tests run in virtual time. Imports point down this list, never up:
//!
//! - [`publisher`]: subscriptions, their receivers, and what each connection sends next
//! - [`access`]: who may do what (RFC 8341)
//! - [`config`] and [`operational`]: the running and candidate datastores, and the device's state
//! - [`model`], [`record`] and [`limits`]: the values that all of those pass around

#![forbid(unsafe_code)]

pub mod access;
pub mod config;
pub mod limits;
pub mod model;
pub mod operational;
pub mod publisher;
pub mod record;
