//! The vocabulary that every layer shares. It imports nothing else of ours.

pub(crate) mod file;
pub(crate) mod limits;
pub(crate) mod logging;
pub(crate) mod stderr;
pub(crate) mod sys;
pub(crate) mod tasks;
pub(crate) mod text;
pub(crate) mod time;
