//! Explaining an element that has no place in the configuration.

use homeward_yang::schema::drafts;
use homeward_yang::schema::module::{self, NETCONF};
use homeward_yang::text::quoted;
use homeward_yang::{Definition, Error, ErrorTag, Node, Path};

/// Says why `given` cannot be configured under `parent`.
pub fn unknown(parent: &Definition, given: &Node, outer: &Path) -> Error {
    let name = &given.name;
    let namesake = parent.children.iter().find(|child| child.name.local == name.local);
    let message = match namesake {
        Some(found) if found.name != *name => format!(
            "{name} belongs in the namespace {}, not in {}",
            &*found.name.namespace,
            quoted(&name.namespace)
        ),

        Some(_) => format!("{name} is state, and cannot be configured"),
        None => {
            let known = parent.children.iter().filter(|child| child.config);
            let known = known.map(|child| &*child.name.local).collect::<Vec<_>>().join(", ");
            let expected = if known.is_empty() { "a value" } else { &known };
            format!("{} is not known here; expected {expected}", quoted(&name.local))
        }
    };
    let path = outer.child(name);
    let message = message + &drafts::advice(&parent.name, name);
    if name.namespace.is_empty() || module::by_namespace(&name.namespace).is_some() {
        return Error::data(ErrorTag::UnknownElement, &path, message).bad_element(&name.local);
    }
    Error::data(ErrorTag::UnknownNamespace, &path, message)
        .bad_element(&name.local)
        .info(Node::leaf(NETCONF, "bad-namespace", &*name.namespace))
}
