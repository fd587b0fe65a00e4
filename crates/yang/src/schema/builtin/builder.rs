//! The shorthand in which the built-in definitions are written.

use crate::data::tree::{Atom, Name};
use crate::schema::definition::{Case, Definition, Kind};
use crate::schema::types::Type;

/// Makes the definitions of one namespace.
#[derive(Clone, Copy)]
pub(super) struct In(pub &'static str);

impl In {
    pub(super) fn node(
        self,
        local: &'static str,
        kind: Kind,
        children: Vec<Definition>,
    ) -> Definition {
        Definition { children, ..Definition::new(Name::new(self.0, local), kind) }
    }

    pub(super) fn container(self, local: &'static str, children: Vec<Definition>) -> Definition {
        self.node(local, Kind::Container, children)
    }

    pub(super) fn notification(self, local: &'static str, children: Vec<Definition>) -> Definition {
        self.node(local, Kind::Notification, children).state()
    }

    pub(super) fn list(
        self,
        local: &'static str,
        keys: usize,
        children: Vec<Definition>,
    ) -> Definition {
        self.node(local, Kind::List { keys, user_ordered: false }, children)
    }

    pub(super) fn leaf(self, local: &'static str, of: Type) -> Definition {
        self.node(local, Kind::Leaf(of), Vec::new())
    }

    pub(super) fn leaf_list(self, local: &'static str, of: Type) -> Definition {
        self.node(local, Kind::LeafList(of), Vec::new())
    }

    /// A string leaf. State is written and never checked, so this also serves for any state whose
    /// type is a string in JSON.
    pub(super) fn text(self, local: &'static str) -> Definition {
        self.leaf(local, Type::Text)
    }

    pub(super) fn anydata(self, local: &'static str) -> Definition {
        self.node(local, Kind::Anydata, Vec::new())
    }

    pub(super) fn identity(self, local: &'static str, bases: &[Name]) -> (Name, Vec<Name>) {
        (Name::new(self.0, local), bases.to_vec())
    }
}

pub(super) const UINT32: Type = unsigned(0, u32::MAX as u64);

pub(super) const UINT64: Type = unsigned(0, u64::MAX);

/// An `identityref` in state. State is not checked, so no identities are listed.
pub(super) const ANY_IDENTITY: Type = Type::Identity(&[]);

pub(super) const fn unsigned(min: u64, max: u64) -> Type {
    Type::Unsigned { min, max }
}

/// An enumeration of the space-separated `names`, numbered from `first`.
pub(super) fn enumeration(first: i32, names: &'static str) -> Type {
    Type::Enumeration(names.split_whitespace().map(Atom::Static).zip(first..).collect())
}

impl Definition {
    pub(super) fn state(self) -> Self {
        let children = self.children.into_iter().map(Self::state).collect();
        Self { config: false, children, ..self }
    }

    pub(super) fn volatile(self) -> Self {
        let children = self.children.into_iter().map(Self::volatile).collect();
        Self { volatile: true, children, ..self }
    }

    pub(super) fn presence(self) -> Self {
        Self { presence: true, ..self }
    }

    pub(super) fn mandatory(self) -> Self {
        Self { mandatory: true, ..self }
    }

    pub(super) fn default(self, value: &'static str) -> Self {
        Self { default: Some(value), ..self }
    }

    /// Puts the node, with the choices that it is in already, into a branch of an outer choice.
    pub(super) fn case(mut self, choice: &'static str, name: &'static str) -> Self {
        let choice = Atom::Static(choice);
        let name = Atom::Static(name);
        self.cases.insert(0, Case { choice, name, required: false });
        self
    }

    pub(super) fn required_case(self, choice: &'static str, name: &'static str) -> Self {
        let mut node = self.case(choice, name);
        node.cases[0].required = true;
        node
    }
}
