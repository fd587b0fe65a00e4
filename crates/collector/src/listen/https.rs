//! The listener for HTTPS (draft-ietf-netconf-https-notif), over HTTP/2 and HTTP/1.1.
//!
//! Connections are tasks on the caller's `LocalSet`. Decoding and storing run on blocking threads.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::anyhow;
use homeward_net::http::{Local, read_body};
use homeward_net::netconf::client::MAX_MESSAGE;
use homeward_net::tls;
use homeward_proto::limits::Limits;
use homeward_proto::model::{Encoding, Transport};
use homeward_yang::schema::module::BUNDLES;
use hyper::body::Incoming;
use hyper::header::{ACCEPT, ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::{http1, http2};
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{spawn_blocking, spawn_local};
use tokio_rustls::TlsAcceptor;

use super::socket::{RETRY_DELAY, set_tcp_options};
use crate::config::DeviceName;
use crate::decode::Untrusted;
use crate::pipeline::{Pipeline, Stopped};
use crate::record::Device;

/// The last is offered only if the decoder takes bundles.
const CAPABILITIES: [&str; 4] = [
    "urn:ietf:capability:https-notif-receiver:encoding:json",
    "urn:ietf:capability:https-notif-receiver:encoding:xml",
    "urn:ietf:capability:https-notif-receiver:sub-notif",
    BUNDLES,
];

/// Starts the task that accepts connections, and returns the address that it listens on.
pub(crate) fn start(
    listener: std::net::TcpListener,
    mut tls: ServerConfig,
    device_name: Option<DeviceName>,
    pipeline: Arc<Pipeline>,
) -> io::Result<SocketAddr> {
    tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    listener.set_nonblocking(true)?;
    let address = listener.local_addr()?;
    let receiver = HttpsReceiver { acceptor: Arc::new(tls).into(), device_name, pipeline };
    spawn_local(Rc::new(receiver).accept(TcpListener::from_std(listener)?));
    Ok(address)
}

/// What the connections of one listener share.
struct HttpsReceiver {
    acceptor: TlsAcceptor,
    device_name: Option<DeviceName>,
    pipeline: Arc<Pipeline>,
}

impl HttpsReceiver {
    async fn accept(self: Rc<Self>, listener: TcpListener) {
        loop {
            match listener.accept().await {
                _ if self.pipeline.is_stopped() => return,
                // Each connection's task holds one reference.
                Ok((_, from)) if Rc::strong_count(&self) > Limits::default().sessions => {
                    self.pipeline
                        .warn("too many devices are connected", &format!("cannot take {from}"));
                }
                Ok((socket, from)) => {
                    let receiver = self.clone();
                    spawn_local(async move {
                        if let Err(error) = receiver.serve(socket, from).await {
                            receiver
                                .pipeline
                                .warn(&format!("session with {from}"), &format!("{error:#}"));
                        }
                    });
                }
                Err(error) => {
                    self.pipeline.warn("cannot take a connection", &error.to_string());
                    tokio::time::sleep(RETRY_DELAY).await;
                }
            }
        }
    }

    async fn serve(&self, socket: TcpStream, from: SocketAddr) -> anyhow::Result<()> {
        set_tcp_options((&socket).into())?;
        let stream =
            tls::handshake(self.acceptor.accept(socket), Limits::default().phase()).await?;
        let chain = stream.get_ref().1.peer_certificates();
        let protocol = stream.get_ref().1.alpn_protocol();
        if let (Some(DeviceName(name)), Some([own, ..])) = (&self.device_name, chain) {
            (webpki::EndEntityCert::try_from(own)
                .and_then(|own| own.verify_is_valid_for_subject_name(name)))
            .map_err(|_| anyhow!("the device's certificate does not name {}", name.to_str()))?;
        }
        let device = Arc::new(Device::with_certificate(chain, from.ip(), Transport::Https));
        let is_http2 = protocol == Some(b"h2");
        let pipeline = self.pipeline.clone();
        let service = hyper::service::service_fn(move |request| {
            answer(request, pipeline.clone(), device.clone())
        });
        let stream = TokioIo::new(stream);
        Ok(match is_http2 {
            true => {
                http2::Builder::new(Local)
                    .max_concurrent_streams(2)
                    .serve_connection(stream, service)
                    .await
            }
            false => {
                http1::Builder::new()
                    .header_read_timeout(None)
                    .serve_connection(stream, service)
                    .await
            }
        }?)
    }
}

/// Routes a request. After an error, hyper drops the request without a response.
async fn answer(
    request: Request<Incoming>,
    pipeline: Arc<Pipeline>,
    device: Arc<Device>,
) -> Result<Response<String>, Stopped> {
    let named = |header| first_encoding(request.headers().get(header)?);
    let resource = request.uri().path().rsplit('/').next();
    Ok(match (resource, request.method(), named(CONTENT_TYPE)) {
        (Some("capabilities"), &Method::GET, _) => {
            capabilities(named(ACCEPT).unwrap_or_default(), pipeline.decoder.takes_bundles())
        }
        (Some("relay-notification"), &Method::POST, Some(encoding)) => {
            relay(request.into_body(), encoding, pipeline, device).await?
        }
        (Some("relay-notification"), &Method::POST, None) => {
            reply(StatusCode::UNSUPPORTED_MEDIA_TYPE, "send application/xml or application/json")
        }
        (Some(known @ ("capabilities" | "relay-notification")), ..) => {
            let mut reply = reply(StatusCode::METHOD_NOT_ALLOWED, "");
            let allowed = if known == "capabilities" { "GET" } else { "POST" };
            reply.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
            reply
        }
        _ => reply(StatusCode::NOT_FOUND, "there are capabilities and relay-notification"),
    })
}

/// The encoding that an `Accept` or a `Content-Type` header names first.
fn first_encoding(header: &HeaderValue) -> Option<Encoding> {
    let text = header.to_str().ok()?.to_ascii_lowercase();
    match (text.find("xml"), text.find("json")) {
        (Some(xml), Some(json)) if json < xml => Some(Encoding::Json),
        (Some(_), _) => Some(Encoding::Xml),
        (None, Some(_)) => Some(Encoding::Json),
        (None, None) => None,
    }
}

fn capabilities(encoding: Encoding, takes_bundles: bool) -> Response<String> {
    let all = &CAPABILITIES[..3 + usize::from(takes_bundles)];
    let (media_type, body) = match encoding {
        Encoding::Xml => {
            let all = all.join("</receiver-capability><receiver-capability>");
            let all = format!("<receiver-capability>{all}</receiver-capability>");
            ("application/xml", format!("<receiver-capabilities>{all}</receiver-capabilities>"))
        }
        Encoding::Json => {
            let all = serde_json::json!({"receiver-capabilities": {"receiver-capability": all}});
            ("application/json", all.to_string())
        }
    };
    let mut reply = Response::new(body);
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    reply
}

/// Decodes and stores one message. The status 204 is its acknowledgement.
async fn relay(
    body: Incoming,
    encoding: Encoding,
    pipeline: Arc<Pipeline>,
    device: Arc<Device>,
) -> Result<Response<String>, Stopped> {
    let bytes = match read_body(body, MAX_MESSAGE).await {
        Ok(Some(bytes)) => bytes,
        Ok(None) => return Ok(reply(StatusCode::PAYLOAD_TOO_LARGE, "")),
        Err(_) => return Ok(reply(StatusCode::REQUEST_TIMEOUT, "the body was cut short")),
    };
    let store = move || {
        let mut records = Vec::new();
        let Err(error) = pipeline.decoder.decode(&device, encoding, &bytes, &mut records) else {
            pipeline.store(&mut records)?;
            return Ok(reply(StatusCode::NO_CONTENT, ""));
        };
        let cause = format!("{error:#}");
        pipeline.warn(&format!("a message from {}", device.name), &cause);
        // On 400 a device gives the record up. A signature may fail only because a key has
        // changed, so that gets 403, on which the device tries again.
        let status =
            if error.is::<Untrusted>() { StatusCode::FORBIDDEN } else { StatusCode::BAD_REQUEST };
        Ok(reply(status, &cause))
    };
    spawn_blocking(store).await.unwrap_or_else(|_| Ok(reply(StatusCode::INTERNAL_SERVER_ERROR, "")))
}

fn reply(status: StatusCode, text: &str) -> Response<String> {
    let mut reply = Response::new(text.to_owned());
    *reply.status_mut() = status;
    if !text.is_empty() {
        reply
            .headers_mut()
            .insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    }
    reply
}
