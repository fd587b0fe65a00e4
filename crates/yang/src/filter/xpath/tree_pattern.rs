//! Derives from an expression the tree pattern that a document must fit for it to be true.

use super::expression::XPath;
use super::syntax::{Axis, Comparison, Expr, Operator, Start, Step, Test};
use crate::filter::tree_pattern::{Namespace, TreePattern};

/// Patterns are walked by recursion, so their depth is bounded.
const MAX_DEPTH: usize = 16;

impl XPath {
    /// The pattern that a document must fit, and whether fitting it is enough to make the
    /// expression true.
    pub(in crate::filter) fn tree_pattern(&self) -> (TreePattern, bool) {
        let mut root = TreePattern::default();
        let is_exact = require(&self.expr, &mut root, 0);
        (root, is_exact)
    }
}

/// Adds what follows from `expr` being true at `pattern`. Returns whether the converse holds too.
fn require(expr: &Expr, pattern: &mut TreePattern, depth: usize) -> bool {
    let Expr::Chain(first, rest) = expr else { return path(expr, None, pattern, depth) };
    match (&**first, rest.as_slice()) {
        (_, [(Operator::And, _), ..]) => {
            let operands = rest.iter().map(|(_, each)| each).chain([&**first]);
            operands.filter(|each| !require(each, pattern, depth)).count() == 0
        }
        (nodes, [(Operator::Compare(Comparison::Equal), Expr::Literal(value))])
        | (Expr::Literal(value), [(Operator::Compare(Comparison::Equal), nodes)]) => {
            path(nodes, Some(value), pattern, depth)
        }
        _ => false,
    }
}

fn path(expr: &Expr, value: Option<&str>, pattern: &mut TreePattern, depth: usize) -> bool {
    match (expr, depth) {
        (Expr::Path(Start::Context, steps), _) | (Expr::Path(Start::Root, steps), 0) => {
            follow(steps, value, pattern, depth)
        }
        _ => false,
    }
}

fn follow(steps: &[Step], value: Option<&str>, pattern: &mut TreePattern, depth: usize) -> bool {
    match steps {
        [] | [Step { axis: Axis::Itself, test: Test::Node, .. }]
            if depth > 0 && steps.iter().all(|step| step.predicates.is_empty()) =>
        {
            pattern.values.extend(value.map(Into::into));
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
            let mut child =
                TreePattern { namespace, local: local.clone(), ..TreePattern::default() };
            let inexact =
                predicates.iter().filter(|each| !require(each, &mut child, depth + 1)).count();
            let is_exact = follow(rest, value, &mut child, depth + 1) && inexact == 0;
            pattern.children.push(child);
            is_exact
        }
        _ => false,
    }
}
