//! The collector as an HTTPS receiver (draft-ietf-netconf-https-notif), over HTTP/2 and HTTP/1.1.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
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
use rustls::pki_types::ServerName;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{spawn_blocking, spawn_local};
use tokio_rustls::TlsAcceptor;

use super::collector::{Collector, Device, Lines, Untrusted};
use super::security::{self, KEYS_HINT, TLS_FILES};
use crate::cli::arguments::Arguments;

const CAPABILITIES: [&str; 4] = [
    "urn:ietf:capability:https-notif-receiver:encoding:json",
    "urn:ietf:capability:https-notif-receiver:encoding:xml",
    "urn:ietf:capability:https-notif-receiver:sub-notif",
    BUNDLES,
];

pub(super) struct Server {
    acceptor: TlsAcceptor,
    device_name: Option<ServerName<'static>>,
    collector: Arc<Collector>,
}

impl Server {
    pub fn load(arguments: &Arguments, collector: Arc<Collector>) -> anyhow::Result<Self> {
        let [ca, certificate, key] =
            TLS_FILES.map(|name| security::keys_directory(arguments).join(name));
        let (_, roots) = tls::read_authorities(&ca).context(KEYS_HINT)?;
        let mut config = tls::server_config(&roots, &certificate, &key)?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Self {
            acceptor: Arc::new(config).into(),
            device_name: security::device_name(arguments)?,
            collector,
        })
    }

    pub fn start(self, listener: std::net::TcpListener) -> io::Result<SocketAddr> {
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let listener = TcpListener::from_std(listener)?;
        spawn_local(Rc::new(self).accept(listener));
        Ok(address)
    }

    async fn accept(self: Rc<Self>, listener: TcpListener) {
        loop {
            match listener.accept().await {
                // Each connection's task holds one reference.
                Ok((_, from)) if Rc::strong_count(&self) > Limits::default().sessions => {
                    self.collector
                        .warn("too many devices are connected", &format!("cannot take {from}"));
                }
                Ok((socket, from)) => {
                    let server = self.clone();
                    spawn_local(async move {
                        if let Err(error) = server.serve(socket, from).await {
                            server
                                .collector
                                .warn(&format!("session with {from}"), &format!("{error:#}"));
                        }
                    });
                }
                Err(error) => {
                    self.collector.warn("cannot take a connection", &error.to_string());
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
            }
        }
    }

    async fn serve(&self, socket: TcpStream, from: SocketAddr) -> anyhow::Result<()> {
        security::tune((&socket).into())?;
        let stream =
            tls::handshake(self.acceptor.accept(socket), Limits::default().phase()).await?;
        let chain = stream.get_ref().1.peer_certificates();
        let protocol = stream.get_ref().1.alpn_protocol();
        if let (Some(name), Some([own, ..])) = (&self.device_name, chain) {
            (webpki::EndEntityCert::try_from(own)
                .and_then(|own| own.verify_is_valid_for_subject_name(name)))
            .map_err(|_| anyhow!("the device's certificate does not name {}", name.to_str()))?;
        }
        let device = Arc::new(Device::certified(chain, from.ip(), Transport::Https));
        let is_http2 = protocol == Some(b"h2");
        let collector = self.collector.clone();
        let service = hyper::service::service_fn(move |request| {
            let collector = collector.clone();
            let device = device.clone();
            async { Ok::<_, Infallible>(answer(request, collector, device).await) }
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

async fn answer(
    request: Request<Incoming>,
    collector: Arc<Collector>,
    device: Arc<Device>,
) -> Response<String> {
    let has = |name, word| {
        let value = request.headers().get(name).and_then(|value| value.to_str().ok());
        value.and_then(|value| value.to_ascii_lowercase().find(word))
    };
    // The one that the header names first.
    let named = |name: hyper::header::HeaderName| {
        let found =
            [(has(name.clone(), "xml"), Encoding::Xml), (has(name, "json"), Encoding::Json)];
        found.into_iter().filter(|(at, _)| at.is_some()).min().map(|(_, encoding)| encoding)
    };
    let resource = request.uri().path().rsplit('/').next();
    match (resource, request.method(), named(CONTENT_TYPE)) {
        (Some("capabilities"), &Method::GET, _) => {
            capabilities(named(ACCEPT).unwrap_or_default(), collector.takes_bundles())
        }
        (Some("relay-notification"), &Method::POST, Some(encoding)) => {
            relay(request.into_body(), encoding, collector, device).await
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

async fn relay(
    body: Incoming,
    encoding: Encoding,
    collector: Arc<Collector>,
    device: Arc<Device>,
) -> Response<String> {
    let bytes = match read_body(body, MAX_MESSAGE).await {
        Ok(Some(bytes)) => bytes,
        Ok(None) => return reply(StatusCode::PAYLOAD_TOO_LARGE, ""),
        Err(_) => return reply(StatusCode::REQUEST_TIMEOUT, "the body was cut short"),
    };
    let store = move || {
        let mut lines = Lines::default();
        let Err(error) = collector.read(&device, encoding, &bytes, &mut lines) else {
            collector.output.store(&device.name, &mut lines);
            return reply(StatusCode::NO_CONTENT, "");
        };
        let cause = format!("{error:#}");
        collector.warn(&format!("a message from {}", device.name), &cause);
        // 400 would have the device give the record up, and a new key is no reason for that.
        reply(
            if error.is::<Untrusted>() { StatusCode::FORBIDDEN } else { StatusCode::BAD_REQUEST },
            &cause,
        )
    };
    spawn_blocking(store).await.unwrap_or_else(|_| reply(StatusCode::INTERNAL_SERVER_ERROR, ""))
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
