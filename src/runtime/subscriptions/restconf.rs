//! Subscriptions that are fetched by a request of their own (RFC 8650 3.4).

use homeward_proto::model::SubscriptionId;
use homeward_yang::{Error, ErrorTag};

use super::{Reason, Subscriptions};
use crate::runtime::sessions::Session;

impl Subscriptions {
    /// The user's subscription whose URI has this path.
    pub fn subscription_at(&self, session: &Session, path: &str) -> Result<SubscriptionId, Error> {
        let found = self.delivery.inspect(|publisher| {
            let mut own = publisher.owned_by(&session.client.user.name).map(|(params, _)| params);
            own.find(|params| params.uri.as_ref().is_some_and(|uri| uri.ends_with(path)))
                .map(|params| params.id)
        });
        found.ok_or_else(|| {
            Reason::NoSuchSubscription.error("this user has no subscription with this URI")
        })
    }

    /// Starts the flow of one of the user's subscriptions, on this session.
    pub fn fetch(&self, session: &Session, id: SubscriptionId) -> Result<(), Error> {
        let waiting = self.delivery.inspect(|publisher| {
            let found =
                publisher.owned_by(&session.client.user.name).find(|(params, _)| params.id == id);
            found
                .filter(|(_, connection_id)| publisher.is_pending(*connection_id))
                .map(|(params, _)| params.dscp)
        });
        let dscp = waiting.ok_or_else(|| {
            Error::protocol(ErrorTag::InUse, "another request is reading this subscription")
        })?;
        // A request can outlast its connection, and nothing would end what it began then.
        if !self.sessions.is_open(session.id) {
            return Err(Error::protocol(ErrorTag::OperationFailed, "the session has ended"));
        }
        let connection_id = self.connection_id_of(session);
        self.mark(session, connection_id, dscp)?;
        self.delivery.update(|publisher, _| publisher.fetch(id, connection_id));
        Ok(())
    }

    /// Ends a subscription whose reader has gone.
    pub fn abandon(&self, id: SubscriptionId) {
        self.delivery.update(|publisher, _| publisher.abandon(id));
    }

    pub fn is_established(&self, id: SubscriptionId) -> bool {
        self.delivery.inspect(|publisher| publisher.is_dynamic(id))
    }
}
