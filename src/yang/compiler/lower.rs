//! Taking from the whole tree what the agent keeps: notifications, the nodes and keys on the way
//! to them, identities, and each module's entry in the library.

use std::collections::BTreeMap;

use super::Fault;
use super::expand::Draft;
use super::statement::{SECRET, Statement};
use super::units::Units;
use crate::base::text::quoted;
use crate::yang::module::{Conformance, Module, NETCONF, NMDA, SN};
use crate::yang::schema::Case;
use crate::yang::{Atom, Definition, Kind, Name, Type};

/// One copy of each string that is kept. They last as long as the process does.
#[derive(Default)]
pub(super) struct Strings(std::collections::BTreeSet<&'static str>);

pub(super) struct Lowering<'a, 'b> {
    pub units: &'b Units<'a>,
    pub strings: &'b mut Strings,
    /// By the `type` statement.
    pub types: BTreeMap<usize, Type>,
    /// How many leafrefs have been followed.
    pub references: usize,
}

impl<'a> Lowering<'a, '_> {
    fn keep(&mut self, text: &str) -> &'static str {
        self.strings.0.get(text).copied().unwrap_or_else(|| {
            let kept = &*Box::<str>::leak(text.into());
            self.strings.0.insert(kept);
            kept
        })
    }

    pub fn atom(&mut self, text: &str) -> Atom {
        Atom::Static(self.keep(text))
    }

    pub fn name(&mut self, unit: usize, local: &str) -> Name {
        Name::new(self.keep(self.units.all[unit].namespace), self.keep(local))
    }

    /// The notifications below the last node of `trail`, each within its ancestors.
    pub fn notifications<'t>(
        &mut self,
        trail: &mut Vec<&'t Draft<'a>>,
    ) -> Result<Vec<Definition>, Fault> {
        let (mut found, parent) = (Vec::new(), trail[trail.len() - 1]);
        for node in parent.children.iter().filter(|node| !node.disabled) {
            let unit = &self.units.all[node.owner];
            trail.push(node);
            match node.keyword {
                "choice" | "case" => found.extend(self.notifications(trail)?),
                "notification" if unit.wanted => found.push(self.definition(trail)?),
                "container" | "list" => {
                    let inner = self.notifications(trail)?;
                    if !inner.is_empty() {
                        let mut ancestor = self.bare(trail).map_err(|fault| fault.of(unit))?;
                        ancestor.children.extend(inner);
                        found.push(ancestor);
                    }
                }
                _ => {}
            }
            trail.pop();
        }
        Ok(found)
    }

    /// The last node of `trail`, with no children but its keys.
    fn bare<'t>(&mut self, trail: &mut Vec<&'t Draft<'a>>) -> Result<Definition, Fault> {
        let (node, mut keys) = (trail[trail.len() - 1], Vec::new());
        for name in node.property("key").map_or("", Statement::argument).split_whitespace() {
            let local = name.rsplit(':').next();
            let key = node
                .children
                .iter()
                .find(|child| Some(child.name) == local && child.keyword == "leaf");
            trail.push(key.ok_or_else(|| {
                node.statement.fault(format!("it has no leaf for the key {}", quoted(name)))
            })?);
            keys.push(Definition { mandatory: true, ..self.bare(trail)? });
            trail.pop();
        }
        let kind = match node.keyword {
            "leaf" => Kind::Leaf(self.leaf_type(trail, 0)?),
            "leaf-list" => Kind::LeafList(self.leaf_type(trail, 0)?),
            "list" => Kind::List { keys: keys.len(), user_ordered: false },
            "notification" => Kind::Notification,
            "container" => Kind::Container,
            _ => Kind::Anydata,
        };
        let blank = Definition::new(self.name(node.owner, node.name), kind);
        Ok(Definition {
            config: false,
            presence: node.property("presence").is_some(),
            secret: node.property(SECRET).is_some(),
            children: keys,
            ..blank
        })
    }

    /// The last node of `trail`, which is a notification or is in one.
    fn definition<'t>(&mut self, trail: &mut Vec<&'t Draft<'a>>) -> Result<Definition, Fault> {
        let node = trail[trail.len() - 1];
        let (units, blamed) = (self.units, &self.units.all[node.owner]);
        let mut definition = self.bare(trail).map_err(|fault| fault.of(blamed))?;
        for child in self.contents(trail)? {
            if !definition.is_key(&child.name) {
                definition.children.push(child);
            }
        }
        definition.children.shrink_to_fit();
        let count = |keyword, default| match node
            .property(keyword)
            .filter(|at| at.argument() != "unbounded")
        {
            Some(at) => at.argument().parse().map_err(|_| {
                at.fault("it must be a whole number").of(units.author(at, node.owner))
            }),
            None => Ok(default),
        };
        definition.entries = count("min-elements", 0)?..=count("max-elements", u32::MAX)?;
        let holds_mandatory = node.keyword == "container"
            && !definition.presence
            && definition
                .children
                .iter()
                .any(|child| child.cases.first().map_or(child.mandatory, |case| case.required));
        // A `when` may be about the device's data, which the agent does not have.
        definition.mandatory = is_mandatory(node)
            || !node.conditional && (holds_mandatory || *definition.entries.start() > 0);
        Ok(definition)
    }

    /// The children in the data of the last node of `trail`.
    fn contents<'t>(&mut self, trail: &mut Vec<&'t Draft<'a>>) -> Result<Vec<Definition>, Fault> {
        let (mut found, parent) = (Vec::new(), trail[trail.len() - 1]);
        for node in parent.children.iter().filter(|node| !node.disabled) {
            trail.push(node);
            match node.keyword {
                "choice" => found.extend(self.contents(trail)?),
                "case" => {
                    // Another module may have a choice of the same name beside it.
                    let is_foreign = trail[..trail.len() - 2]
                        .iter()
                        .rfind(|outer| !outer.is_transparent())
                        .is_some_and(|outer| outer.owner != parent.owner);
                    let module = if is_foreign {
                        format!("{}:", self.units.all[parent.owner].name)
                    } else {
                        String::new()
                    };
                    let (choice, name) = (self.atom(&(module + parent.name)), self.atom(node.name));
                    let case = Case { choice, name, required: is_mandatory(parent) };
                    for mut inner in self.contents(trail)? {
                        inner.cases.insert(0, case.clone());
                        found.push(inner);
                    }
                }
                _ => found.push(self.definition(trail)?),
            }
            trail.pop();
        }
        Ok(found)
    }

    pub fn identities(&mut self, unit: usize) -> Result<Vec<(Name, Vec<Name>)>, Fault> {
        let mut found = Vec::new();
        for identity in self.units.all[unit].statements("identity") {
            if self.units.is_enabled(identity)? {
                found.push((self.name(unit, identity.argument()), self.bases(identity)?));
            }
        }
        Ok(found)
    }

    pub fn module(&mut self, index: usize, counts: bool) -> Result<Module, Fault> {
        let (units, unit) = (self.units, &self.units.all[index]);
        // The module of a statement's target, or of the target's top.
        let module_of = |at: Statement<'a>, last: bool| {
            let mut steps = at.argument().split('/').map(str::trim).filter(|step| !step.is_empty());
            let step = if last { steps.next_back() } else { steps.next() };
            units.resolve(at, step?).ok().map(|(target, _)| target)
        };
        // Listed as implemented, it would promise parameters that the agent does not take.
        let alters_the_agent = (unit.statements("augment").chain(unit.statements("deviation")))
            .filter_map(|at| module_of(at, false))
            .any(|target| matches!(units.all[target].namespace, SN | NETCONF | NMDA));
        let is_implemented = counts && !alters_the_agent;
        let (mut features, mut deviations) = (Vec::new(), Vec::new());
        for feature in unit.statements("feature").filter(|_| is_implemented) {
            features
                .extend(units.has_feature(index, feature)?.then(|| self.keep(feature.argument())));
        }
        for other in units.all.iter().filter(|other| other.wanted && is_implemented) {
            let deviates =
                other.statements("deviation").any(|at| module_of(at, true) == Some(index));
            deviations.extend(deviates.then(|| self.keep(other.name)));
        }
        let parts =
            unit.files[1..].iter().map(|file| (self.keep(file.name()), self.keep(file.revision())));
        let submodules = parts.collect::<Vec<_>>().leak();
        Ok(Module {
            name: self.keep(unit.name),
            revision: self.keep(unit.files[0].revision()),
            namespace: self.keep(unit.namespace),
            prefix: self.keep(unit.prefix),
            features: features.leak(),
            conformance: if is_implemented { Conformance::Implement } else { Conformance::Import },
            deviations: deviations.leak(),
            submodules,
            has_all_events: unit.wanted,
            text: None,
        })
    }
}

fn is_mandatory(node: &Draft<'_>) -> bool {
    !node.conditional && node.property("mandatory").is_some_and(|at| at.argument() == "true")
}
