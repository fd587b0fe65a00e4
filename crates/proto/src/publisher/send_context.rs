//! What the scheduler lends a receiver while it serves it, and the budget that ends that service.

use std::rc::Rc;
use std::time::Duration;

use homeward_yang::json::Writer;
use homeward_yang::time::{Now, Timestamp};

use super::connections::OpenConnection;
use super::ids::StreamId;
use super::record_filter::{RecordFilter, TREE_WORK, WINDOW};
use super::sink::{BlockSource, NotificationSink, Outgoing};
use super::state_change::Exists;
use super::update::replica::Replica;
use crate::limits::Limits;
use crate::model::{Encoding, SubscriptionParams};
use crate::record::{Extent, Record, Sequence};

/// About how many bytes a record's envelope adds to it.
const ENVELOPE_BYTES: usize = 120;
/// After this much filtering, in filter steps, the other connections get the thread. After a
/// quarter of it, the connection's other flows are served.
pub(crate) const WORK_BUDGET: u32 = WINDOW as u32 * TREE_WORK * 7 / 8;

/// Everything that a receiver needs to send, borrowed for one quantum.
///
/// The scheduler makes one each time that it serves a receiver. The receiver sends while
/// [`Self::has_room`], and the scheduler then reads what that cost and what it asked for.
pub(crate) struct SendContext<'a> {
    pub stream: StreamId,
    pub extent: &'a Extent,
    pub connection: &'a mut OpenConnection,
    pub blocks: &'a mut dyn BlockSource,
    pub sink: &'a mut dyn NotificationSink,
    pub record_filter: &'a mut RecordFilter,
    pub exists: Exists<'a>,
    pub limits: &'a Limits,
    /// The receiver's, if it subscribes to a datastore.
    pub replica: Option<&'a mut Replica>,
    pub now: Now,
    /// When a suspension that starts now will have lasted too long.
    pub suspension_limit: Duration,
    /// Whether a flow may hold on to its block until it is next served.
    pub keeps_blocks: bool,
    /// Whether there are enough subscriptions for indexing blocks to pay.
    pub uses_index: bool,
    pub quantum_bytes: usize,
    /// No record is sent from this one on.
    pub until: Option<Sequence>,
    /// The flow goes on to `until` whatever that costs, to stay in step with another.
    pub is_following: bool,
    /// The bytes sent so far.
    pub sent: usize,
    /// The cost so far, in filter steps.
    pub work: u32,
    /// Set if a generator is new, or has room again.
    pub wants_snapshot: bool,
    /// Set if the receiver's copy no longer follows from the journal of updates.
    pub wants_resync: bool,
}

impl SendContext<'_> {
    /// Whether the quantum allows another record.
    pub fn has_room(&self) -> bool {
        // The members of a dependency cycle are served one record at a time, whether or not it is
        // sent.
        let most_work = if self.quantum_bytes == 1 { 1 } else { WORK_BUDGET / 4 };
        self.is_following
            || (self.sent < self.quantum_bytes && self.work < most_work && !self.sink.is_full())
    }

    /// Sends a record that has passed the filter, redacted and encoded for this connection.
    pub fn send_record(&mut self, params: &Rc<SubscriptionParams>, record: &Record<'_>) {
        let key = (self.stream.0, record.sequence.0);
        let event = record.event;
        let encoding = self.sink.encoding(params);
        // `RecordFilter::evaluate` has parsed it already, so this cannot fail.
        let redacted =
            self.record_filter.redacted(key, event.body, self.connection.rights(), &mut self.work);
        if let Ok(Some(shown)) = redacted {
            let content = match encoding {
                Encoding::Xml => shown.to_xml(),
                Encoding::Json => Writer::notification(self.record_filter.schema(), &shown, None),
            };
            return self.send_as(params, record, content.as_bytes());
        }
        let converted;
        let content = match encoding {
            Encoding::Xml => event.body,
            Encoding::Json if !event.json.is_empty() => event.json,
            Encoding::Json => {
                converted = self.record_filter.json(key, event.body, &mut self.work);
                converted.as_bytes()
            }
        };
        self.send_as(params, record, content);
    }

    pub fn send_update(
        &mut self,
        params: &Rc<SubscriptionParams>,
        name: &'static str,
        time: Timestamp,
        content: &str,
    ) {
        self.sent += ENVELOPE_BYTES + content.len();
        self.connection.count_sent();
        self.sink.send_update(params, name, &time.to_string(), content);
    }

    /// `content` is what the record is sent as.
    pub fn send_as(
        &mut self,
        params: &Rc<SubscriptionParams>,
        record: &Record<'_>,
        content: &[u8],
    ) {
        self.sent += ENVELOPE_BYTES + content.len();
        self.connection.count_sent();
        self.sink.send_record(params, Outgoing { stream: self.stream, record, content });
    }
}
