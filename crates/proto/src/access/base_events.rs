//! RFC 6470's notifications repeat data that has access rules of its own: the paths of edited
//! nodes, and a session's entry in `/netconf-state`. A user is sent only what it may read there.

use std::rc::Rc;

use homeward_yang::schema::module::{BASE_EVENTS, MONITORING};
use homeward_yang::{InstancePath, Name, Node, PathStep, Predicate};

use super::rights::Rights;

const CONFIG_CHANGE: &str = "netconf-config-change";
const SESSION_EVENTS: [&str; 3] =
    ["netconf-session-start", "netconf-session-end", "netconf-confirmed-commit"];
const CAPABILITY_CHANGE: &str = "netconf-capability-change";

impl Rights {
    /// Whether [`redacted`](Self::redacted) could change this record. It looks only at the name in
    /// the first tag, so that other records need no parsing.
    pub fn may_redact(&self, record: &[u8]) -> bool {
        if self.is_unrestricted() {
            return false;
        }
        let tag = record.split(|byte| byte.is_ascii_whitespace() || b"/>".contains(byte)).next();
        let is_named = |name: &str| tag.is_some_and(|tag| tag.ends_with(name.as_bytes()));
        is_named(CONFIG_CHANGE)
            || (!self.reads_every_event()
                && (is_named(CAPABILITY_CHANGE) || SESSION_EVENTS.into_iter().any(is_named)))
    }

    /// The event without what the user may not read. `None` if nothing has to be taken out.
    pub fn redacted(&self, event: &Node) -> Option<Node> {
        if *event.name.namespace != *BASE_EVENTS {
            return None;
        }
        let mut shown = self.without_hidden_session(event);
        shown.children.retain(|child| !child.name.is(BASE_EVENTS, "edit") || self.may_see(child));
        for child in &mut shown.children {
            if child.name.is(BASE_EVENTS, "changed-by") {
                *child = Rc::new(self.without_hidden_session(child));
            }
        }
        (shown != *event).then_some(shown)
    }

    /// Whether the user may be told of an `<edit>`.
    fn may_see(&self, edit: &Node) -> bool {
        let schema = &self.policy.schema;
        let target = edit.child(BASE_EVENTS, "target").map(|leaf| InstancePath::of(leaf, schema));
        let Some(Ok(InstancePath(path))) = target else {
            // The target is unknown, so only a user who may read every event is told.
            return self.reads_every_event();
        };
        // Any change of the access rules is recorded as one of /nacm, which gives nothing away.
        let is_summary = matches!(path.as_slice(), [top] if top.predicates.is_empty()
            && schema.root.child(&top.name).is_some_and(|definition| definition.secret));
        is_summary || self.may_read_path(&path)
    }

    /// `parent` without those of RFC 6470's `common-session-parms` that the user may not read. A
    /// mandatory one is blanked instead.
    fn without_hidden_session(&self, parent: &Node) -> Node {
        let Some(id) = parent.value_of(BASE_EVENTS, "session-id") else { return parent.clone() };
        let is_hidden = |id: &str, leaf| self.is_denied_by_name(&session_path(id, leaf));
        let is_unknown = is_hidden(id, "session-id");
        let shown = |child: &Rc<Node>| {
            let holding = |text: &str| Some(Rc::new(Node { text: text.into(), ..child.shallow() }));
            match &*child.name.local {
                "session-id" if is_unknown => holding("0"),
                "username" if is_unknown || is_hidden(id, "username") => holding(""),
                "source-host" if is_unknown || is_hidden(id, "source-host") => None,
                "killed-by" if is_hidden(child.value(), "session-id") => None,
                _ => Some(child.clone()),
            }
        };
        Node { children: parent.children.iter().filter_map(shown).collect(), ..parent.shallow() }
    }
}

/// The way to a leaf of a session's entry in RFC 6022's `/netconf-state`.
fn session_path(id: &str, leaf: &'static str) -> [PathStep; 4] {
    let step = |local| PathStep { name: Name::new(MONITORING, local), predicates: Vec::new() };
    let key = Predicate::Equals(Some(Name::new(MONITORING, "session-id")), Some(id.into()));
    let entry = PathStep { predicates: vec![key], ..step("session") };
    [step("netconf-state"), step("sessions"), entry, step(leaf)]
}
