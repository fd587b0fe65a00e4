//! The encodings of notification messages.

use homeward_yang::schema::module::SN;
use homeward_yang::{Name, Node};

/// RFC 8639's `encoding` identities.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Encoding {
    #[default]
    Xml,
    Json,
}

impl Encoding {
    pub const ALL: [Self; 2] = [Self::Xml, Self::Json];

    /// The encoding that an `<encoding>` leaf names.
    pub fn of(leaf: &Node) -> Option<Self> {
        let (namespace, local) = leaf.qualified_value()?;
        Self::ALL.into_iter().find(|each| each.identity().is(namespace, local))
    }

    pub fn identity(self) -> Name {
        Name::new(SN, ["encode-xml", "encode-json"][self as usize])
    }
}
