//! Walks the thirteen axes and applies the node tests (XPath 1.0 sections 2.2 and 2.3).

use std::ops::Range;

use super::document::{Document, Element, Part, Place, bindings};
use super::syntax::{Axis, Step, Test};
use crate::filter::budget::Exhausted;

/// Appends the nodes on a step's axis that pass its test, in the axis's own direction.
pub(super) fn walk(
    document: &Document<'_>,
    step: &Step,
    from: Place,
    found: &mut Vec<Place>,
) -> Result<(), Exhausted> {
    let start = found.len();
    Walk { document, step, found }.along(from)?;
    if matches!(step.axis, Axis::Preceding | Axis::PrecedingSibling) {
        found[start..].reverse();
    }
    Ok(())
}

struct Walk<'a> {
    document: &'a Document<'a>,
    step: &'a Step,
    found: &'a mut Vec<Place>,
}

impl Walk<'_> {
    /// Ancestors come innermost first, and everything else in document order.
    fn along(&mut self, from: Place) -> Result<(), Exhausted> {
        let document = self.document;
        let Place { element, part } = from;
        let Element { parent, end, .. } = *document.element(element);
        let own = part == Part::Own;
        let above = if own { parent } else { element };
        self.document.spend(1)?;
        if matches!(self.step.axis, Axis::Itself | Axis::AncestorOrSelf | Axis::DescendantOrSelf) {
            self.visit(from)?;
        }
        match self.step.axis {
            Axis::Parent if from != Place::ROOT => self.visit(Place::own(above)),
            Axis::Ancestor | Axis::AncestorOrSelf if from != Place::ROOT => document
                .ancestors_or_self(above)
                .chain([0])
                .try_for_each(|each| self.visit(Place::own(each))),
            Axis::Child if own => {
                self.text(element)?;
                self.siblings(element + 1..end)
            }
            Axis::Descendant | Axis::DescendantOrSelf if own => {
                self.text(element)?;
                self.all(element + 1..end)
            }
            Axis::FollowingSibling if own => self.siblings(end..document.element(parent).end),
            Axis::FollowingSibling if part == Part::Text => self.siblings(element + 1..end),
            Axis::PrecedingSibling if own && from != Place::ROOT => {
                self.text(parent)?;
                self.siblings(parent + 1..element)
            }
            Axis::Following => {
                if !own && part != Part::Text {
                    self.text(element)?;
                }
                self.all(if own { end } else { element + 1 }..document.element(0).end)
            }
            Axis::Preceding => (1..element).try_for_each(|each| {
                let is_ancestor = document.element(each).end > element;
                if is_ancestor { document.spend(1) } else { self.visit(Place::own(each)) }?;
                self.text(each)
            }),
            Axis::Attribute if own => (0..=u16::MAX)
                .take(document.node(element).attributes.len())
                .try_for_each(|index| self.visit(Place { element, part: Part::Attribute(index) })),
            Axis::Namespace if own && from != Place::ROOT => self.namespaces(element),
            _ => Ok(()),
        }
    }

    fn all(&mut self, mut elements: Range<u32>) -> Result<(), Exhausted> {
        elements.try_for_each(|each| self.visit(Place::own(each)).and_then(|()| self.text(each)))
    }

    fn siblings(&mut self, mut elements: Range<u32>) -> Result<(), Exhausted> {
        while !elements.is_empty() {
            self.visit(Place::own(elements.start))?;
            elements.start = self.document.element(elements.start).end;
        }
        Ok(())
    }

    fn text(&mut self, element: u32) -> Result<(), Exhausted> {
        let wanted = matches!(self.step.test, Test::Node | Test::Text);
        if wanted && !self.document.node(element).text.is_empty() {
            self.visit(Place { element, part: Part::Text })?;
        }
        Ok(())
    }

    fn namespaces(&mut self, element: u32) -> Result<(), Exhausted> {
        let node = self.document.node(element);
        for (index, (prefix, namespace)) in (0..=u16::MAX).zip(bindings(node)) {
            self.document.spend((1 + usize::from(index)) * (1 + prefix.len() / 16))?;
            let shadowed = bindings(node).take(index.into()).any(|(inner, _)| inner == prefix);
            if !shadowed && !namespace.is_empty() {
                self.visit(Place { element, part: Part::Namespace(index) })?;
            }
        }
        Ok(())
    }

    fn visit(&mut self, place: Place) -> Result<(), Exhausted> {
        self.document.spend(1)?;
        let passes = match &self.step.test {
            Test::Node => true,
            Test::Text => place.part == Part::Text,
            Test::Nothing => false,
            Test::Name { namespace, local } => {
                self.has_name(place, namespace.as_deref(), local.as_deref())?
            }
        };
        self.found.extend(passes.then_some(place));
        Ok(())
    }

    fn has_name(
        &self,
        place: Place,
        namespace: Option<&str>,
        local: Option<&str>,
    ) -> Result<bool, Exhausted> {
        let document = self.document;
        let is_element = place.part == Part::Own && place != Place::ROOT;
        if !is_element && !matches!(self.step.axis, Axis::Attribute | Axis::Namespace) {
            return Ok(false);
        }
        let same = |one: &str, other: &str| {
            // Only names of one length need comparing, and those of usual length are one step.
            let cost = if one.len() == other.len() { one.len() / 64 } else { 0 };
            document.spend(cost).map(|()| one == other)
        };
        let (its_namespace, its_local) = document.name(place);
        match (namespace, local) {
            (None, None) => Ok(true),
            (_, Some(local)) if !same(local, its_local)? => Ok(false),
            (Some(namespace), _) => same(namespace, its_namespace),
            (None, _) if its_namespace.is_empty() || !is_element => Ok(its_namespace.is_empty()),
            (None, _) => match document.element(place.element).parent {
                0 => Ok(true),
                parent => same(&document.node(parent).name.namespace, its_namespace),
            },
        }
    }
}
