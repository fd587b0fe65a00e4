//! RFC 6470's notifications, on their way to the `NETCONF` stream.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use homeward_proto::config::{Alteration, Difference};
use homeward_yang::schema::module::BASE_EVENTS;
use homeward_yang::{Node, Path};
use tokio::sync::Notify;

use super::sessions::{Session, TerminationReason};

/// Notifications wait only while the disk is a whole batch behind.
const MAX_WAITING: usize = 1024;
/// A longer list of edits is left out, as RFC 6470 allows, so that the record fits any journal.
const MAX_EDIT_BYTES: usize = 8 << 10;

/// Owns the queue of notifications about sessions and edits.
///
/// `Sessions` and `Configuration` add to it without waiting, and `ingest::management` records what
/// it takes from `next`.
#[derive(Default)]
pub(crate) struct Announcements {
    enabled: bool,
    waiting: RefCell<VecDeque<Node>>,
    dropped: Cell<u64>,
    added: Notify,
}

impl Announcements {
    pub(super) fn new(enabled: bool) -> Self {
        Self { enabled, ..Self::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.borrow().is_empty()
    }

    fn push(&self, content: Node) {
        let waiting = &mut *self.waiting.borrow_mut();
        if waiting.len() == MAX_WAITING {
            self.dropped.set(self.dropped.get() + 1);
        } else if self.enabled {
            waiting.push_back(content);
            self.added.notify_one();
        }
    }

    /// The next notification to record, and how many have been dropped since the last one. It is
    /// cancel-safe.
    pub async fn next(&self) -> (Node, u64) {
        loop {
            if let Some(content) = self.waiting.borrow_mut().pop_front() {
                return (content, self.dropped.take());
            }
            self.added.notified().await;
        }
    }

    pub fn session_started(&self, session: &Session) {
        session.announced.set(true);
        self.push(describe("netconf-session-start", session));
    }

    pub(super) fn session_ended(&self, session: &Session) {
        let (reason, killer) = match session.termination_reason.get() {
            // These two end a session before its start has been announced.
            TerminationReason::Timeout => ("timeout", None),
            TerminationReason::BadHello => ("bad-hello", None),
            _ if !session.announced.get() => return,
            TerminationReason::Closed => ("closed", None),
            TerminationReason::Killed(by) => ("killed", Some(leaf("killed-by", by))),
            TerminationReason::Dropped => ("dropped", None),
            TerminationReason::Other => ("other", None),
        };
        let end = describe("netconf-session-end", session).with_all(killer);
        self.push(end.with(leaf("termination-reason", reason)));
    }

    /// `author` is `None` if the agent itself made the edit.
    pub(super) fn configuration_changed(
        &self,
        author: Option<&Session>,
        differences: &[Difference<'_>],
    ) {
        self.push(config_change(author, differences));
    }
}

fn config_change(author: Option<&Session>, differences: &[Difference<'_>]) -> Node {
    let by_server = || Node::new(BASE_EVENTS, "changed-by").with(Node::new(BASE_EVENTS, "server"));
    let mut edits = Vec::<Node>::new();
    let mut bytes = 0;
    for difference in differences {
        let (path, alteration) = match difference.trail.first() {
            // Those who read the stream need not be allowed to read this.
            Some((top, _)) if top.secret => (Path::default().child(&top.name), Alteration::Update),
            _ => (difference.path(), difference.alteration),
        };
        let operation = match alteration {
            Alteration::Create => "create",
            Alteration::Update => "replace",
            Alteration::Delete => "delete",
        };
        let target = path.is_instance_identifier().then(|| path.to_leaf(BASE_EVENTS, "target"));
        let edit =
            Node::new(BASE_EVENTS, "edit").with_all(target).with(leaf("operation", operation));
        if edits.last() != Some(&edit) {
            bytes += edit.to_xml().len();
            edits.push(edit);
        }
        if bytes > MAX_EDIT_BYTES {
            edits.clear();
            break;
        }
    }
    Node::new(BASE_EVENTS, "netconf-config-change")
        .with(author.map_or_else(by_server, |session| describe("changed-by", session)))
        .with(leaf("datastore", "running"))
        .with_all(edits)
}

fn describe(local: &'static str, session: &Session) -> Node {
    Node::new(BASE_EVENTS, local)
        .with(leaf("username", &session.client.user.name))
        .with(leaf("session-id", session.id))
        .with_all(session.client.host.map(|host| leaf("source-host", host)))
}

fn leaf(local: &'static str, value: impl std::fmt::Display) -> Node {
    Node::leaf(BASE_EVENTS, local, value)
}
