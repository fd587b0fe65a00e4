//! Dynamic subscriptions, for every protocol: the DSCP, and each refusal in RFC 8640's terms.

use std::rc::Rc;

use homeward_proto::access::Rights;
use homeward_proto::config::FilterKind;
use homeward_proto::model::{Dscp, Style, SubscriptionId, SubscriptionParams, Transport};
use homeward_proto::publisher::{ConnectionId, Publisher, SubscribeError};
use homeward_system::clock;
use homeward_yang::filter::Filter;
use homeward_yang::schema::module::SN;
use homeward_yang::text::quoted;
use homeward_yang::time::Timestamp;
use homeward_yang::{Error, ErrorTag, ErrorType, Name};

use super::{DscpPolicy, Engine, Session};

/// RFC 8639 2.4.6's identities, and the one for a stream.
#[derive(Clone, Copy)]
pub(crate) enum Reason {
    DscpUnavailable,
    EncodingUnsupported,
    FilterUnsupported,
    InsufficientResources,
    NoSuchSubscription,
    ReplayUnsupported,
    StreamUnavailable,
}

impl Reason {
    /// RFC 8640 section 7.
    pub fn error(self, message: impl Into<String>) -> Error {
        macro_rules! identity {
            ($tag:ident, $name:literal) => {
                (ErrorTag::$tag, concat!("ietf-subscribed-notifications:", $name))
            };
        }
        let (tag, identity) = match self {
            Self::DscpUnavailable => identity!(InvalidValue, "dscp-unavailable"),
            Self::EncodingUnsupported => identity!(InvalidValue, "encoding-unsupported"),
            Self::FilterUnsupported => identity!(InvalidValue, "filter-unsupported"),
            Self::InsufficientResources => identity!(ResourceDenied, "insufficient-resources"),
            Self::NoSuchSubscription => identity!(InvalidValue, "no-such-subscription"),
            Self::ReplayUnsupported => identity!(OperationNotSupported, "replay-unsupported"),
            Self::StreamUnavailable => identity!(InvalidValue, "stream-unavailable"),
        };
        Error::new(ErrorType::Application, tag, message).app_tag(identity)
    }
}

impl Engine {
    /// What their filter's name stands for; `None` if it is not there, or not for these eyes.
    pub fn named_filter(
        &self,
        params: &SubscriptionParams,
        rights: &Rights,
    ) -> Option<Option<Rc<Filter>>> {
        let datastore = self.datastore();
        let kind = FilterKind::of(params);
        let name = params.filter_name.as_ref()?;
        let readable =
            rights.may_read_entry(Name::new(SN, "filters"), datastore.filter_entry(kind, name)?);
        datastore.named_filter(kind, name).filter(|_| readable)
    }

    /// Returns the id, and any `replay-start-time-revision`. With no `dscp`, the subscription
    /// takes the marking that the session's others have.
    pub fn establish(
        &self,
        session: &Session,
        mut params: SubscriptionParams,
        dscp: Option<Dscp>,
    ) -> Result<(SubscriptionId, Option<Timestamp>), Error> {
        let user = &session.client.user;
        let before = session.dscp.get();
        let start =
            params.replay_from.and_then(|time| Some(self.stream(&params.stream)?.seek(time)));
        let establish =
            |publisher: &mut Publisher, connection_id, params: &SubscriptionParams, name, now| {
                let established = publisher.establish(connection_id, params.clone(), name, now)?;
                if let Some(start) = start {
                    publisher.start_at(established.0, start);
                }
                Ok(established)
            };
        if params.uri.is_some() {
            // It marks the connection that fetches it.
            params.dscp =
                dscp.unwrap_or(if let DscpPolicy::Fixed(dscp) = session.client.dscp_policy {
                    dscp
                } else {
                    Dscp::default()
                });
            let name = format!("{} over RESTCONF", user.name);
            let result = self.update(|publisher, now| {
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
        self.update(|publisher, now| establish(publisher, connection_id, &params, name, now))
            .map_err(|refusal| {
                let _ = self.mark(session, connection_id, before);
                explain(refusal, &params)
            })
    }

    fn can_mark(&self, session: &Session, connection_id: ConnectionId) -> bool {
        matches!(session.client.dscp_policy, DscpPolicy::Free(_))
            && !self.publisher.borrow().is_used(connection_id)
    }

    /// RFC 8639 2.3: one connection has one marking.
    pub(super) fn mark(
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
    pub(super) fn owning_connection(
        &self,
        session: &Session,
        id: SubscriptionId,
    ) -> Option<ConnectionId> {
        if session.client.transport != Some(Transport::Restconf) {
            return session.connection_id();
        }
        let publisher = self.publisher.borrow();
        publisher
            .owned_by(&session.client.user.name)
            .find(|(params, _)| params.id == id)
            .map(|(_, connection_id)| connection_id)
    }

    /// The terms of a subscription that this session has established.
    pub fn established(
        &self,
        session: &Session,
        id: SubscriptionId,
    ) -> Result<SubscriptionParams, Error> {
        let found = self.owning_connection(session, id).and_then(|connection_id| {
            self.publisher.borrow().established(connection_id, id).ok().cloned()
        });
        found.ok_or_else(|| not_established(id))
    }

    pub fn modify(&self, session: &Session, params: SubscriptionParams) -> Result<(), Error> {
        let connection_id =
            self.owning_connection(session, params.id).ok_or_else(|| not_established(params.id))?;
        self.update(|publisher, now| publisher.modify(connection_id, params.clone(), now))
            .map_err(|refusal| explain(refusal, &params))
    }

    pub fn cancel(&self, session: &Session, id: SubscriptionId) -> Result<(), Error> {
        let cancelled = self.owning_connection(session, id).and_then(|connection_id| {
            self.update(|publisher, _| publisher.cancel(connection_id, id)).ok()
        });
        cancelled.ok_or_else(|| not_established(id))
    }

    pub fn kill_subscription(&self, id: SubscriptionId) -> Result<(), Error> {
        self.update(|publisher, _| publisher.kill(id)).map_err(|_| {
            Reason::NoSuchSubscription.error(format!("there is no dynamic subscription {id}"))
        })
    }

    pub(super) fn connection_id_of(&self, session: &Session) -> ConnectionId {
        session.connection_id().unwrap_or_else(|| {
            let connection_id =
                self.update(|publisher, now| publisher.adopt(&session.client.user, now));
            self.connections.borrow_mut().insert(connection_id, session.control.clone());
            session.connection_id.set(Some(connection_id));
            connection_id
        })
    }
}

fn not_established(id: SubscriptionId) -> Error {
    Reason::NoSuchSubscription
        .error(format!("this subscriber has established no subscription {id}"))
}

/// RFC 5277 2.1.1 and 6.5 have errors of their own.
pub(super) fn explain(refusal: SubscribeError, params: &SubscriptionParams) -> Error {
    let stream = quoted(&params.stream);
    let is_5277 = params.style == Style::Rfc5277;
    let (start, stop) =
        if is_5277 { ("startTime", "stopTime") } else { ("replay-start-time", "stop-time") };
    let bad_time = |element, message: String| match is_5277 {
        true => Error::protocol(ErrorTag::BadElement, message).bad_element(element),
        false => {
            Error::new(ErrorType::Application, ErrorTag::InvalidValue, message).bad_element(element)
        }
    };
    match refusal {
        SubscribeError::NoStream => Reason::StreamUnavailable
            .error(format!("there is no stream {stream}; /streams lists them")),
        SubscribeError::StreamDenied => Error::new(
            ErrorType::Application,
            ErrorTag::AccessDenied,
            format!("this user may not read the stream {stream}"),
        )
        .app_tag("ietf-subscribed-notifications:stream-unavailable"),
        SubscribeError::NoReplay => {
            let message = format!("the stream {stream} has replay switched off");
            if is_5277 {
                Error::protocol(ErrorTag::OperationFailed, message)
            } else {
                Reason::ReplayUnsupported.error(message)
            }
        }
        SubscribeError::StartNotPast => bad_time(
            start,
            format!("<{start}> must be in the past, and the clock reads {}", clock::wall()),
        ),
        SubscribeError::StopTooEarly if params.replay_from.is_some() => {
            bad_time(stop, format!("<{stop}> must be later than <{start}>"))
        }
        SubscribeError::StopTooEarly => bad_time(
            stop,
            format!("<{stop}> must be in the future, and the clock reads {}", clock::wall()),
        ),
        SubscribeError::Limit(setting, most) => Reason::InsufficientResources
            .error(format!("there are {most} dynamic subscriptions already (limits.{setting})")),
        SubscribeError::FilterSteps => Reason::InsufficientResources
            .error("the filter takes too many steps on this datastore (limits.filter-steps)"),
        SubscribeError::Push(push_error) => {
            push_error.error("the filter selects more than limits.update-bytes")
        }
        SubscribeError::NoSubscription => not_established(params.id),
        SubscribeError::SessionTaken(Style::Rfc5277) if is_5277 => {
            Error::protocol(ErrorTag::OperationFailed, "this session has a subscription already")
        }
        SubscribeError::SessionTaken(_) => Error::protocol(
            ErrorTag::OperationNotSupported,
            "one session cannot carry the subscriptions of both RFC 5277 and RFC 8639",
        ),
    }
}
