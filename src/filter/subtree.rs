//! Subtree filtering (RFC 6241 section 6).

use std::rc::Rc;

use crate::yang::module::NETCONF;
use crate::yang::{Definition, Node};

/// The filter needed more comparisons than one request may use.
#[derive(Debug)]
pub(crate) struct TooCostly;

/// Filter and data are each bounded, but their product would hold up the event loop for minutes.
const MAX_STEPS: u32 = 20_000_000;

/// The children of `data` that the children of `filter` select. `definition` describes `data`,
/// so that a list entry keeps its keys.
pub(crate) fn select(
    data: &Node,
    definition: &Definition,
    filter: &Node,
) -> Result<Vec<Rc<Node>>, TooCostly> {
    // RFC 6241 6.4.2: an empty filter selects nothing.
    if filter.children.is_empty() {
        return Ok(Vec::new());
    }
    Selection { steps: 0 }.within(data, Some(definition), &[filter])
}

struct Selection {
    steps: u32,
}

impl Selection {
    /// Applies to `data`'s children the sibling sets under each of `filters`, which are
    /// alternatives; what several select comes once.
    fn within(
        &mut self,
        data: &Node,
        definition: Option<&Definition>,
        filters: &[&Node],
    ) -> Result<Vec<Rc<Node>>, TooCostly> {
        let mut passed = Vec::new();
        for filter in filters {
            if self.contents_match(data, filter)? {
                if filter.children.iter().all(|test| is_content_match(test)) {
                    return Ok(data.children.clone());
                }
                passed.extend(filter.children.iter().map(Rc::as_ref));
            }
        }
        let (mut selected, mut any) = (Vec::new(), false);
        let keys = definition.map_or(&[][..], Definition::keys);
        for child in &data.children {
            let kept = self.child(child, definition.and_then(|d| d.child(&child.name)), &passed)?;
            any |= kept.is_some();
            let is_key = || keys.iter().any(|key| key.name == child.name);
            selected.extend(kept.or_else(|| is_key().then(|| child.clone())));
        }
        Ok(if any { selected } else { Vec::new() })
    }

    fn child(
        &mut self,
        child: &Rc<Node>,
        definition: Option<&Definition>,
        tests: &[&Node],
    ) -> Result<Option<Rc<Node>>, TooCostly> {
        let mut containments = Vec::new();
        for test in tests {
            if !self.names_match(child, test)? {
                continue;
            }
            if !test.children.is_empty() {
                containments.push(*test);
            } else if !is_content_match(test) || values_match(child, test) {
                return Ok(Some(child.clone()));
            }
        }
        if containments.is_empty() {
            return Ok(None);
        }
        let children = self.within(child, definition, &containments)?;
        Ok((!children.is_empty()).then(|| Rc::new(Node { children, ..child.shallow() })))
    }

    /// RFC 6241 6.2.5: every content match node of a sibling set must hold.
    fn contents_match(&mut self, data: &Node, filter: &Node) -> Result<bool, TooCostly> {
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
    fn names_match(&mut self, data: &Node, test: &Node) -> Result<bool, TooCostly> {
        self.step()?;
        Ok(data.name.local == test.name.local
            // A test that only inherits the request's namespace has been given none.
            && (matches!(&*test.name.namespace, "" | NETCONF) || data.name.namespace == test.name.namespace)
            && test.attributes.iter().all(|wanted| {
                data.attribute(&wanted.name.namespace, &wanted.name.local) == Some(&wanted.value)
            }))
    }

    fn step(&mut self) -> Result<(), TooCostly> {
        self.steps += 1;
        if self.steps > MAX_STEPS { Err(TooCostly) } else { Ok(()) }
    }
}

fn is_content_match(test: &Node) -> bool {
    test.children.is_empty() && !test.value().is_empty()
}

/// Identities are equal whatever prefix each side chose.
fn values_match(data: &Node, test: &Node) -> bool {
    match (data.qualified_value(), test.qualified_value()) {
        (Some(held), Some(wanted)) if data.text.contains(':') => held == wanted,
        _ => data.value() == test.value(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::yang::module::{HW, SN};
    use crate::yang::{Schema, TreeLimits, parse};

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
        let nodes = select(&data, &Schema::builtin().root, &tree(filter)).unwrap();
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
        let (data, filter) = (tree(&"<a/>".repeat(5000)), tree(&"<b/>".repeat(5000)));
        assert!(select(&data, &Schema::builtin().root, &filter).is_err());
    }
}
