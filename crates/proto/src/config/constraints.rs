//! What must hold of a configuration once an edit has been applied (RFC 7950 8.1 and 15).

use homeward_yang::schema::module::{NM, SN, YANG, YP};
use homeward_yang::{Definition, Error, ErrorTag, Kind, Name, Node, Path};

use super::differences::differing;
use super::instances;
use crate::limits::Limits;
use crate::model::SubscriptionId;

/// Checks that `node`, which is `None` for an absent container, has its mandatory descendants.
pub(super) fn check_mandatory(
    definition: &Definition,
    node: Option<&Node>,
    path: &Path,
) -> Result<(), Error> {
    let present = node.map_or(&[][..], |node| &node.children);
    for child in definition.children.iter().filter(|child| child.config) {
        let mut instances = present.iter().filter(|each| each.name == child.name).peekable();
        // What another module makes mandatory has a condition (RFC 7950 7.17), which the model
        // checks.
        let is_own = child.name.namespace == definition.name.namespace;
        let others = || present.iter().filter_map(|each| definition.child(&each.name));
        let is_chosen = || others().any(|other| other.cases.first() == child.cases.first());
        if child.mandatory
            && instances.peek().is_none()
            && (is_own || (!child.cases.is_empty() && is_chosen()))
            && !others().any(|other| other.excludes(child))
        {
            return Err(missing(child, is_chosen(), path));
        }
        match child.kind {
            Kind::Container if child.presence && instances.peek().is_none() => {}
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
    let plain = missing_element(name, parent);
    match child.cases.first() {
        Some(case) if !case_chosen => Error::data(ErrorTag::DataMissing, parent, plain.message())
            .app_tag("missing-choice")
            .info(Node::leaf(YANG, "missing-choice", &*case.choice)),
        _ => plain,
    }
}

pub(super) fn missing_element(name: &Name, parent: &Path) -> Error {
    let message = format!("{name} is missing (its namespace is {})", &*name.namespace);
    Error::data(ErrorTag::MissingElement, &parent.child(name), message).bad_element(&name.local)
}

/// Refuses growth past a limit. What is over a lowered limit already may stay, and shrink.
pub(super) fn check_entry_counts(
    before: &Node,
    after: &Node,
    limits: &Limits,
) -> Result<(), Error> {
    let counts = |root: &Node| {
        // A container's entries come first. Nodes that other modules add to it follow, and are not
        // entries, except for RFC 8641's selection filters.
        let own = |all: &Node| {
            let is_entry = |namespace: &str| *namespace == *all.name.namespace || namespace == YP;
            all.children.partition_point(|each| is_entry(&each.name.namespace))
        };
        let tops = [root.child(SN, "subscriptions"), root.child(SN, "filters")];
        let others = [instances::container(root), root.child(NM, "additional-default-headers")];
        tops.into_iter()
            .chain(others)
            .map(|all| all.map(|all| (all.name.clone(), own(all))))
            .collect::<Vec<_>>()
    };
    for (old, new) in counts(before).into_iter().zip(counts(after)) {
        let most = limits.subscriptions.max(old.map_or(0, |(_, count)| count));
        if let Some((name, _)) = new.filter(|(_, count)| *count > most) {
            let message = format!(
                "at most {} {} can be configured (limits.subscriptions)",
                limits.subscriptions, &*name.local
            );
            let is_inner = *name.local == *"receiver-instances";
            let top = if is_inner { Name::new(SN, "subscriptions") } else { name };
            return Err(Error::data(
                ErrorTag::ResourceDenied,
                &Path::default().child(&top),
                message,
            ));
        }
    }
    Ok(())
}

/// Refuses a new or changed subscription that has too many receivers.
pub(super) fn check_receiver_counts(
    before: &Node,
    after: &Node,
    limits: &Limits,
) -> Result<(), Error> {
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
