//! XML text to trees.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::limits::TreeLimits;
use super::scanner::{Scanner, Tag, Token};
use crate::data::tree::{Atom, Attribute, Name, Node, Scope};
use crate::parse_error::XmlError;

/// Parses a document, which has exactly one root element.
pub fn parse(source: &[u8], limits: TreeLimits) -> Result<Node, XmlError> {
    let mut builder = Builder::new(source, limits)?;
    let root = builder.element()?.ok_or_else(|| builder.scanner.error("no XML element"))?;
    match builder.scanner.next()? {
        None => Ok(root),
        Some(_) => Err(builder.scanner.error("a second root element")),
    }
}

/// Parses any number of elements, one after another.
pub fn parse_all(source: &[u8], limits: TreeLimits) -> Result<Vec<Node>, XmlError> {
    let mut builder = Builder::new(source, limits)?;
    std::iter::from_fn(|| builder.element().transpose()).collect()
}

/// Parses only the first start tag, whatever is wrong with the rest.
pub fn parse_root_tag(source: &[u8]) -> Option<Node> {
    let sound = source.utf8_chunks().next()?.valid();
    let sound = sound.split(|c| !super::characters::is_legal(c)).next()?;
    let mut builder = Builder::new(sound.as_bytes(), TreeLimits::WIDEST).ok()?;
    match builder.scanner.next().ok()?? {
        Token::Open(tag) => builder.start(tag, Scope::default()).ok(),
        _ => None,
    }
}

/// Builds trees from a scanner's tokens, and counts their nodes against the limit.
struct Builder<'a> {
    scanner: Scanner<'a>,
    atoms: Atoms,
    nodes: usize,
    max_nodes: usize,
}

/// Keeps one copy of each name in a document.
#[derive(Default)]
struct Atoms(BTreeSet<Rc<str>>);

impl Atoms {
    fn get(&mut self, text: &str) -> Atom {
        if let Some(known) = self.0.get(text) {
            return Atom::Shared(known.clone());
        }
        let new = Rc::<str>::from(text);
        self.0.insert(new.clone());
        Atom::Shared(new)
    }

    fn name(&mut self, namespace: &str, local: &str) -> Name {
        Name { namespace: self.get(namespace), local: self.get(local) }
    }
}

impl<'a> Builder<'a> {
    fn new(source: &'a [u8], limits: TreeLimits) -> Result<Self, XmlError> {
        let scanner = Scanner::from_bytes(source, limits)?;
        Ok(Self { scanner, atoms: Atoms::default(), nodes: 0, max_nodes: limits.nodes })
    }

    /// The next whole element at the top level.
    fn element(&mut self) -> Result<Option<Node>, XmlError> {
        let mut open: Vec<Node> = Vec::new();
        while let Some(token) = self.scanner.next()? {
            match token {
                Token::Open(tag) => {
                    let scope = open.last().map(|parent| parent.scope.clone());
                    open.push(self.start(tag, scope.unwrap_or_default())?);
                }
                Token::Text(text) => {
                    if let Some(node) = open.last_mut() {
                        node.text.push_str(&text);
                    }
                }
                Token::Close(_) => {
                    let Some(mut node) = open.pop() else { continue };
                    if !node.children.is_empty() && node.value().is_empty() {
                        node.text = String::new();
                    }
                    match open.last_mut() {
                        Some(parent) => parent.children.push(Rc::new(node)),
                        None => return Ok(Some(node)),
                    }
                }
            }
        }
        Ok(None)
    }

    fn start(&mut self, tag: Tag<'_>, mut scope: Scope) -> Result<Node, XmlError> {
        let Self { scanner, atoms, .. } = self;
        self.nodes += 1 + scanner.attributes().len() + scanner.declared_here().len();
        if self.nodes > self.max_nodes {
            return Err(scanner.too_big(format!("over {} elements and attributes", self.max_nodes)));
        }
        for declared in scanner.declared_here() {
            scope = scope.with(atoms.get(declared.prefix), atoms.get(&declared.namespace));
        }
        let attributes = scanner.attributes().iter().map(|(name, value)| Attribute {
            prefix: atoms.get(name.prefix),
            name: atoms.name(scanner.attribute_namespace(*name), name.local),
            value: value.to_string(),
        });
        let attributes = attributes.collect();
        let name = atoms.name(scanner.namespace(tag.prefix), tag.local);
        Ok(Node { attributes, scope, ..Node::named(name) })
    }
}
