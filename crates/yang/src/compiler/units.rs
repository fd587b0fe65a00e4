//! The modules that are compiled together, and what names mean in each of them.

use std::collections::BTreeMap;

use super::error::CompileError;
use super::statement::{File, Statement};
use crate::data::instance::is_identifier;
use crate::schema::module::MODULES;
use crate::text::quoted;
use crate::xml::characters::is_uri_byte;
use crate::xml::limits::MAX_NAME;

/// For each module that is named, the only features that the device has.
pub type Features = BTreeMap<String, Vec<String>>;

/// Bounds every chain of definitions, and so ends a cycle.
pub(super) const MAX_DEPTH: usize = 128;

/// A module with its submodules.
pub(super) struct Unit<'a> {
    pub name: &'a str,
    pub namespace: &'a str,
    pub prefix: &'a str,
    /// The module's own comes first.
    pub files: Vec<&'a File>,
    /// It was asked for, and not just imported.
    pub wanted: bool,
}

impl<'a> Unit<'a> {
    /// `files` has every module and submodule that there is, by name.
    pub fn gather(
        file: &'a File,
        files: &BTreeMap<&str, &'a File>,
        wanted: bool,
    ) -> Result<Self, CompileError> {
        let root = file.root();
        let namespace = root.required("namespace")?;
        let prefix = root.required("prefix")?;
        if let Some(bad) = [root, prefix]
            .into_iter()
            .find(|each| !is_identifier(each.argument()) || each.argument().len() > MAX_NAME)
        {
            return Err(bad.error("this is not an identifier, or is too long"));
        }
        if !(1..=2 * MAX_NAME).contains(&namespace.argument().len())
            || !namespace.argument().bytes().all(is_uri_byte)
        {
            return Err(namespace.error("this is not a URI, or is too long"));
        }
        let name = root.argument();
        let namespace = namespace.argument();
        let prefix = prefix.argument();
        let mut unit = Self { name, namespace, prefix, files: vec![file], wanted };
        let mut done = 0;
        while let Some(file) = unit.files.get(done) {
            for include in file.root().all("include") {
                let part = files.get(include.argument()).ok_or_else(|| include.error(ABSENT))?;
                let owner = part.root().required("belongs-to")?;
                if owner.argument() != name {
                    return Err(owner.error(format!("it is included by {name}")));
                }
                if unit.files.iter().all(|known| known.name() != part.name()) {
                    unit.files.push(part);
                }
            }
            done += 1;
        }
        Ok(unit)
    }

    pub fn statements(&self, keyword: &'static str) -> impl Iterator<Item = Statement<'a>> {
        self.files.iter().flat_map(move |file| file.root().all(keyword))
    }
}

pub(super) const ABSENT: &str = "it did not load, or is in neither yang.modules nor yang.library";

/// All the modules of one compilation. Other passes refer to a module by its index in `all`.
pub(super) struct Units<'a> {
    /// In the order of their names.
    pub all: Vec<Unit<'a>>,
    pub features: &'a Features,
}

impl<'a> Units<'a> {
    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.all.binary_search_by(|unit| unit.name.cmp(name)).ok()
    }

    /// For each module, whether it is implemented, so that its augments apply. It is if it is
    /// wanted, or if an implemented module augments or deviates it (RFC 7950 5.6.5).
    pub fn implemented(&self) -> Vec<bool> {
        let mut implemented: Vec<_> = self.all.iter().map(|unit| unit.wanted).collect();
        let mut open: Vec<_> = self.all.iter().filter(|unit| unit.wanted).collect();
        while let Some(unit) = open.pop() {
            for at in unit.statements("augment").chain(unit.statements("deviation")) {
                for (target, _) in
                    at.argument().split('/').filter_map(|step| self.resolve(at, step.trim()).ok())
                {
                    open.extend(
                        (!std::mem::replace(&mut implemented[target], true))
                            .then(|| &self.all[target]),
                    );
                }
            }
        }
        implemented
    }

    /// The module to blame for a statement about a node of `owner`'s.
    pub fn author(&self, statement: Statement<'a>, owner: usize) -> &Unit<'a> {
        let is_deviation = statement.ancestors().any(|outer| outer.keyword() == "deviate");
        &self.all[self.prefixed(statement, None).ok().filter(|_| is_deviation).unwrap_or(owner)]
    }

    /// The module that `prefix` stands for where `at` is written.
    pub fn prefixed(&self, at: Statement<'a>, prefix: Option<&str>) -> Result<usize, CompileError> {
        let root = at.file().root();
        let own = root.child("belongs-to").unwrap_or(root);
        let has_it = |each: &Statement<'_>| {
            prefix.is_none() || each.child("prefix").map(Statement::argument) == prefix
        };
        let module = [own].into_iter().chain(root.all("import")).find(has_it);
        module.and_then(|module| self.index_of(module.argument())).ok_or_else(|| {
            at.error(format!("no module is imported as {}", quoted(prefix.unwrap_or(""))))
        })
    }

    /// The module and the local part of a name that is written at `at`.
    pub fn resolve<'n>(
        &self,
        at: Statement<'a>,
        name: &'n str,
    ) -> Result<(usize, &'n str), CompileError> {
        let (prefix, local) = name.split_once(':').map_or((None, name), |(a, b)| (Some(a), b));
        Ok((self.prefixed(at, prefix)?, local))
    }

    /// The typedef, grouping, identity or feature that `at` calls `name` (RFC 7950 5.5).
    pub fn find(
        &self,
        at: Statement<'a>,
        keyword: &'static str,
        name: &str,
    ) -> Result<(usize, Statement<'a>), CompileError> {
        let (unit, local) = self.resolve(at, name)?;
        let is_own = unit == self.prefixed(at, None)?;
        let nearby = at.ancestors().filter(|_| is_own).flat_map(|outer| outer.all(keyword));
        let found =
            nearby.chain(self.all[unit].statements(keyword)).find(|each| each.argument() == local);
        let module = self.all[unit].name;
        Ok((
            unit,
            found
                .ok_or_else(|| at.error(format!("{module} has no {keyword} {}", quoted(local))))?,
        ))
    }

    /// Whether the statement's `if-feature`s hold.
    pub fn is_enabled(&self, statement: Statement<'a>) -> Result<bool, CompileError> {
        self.holds(statement, 0, &mut 10_000)
    }

    pub fn has_feature(&self, unit: usize, feature: Statement<'a>) -> Result<bool, CompileError> {
        Ok(self.is_chosen(unit, feature.argument()) && self.is_enabled(feature)?)
    }

    fn is_chosen(&self, unit: usize, feature: &str) -> bool {
        let name = self.all[unit].name;
        match MODULES.iter().find(|module| module.name == name && module.is_implemented()) {
            Some(builtin) => builtin.features.contains(&feature),
            None => self
                .features
                .get(name)
                .is_none_or(|chosen| chosen.iter().any(|each| each == feature)),
        }
    }

    fn holds(
        &self,
        statement: Statement<'a>,
        depth: usize,
        steps: &mut u32,
    ) -> Result<bool, CompileError> {
        statement.all("if-feature").try_fold(true, |all, at| {
            let spaced = at.argument().replace('(', " ( ").replace(')', " ) ");
            let words = spaced.split_whitespace().rev().collect();
            let mut condition = Condition { units: self, at, words, steps };
            let holds = condition.either(depth)?;
            match condition.words.last() {
                Some(word) => Err(at.error(format!("{} is out of place", quoted(word)))),
                None => Ok(all && holds),
            }
        })
    }
}

/// An `if-feature` that is being read (RFC 7950 7.20.2).
struct Condition<'a, 'b> {
    units: &'b Units<'a>,
    at: Statement<'a>,
    /// The words that are left, in reverse, so that the next one is popped.
    words: Vec<&'b str>,
    steps: &'b mut u32,
}

impl Condition<'_, '_> {
    fn take(&mut self, word: &str) -> bool {
        self.words.pop_if(|next| *next == word).is_some()
    }

    fn either(&mut self, depth: usize) -> Result<bool, CompileError> {
        let mut any = false;
        let mut all = self.factor(depth)?;
        loop {
            if self.take("and") {
                all &= self.factor(depth)?;
            } else if self.take("or") {
                any |= all;
                all = self.factor(depth)?;
            } else {
                return Ok(any || all);
            }
        }
    }

    fn factor(&mut self, depth: usize) -> Result<bool, CompileError> {
        let left = self.steps.checked_sub(1).filter(|_| depth < MAX_DEPTH);
        *self.steps = left.ok_or_else(|| self.at.error("it depends on itself, or on too much"))?;
        match self.words.pop() {
            Some("not") => Ok(!self.factor(depth + 1)?),
            Some("(") => {
                let holds = self.either(depth + 1)?;
                self.take(")").then_some(holds).ok_or_else(|| self.at.error("a \")\" is missing"))
            }
            name => {
                let (unit, feature) = self.units.find(self.at, "feature", name.unwrap_or(""))?;
                let is_chosen = self.units.is_chosen(unit, feature.argument());
                Ok(self.units.holds(feature, depth + 1, self.steps)? && is_chosen)
            }
        }
    }
}
