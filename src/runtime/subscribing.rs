//! Dynamic subscriptions, for every protocol: the DSCP, and each refusal in RFC 8640's terms.

use std::rc::Rc;

use homeward_proto::access::Rights;
use homeward_proto::config::FilterKind;
use homeward_proto::model::{Dscp, Style, SubscriptionId, Terms, Transport};
use homeward_proto::publisher::{LinkId, Publisher, Refusal};
use homeward_system::clock;
use homeward_yang::filter::Filter;
use homeward_yang::schema::module::SN;
use homeward_yang::text::quoted;
use homeward_yang::time::Timestamp;
use homeward_yang::{Error, ErrorTag, ErrorType, Name};

use super::{Engine, Marking, Session};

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
    pub fn named_filter(&self, terms: &Terms, rights: &Rights) -> Option<Option<Rc<Filter>>> {
        let (datastore, kind, name) =
            (self.datastore(), FilterKind::of(terms), terms.filter_name.as_ref()?);
        let readable =
            rights.may_read_entry(Name::new(SN, "filters"), datastore.filter_entry(kind, name)?);
        datastore.named_filter(kind, name).filter(|_| readable)
    }

    /// Returns the id, and any `replay-start-time-revision`. With no `dscp`, the subscription
    /// takes the marking that the session's others have.
    pub fn establish(
        &self,
        session: &Session,
        mut terms: Terms,
        dscp: Option<Dscp>,
    ) -> Result<(SubscriptionId, Option<Timestamp>), Error> {
        let (user, before) = (&session.client.user, session.dscp.get());
        let start = terms.replay_from.and_then(|time| Some(self.stream(&terms.stream)?.seek(time)));
        let establish = |publisher: &mut Publisher, link, terms: &Terms, name, now| {
            let established = publisher.establish(link, terms.clone(), name, now)?;
            start.into_iter().for_each(|start| publisher.start_at(established.0, start));
            Ok(established)
        };
        if terms.uri.is_some() {
            // It marks the connection that fetches it.
            terms.dscp = dscp.unwrap_or(if let Marking::Fixed(dscp) = session.client.marking {
                dscp
            } else {
                Dscp::default()
            });
            let name = format!("{} over RESTCONF", user.name);
            let result = self.update(|publisher, now| {
                let link = publisher.park(user, now)?;
                establish(publisher, link, &terms, name, now)
            });
            return result.map_err(|refusal| explain(refusal, &terms));
        }
        let link = self.link_of(session);
        terms.dscp =
            dscp.unwrap_or(if self.can_mark(session, link) { Dscp::default() } else { before });
        self.mark(session, link, terms.dscp)?;
        let name = format!("{} on session {}", user.name, session.id);
        self.update(|publisher, now| establish(publisher, link, &terms, name, now)).map_err(
            |refusal| {
                let _ = self.mark(session, link, before);
                explain(refusal, &terms)
            },
        )
    }

    fn can_mark(&self, session: &Session, link: LinkId) -> bool {
        matches!(session.client.marking, Marking::Free(_)) && !self.publisher.borrow().is_used(link)
    }

    /// RFC 8639 2.3: one connection has one marking.
    pub(super) fn mark(&self, session: &Session, link: LinkId, dscp: Dscp) -> Result<(), Error> {
        let marked = match &session.client.marking {
            _ if dscp == session.dscp.get() => Ok(()),
            Marking::Free(mark) if self.can_mark(session, link) => {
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
    pub(super) fn owning_link(&self, session: &Session, id: SubscriptionId) -> Option<LinkId> {
        if session.client.transport != Some(Transport::Restconf) {
            return session.link();
        }
        let publisher = self.publisher.borrow();
        publisher
            .owned_by(&session.client.user.name)
            .find(|(terms, _)| terms.id == id)
            .map(|(_, link)| link)
    }

    /// The terms of a subscription that this session has established.
    pub fn established(&self, session: &Session, id: SubscriptionId) -> Result<Terms, Error> {
        let found = self
            .owning_link(session, id)
            .and_then(|link| self.publisher.borrow().established(link, id).ok().cloned());
        found.ok_or_else(|| not_established(id))
    }

    pub fn modify(&self, session: &Session, terms: Terms) -> Result<(), Error> {
        let link = self.owning_link(session, terms.id).ok_or_else(|| not_established(terms.id))?;
        self.update(|publisher, now| publisher.modify(link, terms.clone(), now))
            .map_err(|refusal| explain(refusal, &terms))
    }

    pub fn cancel(&self, session: &Session, id: SubscriptionId) -> Result<(), Error> {
        let cancelled = self
            .owning_link(session, id)
            .and_then(|link| self.update(|publisher, _| publisher.cancel(link, id)).ok());
        cancelled.ok_or_else(|| not_established(id))
    }

    pub fn kill_subscription(&self, id: SubscriptionId) -> Result<(), Error> {
        self.update(|publisher, _| publisher.kill(id)).map_err(|_| {
            Reason::NoSuchSubscription.error(format!("there is no dynamic subscription {id}"))
        })
    }

    pub(super) fn link_of(&self, session: &Session) -> LinkId {
        session.link().unwrap_or_else(|| {
            let link = self.update(|publisher, now| publisher.adopt(&session.client.user, now));
            self.links.borrow_mut().insert(link, session.control.clone());
            session.link.set(Some(link));
            link
        })
    }
}

fn not_established(id: SubscriptionId) -> Error {
    Reason::NoSuchSubscription
        .error(format!("this subscriber has established no subscription {id}"))
}

/// RFC 5277 2.1.1 and 6.5 have errors of their own.
pub(super) fn explain(refusal: Refusal, terms: &Terms) -> Error {
    let (stream, is_5277) = (quoted(&terms.stream), terms.style == Style::Rfc5277);
    let (start, stop) =
        if is_5277 { ("startTime", "stopTime") } else { ("replay-start-time", "stop-time") };
    let bad_time = |element, message: String| match is_5277 {
        true => Error::protocol(ErrorTag::BadElement, message).bad_element(element),
        false => {
            Error::new(ErrorType::Application, ErrorTag::InvalidValue, message).bad_element(element)
        }
    };
    match refusal {
        Refusal::NoStream => Reason::StreamUnavailable
            .error(format!("there is no stream {stream}; /streams lists them")),
        Refusal::StreamDenied => Error::new(
            ErrorType::Application,
            ErrorTag::AccessDenied,
            format!("this user may not read the stream {stream}"),
        )
        .app_tag("ietf-subscribed-notifications:stream-unavailable"),
        Refusal::NoReplay => {
            let message = format!("the stream {stream} has replay switched off");
            if is_5277 {
                Error::protocol(ErrorTag::OperationFailed, message)
            } else {
                Reason::ReplayUnsupported.error(message)
            }
        }
        Refusal::StartNotPast => bad_time(
            start,
            format!("<{start}> must be in the past, and the clock reads {}", clock::wall()),
        ),
        Refusal::StopTooEarly if terms.replay_from.is_some() => {
            bad_time(stop, format!("<{stop}> must be later than <{start}>"))
        }
        Refusal::StopTooEarly => bad_time(
            stop,
            format!("<{stop}> must be in the future, and the clock reads {}", clock::wall()),
        ),
        Refusal::Limit(setting, most) => Reason::InsufficientResources
            .error(format!("there are {most} dynamic subscriptions already (limits.{setting})")),
        Refusal::FilterSteps => Reason::InsufficientResources
            .error("the filter takes too many steps on this datastore (limits.filter-steps)"),
        Refusal::Unfit(unfit) => unfit.error("the filter selects more than limits.update-bytes"),
        Refusal::NoSubscription => not_established(terms.id),
        Refusal::SessionTaken(Style::Rfc5277) if is_5277 => {
            Error::protocol(ErrorTag::OperationFailed, "this session has a subscription already")
        }
        Refusal::SessionTaken(_) => Error::protocol(
            ErrorTag::OperationNotSupported,
            "one session cannot carry the subscriptions of both RFC 5277 and RFC 8639",
        ),
    }
}
