//! What must hold of a configuration once an edit has been applied (RFC 7950 8.1 and 15).

use super::differences::differing;
use super::model::SubscriptionId;
use crate::base::limits::Limits;
use crate::yang::module::{NACM, SN, YANG};
use crate::yang::{Definition, Error, ErrorTag, Kind, Name, Node, Path};

const MAX_RULE_BYTES: usize = 1 << 20;

/// Checks that `node`, which is `None` for an absent container, has its mandatory descendants.
pub(super) fn check_mandatory(
    definition: &Definition,
    node: Option<&Node>,
    path: &Path,
) -> Result<(), Error> {
    let present = node.map_or(&[][..], |node| &node.children);
    for child in definition.children.iter().filter(|child| child.config) {
        let mut instances = present.iter().filter(|each| each.name == child.name).peekable();
        if child.mandatory && instances.peek().is_none() {
            let in_its_case = |each: &Node| {
                definition.child(&each.name).is_some_and(|d| d.cases.first() == child.cases.first())
            };
            return Err(missing(child, present.iter().any(|each| in_its_case(each)), path));
        }
        match child.kind {
            Kind::Container => {
                check_mandatory(
                    child,
                    instances.next().map(|node| &**node),
                    &path.child(&child.name),
                )?;
            }
            Kind::List { .. } => {
                for entry in instances {
                    check_mandatory(child, Some(entry), &path.instance(child, entry))?;
                }
            }
            Kind::Leaf(_) | Kind::LeafList(_) | Kind::Anydata | Kind::Notification => {}
        }
    }
    Ok(())
}

fn missing(child: &Definition, case_chosen: bool, parent: &Path) -> Error {
    let name = &child.name;
    if matches!(child.kind, Kind::List { .. }) {
        return Error::data(
            ErrorTag::OperationFailed,
            &parent.child(name),
            format!("at least one {name} is needed"),
        )
        .app_tag("too-few-elements");
    }
    let message = format!("{name} is missing (its namespace is {})", &*name.namespace);
    match child.cases.first() {
        Some(case) if !case_chosen => Error::data(ErrorTag::DataMissing, parent, message)
            .app_tag("missing-choice")
            .info(Node::leaf(YANG, "missing-choice", &*case.choice)),
        _ => Error::data(ErrorTag::MissingElement, &parent.child(name), message)
            .bad_element(&name.local),
    }
}

/// Refuses growth past a limit. What is over a lowered limit already may stay, and shrink.
pub(super) fn check_limits(before: &Node, after: &Node, limits: &Limits) -> Result<(), Error> {
    for top in ["subscriptions", "filters"] {
        let count = |root: &Node| root.child(SN, top).map_or(0, |all| all.children.len());
        if count(after) > limits.subscriptions.max(count(before)) {
            let message = format!(
                "at most {} {top} can be configured (limits.subscriptions)",
                limits.subscriptions
            );
            return Err(Error::data(
                ErrorTag::ResourceDenied,
                &Path::default().child(&Name::new(SN, top)),
                message,
            ));
        }
    }
    let rules = |root: &Node| root.child(NACM, "nacm").map_or(0, |nacm| nacm.to_xml().len());
    let [old_rules, new_rules] =
        [before, after].map(|root| root.child(NACM, "nacm").map(std::ptr::from_ref));
    if old_rules != new_rules && rules(after) > MAX_RULE_BYTES {
        let message = format!("the access rules can take at most {MAX_RULE_BYTES} bytes as XML");
        return Err(Error::data(
            ErrorTag::ResourceDenied,
            &Path::default().child(&Name::new(NACM, "nacm")),
            message,
        ));
    }
    let [old, new] = [before, after]
        .map(|root| root.child(SN, "subscriptions").map_or(&[][..], |all| &all.children));
    let is_crowded =
        |entry: &Node| entry.all(SN, "receivers").any(|all| all.children.len() > limits.receivers);
    match differing(old, new).1.iter().find(|entry| is_crowded(entry) && !old.contains(entry)) {
        None => Ok(()),
        Some(entry) => {
            let path = SubscriptionId::of(entry).path().child(&Name::new(SN, "receivers"));
            let message = format!(
                "a subscription has at most {} receivers (limits.receivers)",
                limits.receivers
            );
            Err(Error::data(ErrorTag::ResourceDenied, &path, message))
        }
    }
}
