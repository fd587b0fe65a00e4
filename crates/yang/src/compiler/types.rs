//! From `type` statements to `Type`s (RFC 7950 section 9).

use std::ops::RangeInclusive;
use std::rc::Rc;

use super::error::CompileError;
use super::expand::SchemaNode;
use super::lower::Lowering;
use super::statement::Statement;
use super::units::MAX_DEPTH;
use crate::schema::pattern::Pattern;
use crate::schema::restrictions::{Numbers, Strings, scaled};
use crate::text::quoted;
use crate::{Atom, Name, Node, Scope, Type};

const MAX_MEMBERS: usize = 256;

/// The nodes from the root down to a leaf.
type Trail<'a, 't> = [&'t SchemaNode<'a>];

impl<'a> Lowering<'a, '_> {
    pub(super) fn leaf_type(
        &mut self,
        trail: &Trail<'a, '_>,
        depth: usize,
    ) -> Result<Type, CompileError> {
        let leaf = trail[trail.len() - 1];
        let statement =
            leaf.property("type").map_or_else(|| leaf.statement.required("type"), Ok)?;
        let author = self.units.author(statement, leaf.owner);
        self.type_of(statement, trail, depth).map_err(|error| error.blame(author.name))
    }

    /// Whether the leaf's type is RFC 6991's `counter32` or `counter64`, a namesake such as
    /// OpenConfig's, or derived from one.
    pub(super) fn is_counter(&mut self, leaf: &SchemaNode<'a>) -> bool {
        let Some(own) = leaf.property("type") else { return false };
        let base = |of: &Statement<'a>| {
            self.units.find(*of, "typedef", of.argument()).ok()?.1.child("type")
        };
        *self.counters.entry(own.id()).or_insert_with(|| {
            std::iter::successors(Some(own), base).take(MAX_DEPTH).any(|of| {
                matches!(of.argument().rsplit(':').next(), Some("counter32" | "counter64"))
            })
        })
    }

    fn type_of(
        &mut self,
        statement: Statement<'a>,
        trail: &Trail<'a, '_>,
        depth: usize,
    ) -> Result<Type, CompileError> {
        if let Some(known) = self.types.get(&statement.id()) {
            return Ok(known.clone());
        }
        if depth > MAX_DEPTH {
            return Err(statement.error("it leads back to itself"));
        }
        let references = self.references;
        let base = self.base_type(statement, trail, depth + 1)?;
        let restricted = self.restricted(base, statement)?;
        // A type with a leafref in it is not cached, since its target depends on the leaf.
        if references == self.references {
            self.types.insert(statement.id(), restricted.clone());
        }
        Ok(restricted)
    }

    fn base_type(
        &mut self,
        statement: Statement<'a>,
        trail: &Trail<'a, '_>,
        depth: usize,
    ) -> Result<Type, CompileError> {
        let number = |range, fraction_digits, is_wide| {
            Type::Number(Numbers { ranges: vec![range], fraction_digits, is_wide }.into())
        };
        let signed = |bits: u32| -(1 << (bits - 1))..=(1 << (bits - 1)) - 1;
        let name = statement.argument();
        Ok(match name {
            "int8" | "int16" | "int32" | "int64" | "uint8" | "uint16" | "uint32" | "uint64" => {
                let bits = name.trim_start_matches(char::is_alphabetic).parse().unwrap_or(64);
                let range = if name.starts_with('u') { 0..=(1 << bits) - 1 } else { signed(bits) };
                number(range, 0, bits == 64)
            }
            "decimal64" => {
                let digits = statement.required("fraction-digits")?;
                let count = digits.argument().parse().ok().filter(|count| (1..=18).contains(count));
                number(
                    signed(64),
                    count.ok_or_else(|| digits.error("it must be from 1 to 18"))?,
                    true,
                )
            }
            "string" | "binary" => Type::String(Strings::any(name == "binary").into()),
            "boolean" => Type::Boolean,
            "empty" => Type::Empty,
            "instance-identifier" => Type::InstanceIdentifier,
            "enumeration" => Type::Enumeration(self.numbered(statement, "enum", "value")?.into()),
            "bits" => {
                let mut bits = self.numbered(statement, "bit", "position")?;
                bits.sort_by_key(|(_, position)| position.cast_unsigned());
                Type::Bits(bits.into())
            }
            "identityref" => {
                statement.required("base")?;
                Type::Derived(self.bases(statement)?.into())
            }
            "leafref" => self.reference(statement.required("path")?, trail, depth)?,
            "union" => self.union(statement, trail, depth)?,
            _ => match self.units.find(statement, "typedef", name)? {
                (unit, typedef)
                    if (self.units.all[unit].name, typedef.argument())
                        == ("ietf-yang-types", "xpath1.0") =>
                {
                    Type::XPath
                }
                (_, typedef) => self.type_of(typedef.required("type")?, trail, depth)?,
            },
        })
    }

    fn union(
        &mut self,
        statement: Statement<'a>,
        trail: &Trail<'a, '_>,
        depth: usize,
    ) -> Result<Type, CompileError> {
        statement.required("type")?;
        let mut members = Vec::new();
        for member in statement.all("type") {
            let member = self.type_of(member, trail, depth)?;
            match member.referred() {
                Type::Union(inner) => members.extend(inner.iter().cloned()),
                _ => members.push(member),
            }
            if members.len() > MAX_MEMBERS {
                return Err(statement.error(format!("it has over {MAX_MEMBERS} members")));
            }
        }
        Ok(Type::Union(members.into()))
    }

    /// The enums or the bits that the features leave, each with its number.
    fn numbered(
        &mut self,
        statement: Statement<'a>,
        keyword: &'static str,
        number: &'static str,
    ) -> Result<Vec<(Atom, i32)>, CompileError> {
        statement.required(keyword)?;
        let mut kept = Vec::new();
        let mut highest = None::<i64>;
        for each in statement.all(keyword) {
            let given = each
                .child(number)
                .map(|at| at.argument().parse().map_err(|_| at.error("it must be a whole number")));
            let value = given
                .transpose()?
                .unwrap_or(highest.map_or(0, |highest| highest.saturating_add(1)));
            highest = highest.max(Some(value));
            if self.units.is_enabled(each)? {
                kept.push((self.atom(each.argument()), value as i32));
            }
        }
        Ok(kept)
    }

    pub(super) fn bases(&mut self, statement: Statement<'a>) -> Result<Vec<Name>, CompileError> {
        let base = |at: Statement<'a>| {
            let (unit, identity) = self.units.find(at, "identity", at.argument())?;
            Ok(self.name(unit, identity.argument()))
        };
        statement.all("base").map(base).collect()
    }

    fn restricted(&mut self, base: Type, statement: Statement<'a>) -> Result<Type, CompileError> {
        let has = |keyword| statement.child(keyword).is_some();
        Ok(match base {
            Type::Number(mut numbers) => {
                if let Some(range) = statement.child("range") {
                    Rc::make_mut(&mut numbers).ranges =
                        ranges(range, &numbers.ranges, numbers.fraction_digits)?;
                }
                Type::Number(numbers)
            }
            Type::String(mut strings) => {
                if let Some(length) = statement.child("length") {
                    Rc::make_mut(&mut strings).lengths = ranges(length, &strings.lengths, 0)?;
                }
                for at in statement.all("pattern") {
                    let pattern = match Pattern::compile(at.argument()) {
                        // The module may be valid, so it loads, and this pattern goes unchecked.
                        Err(error) if error.is_unsupported() => continue,
                        compiled => compiled.map_err(|why| at.error(why))?,
                    };
                    let must_match = at.child("modifier").is_none();
                    Rc::make_mut(&mut strings).patterns.push((pattern.into(), must_match));
                }
                if let Some(typedef) =
                    statement.ancestors().next().filter(|outer| outer.keyword() == "typedef")
                {
                    Rc::make_mut(&mut strings).name = self.atom(typedef.argument());
                }
                Type::String(strings)
            }
            Type::Enumeration(all) if has("enum") => {
                Type::Enumeration(self.subset(&all, statement, "enum")?)
            }
            Type::Bits(all) if has("bit") => Type::Bits(self.subset(&all, statement, "bit")?),
            other => other,
        })
    }

    fn subset(
        &self,
        all: &[(Atom, i32)],
        statement: Statement<'a>,
        keyword: &'static str,
    ) -> Result<Rc<[(Atom, i32)]>, CompileError> {
        let mut named = std::collections::BTreeSet::new();
        for each in statement.all(keyword) {
            named.extend(self.units.is_enabled(each)?.then(|| each.argument()));
        }
        Ok(all.iter().filter(|(name, _)| named.contains(&**name)).cloned().collect())
    }

    /// RFC 7950 9.9.2. The predicates choose among instances, and so are of no account here.
    fn reference(
        &mut self,
        path: Statement<'a>,
        from: &Trail<'a, '_>,
        depth: usize,
    ) -> Result<Type, CompileError> {
        self.references += 1;
        let pieces = path
            .argument()
            .split('[')
            .map(|piece| piece.split_once(']').map_or(piece, |(_, after)| after));
        let steps = pieces.collect::<String>();
        let own = from[from.len() - 1].owner;
        let mut trail =
            if steps.trim_start().starts_with('/') { &from[..1] } else { from }.to_vec();
        let mut scope = Scope::default();
        for step in steps.split('/').map(str::trim).filter(|step| !step.is_empty()) {
            let is_there = if step == ".." {
                trail.pop();
                while trail.pop_if(|node| node.is_transparent()).is_some() {}
                !trail.is_empty()
            } else if let Some((prefix, name)) = step.split_once(':') {
                let unit = self.units.prefixed(path, Some(prefix))?;
                if scope.resolve(prefix).is_none() {
                    scope =
                        scope.with(self.atom(prefix), self.atom(self.units.all[unit].namespace));
                }
                descend(&mut trail, unit, name)
            } else {
                descend(&mut trail, own, step)
                    || descend(&mut trail, self.units.prefixed(path, None)?, step)
            };
            if !is_there {
                return Err(path.error(format!("there is no node {}", quoted(step))));
            }
        }
        if !trail.last().is_some_and(|node| matches!(node.keyword, "leaf" | "leaf-list")) {
            return Err(path.error("it does not lead to a leaf"));
        }
        let target = self.leaf_type(&trail, depth)?;
        Ok(Type::Reference(Rc::new((
            Node { scope, ..Node::leaf("", "path", path.argument()) },
            target,
        ))))
    }
}

/// Extends `trail` to a child in the data of its last node, if there is such a child.
fn descend(trail: &mut Vec<&SchemaNode<'_>>, owner: usize, name: &str) -> bool {
    let Some(&parent) = trail.last() else { return false };
    parent.children.iter().any(|child| {
        trail.push(child);
        let found = match child.is_transparent() {
            true => descend(trail, owner, name),
            false => child.name == name && child.owner == owner,
        };
        trail.pop_if(|_| !found);
        found
    })
}

/// A `range` or a `length` that narrows `outer`.
fn ranges(
    at: Statement<'_>,
    outer: &[RangeInclusive<i128>],
    digits: u8,
) -> Result<Vec<RangeInclusive<i128>>, CompileError> {
    let bound = |text: &str| match text.trim() {
        "min" => outer.first().map(|range| *range.start()),
        "max" => outer.last().map(|range| *range.end()),
        number => scaled(number, digits),
    };
    let part = |text: &str| {
        let (low, high) = text.split_once("..").unwrap_or((text, text));
        let range = bound(low).zip(bound(high)).map(|(low, high)| low..=high);
        let is_within = |range: &RangeInclusive<i128>| {
            [range.start(), range.end()]
                .iter()
                .all(|end| outer.iter().any(|each| each.contains(end)))
        };
        let range = range.filter(|range| !range.is_empty() && is_within(range));
        range.ok_or_else(|| at.error(format!("{} is not within the type", quoted(text.trim()))))
    };
    at.argument().split('|').map(part).collect()
}
