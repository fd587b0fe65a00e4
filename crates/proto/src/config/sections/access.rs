//! `/nacm`: the access rules (RFC 8341).

use homeward_yang::schema::module::NACM;
use homeward_yang::{Definition, Error, ErrorTag, Name, Node, Path};

use crate::config::change::Change;
use crate::config::environment::Environment;
use crate::config::section::{Live, Section};

const MAX_RULE_BYTES: usize = 1 << 20;

pub(super) struct AccessRules;

impl Section for AccessRules {
    fn owns(&self, top: &Name) -> bool {
        top.is(NACM, "nacm")
    }

    fn check_size(&self, before: &Node, after: &Node) -> Result<(), Error> {
        let rules = |root: &Node| root.child(NACM, "nacm").map_or(0, |nacm| nacm.to_xml().len());
        let [old_rules, new_rules] =
            [before, after].map(|root| root.child(NACM, "nacm").map(std::ptr::from_ref));
        if old_rules != new_rules && rules(after) > MAX_RULE_BYTES {
            let message =
                format!("the access rules can take at most {MAX_RULE_BYTES} bytes as XML");
            return Err(Error::data(
                ErrorTag::ResourceDenied,
                &Path::default().child(&Name::new(NACM, "nacm")),
                message,
            ));
        }
        Ok(())
    }

    /// The rules have an order, so they are stored in one piece.
    fn validate(
        &self,
        top: &Definition,
        change: &mut Change,
        _: &Environment,
    ) -> Result<(), Error> {
        change.store_whole(top).map(drop)
    }

    fn apply(&self, change: &mut Change, _: &Environment, live: &mut Live<'_>) {
        // At start-up the publisher is built with the stored rules, so that no subscription is
        // ever evaluated without them.
        if change.replaces(NACM, "nacm") && !change.is_restored {
            *live.policy = live.policy.with_config(&change.tree);
            live.publisher.set_policy(live.policy.clone());
        }
    }
}
