//! The collector's warnings about devices, throttled so that no device can flood the log.

use std::sync::{Arc, Mutex, PoisonError};

use homeward_system::logging::LogThrottle;

/// One throttle for the decoder and all listeners. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Warnings(Arc<Mutex<LogThrottle>>);

impl Warnings {
    /// Logs `subject: cause`, unless the throttle holds it back.
    pub fn warn(&self, subject: &str, cause: &str) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).warn(subject, cause);
    }
}
