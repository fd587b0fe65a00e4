//! What a request asks for: its query, its encodings (RFC 8040 5.2) and its body.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;

use homeward_proto::model::Encoding;
use homeward_yang::data::resource::decode;
use homeward_yang::json::{Json, to_nodes};
use homeward_yang::text::{quoted, read_text};
use homeward_yang::{Atom, ErrorTag, Node, ParseErrorKind};
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use hyper::header::{ACCEPT, CONTENT_TYPE, EXPECT, HOST, HeaderName};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;

use super::RestconfServer;
use super::body::Claim;
use super::reply::{Failure, MEDIA_TYPES};

/// How long a body may take to arrive, in multiples of `Limits::phase`.
const BODY_PHASES: u32 = 6;
/// How much of an oversized body is read and discarded, in multiples of the limit.
const DRAINED: usize = 15;

/// A request whose body has been read.
pub(super) struct Request {
    pub head: Parts,
    pub body: Vec<u8>,
    /// Counts the body against the connection's bound on memory, and keeps the connection from
    /// counting as idle.
    claim: Claim,
}

impl Request {
    pub fn new(head: Parts, server: &RestconfServer) -> Self {
        Self { head, body: Vec::new(), claim: server.requests.claim(1) }
    }

    pub async fn read_body(
        &mut self,
        mut body: Incoming,
        server: &RestconfServer,
    ) -> Result<(), Failure> {
        let limits = &server.engine.limits;
        let most = limits.rpc_bytes;
        let too_big = || {
            let message = format!("the body is longer than {most} bytes (limits.rpc-bytes)");
            Failure::new(StatusCode::PAYLOAD_TOO_LARGE, ErrorTag::TooBig, message)
        };
        let reading = async {
            if body.size_hint().lower() > most as u64 && self.head.headers.contains_key(EXPECT) {
                return Err(too_big());
            }
            // A client that is cut off while it sends may never read why, so the rest is read too.
            let mut verdict = Ok(());
            let mut length = 0usize;
            while length / DRAINED < most
                && let Some(frame) = poll_fn(|cx| Pin::new(&mut body).poll_frame(cx)).await
            {
                let data = frame.map_err(malformed)?.into_data().unwrap_or_default();
                length = length.saturating_add(data.len());
                if length > most {
                    verdict = Err(too_big());
                } else if server.requests.bytes() > 2 * most {
                    let message = "this connection has too many large requests under way";
                    verdict =
                        Err(Failure::new(StatusCode::CONFLICT, ErrorTag::ResourceDenied, message));
                } else if verdict.is_ok() {
                    self.claim.grow(data.len());
                    self.body.extend_from_slice(&data);
                }
            }
            verdict
        };
        tokio::time::timeout(BODY_PHASES * limits.phase(), reading).await.unwrap_or_else(|_| {
            Err(Failure::new(
                StatusCode::REQUEST_TIMEOUT,
                ErrorTag::OperationFailed,
                "the body did not arrive in time",
            ))
        })
    }

    /// The items of a header that is a list.
    pub fn header_items(&self, name: HeaderName) -> impl Iterator<Item = &str> {
        let values =
            self.head.headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
        values.flat_map(|value| value.split(',')).map(str::trim).filter(|item| !item.is_empty())
    }

    /// `https://` and the name by which the client knows the agent.
    pub fn origin(&self) -> Result<String, Failure> {
        let host = || {
            self.head.headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok())
        };
        let authority = self.head.uri.authority().cloned().or_else(host);
        let authority =
            authority.filter(|found| found.as_str().len() <= 260 && !found.as_str().contains('@'));
        Ok(format!(
            "https://{}",
            authority.ok_or_else(|| Failure::invalid("the request needs a valid Host header"))?
        ))
    }

    /// The values of the query's parameters, which must be among `names` (RFC 8040 4.8).
    pub fn query<const N: usize>(&self, names: [&str; N]) -> Result<[Option<String>; N], Failure> {
        let mut values = [const { None }; N];
        for pair in self.head.uri.query().unwrap_or("").split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let Some(at) = names.iter().position(|known| *known == name) else {
                let known = if N == 0 { "none".into() } else { names.join(", ") };
                return Err(Failure::invalid(format!(
                    "the query has {}; this request takes {known}",
                    quoted(name)
                )));
            };
            // curl writes a filter's spaces as `+`, and people leave the `+` of a time's offset as
            // it is.
            let value = if name == "filter" { value.replace('+', " ") } else { value.into() };
            if values[at].replace(decode(&value)?).is_some() {
                return Err(Failure::invalid(format!("the query has {name} twice")));
            }
        }
        Ok(values)
    }

    pub fn body_encoding(&self) -> Option<Encoding> {
        self.header_items(CONTENT_TYPE).next().and_then(encoding_of)
    }

    /// The encoding that `Accept` prefers, or `None` if the client takes neither.
    pub fn reply_encoding(&self) -> Option<Encoding> {
        let default = self.body_encoding().unwrap_or(Encoding::Json);
        let weighed = self.header_items(ACCEPT).map(|item| {
            let weight = item
                .split(';')
                .find_map(|part| part.trim().strip_prefix("q=")?.parse::<f32>().ok());
            let is_any = item.starts_with("*/*") || item.starts_with("application/*");
            (
                ((weight.unwrap_or(1.0) * 1000.0) as u16, !is_any),
                encoding_of(item).or(is_any.then_some(default)),
            )
        });
        let mut weighed = weighed.peekable();
        if weighed.peek().is_none() {
            return Some(default);
        }
        let usable =
            weighed.filter_map(|(rank, encoding)| Some((rank, encoding.filter(|_| rank.0 > 0)?)));
        usable.min_by_key(|(rank, _)| std::cmp::Reverse(*rank)).map(|(_, encoding)| encoding)
    }

    /// The top-level nodes of the body. In JSON, those with no module are in `namespace`.
    pub fn content(
        &self,
        namespace: &Atom,
        server: &RestconfServer,
    ) -> Result<Vec<Rc<Node>>, Failure> {
        if self.body.trim_ascii().is_empty() {
            return Ok(Vec::new());
        }
        let encoding = self.body_encoding().ok_or_else(|| {
            let message = format!("a body needs the Content-Type {}", MEDIA_TYPES.join(" or "));
            Failure::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, ErrorTag::InvalidValue, message)
        })?;
        let text = read_text(&*self.body, self.body.len()).map_err(malformed)?;
        let limits = (&server.engine.limits).into();
        let unreadable = |kind, message: String| match kind {
            ParseErrorKind::TooBig => {
                Failure::new(StatusCode::PAYLOAD_TOO_LARGE, ErrorTag::TooBig, message)
            }
            ParseErrorKind::Malformed => malformed(message),
        };
        match encoding {
            Encoding::Xml => {
                let tree = homeward_yang::parse(text.as_bytes(), limits)
                    .map_err(|error| unreadable(error.kind, error.to_string()))?;
                Ok(vec![tree.into()])
            }
            Encoding::Json => {
                let json = Json::parse(text.as_bytes(), limits)
                    .map_err(|error| unreadable(error.kind, error.to_string()))?;
                json.refuse_null().map_err(Failure::invalid)?;
                to_nodes(&json, namespace, &server.engine.schema).map_err(malformed)
            }
        }
    }
}

fn encoding_of(media_type: &str) -> Option<Encoding> {
    match media_type.split(';').next()?.trim().to_ascii_lowercase().as_str() {
        "application/yang-data+xml" | "application/xml" | "text/xml" => Some(Encoding::Xml),
        "application/yang-data+json" | "application/json" => Some(Encoding::Json),
        _ => None,
    }
}

fn malformed(cause: impl std::fmt::Display) -> Failure {
    Failure::new(
        StatusCode::BAD_REQUEST,
        ErrorTag::MalformedMessage,
        format!("the body is malformed: {cause}"),
    )
}
