//! Reading the parameters of an operation, with the error that each mistake calls for.

use std::str::FromStr;

use crate::base::text::quoted;
use crate::yang::module::NETCONF;
use crate::yang::{Error, ErrorTag, Name, Node, Path};

/// An element whose children have been checked against the names that it takes.
pub(super) struct Parameters<'a> {
    node: &'a Node,
    path: Path,
}

impl<'a> Parameters<'a> {
    /// For the operation itself. Its paths start at `<rpc>` (RFC 6241 4.3).
    pub fn of(operation: &'a Node, known: &[&str]) -> Result<Self, Error> {
        Self::at(operation, &Path::default().child(&Name::new(NETCONF, "rpc")), known)
    }

    pub fn at(node: &'a Node, outer: &Path, known: &[&str]) -> Result<Self, Error> {
        let path = outer.child(&node.name);
        for (index, child) in node.children.iter().enumerate() {
            let local = &*child.name.local;
            // Client libraries pass on `<config>` and `<filter>` as their users typed them, bare.
            let fits =
                child.name.namespace == node.name.namespace || child.name.namespace.is_empty();
            let (tag, message) = if !fits || !known.contains(&local) {
                let takes = if known.is_empty() { "nothing".into() } else { known.join(", ") };
                let found = format!("{} in {}", quoted(local), quoted(&child.name.namespace));
                (ErrorTag::UnknownElement, format!("{} takes {takes}; not {found}", node.name))
            } else if node.children[..index]
                .iter()
                .any(|earlier| earlier.name.local == child.name.local)
            {
                (ErrorTag::BadElement, format!("{} is given twice", child.name))
            } else {
                continue;
            };
            return Err(Error::protocol(tag, message)
                .at(&path.child(&child.name))
                .bad_element(local));
        }
        Ok(Self { node, path })
    }

    pub fn optional(&self, local: &str) -> Option<&'a Node> {
        self.node.children.iter().find(|child| *child.name.local == *local).map(AsRef::as_ref)
    }

    pub fn required(&self, local: &str) -> Result<&'a Node, Error> {
        self.optional(local).ok_or_else(|| {
            let message = format!("{} needs <{local}>", self.node.name);
            Error::protocol(ErrorTag::MissingElement, message).at(&self.path).bad_element(local)
        })
    }

    /// A required child that has parameters of its own.
    pub fn inner(&self, local: &str, known: &[&str]) -> Result<Self, Error> {
        Self::at(self.required(local)?, &self.path, known)
    }

    pub fn number<T: FromStr>(&self, local: &str) -> Result<T, Error> {
        let leaf = self.required(local)?;
        leaf.value().parse().map_err(|_| self.invalid(leaf, "a whole number"))
    }

    /// The value of an enumeration, whose default is the first.
    pub fn choice<T: Copy>(&self, local: &str, values: [(&str, T); 3]) -> Result<T, Error> {
        let Some(leaf) = self.optional(local) else { return Ok(values[0].1) };
        let found = values.iter().find(|(name, _)| *name == leaf.value());
        found
            .map(|(_, value)| *value)
            .ok_or_else(|| self.invalid(leaf, &values.map(|(name, _)| name).join(" or ")))
    }

    /// Checks that a `<source>` or `<target>` names running, the only datastore.
    pub fn running(&self, local: &str) -> Result<(), Error> {
        self.inner(local, &["running"])?.required("running").map(drop)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn invalid(&self, leaf: &Node, expected: &str) -> Error {
        let message = format!("{} takes {expected}, not {}", leaf.name, quoted(leaf.value()));
        Error::protocol(ErrorTag::InvalidValue, message).at(&self.path.child(&leaf.name))
    }
}
