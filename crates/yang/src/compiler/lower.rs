//! Turns the expanded tree into what the agent keeps: notifications, data nodes, identities, and
//! each module's entry in the library. Without YANG-Push, only the data nodes that lead to a
//! notification are kept.

use std::collections::BTreeMap;

use super::error::CompileError;
use super::expand::SchemaNode;
use super::statement::{SECRET, Statement};
use super::units::Units;
use crate::schema::definition::Case;
use crate::schema::module::{Conformance, Module, NETCONF, NMDA, SN};
use crate::text::quoted;
use crate::{Atom, Definition, Kind, Name, Type};

/// One copy of each string that is kept. They last as long as the process does.
#[derive(Default)]
pub(super) struct Interner(std::collections::BTreeSet<&'static str>);

/// The state of this pass. A `trail` in its methods is the nodes from the root down to the one in
/// question.
pub(super) struct Lowering<'a, 'b> {
    pub units: &'b Units<'a>,
    /// For each unit, whether its data nodes are kept.
    pub keeps_data: Vec<bool>,
    pub strings: &'b mut Interner,
    /// The types compiled so far, by the id of their `type` statement.
    pub types: BTreeMap<usize, Type>,
    /// Whether each `type` statement seen so far is a counter's, by its id.
    pub counters: BTreeMap<usize, bool>,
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

    /// What is kept of the nodes below the last of `trail`, which is in no notification. State may
    /// be partial (RFC 8342 5.3), so nothing here is mandatory but keys.
    pub fn outside_notifications<'t>(
        &mut self,
        trail: &mut Vec<&'t SchemaNode<'a>>,
    ) -> Result<Vec<Definition>, CompileError> {
        let mut found = Vec::new();
        let parent = trail[trail.len() - 1];
        for node in parent.children.iter().filter(|node| !node.disabled) {
            let unit = &self.units.all[node.owner];
            let is_kept = self.keeps_data[node.owner];
            trail.push(node);
            match node.keyword {
                "choice" => found.extend(self.outside_notifications(trail)?),
                "case" => {
                    let case = Case { required: false, ..self.case(trail) };
                    found.extend(within(&case, self.outside_notifications(trail)?));
                }
                "notification" if unit.wanted => found.push(self.definition(trail)?),
                "container" | "list" => {
                    let mut inner = self.outside_notifications(trail)?;
                    if is_kept || !inner.is_empty() {
                        let mut outer =
                            self.with_keys_only(trail).map_err(|error| error.blame(unit.name))?;
                        inner.retain(|child| !outer.is_key(&child.name));
                        outer.volatile = outer.is_structure()
                            && !inner.is_empty()
                            && inner.iter().all(|child| child.volatile);
                        outer.children.extend(inner);
                        outer.children.shrink_to_fit();
                        found.push(outer);
                    }
                }
                "leaf" | "leaf-list" | "anydata" | "anyxml" if is_kept => {
                    let leaf =
                        self.with_keys_only(trail).map_err(|error| error.blame(unit.name))?;
                    found.push(Definition { volatile: self.is_counter(node), ..leaf });
                }
                _ => {}
            }
            trail.pop();
        }
        Ok(found)
    }

    /// The case that is the last node of `trail`.
    fn case(&mut self, trail: &[&SchemaNode<'a>]) -> Case {
        let outer = &trail[..trail.len() - 2];
        let choice = trail[trail.len() - 2];
        let case = trail[trail.len() - 1];
        // Another module may have a choice of the same name beside it.
        let holder = outer.iter().rfind(|outer| !outer.is_transparent());
        let module = match holder.is_some_and(|holder| holder.owner != choice.owner) {
            true => format!("{}:", self.units.all[choice.owner].name),
            false => String::new(),
        };
        let name = self.atom(case.name);
        let required = is_mandatory(choice);
        Case { choice: self.atom(&(module + choice.name)), name, required }
    }

    /// The last node of `trail`, with no children but its keys.
    fn with_keys_only<'t>(
        &mut self,
        trail: &mut Vec<&'t SchemaNode<'a>>,
    ) -> Result<Definition, CompileError> {
        let node = trail[trail.len() - 1];
        let mut keys = Vec::new();
        for name in node.property("key").map_or("", Statement::argument).split_whitespace() {
            let local = name.rsplit(':').next();
            let key = node
                .children
                .iter()
                .find(|child| Some(child.name) == local && child.keyword == "leaf");
            trail.push(key.ok_or_else(|| {
                node.statement.error(format!("it has no leaf for the key {}", quoted(name)))
            })?);
            keys.push(Definition { mandatory: true, ..self.with_keys_only(trail)? });
            trail.pop();
        }
        let by_user = node.property("ordered-by").is_some_and(|at| at.argument() == "user");
        let kind = match node.keyword {
            "leaf" => Kind::Leaf(self.leaf_type(trail, 0)?),
            "leaf-list" => Kind::LeafList(self.leaf_type(trail, 0)?),
            "list" => Kind::List { keys: keys.len(), user_ordered: by_user && !keys.is_empty() },
            "notification" => Kind::Notification,
            "container" => Kind::Container,
            _ => Kind::Anydata,
        };
        let blank = Definition::new(self.name(node.owner, node.name), kind);
        let choices = trail.iter().rev().skip(1).take_while(|outer| outer.is_transparent());
        let secret = choices.chain([&node]).any(|it| it.secret || it.property(SECRET).is_some());
        Ok(Definition {
            config: false,
            presence: node.property("presence").is_some(),
            is_user_ordered: by_user && node.keyword == "leaf-list",
            secret,
            children: keys,
            ..blank
        })
    }

    /// The last node of `trail`, which is a notification or is in one.
    fn definition<'t>(
        &mut self,
        trail: &mut Vec<&'t SchemaNode<'a>>,
    ) -> Result<Definition, CompileError> {
        let node = trail[trail.len() - 1];
        let units = self.units;
        let blamed = &self.units.all[node.owner];
        let mut definition =
            self.with_keys_only(trail).map_err(|error| error.blame(blamed.name))?;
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
                at.error("it must be a whole number").blame(units.author(at, node.owner).name)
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
    fn contents<'t>(
        &mut self,
        trail: &mut Vec<&'t SchemaNode<'a>>,
    ) -> Result<Vec<Definition>, CompileError> {
        let mut found = Vec::new();
        let parent = trail[trail.len() - 1];
        for node in parent.children.iter().filter(|node| !node.disabled) {
            trail.push(node);
            match node.keyword {
                "choice" => found.extend(self.contents(trail)?),
                "case" => found.extend(within(&self.case(trail), self.contents(trail)?)),
                _ => found.push(self.definition(trail)?),
            }
            trail.pop();
        }
        Ok(found)
    }

    pub fn identities(&mut self, unit: usize) -> Result<Vec<(Name, Vec<Name>)>, CompileError> {
        let mut found = Vec::new();
        for identity in self.units.all[unit].statements("identity") {
            if self.units.is_enabled(identity)? {
                found.push((self.name(unit, identity.argument()), self.bases(identity)?));
            }
        }
        Ok(found)
    }

    pub fn module(&mut self, index: usize, is_required: bool) -> Result<Module, CompileError> {
        let units = self.units;
        let unit = &self.units.all[index];
        // The module of a statement's target, or of the target's top.
        let module_of = |at: Statement<'a>, last: bool| {
            let mut steps = at.argument().split('/').map(str::trim).filter(|step| !step.is_empty());
            let step = if last { steps.next_back() } else { steps.next() };
            units.resolve(at, step?).ok().map(|(target, _)| target)
        };
        // A module that augments the agent's own is not listed as implemented, since that would
        // promise parameters that the agent does not take.
        let alters_the_agent = (unit.statements("augment").chain(unit.statements("deviation")))
            .filter_map(|at| module_of(at, false))
            .any(|target| matches!(units.all[target].namespace, SN | NETCONF | NMDA));
        let is_implemented = is_required && !alters_the_agent;
        let mut features = Vec::new();
        let mut deviations = Vec::new();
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

fn within(case: &Case, mut nodes: Vec<Definition>) -> Vec<Definition> {
    for node in nodes.iter_mut() {
        node.cases.insert(0, case.clone());
    }
    nodes
}

fn is_mandatory(node: &SchemaNode<'_>) -> bool {
    !node.conditional && node.property("mandatory").is_some_and(|at| at.argument() == "true")
}
