//! The subscriptions, configured and dynamic, with their states, stop times and ids.
//!
//! [`Subscriptions`] is the table. A change to a subscription also changes its receivers and their
//! connections, so it is made through a [`Lifecycle`], which borrows those.

mod configured;
mod dynamic;
mod evaluation;
mod termination;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use homeward_yang::time::Timestamp;

use super::action::Actions;
use super::connections::Connections;
use super::devices::Devices;
use super::ids::ReceiverId;
use super::receivers::Receivers;
use super::states::SubscriptionState;
use super::streams::Streams;
use super::timers::Timers;
use crate::limits::Limits;
use crate::model::{self, Destination, SubscriptionId, SubscriptionParams};
pub use configured::ResetError;
pub use dynamic::{Lookup, SubscribeError};

/// RFC 8639 section 6 leaves the lower half of the ids to configuration.
const FIRST_DYNAMIC_ID: u32 = 1 << 31;

/// One subscription, and its state in RFC 8639 Figure 8.
pub(crate) struct Subscription {
    config: model::Subscription,
    state: SubscriptionState,
    /// The kernel's index of the origin's device, while valid.
    device_index: Option<u32>,
    /// In the order of `config.receivers`.
    receivers: Vec<ReceiverId>,
}

impl Subscription {
    pub fn params(&self) -> &Rc<SubscriptionParams> {
        &self.config.params
    }

    pub fn state(&self) -> &SubscriptionState {
        &self.state
    }

    pub fn receivers(&self) -> &[ReceiverId] {
        &self.receivers
    }

    /// Where one of its receivers is dialled. `None` for a dynamic subscription.
    fn destination(&self, receiver: &model::Receiver) -> Option<Destination> {
        Some(Destination {
            transport: self.config.params.transport()?,
            peer: receiver.peer.clone(),
            dscp: self.config.params.dscp,
            origin: self.config.origin.clone(),
            device_index: self.device_index,
        })
    }
}

/// Every subscription, by id, and what decides whether one is valid and when it ends.
///
/// The other parts only read it. To change a subscription, a [`Lifecycle`] takes it out and inserts
/// it again, which keeps the stop times and the count of dynamic subscriptions right.
pub(crate) struct Subscriptions {
    by_id: BTreeMap<SubscriptionId, Subscription>,
    /// Those of the valid subscriptions, earliest first.
    stop_times: BTreeSet<(Timestamp, SubscriptionId)>,
    dynamic_count: usize,
    next_dynamic_id: u32,
    /// What the subscriptions' origins were last evaluated against.
    devices: Devices,
    /// `enable-notification-envelope`.
    envelope: bool,
}

/// The subscriptions, with the parts that a change to one of them reaches. The façade makes one for
/// each call.
pub(crate) struct Lifecycle<'a> {
    pub subscriptions: &'a mut Subscriptions,
    pub receivers: &'a mut Receivers,
    pub connections: &'a mut Connections,
    pub timers: &'a mut Timers,
    pub actions: &'a mut Actions,
    pub streams: &'a Streams,
    pub limits: &'a Limits,
}

impl Subscriptions {
    pub fn new(devices: Devices) -> Self {
        Self {
            by_id: BTreeMap::new(),
            stop_times: BTreeSet::new(),
            dynamic_count: 0,
            next_dynamic_id: FIRST_DYNAMIC_ID,
            devices,
            envelope: false,
        }
    }

    pub fn get(&self, id: SubscriptionId) -> Option<&Subscription> {
        self.by_id.get(&id)
    }

    pub fn contains(&self, id: SubscriptionId) -> bool {
        self.by_id.contains_key(&id)
    }

    pub fn count(&self) -> usize {
        self.by_id.len()
    }

    pub fn all(&self) -> impl Iterator<Item = &Subscription> {
        self.by_id.values()
    }

    /// A copy of the ids, for a loop that changes the table.
    pub fn ids(&self) -> Vec<SubscriptionId> {
        self.by_id.keys().copied().collect()
    }

    pub fn is_dynamic(&self, id: SubscriptionId) -> bool {
        self.get(id).is_some_and(|found| !found.config.params.is_configured())
    }

    pub fn receivers_of(&self, id: SubscriptionId) -> &[ReceiverId] {
        self.get(id).map_or(&[], Subscription::receivers)
    }

    /// The names of the subscription's receivers that configuring it as `new` will remove.
    pub fn receivers_removed_by<'a>(
        &'a self,
        id: SubscriptionId,
        new: Option<&'a model::Subscription>,
    ) -> impl Iterator<Item = &'a str> {
        let old = self.get(id).into_iter().flat_map(|old| &old.config.receivers);
        let stays = move |name: &str| {
            new.is_some_and(|new| new.receivers.iter().any(|each| each.name == name))
        };
        old.map(|each| each.name.as_str()).filter(move |name| !stays(name))
    }

    pub fn next_stop_time(&self) -> Option<Timestamp> {
        self.stop_times.first().map(|(time, _)| *time)
    }

    /// Returns whether that is a change. The subscriptions that exist keep their old form.
    pub fn set_envelope(&mut self, envelope: bool) -> bool {
        std::mem::replace(&mut self.envelope, envelope) != envelope
    }

    fn insert(&mut self, subscription: Subscription) {
        let params = &subscription.config.params;
        if subscription.state == SubscriptionState::Valid
            && let Some(stop_time) = params.stop_time
        {
            self.stop_times.insert((stop_time, params.id));
        }
        self.dynamic_count += usize::from(!params.is_configured());
        self.by_id.insert(params.id, subscription);
    }

    fn take(&mut self, id: SubscriptionId) -> Option<Subscription> {
        let subscription = self.by_id.remove(&id)?;
        let params = &subscription.config.params;
        if let Some(stop_time) = params.stop_time {
            self.stop_times.remove(&(stop_time, id));
        }
        self.dynamic_count -= usize::from(!params.is_configured());
        Some(subscription)
    }

    fn free_id(&mut self) -> SubscriptionId {
        loop {
            let id = SubscriptionId(self.next_dynamic_id);
            self.next_dynamic_id = self.next_dynamic_id.checked_add(1).unwrap_or(FIRST_DYNAMIC_ID);
            if !self.contains(id) {
                return id;
            }
        }
    }
}
