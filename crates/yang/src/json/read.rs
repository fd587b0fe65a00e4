//! JSON to trees. This step needs only the modules' names. Values are checked against their types
//! later, as they are for XML.

use std::rc::Rc;

use super::text::Json;
use crate::data::instance::{is_identifier, prefixes_in};
use crate::data::tree::Attribute;
use crate::schema::module::UNLOADED_PREFIX;
use crate::text::quoted;
use crate::xml::characters::is_uri_byte;
use crate::xml::limits::MAX_NAME;
use crate::{Atom, Name, Node, Schema, Scope};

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

pub(super) fn name_of(member: &str, outer: &Atom, schema: &Schema) -> Result<Name, String> {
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
        // Our writer puts the namespace here when it does not know the module's name.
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

pub(super) fn to_node(name: &Name, value: &Json, schema: &Schema) -> Result<Node, String> {
    let text = match value {
        Json::Object(members) => {
            let mut node = Node {
                children: to_nodes(value, &name.namespace, schema)?,
                ..Node::named(name.clone())
            };
            if let Some((_, metadata)) = members.iter().find(|(member, _)| member == "@") {
                annotate(&mut node, metadata, schema)?;
            }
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

/// Declares a made-up namespace for each module that a path in the event names, and that is not
/// loaded.
pub fn declare_unloaded(node: &mut Rc<Node>) {
    let node = Rc::make_mut(node);
    for child in &mut node.children {
        declare_unloaded(child);
    }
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
