//! Starting the agent's long-running tasks, and telling them when it shuts down.

use std::pin::Pin;
use std::rc::Rc;

use homeward_system::tasks::essential;
use tokio::sync::SetOnce;
use tokio::task::spawn_local;

/// Starts the tasks that the agent cannot do without, and owns the signal that it is stopping.
///
/// `Engine::shut_down` gives the signal. From then on nothing is dialled, accepted or sent.
#[derive(Default)]
pub(crate) struct Tasks {
    stopping: SetOnce<()>,
    /// Each clone is held by a source that may still have events to append.
    shutdown_holds: Rc<()>,
}

impl Tasks {
    /// Runs `task` on the event loop. If it ends before the agent stops, so does the process.
    pub fn spawn(&self, name: &'static str, task: impl Future<Output = ()> + 'static) {
        // Boxed, so that the binary has one copy of tokio's task machinery for all of them.
        let task: Pin<Box<dyn Future<Output = ()>>> = Box::pin(task);
        spawn_local(essential(name, task));
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.initialized()
    }

    /// Resolves once the agent is shutting down.
    pub async fn stopped(&self) {
        self.stopping.wait().await;
    }

    /// Shutting down waits, briefly, until this is dropped.
    pub fn hold_shutdown(&self) -> Rc<()> {
        self.shutdown_holds.clone()
    }

    pub(super) fn is_shutdown_held(&self) -> bool {
        Rc::strong_count(&self.shutdown_holds) > 1
    }

    pub(super) fn stop(&self) {
        let _ = self.stopping.set(());
    }
}
