//! The shape that a document must have for an expression to be true.

use super::XPath;
use super::axes::Axis;
use super::syntax::{Comparison, Expr, Operator, Start, Step, Test};
use crate::filter::shape::{Namespace, Shape};

/// Shapes are walked by recursion.
const MAX_DEPTH: usize = 16;

impl XPath {
    /// With whether that is all that it asks.
    pub(in crate::filter) fn shape(&self) -> (Shape, bool) {
        let mut root = Shape::default();
        let is_exact = require(&self.expr, &mut root, 0);
        (root, is_exact)
    }
}

/// Adds what follows from `expr` being true at `shape`. Returns whether the converse holds too.
fn require(expr: &Expr, shape: &mut Shape, depth: usize) -> bool {
    let Expr::Chain(first, rest) = expr else { return path(expr, None, shape, depth) };
    match (&**first, rest.as_slice()) {
        (_, [(Operator::And, _), ..]) => {
            let operands = rest.iter().map(|(_, each)| each).chain([&**first]);
            operands.filter(|each| !require(each, shape, depth)).count() == 0
        }
        (nodes, [(Operator::Compare(Comparison::Equal), Expr::Literal(value))])
        | (Expr::Literal(value), [(Operator::Compare(Comparison::Equal), nodes)]) => {
            path(nodes, Some(value), shape, depth)
        }
        _ => false,
    }
}

fn path(expr: &Expr, value: Option<&str>, shape: &mut Shape, depth: usize) -> bool {
    match (expr, depth) {
        (Expr::Path(Start::Context, steps), _) | (Expr::Path(Start::Root, steps), 0) => {
            follow(steps, value, shape, depth)
        }
        _ => false,
    }
}

fn follow(steps: &[Step], value: Option<&str>, shape: &mut Shape, depth: usize) -> bool {
    match steps {
        [] | [Step { axis: Axis::Itself, test: Test::Node, .. }]
            if depth > 0 && steps.iter().all(|step| step.predicates.is_empty()) =>
        {
            shape.values.extend(value.map(Into::into));
            true
        }
        [
            Step {
                axis: Axis::Child,
                test: Test::Name { namespace, local: Some(local) },
                predicates,
            },
            rest @ ..,
        ] if depth < MAX_DEPTH => {
            let implied = if depth == 0 { Namespace::Any } else { Namespace::Inherited };
            let namespace = namespace.clone().map_or(implied, Namespace::Is);
            let mut child = Shape { namespace, local: local.clone(), ..Shape::default() };
            let inexact =
                predicates.iter().filter(|each| !require(each, &mut child, depth + 1)).count();
            let is_exact = follow(rest, value, &mut child, depth + 1) && inexact == 0;
            shape.children.push(child);
            is_exact
        }
        _ => false,
    }
}
