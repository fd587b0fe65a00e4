//! A child process, and what the kernel has counted of it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use nix::sched::{CloneFlags, unshare};
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(5);

pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Process {
    /// Starts a command, and returns its first log line that has `ready`.
    pub fn start(mut command: Command, ready: &str) -> Result<(Self, String)> {
        let mut process = Self(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?);
        let pipe = process.0.stderr.take().context("no pipe")?;
        let mut log = BufReader::new(pipe).lines().map_while(Result::ok);
        let mut said = String::new();
        let line = log.by_ref().inspect(|line| said.clone_from(line)).find(|it| it.contains(ready));
        std::thread::spawn(move || log.count());
        Ok((process, line.with_context(|| format!("{command:?} did not start: {said}"))?))
    }

    /// Seconds of user and system time, in all its threads.
    pub fn cpu(&self) -> Result<f64> {
        let clock = clock_getcpuclockid(Pid::from_raw(self.0.id().cast_signed()))?;
        Ok(Duration::from(clock_gettime(clock)?).as_secs_f64())
    }

    /// Anonymous memory in MiB, once it has had nothing to do for five seconds.
    pub fn idle_memory(&self) -> Result<f64> {
        std::thread::sleep(Duration::from_secs(5));
        anonymous_memory(self.0.id())
    }

    /// Starts to sample its anonymous memory, of which the kernel keeps no peak.
    pub fn watch_memory(&self) -> MemoryWatch {
        let id = self.0.id();
        let (stop, stopped) = mpsc::channel();
        let sampler = std::thread::spawn(move || {
            let mut peak = anonymous_memory(id)?;
            while stopped.recv_timeout(SAMPLE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                peak = peak.max(anonymous_memory(id)?);
            }
            Ok(peak)
        });
        MemoryWatch { stop, sampler }
    }

    /// The size of its program's file, in MB.
    pub fn binary_size(&self) -> Result<f64> {
        Ok(fs::metadata(format!("/proc/{}/exe", self.0.id()))?.len() as f64 / 1e6)
    }

    /// The bytes that it has had sent to a disk, in whole pages.
    pub fn written(&self) -> Result<f64> {
        number(self.0.id(), "io", "write_bytes")
    }
}

pub struct MemoryWatch {
    stop: Sender<()>,
    sampler: JoinHandle<Result<f64>>,
}

impl MemoryWatch {
    /// The largest sample, in MiB.
    pub fn peak(self) -> Result<f64> {
        drop(self.stop);
        self.sampler.join().map_err(|_| anyhow!("the sampler panicked"))?
    }
}

fn anonymous_memory(process: u32) -> Result<f64> {
    Ok(number(process, "status", "RssAnon")? / 1024.0)
}

fn number(process: u32, file: &str, field: &str) -> Result<f64> {
    let text = fs::read_to_string(format!("/proc/{process}/{file}"))?;
    let value = text.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1));
    Ok(value.with_context(|| format!("the kernel does not count {field}"))?.parse()?)
}

/// Runs `work`, and the processes that it starts, in a new network namespace with only a loopback.
pub fn in_namespace<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let thread = std::thread::spawn(|| {
        unshare(CloneFlags::CLONE_NEWNET).context("a network namespace needs root")?;
        ensure!(Command::new("ip").args(["link", "set", "lo", "up"]).status()?.success());
        work()
    });
    thread.join().map_err(|_| anyhow!("it panicked"))?
}
