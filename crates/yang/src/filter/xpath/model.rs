//! What XPath's YANG functions (RFC 7950 section 10) learn from the schema.

use crate::xml::declarations::XML_NAMESPACE;
use crate::{Name, Node, Schema, Scope, Type};

/// What an expression needs to know of the YANG modules. [`Schema`] implements it, and the tests
/// supply a small one of their own.
pub trait Model {
    /// Module names serve as prefixes.
    fn namespace_of(&self, module: &str) -> Option<String>;

    /// Strict derivation, or `None` if `base`'s module is not loaded. Names are a namespace and a
    /// local part.
    fn is_derived(&self, identity: (&str, &str), base: (&str, &str)) -> Option<bool>;

    /// `path` is the names from the top-level element down to the leaf. `None` if the schema does
    /// not know the node.
    fn leaf(&self, path: &[&Name], node: &Node) -> Option<Leaf<'_>>;
}

/// The type of a leaf, as far as XPath cares.
#[derive(Clone, Copy, Debug)]
pub enum Leaf<'a> {
    Identity,
    Enumeration(i32),
    Bits,
    InstanceIdentifier,
    /// A leafref. The node's text is the path, and its scope has the path's prefixes.
    Reference(&'a Node),
    Other,
}

impl Model for Schema {
    fn namespace_of(&self, module: &str) -> Option<String> {
        Schema::namespace_of(self, module)
    }

    fn is_derived(&self, identity: (&str, &str), base: (&str, &str)) -> Option<bool> {
        self.modules().any(|module| module.namespace == base.0).then(|| {
            let [identity, base] = [identity, base].map(|(of, local)| Name::copied(of, local));
            Schema::is_derived(self, &identity, &base)
        })
    }

    fn leaf(&self, path: &[&Name], node: &Node) -> Option<Leaf<'_>> {
        let definition = path.iter().try_fold(&self.root, |parent, name| parent.child(name))?;
        let of = definition.value_type();
        let member = of.and_then(|of| of.members_for(node, self).next());
        Some(match of.filter(|of| matches!(of, Type::Reference(_))).or(member) {
            Some(Type::Identity(_) | Type::Derived(_)) => Leaf::Identity,
            Some(Type::InstanceIdentifier) => Leaf::InstanceIdentifier,
            Some(Type::AccessOperations | Type::Bits(_)) => Leaf::Bits,
            Some(Type::Reference(reference)) => Leaf::Reference(&reference.0),
            Some(Type::Enumeration(names)) => {
                let found = names.iter().find(|(name, _)| **name == *node.value());
                found.map_or(Leaf::Other, |(_, value)| Leaf::Enumeration(*value))
            }
            _ => Leaf::Other,
        })
    }
}

/// The namespace of a prefix in an expression (RFC 8639, `stream-xpath-filter`).
pub(super) fn resolve(prefix: &str, scope: &Scope, model: &dyn Model) -> Option<String> {
    let declared = if prefix == "xml" { Some(XML_NAMESPACE) } else { scope.resolve(prefix) };
    declared.map(str::to_owned).or_else(|| model.namespace_of(prefix))
}

/// The prefix, if there is one, and the local part.
pub(super) fn split_name(name: &str) -> (Option<&str>, &str) {
    match name.split_once(':') {
        Some((prefix, local)) if !prefix.is_empty() => (Some(prefix), local),
        _ => (None, name),
    }
}
