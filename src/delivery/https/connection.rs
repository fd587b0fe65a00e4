//! One connection to an HTTPS receiver, over HTTP/2 or HTTP/1.1, as the handshake has chosen.

use std::error::Error;
use std::time::{Duration, SystemTime};
use std::{fmt, io};

use anyhow::anyhow;
use homeward_net::http::{Local, read_body};
use homeward_net::{tcp, tls};
use homeward_proto::model::{Encoding, Peer};
use homeward_yang::text::quoted;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper::header::{ACCEPT, CONNECTION, CONTENT_TYPE, DATE, HOST, RETRY_AFTER, USER_AGENT};
use hyper::{HeaderMap, Request, Response, StatusCode, Version};
use hyper_util::rt::TokioIo;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::timeout;
use tokio_rustls::client::TlsStream;

const MAX_REPLY_BYTES: usize = 64 << 10;
/// How long a body is waited for. The status is the answer, so a slow body is ignored.
const BODY_WAIT: Duration = Duration::from_secs(5);
/// The bounds that `Retry-After` is clamped to.
const WAITS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(3600)];

pub(super) type Content = (Encoding, String);

/// Owns one connection's socket and hyper's task for it. `Requests` sends one request at a time.
pub(crate) struct HttpsConnection {
    pub(super) socket: tcp::Socket,
    pub(super) is_used: bool,
    sender: Sender,
    driver: JoinHandle<()>,
}

enum Sender {
    Http1(http1::SendRequest<String>),
    Http2(http2::SendRequest<String>),
}

/// A receiver's answer to one request.
pub(super) struct Reply {
    pub status: StatusCode,
    /// The body, or `None` if it was too long, too slow or cut short.
    pub body: Option<Vec<u8>>,
    /// The wait that `Retry-After` asks for, if the status is a failure that a retry may mend.
    pub retry_after: Option<Duration>,
    pub keeps_connection: bool,
}

impl Drop for HttpsConnection {
    fn drop(&mut self) {
        self.driver.abort();
        self.socket.sever();
    }
}

impl HttpsConnection {
    pub async fn over(stream: TlsStream<tcp::Socket>) -> anyhow::Result<Self> {
        let (socket, session) = stream.get_ref();
        let socket = socket.clone();
        let is_http2 = session.alpn_protocol() == Some(b"h2");
        let stream = TokioIo::new(stream);
        let (sender, driver) = if is_http2 {
            let (sender, driver) = http2::handshake(Local, stream).await.map_err(broken)?;
            (Sender::Http2(sender), spawn_local(async { _ = driver.await }))
        } else {
            let mut builder = http1::Builder::new();
            builder.title_case_headers(true).max_buf_size(MAX_REPLY_BYTES);
            let (sender, driver) = builder.handshake(stream).await.map_err(broken)?;
            (Sender::Http1(sender), spawn_local(async { _ = driver.await }))
        };
        Ok(Self { socket, is_used: false, sender, driver })
    }

    /// Resolves when the connection ends. It must not be called again after that.
    pub(super) async fn closed(&mut self) {
        let _ = (&mut self.driver).await;
    }

    /// Sends a POST of `content`, or a GET if there is none. Returns `None` if no status has come
    /// within `patience`.
    pub(super) async fn exchange(
        &mut self,
        peer: &Peer,
        resource: &str,
        content: Option<&Content>,
        patience: Duration,
    ) -> anyhow::Result<Option<Reply>> {
        self.is_used = true;
        let authority = peer.to_string();
        let authority = authority.trim_end_matches(":443");
        let path = &peer.path;
        let request = match self.sender {
            Sender::Http1(_) => {
                Request::builder().uri(format!("{path}/{resource}")).header(HOST, authority)
            }
            Sender::Http2(_) => {
                Request::builder().uri(format!("https://{authority}{path}/{resource}"))
            }
        };
        let request = request.header(USER_AGENT, concat!("homeward/", env!("CARGO_PKG_VERSION")));
        let request = match content {
            None => request
                .header(ACCEPT, "application/xml, application/json;q=0.5")
                .body(String::new()),
            Some((encoding, body)) => {
                let media_type = ["application/xml", "application/json"][*encoding as usize];
                request.method("POST").header(CONTENT_TYPE, media_type).body(body.clone())
            }
        }?;
        let Ok(response) = timeout(patience, self.sender.send(request)).await else {
            return Ok(None);
        };
        let (head, body) = response.map_err(broken)?.into_parts();
        let body = match timeout(BODY_WAIT, read_body(body, MAX_REPLY_BYTES)).await {
            Ok(Ok(body)) => body,
            Ok(Err(_)) | Err(_) => None,
        };
        let closes = head.version == Version::HTTP_10
            || head
                .headers
                .get(CONNECTION)
                .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"close"));
        let is_failure = head.status.is_client_error() || head.status.is_server_error();
        // A 415 is never retried, because the same body would be in the same encoding.
        let may_pass = is_failure && head.status != StatusCode::UNSUPPORTED_MEDIA_TYPE;
        Ok(Some(Reply {
            status: head.status,
            retry_after: retry_after(&head.headers).filter(|_| may_pass),
            keeps_connection: !closes && body.is_some(),
            body,
        }))
    }
}

impl Sender {
    async fn send(&mut self, request: Request<String>) -> hyper::Result<Response<Incoming>> {
        match self {
            Self::Http1(sender) => {
                sender.ready().await?;
                sender.send_request(request).await
            }
            Self::Http2(sender) => sender.send_request(request).await,
        }
    }
}

/// The wait that `Retry-After` asks for (RFC 9110 10.2.3). A date is compared with the reply's
/// `Date`, since this device's clock may be wrong.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let value = text(RETRY_AFTER)?;
    let wait = if !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_digit()) {
        Duration::from_secs(value.parse().unwrap_or(u64::MAX))
    } else {
        date(RETRY_AFTER)?
            .duration_since(date(DATE).unwrap_or_else(SystemTime::now))
            .unwrap_or_default()
    };
    Some(wait.clamp(WAITS[0], WAITS[1]))
}

fn broken(error: hyper::Error) -> anyhow::Error {
    let mut causes = std::iter::successors(error.source(), |cause| (*cause).source());
    match causes.find_map(|cause| cause.downcast_ref::<io::Error>()) {
        Some(cause) => anyhow!("the connection broke: {}", tls::explain(cause)),
        None => anyhow!(error).context("the connection broke"),
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "the receiver answered {}", self.status)?;
        if self.status.is_redirection() {
            return out.write_str(", and no redirect is followed");
        }
        let body = String::from_utf8_lossy(self.body.as_deref().unwrap_or_default());
        if body.trim().is_empty() { Ok(()) } else { write!(out, " with {}", quoted(body.trim())) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_by_the_servers_clock_within_bounds() {
        for (value, seconds) in [
            (" 7 ", Some(7)),
            ("0", Some(1)),
            ("99999999999999999999999", Some(3600)),
            ("Sun, 06 Nov 1994 08:50:07 GMT", Some(30)),
            ("Sun, 06 Nov 1994 08:00:00 GMT", Some(1)),
            ("-1", None),
            ("", None),
        ] {
            let headers = [(RETRY_AFTER, value), (DATE, "Sun, 06 Nov 1994 08:49:37 GMT")];
            let headers = headers.into_iter().map(|(name, value)| (name, value.parse().unwrap()));
            assert_eq!(
                retry_after(&headers.collect()),
                seconds.map(Duration::from_secs),
                "{value}"
            );
        }
    }
}
