//! The elements and values that a record must have to pass a filter. Most filters ask no more than
//! that, and are decided without a tree; and among many filters, an index finds the few that a
//! record can pass.

use super::xpath::Exhausted;
use crate::{Element, flatten, is_space};

#[derive(Debug, Default)]
pub(super) enum Namespace {
    #[default]
    Any,
    /// That of the element's parent, or none.
    Inherited,
    Is(Box<str>),
}

/// An element. The outermost stands for the root.
#[derive(Debug, Default)]
pub(super) struct Shape {
    pub namespace: Namespace,
    pub local: Box<str>,
    pub values: Vec<Box<str>>,
    /// Each must fit one of its children.
    pub children: Vec<Shape>,
}

impl Shape {
    /// Whether each of its children fits one of the outermost `elements`, which are inside one in
    /// the namespace `outer`. `None` if that depends on prefixes, or on text that runs across leaves.
    pub fn fits(
        &self,
        elements: &[Element<'_>],
        outer: &str,
        steps: &mut u32,
    ) -> Result<Option<bool>, Exhausted> {
        let mut all = Some(true);
        for shape in &self.children {
            let mut any = Some(false);
            for (element, inside) in Element::siblings(elements) {
                *steps = steps.checked_sub(1 + shape.values.len() as u32).ok_or(Exhausted)?;
                let own = shape.describes(element, outer);
                if own == Some(false) {
                    continue;
                }
                match (own, shape.fits(inside, &element.namespace, steps)?) {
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
                true if essence(&element.text) != essence(value) => return Some(false),
                _ => verdict = None,
            }
        }
        verdict
    }

    /// A record that fits has, for each pair, a mark that is one of the two.
    pub fn index_keys(&self) -> Vec<[u32; 2]> {
        let mut index_keys: Vec<_> =
            self.children.iter().map(|top| [mark(&top.local, TOP); 2]).collect();
        let mut open = vec![self];
        while let Some(shape) = open.pop() {
            let of = |value: &str| [essence(value), INTERIOR].map(|it| mark(&shape.local, it));
            index_keys.extend(shape.values.iter().map(|value| of(value)));
            open.extend(&shape.children);
        }
        // Values tell more than names.
        index_keys.into_iter().rev().take(MAX_CLUES).collect()
    }
}

const MAX_CLUES: usize = 4;
/// No essence has a colon.
const TOP: &str = ":top";
const INTERIOR: &str = ":";

/// What two values have in common if they are equal by any filter's rules.
fn essence(value: &str) -> &str {
    let start = memchr::memrchr(b':', value.as_bytes()).map_or(0, |colon| colon + 1);
    value[start..].trim_matches(is_space)
}

/// FNV-1a, of the ends of both.
fn mark(local: &str, value: &str) -> u32 {
    [local, value].into_iter().fold(0x811c_9dc5, |hash, text| {
        let end = &text.as_bytes()[text.len().saturating_sub(16)..];
        let hash = hash ^ (text.len() as u32) << 8;
        end.iter().fold(hash, |hash, byte| (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193))
    })
}

/// The marks of a run of records, each with its record's place in the run.
pub struct Index(Vec<u64>);

impl Index {
    /// `None` if one cannot be read.
    pub fn of<'a>(bodies: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let mut entries = Vec::new();
        for (body, place) in bodies.zip(0u32..) {
            let elements = flatten(body)?;
            let marks = elements
                .iter()
                .map(|it| mark(it.local, if it.is_leaf() { essence(&it.text) } else { INTERIOR }));
            let marks = marks.chain([mark(elements.first()?.local, TOP)]);
            entries.extend(marks.map(|mark| u64::from(mark) << 32 | u64::from(place)));
        }
        entries.sort_unstable();
        Some(Self(entries))
    }

    /// No record from `from` up to this place has all the clues. `None` if none at all has.
    pub(super) fn first_with(&self, index_keys: &[[u32; 2]], from: u32) -> Option<u32> {
        let next = |mark: &u32| {
            let wanted = u64::from(*mark) << 32 | u64::from(from);
            let found = self.0.get(self.0.partition_point(|entry| *entry < wanted))?;
            (found >> 32 == wanted >> 32).then_some(*found as u32)
        };
        index_keys
            .iter()
            .try_fold(from, |at, pair| Some(at.max(pair.iter().filter_map(next).min()?)))
    }
}
