//! A document as a flat list of its elements. It borrows from the text, so it costs far less than a
//! tree.

use std::borrow::Cow;

use super::limits::TreeLimits;
use super::scanner::{Scanner, Token};

/// One element of the list that [`flatten`] returns. Its descendants come right after it.
pub(crate) struct Element<'a> {
    pub namespace: Cow<'a, str>,
    pub local: &'a str,
    pub text: Cow<'a, str>,
    pub has_attributes: bool,
    descendants: usize,
    parent: Option<usize>,
}

impl Element<'_> {
    pub fn is_leaf(&self) -> bool {
        self.descendants == 0
    }

    /// Each of the outermost of `elements`, with its descendants.
    pub fn siblings(mut elements: &[Self]) -> impl Iterator<Item = (&Self, &[Self])> {
        std::iter::from_fn(move || {
            let (first, rest) = elements.split_first()?;
            let (inside, following) = rest.split_at_checked(first.descendants)?;
            elements = following;
            Some((first, inside))
        })
    }
}

/// The elements in document order, or `None` if the text is not well formed.
pub(crate) fn flatten(source: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut scanner = Scanner::from_bytes(source, TreeLimits::WIDEST).ok()?;
    let mut elements = Vec::<Element<'_>>::with_capacity(8);
    let mut open = None;
    while let Some(token) = scanner.next().ok()? {
        match token {
            Token::Open(tag) => {
                let declared = scanner.declaration(tag.prefix);
                let implied = || scanner.namespace(tag.prefix).to_owned().into();
                elements.push(Element {
                    namespace: declared.map_or_else(implied, |each| each.namespace.clone()),
                    local: tag.local,
                    text: "".into(),
                    has_attributes: !scanner.attributes().is_empty(),
                    descendants: 0,
                    parent: open.replace(elements.len()),
                });
            }
            Token::Text(text) => elements[open?].text += text,
            Token::Close(_) => {
                let at = open?;
                elements[at].descendants = elements.len() - at - 1;
                open = elements[at].parent;
            }
        }
    }
    Some(elements)
}
