//! The data tree. Children are shared, so a changed copy of a large tree costs only the change.

use std::cmp::Ordering;
use std::fmt::{self, Display};
use std::ops::Deref;
use std::rc::Rc;

use crate::schema::module;
use crate::xml::characters::is_space;

/// A string that is cheap to copy: a name or a namespace.
#[derive(Clone, Debug)]
pub enum Atom {
    Static(&'static str),
    Shared(Rc<str>),
}

impl Atom {
    pub(crate) fn heap_bytes(&self) -> usize {
        match self {
            Self::Static(_) => 0,
            Self::Shared(text) => text.len(),
        }
    }
}

impl Deref for Atom {
    type Target = str;

    fn deref(&self) -> &str {
        match self {
            Self::Static(text) => text,
            Self::Shared(text) => text,
        }
    }
}

impl PartialEq for Atom {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq::<str>(&**self, &**other) || **self == **other
    }
}

impl Eq for Atom {}

impl PartialOrd for Atom {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Atom {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl From<&str> for Atom {
    fn from(text: &str) -> Self {
        Self::Shared(text.into())
    }
}

/// The expanded name of a node or an identity: a namespace and a local part. It has no prefix, so
/// names are equal however they were written. The empty namespace stands for none. A clone copies
/// no text.
#[derive(Clone, Debug, Eq, PartialOrd, Ord)]
pub struct Name {
    pub namespace: Atom,
    pub local: Atom,
}

/// Siblings mostly share their namespace, so the local part decides sooner.
impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.local == other.local && self.namespace == other.namespace
    }
}

impl Name {
    pub const fn new(namespace: &'static str, local: &'static str) -> Self {
        Self { namespace: Atom::Static(namespace), local: Atom::Static(local) }
    }

    /// A name from strings that are not static.
    pub fn copied(namespace: &str, local: &str) -> Self {
        Self { namespace: namespace.into(), local: local.into() }
    }

    pub fn is(&self, namespace: &str, local: &str) -> bool {
        *self.local == *local && *self.namespace == *namespace
    }
}

impl Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "<{}>", &*self.local)
    }
}

/// An XML attribute, or a JSON annotation (RFC 7952). Namespace declarations are in [`Scope`]
/// instead.
#[derive(Clone, Debug, PartialEq)]
pub struct Attribute {
    pub prefix: Atom,
    pub name: Name,
    pub value: String,
}

/// The XML prefixes in force at a node, which its value may use. The empty prefix is the
/// default namespace.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Scope(Option<Rc<Binding>>);

#[derive(Debug, PartialEq)]
struct Binding {
    prefix: Atom,
    namespace: Atom,
    outer: Scope,
}

impl Drop for Binding {
    /// Frees the outer bindings in a loop, since a chain can be too long for recursion.
    fn drop(&mut self) {
        let mut outer = self.outer.0.take();
        while let Some(mut binding) = outer.and_then(Rc::into_inner) {
            outer = binding.outer.0.take();
        }
    }
}

impl Scope {
    pub fn with(self, prefix: Atom, namespace: Atom) -> Self {
        Self(Some(Rc::new(Binding { prefix, namespace, outer: self })))
    }

    /// Each prefix with its namespace, innermost first; a shadowed one comes again later.
    pub fn bindings(&self) -> impl Iterator<Item = (&str, &str)> {
        std::iter::successors(self.0.as_deref(), |binding| binding.outer.0.as_deref())
            .map(|binding| (&*binding.prefix, &*binding.namespace))
    }

    pub fn resolve(&self, prefix: &str) -> Option<&str> {
        self.bindings().find(|(bound, _)| *bound == prefix).map(|(_, namespace)| namespace)
    }
}

/// An element and all that is in it. Requests, configuration, state, events and filters are all
/// trees of these, whether they came as XML or as JSON.
///
/// A node owns its name, attributes and text, and shares its children through `Rc`. To change a
/// tree, clone the root and call `Rc::make_mut` along the path. A node does not know its parent or
/// its [`Definition`](crate::Definition), so code that needs those walks down with them. The root
/// of a datastore has an empty name.
///
/// Nodes come from [`parse`](crate::parse) and [`to_nodes`](crate::json::to_nodes), or are built
/// with [`new`](Self::new), [`leaf`](Self::leaf) and [`with`](Self::with).
#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub name: Name,
    pub attributes: Vec<Attribute>,
    /// The prefixes that the text may use.
    pub scope: Scope,
    /// A leaf's value, with any padding. See [`value`](Self::value).
    pub text: String,
    pub children: Vec<Rc<Node>>,
}

impl Node {
    pub fn named(name: Name) -> Self {
        Self {
            name,
            attributes: Vec::new(),
            scope: Scope::default(),
            text: String::new(),
            children: Vec::new(),
        }
    }

    pub fn new(namespace: &'static str, local: &'static str) -> Self {
        Self::named(Name::new(namespace, local))
    }

    pub fn leaf(namespace: &'static str, local: &'static str, value: impl Display) -> Self {
        Self { text: value.to_string(), ..Self::new(namespace, local) }
    }

    /// Makes this an `identityref` leaf that holds `identity`.
    pub fn holding(mut self, identity: &Name) -> Self {
        // An identity of the leaf's own module needs no prefix (RFC 7950 9.10.3), but readers
        // that move the leaf into another document get it right only with one.
        let prefix = module::prefix(&identity.namespace);
        self.text = format!("{prefix}:{}", &*identity.local);
        self.scope = Scope::default().with(Atom::Static(prefix), identity.namespace.clone());
        self
    }

    pub fn with(self, child: Self) -> Self {
        self.with_all([child])
    }

    pub fn with_all(mut self, children: impl IntoIterator<Item = Self>) -> Self {
        self.children.extend(children.into_iter().map(Rc::new));
        self
    }

    /// This node without its children.
    pub fn shallow(&self) -> Self {
        Self {
            name: self.name.clone(),
            attributes: self.attributes.clone(),
            scope: self.scope.clone(),
            text: self.text.clone(),
            children: Vec::new(),
        }
    }

    /// The children that have this name.
    pub fn all<'a>(&'a self, namespace: &str, local: &str) -> impl Iterator<Item = &'a Self> {
        let children = self.children.iter().map(Rc::as_ref);
        children.filter(move |child| child.name.is(namespace, local))
    }

    pub fn child(&self, namespace: &str, local: &str) -> Option<&Self> {
        self.all(namespace, local).next()
    }

    /// The text without the padding around it.
    pub fn value(&self) -> &str {
        self.text.trim_matches(is_space)
    }

    /// The value of the first child that has this name.
    pub fn value_of(&self, namespace: &str, local: &str) -> Option<&str> {
        self.child(namespace, local).map(Self::value)
    }

    pub fn attribute(&self, namespace: &str, local: &str) -> Option<&str> {
        let found = self.attributes.iter().find(|each| each.name.is(namespace, local));
        found.map(|attribute| attribute.value.as_str())
    }

    /// The value read as a qualified name: its namespace and its local part.
    pub fn qualified_value(&self) -> Option<(&str, &str)> {
        let (prefix, local) = self.value().split_once(':').unwrap_or(("", self.value()));
        Some((self.scope.resolve(prefix)?, local))
    }
}
