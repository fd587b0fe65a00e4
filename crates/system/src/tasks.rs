//! A task that dies ends the process, so that the service manager starts it afresh.
//!
//! tokio catches a task's panic and carries on without the task. An agent in that state would feed
//! its watchdog while its producers wait for ever.

use std::cell::Cell;
use std::panic::{self, PanicHookInfo};
use std::thread;

use crate::stderr;

/// Rust gives this status to a process whose main thread has panicked.
const PANIC_STATUS: i32 = 101;

thread_local! {
    /// The event loop on this thread is shutting down, so its tasks may end.
    static IS_STOPPING: Cell<bool> = const { Cell::new(false) };
}

/// Sends panics to the log, and lets them unwind. The default hook could block on standard error.
pub fn log_panics() {
    panic::set_hook(Box::new(|info| {
        log::error!("{}", describe(info));
        stderr::flush();
    }));
}

/// From now on, a panic on any thread ends the process before it unwinds. Nothing is saved, since
/// the state may be broken; the next start recovers as it does after a kill.
///
/// Only the threads that run sled still unwind, because the store recovers from their end.
pub fn exit_on_panic() {
    panic::set_hook(Box::new(|info| {
        let is_in_sled = thread::current().name().is_some_and(|name| name.starts_with("sled-"));
        if cfg!(panic = "unwind") && is_in_sled {
            return log::error!("{}", describe(info));
        }
        log::error!("{}; exiting", describe(info));
        stderr::flush();
        std::process::exit(PANIC_STATUS);
    }));
}

/// Runs a task that the process cannot do without. If it ends before `stopping` has been called,
/// that is a bug like any other panic.
pub async fn essential(name: &'static str, task: impl Future) {
    task.await;
    assert!(IS_STOPPING.get(), "the task for {name} has ended");
}

/// Allows the essential tasks on this thread to end.
pub fn stopping() {
    IS_STOPPING.set(true);
}

fn describe(info: &PanicHookInfo<'_>) -> String {
    let thread = thread::current();
    format!(
        "thread '{}' {}",
        thread.name().unwrap_or("unnamed"),
        info.to_string().replace('\n', " ")
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    #[should_panic(expected = "the task for testing has ended")]
    async fn an_essential_task_may_not_end() {
        essential("testing", async {}).await;
    }

    #[tokio::test]
    async fn an_essential_task_may_end_once_the_process_is_stopping() {
        let task = tokio::spawn(essential("testing", async { stopping() }));
        assert!(task.await.is_ok());
    }
}
