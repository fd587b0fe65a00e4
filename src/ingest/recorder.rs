//! Publishing the agent's own events. They have no producer to refuse, so those that the disk
//! would not take are counted, and announced in the stream once it works again.

use std::time::Duration;

use heapless::Deque;
use homeward_proto::record::Event;
use homeward_system::clock;
use homeward_yang::Node;
use homeward_yang::schema::module::EVENTS;
use tokio::time::{Instant, sleep_until};

use crate::runtime::{Commit, Stream};

const RETRY: Duration = Duration::from_secs(1);

/// Appends one source's events to a stream, and owns the count of those that were lost. The source
/// also awaits `losses_due`, and then calls `announce_losses`.
pub(super) struct Recorder<'a> {
    stream: &'a Stream,
    /// The least time between two syncs that these events cause.
    spacing: Duration,
    /// The batch being synced and the one gathering, with how many events each stands for.
    unsynced: Deque<(Commit, u64), 3>,
    lost: u64,
    retry_at: Instant,
}

impl<'a> Recorder<'a> {
    pub fn new(stream: &'a Stream, spacing: Duration) -> Self {
        Self { stream, spacing, unsynced: Deque::new(), lost: 0, retry_at: Instant::now() }
    }

    pub async fn record(&mut self, event: Event<'_>) {
        self.announce_losses().await;
        self.append(event, 1).await;
    }

    pub async fn record_node(&mut self, content: &Node) {
        self.announce_losses().await;
        self.append_node(content, 1).await;
    }

    /// Counts events that were dropped before they reached the recorder.
    pub fn note_lost(&mut self, count: u64) {
        self.lost += count;
    }

    /// Resolves when `announce_losses` is due though no event has come. It is cancel-safe.
    pub async fn losses_due(&mut self) {
        while self.lost == 0 {
            match self.unsynced.front() {
                Some((commit, _)) => _ = commit.outcome().await,
                None => std::future::pending().await,
            }
            self.count_losses();
        }
        sleep_until(self.retry_at).await;
    }

    pub async fn announce_losses(&mut self) {
        self.count_losses();
        if let count @ 1.. = std::mem::take(&mut self.lost) {
            self.retry_at = Instant::now() + RETRY;
            // If the announcement cannot be stored either, `count` is added to `lost` again.
            self.append_node(
                &events_lost("storage").with(Node::leaf(EVENTS, "count", count)),
                count,
            )
            .await;
        }
    }

    /// Makes a last attempt to announce losses before the agent stops, since their count is only in
    /// memory.
    pub async fn finish(mut self) {
        self.settle().await;
        self.announce_losses().await;
        self.settle().await;
    }

    async fn settle(&mut self) {
        if let Some((commit, _)) = self.unsynced.back() {
            let _ = commit.outcome().await;
        }
        self.count_losses();
    }

    fn count_losses(&mut self) {
        while let Some(stored) = self.unsynced.front().and_then(|(commit, _)| commit.is_stored()) {
            let count = self.unsynced.pop_front().map_or(0, |(_, count)| count);
            self.lost += if stored { 0 } else { count };
        }
    }

    async fn append_node(&mut self, content: &Node, stands_for: u64) {
        let time = clock::wall();
        let time_text = time.to_string();
        let body = content.to_xml();
        self.append(
            Event { json: b"", time, time_text: time_text.as_bytes(), body: body.as_bytes() },
            stands_for,
        )
        .await;
    }

    async fn append(&mut self, event: Event<'_>, stands_for: u64) {
        let commit = self.stream.append(event, self.spacing).await;
        self.count_losses();
        match self.unsynced.back_mut() {
            Some((last, count)) if last.is(&commit) => *count += stands_for,
            _ => _ = self.unsynced.push_back((commit, stands_for)),
        }
    }
}

impl Drop for Recorder<'_> {
    fn drop(&mut self) {
        if let count @ 1.. = self.lost {
            let stream = self.stream.name();
            log::error!("stream {stream}: {count} events were lost, and receivers cannot be told");
        }
    }
}

pub(super) fn events_lost(reason: &str) -> Node {
    Node::new(EVENTS, "events-lost").with(Node::leaf(EVENTS, "reason", reason))
}
