//! What Homeward's programs ask of the operating system: the clocks, a disk that tests can replace,
//! a log that never blocks, and the end of the process when a task dies.
//!
//! [`sys`] is the only module in the workspace that has `unsafe`.

pub mod clock;
pub mod file;
pub mod logging;
pub mod stderr;
pub mod sys;
pub mod tasks;
