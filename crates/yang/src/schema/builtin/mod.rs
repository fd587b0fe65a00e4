//! The built-in schema: the nodes that the agent itself implements, a file a subject.
//!
//! `tests/data/schema.txt` is this table as text. A unit test holds the file against the table,
//! and an interoperability test holds it against the modules as pyang compiles them.

mod access;
mod discovery;
mod events;
mod headers;
mod interfaces;
pub mod messages;
mod push;
mod subscriptions;

use super::definition::{Case, Definition, Kind, Schema};
use super::value::Type;
use crate::data::tree::{Atom, Name};

impl Schema {
    pub fn builtin() -> Self {
        let parts = [
            subscriptions::nodes(),
            headers::nodes(),
            access::nodes(),
            discovery::nodes(),
            events::nodes(),
            messages::notifications(),
            push::tops(),
        ];
        let identities =
            subscriptions::identities().chain(headers::identities()).chain(discovery::identities());
        let tops: Vec<_> = parts.into_iter().flatten().collect();
        Self {
            own_tops: tops.len(),
            root: In("").container("", tops),
            identities: identities.collect(),
            modules: super::module::MODULES.into(),
        }
    }
}

/// Makes the definitions of one namespace.
#[derive(Clone, Copy)]
struct In(&'static str);

impl In {
    fn node(self, local: &'static str, kind: Kind, children: Vec<Definition>) -> Definition {
        Definition { children, ..Definition::new(Name::new(self.0, local), kind) }
    }

    fn container(self, local: &'static str, children: Vec<Definition>) -> Definition {
        self.node(local, Kind::Container, children)
    }

    fn notification(self, local: &'static str, children: Vec<Definition>) -> Definition {
        self.node(local, Kind::Notification, children).state()
    }

    fn list(self, local: &'static str, keys: usize, children: Vec<Definition>) -> Definition {
        self.node(local, Kind::List { keys, user_ordered: false }, children)
    }

    fn leaf(self, local: &'static str, of: Type) -> Definition {
        self.node(local, Kind::Leaf(of), Vec::new())
    }

    fn leaf_list(self, local: &'static str, of: Type) -> Definition {
        self.node(local, Kind::LeafList(of), Vec::new())
    }

    /// A string. The agent writes its state and never reads it, so any that is text will do here.
    fn text(self, local: &'static str) -> Definition {
        self.leaf(local, Type::Text)
    }

    fn anydata(self, local: &'static str) -> Definition {
        self.node(local, Kind::Anydata, Vec::new())
    }

    fn identity(self, local: &'static str, bases: &[Name]) -> (Name, Vec<Name>) {
        (Name::new(self.0, local), bases.to_vec())
    }
}

const UINT32: Type = unsigned(0, u32::MAX as u64);
const UINT64: Type = unsigned(0, u64::MAX);
/// For state, which is not checked.
const ANY_IDENTITY: Type = Type::Identity(&[]);

const fn unsigned(min: u64, max: u64) -> Type {
    Type::Unsigned { min, max }
}

/// The names, with space between them, take the values from `first` on.
fn enumeration(first: i32, names: &'static str) -> Type {
    Type::Enumeration(names.split_whitespace().map(Atom::Static).zip(first..).collect())
}

impl Definition {
    fn state(self) -> Self {
        let children = self.children.into_iter().map(Self::state).collect();
        Self { config: false, children, ..self }
    }

    fn volatile(self) -> Self {
        let children = self.children.into_iter().map(Self::volatile).collect();
        Self { volatile: true, children, ..self }
    }

    fn presence(self) -> Self {
        Self { presence: true, ..self }
    }

    fn mandatory(self) -> Self {
        Self { mandatory: true, ..self }
    }

    fn default(self, value: &'static str) -> Self {
        Self { default: Some(value), ..self }
    }

    /// Puts the node, with the choices that it is in already, into a branch of an outer choice.
    fn case(mut self, choice: &'static str, name: &'static str) -> Self {
        let choice = Atom::Static(choice);
        let name = Atom::Static(name);
        self.cases.insert(0, Case { choice, name, required: false });
        self
    }

    fn required_case(self, choice: &'static str, name: &'static str) -> Self {
        let mut node = self.case(choice, name);
        node.cases[0].required = true;
        node
    }
}
