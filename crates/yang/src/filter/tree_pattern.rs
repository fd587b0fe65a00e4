//! The elements and values that a record must have to pass a filter. Most filters ask no more than
//! that, and so are decided on a flat list of elements, without a tree.

use super::budget::Exhausted;
use crate::is_space;
use crate::xml::flat::Element;

#[derive(Debug, Default)]
pub(super) enum Namespace {
    #[default]
    Any,
    /// That of the element's parent, or none.
    Inherited,
    Is(Box<str>),
}

/// One element that a record must have. The outermost pattern stands for the root.
#[derive(Debug, Default)]
pub(super) struct TreePattern {
    pub namespace: Namespace,
    pub local: Box<str>,
    /// The values that the element must equal.
    pub values: Vec<Box<str>>,
    /// Each of these must fit some child of the element.
    pub children: Vec<TreePattern>,
}

impl TreePattern {
    /// Whether each of its children fits one of the outermost `elements`, which are inside one in
    /// the namespace `outer`. `None` if that depends on prefixes, or on text that runs across leaves.
    pub fn fits(
        &self,
        elements: &[Element<'_>],
        outer: &str,
        steps: &mut u32,
    ) -> Result<Option<bool>, Exhausted> {
        let mut all = Some(true);
        for pattern in &self.children {
            let mut any = Some(false);
            for (element, inside) in Element::siblings(elements) {
                *steps = steps.checked_sub(1 + pattern.values.len() as u32).ok_or(Exhausted)?;
                let own = pattern.describes(element, outer);
                if own == Some(false) {
                    continue;
                }
                match (own, pattern.fits(inside, &element.namespace, steps)?) {
                    (_, Some(false)) => {}
                    (Some(_), Some(_)) => any = Some(true),
                    _ => any = None,
                }
                if any == Some(true) {
                    break;
                }
            }
            match any {
                Some(false) => return Ok(any),
                _ => all = all.and(any),
            }
        }
        Ok(all)
    }

    fn describes(&self, element: &Element<'_>, outer: &str) -> Option<bool> {
        let is_named = *self.local == *element.local
            && match &self.namespace {
                Namespace::Any => true,
                Namespace::Inherited => element.namespace == outer || element.namespace.is_empty(),
                Namespace::Is(wanted) => element.namespace == **wanted,
            };
        let mut verdict = Some(is_named);
        for value in self.values.iter().filter(|_| is_named) {
            match element.is_leaf() {
                true if element.text == **value && !value.contains(':') => {}
                true if unprefixed(&element.text) != unprefixed(value) => return Some(false),
                _ => verdict = None,
            }
        }
        verdict
    }
}

/// A value without its prefix and padding. Values that any filter takes as equal are equal in this
/// form.
pub(super) fn unprefixed(value: &str) -> &str {
    let start = memchr::memrchr(b':', value.as_bytes()).map_or(0, |colon| colon + 1);
    value[start..].trim_matches(is_space)
}
