//! `demo`: the main job from end to end, with real processes on loopback.

use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{self, Child, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use homeward_yang::TreeLimits;
use homeward_yang::schema::module::{HW, SN};

use super::arguments::{Arguments, Command};
use super::init;
use super::output::print;

pub(super) const COMMAND: Command = Command {
    name: "demo",
    operands: "",
    summary: "Show that no event is lost across an outage, a crash and a reboot",
    details: "It runs an agent and a receiver on loopback, in a temporary directory, kills both, and\n\
              counts what arrives. The exit status is 0 only if every event did, in order.",
    options: &[],
    run: demo,
};

const NAMESPACE: &str = "urn:homeward:demo";
const EVENTS_A_STEP: u32 = 1000;
const TIMEOUT: Duration = Duration::from_secs(60);

/// A child process that is killed with SIGKILL when this is dropped.
struct ChildGuard(Child);

impl Drop for ChildGuard {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The demo's directory and counts. It runs this same binary for the agent, the receiver and each
/// command.
struct Demo {
    directory: PathBuf,
    settings: PathBuf,
    emitted: u32,
    /// Each receiver's output is sent here, a line at a time.
    line_sender: mpsc::Sender<String>,
    lines: mpsc::Receiver<String>,
    /// Events 1 to this have arrived, each for the first time directly after the one before.
    in_order: u32,
    duplicates: u32,
}

fn demo(_: &Arguments) -> anyhow::Result<()> {
    // A socket's path has room for 107 bytes.
    let parent = Some(std::env::temp_dir())
        .filter(|path| path.as_os_str().len() < 60)
        .unwrap_or("/tmp".into());
    let directory = tempfile::Builder::new().prefix("homeward-demo-").tempdir_in(parent)?;
    let mut demo = Demo::new(directory.path())?;

    print("1. Starting an agent and a receiver, with fresh keys.")?;
    let agent = demo.boot("first")?;
    let (receiver, port) = demo.start_receiver(0)?;
    print(&format!("2. One edit-config subscribes the receiver at 127.0.0.1:{port}."))?;
    demo.run(&["edit-config", "-"], &subscription(port))?;
    print(&format!("3. Emitting {EVENTS_A_STEP} events."))?;
    demo.emit()?;
    demo.await_all()?;

    print(&format!("4. Killing the receiver, and emitting {EVENTS_A_STEP} more."))?;
    drop(receiver);
    demo.emit()?;
    demo.show_status()?;
    print(&format!(
        "5. Killing the agent with SIGKILL, starting it under a new boot id, and emitting {EVENTS_A_STEP} more."
    ))?;
    drop(agent);
    let _agent = demo.boot("second")?;
    demo.emit()?;
    print("6. Starting the receiver again.")?;
    let _receiver = demo.start_receiver(port)?;
    demo.await_all()?;

    let Demo { emitted, in_order, duplicates, .. } = demo;
    print(&format!(
        "\nAccepted {emitted}, received {in_order} in order, lost {}.",
        emitted - in_order
    ))?;
    print(&format!(
        "Delivery is at least once, and cursors are saved in batches: {duplicates} came twice."
    ))
}

fn subscription(port: u16) -> String {
    format!(
        "<subscriptions xmlns='{SN}' xmlns:hw='{HW}'><subscription>
           <id>1</id><stream>NETCONF</stream><configured-replay/><hw:resume-after-reboot/>
           <dscp>16</dscp><transport>hw:netconf-tls</transport>
           <receivers><receiver>
             <name>noc</name><hw:address>127.0.0.1</hw:address><hw:port>{port}</hw:port><hw:acknowledged/>
           </receiver></receivers>
         </subscription></subscriptions>"
    )
}

impl Demo {
    fn new(directory: &Path) -> anyhow::Result<Self> {
        let settings = init::write(directory, &[])?;
        fs::write(
            &settings,
            format!(
                "boot-id-file = \"boot-id\"\nlink-events = false\nnetconf-events = false\n{}",
                fs::read_to_string(&settings)?
            ),
        )?;
        let (line_sender, lines) = mpsc::channel();
        Ok(Self {
            directory: directory.into(),
            settings,
            emitted: 0,
            line_sender,
            lines,
            in_order: 0,
            duplicates: 0,
        })
    }

    fn command(&self, arguments: &[&str]) -> anyhow::Result<process::Command> {
        let mut command = process::Command::new(std::env::current_exe()?);
        command
            .args(arguments)
            .args([OsStr::new("--config"), self.settings.as_os_str()])
            .stdin(Stdio::null());
        Ok(command)
    }

    /// Runs a command to its end, and returns what it printed.
    fn run(&self, arguments: &[&str], input: &str) -> anyhow::Result<String> {
        let mut child =
            self.command(arguments)?.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let written = child.stdin.take().context("no pipe")?.write_all(input.as_bytes());
        let output = child.wait_with_output()?;
        ensure!(
            output.status.success() && written.is_ok(),
            "`homeward {}` failed",
            arguments.join(" ")
        );
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Starts a command that keeps running, and returns its first log line that has `ready`.
    fn start(&self, arguments: &[&str], ready: &str) -> anyhow::Result<(ChildGuard, String)> {
        let log = self.directory.join("log");
        let mut command = self.command(arguments)?;
        let mut process =
            ChildGuard(command.stdout(Stdio::piped()).stderr(fs::File::create(&log)?).spawn()?);
        let deadline = Instant::now() + TIMEOUT;
        loop {
            let ended = process.0.try_wait()?.is_some();
            let text = fs::read_to_string(&log)?;
            if let Some(line) =
                text.split_inclusive('\n').find(|line| line.contains(ready) && line.ends_with('\n'))
            {
                fs::remove_file(&log)?;
                return Ok((process, line.trim().to_owned()));
            }
            ensure!(
                !ended && Instant::now() < deadline,
                "`homeward {}` did not start: {text}",
                arguments.join(" ")
            );
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    fn boot(&self, boot_id: &str) -> anyhow::Result<ChildGuard> {
        fs::write(self.directory.join("boot-id"), boot_id)?;
        Ok(self.start(&["run"], "is ready")?.0)
    }

    fn start_receiver(&self, port: u16) -> anyhow::Result<(ChildGuard, u16)> {
        let (mut process, line) = self.start(
            &["receive", "--raw", "--listen", &format!("127.0.0.1:{port}")],
            "info: listening",
        )?;
        let mut output = BufReader::new(process.0.stdout.take().context("no pipe")?);
        let lines = self.line_sender.clone();
        std::thread::spawn(move || {
            let mut line = String::new();
            // A line that the kill cut short was not acknowledged either.
            while output.read_line(&mut line).is_ok() && line.ends_with('\n') {
                let _ = lines.send(std::mem::take(&mut line));
            }
        });
        Ok((process, line.rsplit(':').next().unwrap_or_default().parse()?))
    }

    fn emit(&mut self) -> anyhow::Result<()> {
        let numbers = self.emitted + 1..=self.emitted + EVENTS_A_STEP;
        let events: String = numbers
            .map(|number| format!("<tick xmlns='{NAMESPACE}'><n>{number}</n></tick>\n"))
            .collect();
        self.run(&["emit"], &events)?;
        self.emitted += EVENTS_A_STEP;
        Ok(())
    }

    fn await_all(&mut self) -> anyhow::Result<()> {
        while self.in_order < self.emitted {
            let Ok(line) = self.lines.recv_timeout(TIMEOUT) else {
                self.show_status()?;
                bail!("only {} of {} events arrived", self.in_order, self.emitted);
            };
            let notification = homeward_yang::parse(line.as_bytes(), TreeLimits::WIDEST)?;
            match notification
                .child(NAMESPACE, "tick")
                .and_then(|tick| tick.value_of(NAMESPACE, "n"))
            {
                Some(number) if number.parse::<u32>()? <= self.in_order => self.duplicates += 1,
                Some(number) => {
                    self.in_order += 1;
                    ensure!(
                        number.parse::<u32>()? == self.in_order,
                        "event {number} came before event {}",
                        self.in_order
                    );
                }
                None => {
                    let name = notification.children.last().map_or("", |change| &change.name.local);
                    print(&format!("     the receiver gets {name}"))?;
                }
            }
        }
        print(&format!("     the receiver has events 1 to {}", self.in_order))
    }

    fn show_status(&self) -> anyhow::Result<()> {
        self.run(&["status"], "")?
            .lines()
            .try_for_each(|line| print(format!("     {line}").trim_end()))
    }
}
