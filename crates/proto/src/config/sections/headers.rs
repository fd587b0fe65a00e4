//! `/additional-default-headers`. Every header that costs next to nothing is always sent, so all
//! that is left to choose is what gets signed.

use std::collections::{BTreeMap, BTreeSet};

use homeward_yang::schema::module::NM;
use homeward_yang::{Definition, Error, ErrorTag, Name, Node, Path};

use crate::config::change::Change;
use crate::config::environment::Environment;
use crate::config::section::Section;

pub(super) struct Headers;

impl Section for Headers {
    fn owns(&self, top: &Name) -> bool {
        top.is(NM, "additional-default-headers")
    }

    fn validate(
        &self,
        top: &Definition,
        change: &mut Change,
        environment: &Environment,
    ) -> Result<(), Error> {
        if change.store_whole(top)? {
            let has_key = environment.device_capabilities.signing_key || change.is_restored;
            let signing = match change.tree.child(&top.name.namespace, &top.name.local) {
                Some(headers) => Signing::read(top, headers, has_key)?,
                None => Signing::default(),
            };
            change.views.set(signing);
        }
        Ok(())
    }
}

/// The view of this section: which messages and notifications are signed.
#[derive(Debug, Default)]
pub struct Signing {
    pub messages: bool,
    every_notification: bool,
    /// Names by module.
    notifications: BTreeMap<String, BTreeSet<String>>,
}

impl Signing {
    /// `headers` is an instance of `top`. Without `has_key`, a signature is refused.
    fn read(top: &Definition, headers: &Node, has_key: bool) -> Result<Self, Error> {
        let mut signing = Self::default();
        let path = Path::default().child(&top.name);
        for child in &headers.children {
            let Some(list) = top.child(&child.name).filter(|_| !child.children.is_empty()) else {
                let header = header_in(child, &path, has_key)?;
                signing.messages |= header == "message-signature";
                signing.every_notification |= header == "notification-signature";
                continue;
            };
            for leaf in child.all(NM, "additional-notification-headers") {
                if header_in(leaf, &path.instance(list, child), has_key)?
                    == "notification-signature"
                {
                    let key = |local| child.value_of(NM, local).unwrap_or_default().to_owned();
                    let names = signing.notifications.entry(key("yang-module")).or_default();
                    names.insert(key("yang-notification-name"));
                }
            }
        }
        Ok(signing)
    }

    pub fn covers_any(&self) -> bool {
        self.every_notification || !self.notifications.is_empty()
    }

    pub fn covers(&self, module: &str, notification: &str) -> bool {
        self.every_notification
            || self.notifications.get(module).is_some_and(|names| names.contains(notification))
    }
}

fn header_in<'a>(leaf: &'a Node, parent: &Path, has_key: bool) -> Result<&'a str, Error> {
    let header = leaf.qualified_value().map_or("", |(_, local)| local);
    let lacking = if header.ends_with("-integrity-evidence") {
        "a TPM, and this agent uses none"
    } else if header.ends_with("-signature") && !has_key {
        "the device's key, and the settings have no [tls] table"
    } else {
        return Ok(header);
    };
    let message = format!("the header {header} needs {lacking}");
    Err(Error::data(ErrorTag::InvalidValue, &parent.child(&leaf.name), message))
}
