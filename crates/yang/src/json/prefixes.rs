//! Values that contain prefixes. Where XML has a declared prefix, JSON has the module's name (RFC
//! 7951 6.8 and 6.11).

use crate::data::instance::{InstancePath, is_identifier, prefixes_in};
use crate::{Definition, Name, Node, Schema, Type};

/// A leaf's value as RFC 7951 has it, with no quotes and no escapes.
pub(crate) fn plain_value(schema: &Schema, definition: &Definition, leaf: &Node) -> String {
    let of = definition.value_type().filter(|_| leaf.text.contains(':'));
    let of = of.and_then(|of| of.members_for(leaf, schema).next());
    of.and_then(|of| ModuleNames::new(schema).respelled(of, leaf))
        .unwrap_or_else(|| leaf.text.clone())
}

/// Replaces namespaces and prefixes with the names of their modules.
pub(super) struct ModuleNames<'a> {
    schema: &'a Schema,
    /// Every namespace so far has had a known module.
    pub all_known: bool,
}

impl<'a> ModuleNames<'a> {
    pub fn new(schema: &'a Schema) -> Self {
        Self { schema, all_known: true }
    }

    /// The value with modules' names for prefixes, if its type has those.
    pub fn respelled(&mut self, of: &Type, leaf: &Node) -> Option<String> {
        match of {
            Type::InstanceIdentifier | Type::NodePath => json_path(leaf, self.schema),
            Type::XPath => Some(self.with_module_names(leaf)),
            Type::Identity(_) | Type::Derived(_) => leaf
                .qualified_value()
                .map(|(namespace, local)| [self.module(namespace), ":", local].concat()),
            _ => None,
        }
    }

    pub fn module<'n>(&mut self, namespace: &'n str) -> &'n str
    where
        'a: 'n,
    {
        let module = self.schema.module_name(namespace);
        self.all_known &= module.is_some();
        module.unwrap_or(namespace)
    }

    /// An expression, a path or an identity, with a module's name for each of its prefixes.
    pub fn with_module_names(&mut self, leaf: &Node) -> String {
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
            // Inside quotes, a word before a colon is a prefix only if the whole string can be an
            // identity.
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
            self.all_known &= module.is_some();
            text.extend([
                &leaf.text[done..place.start],
                module.unwrap_or(&leaf.text[place.clone()]),
            ]);
            done = place.end;
        }
        text + &leaf.text[done..]
    }
}

/// RFC 7951 6.11.
pub(super) fn json_path(leaf: &Node, schema: &Schema) -> Option<String> {
    InstancePath::of(leaf, schema).ok()?.spell(&leaf.scope, schema, false)
}
