//! From a syslog socket to a receiver on TLS: the agent with its journal, and rsyslog with a queue
//! in memory and OpenSSL.

use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::delivery::Cost;
use crate::device::{DIGITS, Device, EVENT_BYTES, NUMBER, count_up, roomy, subscription};
use crate::process::{Process, in_namespace};
use crate::show;
use crate::sink::{Counting, HOST, PATIENCE, Sink};

pub fn beside_rsyslog(events: u64) -> Result<()> {
    // How many datagrams a socket holds: as systemd sets it, and as the kernel does.
    [512, 10].into_iter().try_for_each(|queue| in_namespace(move || compare(events, queue)))
}

fn compare(events: u64, queue: u32) -> Result<()> {
    std::fs::write("/proc/sys/net/unix/max_dgram_qlen", queue.to_string())?;
    // The last messages of a round would otherwise wait a second for their sync.
    let mut device = Device::start(roomy(2 * events), false, "syslog.sync-interval-ms = 20")?;
    let sink = Sink::for_syslog(&device)?;
    let socket = device.path("run/rsyslog.sock");
    let rsyslog = start_rsyslog(&device, &socket, sink.port)?;
    let what = format!("rsyslog, from memory; a queue of {queue}");
    let watch = rsyslog.watch_memory();
    let peer = measure(&rsyslog, &socket, &sink, events)?.show(&what, None);
    let peak = watch.peak()?;
    drop(rsyslog);

    let sink = Sink::for_call_home(&device, Counting::Events)?;
    device.configure(&subscription(
        1,
        sink.place(),
        "<stream>SYSLOG</stream><configured-replay/>",
    ))?;
    let watch = device.agent.watch_memory();
    measure(&device.agent, &device.path("run/syslog.sock"), &sink, events)?
        .show("the agent, durable", Some(peer));
    let own = watch.peak()?;
    show(
        "the agent's peak anonymous memory",
        own,
        "MiB",
        format_args!("{:.2} of rsyslog's {peak:.1}", own / peak),
    );
    Ok(())
}

fn measure(daemon: &Process, socket: &Path, sink: &Sink, events: u64) -> Result<Cost> {
    let start = format!("<134>Mar  1 10:00:00 linkd[412]: {NUMBER}=");
    let mut message = format!("{:x<EVENT_BYTES$}", format!("{start}{:0DIGITS$} ", 0)).into_bytes();
    let sender = UnixDatagram::unbound()?;
    let mut sent = 0;
    sender.connect(socket)?;
    sender.set_write_timeout(Some(PATIENCE))?;
    Cost::of(events, |count| {
        for _ in 0..count {
            sender.send(&message)?;
            count_up(&mut message, start.len());
        }
        sent += count;
        sink.wait(sent)?;
        daemon.cpu()
    })
}

fn start_rsyslog(device: &Device, socket: &Path, port: u16) -> Result<Process> {
    let program = PathBuf::from(std::env::var_os("RSYSLOGD").context("run this with benches/run")?);
    let [ca, certificate, key] =
        ["ca.crt", "agent.crt", "agent.key"].map(|name| device.path("keys").join(name));
    // With flow control it makes the sender wait, as the agent does, and drops nothing.
    let settings = format!(
        "global(defaultNetstreamDriverCAFile={ca:?} defaultNetstreamDriverCertFile={certificate:?}
                defaultNetstreamDriverKeyFile={key:?})
         module(load=\"imuxsock\" SysSock.Use=\"off\")
         input(type=\"imuxsock\" Socket={socket:?} FlowControl=\"on\")
         local0.* action(type=\"omfwd\" target=\"{HOST}\" port=\"{port}\" protocol=\"tcp\"
                StreamDriver=\"ossl\" StreamDriverMode=\"1\" StreamDriverAuthMode=\"x509/certvalid\")\n"
    );
    std::fs::write(device.path("rsyslog.conf"), settings)?;
    let mut command = Command::new(program);
    let rsyslog =
        Process(command.args(["-n", "-iNONE", "-f"]).arg(device.path("rsyslog.conf")).spawn()?);
    let began = Instant::now();
    while !socket.exists() {
        ensure!(began.elapsed() < PATIENCE, "rsyslog did not start");
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(rsyslog)
}
