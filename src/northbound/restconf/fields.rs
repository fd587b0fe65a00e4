//! The query parameters `fields` and `depth` (RFC 8040 4.8.2 and 4.8.3).

use std::num::NonZeroU16;
use std::rc::Rc;

use homeward_yang::data::resource::child_of;
use homeward_yang::filter::limit_depth;
use homeward_yang::text::quoted;
use homeward_yang::{Definition, Name, Node, Schema};

use super::reply::Failure;

/// The part of a resource that `fields` and `depth` choose.
pub(super) struct FieldSelection {
    /// The paths of the chosen nodes. An empty path chooses the whole resource.
    paths: Vec<Vec<Name>>,
    depth: usize,
}

impl FieldSelection {
    /// Reads the parameters for a resource that `definition` describes.
    pub fn parse(
        fields: Option<&str>,
        depth: Option<&str>,
        definition: &Definition,
        schema: &Schema,
    ) -> Result<Self, Failure> {
        let depth = match depth {
            None | Some("unbounded") => usize::MAX,
            Some(text) => {
                text.parse::<NonZeroU16>().map(|depth| depth.get().into()).map_err(|_| {
                    Failure::invalid(format!(
                        "depth takes unbounded, or 1 to 65535, not {}",
                        quoted(text)
                    ))
                })?
            }
        };
        let Some(mut rest) = fields else { return Ok(Self { paths: vec![Vec::new()], depth }) };
        let mut paths = Vec::new();
        let read = read_list(&mut rest, &[], definition, schema, &mut paths);
        match read.and_then(|()| {
            rest.is_empty().then_some(()).ok_or_else(|| format!("{} is out of place", quoted(rest)))
        }) {
            Ok(()) => Ok(Self { paths, depth }),
            Err(why) => Err(Failure::invalid(format!("fields: {why}"))),
        }
    }

    pub fn of(&self, node: &Rc<Node>, definition: &Definition) -> Rc<Node> {
        self.cut(node, definition, &self.paths.iter().map(Vec::as_slice).collect::<Vec<_>>())
    }

    /// Keeps only what `paths` choose of `node`. A list entry always keeps its keys.
    fn cut(&self, node: &Rc<Node>, definition: &Definition, paths: &[&[Name]]) -> Rc<Node> {
        if paths.iter().any(|path| path.is_empty()) {
            return limit_depth(node, Some(definition), self.depth);
        }
        let children = node.children.iter().filter_map(|child| {
            let inner: Vec<_> = paths
                .iter()
                .filter_map(|path| path.strip_prefix(std::slice::from_ref(&child.name)))
                .collect();
            match inner.is_empty() {
                true => definition.is_key(&child.name).then(|| child.clone()),
                false => Some(self.cut(child, definition.child(&child.name)?, &inner)),
            }
        });
        Rc::new(Node { children: children.collect(), ..node.shallow() })
    }
}

/// Parses paths separated by `;` into `paths`. The schema's depth bounds the recursion.
fn read_list(
    rest: &mut &str,
    outer: &[Name],
    parent: &Definition,
    schema: &Schema,
    paths: &mut Vec<Vec<Name>>,
) -> Result<(), String> {
    let take = |rest: &mut &str, mark| {
        rest.strip_prefix(mark)
            .map(str::len)
            .map(|left| *rest = &rest[rest.len() - left..])
            .is_some()
    };
    loop {
        let mut path = outer.to_vec();
        let mut definition = parent;
        let text = *rest;
        let (steps, after) = text.split_at(text.find(['(', ')', ';']).unwrap_or(text.len()));
        *rest = after;
        for identifier in steps.split('/') {
            definition = child_of(definition, identifier, schema)?;
            path.push(definition.name.clone());
        }
        if take(rest, '(') {
            read_list(rest, &path, definition, schema, paths)?;
            take(rest, ')').then_some(()).ok_or("a \")\" is missing")?;
        } else if !paths.contains(&path) {
            paths.push(path);
        }
        if !take(rest, ';') {
            return Ok(());
        }
    }
}
