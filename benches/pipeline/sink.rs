//! A receiver that only decrypts and counts, so that it leaves the cores to what is measured.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use memchr::memmem::Finder;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
};

use crate::device::{DIGITS, Device, NUMBER};

pub const PATIENCE: Duration = Duration::from_secs(120);
pub const HOST: &str = "127.0.0.1";

pub fn hello(version: &str) -> String {
    format!(
        "<hello xmlns='urn:ietf:params:xml:ns:netconf:base:1.0'><capabilities><capability>\
         urn:ietf:params:netconf:base:{version}</capability></capabilities></hello>]]>]]>"
    )
}

#[derive(Clone, Copy)]
pub enum Counting {
    /// Events, which must have the numbers from 0 on.
    Events,
    Text(&'static str),
}

#[derive(Default)]
struct Progress {
    count: u64,
    latest: Option<Instant>,
    awaited: u64,
    fault: Option<String>,
}

#[derive(Clone, Default)]
pub struct Sink {
    pub port: u16,
    progress: Arc<(Mutex<Progress>, Condvar)>,
}

impl Sink {
    /// Takes one call home, with the keys of the device's receiver.
    pub fn for_call_home(device: &Device, counting: Counting) -> Result<Self> {
        let (chain, key) = credentials(device)?;
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(device.path("keys/ca.crt"))?)?;
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;
        let tls = ClientConnection::new(config.into(), "localhost".try_into()?)?;
        Self::listen(counting, move |socket| {
            let mut stream = StreamOwned::new(tls, socket);
            stream.write_all(hello("1.1").as_bytes()).map(|()| stream)
        })
    }

    /// Takes one connection of syslog over TLS.
    pub fn for_syslog(device: &Device) -> Result<Self> {
        let (chain, key) = credentials(device)?;
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key)?;
        let tls = ServerConnection::new(config.into())?;
        Self::listen(Counting::Events, move |socket| Ok(StreamOwned::new(tls, socket)))
    }

    /// Counts the events in another receiver's output.
    pub fn reading(output: impl Read + Send + 'static, port: u16) -> Self {
        let sink = Self { port, ..Self::default() };
        let own = sink.clone();
        std::thread::spawn(move || own.end(own.count(output, Counting::Events)));
        sink
    }

    pub fn place(&self) -> (&'static str, u16) {
        (HOST, self.port)
    }

    pub fn arrived(&self) -> u64 {
        self.lock().count
    }

    /// Waits for so many in all, and returns when the latest came.
    pub fn wait(&self, count: u64) -> Result<Instant> {
        let mut progress = self.lock();
        progress.awaited = count;
        let is_open = |progress: &mut Progress| progress.count < count && progress.fault.is_none();
        let waited = self.progress.1.wait_timeout_while(progress, PATIENCE, is_open);
        match &*waited.unwrap_or_else(PoisonError::into_inner).0 {
            Progress { count: arrived, latest: Some(time), .. } if *arrived >= count => Ok(*time),
            Progress { count: arrived, fault, .. } => {
                bail!(
                    "{arrived} of {count} arrived: {}",
                    fault.as_deref().unwrap_or("no more came")
                )
            }
        }
    }

    fn listen<S: Read>(
        counting: Counting,
        open: impl FnOnce(TcpStream) -> std::io::Result<S> + Send + 'static,
    ) -> Result<Self> {
        let listener = TcpListener::bind((HOST, 0))?;
        let sink = Self { port: listener.local_addr()?.port(), ..Self::default() };
        let own = sink.clone();
        let serve = move |own: &Self| own.count(open(listener.accept()?.0)?, counting);
        std::thread::spawn(move || own.end(serve(&own)));
        Ok(sink)
    }

    fn count(&self, mut input: impl Read, counting: Counting) -> Result<()> {
        let mark = if let Counting::Text(text) = counting { text } else { NUMBER };
        let finder = Finder::new(mark);
        let mut buffer = vec![0; 1 << 16];
        let mut kept = 0;
        let mut count = 0;
        // After a mark come up to three signs, and then the number.
        let span = mark.len() + if let Counting::Events = counting { 3 + DIGITS } else { 0 };
        loop {
            let end = match input.read(&mut buffer[kept..])? {
                0 => bail!("the connection ended"),
                length => kept + length,
            };
            for at in finder.find_iter(&buffer[..end]).take_while(|at| at + span <= end) {
                let digits = buffer[at..at + span].iter().filter(|byte| byte.is_ascii_digit());
                let (length, number) = (digits.take(DIGITS))
                    .fold((0, 0), |(length, sum), digit| {
                        (length + 1, 10 * sum + u64::from(digit - b'0'))
                    });
                match counting {
                    Counting::Events if length < DIGITS => {}
                    Counting::Events if number != count => bail!("event {number} came next"),
                    _ => count += 1,
                }
            }
            kept = end.min(span - 1);
            buffer.copy_within(end - kept..end, 0);
            let mut progress = self.lock();
            if count > progress.count {
                let is_reached = (progress.count + 1..=count).contains(&progress.awaited);
                progress.count = count;
                progress.latest = Some(Instant::now());
                is_reached.then(|| self.progress.1.notify_all());
            }
        }
    }

    fn end(&self, result: Result<()>) {
        self.lock().fault = result.err().map(|error| error.to_string());
        self.progress.1.notify_all();
    }

    fn lock(&self) -> std::sync::MutexGuard<'_, Progress> {
        self.progress.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[allow(deprecated, reason = "it is the provider that the agent is built with")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn credentials(device: &Device) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)> {
    let certificate = CertificateDer::from_pem_file(device.path("keys/receiver.crt"))?;
    Ok((vec![certificate], PrivateKeyDer::from_pem_file(device.path("keys/receiver.key"))?))
}
