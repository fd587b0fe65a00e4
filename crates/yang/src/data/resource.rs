//! The paths of data resources (RFC 8040 3.5.3), which are also the targets of a YANG Patch.

use std::rc::Rc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::json::{leaf_of, plain_value};
use crate::text::quoted;
use crate::xml::characters::is_legal;
use crate::{Definition, Kind, Name, Node, Schema};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Why a path leads nowhere.
#[derive(Debug)]
pub enum BadPath {
    Unknown(String),
    Malformed(String),
}

/// One segment of a path, resolved against the schema.
#[derive(Clone)]
pub struct Step<'a> {
    pub definition: &'a Definition,
    /// A list's keys, or a leaf-list's value. `None` if the path gives none.
    pub keys: Option<Vec<Node>>,
}

/// A path that has been resolved against the schema. With no steps, it is the datastore.
#[derive(Clone)]
pub struct Resource<'a> {
    pub schema: &'a Schema,
    pub steps: Vec<Step<'a>>,
}

impl<'a> Resource<'a> {
    /// `path` is what follows `/restconf/data`.
    pub fn parse(path: &str, schema: &'a Schema) -> Result<Self, BadPath> {
        let mut resource = Self { schema, steps: Vec::new() };
        for segment in path.split('/').filter(|segment| !segment.is_empty()) {
            resource.check_is_one()?;
            let (identifier, values) = segment
                .split_once('=')
                .map_or((segment, None), |(name, values)| (name, Some(values)));
            let definition = child_of(resource.definition(), &decode(identifier)?, schema)
                .map_err(BadPath::Unknown)?;
            let keys = values.map(|values| read_keys(definition, values, schema)).transpose()?;
            resource.steps.push(Step { definition, keys });
        }
        Ok(resource)
    }

    pub fn definition(&self) -> &'a Definition {
        self.steps.last().map_or(&self.schema.root, |step| step.definition)
    }

    /// Refuses a list or a leaf-list as a whole.
    pub fn check_is_one(&self) -> Result<(), BadPath> {
        match self.steps.last() {
            Some(Step { definition, keys: None })
                if matches!(definition.kind, Kind::List { .. } | Kind::LeafList(_)) =>
            {
                let local = &*definition.name.local;
                Err(BadPath::Malformed(format!(
                    "{local} is a list; name one entry, as in {local}=KEY"
                )))
            }
            _ => Ok(()),
        }
    }

    pub fn parent(&self) -> Self {
        Self {
            schema: self.schema,
            steps: self.steps.split_last().map_or(&[][..], |(_, outer)| outer).into(),
        }
    }

    /// The instances in the tree of `root`. A non-presence container counts as existing whenever
    /// its parent does.
    pub fn find(&self, root: &Rc<Node>) -> Vec<Rc<Node>> {
        self.steps.iter().fold(vec![root.clone()], |outer, step| {
            let children = outer.iter().flat_map(|node| &node.children);
            let found: Vec<_> = children.filter(|child| step.matches(child)).cloned().collect();
            let is_implied =
                found.is_empty() && !outer.is_empty() && step.definition.is_structure();
            if is_implied { vec![step.blank().into()] } else { found }
        })
    }

    /// A root that holds `node` in this resource, with the keys on the way.
    pub fn enclose(&self, node: Node) -> Node {
        Node::new("", "")
            .with(self.steps.iter().rfold(node, |inner, step| step.blank().with(inner)))
    }

    /// What follows `/restconf/data`.
    pub fn to_path(&self) -> String {
        let mut path = String::new();
        let mut outer = "";
        for step in &self.steps {
            step.write(outer, self.schema, &mut path);
            outer = &step.definition.name.namespace;
        }
        path
    }
}

impl<'a> Step<'a> {
    /// The step that names `node`, as far as that has its keys.
    pub fn naming(definition: &'a Definition, node: &Node, schema: &Schema) -> Self {
        let keys = key_leaves(definition)
            .iter()
            .map(|key| Some(canonical(key, key_in(node, key)?, schema)));
        Self { definition, keys: keys.collect::<Option<Vec<_>>>().filter(|keys| !keys.is_empty()) }
    }

    /// Adds the step to the path of a node in the namespace `outer`.
    pub fn write(&self, outer: &str, schema: &Schema, path: &mut String) {
        let Name { namespace, local } = &self.definition.name;
        let module = schema.module_name(namespace).filter(|_| **namespace != *outer);
        path.extend(["/", module.unwrap_or(""), module.map_or("", |_| ":"), local]);
        let keys = key_leaves(self.definition).iter().zip(self.keys.iter().flatten());
        for (index, (definition, key)) in keys.enumerate() {
            path.push(if index == 0 { '=' } else { ',' });
            path.extend(utf8_percent_encode(&plain_value(schema, definition, key), RESERVED));
        }
    }

    pub fn matches(&self, node: &Node) -> bool {
        let holds = |(key, wanted): (&Definition, &Node)| {
            key_in(node, key).is_some_and(|held| {
                held.text == wanted.text
                    || held
                        .qualified_value()
                        .is_some_and(|name| wanted.qualified_value() == Some(name))
            })
        };
        node.name == self.definition.name
            && key_leaves(self.definition).iter().zip(self.keys.iter().flatten()).all(holds)
    }

    /// An instance that holds only its keys.
    pub fn blank(&self) -> Node {
        match (&self.definition.kind, self.keys.as_deref()) {
            (Kind::LeafList(_), Some([value])) => value.clone(),
            (_, keys) => Node::named(self.definition.name.clone())
                .with_all(keys.unwrap_or_default().to_vec()),
        }
    }
}

/// The child that `module:name`, or `name` in the parent's module, stands for.
pub fn child_of<'a>(
    parent: &'a Definition,
    identifier: &str,
    schema: &Schema,
) -> Result<&'a Definition, String> {
    let (module, local) = identifier
        .split_once(':')
        .map_or((None, identifier), |(module, local)| (Some(module), local));
    let namespace = module
        .map_or(Some(parent.name.namespace.to_string()), |module| schema.namespace_of(module));
    let mut namesakes = parent
        .children
        .iter()
        .filter(|child| *child.name.local == *local && !child.is_notification());
    namesakes.clone().find(|child| Some(&*child.name.namespace) == namespace.as_deref()).ok_or_else(
        || {
            let module = namesakes.find_map(|child| schema.module_name(&child.name.namespace));
            let hint = module.map(|module| format!("; write {module}:{local}")).unwrap_or_default();
            format!("there is no node {} here{hint}", quoted(identifier))
        },
    )
}

fn key_leaves(definition: &Definition) -> &[Definition] {
    if let Kind::LeafList(_) = definition.kind {
        std::slice::from_ref(definition)
    } else {
        definition.keys()
    }
}

fn key_in<'n>(entry: &'n Node, key: &Definition) -> Option<&'n Node> {
    if let Kind::LeafList(_) = key.kind {
        Some(entry)
    } else {
        entry.child(&key.name.namespace, &key.name.local)
    }
}

/// A key in canonical form. An invalid value is kept as it is: it matches nothing, and an edit
/// refuses it later.
fn canonical(key: &Definition, given: &Node, schema: &Schema) -> Node {
    key.value_type()
        .and_then(|of| of.canonical(&key.name, given, schema).ok())
        .unwrap_or_else(|| given.clone())
}

fn read_keys(definition: &Definition, values: &str, schema: &Schema) -> Result<Vec<Node>, BadPath> {
    let keys = key_leaves(definition);
    let count = values.split(',').count();
    if keys.len() != count {
        return Err(BadPath::Malformed(format!(
            "{} has {} keys, and the path gives {count}",
            definition.name,
            keys.len()
        )));
    }
    let read = |(key, value): (&Definition, &str)| {
        Ok(canonical(key, &leaf_of(&key.name, &decode(value)?, schema), schema))
    };
    keys.iter().zip(values.split(',')).map(read).collect()
}

/// Undoes percent-encoding, and refuses characters that XML cannot hold.
pub fn decode(text: &str) -> Result<String, BadPath> {
    let decoded = percent_decode_str(text).decode_utf8().ok();
    let decoded = decoded.filter(|text| text.chars().all(is_legal)).map(Into::into);
    decoded
        .ok_or_else(|| BadPath::Malformed(format!("{} is not percent-encoded text", quoted(text))))
}
