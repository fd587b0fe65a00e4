//! The filter of a retrieval: a subtree (RFC 6241 section 6) or an XPath (RFC 6241 8.9).

use std::rc::Rc;

use super::budget::Exhausted;
use super::depth::{limit_children, limit_depth};
use super::subtree;
use super::xpath::XPath;
use crate::{Definition, Error, ErrorTag, Node, Schema, Scope};

/// Filter and data are each bounded, but their product would hold up the event loop for minutes.
const MAX_STEPS: u32 = 20_000_000;

/// The filter of one retrieval. It borrows from the request, and is compiled when it is applied.
pub enum Selection<'a> {
    All,
    /// The filter is this node's children.
    Subtree(&'a Node),
    XPath(&'a str, &'a Scope),
}

impl Selection<'_> {
    /// The top-level nodes of the result. Each selected node keeps `depth` levels, counting itself.
    pub fn apply(
        &self,
        root: &Node,
        schema: &Schema,
        depth: usize,
    ) -> Result<Vec<Rc<Node>>, Error> {
        let top = Some(&schema.root);
        let steps = &mut { MAX_STEPS };
        let selected = match self {
            Self::All => Ok(limit_children(root, top, depth)),
            Self::Subtree(filter) => subtree::select(root, top, filter, depth, steps),
            Self::XPath(text, scope) => {
                let refusal = |why| Error::protocol(ErrorTag::InvalidValue, why);
                let xpath = XPath::compile(text, scope, schema)
                    .map_err(|error| refusal(format!("the XPath filter is refused: {error}")))?;
                if !xpath.is_node_set() {
                    return Err(refusal("the XPath filter must give a node-set".into()));
                }
                by_xpath(&xpath, root, schema, depth, steps)
            }
        };
        selected.map_err(|_| {
            let message = "the filter takes too many steps; ask for less at a time";
            Error::protocol(ErrorTag::ResourceDenied, message)
        })
    }
}

/// `xpath` gives a node-set.
pub(super) fn by_xpath(
    xpath: &XPath,
    root: &Node,
    schema: &Schema,
    depth: usize,
    steps: &mut u32,
) -> Result<Vec<Rc<Node>>, Exhausted> {
    let places = xpath.select(root, schema, steps)?;
    let top = Some(&schema.root);
    Ok(match places.first() {
        Some(first) if first.is_empty() => limit_children(root, top, depth),
        _ => gather(root, top, &places, 0, depth),
    })
}

/// The children of `parent` that are on the way to `places`, and its keys. The places are child
/// indices from the root, in document order, and all lie below `parent`, which is `level` deep.
fn gather(
    parent: &Node,
    definition: Option<&Definition>,
    mut places: &[Vec<usize>],
    level: usize,
    depth: usize,
) -> Vec<Rc<Node>> {
    let mut children = Vec::new();
    for (index, child) in parent.children.iter().enumerate() {
        let count = places.iter().take_while(|place| place.get(level) == Some(&index)).count();
        let (below, following) = places.split_at(count);
        places = following;
        let inner = || definition.and_then(|definition| definition.child(&child.name));
        match below.first() {
            Some(first) if first.len() == level + 1 => {
                children.push(limit_depth(child, inner(), depth))
            }
            Some(_) => {
                let kept = gather(child, inner(), below, level + 1, depth);
                children.push(Rc::new(Node { children: kept, ..child.shallow() }));
            }
            None if definition.is_some_and(|list| list.is_key(&child.name)) => {
                children.push(child.clone())
            }
            None => {}
        }
    }
    children
}
