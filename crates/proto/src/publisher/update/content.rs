//! Update records (RFC 8641 3.7), and their text.

use std::cell::OnceCell;
use std::rc::Rc;

use homeward_yang::data::patch::{Change, Edit};
use homeward_yang::json::Writer;
use homeward_yang::schema::module::YP;
use homeward_yang::time::Timestamp;
use homeward_yang::{Node, Schema};

use crate::model::{Encoding, SubscriptionId};

pub(crate) const FULL: &str = "push-update";
pub(crate) const CHANGES: &str = "push-change-update";

/// What some subscriptions select of a snapshot. It is encoded once for all of them.
pub(crate) struct View {
    /// A `<datastore-contents>`.
    pub root: Rc<Node>,
    text: [OnceCell<String>; 2],
}

impl View {
    pub fn new(children: Vec<Rc<Node>>) -> Self {
        let root = Node { children, ..Node::new(YP, "datastore-contents") }.into();
        Self { root, text: Default::default() }
    }

    /// The top-level nodes as elements, or as an object.
    pub fn text(&self, encoding: Encoding, schema: &Schema) -> &str {
        self.text[encoding as usize].get_or_init(|| match encoding {
            Encoding::Xml => self.root.children.iter().map(|top| top.to_xml()).collect(),
            Encoding::Json => Writer::object(schema, &schema.root, &self.root.children),
        })
    }
}

pub(crate) enum Content {
    Full(Rc<View>),
    /// The `<edit>` elements.
    Patch(Vec<Node>),
}

/// One `push-update` or `push-change-update`, before it is numbered and encoded.
pub(crate) struct Update {
    pub time: Timestamp,
    pub content: Content,
    pub is_incomplete: bool,
    /// About how many bytes it takes when encoded.
    pub bytes: usize,
}

impl Update {
    pub fn full(view: Rc<View>, encoding: Encoding, schema: &Schema, time: Timestamp) -> Self {
        let bytes = view.text(encoding, schema).len();
        Self { time, content: Content::Full(view), is_incomplete: false, bytes }
    }

    pub fn patch(edits: &[Edit], time: Timestamp) -> Self {
        let edits: Vec<_> =
            edits.iter().zip(1..).map(|(edit, number)| edit.to_node(number)).collect();
        let bytes = edits.iter().map(|edit| edit.to_xml().len()).sum();
        Self { time, content: Content::Patch(edits), is_incomplete: false, bytes }
    }

    /// An empty patch that says only that the receiver's copy has missed something (RFC 8641
    /// 3.11.1).
    pub fn incomplete_patch(time: Timestamp) -> Self {
        Self { is_incomplete: true, ..Self::patch(&[], time) }
    }

    /// Whether it is a patch, and each of its edits is one of these changes.
    pub fn has_only(&self, changes: &[Change]) -> bool {
        let Content::Patch(edits) = &self.content else { return false };
        let change = |edit: &Node| edit.value_of(YP, "operation").and_then(Change::named);
        edits.iter().filter_map(change).all(|change| changes.contains(&change))
    }

    pub fn name(&self) -> &'static str {
        match self.content {
            Content::Full(_) => FULL,
            Content::Patch(_) => CHANGES,
        }
    }

    /// Encodes it as an XML element, or as the member of a JSON object. `patches` counts the
    /// patches since the last full update.
    pub fn encode(
        self,
        id: SubscriptionId,
        patches: &mut u32,
        encoding: Encoding,
        schema: &Schema,
    ) -> String {
        let view = match self.content {
            Content::Full(view) => view,
            Content::Patch(edits) => {
                let number = std::mem::replace(patches, patches.wrapping_add(1));
                let patch = Node::new(YP, "yang-patch")
                    .with(Node::leaf(YP, "patch-id", number))
                    .with_all(edits);
                let update = Node::new(YP, CHANGES)
                    .with(Node::leaf(YP, "id", id))
                    .with(Node::new(YP, "datastore-changes").with(patch))
                    .with_all(self.is_incomplete.then(|| Node::new(YP, "incomplete-update")));
                return match encoding {
                    Encoding::Xml => update.to_xml(),
                    Encoding::Json => Writer::notification(schema, &update, None),
                };
            }
        };
        *patches = 0;
        let id = id.to_string();
        let text = view.text(encoding, schema);
        let flag = |text| if self.is_incomplete { text } else { "" };
        match encoding {
            Encoding::Xml => [
                "<push-update xmlns=\"",
                YP,
                "\"><id>",
                &id,
                "</id><datastore-contents>",
                text,
                "</datastore-contents>",
                flag("<incomplete-update/>"),
                "</push-update>",
            ]
            .concat(),
            Encoding::Json => [
                "\"ietf-yang-push:push-update\":{\"id\":",
                &id,
                ",\"datastore-contents\":",
                text,
                flag(",\"incomplete-update\":[null]"),
                "}",
            ]
            .concat(),
        }
    }
}
