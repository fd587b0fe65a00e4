//! A stream at run time: the batch being gathered, the group commit, and the shared tail.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

use homeward_proto::publisher::StreamInfo;
use homeward_proto::record::{Batch, Block, Event, Extent, Sequence};
use homeward_system::clock;
use homeward_system::logging::LogThrottle;
use homeward_system::sys;
use homeward_yang::Node;
use homeward_yang::schema::module::{HW, NETMOD, SN};
use homeward_yang::time::Timestamp;
use serde::Deserialize;
use tokio::sync::{Mutex, Notify, SetOnce};
use tokio::task::spawn_blocking;

use crate::journal::{Bookmark, SegmentReader, SizeLimits, Writer};

/// The newest blocks stay in memory up to these bounds, so that live receivers need no disk.
const TAIL_BYTES: usize = 1 << 20;
const TAIL_BLOCKS: usize = 64;
/// After this long with no event, a large tail has served its purpose.
const TAIL_IDLE: Duration = Duration::from_secs(1);

/// A `[[streams]]` table of the settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct StreamSettings {
    pub name: String,
    pub description: Option<String>,
    pub journal_bytes: Option<u64>,
    #[serde(default = "yes")]
    pub replay: bool,
}

fn yes() -> bool {
    true
}

/// The outcome of one batch, shared by every producer with an event in it.
#[derive(Clone, Default)]
pub(crate) struct Commit(Rc<SetOnce<Result<(), String>>>);

impl Commit {
    /// Resolves when the batch is durable, or with why it was refused.
    pub async fn outcome(&self) -> Result<(), &str> {
        self.0.wait().await.as_ref().map(drop).map_err(String::as_str)
    }

    /// Whether the batch is durable; `None` while that is not known.
    pub fn is_stored(&self) -> Option<bool> {
        self.0.get().map(Result::is_ok)
    }

    pub fn is(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }
}

/// One journal at run time. It owns the journal's writer and reader, the batch that is being
/// gathered, and the blocks that are cached in memory.
///
/// Sources call `append`, the task `commit_batches` makes the batches durable, and each
/// connection's `JournalReader` takes blocks.
pub(crate) struct Stream {
    settings: StreamSettings,
    size_limits: SizeLimits,
    gathering: RefCell<(Batch, Commit)>,
    committing: Cell<bool>,
    /// The least time that every event in the gathering batch allows between the last sync and its
    /// own.
    spacing: Cell<Duration>,
    /// Wakes `commit_batches`.
    work: Notify,
    /// Wakes the producers that found the batch full.
    room: Notify,
    /// Producers that find the batch full queue here, so that a busy one starves no other.
    waiting_producers: Mutex<()>,
    extent: Cell<Extent>,
    tail: RefCell<VecDeque<Rc<Block>>>,
    /// The latest blocks from the disk. While one receiver holds one, another need not read it.
    lent: RefCell<heapless::Deque<Weak<Block>, 16>>,
    writer: Arc<Mutex<Writer>>,
    reader: RefCell<SegmentReader>,
    /// One read at a time, so that many receivers catching up cannot start many threads.
    bookmarks: Mutex<heapless::Vec<Bookmark, 32>>,
    read_faults: RefCell<LogThrottle>,
    write_error: RefCell<Option<String>>,
}

impl Stream {
    pub(in crate::runtime) fn new(
        settings: StreamSettings,
        size_limits: SizeLimits,
        writer: Writer,
    ) -> Self {
        Self {
            settings,
            size_limits,
            gathering: RefCell::default(),
            committing: Cell::new(false),
            spacing: Cell::new(Duration::MAX),
            work: Notify::new(),
            room: Notify::new(),
            waiting_producers: Mutex::new(()),
            extent: writer.extent().into(),
            tail: RefCell::default(),
            lent: RefCell::default(),
            reader: writer.reader().into(),
            writer: Arc::new(Mutex::new(writer)),
            bookmarks: Mutex::default(),
            read_faults: RefCell::default(),
            write_error: RefCell::default(),
        }
    }

    pub fn name(&self) -> &str {
        &self.settings.name
    }

    /// The longest stored record that this stream's journal takes.
    pub fn largest_record(&self) -> usize {
        self.size_limits.largest_record()
    }

    /// Adds an event to the next batch, waiting while the disk is behind.
    /// Its sync may be put off until `spacing` after the last one, which spares the flash.
    pub async fn append(&self, event: Event<'_>, spacing: Duration) -> Commit {
        let is_full = || {
            let (batch, _) = &*self.gathering.borrow();
            !batch.is_empty() && batch.bytes() + event.stored_length() > self.size_limits.batch()
        };
        if is_full() {
            let _place = self.waiting_producers.lock().await;
            while is_full() {
                self.sync_within(Duration::ZERO);
                self.room.notified().await;
            }
        }
        let (batch, commit) = &mut *self.gathering.borrow_mut();
        batch.push(event);
        self.sync_within(spacing);
        commit.clone()
    }

    pub(in crate::runtime) fn sync_within(&self, spacing: Duration) {
        if spacing < self.spacing.get() {
            self.spacing.set(spacing);
            self.work.notify_one();
        }
    }

    /// The stream as the publisher first sees it.
    pub(in crate::runtime) fn info(&self) -> StreamInfo {
        StreamInfo {
            name: self.name().into(),
            extent: self.extent.get(),
            replays: self.settings.replay,
        }
    }

    pub(in crate::runtime) fn head(&self) -> Sequence {
        self.extent.get().head
    }

    /// Every record before this one is earlier than `time`.
    pub(in crate::runtime) fn seek(&self, time: Timestamp) -> Sequence {
        self.reader.borrow().seek(time)
    }

    pub(in crate::runtime) fn is_idle(&self) -> bool {
        !self.committing.get() && self.gathering.borrow().0.is_empty()
    }

    /// Notes durably how far the journal has got, before the agent stops.
    pub(in crate::runtime) async fn settle(&self) {
        let mut writer = self.writer.clone().lock_owned().await;
        let _ = spawn_blocking(move || writer.settle()).await;
    }

    pub(in crate::runtime) fn block_in_memory(&self, from: Sequence) -> Option<Rc<Block>> {
        let in_tail = self.tail.borrow().iter().rev().find(|block| block.covers(from)).cloned();
        in_tail.or_else(|| {
            self.lent.borrow().iter().filter_map(Weak::upgrade).find(|block| block.covers(from))
        })
    }

    /// A block that covers `from`, from the disk if need be. A failure has been logged.
    pub(in crate::runtime) async fn read(&self, from: Sequence) -> Option<Rc<Block>> {
        let mut bookmarks = self.bookmarks.lock().await;
        if let Some(block) = self.block_in_memory(from) {
            return Some(block);
        }
        let reader = self.reader.borrow().clone();
        let head = self.head();
        let known = bookmarks.clone();
        let result = spawn_blocking(move || reader.read(from, head, &known)).await;
        let fault = |cause: String| {
            self.read_faults.borrow_mut().warn(&format!("stream {}", self.name()), &cause)
        };
        let (block, bookmark) = (result.unwrap_or_else(|panic| Err(io::Error::other(panic))))
            .map_err(|error| fault(format!("cannot read the journal: {error}")))
            .ok()?;
        if block.missing() > 0 && from >= self.extent.get().oldest {
            fault(format!(
                "{} records from number {} on are damaged or gone",
                block.missing(),
                from.0
            ));
        }
        if let Some(bookmark) = bookmark {
            bookmarks.retain(|known| known.next != bookmark.next);
            if bookmarks.is_full() {
                bookmarks.remove(0);
            }
            let _ = bookmarks.push(bookmark);
        }
        let block = Rc::new(block);
        let lent = &mut *self.lent.borrow_mut();
        if lent.is_full() {
            lent.pop_front();
        }
        let _ = lent.push_back(Rc::downgrade(&block));
        Some(block)
    }

    fn tail_memory(&self) -> usize {
        self.tail.borrow().iter().map(|block| block.memory()).sum()
    }

    fn remember(&self, block: Block) {
        self.tail.borrow_mut().push_back(Rc::new(block));
        while self.tail.borrow().len() > TAIL_BLOCKS || self.tail_memory() > TAIL_BYTES {
            self.tail.borrow_mut().pop_front();
        }
    }

    /// Waits until a batch is due. If a burst has ended meanwhile, its memory is given back.
    async fn await_work(&self, last_sync: Option<Instant>) {
        loop {
            let is_empty = self.gathering.borrow().0.is_empty();
            let wait = match last_sync {
                _ if is_empty && self.tail_memory() > TAIL_BYTES / 8 => TAIL_IDLE,
                _ if is_empty => Duration::MAX,
                Some(last) => self.spacing.get().saturating_sub(last.elapsed()),
                None => Duration::ZERO,
            };
            if wait.is_zero() {
                return;
            }
            if tokio::time::timeout(wait, self.work.notified()).await.is_err() && is_empty {
                self.tail.take();
                sys::release_free_memory();
            }
        }
    }

    /// This stream's entry under `/streams`.
    pub(in crate::runtime) fn report(&self) -> Node {
        let extent = self.extent.get();
        let journal = Node::new(HW, "journal")
            .with(Node::leaf(HW, "records", extent.head.since(extent.oldest)))
            .with(Node::leaf(HW, "used-bytes", extent.bytes))
            .with(Node::leaf(HW, "max-bytes", self.size_limits.cap))
            .with_all(
                self.write_error
                    .borrow()
                    .as_ref()
                    .map(|error| Node::leaf(HW, "write-error", error)),
            );
        let replay = [
            Some(Node::new(SN, "replay-support")),
            Some(Node::leaf(SN, "replay-log-creation-time", extent.created)),
            (extent.aged_time(clock::wall()))
                .map(|time| Node::leaf(SN, "replay-log-aged-time", time)),
        ];
        Node::new(SN, "stream")
            .with(Node::leaf(SN, "name", self.name()))
            .with_all(
                self.settings.description.as_ref().map(|text| Node::leaf(SN, "description", text)),
            )
            .with_all(replay.into_iter().flatten().filter(|_| self.settings.replay))
            .with(journal)
    }

    /// Its entry under RFC 5277's `/netconf/streams`.
    pub(in crate::runtime) fn report_rfc_5277(&self) -> Node {
        let extent = self.extent.get();
        let StreamSettings { name, description, replay, .. } = &self.settings;
        let times = [
            ("replayLogCreationTime", Some(extent.created)),
            ("replayLogAgedTime", extent.aged_time(clock::wall())),
        ];
        let times =
            times.into_iter().filter_map(|(local, time)| Some(Node::leaf(NETMOD, local, time?)));
        Node::new(NETMOD, "stream")
            .with(Node::leaf(NETMOD, "name", name))
            .with(Node::leaf(NETMOD, "description", description.as_ref().unwrap_or(name)))
            .with(Node::leaf(NETMOD, "replaySupport", replay))
            .with_all(times.filter(|_| *replay))
    }

    /// While one batch is being synced the next gathers, so a slow disk makes larger batches.
    /// `on_commit` runs after each batch, before its producers learn the outcome.
    pub(in crate::runtime) async fn commit_batches(&self, on_commit: impl Fn(Extent)) {
        let mut failures = LogThrottle::default();
        let mut span = self.writer.lock().await.span();
        let mut last_sync = None;
        loop {
            self.await_work(last_sync).await;
            last_sync = Some(Instant::now());
            self.spacing.set(Duration::MAX);
            let (batch, commit) = self.gathering.take();
            self.room.notify_waiters();
            self.committing.set(true);
            let mut writer = self.writer.clone().lock_owned().await;
            let result = spawn_blocking(move || writer.append(batch, clock::wall())).await;
            let result = result.unwrap_or_else(|panic| Err(io::Error::other(panic)));
            let outcome = (result.map(|block| self.remember(block))).map_err(|error| {
                format!("the journal of stream {} cannot be written: {error}", self.name())
            });
            match &outcome {
                Err(cause) => failures.warn("refusing events", cause),
                Ok(()) if failures.clear() > 0 => {
                    log::info!("stream {} takes events again", self.name())
                }
                Ok(()) => {}
            }
            let writer = self.writer.lock().await;
            if std::mem::replace(&mut span, writer.span()) != span {
                self.reader.replace(writer.reader());
            }
            self.extent.set(writer.extent());
            self.write_error.replace(outcome.clone().err());
            self.committing.set(false);
            on_commit(self.extent.get());
            let _ = commit.0.set(outcome);
        }
    }
}
