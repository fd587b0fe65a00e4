//! The difference between two trees, as the edits of a YANG Patch (RFC 8072, RFC 8641 3.5.2).

use std::collections::BTreeMap;
use std::rc::Rc;

use super::resource::{Resource, Step};
use crate::schema::module::YP;
use crate::{Definition, Kind, Node, Schema};

/// RFC 8641's `change-type`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    Create,
    Delete,
    Insert,
    Move,
    Replace,
}

impl Change {
    pub const ALL: [Self; 5] =
        [Self::Create, Self::Delete, Self::Insert, Self::Move, Self::Replace];

    pub fn name(self) -> &'static str {
        ["create", "delete", "insert", "move", "replace"][self as usize]
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|change| change.name() == name)
    }
}

/// One edit of a patch.
#[derive(Clone, Debug)]
pub struct Edit {
    pub change: Change,
    /// The path of the node, in the form of RFC 8040 3.5.3.
    pub target: String,
    /// For an insert or a move: the path of the entry before this one, or `None` if it goes first.
    pub after: Option<String>,
    pub value: Option<Rc<Node>>,
}

impl Edit {
    /// An edit that reports `change` as the last thing to have happened to `target`, and that
    /// changes nothing when it is applied to `root`. RFC 8641 3.3, step 4, asks for one when
    /// changes within a dampening period cancel out.
    pub fn restating(
        change: Change,
        target: &str,
        root: &Rc<Node>,
        schema: &Schema,
    ) -> Option<Self> {
        let resource = Resource::parse(target, schema).ok()?;
        let mut edit = Self { change, target: target.into(), after: None, value: None };
        if change == Change::Delete {
            let is_implied =
                |it: &Rc<Node>| it.children.is_empty() && resource.definition().is_structure();
            return resource.find(root).iter().all(is_implied).then_some(edit);
        }
        let step = resource.steps.last()?;
        let parent = resource.parent();
        let holder = parent.find(root).pop()?;
        let at = holder.children.iter().position(|child| step.matches(child))?;
        if matches!(change, Change::Insert | Change::Move) {
            let before =
                holder.children[..at].iter().rfind(|each| each.name == step.definition.name);
            let outer = target.rsplit_once('/').map_or("", |(outer, _)| outer);
            let comparison = Comparison { schema, path: outer, parent: parent.definition() };
            edit.after = before.map(|entry| comparison.path_of(step.definition, entry));
        }
        edit.value = (change != Change::Move).then(|| holder.children[at].clone());
        Some(edit)
    }

    /// As the entry `number` of a patch.
    pub fn to_node(&self, number: usize) -> Node {
        let is_placed = matches!(self.change, Change::Insert | Change::Move);
        let place = is_placed.then_some(if self.after.is_some() { "after" } else { "first" });
        let value = self.value.clone();
        Node::new(YP, "edit")
            .with(Node::leaf(YP, "edit-id", format_args!("edit{number}")))
            .with(Node::leaf(YP, "operation", self.change.name()))
            .with(Node::leaf(YP, "target", &self.target))
            .with_all(self.after.as_ref().map(|point| Node::leaf(YP, "point", point)))
            .with_all(place.map(|place| Node::leaf(YP, "where", place)))
            .with_all(value.map(|value| Node { children: vec![value], ..Node::new(YP, "value") }))
    }
}

/// The edits that turn `old` into `new`. Both are roots.
pub fn between(old: &Node, new: &Node, schema: &Schema) -> Vec<Edit> {
    let mut edits = Vec::new();
    Comparison { schema, path: "", parent: &schema.root }.compare(old, new, &mut edits);
    edits
}

/// A node whose children are being compared.
struct Comparison<'a> {
    schema: &'a Schema,
    path: &'a str,
    parent: &'a Definition,
}

type Instances<'n> = Vec<&'n Rc<Node>>;

impl Comparison<'_> {
    /// Returns `false` if no path can name what has changed, so that the node must be replaced.
    fn compare(&self, old: &Node, new: &Node, edits: &mut Vec<Edit>) -> bool {
        let mut groups = BTreeMap::<usize, [Instances<'_>; 2]>::new();
        for (side, node) in [old, new].into_iter().enumerate() {
            for run in node.children.chunk_by(|a, b| a.name == b.name) {
                if let Some((rank, _)) = self.parent.find(&run[0].name) {
                    groups.entry(rank).or_default()[side].extend(run);
                }
            }
        }
        groups.into_iter().all(|(rank, [old, new])| {
            self.compare_instances(&self.parent.children[rank], &old, &new, edits)
        })
    }

    fn compare_instances(
        &self,
        definition: &Definition,
        old: &[&Rc<Node>],
        new: &[&Rc<Node>],
        edits: &mut Vec<Edit>,
    ) -> bool {
        let is_same = |(a, b): &(&&Rc<Node>, &&Rc<Node>)| same(a, b);
        let start = old.iter().zip(new).take_while(is_same).count();
        let end =
            old[start..].iter().rev().zip(new[start..].iter().rev()).take_while(is_same).count();
        let gone = &old[start..old.len() - end];
        let come = &new[start..new.len() - end];
        let is_user_ordered = definition.is_user_ordered && is_set(old) && is_set(new);
        match definition.kind {
            _ if gone.is_empty() && come.is_empty() => return true,
            _ if is_user_ordered => {}
            Kind::List { keys: 0, .. } => return false,
            // The order of state may matter, and its values may repeat (RFC 7950 7.7).
            Kind::LeafList(_) if !definition.config && !is_set_change(old, new, gone, come) => {
                return false;
            }
            _ => {}
        }
        let [gone, come] = [gone, come].map(|nodes| {
            nodes.iter().map(|node| (self.path_of(definition, node), *node)).collect::<Vec<_>>()
        });
        let mut earlier: BTreeMap<_, _> =
            gone.iter().enumerate().map(|(at, (path, node))| (path, (at, *node))).collect();
        let matched: Vec<_> = come.iter().map(|(path, _)| earlier.remove(path)).collect();
        let edit = |change, target: &String, after, value: Option<&Rc<Node>>| Edit {
            change,
            target: target.clone(),
            after,
            value: value.cloned(),
        };
        edits.extend(earlier.into_keys().map(|path| edit(Change::Delete, path, None, None)));
        let is_ordered = is_user_ordered || definition.is_user_ordered();
        let staying =
            if is_ordered { longest_increasing_subsequence(&matched) } else { Vec::new() };
        let mut after = start.checked_sub(1).map(|at| self.path_of(definition, new[at]));
        for (at, ((path, node), before)) in come.iter().zip(&matched).enumerate() {
            let after = after.replace(path.clone());
            let Some((_, before)) = before else {
                edits.push(match is_ordered {
                    true => edit(Change::Insert, path, after, Some(node)),
                    false => edit(Change::Create, path, None, Some(node)),
                });
                continue;
            };
            if is_ordered && staying.binary_search(&at).is_err() {
                edits.push(edit(Change::Move, path, after, None));
            }
            let count = edits.len();
            let inner = Comparison { path, parent: definition, ..*self };
            let is_interior = matches!(definition.kind, Kind::Container | Kind::List { .. });
            let is_expressed =
                same(before, node) || (is_interior && inner.compare(before, node, edits));
            if !is_expressed {
                edits.truncate(count);
                edits.push(edit(Change::Replace, path, None, Some(node)));
            }
        }
        true
    }

    fn path_of(&self, definition: &Definition, node: &Node) -> String {
        let mut path = self.path.to_owned();
        let outer = &self.parent.name.namespace;
        Step::naming(definition, node, self.schema).write(outer, self.schema, &mut path);
        path
    }
}

/// Whether `old` becomes `new` by only deleting values, or only appending some.
fn is_set_change(
    old: &[&Rc<Node>],
    new: &[&Rc<Node>],
    gone: &[&Rc<Node>],
    come: &[&Rc<Node>],
) -> bool {
    let only_adds = gone.is_empty() && old.iter().zip(new).all(|(a, b)| same(a, b));
    (come.is_empty() || only_adds) && is_set(old) && is_set(new)
}

fn is_set(values: &[&Rc<Node>]) -> bool {
    let distinct: std::collections::BTreeSet<_> = values.iter().map(|each| &each.text).collect();
    distinct.len() == values.len()
}

/// The indices of the most entries that are still in their old order. Only the others need a
/// `move`.
fn longest_increasing_subsequence<T>(places: &[Option<(usize, T)>]) -> Vec<usize> {
    // For each length, the entry that ends the best run; for each entry, the one before it.
    let mut ends = Vec::<(usize, usize)>::new();
    let mut previous = vec![None; places.len()];
    for (at, place) in places.iter().enumerate() {
        let Some((place, _)) = place else { continue };
        let length = ends.partition_point(|(end, _)| end < place);
        previous[at] = length.checked_sub(1).map(|shorter| ends[shorter].1);
        match ends.get_mut(length) {
            Some(end) => *end = (*place, at),
            None => ends.push((*place, at)),
        }
    }
    let last = ends.last().map(|(_, at)| *at);
    let mut run: Vec<_> = std::iter::successors(last, |at| previous[*at]).collect();
    run.reverse();
    run
}

/// Whether two nodes say the same, whatever other prefixes they have in scope.
fn same(a: &Rc<Node>, b: &Rc<Node>) -> bool {
    let prefixes_agree = || {
        let mut used = a.scope.bindings().filter(|(prefix, _)| !prefix.is_empty());
        used.all(|(prefix, _)| {
            !a.text.contains(&format!("{prefix}:"))
                || a.scope.resolve(prefix) == b.scope.resolve(prefix)
        })
    };
    Rc::ptr_eq(a, b)
        || (a.text == b.text
            && a.name == b.name
            && a.attributes == b.attributes
            && a.children.len() == b.children.len()
            && (a.scope == b.scope || prefixes_agree())
            && a.children.iter().zip(&b.children).all(|(a, b)| same(a, b)))
}
