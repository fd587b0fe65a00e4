//! Reading the parameters of an operation, with the error that each mistake calls for.

use std::str::FromStr;

use homeward_proto::config::Target;
use homeward_proto::model::SubscriptionId;
use homeward_yang::filter::Selection;
use homeward_yang::schema::drafts;
use homeward_yang::schema::module::{DATASTORES, NETCONF, NMDA, YP};
use homeward_yang::text::quoted;
use homeward_yang::time::Timestamp;
use homeward_yang::{Error, ErrorTag, Name, Node, Path};

use crate::runtime::Source;

/// What RFC 8641 adds to the subscription RPCs.
pub(super) const PUSH_PARAMETERS: [&str; 6] = [
    "datastore",
    "selection-filter-ref",
    "datastore-subtree-filter",
    "datastore-xpath-filter",
    "periodic",
    "on-change",
];
/// The only leaf-list among the parameters.
const REPEATABLE: &str = "excluded-change";

/// An element whose children have been checked against the names that it takes.
pub(super) struct Parameters<'a> {
    node: &'a Node,
    path: Path,
}

impl<'a> Parameters<'a> {
    /// Checks the children of the operation itself. Error paths start at `<rpc>` (RFC 6241 4.3).
    pub fn of(operation: &'a Node, known: &str) -> Result<Self, Error> {
        Self::at(operation, &Path::default().child(&Name::new(NETCONF, "rpc")), known)
    }

    /// Checks the children of `node` against `known`, a list of names separated by spaces. `outer`
    /// is the path of the node's parent.
    pub fn at(node: &'a Node, outer: &Path, known: &str) -> Result<Self, Error> {
        let path = outer.child(&node.name);
        for (index, child) in node.children.iter().enumerate() {
            let local = &*child.name.local;
            // Client libraries pass on `<config>` and `<filter>` as their users typed them, with no
            // namespace.
            let fits = match (&*child.name.namespace, local) {
                ("", _) | (NETCONF, "filter") | (NMDA, "datastore") => true,
                (YP, _) => *node.name.namespace == *YP || PUSH_PARAMETERS.contains(&local),
                (namespace, _) => *namespace == *node.name.namespace,
            };
            let (tag, message) = if !fits || !known.split_whitespace().any(|name| name == local) {
                let takes = known.split_whitespace().collect::<Vec<_>>().join(", ");
                let takes = if takes.is_empty() { "nothing" } else { &takes };
                let found = format!("{} in {}", quoted(local), quoted(&child.name.namespace));
                let advice = drafts::advice(&node.name, &child.name);
                (
                    ErrorTag::UnknownElement,
                    format!("{} takes {takes}; not {found}{advice}", node.name),
                )
            } else if local != REPEATABLE
                && node.children[..index]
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
        self.all(local).next()
    }

    pub fn all(&self, local: &str) -> impl Iterator<Item = &'a Node> {
        self.node
            .children
            .iter()
            .filter(move |child| *child.name.local == *local)
            .map(AsRef::as_ref)
    }

    pub fn required(&self, local: &str) -> Result<&'a Node, Error> {
        self.optional(local).ok_or_else(|| {
            let message = format!("{} needs <{local}>", self.node.name);
            Error::protocol(ErrorTag::MissingElement, message).at(&self.path).bad_element(local)
        })
    }

    /// A required child that has parameters of its own.
    pub fn inner(&self, local: &str, known: &str) -> Result<Self, Error> {
        Self::at(self.required(local)?, &self.path, known)
    }

    pub fn number<T: FromStr>(&self, local: &str) -> Result<T, Error> {
        let leaf = self.required(local)?;
        leaf.value().parse().map_err(|_| self.invalid(leaf, "a whole number"))
    }

    /// The value of an optional leaf, as `read` parses it. `expected` describes a valid value, for
    /// the error.
    pub fn parsed<T>(
        &self,
        local: &str,
        expected: &str,
        read: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        self.optional(local)
            .map(|leaf| read(leaf.value()).ok_or_else(|| self.invalid(leaf, expected)))
            .transpose()
    }

    pub fn subscription(&self, local: &str) -> Result<SubscriptionId, Error> {
        self.number(local).map(SubscriptionId)
    }

    pub fn time(&self, local: &str) -> Result<Option<Timestamp>, Error> {
        self.parsed(local, "a time such as 2026-03-01T10:00:00Z", Timestamp::parse)
    }

    /// The value of an enumeration.
    pub fn choice<T: Copy>(&self, local: &str, values: &[(&str, T)]) -> Result<Option<T>, Error> {
        let names = values.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(" or ");
        self.parsed(local, &names, |given| {
            values.iter().find(|(name, _)| *name == given).map(|(_, value)| *value)
        })
    }

    /// The one of these cases of a choice that is given, if any is.
    pub fn one_of(&self, cases: &[&str]) -> Result<Option<&'a Node>, Error> {
        let mut given = cases.iter().filter_map(|case| self.optional(case));
        match (given.next(), given.next()) {
            (Some(first), Some(second)) => {
                let message =
                    format!("{} cannot be used together with {}", second.name, first.name);
                Err(Error::protocol(ErrorTag::BadElement, message)
                    .at(&self.path.child(&second.name))
                    .bad_element(&second.name.local))
            }
            (first, _) => Ok(first),
        }
    }

    /// The datastore that a `<source>` or `<target>` names.
    pub fn target(&self, local: &str) -> Result<Target, Error> {
        let inner = self.inner(local, "running candidate datastore")?;
        match inner.one_of(&["running", "candidate", "datastore"])? {
            Some(named) if *named.name.local == *"candidate" => Ok(Target::Candidate),
            Some(named) if *named.name.local == *"datastore" => inner.writable(named),
            _ => inner.required("running").map(|_| Target::Running),
        }
    }

    /// The datastore whose identity is the value of `leaf` (RFC 8526).
    pub fn datastore(&self, leaf: &Node) -> Result<Source, Error> {
        match leaf.qualified_value() {
            Some((DATASTORES, "running")) => Ok(Source::Configuration(Target::Running)),
            Some((DATASTORES, "candidate")) => Ok(Source::Configuration(Target::Candidate)),
            Some((DATASTORES, "operational")) => Ok(Source::Operational),
            _ => Err(self.invalid(
                leaf,
                &format!("ds:running, ds:candidate or ds:operational (xmlns:ds=\"{DATASTORES}\")"),
            )),
        }
    }

    pub fn writable(&self, leaf: &Node) -> Result<Target, Error> {
        match self.datastore(leaf)? {
            Source::Configuration(target) => Ok(target),
            Source::Combined | Source::WithRfc5277 | Source::Operational => {
                Err(self.invalid(leaf, "ds:running or ds:candidate"))
            }
        }
    }

    /// RFC 6241's `<filter>`.
    pub fn filter(&self) -> Result<Selection<'a>, Error> {
        let Some(filter) = self.optional("filter") else { return Ok(Selection::All) };
        let attribute = |local: &str| {
            filter
                .attributes
                .iter()
                .find(|each| *each.name.local == *local)
                .map(|each| each.value.trim())
        };
        let refusal = |tag, attribute, message: String| {
            Error::protocol(tag, message)
                .bad_attribute(attribute, "filter")
                .at(&self.path.child(&filter.name))
        };
        match attribute("type").unwrap_or("subtree") {
            "subtree" => Ok(Selection::Subtree(filter)),
            "xpath" => attribute("select")
                .map(|text| Selection::XPath(text, &filter.scope))
                .ok_or_else(|| {
                    refusal(
                        ErrorTag::MissingAttribute,
                        "select",
                        "an XPath filter needs select".into(),
                    )
                }),
            other => Err(refusal(
                ErrorTag::BadAttribute,
                "type",
                format!("a filter's type is subtree or xpath, not {}", quoted(other)),
            )),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn invalid(&self, leaf: &Node, expected: &str) -> Error {
        let message = format!("{} takes {expected}, not {}", leaf.name, quoted(leaf.value()));
        Error::protocol(ErrorTag::InvalidValue, message).at(&self.path.child(&leaf.name))
    }
}
