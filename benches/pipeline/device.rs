//! A real agent, with its journal on the build directory's disk.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use homeward::Producer;
use memchr::memmem;
use tempfile::TempDir;

use crate::MIB;
use crate::process::Process;
use crate::sink::{PATIENCE, hello};

pub const EVENT_BYTES: usize = 250;
/// The leaf that numbers an event, and how many digits it has.
pub const NUMBER: &str = "sequence";
pub const DIGITS: usize = 10;
pub const SN: &str = "urn:ietf:params:xml:ns:yang:ietf-subscribed-notifications";
/// The terms of a subscription to all events.
pub const REPLAY: &str = "<stream>NETCONF</stream><configured-replay/>";

const MODULE: &str = "module example-links { namespace urn:example:links; prefix l;
    typedef status { type enumeration { enum up; enum down; } }
    notification link-event {
        leaf interface { type string; mandatory true; }
        leaf admin-status { type status; } leaf oper-status { type status; }
        leaf sequence { type string; } leaf text { type string; } } }";

pub struct Device {
    pub agent: Process,
    directories: [TempDir; 2],
    session: Option<UnixStream>,
    pub published: u64,
    /// The milliseconds from the start of the process until it was ready.
    pub start_up: f64,
}

/// A journal that holds every event, so that a receiver which falls behind loses none.
pub fn roomy(events: u64) -> u64 {
    16 * MIB + events * 400
}

/// A subscription that calls `host` over TLS, unless `terms` have another transport.
pub fn subscription(id: u32, (host, port): (&str, u16), terms: &str) -> String {
    let transport =
        if terms.contains("<transport>") { "" } else { "<transport>hw:netconf-tls</transport>" };
    format!(
        "<subscription nc:operation='replace'><id>{id}</id>{terms}{transport}<receivers><receiver>\
         <name>r</name><hw:address>{host}</hw:address><hw:port>{port}</hw:port></receiver></receivers>\
         </subscription>"
    )
}

pub fn event(number: u64) -> Vec<u8> {
    let start = format!(
        "<link-event xmlns=\"urn:example:links\"><interface>ge-0/0/1</interface>\
         <admin-status>up</admin-status><oper-status>down</oper-status>\
         <{NUMBER}>{number:0DIGITS$}</{NUMBER}><text>"
    );
    let end = "</text></link-event>";
    format!("{start:x<0$}{end}", EVENT_BYTES - end.len()).into()
}

/// Makes `message` that of the number after its own. Its digits are at `at`.
pub fn count_up(message: &mut [u8], at: usize) {
    for digit in message[at..at + DIGITS].iter_mut().rev() {
        *digit = if *digit == b'9' { b'0' } else { *digit + 1 };
        if *digit != b'0' {
            return;
        }
    }
}

impl Device {
    /// With `checked`, the events' module is loaded. `more` are top-level settings.
    pub fn start(journal_bytes: u64, checked: bool, more: &str) -> Result<Self> {
        let directories =
            [tempfile::tempdir()?, tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?];
        let [home, state] = directories.each_ref().map(TempDir::path);
        let settings = home.join("homeward.toml");
        ensure!(command(&settings, &["init"]).arg(home).output()?.status.success());
        let text = fs::read_to_string(&settings)?.replace("\"state\"", &format!("{state:?}"));
        let quiet = "link-events = false\nnetconf-events = false";
        let limits = format!("[limits]\njournal-bytes = {journal_bytes}");
        fs::write(&settings, format!("{more}\n{quiet}\n{text}\n{limits}\n"))?;
        if checked {
            fs::write(home.join("yang/example-links.yang"), MODULE)?;
        }
        let (agent, start_up) = run(&settings)?;
        Ok(Self { agent, directories, session: None, published: 0, start_up })
    }

    /// Kills the agent, and starts it again.
    pub fn restart(&mut self) -> Result<()> {
        self.agent.0.kill()?;
        self.agent.0.wait()?;
        (self.agent, self.start_up) = run(&self.path("homeward.toml"))?;
        self.session = None;
        Ok(())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directories[0].path().join(name)
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        command(&self.path("homeward.toml"), arguments)
    }

    /// Sends an operation on the local socket, and reads until `last` has come.
    pub fn call(&mut self, operation: &str, last: &str) -> Result<String> {
        let mut session = match self.session.take() {
            Some(session) => session,
            None => {
                let mut session = UnixStream::connect(self.path("run/netconf.sock"))?;
                session.set_read_timeout(Some(PATIENCE))?;
                session.write_all(hello("1.0").as_bytes()).map(|()| session)?
            }
        };
        let base = "urn:ietf:params:xml:ns:netconf:base:1.0";
        let request =
            format!("<rpc message-id='1' xmlns='{base}' xmlns:nc='{base}'>{operation}</rpc>]]>]]>");
        session.write_all(request.as_bytes())?;
        let mut said = Vec::new();
        let mut chunk = vec![0; 1 << 16];
        loop {
            let before = said.len().saturating_sub(64);
            let length = session.read(&mut chunk)?;
            said.extend_from_slice(&chunk[..length]);
            let has = |text: &str| memmem::find(&said[before..], text.as_bytes()).is_some();
            ensure!(length > 0 && !has("</rpc-error>"), "{}", String::from_utf8_lossy(&said));
            if has(last) {
                self.session = Some(session);
                return Ok(String::from_utf8(said)?);
            }
        }
    }

    pub fn configure(&mut self, entries: &str) -> Result<()> {
        let config = format!(
            "<subscriptions xmlns='{SN}' xmlns:hw='urn:homeward:yang:subscriptions'>{entries}</subscriptions>"
        );
        let edit = format!(
            "<edit-config><target><running/></target><config>{config}</config></edit-config>"
        );
        self.call(&edit, "<ok/>").map(drop)
    }

    pub fn producer(&self) -> Result<Producer> {
        Ok(Producer::connect(self.path("run/events.sock"))?)
    }

    /// Returns once all are durable.
    pub fn publish(&mut self, count: u64) -> Result<()> {
        let mut producer = self.producer()?;
        let mut event = event(self.published);
        let at = memmem::find(&event, NUMBER.as_bytes()).context("no number")? + NUMBER.len() + 1;
        for _ in 0..count {
            producer.send("NETCONF", &event)?;
            count_up(&mut event, at);
        }
        producer.wait()?;
        self.published += count;
        producer.next_refusal().map_or(Ok(()), |refusal| Err(refusal.into()))
    }
}

fn command(settings: &std::path::Path, arguments: &[&str]) -> Command {
    let program = std::env::var("HOMEWARD_BINARY");
    let mut command = Command::new(program.as_deref().unwrap_or(env!("CARGO_BIN_EXE_homeward")));
    command.args(arguments).env("HOMEWARD_CONFIG", settings);
    command
}

fn run(settings: &std::path::Path) -> Result<(Process, f64)> {
    let began = Instant::now();
    let (agent, _) = Process::start(command(settings, &["run"]), "is ready")?;
    Ok((agent, began.elapsed().as_secs_f64() * 1e3))
}
