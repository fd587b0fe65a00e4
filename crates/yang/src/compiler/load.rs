//! Adds compiled modules to a schema, leaving out each one that does not compile.

use std::collections::{BTreeMap, BTreeSet};

use super::error::CompileError;
use super::expand;
use super::lower::{Interner, Lowering};
use super::statement::File;
use super::units::{ABSENT, Features, Unit, Units};
use crate::schema::module::{HAS_PUSH, Module, SN, YP};
use crate::{Definition, Name, Schema};

/// What one successful compilation adds to the schema.
#[derive(Default)]
struct Compiled {
    modules: Vec<Module>,
    identities: Vec<(Name, Vec<Name>)>,
    tops: Vec<Definition>,
}

impl Schema {
    /// Adds the modules in `wanted`, which may import those in `library`. Each module that is left
    /// out has an error in the result.
    pub fn load(
        &mut self,
        wanted: &[File],
        library: &[File],
        features: &Features,
    ) -> Vec<CompileError> {
        let files: BTreeMap<_, _> =
            library.iter().chain(wanted).map(|file| (file.name(), file)).collect();
        let mut units = Units { all: Vec::new(), features };
        let mut errors = Vec::new();
        let mut namespaces: BTreeMap<_, _> =
            self.modules.iter().map(|each| (each.namespace, each.name)).collect();
        for (name, file) in files.iter().filter(|(_, file)| file.root().keyword() == "module") {
            let is_wanted = wanted.iter().any(|each| each.name() == *name);
            let gathered = Unit::gather(file, &files, is_wanted).and_then(|unit| {
                let builtin = self.modules.iter().find(|module| module.name == unit.name);
                match *namespaces.entry(unit.namespace).or_insert(unit.name) {
                    other if other != unit.name => {
                        Err(file.root().error(format!("{other} has the same namespace")))
                    }
                    _ if builtin.is_some_and(|module| module.namespace != unit.namespace) => {
                        Err(file.root().error("a module of the agent's own has this name"))
                    }
                    _ => Ok(unit),
                }
            });
            match gathered {
                Ok(unit) => units.all.push(unit),
                Err(error) => errors.push(CompileError { module: Some((*name).into()), ..error }),
            }
        }
        let mut strings = Interner::default();
        loop {
            match compile(&units, &mut strings) {
                Ok(compiled) => break self.add(compiled, &mut errors),
                Err(error) => {
                    // Compile again without the module to blame. If there is none, drop them all,
                    // or the same error would recur for ever.
                    units
                        .all
                        .retain(|unit| error.module.as_ref().is_some_and(|name| name != unit.name));
                    errors.push(error);
                }
            }
        }
        errors
    }

    fn add(
        &mut self,
        Compiled { modules, identities, tops: loaded }: Compiled,
        errors: &mut Vec<CompileError>,
    ) {
        for module in modules {
            match self.modules.iter_mut().find(|known| known.name == module.name) {
                Some(own)
                    if own.is_implemented()
                        || !(module.has_all_events || module.is_implemented()) =>
                {
                    own.has_all_events = module.has_all_events
                }
                Some(imported) => *imported = module,
                None => self.modules.push(module),
            }
        }
        self.identities.extend(identities);
        let tops = &mut self.root.children;
        for top in loaded.into_iter().filter(|top| !matches!(&*top.name.namespace, SN | YP)) {
            match tops.iter_mut().find(|known| known.name == top.name) {
                Some(known) if known.is_notification() => *known = top,
                Some(_) if !top.has(Definition::is_notification) => {}
                Some(_) => {
                    let text = format!(
                        "notifications under {} are left out, since that is the agent's own",
                        top.name
                    );
                    errors.push(CompileError { text, module: None });
                }
                None => tops.push(top),
            }
        }
    }
}

fn compile(units: &Units<'_>, strings: &mut Interner) -> Result<Compiled, CompileError> {
    let mut compiled = Compiled::default();
    let mut imported = BTreeSet::new();
    for unit in &units.all {
        for import in unit.statements("import") {
            imported.insert(
                units
                    .index_of(import.argument())
                    .ok_or_else(|| import.error(ABSENT).blame(unit.name))?,
            );
        }
    }
    let Some(first) = units.all.first() else { return Ok(compiled) };
    let implemented = units.implemented();
    let root = expand::expand(units, &implemented, first.files[0].root())?;
    let keeps_data = implemented.iter().map(|counts| HAS_PUSH && *counts).collect();
    let mut lowering = Lowering {
        units,
        keeps_data,
        strings,
        types: BTreeMap::new(),
        counters: BTreeMap::new(),
        references: 0,
    };
    compiled.tops = lowering.outside_notifications(&mut vec![&root])?;
    for (index, unit) in units.all.iter().enumerate() {
        if unit.wanted || imported.contains(&index) {
            compiled
                .identities
                .extend(lowering.identities(index).map_err(|error| error.blame(unit.name))?);
            compiled.modules.push(
                lowering
                    .module(index, implemented[index])
                    .map_err(|error| error.blame(unit.name))?,
            );
        }
    }
    Ok(compiled)
}
