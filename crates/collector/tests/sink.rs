//! The collector as another program uses it: a device calls home on loopback, and the test's own
//! sink decides what may be acknowledged.

#![allow(clippy::unwrap_used)]

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use homeward_collector::{Collector, Config, Protocol, Record, RecordKind, Sink};
use homeward_net::netconf::hello;
use homeward_net::tls;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

const END_OF_MESSAGE: &str = "]]>]]>";
const TIMEOUT: Duration = Duration::from_secs(60);

/// Keeps what it is given, but fails on a notification whose time is "fail".
#[derive(Default)]
struct MemorySink(Mutex<Vec<Record>>);

impl Sink for MemorySink {
    fn store(&self, records: &[Record]) -> anyhow::Result<()> {
        for record in records {
            if let RecordKind::Notification(notification) = &record.kind {
                anyhow::ensure!(notification.time != "fail", "the store is full");
            }
        }
        self.0.lock().unwrap().extend_from_slice(records);
        Ok(())
    }
}

/// A collector on loopback, and the TLS configuration of a device that it trusts.
fn start(sink: Arc<MemorySink>, keys: &Path) -> (Collector, SocketAddr, Arc<ServerConfig>) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let certificate = keys.join("both.crt");
    let key = keys.join("both.key");
    std::fs::write(&certificate, made.cert.pem()).unwrap();
    std::fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    let tls = tls::client_config(&certificate, &certificate, &key).unwrap();
    let collector = Collector::new(Config::default(), sink);
    let protocol = Protocol::NetconfTls { tls, device_name: None };
    let address = collector.listen(([127, 0, 0, 1], 0).into(), protocol).unwrap();
    let roots = tls::read_trusted_roots(&certificate).unwrap();
    (collector, address, tls::server_config(&roots, &certificate, &key).unwrap().into())
}

struct TestDevice(StreamOwned<ServerConnection, TcpStream>);

impl TestDevice {
    fn call(address: SocketAddr, tls: &Arc<ServerConfig>) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut device =
            Self(StreamOwned::new(ServerConnection::new(tls.clone()).unwrap(), socket));
        device.receive().unwrap();
        device.send(&hello::of_server(1, &["urn:ietf:params:netconf:base:1.0".into()]).to_xml());
        device
    }

    fn send(&mut self, message: &str) {
        self.0.write_all([message, END_OF_MESSAGE].concat().as_bytes()).unwrap();
    }

    fn notify(&mut self, time: &str) {
        self.send(&format!(
            "<notification xmlns='urn:ietf:params:xml:ns:netconf:notification:1.0'>\
             <eventTime>{time}</eventTime><up xmlns='urn:e'/></notification>"
        ));
    }

    /// Returns `None` if the collector hangs up.
    fn receive(&mut self) -> Option<String> {
        let mut message = Vec::new();
        while !message.ends_with(END_OF_MESSAGE.as_bytes()) {
            let mut byte = [0];
            if let Err(error) = self.0.read_exact(&mut byte) {
                assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "the collector is silent");
                return None;
            }
            message.extend(byte);
        }
        Some(String::from_utf8(message).unwrap())
    }
}

#[test]
fn a_sink_has_typed_records_before_they_are_acknowledged() {
    let keys = tempfile::tempdir().unwrap();
    let sink = Arc::<MemorySink>::default();
    let (_collector, address, tls) = start(sink.clone(), keys.path());
    let mut device = TestDevice::call(address, &tls);
    device.notify("t");
    assert!(device.receive().unwrap().contains("<count>1</count>"));
    device.send("<rpc-reply xmlns='urn:ietf:params:xml:ns:netconf:base:1.0'><ok/></rpc-reply>");
    device.send("<broken");
    assert!(device.receive().unwrap().contains("<count>2</count>"));

    let records = sink.0.lock().unwrap();
    let [first, second] = &records[..] else { panic!("{records:?}") };
    let RecordKind::Notification(notification) = &first.kind else { panic!("{first:?}") };
    assert_eq!(first.device.address, address.ip());
    assert_eq!(notification.time, "t");
    assert_eq!(notification.content.as_str(), "<up xmlns='urn:e'/>");
    let RecordKind::Unreadable { text, .. } = &second.kind else { panic!("{second:?}") };
    assert_eq!(text.as_deref(), Some("<broken"));
}

#[tokio::test]
async fn a_sinks_failure_is_returned_and_no_device_is_acknowledged_after_it() {
    let keys = tempfile::tempdir().unwrap();
    let sink = Arc::<MemorySink>::default();
    let (mut collector, address, tls) = start(sink.clone(), keys.path());
    let mut unlucky = TestDevice::call(address, &tls);
    let mut other = TestDevice::call(address, &tls);
    unlucky.notify("fail");
    assert_eq!(unlucky.receive(), None);
    let failure = tokio::time::timeout(TIMEOUT, collector.sink_failure()).await.unwrap();
    assert_eq!(failure.to_string(), "the store is full");
    other.notify("t");
    assert_eq!(other.receive(), None);
    assert!(sink.0.lock().unwrap().is_empty());
}
