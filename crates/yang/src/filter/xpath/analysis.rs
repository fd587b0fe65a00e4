//! Following an expression through the schema instead of a tree, as if every predicate held.

use super::expression::XPath;
use super::syntax::{Axis, Expr, Function, Start, Step, Test, Type};
use crate::filter::reach::{Analysis, Trail, is_meaningful};
use crate::{Definition, Kind};

/// After this many nodes have been looked at, the expression counts as reaching anything.
const MAX_VISITS: usize = 200_000;

type Trails<'a> = Vec<Trail<'a>>;

impl XPath {
    /// What the expression can select and test. `None` if that cannot be told from the schema.
    pub(in crate::filter) fn analyse<'a>(&self, root: &'a Definition) -> Option<Analysis<'a>> {
        let mut walk =
            Walk { root, found: Analysis::default(), visits: MAX_VISITS, has_left_context: false };
        let selected = walk.nodes(&self.expr, &[Vec::new()])?;
        walk.found.selected.extend(selected);
        for trail in walk.found.selected.clone() {
            let first = trail.iter().position(|node| is_meaningful(node));
            if let Some(outside) = first.map(|at| at + 1).filter(|count| *count < trail.len()) {
                walk.found.note_existence(&trail, outside);
            }
        }
        Some(walk.found)
    }
}

struct Walk<'a> {
    root: &'a Definition,
    found: Analysis<'a>,
    visits: usize,
    /// The predicate that is being followed has looked outside its context node.
    has_left_context: bool,
}

impl<'a> Walk<'a> {
    /// The nodes that `expr` may give; none if it gives a value.
    fn nodes(&mut self, expr: &Expr, context: &[Trail<'a>]) -> Option<Trails<'a>> {
        self.visits = self.visits.checked_sub(context.len())?;
        let operands: Vec<&Expr> = match expr {
            Expr::Path(start, steps) => {
                let first = match start {
                    Start::Root => self.go_to_root(),
                    Start::Context => context.into(),
                    Start::Filtered(inner, predicates) => {
                        let nodes = self.nodes(inner, context)?;
                        self.predicates(predicates, &nodes).map(|()| nodes)?
                    }
                };
                if steps.iter().rev().skip(1).any(|step| step.test == Test::Text) {
                    return None;
                }
                return steps.iter().try_fold(first, |nodes, step| self.step(step, &nodes));
            }
            Expr::Union(parts) => {
                let all = parts.iter().map(|part| self.nodes(part, context));
                return all.collect::<Option<Vec<_>>>().map(|sets| sets.concat());
            }
            Expr::Call(Function::Current, _) => return Some(self.go_to_root()),
            Expr::Call(Function::Deref, _) => return None,
            Expr::Call(function, arguments) if arguments.is_empty() => {
                self.has_left_context |= matches!(function, Function::Position | Function::Last);
                self.found.read.extend_from_slice(context);
                Vec::new()
            }
            Expr::Call(_, arguments) => arguments.iter().collect(),
            Expr::Chain(first, rest) => {
                rest.iter().map(|(_, each)| each).chain([&**first]).collect()
            }
            Expr::Signed(_, inner) | Expr::Match(inner, _) => vec![inner],
            Expr::Literal(_) | Expr::Number(_) => Vec::new(),
        };
        self.read(operands, context).map(|()| Vec::new())
    }

    fn go_to_root(&mut self) -> Trails<'a> {
        self.has_left_context = true;
        vec![Vec::new()]
    }

    /// Notes what the predicates test. While one stays within its context node, it does not matter
    /// who may read that node, since what the predicate selects is in there too.
    fn predicates(&mut self, predicates: &[Expr], context: &[Trail<'a>]) -> Option<()> {
        for predicate in predicates {
            let is_position = predicate.result() == Type::Number;
            let had_left_context = std::mem::replace(&mut self.has_left_context, is_position);
            let known = self.found.read.len();
            self.read([predicate], context)?;
            let shortest = context.iter().map(Vec::len).min();
            let outside = shortest.filter(|_| !self.has_left_context).unwrap_or(0);
            let tested = self.found.read[known..].to_vec();
            self.visits = self.visits.checked_sub(tested.len())?;
            for trail in &tested {
                self.found.note_test(trail, outside);
            }
            if is_position {
                for trail in context {
                    self.found.note_existence(trail, 0);
                }
            }
            self.has_left_context |= had_left_context;
        }
        Some(())
    }

    fn read<'e>(
        &mut self,
        all: impl IntoIterator<Item = &'e Expr>,
        context: &[Trail<'a>],
    ) -> Option<()> {
        for expr in all {
            let nodes = self.nodes(expr, context)?;
            self.found.read.extend(nodes);
        }
        Some(())
    }

    fn step(&mut self, step: &Step, context: &[Trail<'a>]) -> Option<Trails<'a>> {
        let mut nodes = Vec::new();
        for trail in context {
            match (step.axis, &step.test) {
                // A text node stands for its leaf here.
                (_, Test::Text) => nodes.push(trail.clone()),
                (Axis::Child, _) => self.below(trail, false, &mut nodes)?,
                (Axis::Descendant, _) => self.below(trail, true, &mut nodes)?,
                (Axis::DescendantOrSelf, _) => {
                    nodes.push(trail.clone());
                    self.below(trail, true, &mut nodes)?;
                }
                (Axis::Itself, _) => nodes.push(trail.clone()),
                (Axis::Parent, _) => {
                    self.has_left_context = true;
                    self.found.note_test(trail, 0);
                    nodes.extend(trail.split_last().map(|(_, outer)| outer.into()))
                }
                _ => return None,
            }
        }
        match &step.test {
            Test::Text if step.axis != Axis::Child => return None,
            Test::Name { namespace, local } => {
                let fits = |wanted: &Option<Box<str>>, part: &str| {
                    wanted.as_deref().is_none_or(|wanted| wanted == part)
                };
                nodes.retain(|trail| {
                    let name = trail.last().map(|node| &node.name);
                    name.is_some_and(|it| fits(namespace, &it.namespace) && fits(local, &it.local))
                });
                self.found.named.extend(nodes.iter().filter(|_| local.is_some()).cloned());
            }
            Test::Node | Test::Text | Test::Nothing => {}
        }
        self.predicates(&step.predicates, &nodes).map(|()| nodes)
    }

    fn below(&mut self, trail: &Trail<'a>, is_deep: bool, nodes: &mut Trails<'a>) -> Option<()> {
        let parent = trail.last().copied().unwrap_or(self.root);
        // The schema does not know what is in it.
        if matches!(parent.kind, Kind::Anydata) {
            self.found.selected.push(trail.clone());
            self.found.read.push(trail.clone());
        }
        for child in parent.children.iter().filter(|child| child.is_data()) {
            self.visits = self.visits.checked_sub(1)?;
            let inner = [trail.as_slice(), &[child]].concat();
            if is_deep {
                self.below(&inner, true, nodes)?;
            }
            nodes.push(inner);
        }
        Some(())
    }
}
