//! A device in a temporary directory, a collector for it to call, and the processes of both.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::net::SocketAddr;
use std::ops::Range;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use socket2::{Domain, Socket, Type};
use tempfile::{NamedTempFile, TempDir};

/// What every test's agent is told, so that its streams hold only what the test publishes.
const TEST_SETTINGS: &str = r#"
boot-id-file = "boot-id"
link-events = false
netconf-events = false
"#;

/// The bound on every wait. Only a failing test reaches it, even under an emulator.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub const SN: &str = "urn:ietf:params:xml:ns:yang:ietf-subscribed-notifications";

#[track_caller]
pub fn until<T>(what: &str, mut poll: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = poll() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn assert_has(text: &str, words: &str) {
    assert!(text.contains(words), "{words:?} is not in:\n{text}");
}

pub fn tick(number: u32) -> String {
    format!("<tick xmlns=\"urn:example:clock\"><n>{number}</n></tick>\n")
}

pub fn subscriptions(entries: &str) -> String {
    format!(
        "<subscriptions xmlns='{SN}' xmlns:hw='urn:homeward:yang:subscriptions' \
         xmlns:nc='urn:ietf:params:xml:ns:netconf:base:1.0'>{entries}</subscriptions>"
    )
}

/// The binary, with arguments that are separated by spaces.
pub fn homeward(arguments: &str) -> Command {
    let runner = std::env::var("HOMEWARD_TEST_RUNNER").unwrap_or_default();
    let mut words = runner.split_whitespace().chain([env!("CARGO_BIN_EXE_homeward")]);
    let mut command = Command::new(words.next().unwrap());
    command.args(words).args(arguments.split_whitespace()).stdin(Stdio::null());
    // Neither the host's settings nor its service manager may be reached.
    command.env("HOMEWARD_CONFIG", "/nonexistent/homeward.toml").env_remove("NOTIFY_SOCKET");
    command
}

/// Killed when dropped. It writes to files, so it never waits for the test to read.
pub struct Process {
    child: Child,
    output: NamedTempFile,
    log: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        let log = NamedTempFile::new().unwrap();
        command.stdout(output.reopen().unwrap()).stderr(log.reopen().unwrap());
        Self { child: command.spawn().unwrap(), output, log }
    }

    pub fn input(&mut self) -> impl Write + use<> {
        self.child.stdin.take().unwrap()
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.output).unwrap()).into_owned()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    #[track_caller]
    pub fn await_log(&mut self, words: &str) {
        until(words, || {
            let ended = self.child.try_wait().unwrap();
            let found = self.log().contains(words);
            assert!(found || ended.is_none(), "it ended without logging {words:?}");
            found.then_some(())
        });
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
    }

    /// Returns the output.
    #[track_caller]
    pub fn succeeds(mut self) -> String {
        assert_eq!(self.wait().code(), Some(0));
        self.output()
    }

    #[track_caller]
    pub fn fails(mut self, code: i32, complaint: &str) {
        assert_eq!(self.wait().code(), Some(code));
        assert_has(&self.log(), complaint);
        assert_eq!(self.output(), "");
    }

    fn wait(&mut self) -> ExitStatus {
        until("a process to end", || self.child.try_wait().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        // The harness shows this if the test fails.
        eprint!("{}", self.log());
    }
}

/// What `init` writes. Commands run in its directory.
pub struct Device(TempDir);

impl Device {
    pub fn new() -> Self {
        // $TMPDIR can be too long for a socket's path.
        let device = Self(TempDir::with_prefix_in("homeward-", "/tmp").unwrap());
        device.run("init .").succeeds();
        device.set(TEST_SETTINGS);
        device.write("boot-id", "first");
        device
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// Adds top-level keys, which may be dotted, to the settings.
    pub fn set(&self, lines: &str) {
        let settings = fs::read_to_string(self.path("homeward.toml")).unwrap();
        self.write("homeward.toml", format!("{lines}\n{settings}"));
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = homeward(arguments);
        command.current_dir(&self.0).env("HOMEWARD_CONFIG", self.path("homeward.toml"));
        command
    }

    pub fn run(&self, arguments: &str) -> Process {
        Process::spawn(&mut self.command(arguments))
    }

    /// Runs a command with this on its standard input.
    pub fn feed(&self, arguments: &str, input: impl AsRef<[u8]>) -> Process {
        let mut file: File = tempfile::tempfile().unwrap();
        file.write_all(input.as_ref()).and_then(|()| file.rewind()).unwrap();
        Process::spawn(self.command(arguments).stdin(file))
    }

    #[must_use]
    pub fn start(&self) -> Process {
        let mut agent = self.run("run");
        agent.await_log(" is ready");
        agent
    }

    pub fn configure(&self, entries: &str) {
        self.feed("edit-config -", subscriptions(entries)).succeeds();
    }

    pub fn emit(&self, numbers: Range<u32>) {
        self.feed("emit", numbers.map(tick).collect::<String>()).succeeds();
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.run("status --json").succeeds()).unwrap()
    }

    pub fn records(&self, stream: &str) -> u64 {
        let status = self.status();
        let mut streams = status["streams"].as_array().unwrap().iter();
        streams.find(|each| each["name"] == stream).unwrap()["records"].as_u64().unwrap()
    }

    /// The status of the first subscription's first receiver.
    pub fn receiver(&self) -> Value {
        self.status()["subscriptions"][0]["receivers"][0].take()
    }

    pub fn await_confirmation(&self) {
        until("an empty backlog", || (self.receiver()["backlog"] == 0).then_some(()));
    }
}

/// A port that is the test's own throughout: calls are refused until `receive` shares it.
pub struct Collector {
    _held: Socket,
    pub address: SocketAddr,
}

impl Collector {
    pub fn new() -> Self {
        let held = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        held.set_reuse_address(true).unwrap();
        held.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        Self { address: held.local_addr().unwrap().as_socket().unwrap(), _held: held }
    }

    /// An entry that loses nothing, with this collector as its receiver `noc`.
    pub fn subscription(&self, id: u32) -> String {
        format!(
            "<subscription><id>{id}</id><stream>NETCONF</stream>
               <configured-replay/><hw:resume-after-reboot/><transport>hw:netconf-tls</transport>
               <receivers><receiver>
                 <name>noc</name><hw:address>127.0.0.1</hw:address><hw:port>{}</hw:port>
                 <hw:acknowledged/>
                 <hw:retry>
                   <hw:initial-delay>20</hw:initial-delay><hw:max-delay>100</hw:max-delay>
                 </hw:retry>
               </receiver></receivers>
             </subscription>",
            self.address.port()
        )
    }

    #[must_use]
    pub fn receive(&self, device: &Device, options: &str) -> Process {
        let mut receiver =
            device.run(&format!("receive --raw --listen {} {options}", self.address));
        receiver.await_log("listening on");
        receiver
    }
}

/// The numbers of all the ticks that a receiver has printed, once it has printed `last`.
#[track_caller]
pub fn ticks_through(receiver: &Process, last: u32) -> Vec<u32> {
    let number = |line: &str| line.split_once("<n>")?.1.split_once("</n>")?.0.parse().ok();
    until(&format!("tick {last}"), || {
        let numbers: Vec<u32> = receiver.output().lines().filter_map(number).collect();
        numbers.contains(&last).then_some(numbers)
    })
}
