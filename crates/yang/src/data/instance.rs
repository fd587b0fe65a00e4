//! Paths to instances: `instance-identifier` (RFC 7950 9.13), and RFC 8341's form of it, in which
//! any key may be left out or be `$USER`.

use std::ops::Range;

use super::tree::{Atom, Name, Node, Scope};
use crate::schema::definition::Schema;
use crate::text::quoted;
use crate::xml::characters::is_space;

/// A parsed path, from the top level down. With no steps it is `/`, which stands for everything.
#[derive(Clone, Debug, PartialEq)]
pub struct InstancePath(pub Vec<PathStep>);

/// One node's name in a path, with the predicates that pick its instances.
#[derive(Clone, Debug, PartialEq)]
pub struct PathStep {
    pub name: Name,
    pub predicates: Vec<Predicate>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Predicate {
    /// A key, or with no name the entry of a leaf-list. With no value it is `$USER`.
    Equals(Option<Name>, Option<String>),
    Position(u32),
}

/// Looks up the namespace of a prefix.
pub type Prefixes<'a> = &'a dyn Fn(&str) -> Option<String>;

impl InstancePath {
    /// A name without a prefix is in the namespace of the step before it, as in RFC 7951.
    pub fn parse(text: &str, prefixes: Prefixes<'_>) -> Result<Self, String> {
        let mut reader = PathReader { rest: text, prefixes };
        let mut steps = Vec::<PathStep>::new();
        if text.trim_matches(is_space) == "/" {
            return Ok(Self(steps));
        }
        while steps.is_empty() || !reader.at_end() {
            reader.expect("/")?;
            let name = reader.name(steps.last().map(|step| &step.name))?;
            steps.push(PathStep { predicates: reader.predicates(&name)?, name });
        }
        Ok(Self(steps))
    }

    /// The path that a leaf holds. A prefix that is not declared is a module's name.
    pub fn of(leaf: &Node, schema: &Schema) -> Result<Self, String> {
        let declared = |prefix: &str| leaf.scope.resolve(prefix).map(String::from);
        Self::parse(leaf.value(), &|prefix| {
            declared(prefix).or_else(|| schema.namespace_of(prefix))
        })
    }

    /// Whether it is a plain `instance-identifier`.
    pub(crate) fn is_of_one_node(&self) -> bool {
        let mut predicates = self.0.iter().flat_map(|step| &step.predicates);
        !self.0.is_empty() && !predicates.any(|each| matches!(each, Predicate::Equals(_, None)))
    }

    /// The path with modules' names for prefixes, on `every` name or as RFC 7951 6.11 has them.
    /// `scope` is that of the keys' values. `None` if a module is not known.
    pub(crate) fn spell(&self, scope: &Scope, schema: &Schema, every: bool) -> Option<String> {
        let spell = |name: &Name, outer: Option<&Name>| {
            let is_bare = !every && outer.is_some_and(|outer| outer.namespace == name.namespace);
            Some(if is_bare {
                name.local.to_string()
            } else {
                [schema.module_name(&name.namespace)?, ":", &name.local].concat()
            })
        };
        let identity = |value: &str| {
            let (prefix, local) = value.split_once(':')?;
            let name = Name::copied(scope.resolve(prefix)?, local);
            spell(&name, None).filter(|_| schema.identities.contains_key(&name))
        };
        let mut text = String::new();
        let mut outer = None;
        for PathStep { name, predicates } in &self.0 {
            text.extend(["/", &spell(name, outer.replace(name))?]);
            for predicate in predicates {
                text += &match predicate {
                    Predicate::Position(position) => format!("[{position}]"),
                    Predicate::Equals(key, value) => {
                        let key =
                            key.as_ref().map_or(Some(".".into()), |key| spell(key, Some(name)))?;
                        match value.as_ref().map(|value| identity(value).unwrap_or(value.clone())) {
                            Some(value) if value.contains('\'') => format!("[{key}=\"{value}\"]"),
                            Some(value) => format!("[{key}='{value}']"),
                            None => format!("[{key}=$USER]"),
                        }
                    }
                };
            }
        }
        Some(if text.is_empty() { "/".into() } else { text })
    }
}

impl PathStep {
    /// Reads the `yang:key` attribute (RFC 7950 7.8.6) of an entry of the list `name`.
    pub fn from_key(name: &Name, text: &str, prefixes: Prefixes<'_>) -> Result<Self, String> {
        let mut reader = PathReader { rest: text, prefixes };
        let predicates = reader.predicates(name)?;
        if predicates.is_empty() || !reader.at_end() {
            return Err(reader.unexpected("a key such as [name='x']"));
        }
        Ok(Self { name: name.clone(), predicates })
    }

    /// Whether the step names `node`, with `user` for `$USER`. Positions are ignored, since an
    /// entry of a list with keys has no stable position.
    pub fn matches(&self, node: &Node, user: &str) -> bool {
        node.name == self.name
            && self.predicates.iter().all(|predicate| {
                let Predicate::Equals(key, wanted) = predicate else { return true };
                let leaf = match key {
                    Some(key) => node.child(&key.namespace, &key.local),
                    None => Some(node),
                };
                leaf.is_some_and(|leaf| leaf.value() == wanted.as_deref().unwrap_or(user))
            })
    }
}

struct PathReader<'a> {
    rest: &'a str,
    prefixes: Prefixes<'a>,
}

impl<'a> PathReader<'a> {
    fn at_end(&self) -> bool {
        self.rest.chars().all(is_space)
    }

    fn take(&mut self, token: &str) -> bool {
        self.rest = self.rest.trim_start_matches(is_space);
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, token: &str) -> Result<(), String> {
        if self.take(token) { Ok(()) } else { Err(self.unexpected(&quoted(token))) }
    }

    fn unexpected(&self, expected: &str) -> String {
        let found = if self.at_end() { "the end".into() } else { quoted(self.rest.trim()) };
        format!("expected {expected}, found {found}")
    }

    fn word(&mut self) -> &'a str {
        let start = self.rest.trim_start_matches(is_space);
        self.rest = start.trim_start_matches(is_identifier_char);
        &start[..start.len() - self.rest.len()]
    }

    fn name(&mut self, outer: Option<&Name>) -> Result<Name, String> {
        let first = self.word();
        let (prefix, local) =
            if self.take(":") { (Some(first), self.word()) } else { (None, first) };
        if !is_identifier(local) {
            return Err(self.unexpected("a node's name"));
        }
        let namespace =
            match (prefix, outer) {
                (Some(prefix), _) => (self.prefixes)(prefix)
                    .map(|namespace| Atom::from(&*namespace))
                    .ok_or_else(|| format!("the prefix {} is not declared", quoted(prefix)))?,
                (None, Some(outer)) => outer.namespace.clone(),
                (None, None) => return Err(format!("{} needs a prefix", quoted(local))),
            };
        Ok(Name { namespace, local: local.into() })
    }

    fn predicates(&mut self, list: &Name) -> Result<Vec<Predicate>, String> {
        let mut predicates = Vec::new();
        while self.take("[") {
            let before = self.rest;
            predicates.push(match self.word().parse() {
                Ok(position) => Predicate::Position(position),
                Err(_) => {
                    self.rest = before;
                    let key = if self.take(".") { None } else { Some(self.name(Some(list))?) };
                    self.expect("=")?;
                    Predicate::Equals(key, self.value()?)
                }
            });
            self.expect("]")?;
        }
        Ok(predicates)
    }

    fn value(&mut self) -> Result<Option<String>, String> {
        if self.take("$USER") {
            return Ok(None);
        }
        let quote = self.rest.chars().next().filter(|c| matches!(c, '\'' | '"'));
        let parts = quote.and_then(|quote| self.rest[1..].split_once(quote));
        let (value, rest) = parts.ok_or_else(|| self.unexpected("a value in quotes"))?;
        self.rest = rest;
        Ok(Some(value.into()))
    }
}

/// RFC 7950 6.2.
pub fn is_identifier(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && text.chars().all(is_identifier_char)
}

/// The places of the words that may be prefixes in an expression, a path or an identity.
pub(crate) fn prefixes_in(text: &str) -> impl Iterator<Item = Range<usize>> {
    text.match_indices(':').filter_map(|(at, _)| {
        let is_part = |c: char| is_identifier_char(c) || (!c.is_ascii() && c.is_alphanumeric());
        let word = &text[text[..at].trim_end_matches(is_part).len()..at];
        // In `1-p:a`, the prefix starts after the minus.
        let prefix = word.trim_start_matches(|c: char| !c.is_alphabetic() && c != '_');
        (!prefix.is_empty()).then(|| at - prefix.len()..at)
    })
}

fn is_identifier_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.')
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{TreeLimits, parse};

    fn path(text: &str) -> Result<InstancePath, String> {
        InstancePath::parse(text, &|prefix| (prefix == "a").then(|| "urn:a".into()))
    }

    #[test]
    fn a_step_matches_on_the_keys_that_it_gives() {
        let entry = parse(b"<l xmlns='urn:a'><k>x]</k><u>ann</u></l>", TreeLimits::WIDEST).unwrap();
        let matches = |text| path(text).unwrap().0[1].matches(&entry, "ann");
        assert!(matches("/a:c/l"));
        assert!(matches("\n /a:c/a:l [ a:k = 'x]' ][u=$USER]\n"));
        assert!(!matches("/a:c/l[k=\"y\"]"));
        assert!(!matches("/a:c/l[k=$USER]"));
        assert!(!matches("/a:c/m"));
    }

    #[test]
    fn each_mistake_is_named() {
        for (text, expected) in [
            ("", "expected \"/\", found the end"),
            ("/c", "\"c\" needs a prefix"),
            ("/b:c", "the prefix \"b\" is not declared"),
            ("/a:c/*", "expected a node's name, found \"*\""),
            ("/a:c[k=x]", "expected a value in quotes, found \"x]\""),
            ("/a:c[k='x'", "expected \"]\", found the end"),
        ] {
            assert_eq!(path(text).unwrap_err(), expected);
        }
    }

    #[test]
    fn no_text_panics() {
        let pieces = ["/", "a", ":", "[", "]", "=", "'", "\"", ".", "1", " ", "$USER", "é"];
        let mut random = fastrand::Rng::with_seed(1);
        let parsed = (0..20_000).filter(|_| {
            let text: String =
                (0..random.usize(..9)).map(|_| random.choice(pieces).unwrap()).collect();
            path(&format!("/a:a{text}")).is_ok()
        });
        assert!((1000..19_000).contains(&parsed.count()));
    }
}
