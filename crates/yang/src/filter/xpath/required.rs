//! Finds strings that a document must contain for an expression to be true, so that most records
//! can be turned down without being parsed. When in doubt, it requires nothing.

use super::model::split_name;
use super::syntax::{Axis, Comparison, Expr, Function, Operator, Start, Step, Test, Type};

#[derive(Default)]
pub(super) struct Required {
    /// Each lies within one name or one text node.
    pub text: Vec<String>,
}

impl Required {
    pub fn by(expr: &Expr) -> Self {
        let mut required = Self::default();
        required.truth(expr);
        required
    }

    /// Adds what follows from `expr` being true, in any context.
    fn truth(&mut self, expr: &Expr) {
        match expr {
            Expr::Path(start, steps) => self.path(start, steps),
            Expr::Union(parts) => self.one_of(parts.iter()),
            Expr::Chain(first, rest) => {
                let operands = [&**first].into_iter().chain(rest.iter().map(|(_, each)| each));
                match rest.as_slice() {
                    [(Operator::And, _), ..] => {
                        for each in operands {
                            self.truth(each);
                        }
                    }
                    [(Operator::Or, _), ..] => self.one_of(operands),
                    [(Operator::Compare(how), second)] => {
                        self.comparison(*how, first, second);
                        self.comparison(*how, second, first);
                    }
                    _ => {}
                }
            }
            Expr::Call(function, arguments) => match (function, arguments.as_slice()) {
                (Function::Contains | Function::StartsWith, [nodes, Expr::Literal(part)])
                    if nodes.result() == Type::Nodes && !part.is_empty() =>
                {
                    self.truth(nodes);
                    self.value(nodes, part);
                }
                (
                    Function::Boolean
                    | Function::DerivedFrom
                    | Function::DerivedFromOrSelf
                    | Function::BitIsSet,
                    [first, ..],
                ) => self.truth(first),
                _ => {}
            },
            _ => {}
        }
    }

    fn path(&mut self, start: &Start, steps: &[Step]) {
        if let Start::Filtered(nodes, predicates) = start {
            self.truth(nodes);
            for predicate in predicates.iter() {
                self.truth(predicate);
            }
        }
        for step in steps {
            if let Test::Name { local: Some(local), .. } = &step.test
                && !matches!(step.axis, Axis::Attribute | Axis::Namespace)
            {
                add(&mut self.text, local);
            }
            for predicate in step.predicates.iter() {
                self.truth(predicate);
            }
        }
    }

    /// Adds what all the alternatives have in common.
    fn one_of<'a>(&mut self, alternatives: impl Iterator<Item = &'a Expr>) {
        let common = alternatives.map(Self::by).reduce(|mut common, next| {
            common.text.retain(|each| next.text.contains(each));

            common
        });
        for each in common.unwrap_or_default().text.iter() {
            add(&mut self.text, each);
        }
    }

    fn comparison(&mut self, how: Comparison, nodes: &Expr, other: &Expr) {
        // Only a comparison with a boolean can hold for an empty node-set.
        if nodes.result() != Type::Nodes || other.result() == Type::Boolean {
            return;
        }
        self.truth(nodes);
        if let (Comparison::Equal, Expr::Literal(literal)) = (how, other) {
            // The document may name an identity with another prefix.
            self.value(nodes, split_name(literal).1);
        }
    }

    /// Adds that `part` is in the string-value of one of `nodes`. An element's may run across
    /// leaves, as in `<a><b>x</b><c>y</c></a>`, which passes `a = 'xy'`.
    fn value(&mut self, nodes: &Expr, part: &str) {
        let Expr::Path(_, steps) = nodes else { return };
        if let Some(step) = steps.last()
            && matches!(step.test, Test::Text)
            && !matches!(step.axis, Axis::Attribute | Axis::Namespace)
        {
            add(&mut self.text, part);
        }
    }
}

fn add(list: &mut Vec<String>, text: &str) {
    if !text.is_empty() && !list.iter().any(|each| each == text) {
        list.push(text.to_owned());
    }
}
