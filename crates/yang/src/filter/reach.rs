//! What a filter can select of a datastore, as far as the schema alone tells.

use std::collections::BTreeSet;

use super::region::Region;
use crate::{Definition, Kind, Schema};

/// The nodes from the top level down to one. That of the root is empty.
pub(super) type Trail<'a> = Vec<&'a Definition>;

/// What following a filter through the schema finds. [`Reach`] is the summary that is kept.
#[derive(Default)]
pub(super) struct Analysis<'a> {
    /// The nodes that the filter can select.
    pub selected: Vec<Trail<'a>>,
    /// The nodes that it selects or tests by name, and not by a wildcard.
    pub named: Vec<Trail<'a>>,
    /// The nodes that it tests in any way.
    pub read: Vec<Trail<'a>>,
    /// See [`Reach::conditions`].
    pub conditions: BTreeSet<Region>,
}

impl Analysis<'_> {
    /// Records that the value of the last node of `trail` decides what is selected within its first
    /// `outside` nodes.
    pub fn note_test(&mut self, trail: &[&Definition], outside: usize) {
        self.note_condition(trail, outside, true);
    }

    /// Records that the first `outside` nodes of `trail` are in the result only because its last
    /// node exists.
    pub fn note_existence(&mut self, trail: &[&Definition], outside: usize) {
        self.note_condition(trail, outside, false);
    }

    fn note_condition(&mut self, trail: &[&Definition], outside: usize, has_descendants: bool) {
        // An entry is never shown without its keys, so a test of one gives nothing away.
        let is_own_key = trail.len() <= outside + 1
            && matches!(trail, [.., entry, leaf] if entry.is_key(&leaf.name));
        if !is_own_key {
            self.conditions.insert(region(trail, outside, has_descendants));
        }
    }
}

/// Whether an instance tells something even with all of its content taken out.
pub(super) fn is_meaningful(node: &Definition) -> bool {
    node.presence || matches!(node.kind, Kind::List { .. })
}

fn region(trail: &[&Definition], outside: usize, has_descendants: bool) -> Region {
    Region { path: trail.iter().map(|node| node.name.clone()).collect(), outside, has_descendants }
}

/// What a filter can select and test in any datastore with this schema. It decides whether a
/// subscription is accepted, which top-level nodes must be read for it, and whether users with
/// different rights can share one result.
#[derive(Debug, Default)]
pub struct Reach {
    /// The ranks of the top-level nodes that it needs. `None` is all of them.
    tops: Option<BTreeSet<usize>>,
    pub selects_anything: bool,
    pub selects_configuration: bool,
    /// The path of a node that is not sent on change, if the filter names one or selects nothing
    /// else.
    pub volatile: Option<String>,
    /// All that the filter can select, with the ancestors of that.
    pub selected: Vec<Region>,
    /// The nodes that decide whether others are selected. If a user may read all of these, then
    /// filtering first and applying the access rules after gives what the other order would.
    pub conditions: Vec<Region>,
}

impl Reach {
    /// With no analysis, the filter is taken to reach everything.
    pub(super) fn of(analysis: Option<Analysis<'_>>, schema: &Schema) -> Self {
        let anything = || Analysis {
            selected: vec![Vec::new()],
            conditions: [Region::EVERYTHING].into(),
            ..Analysis::default()
        };
        let Analysis { mut selected, mut named, read, conditions } =
            analysis.unwrap_or_else(anything);
        selected.retain(|trail| trail.iter().all(|node| node.is_data()));
        named.retain(|trail| trail.iter().all(|node| node.is_data()));
        let rank = |trail: &Trail<'_>| Some(schema.root.find(&trail.first()?.name)?.0);
        let is_volatile = |trail: &&Trail<'_>| trail.iter().any(|node| node.volatile);
        let only_volatile = selected.first().filter(|_| selected.iter().all(|it| is_volatile(&it)));
        let volatile = named.iter().find(is_volatile).or(only_volatile);
        Self {
            tops: selected.iter().chain(&named).chain(&read).map(rank).collect(),
            selects_anything: !selected.is_empty(),
            selects_configuration: selected
                .iter()
                .any(|trail| trail.iter().all(|node| node.config)),
            volatile: volatile
                .map(|trail| trail.iter().flat_map(|it| ["/", &it.name.local]).collect()),
            selected: Region::covering(selected.iter().map(|trail| region(trail, 0, true))),
            conditions: Region::covering(conditions.into_iter()),
        }
    }

    /// Whether the filter needs the top-level node of this rank.
    pub fn needs(&self, top: usize) -> bool {
        self.tops.as_ref().is_none_or(|tops| tops.contains(&top))
    }
}

#[cfg(test)]
#[cfg(feature = "yang-push")]
mod tests {
    use std::rc::Rc;

    use crate::filter::{Filter, FilterCompiler, Region};
    use crate::schema::module::YP;
    use crate::{Schema, TreeLimits, parse};

    fn compile(kind: &str, filter: &str) -> (Rc<Schema>, Rc<Filter>) {
        let mut schema = Schema::builtin();
        schema.add_interfaces();
        let schema = Rc::new(schema);
        let name = format!("datastore-{kind}-filter");
        let spec = format!("<{name} xmlns='{YP}'>{filter}</{name}>");
        let spec = parse(spec.as_bytes(), TreeLimits::WIDEST).unwrap();
        let filter = FilterCompiler::new(schema.clone()).compile(&spec).unwrap();
        (schema, filter)
    }

    /// Its conditions as they are stored, without the module's name.
    fn conditions(kind: &str, filter: &str) -> String {
        let (schema, filter) = compile(kind, filter);
        let mut words = Vec::new();
        for region in &filter.reach().conditions {
            let word = region.to_text(&schema);
            assert_eq!(Region::parse(&word, &schema).as_ref(), Some(region));
            words.push(word.replace("/ietf-interfaces:interfaces/interface", "/entry"));
        }
        words.join(" ")
    }

    #[test]
    fn an_xpath_depends_on_what_decides_about_other_nodes() {
        for (xpath, expected) in [
            ("/interfaces | /streams", ""),
            ("/interfaces/interface[name='a']", ""),
            ("/interfaces/interface/name", ""),
            ("/interfaces/interface/enabled", "2/entry/enabled"),
            ("/interfaces/interface[not(enabled)]", "2/entry/enabled/*"),
            ("/interfaces/interface[contains(., 'a')]", "2/entry/*"),
            ("/interfaces/interface[2]", "0/entry"),
            ("/interfaces/interface[position() > 1]", "0/entry/*"),
            ("/interfaces[interface/name='a']", "1/entry/name/*"),
            ("/interfaces/interface[/interfaces/interface/name='a']", "0/entry/name/*"),
            ("/interfaces/interface/enabled/..", "0/entry/enabled/*"),
            ("/interfaces/following-sibling::*", "0/*"),
        ] {
            assert_eq!(conditions("xpath", xpath), expected, "{xpath}");
        }
    }

    #[test]
    fn a_subtree_filter_depends_on_its_matches_and_on_what_alone_brings_an_entry() {
        for (inner, expected) in [
            ("<name>a</name>", ""),
            ("<name/><enabled/>", ""),
            ("<name>a</name><enabled/>", ""),
            ("<enabled/>", "2/entry/enabled"),
            ("<enabled>true</enabled>", "2/entry/enabled/*"),
            ("<enabled>true</enabled><type/>", "2/entry/enabled/*"),
        ] {
            let filter = format!("<interfaces><interface>{inner}</interface></interfaces>");
            assert_eq!(conditions("subtree", &filter), expected, "{inner}");
        }
    }

    /// The top-level nodes that it needs, and then what it cannot have on change.
    fn reach(kind: &str, filter: &str) -> String {
        let (schema, filter) = compile(kind, filter);
        let reach = filter.reach();
        let tops = schema.root.children.iter().enumerate().filter(|(at, _)| reach.needs(*at));
        let tops: Vec<_> = tops.map(|(_, top)| &*top.name.local).collect();
        let tops =
            if tops.len() == schema.root.children.len() { "*".into() } else { tops.join(",") };
        tops + reach.volatile.as_deref().unwrap_or("")
    }

    #[test]
    fn an_xpath_needs_what_it_selects_and_what_it_tests() {
        let counter = "interfaces/interfaces/interface/statistics";
        for (xpath, expected) in [
            ("/interfaces/interface[name='a']/oper-status", "interfaces"),
            ("/interfaces/interface/*", "interfaces"),
            ("/interfaces/interface[/nacm/enable-nacm]", "nacm,interfaces"),
            ("/interfaces/interface[../../streams]", "streams,interfaces"),
            ("/interfaces//oper-status | /streams", "streams,interfaces"),
            ("/interfaces/following-sibling::*", "*"),
            ("/", "*"),
            ("/nothing", ""),
            ("/interfaces/interface/statistics", counter),
            ("/interfaces/interface[statistics]/name", counter),
            ("/interfaces//in-octets", &format!("{counter}/in-octets")),
        ] {
            assert_eq!(reach("xpath", xpath), expected, "{xpath}");
        }
    }

    #[test]
    fn a_subtree_filter_names_a_counter_or_only_has_it_inside() {
        let entry = |inner| {
            reach("subtree", &format!("<interfaces><interface>{inner}</interface></interfaces>"))
        };
        assert_eq!(entry("<name>a</name>"), "interfaces");
        assert_eq!(entry("<name/><statistics/>"), "interfaces/interfaces/interface/statistics");
        assert_eq!(reach("subtree", ""), "");
    }
}
