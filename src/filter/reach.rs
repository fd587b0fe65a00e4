//! What a filter can select of a datastore, as far as the schema alone tells.

use std::collections::BTreeSet;

use crate::yang::{Definition, Schema};

/// The nodes from the top level down to one. That of the root is empty.
pub(super) type Trail<'a> = Vec<&'a Definition>;

#[derive(Default)]
pub(super) struct Outline<'a> {
    pub selected: Vec<Trail<'a>>,
    /// Those that it selects or tests by their names.
    pub named: Vec<Trail<'a>>,
    /// Those that it tests in any way.
    pub read: Vec<Trail<'a>>,
}

#[derive(Debug, Default)]
pub(crate) struct Reach {
    /// The ranks of the top-level nodes that it needs. `None` is all of them.
    tops: Option<BTreeSet<usize>>,
    pub selects_anything: bool,
    pub selects_configuration: bool,
    /// A node that is not sent on change, if it names one or selects nothing else.
    pub volatile: Option<String>,
}

impl Reach {
    /// With no outline, it may reach anything.
    pub(super) fn of(outline: Option<Outline<'_>>, schema: &Schema) -> Self {
        let anything = || Outline { selected: vec![Vec::new()], ..Outline::default() };
        let Outline { mut selected, mut named, read } = outline.unwrap_or_else(anything);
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
        }
    }

    pub fn needs(&self, top: usize) -> bool {
        self.tops.as_ref().is_none_or(|tops| tops.contains(&top))
    }
}

#[cfg(test)]
#[cfg(feature = "yang-push")]
mod tests {
    use crate::filter::Compiler;
    use crate::yang::module::YP;
    use crate::yang::{Schema, TreeLimits, parse};

    /// The top-level nodes that it needs, and then what it cannot have on change.
    fn reach(kind: &str, filter: &str) -> String {
        let mut schema = Schema::builtin();
        schema.add_interfaces();
        let schema = std::rc::Rc::new(schema);
        let name = format!("datastore-{kind}-filter");
        let spec = format!("<{name} xmlns='{YP}'>{filter}</{name}>");
        let spec = parse(spec.as_bytes(), TreeLimits::WIDEST).unwrap();
        let filter = Compiler::new(schema.clone()).compile(&spec).unwrap();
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
