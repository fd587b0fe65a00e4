//! Trees to JSON text, on one line.

use std::rc::Rc;

use super::{Shape, write_string};
use crate::data::instance::{InstancePath, is_identifier, prefixes_in};
use crate::data::resource::Resource;
use crate::schema::module::{EVENTS, HAS_PUSH, YP};
use crate::{Definition, Kind, Name, Node, Schema, Type};

/// Modules' names can make JSON thirty times as long as the XML. Past this length an event is sent
/// as its XML, which escaping makes at most six times as long, so that a collector still takes it.
const MAX_CONVERTED: usize = 128 << 20;

pub struct Writer<'a> {
    schema: &'a Schema,
    out: String,
    /// Nothing has been left out or guessed at.
    is_exact: bool,
}

impl<'a> Writer<'a> {
    fn new(schema: &'a Schema) -> Self {
        Self { schema, out: String::with_capacity(256), is_exact: true }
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
            let is_usable = writer.is_exact && writer.out.len() <= MAX_CONVERTED;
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

    /// A leaf's value as RFC 7951 has it, with no quotes and no escapes.
    pub fn plain(schema: &'a Schema, definition: &Definition, leaf: &Node) -> String {
        let of = definition.value_type().filter(|_| leaf.text.contains(':'));
        let of = of.and_then(|of| of.members_for(leaf, schema).next());
        of.and_then(|of| Self::new(schema).respelled(of, leaf)).unwrap_or_else(|| leaf.text.clone())
    }

    /// The value with modules' names for prefixes, if its type has those.
    fn respelled(&mut self, of: &Type, leaf: &Node) -> Option<String> {
        match of {
            Type::InstanceIdentifier | Type::NodePath => json_path(leaf, self.schema),
            Type::XPath => Some(self.with_module_names(leaf)),
            Type::Identity(_) | Type::Derived(_) => leaf
                .qualified_value()
                .map(|(namespace, local)| [self.module(namespace), ":", local].concat()),
            _ => None,
        }
    }

    /// What RFC 8641 calls `anydata` has a schema: the datastore's, or that of an edit's target.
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
            let module = self.module(&name.namespace);
            write_string(&[module, ":", &name.local].concat(), &mut self.out);
            self.out.push(':');
        }
    }

    fn module<'n>(&mut self, namespace: &'n str) -> &'n str
    where
        'a: 'n,
    {
        let module = self.schema.module_name(namespace);
        self.is_exact &= module.is_some();
        module.unwrap_or(namespace)
    }

    fn value(&mut self, of: &Type, leaf: &Node) {
        let schema = self.schema;
        let has_modules = |of: &&Type| {
            !matches!(of, Type::InstanceIdentifier) || json_path(leaf, schema).is_some()
        };
        let member = of.members_for(leaf, schema).find(has_modules);
        self.is_exact &= member.is_some() && leaf.children.is_empty();
        let of = member.unwrap_or(&Type::Text);
        let converted = match (of, Shape::of(of)) {
            (
                Type::InstanceIdentifier
                | Type::NodePath
                | Type::XPath
                | Type::Identity(_)
                | Type::Derived(_),
                _,
            ) => self.respelled(of, leaf),
            (_, Shape::String) => return write_string(&leaf.text, &mut self.out),
            (_, shape) => match of.read(&leaf.name, leaf, schema) {
                Some(_) if shape == Shape::Empty => return self.out.push_str("[null]"),
                Some(canonical) => return self.out.push_str(&canonical.text),
                None => None,
            },
        };
        self.is_exact &= converted.is_some();
        write_string(converted.as_ref().unwrap_or(&leaf.text), &mut self.out);
    }

    /// An expression, a path or an identity, with a module's name for each of its prefixes.
    fn with_module_names(&mut self, leaf: &Node) -> String {
        let mut text = String::new();
        let mut done = 0;
        let mut scanned = 0;
        let mut quote = None;
        for place in prefixes_in(&leaf.text) {
            for c in leaf.text[std::mem::replace(&mut scanned, place.end)..place.start].chars() {
                quote = if quote.is_none() {
                    Some(c).filter(|c| "'\"".contains(*c))
                } else {
                    quote.filter(|open| *open != c)
                };
            }
            let Some(namespace) = leaf.scope.resolve(&leaf.text[place.clone()]) else { continue };
            // A string has a prefix only if all of it can be an identity.
            let is_identity = |quote| {
                let local = leaf.text[place.end + 1..].split(quote).next().unwrap_or("");
                let is_known =
                    || self.schema.identities.contains_key(&Name::copied(namespace, local));
                let is_loaded =
                    self.schema.module(namespace).is_some_and(|module| module.has_all_events);
                leaf.text[..place.start].ends_with(quote)
                    && is_identifier(local)
                    && (!is_loaded || is_known())
            };
            if !quote.is_none_or(is_identity) {
                continue;
            }
            let module = self.schema.module_name(namespace);
            self.is_exact &= module.is_some();
            text.extend([
                &leaf.text[done..place.start],
                module.unwrap_or(&leaf.text[place.clone()]),
            ]);
            done = place.end;
        }
        text + &leaf.text[done..]
    }

    /// With no schema, every value is a string, and only what is repeated is an array.
    fn anydata(&mut self, node: &Node) {
        self.is_exact &=
            node.attributes.is_empty() && (node.children.is_empty() || node.value().is_empty());
        if node.children.is_empty() && !node.text.is_empty() {
            let has_prefixes =
                node.value().starts_with('/') || node.value().splitn(2, ':').all(is_identifier);
            let text = if has_prefixes { self.with_module_names(node) } else { node.text.clone() };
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

/// The numbers among RFC 8641's hints, which stand in the `anydata` of an error.
fn is_hint(leaf: &Node) -> bool {
    let is_named =
        matches!(&*leaf.name.local, "period-hint" | "kilobytes-estimate" | "kilobytes-limit");
    is_named
        && *leaf.name.namespace == *YP
        && leaf.text.parse::<u32>().is_ok_and(|number| number.to_string() == leaf.text)
}

/// RFC 7951 6.11.
fn json_path(leaf: &Node, schema: &Schema) -> Option<String> {
    InstancePath::of(leaf, schema).ok()?.spell(&leaf.scope, schema, false)
}
