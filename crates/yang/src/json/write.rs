//! Trees to JSON text, on one line.

use std::rc::Rc;

use super::prefixes::{ModuleNames, json_path};
use super::text::write_string;
use super::types::JsonType;
use crate::data::instance::is_identifier;
use crate::data::resource::Resource;
use crate::schema::module::{EVENTS, HAS_PUSH, YP};
use crate::{Definition, Kind, Name, Node, Schema, Type};

/// Modules' names can make JSON thirty times as long as the XML. Past this length an event is sent
/// as its XML, which escaping makes at most six times as long, so that a collector still takes it.
const MAX_CONVERTED: usize = 128 << 20;

/// Writes trees as JSON, taking the type of each value from the schema. It is used through
/// [`Writer::object`] and [`Writer::notification`], which each return a whole text.
pub struct Writer<'a> {
    schema: &'a Schema,
    out: String,
    /// Nothing has been left out or guessed at.
    is_exact: bool,
    names: ModuleNames<'a>,
}

impl<'a> Writer<'a> {
    fn new(schema: &'a Schema) -> Self {
        Self {
            schema,
            out: String::with_capacity(256),
            is_exact: true,
            names: ModuleNames::new(schema),
        }
    }

    /// An object of `nodes`, which are children of what `parent` defines. Each member has its
    /// module's name.
    pub fn object(schema: &'a Schema, parent: &Definition, nodes: &[Rc<Node>]) -> String {
        let mut writer = Self::new(schema);
        writer.children(parent, "", nodes);
        writer.out
    }

    /// A notification as the member of an object. One that no module describes is kept as XML,
    /// inside a notification of ours; `source` is that XML, if the event was parsed from any.
    pub fn notification(schema: &'a Schema, event: &Node, source: Option<&[u8]>) -> String {
        let mut writer = Self::new(schema);
        if let Some(definition) = schema.root.child(&event.name) {
            writer.member(definition, "", [event].into_iter());
            let is_usable =
                writer.is_exact && writer.names.all_known && writer.out.len() <= MAX_CONVERTED;
            if is_usable || *event.name.namespace == *YP {
                return writer.out;
            }
        }
        let Name { namespace, local } = &event.name;
        let xml = source.map_or_else(|| event.to_xml().into(), String::from_utf8_lossy);
        let leaves = [("namespace", &**namespace), ("name", local), ("xml", &xml)];
        let opaque = Node::new(EVENTS, "opaque-event")
            .with_all(leaves.map(|(name, text)| Node::leaf(EVENTS, name, text)));
        writer.out.clear();
        writer.name(&opaque.name, "");
        writer.anydata(&opaque);
        writer.out
    }

    /// The definition of an `anydata` node's content, where RFC 8641 implies one: the datastore's
    /// root, or the parent of an edit's target.
    fn definition_within(&self, anydata: &Node, siblings: &[Rc<Node>]) -> Option<&'a Definition> {
        match (&*anydata.name.namespace, &*anydata.name.local) {
            (YP, "datastore-contents") => Some(&self.schema.root),
            (YP, "value") => {
                let target = siblings.iter().find(|each| each.name.is(YP, "target"))?;
                Some(Resource::parse(&target.text, self.schema).ok()?.parent().definition())
            }
            _ => None,
        }
    }

    fn children(&mut self, parent: &Definition, outer: &str, nodes: &[Rc<Node>]) {
        self.out.push('{');
        let mut done = Vec::new();
        for (at, node) in nodes.iter().enumerate() {
            match parent.find(&node.name) {
                Some((rank, _)) if done.contains(&rank) => {}
                Some((rank, definition)) => {
                    self.out.extend((!done.is_empty()).then_some(','));
                    if HAS_PUSH
                        && matches!(definition.kind, Kind::Anydata)
                        && let Some(inner) = self.definition_within(node, nodes)
                    {
                        self.name(&node.name, outer);
                        self.children(inner, "", &node.children);
                    } else {
                        let instances = nodes[at..].iter().filter(|each| each.name == node.name);
                        self.member(definition, outer, instances.map(Rc::as_ref));
                    }
                    done.push(rank);
                }
                None => self.is_exact = false,
            }
        }
        self.out.push('}');
    }

    fn member<'n>(
        &mut self,
        definition: &Definition,
        outer: &str,
        instances: impl Iterator<Item = &'n Node>,
    ) {
        self.name(&definition.name, outer);
        let is_list = matches!(definition.kind, Kind::List { .. } | Kind::LeafList(_));
        self.out.extend(is_list.then_some('['));
        for (index, node) in instances.enumerate() {
            self.is_exact &= node.attributes.is_empty() && (is_list || index == 0);
            self.out.extend((index > 0).then_some(','));
            match &definition.kind {
                Kind::Leaf(of) | Kind::LeafList(of) => self.value(of, node),
                Kind::Anydata => self.anydata(node),
                Kind::Container | Kind::List { .. } | Kind::Notification => {
                    self.is_exact &= node.value().is_empty();
                    self.children(definition, &definition.name.namespace, &node.children);
                }
            }
        }
        self.out.extend(is_list.then_some(']'));
    }

    /// RFC 7951 section 4. A namespace with no module stands in for the module's name.
    fn name(&mut self, name: &Name, outer: &str) {
        if *name.namespace == *outer || name.namespace.is_empty() {
            self.out.extend(["\"", &name.local, "\":"]);
        } else {
            let module = self.names.module(&name.namespace);
            write_string(&[module, ":", &name.local].concat(), &mut self.out);
            self.out.push(':');
        }
    }

    fn value(&mut self, of: &Type, leaf: &Node) {
        let schema = self.schema;
        let has_modules = |of: &&Type| {
            !matches!(of, Type::InstanceIdentifier) || json_path(leaf, schema).is_some()
        };
        let member = of.members_for(leaf, schema).find(has_modules);
        self.is_exact &= member.is_some() && leaf.children.is_empty();
        let of = member.unwrap_or(&Type::Text);
        let converted = match (of, JsonType::of(of)) {
            (
                Type::InstanceIdentifier
                | Type::NodePath
                | Type::XPath
                | Type::Identity(_)
                | Type::Derived(_),
                _,
            ) => self.names.respelled(of, leaf),
            (_, JsonType::String) => return write_string(&leaf.text, &mut self.out),
            (_, json_type) => match of.read(&leaf.name, leaf, schema) {
                Some(_) if json_type == JsonType::Empty => return self.out.push_str("[null]"),
                Some(canonical) => return self.out.push_str(&canonical.text),
                None => None,
            },
        };
        self.is_exact &= converted.is_some();
        write_string(converted.as_ref().unwrap_or(&leaf.text), &mut self.out);
    }

    /// With no schema, every value is a string, and only what is repeated is an array.
    fn anydata(&mut self, node: &Node) {
        self.is_exact &=
            node.attributes.is_empty() && (node.children.is_empty() || node.value().is_empty());
        if node.children.is_empty() && !node.text.is_empty() {
            let has_prefixes =
                node.value().starts_with('/') || node.value().splitn(2, ':').all(is_identifier);
            let text =
                if has_prefixes { self.names.with_module_names(node) } else { node.text.clone() };
            return match is_hint(node) {
                true => self.out.push_str(&text),
                false => write_string(&text, &mut self.out),
            };
        }
        let mut children: Vec<_> = node.children.iter().collect();
        children.sort_by_key(|child| &child.name);
        self.out.push('{');
        for (index, group) in children.chunk_by(|a, b| a.name == b.name).enumerate() {
            self.out.extend((index > 0).then_some(','));
            self.name(&group[0].name, &node.name.namespace);
            self.out.extend((group.len() > 1).then_some('['));
            for (index, child) in group.iter().enumerate() {
                self.out.extend((index > 0).then_some(','));
                self.anydata(child);
            }
            self.out.extend((group.len() > 1).then_some(']'));
        }
        self.out.push('}');
    }
}

/// Whether the leaf is one of RFC 8641's numeric hints. They are in an error's `anydata`, where no
/// schema says that they are numbers.
fn is_hint(leaf: &Node) -> bool {
    let is_named =
        matches!(&*leaf.name.local, "period-hint" | "kilobytes-estimate" | "kilobytes-limit");
    is_named
        && *leaf.name.namespace == *YP
        && leaf.text.parse::<u32>().is_ok_and(|number| number.to_string() == leaf.text)
}
