//! Subtree filtering (RFC 6241 section 6).

use std::collections::BTreeMap;
use std::rc::Rc;

use super::budget::Exhausted;
use super::depth::{limit_children, limit_depth};
use super::reach::{Analysis, Trail, is_meaningful};
use super::tree_pattern::{Namespace, TreePattern};
use crate::schema::module::{NETCONF, NMDA};
use crate::{Definition, Kind, Name, Node};

/// The children of `data` that the children of `filter` select, each selected node down to `depth`
/// levels. `definition` describes `data`, so that a list entry keeps its keys.
pub(super) fn select(
    data: &Node,
    definition: Option<&Definition>,
    filter: &Node,
    depth: usize,
    steps: &mut u32,
) -> Result<Vec<Rc<Node>>, Exhausted> {
    // RFC 6241 6.4.2: an empty filter selects nothing.
    if filter.children.is_empty() {
        return Ok(Vec::new());
    }
    Walk { steps, depth }.within(data, definition, &[filter])
}

/// Whether some child of `filter` matches a child of `data` with every value that it gives, however
/// deep. RFC 5277 5.1 relies on this, where RFC 6241 would select the part that does match.
pub(super) fn holds_throughout(
    data: &Node,
    filter: &Node,
    steps: &mut u32,
) -> Result<bool, Exhausted> {
    let mut walk = Walk { steps, depth: usize::MAX };
    for test in &filter.children {
        if walk.holds(data, test)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// What `filter` can select of any tree that `root` defines.
pub(super) fn analyse<'a>(filter: &Node, root: &'a Definition) -> Analysis<'a> {
    let mut found = Analysis::default();
    analyse_within(filter, root, &mut Vec::new(), None, &mut found);
    found
}

/// `filter` has the tests for the children of `parent`, which is the last of `trail`. If `carried`
/// is set, that many leading nodes of the trail are in the result only because something below them
/// is selected.
fn analyse_within<'a>(
    filter: &Node,
    parent: &'a Definition,
    trail: &mut Trail<'a>,
    carried: Option<usize>,
    found: &mut Analysis<'a>,
) {
    // What a content match finds is selected, and a key is always there to be selected.
    let is_sure = |test: &Rc<Node>| {
        is_content_match(test) || parent.keys().iter().any(|key| has_name(&key.name, test))
    };
    let is_carried = is_meaningful(parent) && !filter.children.iter().any(is_sure);
    let carried = carried.or(is_carried.then_some(trail.len()));
    let outside = carried.unwrap_or(trail.len());
    for test in &filter.children {
        for node in parent.children.iter().filter(|node| has_name(&node.name, test)) {
            trail.push(node);
            // The schema does not know what is in anydata.
            let is_open = matches!(node.kind, Kind::Anydata);
            if !is_open && test.children.iter().any(|inner| !is_content_match(inner)) {
                analyse_within(test, node, trail, carried, found);
                trail.pop();
                continue;
            }
            let is_tested =
                |inner: &&Definition| test.children.iter().any(|each| has_name(&inner.name, each));
            for inner in node.children.iter().filter(is_tested) {
                let tested = [trail.as_slice(), &[inner]].concat();
                found.note_test(&tested, carried.unwrap_or(trail.len()));
                found.named.push(tested);
            }
            if is_content_match(test) {
                found.note_test(trail, outside);
            } else if carried.is_some() {
                found.note_existence(trail, outside);
            }
            found.named.push(trail.clone());
            found.selected.push(trail.clone());
            trail.pop();
        }
    }
}

/// The pattern that a record must fit for `filter` to select anything of it, and whether fitting it
/// is enough.
pub(super) fn tree_pattern(filter: &Node) -> (TreePattern, bool) {
    let of = |test: &Node| TreePattern {
        namespace: match &*test.name.namespace {
            "" | NETCONF | NMDA => Namespace::Any,
            given => Namespace::Is(given.into()),
        },
        local: (*test.name.local).into(),
        values: is_content_match(test).then(|| test.value().into()).into_iter().collect(),
        children: Vec::new(),
    };
    let [top] = filter.children.as_slice() else { return (TreePattern::default(), false) };
    let tests = top.children.iter().filter(|test| is_content_match(test));
    let inner = TreePattern { children: tests.map(|test| of(test)).collect(), ..of(top) };
    let is_exact = top.children.iter().chain([top]).all(|test| test.attributes.is_empty())
        && inner.children.is_empty() == top.children.is_empty();
    (TreePattern { children: vec![inner], ..TreePattern::default() }, is_exact)
}

struct Walk<'a> {
    steps: &'a mut u32,
    depth: usize,
}

impl Walk<'_> {
    fn holds(&mut self, parent: &Node, test: &Node) -> Result<bool, Exhausted> {
        for data in &parent.children {
            if !self.names_match(data, test)?
                || (is_content_match(test) && !values_match(data, test))
            {
                continue;
            }
            // Tests of one name are alternatives, and a bare name only selects.
            let mut held = BTreeMap::new();
            let mut any = test.children.is_empty();
            for inner in &test.children {
                let holds = self.holds(data, inner)?;
                any |= holds;
                if !inner.children.is_empty() || is_content_match(inner) {
                    *held.entry(&inner.name).or_insert(false) |= holds;
                }
            }
            if any && held.into_values().all(|holds| holds) {
                return Ok(true);
            }
        }
        self.step().map(|()| false)
    }

    /// Applies to `data`'s children the sibling sets under each of `filters`, which are
    /// alternatives; what several select comes once.
    fn within(
        &mut self,
        data: &Node,
        definition: Option<&Definition>,
        filters: &[&Node],
    ) -> Result<Vec<Rc<Node>>, Exhausted> {
        let mut passed = Vec::new();
        for filter in filters {
            if self.contents_match(data, filter)? {
                if filter.children.iter().all(|test| is_content_match(test)) {
                    return Ok(limit_children(data, definition, self.depth));
                }
                passed.extend(filter.children.iter().map(Rc::as_ref));
            }
        }
        let mut selected = Vec::new();
        let mut any = false;

        for child in &data.children {
            let kept = self.child(child, definition.and_then(|d| d.child(&child.name)), &passed)?;
            any |= kept.is_some();
            let is_key = || definition.is_some_and(|list| list.is_key(&child.name));
            selected.extend(kept.or_else(|| is_key().then(|| child.clone())));
        }
        Ok(if any { selected } else { Vec::new() })
    }

    fn child(
        &mut self,
        child: &Rc<Node>,
        definition: Option<&Definition>,
        tests: &[&Node],
    ) -> Result<Option<Rc<Node>>, Exhausted> {
        let mut containments = Vec::new();
        for test in tests {
            if !self.names_match(child, test)? {
                continue;
            }
            if !test.children.is_empty() {
                containments.push(*test);
            } else if !is_content_match(test) || values_match(child, test) {
                return Ok(Some(limit_depth(child, definition, self.depth)));
            }
        }
        if containments.is_empty() {
            return Ok(None);
        }
        let children = self.within(child, definition, &containments)?;
        Ok((!children.is_empty()).then(|| Rc::new(Node { children, ..child.shallow() })))
    }

    /// RFC 6241 6.2.5: every content match node of a sibling set must hold.
    fn contents_match(&mut self, data: &Node, filter: &Node) -> Result<bool, Exhausted> {
        'tests: for test in &filter.children {
            self.step()?;
            if !is_content_match(test) {
                continue;
            }
            for child in &data.children {
                if self.names_match(child, test)? && values_match(child, test) {
                    continue 'tests;
                }
            }
            return Ok(false);
        }
        Ok(true)
    }

    /// RFC 6241 6.2.1 and 6.2.2.
    fn names_match(&mut self, data: &Node, test: &Node) -> Result<bool, Exhausted> {
        self.step()?;
        Ok(has_name(&data.name, test)
            && test.attributes.iter().all(|wanted| {
                data.attribute(&wanted.name.namespace, &wanted.name.local) == Some(&wanted.value)
            }))
    }

    fn step(&mut self) -> Result<(), Exhausted> {
        *self.steps = self.steps.checked_sub(1).ok_or(Exhausted)?;
        Ok(())
    }
}

fn has_name(name: &Name, test: &Node) -> bool {
    // A test that only inherits the request's namespace has been given none.
    name.local == test.name.local
        && (matches!(&*test.name.namespace, "" | NETCONF | NMDA)
            || name.namespace == test.name.namespace)
}

fn is_content_match(test: &Node) -> bool {
    test.children.is_empty() && !test.value().is_empty()
}

/// Identities are equal whatever prefix each side chose.
fn values_match(data: &Node, test: &Node) -> bool {
    match (data.qualified_value(), test.qualified_value()) {
        (Some(held), Some(wanted)) if data.text.contains(':') || test.text.contains(':') => {
            held == wanted
        }
        _ => data.value() == test.value(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::module::{HW, SN};
    use crate::{Schema, TreeLimits, parse};

    const ONE: &str = "<subscription><id>1</id><stream>A</stream><dscp>8</dscp></subscription>";

    fn two() -> String {
        format!(
            "<subscription><id>2</id><stream>B</stream><transport xmlns:hw=\"{HW}\">hw:netconf-tls</transport></subscription>"
        )
    }

    fn tree(inner: &str) -> Node {
        parse(format!("<top>{inner}</top>").as_bytes(), TreeLimits::WIDEST).unwrap()
    }

    fn wrapped(inner: &str) -> String {
        format!("<subscriptions xmlns=\"{SN}\">{inner}</subscriptions>")
    }

    fn selected(filter: &str) -> String {
        let data = tree(&wrapped(&format!("{ONE}{}", two())));
        let nodes =
            select(&data, Some(&Schema::builtin().root), &tree(filter), usize::MAX, &mut 1000)
                .unwrap();
        nodes.iter().map(|node| node.to_xml()).collect()
    }

    #[test]
    fn an_empty_or_foreign_filter_selects_nothing() {
        assert_eq!(selected(""), "");
        assert_eq!(selected("<subscriptions xmlns='urn:other'/>"), "");
        assert_eq!(selected(&wrapped("<subscription><id>3</id></subscription>")), "");
        assert_eq!(selected(&wrapped("<subscription colour='red'/>")), "");
    }

    #[test]
    fn no_namespace_matches_every_namespace() {
        assert_eq!(
            selected("<subscriptions> </subscriptions>"),
            wrapped(&format!("{ONE}{}", two()))
        );
    }

    #[test]
    fn a_content_match_alone_selects_the_whole_entry() {
        assert_eq!(selected(&wrapped("<subscription><id> 1 </id></subscription>")), wrapped(ONE));
    }

    #[test]
    fn a_selected_leaf_comes_with_its_keys() {
        assert_eq!(
            selected(&wrapped("<subscription><dscp/></subscription>")),
            wrapped("<subscription><id>1</id><dscp>8</dscp></subscription>")
        );
    }

    #[test]
    fn siblings_are_alternatives_and_overlaps_come_once() {
        let filter = "<subscription><id>1</id><dscp/></subscription>\
            <subscription><id>1</id><stream/></subscription>\
            <subscription><id>2</id><stream>A</stream></subscription>";
        assert_eq!(selected(&wrapped(filter)), wrapped(ONE));
    }

    #[test]
    fn an_identity_matches_under_any_prefix() {
        let filter = format!(
            "<subscription><transport xmlns:z='{HW}'>z:netconf-tls</transport></subscription>"
        );
        assert_eq!(selected(&wrapped(&filter)), wrapped(&two()));
    }

    #[test]
    fn a_filter_that_costs_too_much_is_refused() {
        let data = tree(&"<a/>".repeat(5000));
        let filter = tree(&"<b/>".repeat(5000));
        assert!(select(&data, None, &filter, usize::MAX, &mut 20_000_000).is_err());
    }
}
