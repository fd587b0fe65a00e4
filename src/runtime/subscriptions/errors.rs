//! The refusals of a dynamic subscription, as the errors of RFC 8640 and RFC 5277.

use homeward_proto::model::{SubscriptionId, SubscriptionKind, SubscriptionParams};
use homeward_proto::publisher::SubscribeError;
use homeward_system::clock;
use homeward_yang::text::quoted;
use homeward_yang::{Error, ErrorTag, ErrorType};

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

pub(super) fn not_established(id: SubscriptionId) -> Error {
    Reason::NoSuchSubscription
        .error(format!("this subscriber has established no subscription {id}"))
}

/// RFC 5277 2.1.1 and 6.5 have errors of their own.
pub(super) fn explain(refusal: SubscribeError, params: &SubscriptionParams) -> Error {
    let stream = quoted(&params.stream);
    let is_5277 = params.kind == SubscriptionKind::Rfc5277;
    let start = if is_5277 { "startTime" } else { "replay-start-time" };
    let stop = if is_5277 { "stopTime" } else { "stop-time" };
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
        SubscribeError::SessionTaken(SubscriptionKind::Rfc5277) if is_5277 => {
            Error::protocol(ErrorTag::OperationFailed, "this session has a subscription already")
        }
        SubscribeError::SessionTaken(_) => Error::protocol(
            ErrorTag::OperationNotSupported,
            "one session cannot carry the subscriptions of both RFC 5277 and RFC 8639",
        ),
    }
}
