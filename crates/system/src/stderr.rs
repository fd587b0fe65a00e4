//! Standard error, for a process that must not wait for whoever reads it.
//!
//! The reader may be slow, stopped, or waiting for us: `logger` feeds the agent's own syslog
//! socket. So lines wait in a bounded queue, and a thread of their own writes them. `O_NONBLOCK` is
//! no alternative, because it would also apply to every other process that shares the descriptor.

use std::collections::VecDeque;
use std::io;
use std::os::fd::AsFd;
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::stat::{SFlag, fstat};

/// The queue's capacity: a line for each of some two thousand subscriptions that fail together.
const QUEUE_BYTES: usize = 256 << 10;
/// How long a process that is ending waits for its whole queue to be written.
const BACKLOG_PATIENCE: Duration = Duration::from_millis(500);
/// After `BACKLOG_PATIENCE`, the process keeps only this many bytes of the last lines, and waits
/// `LAST_PATIENCE` longer.
const LAST_BYTES: usize = 512;
const LAST_PATIENCE: Duration = Duration::from_secs(1);

/// Set once the writing thread runs. Until then, callers write their own lines.
static WRITER: OnceLock<&Writer> = OnceLock::new();

/// From now on, `write` never waits for a reader.
///
/// A regular file has no reader to wait for. It is still written directly, so that a kill loses
/// none of its lines.
pub fn write_in_background() -> io::Result<()> {
    let file_type = |mode| SFlag::from_bits_truncate(mode) & SFlag::S_IFMT;
    if fstat(io::stderr()).is_ok_and(|status| file_type(status.st_mode) == SFlag::S_IFREG) {
        return Ok(());
    }
    let writer: &Writer = Box::leak(Box::default());
    std::thread::Builder::new().name("log".into()).spawn(|| writer.run())?;
    WRITER.get_or_init(|| writer);
    Ok(())
}

/// Writes or queues `line`, which ends in a line feed.
pub fn write(line: String) {
    match WRITER.get() {
        Some(writer) => {
            writer.queue().push(line);
            writer.changed.notify_all();
        }
        None => write_now(&line),
    }
}

/// Gives the queue a bounded time to be written, before the process ends. The last lines say why
/// it ends, so they overtake a backlog that a slow reader would not finish.
pub fn flush() {
    let Some(writer) = WRITER.get() else { return };
    writer.wait_until_written(BACKLOG_PATIENCE);
    writer.queue().drop_oldest(LAST_BYTES);
    writer.wait_until_written(LAST_PATIENCE);
}

#[derive(Default)]
struct Writer {
    queue: Mutex<Queue>,
    changed: Condvar,
}

impl Writer {
    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(&self) -> ! {
        let mut queue = self.queue();
        loop {
            let Some((dropped, line)) = queue.pop() else {
                self.changed.notify_all();
                queue = self.changed.wait(queue).unwrap_or_else(PoisonError::into_inner);
                continue;
            };
            drop(queue);
            if dropped > 0 {
                write_now(&format!(
                    "warning: dropped {dropped} log lines, because standard error was not read in time\n"
                ));
            }
            write_now(&line);
            queue = self.queue();
        }
    }

    fn wait_until_written(&self, patience: Duration) {
        let is_busy = |queue: &mut Queue| queue.is_writing || !queue.lines.is_empty();
        drop(self.changed.wait_timeout_while(self.queue(), patience, is_busy));
    }
}

/// The lines that are yet to be written. When it is full, the oldest make room.
#[derive(Default)]
struct Queue {
    lines: VecDeque<String>,
    bytes: usize,
    /// How many lines have been dropped directly before the first of `lines`.
    dropped: u64,
    /// The line that was popped last may not have been written yet.
    is_writing: bool,
}

impl Queue {
    fn push(&mut self, mut line: String) {
        line.shrink_to_fit();
        self.bytes += line.len();
        self.lines.push_back(line);
        self.drop_oldest(QUEUE_BYTES);
    }

    /// Drops the oldest lines until the rest fit in `max_bytes`. The newest is always kept.
    fn drop_oldest(&mut self, max_bytes: usize) {
        while self.bytes > max_bytes
            && self.lines.len() > 1
            && let Some(oldest) = self.lines.pop_front()
        {
            self.bytes -= oldest.len();
            self.dropped += 1;
        }
    }

    /// Returns the number of lines that were dropped before the next line, and that line.
    fn pop(&mut self) -> Option<(u64, String)> {
        self.is_writing = !self.lines.is_empty();
        let Some(line) = self.lines.pop_front() else {
            self.lines.shrink_to(16);
            return None;
        };
        self.bytes -= line.len();
        Some((std::mem::take(&mut self.dropped), line))
    }
}

/// Blocks until `line` is written, even if another process has made the descriptor non-blocking.
fn write_now(line: &str) {
    let stderr = io::stderr();
    let mut rest = line.as_bytes();
    while !rest.is_empty() {
        match nix::unistd::write(&stderr, rest) {
            Ok(written @ 1..) => rest = rest.get(written..).unwrap_or_default(),
            Err(Errno::EINTR) => {}
            Err(Errno::EAGAIN) => {
                let _ =
                    poll(&mut [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)], PollTimeout::NONE);
            }
            // With standard error gone there is nobody left to tell.
            Ok(0) | Err(_) => return,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_line_comes_out_in_order_or_is_counted_in_its_place() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut queue = Queue::default();
        let mut expected = 0;
        let mut all_dropped = 0;
        for number in 0..5000 {
            queue.push(format!("{number} {}", "x".repeat(random.usize(..8000))));
            assert!(queue.lines.iter().map(String::len).sum::<usize>() <= QUEUE_BYTES);
            let reads = if number % 200 < 100 { 0 } else { random.usize(..5) };
            for (dropped, line) in std::iter::from_fn(|| queue.pop()).take(reads) {
                assert!(line.starts_with(&format!("{} ", expected + dropped)));
                expected += dropped + 1;
                all_dropped += dropped;
            }
        }
        assert_eq!(expected + queue.dropped + queue.lines.len() as u64, 5000);
        assert!(all_dropped > 100);
    }

    #[test]
    fn the_newest_line_is_never_dropped() {
        let mut queue = Queue::default();
        let long = "x".repeat(QUEUE_BYTES + 1);
        queue.push("first".into());
        queue.push(long.clone());
        queue.drop_oldest(LAST_BYTES);
        assert_eq!(queue.pop(), Some((1, long)));
        assert_eq!(queue.pop(), None);
    }
}
