//! Reading the leaves of an entry that has passed the schema.

use std::str::FromStr;

use homeward_yang::Node;

pub(crate) fn parsed<T: FromStr>(parent: Option<&Node>, namespace: &str, local: &str) -> Option<T> {
    parent?.child(namespace, local)?.text.parse().ok()
}
