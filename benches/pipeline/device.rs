//! A real agent and real receivers, as processes, with the journal on the build directory's disk.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use homeward::Producer;
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;
use tempfile::TempDir;

pub const EVENT_BYTES: usize = 250;
const DIGITS: usize = 10;
const NUMBER: &str = "sequence";
const MODULE: &str = "module example-links { namespace urn:example:links; prefix l;
    typedef status { type enumeration { enum up; enum down; } }
    notification link-event {
        leaf interface { type string; mandatory true; }
        leaf admin-status { type status; } leaf oper-status { type status; }
        leaf sequence { type string; } leaf text { type string; } } }";

#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    Tls,
    Https,
    HttpsBundles,
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Device {
    agent: Process,
    settings: PathBuf,
    directories: [TempDir; 2],
    pub published: u64,
    /// From the start of the process until it was ready.
    pub start_up: Duration,
}

pub struct Receiver {
    _process: Process,
    pub port: u16,
    /// How many events have come in order, told at each pause in the flow.
    progress: mpsc::Receiver<u64>,
    arrived: u64,
}

fn homeward(settings: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_homeward"));
    command.args(arguments).env("HOMEWARD_CONFIG", settings);
    command
}

/// Starts a command, and returns its first log line that has `ready`.
fn start(mut command: Command, ready: &str) -> Result<(Process, String)> {
    let mut process = Process(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?);
    let mut log =
        BufReader::new(process.0.stderr.take().context("no pipe")?).lines().map_while(Result::ok);
    let line = log
        .find(|line| line.contains(ready))
        .with_context(|| format!("{command:?} did not start"))?;
    std::thread::spawn(move || log.count());
    Ok((process, line))
}

impl Device {
    /// With `checked`, the events' module is loaded. `more` are top-level settings.
    pub fn start(journal_bytes: u64, checked: bool, more: &str) -> Result<Self> {
        let directories =
            [tempfile::tempdir()?, tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?];
        let settings = directories[0].path().join("homeward.toml");
        ensure!(
            homeward(&settings, &["init"]).arg(directories[0].path()).output()?.status.success()
        );
        let text = fs::read_to_string(&settings)?
            .replace("\"state\"", &format!("{:?}", directories[1].path()));
        fs::write(
            &settings,
            format!(
                "{more}\nlink-events = false\nnetconf-events = false\n{text}\n[limits]\njournal-bytes = {journal_bytes}\n"
            ),
        )?;
        if checked {
            fs::write(directories[0].path().join("yang/example-links.yang"), MODULE)?;
        }
        let began = Instant::now();
        let (agent, _) = start(homeward(&settings, &["run"]), "is ready")?;
        Ok(Self { agent, settings, directories, published: 0, start_up: began.elapsed() })
    }

    /// Points subscription 1 at a port, keeping its cursor.
    pub fn subscribe(&self, port: u16, route: Route, encoding: &str) -> Result<()> {
        let transport = if route == Route::Tls { "hw:netconf-tls" } else { "hw:https" };
        let edit = include_str!("../../examples/subscription.xml")
            .replace("hw:netconf-tls", transport)
            .replace("4335", &port.to_string())
            .replace("<transport>", &format!("<encoding>{encoding}</encoding><transport>"));
        let mut child =
            homeward(&self.settings, &["edit-config", "-"]).stdin(Stdio::piped()).spawn()?;
        child.stdin.take().context("no pipe")?.write_all(edit.as_bytes())?;
        ensure!(child.wait()?.success(), "the edit was refused");
        Ok(())
    }

    /// Returns once all are durable.
    pub fn publish(&mut self, count: u64) -> Result<()> {
        let start = format!(
            "<link-event xmlns=\"urn:example:links\"><interface>ge-0/0/1</interface>\
             <admin-status>up</admin-status><oper-status>down</oper-status><{NUMBER}>"
        );
        let end = |text: &str| format!("</sequence><text>{text}</text></link-event>");
        let end = end(&"x".repeat(EVENT_BYTES - start.len() - DIGITS - end("").len()));
        let mut producer = Producer::connect(self.directories[0].path().join("run/events.sock"))?;
        let mut event = Vec::new();
        for number in self.published..self.published + count {
            event.clear();
            write!(event, "{start}{number:0DIGITS$}{end}")?;
            producer.send("NETCONF", &event)?;
        }
        producer.wait()?;
        self.published += count;
        producer.next_refusal().map_or(Ok(()), |refusal| Err(refusal.into()))
    }

    pub fn start_receiver(&self, route: Route) -> Result<Receiver> {
        let listen = if route == Route::Tls { "--listen" } else { "--listen-https" };
        let words = ["receive", listen, "127.0.0.1:0", "--raw"];
        let words = &words[..if route == Route::HttpsBundles { 3 } else { 4 }];
        let (mut process, line) = start(homeward(&self.settings, words), "listening")?;
        let mut output =
            BufReader::with_capacity(1 << 16, process.0.stdout.take().context("no pipe")?);
        let (report, progress) = mpsc::channel();
        std::thread::spawn(move || {
            let (finder, mut line, mut arrived) =
                (memchr::memmem::Finder::new(NUMBER), Vec::new(), 0);
            while output.read_until(b'\n', &mut line).is_ok_and(|read| read > 0) {
                if let Some(at) = finder.find(&line) {
                    let digits =
                        line[at..].iter().skip_while(|byte| !byte.is_ascii_digit()).take(DIGITS);
                    if digits.fold(0, |number, digit| 10 * number + u64::from(digit - b'0'))
                        != arrived
                    {
                        return;
                    }
                    arrived += 1;
                }
                if output.buffer().is_empty() {
                    let _ = report.send(arrived);
                }
                line.clear();
            }
        });
        let port = line.rsplit(':').next().unwrap_or_default().parse()?;
        Ok(Receiver { _process: process, port, progress, arrived: 0 })
    }

    /// Resident memory in MiB, once the agent has had nothing to do for five seconds.
    pub fn idle_memory(&self) -> Result<f64> {
        std::thread::sleep(Duration::from_secs(5));
        self.memory("VmRSS")
    }

    /// A line of the agent's `/proc/PID/status`, in MiB.
    pub fn memory(&self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.agent.0.id()))?;
        let value =
            status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1));
        Ok(value.context("no such field")?.parse::<f64>()? / 1024.0)
    }

    /// The agent's CPU time: user and system, in all its threads.
    pub fn cpu(&self) -> Result<Duration> {
        Ok(clock_gettime(clock_getcpuclockid(Pid::from_raw(self.agent.0.id().cast_signed()))?)?
            .into())
    }
}

impl Receiver {
    pub fn await_events(&mut self, count: u64) -> Result<()> {
        while self.arrived < count {
            match self.progress.recv_timeout(Duration::from_secs(120)) {
                Ok(arrived) => self.arrived = arrived,
                Err(_) => bail!(
                    "after about {} of {count} events, one was lost or out of order",
                    self.arrived
                ),
            }
        }
        Ok(())
    }
}
