//! Evaluates paths and operators (XPath 1.0 section 3). The steps for a string are charged where it
//! is produced, so code that then reads it once need charge no more.

use std::borrow::Cow;

use super::document::{Document, Place};
use super::model::Model;
use super::syntax::{Comparison, Expr, Operator, Start, Step};
use super::{axes, number};
use crate::filter::budget::Exhausted;
use crate::{Node, Scope};

pub(super) enum Value<'a> {
    /// In document order, without duplicates.
    Nodes(Vec<Place>),
    Boolean(bool),
    Number(f64),
    String(Cow<'a, str>),
}

#[derive(Clone, Copy)]
pub(super) struct Context {
    pub place: Place,
    pub position: usize,
    pub size: usize,
    /// Where evaluation began, for `current`.
    pub current: Place,
}

impl Context {
    pub fn at(place: Place) -> Self {
        Self { place, position: 1, size: 1, current: place }
    }
}

/// One evaluation of an expression on one document.
pub(super) struct Evaluator<'a> {
    pub document: Document<'a>,
    pub scope: &'a Scope,
    pub model: &'a dyn Model,
}

impl Value<'_> {
    fn is_true(&self) -> bool {
        match self {
            Self::Nodes(places) => !places.is_empty(),
            Self::Boolean(truth) => *truth,
            Self::Number(number) => *number != 0.0 && !number.is_nan(),
            Self::String(text) => !text.is_empty(),
        }
    }
}

impl Comparison {
    fn holds(self, left: f64, right: f64) -> bool {
        match self {
            Self::Equal => left == right,
            Self::Unequal => left != right,
            Self::Less => left < right,
            Self::AtMost => left <= right,
            Self::Greater => left > right,
            Self::AtLeast => left >= right,
        }
    }

    /// The same comparison, for when the operands change sides.
    fn mirrored(self) -> Self {
        match self {
            Self::Equal | Self::Unequal => self,
            Self::Less => Self::Greater,
            Self::AtMost => Self::AtLeast,
            Self::Greater => Self::Less,
            Self::AtLeast => Self::AtMost,
        }
    }
}

/// `Iterator::any`, for a test that takes steps.
pub(super) fn any<T>(
    items: &[T],
    mut test: impl FnMut(&T) -> Result<bool, Exhausted>,
) -> Result<bool, Exhausted> {
    items.iter().map(&mut test).find(|outcome| *outcome != Ok(false)).unwrap_or(Ok(false))
}

fn into_set(mut places: Vec<Place>) -> Vec<Place> {
    places.sort_unstable();
    places.dedup();
    places
}

impl<'a> Evaluator<'a> {
    pub fn run<T>(
        root: &'a Node,
        scope: &'a Scope,
        model: &'a dyn Model,
        steps: &mut u32,
        task: impl FnOnce(&Self) -> Result<T, Exhausted>,
    ) -> Result<T, Exhausted> {
        let evaluator = Self { document: Document::new(root, steps)?, scope, model };
        let outcome = task(&evaluator);
        *steps = evaluator.document.steps.get();
        outcome
    }

    pub fn value<'e>(&'e self, expr: &'e Expr, context: Context) -> Result<Value<'e>, Exhausted> {
        self.document.spend(1)?;
        match expr {
            Expr::Literal(text) => {
                self.document.spend(text.len() / 16).map(|()| Value::String(Cow::Borrowed(text)))
            }
            Expr::Number(number) => Ok(Value::Number(*number)),
            Expr::Chain(first, rest) => self.chain(first, rest, context),
            Expr::Signed(sign, inner) => Ok(Value::Number(sign * self.number(inner, context)?)),
            Expr::Union(parts) => self.union(parts, context).map(Value::Nodes),
            Expr::Path(start, steps) => self.path(start, steps, context).map(Value::Nodes),
            Expr::Call(function, arguments) => self.call(*function, arguments, context),
            Expr::Match(subject, pattern) => {
                self.matches(&self.string(subject, context)?, pattern).map(Value::Boolean)
            }
        }
    }

    /// Nothing, if `expr` is not a node-set.
    pub fn nodes(&self, expr: &Expr, context: Context) -> Result<Vec<Place>, Exhausted> {
        match self.value(expr, context)? {
            Value::Nodes(places) => Ok(places),
            _ => Ok(Vec::new()),
        }
    }

    pub fn boolean(&self, expr: &Expr, context: Context) -> Result<bool, Exhausted> {
        Ok(self.value(expr, context)?.is_true())
    }

    pub fn number(&self, expr: &Expr, context: Context) -> Result<f64, Exhausted> {
        self.as_number(&self.value(expr, context)?)
    }

    pub fn string<'e>(
        &'e self,
        expr: &'e Expr,
        context: Context,
    ) -> Result<Cow<'e, str>, Exhausted> {
        match self.value(expr, context)? {
            Value::Nodes(places) => {
                places.first().map_or(Ok("".into()), |&first| self.document.string(first))
            }
            Value::Boolean(truth) => Ok(if truth { "true" } else { "false" }.into()),
            Value::Number(number) => {
                let text = number::format(number);
                self.document.spend_on(&text).map(|()| text.into())
            }
            Value::String(text) => Ok(text),
        }
    }

    pub fn number_at(&self, place: Place) -> Result<f64, Exhausted> {
        Ok(number::parse(&self.document.string(place)?))
    }

    fn as_number(&self, value: &Value<'_>) -> Result<f64, Exhausted> {
        match value {
            Value::Nodes(places) => places.first().map_or(Ok(f64::NAN), |&at| self.number_at(at)),
            Value::Boolean(truth) => Ok(f64::from(*truth)),
            Value::Number(number) => Ok(*number),
            Value::String(text) => Ok(number::parse(text)),
        }
    }

    fn chain<'e>(
        &'e self,
        first: &'e Expr,
        rest: &'e [(Operator, Expr)],
        context: Context,
    ) -> Result<Value<'e>, Exhausted> {
        let mut left = self.value(first, context)?;
        for (operator, right) in rest {
            match (operator, left.is_true()) {
                (Operator::Or, true) => return Ok(Value::Boolean(true)),
                (Operator::And, false) => return Ok(Value::Boolean(false)),
                _ => left = self.apply(*operator, &left, &self.value(right, context)?)?,
            }
        }
        Ok(left)
    }

    fn apply(
        &self,
        operator: Operator,
        left: &Value<'_>,
        right: &Value<'_>,
    ) -> Result<Value<'static>, Exhausted> {
        let arithmetic: fn(f64, f64) -> f64 = match operator {
            Operator::Or | Operator::And => return Ok(Value::Boolean(right.is_true())),
            Operator::Compare(how) => return self.compare(how, left, right).map(Value::Boolean),
            Operator::Add => |left, right| left + right,
            Operator::Subtract => |left, right| left - right,
            Operator::Multiply => |left, right| left * right,
            Operator::Divide => |left, right| left / right,
            Operator::Modulo => |left, right| left % right,
        };
        Ok(Value::Number(arithmetic(self.as_number(left)?, self.as_number(right)?)))
    }

    /// Section 3.4.
    fn compare(
        &self,
        how: Comparison,
        left: &Value<'_>,
        right: &Value<'_>,
    ) -> Result<bool, Exhausted> {
        let document = &self.document;
        let equality = matches!(how, Comparison::Equal | Comparison::Unequal);
        let wanted = how == Comparison::Equal;
        let as_booleans = || Ok(how.holds(left.is_true().into(), right.is_true().into()));
        match (left, right) {
            (Value::Nodes(lefts), Value::Nodes(rights)) => any(lefts, |&left| {
                let left = document.string(left)?;
                if equality {
                    return any(rights, |&right| Ok((left == document.string(right)?) == wanted));
                }
                let left = number::parse(&left);
                any(rights, |&right| Ok(how.holds(left, self.number_at(right)?)))
            }),
            (_, Value::Nodes(_)) => self.compare(how.mirrored(), right, left),
            (Value::Nodes(_), Value::Boolean(_)) => as_booleans(),
            (Value::Nodes(places), Value::String(text)) if equality => any(places, |&place| {
                Ok((document.string(place)? == *text || self.holds_identity(place, text)?)
                    == wanted)
            }),
            (Value::Nodes(places), _) => {
                let right = self.as_number(right)?;
                any(places, |&place| Ok(how.holds(self.number_at(place)?, right)))
            }
            (Value::Boolean(_), _) | (_, Value::Boolean(_)) if equality => as_booleans(),
            (Value::String(left), Value::String(right)) if equality => {
                Ok((left == right) == wanted)
            }
            _ => Ok(how.holds(self.as_number(left)?, self.as_number(right)?)),
        }
    }

    fn union(&self, parts: &[Expr], context: Context) -> Result<Vec<Place>, Exhausted> {
        let mut places = Vec::new();
        for part in parts {
            places.append(&mut self.nodes(part, context)?);
        }
        self.document.spend(places.len())?;
        Ok(into_set(places))
    }

    fn path(
        &self,
        start: &Start,
        steps: &[Step],
        context: Context,
    ) -> Result<Vec<Place>, Exhausted> {
        // A single starting point needs no list of its own.
        let (mut origin, mut places) = match (start, steps) {
            (Start::Root, []) => return Ok(vec![Place::ROOT]),
            (Start::Root, _) => (Some(Place::ROOT), Vec::new()),
            (Start::Context, _) => (Some(context.place), Vec::new()),
            (Start::Filtered(nodes, predicates), _) => {
                let mut places = self.nodes(nodes, context)?;
                self.apply_predicates(&mut places, 0, predicates, context)?;
                (None, places)
            }
        };
        for step in steps {
            let mut found = Vec::new();
            for from in origin.take().into_iter().chain(places) {
                let start = found.len();
                axes::walk(&self.document, step, from, &mut found)?;
                self.apply_predicates(&mut found, start, &step.predicates, context)?;
            }
            places = into_set(found);
            if places.is_empty() {
                break;
            }
        }
        Ok(places)
    }

    /// Of the places from `start` on, keeps those that pass each predicate in turn.
    fn apply_predicates(
        &self,
        places: &mut Vec<Place>,
        start: usize,
        predicates: &[Expr],
        outer: Context,
    ) -> Result<(), Exhausted> {
        for predicate in predicates {
            let size = places.len() - start;
            let mut kept = start;
            if size == 0 {
                break;
            }
            for position in 1..=size {
                let place = places[start + position - 1];
                let passes =
                    match self.value(predicate, Context { place, position, size, ..outer })? {
                        Value::Number(number) => number == position as f64,
                        value => value.is_true(),
                    };
                places[kept] = place;
                kept += usize::from(passes);
            }
            places.truncate(kept);
        }
        Ok(())
    }
}
