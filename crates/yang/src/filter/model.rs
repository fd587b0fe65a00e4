//! What XPath's YANG functions (RFC 7950 section 10) learn from the schema.

use super::xpath::{Leaf, Model};
use crate::{Name, Node, Schema, Type};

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
