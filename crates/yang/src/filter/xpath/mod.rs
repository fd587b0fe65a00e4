//! XPath 1.0 with the functions of RFC 7950 section 10, over `yang::Node`. No I/O.
//!
//! There are no variables, so every fault shows at compile time. Evaluation fails only by running
//! out of steps, which bound both its time and its memory.
//!
//! The examples in RFC 8640 and RFC 8650 need three departures from the W3C text:
//! 1. A name without a prefix also matches an element at the top level, or in its parent's
//!    namespace.
//! 2. One `/` at the very end is ignored.
//! 3. A leaf that holds an identity equals any string that names that identity.

mod axes;
mod document;
mod evaluate;
mod functions;
mod lexer;
mod number;
mod outline;
mod parser;
mod required;
mod shaping;
mod syntax;
mod typed;

#[cfg(test)]
mod tests;

use std::fmt;

use self::document::Place;
use self::evaluate::{Context, Evaluator};
use self::parser::Dialect;
use self::required::Required;
use self::syntax::{Expr, Type};

use crate::text::quoted;
use crate::{Name, Node, Scope};

const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";

/// What the YANG modules know.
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

/// Why an expression was refused.
#[derive(Clone, Debug, PartialEq)]
pub struct Fault {
    /// In characters from the start of the expression, counted from 1.
    pub column: usize,
    pub message: String,
    near: String,
}

impl Fault {
    fn new(text: &str, offset: usize, message: impl Into<String>) -> Self {
        let (before, after) = text.split_at_checked(offset).unwrap_or((text, ""));
        let near = after.trim_end().chars().take(24).collect();
        Self { column: before.chars().count() + 1, message: message.into(), near }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { column, message, near } = self;
        match near.as_str() {
            "" => write!(out, "column {column}, at the end: {message}"),
            near => write!(out, "column {column}, at {}: {message}", quoted(near)),
        }
    }
}

impl std::error::Error for Fault {}

/// The steps ran out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Exhausted;

#[derive(Debug)]
pub struct XPath {
    expr: Expr,
    /// For the prefixes inside strings that name identities.
    scope: Scope,
}

impl XPath {
    pub fn compile(text: &str, scope: &Scope, model: &dyn Model) -> Result<Self, Fault> {
        let expr = parser::parse(text, scope, model, Dialect::Filter)?;
        Ok(Self { expr, scope: scope.clone() })
    }

    pub fn is_node_set(&self) -> bool {
        self.expr.result() == Type::Nodes
    }

    /// The result as a boolean. `root` is a nameless stand-in for the root node: its children are
    /// the top-level elements. `steps` counts down.
    pub fn test(&self, root: &Node, model: &dyn Model, steps: &mut u32) -> Result<bool, Exhausted> {
        Evaluator::run(root, &self.scope, model, steps, |evaluator| {
            evaluator.boolean(&self.expr, Context::at(Place::ROOT))
        })
    }

    /// Each selected element as child indices from the root, in document order. A text, attribute
    /// or namespace node selects its element, and the root is the empty list.
    pub fn select(
        &self,
        root: &Node,
        model: &dyn Model,
        steps: &mut u32,
    ) -> Result<Vec<Vec<usize>>, Exhausted> {
        Evaluator::run(root, &self.scope, model, steps, |evaluator| {
            let mut places = evaluator.nodes(&self.expr, Context::at(Place::ROOT))?;
            places.dedup_by_key(|place| place.element);
            places.iter().map(|place| evaluator.document.indices(place.element)).collect()
        })
    }

    /// Strings that each occur within one element's local name or text, in any document for which
    /// `test` is true. There may be none.
    pub fn required_text(&self) -> Vec<String> {
        Required::by(&self.expr).text
    }
}

/// The namespace of a prefix in an expression (RFC 8639, `stream-xpath-filter`).
fn resolve(prefix: &str, scope: &Scope, model: &dyn Model) -> Option<String> {
    let declared = if prefix == "xml" { Some(XML_NAMESPACE) } else { scope.resolve(prefix) };
    declared.map(str::to_owned).or_else(|| model.namespace_of(prefix))
}

/// The prefix, if there is one, and the local part.
fn split_name(name: &str) -> (Option<&str>, &str) {
    match name.split_once(':') {
        Some((prefix, local)) if !prefix.is_empty() => (Some(prefix), local),
        _ => (None, name),
    }
}
