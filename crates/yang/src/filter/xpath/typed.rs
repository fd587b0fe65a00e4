//! What YANG adds to XPath (RFC 7950 section 10). Events often come from modules that are not
//! loaded, so a leaf that the model does not know is taken at face value where that can be done.

use super::document::{Part, Place};
use super::evaluate::{Context, Evaluator, any};
use super::model::{Leaf, resolve, split_name};
use super::parser::{self, Dialect};
use crate::filter::budget::Exhausted;
use crate::schema::pattern::Pattern;
use crate::{Node, is_space};

/// What a question to the model is taken to cost.
const LOOKUP_STEPS: usize = 8;

impl<'a> Evaluator<'a> {
    /// The element at `place`, if it has no children.
    fn leaf_at(&self, place: Place) -> Option<&'a Node> {
        let node = self.document.node(place.element);
        let is_leaf = place.part == Part::Own && place != Place::ROOT && node.children.is_empty();
        is_leaf.then_some(node)
    }

    /// `None` for a leaf that the model does not know.
    fn type_at(&self, place: Place) -> Result<Option<Leaf<'a>>, Exhausted> {
        let Some(node) = self.leaf_at(place) else { return Ok(Some(Leaf::Other)) };
        let document = &self.document;
        let mut path: Vec<_> = document
            .ancestors_or_self(place.element)
            .map(|each| &document.node(each).name)
            .collect();
        path.reverse();
        document.spend(LOOKUP_STEPS + path.len() + node.text.len() / 16)?;
        Ok(self.model.leaf(&path, node))
    }

    /// A leaf's value as a namespace and a local part (RFC 7950 9.10.3).
    fn identity(&self, leaf: &'a Node) -> Result<Option<(&'a str, &'a str)>, Exhausted> {
        let (prefix, local) = split_name(leaf.value());
        let declared = self.document.resolve(leaf, prefix.unwrap_or(""))?;
        let namespace = declared.or(prefix.is_none().then_some(&leaf.name.namespace));
        Ok(namespace.map(|namespace| (namespace, local)))
    }

    /// The namespace of an identity that the filter names. A filter has no module of its own, so
    /// no prefix means the module of the leaf in question.
    fn namespace(&self, prefix: Option<&str>, leaf: &Node) -> Result<Option<String>, Exhausted> {
        self.document.spend(LOOKUP_STEPS)?;
        let namespace = match prefix {
            Some(prefix) => resolve(prefix, self.scope, self.model),
            None => Some(leaf.name.namespace.to_string()),
        };
        self.document.spend_on(namespace.as_deref().unwrap_or("")).map(|()| namespace)
    }

    /// Whether `place` is a leaf that holds the identity `name`, whatever prefix each uses.
    pub fn holds_identity(&self, place: Place, name: &str) -> Result<bool, Exhausted> {
        let Some(leaf) = self.leaf_at(place) else { return Ok(false) };
        self.document.spend(name.len() / 16)?;
        let (prefix, local) = split_name(name);
        let (its_prefix, its_local) = split_name(leaf.value());
        if local != its_local
            || its_prefix.is_none() && !matches!(self.type_at(place)?, Some(Leaf::Identity) | None)
        {
            return Ok(false);
        }
        let Some((namespace, _)) = self.identity(leaf)? else { return Ok(false) };
        Ok(self.namespace(prefix, leaf)?.as_deref() == Some(namespace))
    }

    pub fn any_derived(
        &self,
        places: &[Place],
        base: &str,
        or_self: bool,
    ) -> Result<bool, Exhausted> {
        let (prefix, local) = split_name(base);
        any(places, |&place| {
            self.document.spend_on(base)?;
            if matches!(self.type_at(place)?, Some(Leaf::Identity) | None)
                && let Some(leaf) = self.leaf_at(place)
                && let Some(identity) = self.identity(leaf)?
                && let Some(namespace) = self.namespace(prefix, leaf)?
            {
                let base = (namespace.as_str(), local);
                return Ok(or_self && identity == base
                    || self.model.is_derived(identity, base) == Some(true));
            }
            Ok(false)
        })
    }

    pub fn enum_value(&self, place: Place) -> Result<f64, Exhausted> {
        Ok(match self.type_at(place)? {
            Some(Leaf::Enumeration(value)) => value.into(),
            _ => f64::NAN,
        })
    }

    pub fn bit_is_set(&self, place: Place, bit: &str) -> Result<bool, Exhausted> {
        Ok(matches!(self.type_at(place)?, Some(Leaf::Bits) | None)
            && !bit.is_empty()
            && self.document.string(place)?.split(is_space).any(|each| each == bit))
    }

    pub fn deref(&self, place: Place) -> Result<Vec<Place>, Exhausted> {
        let leaf = self.document.node(place.element);
        match self.type_at(place)? {
            Some(Leaf::InstanceIdentifier) => {
                let mut targets = self.follow(leaf, place)?;
                targets.truncate(1);
                Ok(targets)
            }
            Some(Leaf::Reference(path)) => {
                let mut targets = Vec::new();
                for target in self.follow(path, place)? {
                    if self.has_value_of(target, leaf)? {
                        targets.push(target);
                    }
                }
                Ok(targets)
            }
            _ => Ok(Vec::new()),
        }
    }

    fn has_value_of(&self, target: Place, leaf: &'a Node) -> Result<bool, Exhausted> {
        let Some(other) = self.leaf_at(target) else { return Ok(false) };
        self.document.spend(1 + (leaf.text.len() + other.text.len()) / 16)?;
        if split_name(leaf.value()).1 != split_name(other.value()).1 {
            return Ok(false);
        }
        Ok(match self.type_at(target)? {
            Some(Leaf::Identity) => self.identity(leaf)? == self.identity(other)?,
            _ => leaf.value() == other.value(),
        })
    }

    /// Evaluates the path that is the text of `path`. One that is malformed leads nowhere.
    fn follow(&self, path: &Node, from: Place) -> Result<Vec<Place>, Exhausted> {
        // Each prefix in the path is replaced by a copy of its namespace.
        let longest = path.scope.bindings().map(|(_, namespace)| namespace.len()).max();
        let copies = path.text.matches(':').count().saturating_mul(longest.unwrap_or(0));
        self.document.spend(path.text.len() + path.scope.bindings().count() + copies / 16)?;
        match parser::parse(&path.text, &path.scope, self.model, Dialect::Reference) {
            Ok(expr) => self.nodes(&expr, Context::at(from)),
            Err(_) => Ok(Vec::new()),
        }
    }

    pub fn matches(&self, subject: &str, pattern: &Pattern) -> Result<bool, Exhausted> {
        self.document.spend(pattern.size() / 16)?;
        let mut steps = self.document.steps.get();
        let outcome = pattern.is_match(subject, &mut steps);
        self.document.steps.set(steps);
        outcome.ok_or(Exhausted)
    }

    /// `re-match` with a pattern that is computed during evaluation. One that does not compile
    /// matches nothing.
    pub fn matches_text(&self, subject: &str, pattern: &str) -> Result<bool, Exhausted> {
        self.document.spend(pattern.len())?;
        let pattern = Pattern::compile(pattern);
        self.document.spend(pattern.as_ref().map_or(Pattern::MAX_SIZE / 16, Pattern::size))?;
        pattern.map_or(Ok(false), |pattern| self.matches(subject, &pattern))
    }
}
