//! A compiled expression, and the ways to evaluate it.

use super::document::Place;
use super::error::XPathError;
use super::evaluate::{Context, Evaluator};
use super::model::Model;
use super::parser::{self, Dialect};
use super::required::Required;
use super::syntax::{Expr, Type};
use crate::filter::budget::Exhausted;
use crate::{Node, Scope};

/// A compiled XPath expression.
///
/// It owns the syntax tree, with prefixes resolved and types checked, and keeps nothing between
/// evaluations. [`compile`](Self::compile) it once, then call [`test`](Self::test) or
/// [`select`](Self::select) on any number of trees, with the same [`Model`].
#[derive(Debug)]
pub struct XPath {
    pub(super) expr: Expr,
    /// For the prefixes inside strings that name identities.
    scope: Scope,
}

impl XPath {
    pub fn compile(text: &str, scope: &Scope, model: &dyn Model) -> Result<Self, XPathError> {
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
