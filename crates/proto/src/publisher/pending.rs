//! Subscriptions that are established by one request and fetched by another (RFC 8650 3.4). Each
//! waits on a link of its own, with its cursor where it was established, until it is fetched onto
//! a session or its time is up. It belongs to a user, not to a session.

use homeward_yang::time::Now;

use super::connection::{LinkId, Phase};
use super::{Publisher, Refusal};
use crate::access::User;
use crate::model::SubscriptionId;
use crate::model::Terms;

impl Publisher {
    /// A link to establish such a subscription on. It goes again if that fails.
    pub fn park(&mut self, user: &User, now: Now) -> Result<LinkId, Refusal> {
        let most = self.limits.session_subscriptions;
        if self.owned_by(&user.name).count() >= most {
            return Err(Refusal::Limit("session-subscriptions", most));
        }
        let link = self.adopt(user, now);
        self.links.set_deadline(link, Some(now.uptime + self.limits.fetch()));
        self.links.mark_changed(link);
        Ok(link)
    }

    /// Such subscriptions of a user's, each with the link that it is on.
    pub fn owned_by(&self, user: &str) -> impl Iterator<Item = (&Terms, LinkId)> {
        self.receivers.values().filter(|receiver| receiver.terms.uri.is_some()).filter_map(
            move |receiver| {
                let Phase::Up(session) = &self.links.get(receiver.link?)?.phase else {
                    return None;
                };
                (session.user.name == user).then_some((&*receiver.terms, receiver.link?))
            },
        )
    }
}

impl Publisher {
    pub fn is_parked(&self, link: LinkId) -> bool {
        self.links.get(link).is_some_and(super::connection::Link::is_parking)
    }

    /// Moves a parked subscription onto a session, where it becomes active.
    pub fn fetch(&mut self, id: SubscriptionId, link: LinkId) {
        let Some(&member) = self.subscriptions.get(&id).and_then(|found| found.receivers.first())
        else {
            return;
        };
        let Some(receiver) = self.receivers.get_mut(&member) else { return };
        if let Some(flow) = &mut receiver.flow {
            flow.link = link;
            flow.skip_to(super::extent_of(&self.streams, receiver.stream).oldest);
        }
        receiver.state.apply(super::states::ReceiverEvent::Requested);
        receiver.link.replace(link).into_iter().for_each(|parked| self.links.mark_changed(parked));
        self.links.add_member(link, member);
    }

    /// Its subscriber has stopped reading it.
    pub fn abandon(&mut self, id: SubscriptionId) {
        if self.is_dynamic(id) {
            self.forget(id);
        }
    }
}
