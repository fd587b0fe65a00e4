//! `/subscriptions`: the configured subscriptions (RFC 8639 2.5), their receiver instances, and
//! the switch for the notification envelope.

use std::collections::BTreeSet;
use std::mem::take;

use homeward_yang::schema::module::{ENVELOPE, SN, SNR, YP};
use homeward_yang::text::quoted;
use homeward_yang::{Definition, Error, ErrorTag, Name, Node};

use crate::config::change::{Change, Entry};
use crate::config::constraints::check_mandatory;
use crate::config::environment::{Environment, NO_UDP_NOTIF};
use crate::config::filter_kind::FilterKind;
use crate::config::instances;
use crate::config::lookup::subscriptions_of;
use crate::config::section::{Live, Section};
use crate::model::{Subscription, SubscriptionId, Transport};
use crate::publisher::Publisher;

pub(super) struct Subscriptions;

impl Section for Subscriptions {
    fn owns(&self, top: &Name) -> bool {
        top.is(SN, "subscriptions")
    }

    fn validate(
        &self,
        top: &Definition,
        change: &mut Change,
        environment: &Environment,
    ) -> Result<(), Error> {
        change.store_by_entry(top, &|change, entry| validate_entry(entry, change, environment))
    }

    fn validate_references(
        &self,
        change: &mut Change,
        environment: &Environment,
    ) -> Result<(), Error> {
        follow_references(change, environment)?;
        let is_udp = |each: &Subscription| each.params.transport() == Some(Transport::UdpNotif);
        if change.configured.iter().any(is_udp) {
            instances::check_encodings(&change.tree)?;
        }
        Ok(())
    }

    fn prepare(&self, change: &Change, publisher: &Publisher) -> Result<(), Error> {
        let mut ids = change.configured.iter().map(|subscription| subscription.params.id);
        let Some(id) = ids.find(|id| publisher.is_dynamic(*id)) else { return Ok(()) };
        let message = format!(
            "a dynamic subscription has the id {id}; ids below 2147483648 are kept for configuration"
        );
        Err(Error::data(ErrorTag::InUse, &id.path(), message))
    }

    fn apply(&self, change: &mut Change, _: &Environment, live: &mut Live<'_>) {
        let Live { publisher, progress, now, .. } = live;
        for id in take(&mut change.deleted) {
            publisher.delete(id);
        }
        publisher.use_envelope(has_envelope(&change.tree), *now);
        for subscription in take(&mut change.configured) {
            let params = subscription.params.clone();
            let cursor = |receiver: &str| progress.cursor(&params, receiver);
            publisher.configure(subscription, &cursor, progress.conclusion(params.id), *now);
            if change.is_restored {
                publisher
                    .restore_losses(params.id, &|receiver| progress.losses(params.id, receiver));
            }
        }
    }
}

/// Whether the configuration `root` has `enable-notification-envelope`.
fn has_envelope(root: &Node) -> bool {
    let all = root.child(SN, "subscriptions");
    all.and_then(|all| all.value_of(ENVELOPE, "enable-notification-envelope")) == Some("true")
}

fn validate_entry(
    entry: Entry<'_>,
    change: &mut Change,
    environment: &Environment,
) -> Result<(), Error> {
    match entry {
        Entry::Removed(node) if node.name.is(SN, "subscription") => {
            change.deleted.push(SubscriptionId::of(node));
        }
        Entry::Removed(_) => {}
        Entry::Written { definition, node, path } => {
            let is_for_udp = !matches!(&*node.name.namespace, SN | YP)
                || Transport::of(node) == Transport::UdpNotif;
            if is_for_udp && !environment.device_capabilities.udp_notif && !change.is_restored {
                return Err(Error::data(ErrorTag::OperationNotSupported, path, NO_UDP_NOTIF));
            }
            check_mandatory(definition, Some(node), path)?;
            if node.name.is(SN, "subscription") {
                change.configured.push(read_subscription(node, change, environment)?);
            } else if node.name.is(SNR, "receiver-instances") {
                for instance in &node.children {
                    instances::check(instance, path)?;
                }
            }
        }
    }
    Ok(())
}

/// Adds the subscriptions that have not changed themselves, but refer to something that has.
fn follow_references(change: &mut Change, environment: &Environment) -> Result<(), Error> {
    let tree = change.tree.clone();
    let instances_changed = instances::container(&change.before) != instances::container(&tree);
    if change.filters.is_empty() && !instances_changed {
        return Ok(());
    }
    let done: BTreeSet<_> = change.configured.iter().map(|each| each.params.id).collect();
    for entry in subscriptions_of(&tree) {
        let filter = FilterKind::reference_in(entry);
        let refers = filter.is_some_and(|(_, name)| change.filters.contains(name))
            || (instances_changed && Transport::of(entry) == Transport::UdpNotif);
        if refers && !done.contains(&SubscriptionId::of(entry)) {
            change.configured.push(read_subscription(entry, change, environment)?);
        }
    }
    Ok(())
}

fn read_subscription(
    entry: &Node,
    change: &Change,
    environment: &Environment,
) -> Result<Subscription, Error> {
    let id = SubscriptionId::of(entry);
    let holder = match FilterKind::reference_in(entry) {
        None => entry,
        // RFC 7950 15.5.
        Some((kind, name)) => kind.entry_named(&change.tree, name).ok_or_else(|| {
            let path = id.path().child(&Name::new(kind.namespace(), kind.elements()[0]));
            let name = quoted(name);
            let message =
                format!("subscription {id} uses the filter {name}, which is not in /filters");
            Error::data(ErrorTag::DataMissing, &path, message).app_tag("instance-required")
        })?,
    };
    let filter = environment.configured_filter(holder, &id.path(), change.is_restored)?;
    let subscription = Subscription::read(entry, filter, &change.tree)?;
    if let Some(push) = subscription.params.push().filter(|_| !change.is_restored) {
        let fit = push.check(subscription.params.filter.as_deref(), &environment.limits);
        fit.map_err(|(push_error, message)| push_error.error(message).at(&id.path()))?;
    }
    Ok(subscription)
}
