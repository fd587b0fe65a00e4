//! The RPCs and actions on subscriptions, for every management protocol.

mod errors;
mod push;
#[cfg(feature = "restconf")]
mod restconf;

use std::rc::Rc;

use homeward_proto::model::{Dscp, SubscriptionId, SubscriptionParams, Transport};
use homeward_proto::publisher::{ConnectionId, Publisher, ResetError};
use homeward_yang::text::quoted;
use homeward_yang::time::Timestamp;
use homeward_yang::{Error, ErrorTag};

use super::delivery::Delivery;
use super::operational::Operational;
use super::sessions::{DscpPolicy, Session, Sessions};
use super::streams::Streams;
pub(crate) use errors::Reason;
use errors::{explain, not_established};

/// Turns a session's requests about subscriptions into inputs for the publisher.
///
/// It has no state of its own. It decides which connection a subscription belongs to and which
/// DSCP that connection has, and it turns the publisher's refusals into errors.
pub(crate) struct Subscriptions {
    streams: Rc<Streams>,
    delivery: Rc<Delivery>,
    #[cfg_attr(not(feature = "restconf"), expect(dead_code))]
    sessions: Rc<Sessions>,
    operational: Rc<Operational>,
}

impl Subscriptions {
    pub(super) fn new(
        streams: Rc<Streams>,
        delivery: Rc<Delivery>,
        sessions: Rc<Sessions>,
        operational: Rc<Operational>,
    ) -> Self {
        Self { streams, delivery, sessions, operational }
    }

    /// Returns the id, and any `replay-start-time-revision`. With no `dscp`, the subscription
    /// takes the DSCP that the session's others have.
    pub fn establish(
        &self,
        session: &Session,
        mut params: SubscriptionParams,
        dscp: Option<Dscp>,
    ) -> Result<(SubscriptionId, Option<Timestamp>), Error> {
        let user = &session.client.user;
        let before = session.dscp.get();
        let start = params
            .replay_from
            .and_then(|time| Some(self.streams.named(&params.stream)?.seek(time)));
        let establish =
            |publisher: &mut Publisher, connection_id, params: &SubscriptionParams, name, now| {
                let established = publisher.establish(connection_id, params.clone(), name, now)?;
                if let Some(start) = start {
                    publisher.start_at(established.0, start);
                }
                Ok(established)
            };
        if params.uri.is_some() {
            // The DSCP is set later, on the connection that fetches the subscription.
            params.dscp = dscp.unwrap_or(session.client.dscp_policy.initial());
            let name = format!("{} over RESTCONF", user.name);
            let result = self.delivery.update(|publisher, now| {
                let connection_id = publisher.add_pending(user, now)?;
                establish(publisher, connection_id, &params, name, now)
            });
            return result.map_err(|refusal| explain(refusal, &params));
        }
        let connection_id = self.connection_id_of(session);
        params.dscp = dscp.unwrap_or(if self.can_mark(session, connection_id) {
            Dscp::default()
        } else {
            before
        });
        self.mark(session, connection_id, params.dscp)?;
        let name = format!("{} on session {}", user.name, session.id);
        self.delivery
            .update(|publisher, now| establish(publisher, connection_id, &params, name, now))
            .map_err(|refusal| {
                let _ = self.mark(session, connection_id, before);
                explain(refusal, &params)
            })
    }

    fn can_mark(&self, session: &Session, connection_id: ConnectionId) -> bool {
        matches!(session.client.dscp_policy, DscpPolicy::Free(_))
            && !self.delivery.inspect(|publisher| publisher.is_used(connection_id))
    }

    /// RFC 8639 2.3: one connection has one DSCP.
    fn mark(
        &self,
        session: &Session,
        connection_id: ConnectionId,
        dscp: Dscp,
    ) -> Result<(), Error> {
        let marked = match &session.client.dscp_policy {
            _ if dscp == session.dscp.get() => Ok(()),
            DscpPolicy::Free(mark) if self.can_mark(session, connection_id) => {
                mark(dscp).map_err(|error| error.to_string())
            }
            _ if session.client.host.is_none() => Err("the local socket has no IP header".into()),
            _ => Err(format!(
                "this connection is marked {}; use another",
                session.dscp.get().value()
            )),
        };
        marked.map(|()| session.dscp.set(dscp)).map_err(|why| {
            Reason::DscpUnavailable.error(format!("DSCP {} cannot be had: {why}", dscp.value()))
        })
    }

    /// Over NETCONF a subscription is its session's, and over RESTCONF its user's (RFC 8650 3.4).
    fn owning_connection(&self, session: &Session, id: SubscriptionId) -> Option<ConnectionId> {
        if session.client.transport != Some(Transport::Restconf) {
            return session.connection_id();
        }
        self.delivery.inspect(|publisher| {
            publisher
                .owned_by(&session.client.user.name)
                .find(|(params, _)| params.id == id)
                .map(|(_, connection_id)| connection_id)
        })
    }

    /// The parameters of a subscription that this session has established.
    pub fn established(
        &self,
        session: &Session,
        id: SubscriptionId,
    ) -> Result<SubscriptionParams, Error> {
        let found = self.owning_connection(session, id).and_then(|connection_id| {
            self.delivery
                .inspect(|publisher| publisher.established(connection_id, id).ok().cloned())
        });
        found.ok_or_else(|| not_established(id))
    }

    pub fn modify(&self, session: &Session, params: SubscriptionParams) -> Result<(), Error> {
        let connection_id =
            self.owning_connection(session, params.id).ok_or_else(|| not_established(params.id))?;
        self.delivery
            .update(|publisher, now| publisher.modify(connection_id, params.clone(), now))
            .map_err(|refusal| explain(refusal, &params))
    }

    pub fn cancel(&self, session: &Session, id: SubscriptionId) -> Result<(), Error> {
        let cancelled = self.owning_connection(session, id).and_then(|connection_id| {
            self.delivery.update(|publisher, _| publisher.cancel(connection_id, id)).ok()
        });
        cancelled.ok_or_else(|| not_established(id))
    }

    pub fn kill(&self, id: SubscriptionId) -> Result<(), Error> {
        self.delivery.update(|publisher, _| publisher.kill(id)).map_err(|_| {
            Reason::NoSuchSubscription.error(format!("there is no dynamic subscription {id}"))
        })
    }

    /// The session's connection in the publisher, which its first subscription creates.
    fn connection_id_of(&self, session: &Session) -> ConnectionId {
        session.connection_id().unwrap_or_else(|| {
            let connection_id = self.delivery.adopt(&session.client.user, session.signals.clone());
            session.connection_id.set(Some(connection_id));
            connection_id
        })
    }

    /// The `reset` action. Returns when it happened.
    pub fn reset(&self, id: SubscriptionId, receiver: &str) -> Result<Timestamp, Error> {
        self.delivery
            .update(|publisher, now| publisher.reset(id, receiver).map(|()| now.wall))
            .map_err(|error| match error {
                ResetError::NoSubscription => Error::data(
                    ErrorTag::DataMissing,
                    &id.path(),
                    format!("there is no subscription {id}"),
                ),
                ResetError::NoReceiver => {
                    let message = format!("subscription {id} has no receiver {}", quoted(receiver));
                    Error::data(ErrorTag::DataMissing, &id.receiver_path(receiver), message)
                }
                ResetError::NotValid(state) => {
                    let message = format!(
                        "only a valid subscription's receivers can be reset, and {id} is {state}"
                    );
                    Error::data(ErrorTag::OperationFailed, &id.path(), message)
                }
            })
    }
}
