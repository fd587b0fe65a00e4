//! JSON to trees. That needs only the modules' names; what a value means is judged later, as it is
//! for XML.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::{Json, Shape};
use crate::data::conform::Misfit;
use crate::data::instance::{is_identifier, prefixes_in};
use crate::data::tree::Attribute;
use crate::schema::module::UNLOADED_PREFIX;
use crate::text::quoted;
use crate::xml::characters::is_uri_byte;
use crate::xml::scanner::MAX_NAME;
use crate::{Atom, Definition, Kind, Name, Node, Schema, Scope, Type};

/// The nodes that an object's members stand for. A name with no module is in `namespace`.
pub fn to_nodes(object: &Json, namespace: &Atom, schema: &Schema) -> Result<Vec<Rc<Node>>, String> {
    let Json::Object(members) = object else { return Err("expected a JSON object".into()) };
    let mut nodes = Vec::<Rc<Node>>::new();
    for (member, value) in members.iter().filter(|(member, _)| !member.starts_with('@')) {
        let name = name_of(member, namespace, schema)?;
        let instances =
            if let Json::Array(items) = value { items } else { std::slice::from_ref(value) };
        for instance in instances {
            nodes.push(to_node(&name, instance, schema)?.into());
        }
    }
    // RFC 7952 5.2.3.
    for (member, metadata) in
        members.iter().filter(|(member, _)| member.starts_with('@') && member != "@")
    {
        let name = name_of(&member[1..], namespace, schema)?;
        let leaf = nodes.iter_mut().find(|node| node.name == name);
        let leaf =
            leaf.ok_or_else(|| format!("{} is about a member that is not there", quoted(member)))?;
        annotate(Rc::make_mut(leaf), metadata, schema)?;
    }
    Ok(nodes)
}

fn name_of(member: &str, outer: &Atom, schema: &Schema) -> Result<Name, String> {
    // RFC 8650's example of a subtree filter has the slash.
    let (module, local) = member.trim_start_matches('/').rsplit_once(':').unzip();
    let local = local.unwrap_or(member);
    let namespace = match module {
        _ if member.len() > 2 * MAX_NAME => {
            return Err(format!("{} is too long for a name", quoted(member)));
        }
        _ if !is_identifier(local) => {
            return Err(format!("{} is not a node's name", quoted(member)));
        }
        None if outer.is_empty() => {
            return Err(format!("{} needs its module's name before it", quoted(member)));
        }
        None => outer.clone(),
        Some(module) if is_identifier(module) && module.len() <= MAX_NAME => schema
            .namespace_of(module)
            .unwrap_or_else(|| format!("{UNLOADED_PREFIX}{module}"))
            .as_str()
            .into(),
        // What the writer makes of a namespace whose module it does not know.
        Some(uri)
            if uri.contains(':')
                && !uri.contains("www.w3.org/")
                && uri.bytes().all(is_uri_byte) =>
        {
            uri.into()
        }
        Some(_) => return Err(format!("{} is not a node's name", quoted(member))),
    };
    Ok(Name { namespace, local: local.into() })
}

fn to_node(name: &Name, value: &Json, schema: &Schema) -> Result<Node, String> {
    let text = match value {
        Json::Object(members) => {
            let mut node = Node {
                children: to_nodes(value, &name.namespace, schema)?,
                ..Node::named(name.clone())
            };
            let metadata = members.iter().find(|(member, _)| member == "@");
            metadata
                .into_iter()
                .try_for_each(|(_, metadata)| annotate(&mut node, metadata, schema))?;
            return Ok(node);
        }
        Json::Array(items) if *items == [Json::Null] => "",
        Json::Array(_) => return Err(format!("{name} has an array within an array")),
        Json::Null => "",
        Json::Boolean(value) => ["false", "true"][usize::from(*value)],
        Json::Number(text) | Json::String(text) => text,
    };
    Ok(leaf_of(name, text, schema))
}

/// A leaf whose value has modules' names for prefixes. An identity with none is of the leaf's own
/// module (RFC 7951 6.8).
pub fn leaf_of(name: &Name, text: &str, schema: &Schema) -> Node {
    let leaf = schema.with_prefixes(name, text, &Scope::default());
    Node { scope: leaf.scope.clone().with(Atom::Static(""), name.namespace.clone()), ..leaf }
}

/// An event's paths may lead into modules that are not loaded. Gives those the made-up namespace.
pub fn declare_unloaded(node: &mut Rc<Node>) {
    let node = Rc::make_mut(node);
    node.children.iter_mut().for_each(declare_unloaded);
    let path = if node.text.starts_with('/') { &node.text } else { "" };
    for module in prefixes_in(path).map(|place| &path[place]).take(16) {
        if node.scope.resolve(module).is_none()
            && is_identifier(module)
            && module.len() <= MAX_NAME
            && !module.starts_with("xml")
        {
            node.scope = node
                .scope
                .clone()
                .with(module.into(), format!("{UNLOADED_PREFIX}{module}").as_str().into());
        }
    }
}

fn annotate(node: &mut Node, metadata: &Json, schema: &Schema) -> Result<(), String> {
    for annotation in to_nodes(metadata, &Atom::Static(""), schema)? {
        if node.attributes.len() == 16
            || node.attributes.iter().any(|each| each.name == annotation.name)
        {
            return Err(format!("{} has too many annotations, or one of them twice", node.name));
        }
        let prefix = Atom::from(format!("a{}", node.attributes.len()).as_str());
        node.scope = node.scope.clone().with(prefix.clone(), annotation.name.namespace.clone());
        node.attributes.push(Attribute {
            prefix,
            name: annotation.name.clone(),
            value: annotation.text.clone(),
        });
    }
    Ok(())
}

/// Holds an event's JSON types against its module, which the tree cannot show.
pub struct Shapes<'a> {
    schema: &'a Schema,
    /// Whether the JSON can be made again from the XML.
    pub survives_xml: bool,
}

impl<'a> Shapes<'a> {
    /// `event` is an object whose one member has been through `Schema::conform`.
    pub fn check(event: &Json, schema: &'a Schema) -> Result<Self, Misfit> {
        let mut shapes = Self { schema, survives_xml: true };
        shapes.members(&schema.root, event).map(|()| shapes)
    }

    fn members(&mut self, parent: &Definition, object: &Json) -> Result<(), Misfit> {
        let Json::Object(members) = object else {
            return Err(String::from("it must be a JSON object").into());
        };
        let mut seen = BTreeSet::new();
        for (member, value) in members {
            let name = name_of(member, &parent.name.namespace, self.schema)?;
            if !seen.insert(name.clone()) {
                return Err(format!("{name} is given twice").into());
            }
            let Some(definition) = parent.child(&name) else { continue };
            let checked = match (&definition.kind, value) {
                (Kind::List { .. }, Json::Array(items)) => {
                    items.iter().try_for_each(|item| self.members(definition, item))
                }
                (Kind::LeafList(of), Json::Array(items)) => {
                    items.iter().try_for_each(|item| self.value(&name, of, item))
                }
                (Kind::List { .. } | Kind::LeafList(_), _) => {
                    Err(String::from("it must be a JSON array, even with one entry").into())
                }
                (Kind::Container | Kind::Notification, _) => self.members(definition, value),
                (Kind::Leaf(of), _) => self.value(&name, of, value),
                (Kind::Anydata, _) => {
                    self.survives_xml = false;
                    Ok(())
                }
            };
            checked.map_err(|misfit| misfit.within(&name, String::new()))?;
        }
        Ok(())
    }

    fn value(&mut self, name: &Name, of: &Type, value: &Json) -> Result<(), Misfit> {
        let given = match value {
            Json::Number(_) => Some(Shape::Number),
            Json::Boolean(_) => Some(Shape::Boolean),
            Json::String(_) => Some(Shape::String),
            Json::Array(items) if *items == [Json::Null] => Some(Shape::Empty),
            Json::Array(_) => return Err(String::from("it must be one value, not an array").into()),
            Json::Null | Json::Object(_) => None,
        };
        let leaf = to_node(name, value, self.schema)?;
        let shapes: Vec<_> = of.members_for(&leaf, self.schema).map(Shape::of).collect();
        // RFC 7951 6.10: in a union, the JSON type has a say in which member is meant.
        self.survives_xml &= shapes.first() == given.as_ref();
        if shapes.iter().any(|shape| Some(*shape) == given) {
            return Ok(());
        }
        let expected = match shapes.first() {
            Some(Shape::Number) => "a JSON number",
            Some(Shape::Boolean) => "true or false, without quotes",
            Some(Shape::Empty) => "[null]",
            Some(Shape::String) | None => "a JSON string",
        };
        Err(format!("it must be {expected} (RFC 7951 section 6)").into())
    }
}
