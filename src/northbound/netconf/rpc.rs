//! The messages layer (RFC 6241 section 4): from a request's bytes to its reply.

use homeward_net::netconf::framing::Framing;
use homeward_yang::schema::module::NETCONF;
use homeward_yang::text::quoted;
use homeward_yang::{Error, ErrorTag, ErrorType, Node, ParseErrorKind};

use crate::northbound::operations::{Caller, Output};
use crate::runtime::{Counter, Engine, Session};

/// Carries out one request.
pub(super) async fn answer(
    engine: &Engine,
    session: &Session,
    message: &[u8],
    framing: Framing,
) -> Node {
    let reply = match homeward_yang::parse(message, (&engine.limits).into()) {
        Ok(request) => {
            let operation = operation_of(&request);
            engine.sessions.count(
                session,
                if operation.is_ok() { Counter::InRpcs } else { Counter::InBadRpcs },
                1,
            );
            let result = match operation {
                Ok(operation) => Caller::new(engine, session).perform(operation).await,
                Err(error) => Err(error),
            };
            reply(Some(&request), result)
        }
        Err(error) => {
            let tag = match (error.kind, framing) {
                (ParseErrorKind::TooBig, _) => ErrorTag::TooBig,
                (ParseErrorKind::Malformed, Framing::Chunked) => ErrorTag::MalformedMessage,
                // RFC 6241 appendix A: `malformed-message` must not be sent to a `:base:1.0`
                // client.
                (ParseErrorKind::Malformed, Framing::EndOfMessage) => ErrorTag::OperationFailed,
            };
            engine.sessions.count(session, Counter::InBadRpcs, 1);
            let error = Error::new(ErrorType::Rpc, tag, error.to_string());
            reply(homeward_yang::parse_root_tag(message).as_ref(), Err(error))
        }
    };
    engine.sessions.count(
        session,
        Counter::OutRpcErrors,
        reply.child(NETCONF, "rpc-error").is_some().into(),
    );
    reply
}

/// The `<rpc-reply>`, with every attribute of the request (RFC 6241 4.2).
pub(super) fn reply(request: Option<&Node>, result: Output) -> Node {
    let mut reply = Node::new(NETCONF, "rpc-reply");
    if let Some(request) = request.filter(|request| &*request.name.local == "rpc") {
        reply.attributes = request.attributes.clone();
        reply.scope = request.scope.clone();
    }
    match result {
        Ok(output) if output.is_empty() => reply.with(Node::new(NETCONF, "ok")),
        Ok(children) => Node { children, ..reply },
        Err(error) => reply.with(error.to_node()),
    }
}

fn operation_of(request: &Node) -> Result<&Node, Error> {
    if !request.name.is(NETCONF, "rpc") {
        let message =
            format!("expected <rpc xmlns=\"{NETCONF}\">, found {}", quoted(&request.name.local));
        return Err(
            Error::protocol(ErrorTag::UnknownElement, message).bad_element(&request.name.local)
        );
    }
    if request.attribute("", "message-id").or(request.attribute(NETCONF, "message-id")).is_none() {
        let error =
            Error::new(ErrorType::Rpc, ErrorTag::MissingAttribute, "<rpc> needs a message-id");
        return Err(error.bad_attribute("message-id", "rpc"));
    }
    match request.children.as_slice() {
        [operation] => Ok(operation),
        [] => Err(Error::protocol(ErrorTag::MissingElement, "<rpc> holds no operation")
            .bad_element("rpc")),
        [_, second, ..] => {
            let error = Error::protocol(
                ErrorTag::UnknownElement,
                "<rpc> holds one operation, and this is a second",
            );
            Err(error.bad_element(&second.name.local))
        }
    }
}
