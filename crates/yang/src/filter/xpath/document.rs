//! A tree as XPath's data model (XPath 1.0 section 5), and the steps left for looking at it.
//! An element has at most one text node, which comes before any children.

use std::borrow::Cow;
use std::cell::Cell;

use crate::Node;
use crate::filter::budget::Exhausted;
use crate::xml::declarations::XML_NAMESPACE;

/// A node of the data model. Places sort in document order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub element: u32,
    pub part: Part,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Own,
    /// An index into `bindings`.
    Namespace(u16),
    Attribute(u16),
    Text,
}

impl Place {
    pub const ROOT: Self = Self::own(0);

    pub const fn own(element: u32) -> Self {
        Self { element, part: Part::Own }
    }
}

pub(super) struct Element<'a> {
    pub node: &'a Node,
    pub parent: u32,
    /// The first element that is not inside this one.
    pub end: u32,
    /// Which child of its parent this is.
    index: u32,
}

/// A tree with its elements numbered in document order, so that axes are ranges of numbers. It also
/// holds the steps that the evaluation has left.
pub(super) struct Document<'a> {
    /// In document order, starting with the root.
    elements: Vec<Element<'a>>,
    pub steps: Cell<u32>,
}

/// Each prefix with its namespace, the implicit one first.
pub(super) fn bindings(node: &Node) -> impl Iterator<Item = (&str, &str)> {
    [("xml", XML_NAMESPACE)].into_iter().chain(node.scope.bindings())
}

impl<'a> Document<'a> {
    pub fn new(root: &'a Node, steps: &mut u32) -> Result<Self, Exhausted> {
        let mut elements = Vec::with_capacity(32);
        elements.push(Element { node: root, parent: 0, end: 0, index: 0 });
        let mut open = 0;
        let mut index = 0;
        let mut count = 1u32;
        loop {
            let element = &mut elements[open as usize];
            if let Some(node) = element.node.children.get(index as usize) {
                *steps = steps.checked_sub(1).ok_or(Exhausted)?;
                elements.push(Element { node, parent: open, end: 0, index });
                open = count;
                index = 0;
                count = count.saturating_add(1);
                continue;
            }
            element.end = count;
            if open == 0 {
                return Ok(Self { elements, steps: Cell::new(*steps) });
            }
            open = element.parent;
            index = element.index + 1;
        }
    }

    pub fn spend(&self, steps: usize) -> Result<(), Exhausted> {
        let left = u32::try_from(steps).ok().and_then(|steps| self.steps.get().checked_sub(steps));
        self.steps.set(left.unwrap_or(0));
        left.map(drop).ok_or(Exhausted)
    }

    /// Charges the steps for reading `text` once.
    pub fn spend_on(&self, text: &str) -> Result<(), Exhausted> {
        self.spend(1 + text.len() / 16)
    }

    pub fn element(&self, element: u32) -> &Element<'a> {
        &self.elements[element as usize]
    }

    pub fn node(&self, element: u32) -> &'a Node {
        self.element(element).node
    }

    /// `element` and the elements around it, innermost first, without the root.
    pub fn ancestors_or_self(&self, element: u32) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(element), |&inner| Some(self.element(inner).parent))
            .take_while(|&each| each != 0)
    }

    /// The child indices that lead from the root to `element`.
    pub fn indices(&self, element: u32) -> Result<Vec<usize>, Exhausted> {
        let mut indices: Vec<_> =
            self.ancestors_or_self(element).map(|each| self.element(each).index as usize).collect();
        indices.reverse();
        self.spend(indices.len())?;
        Ok(indices)
    }

    /// The namespace and the local part, which are empty for a node that has no name.
    pub fn name(&self, place: Place) -> (&'a str, &'a str) {
        let node = self.node(place.element);
        let name = match place.part {
            Part::Own if place != Place::ROOT => &node.name,
            Part::Attribute(index) => &node.attributes[usize::from(index)].name,
            Part::Namespace(index) => {
                return ("", bindings(node).nth(index.into()).unwrap_or_default().0);
            }
            Part::Own | Part::Text => return ("", ""),
        };
        (&name.namespace, &name.local)
    }

    /// The tree does not keep an element's prefix, so this finds one that would do.
    pub fn prefix(&self, place: Place) -> Result<&'a str, Exhausted> {
        let node = self.node(place.element);
        let (namespace, _) = self.name(place);
        if let Part::Attribute(index) = place.part {
            return Ok(&node.attributes[usize::from(index)].prefix);
        }
        if namespace.is_empty() || self.resolve(node, "")? == Some(namespace) {
            return Ok("");
        }
        for (prefix, bound) in bindings(node) {
            self.spend_on(bound)?;
            if bound == namespace && self.resolve(node, prefix)? == Some(namespace) {
                return Ok(prefix);
            }
        }
        Ok("")
    }

    pub fn resolve(&self, node: &'a Node, prefix: &str) -> Result<Option<&'a str>, Exhausted> {
        for (bound, namespace) in bindings(node) {
            self.spend_on(bound)?;
            if bound == prefix {
                return Ok(Some(namespace));
            }
        }
        Ok(None)
    }

    /// The string-value of a node (XPath 1.0 section 5). Its steps are charged here.
    pub fn string(&self, place: Place) -> Result<Cow<'a, str>, Exhausted> {
        let Element { node, end, .. } = *self.element(place.element);
        let text = match place.part {
            Part::Own if !node.children.is_empty() => {
                let mut all = String::new();
                for inner in place.element..end {
                    self.spend_on(&self.node(inner).text)?;
                    all.push_str(&self.node(inner).text);
                }
                return Ok(Cow::Owned(all));
            }
            Part::Own | Part::Text => &node.text,
            Part::Attribute(index) => &node.attributes[usize::from(index)].value,
            Part::Namespace(index) => {
                self.spend(index.into())?;
                bindings(node).nth(index.into()).unwrap_or_default().1
            }
        };
        self.spend_on(text)?;
        Ok(Cow::Borrowed(text))
    }
}
