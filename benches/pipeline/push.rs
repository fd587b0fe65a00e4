//! YANG-Push of real interfaces, in a network namespace of its own.

use std::io::Write;
use std::os::fd::AsRawFd;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType,
};

use crate::device::{Device, subscription};
use crate::process::{Process, in_namespace};
use crate::sink::{Counting, Sink};
use crate::{MIB, percentile, show};

const PERIODS: u64 = 10;
const FLAPS: u64 = 500;

pub fn interfaces(_: u64) -> Result<()> {
    let mut reference = None;
    for count in [100, 1000] {
        let (cpu, mut delays, memory) = in_namespace(move || measure(count))?;
        let remark = format_args!(
            "{:.1} times the first; peak {memory:.1} MiB anonymous",
            cpu / *reference.get_or_insert(cpu)
        );
        show(&format!("{count} interfaces every second"), cpu * 100.0, "% core", remark);
        let middle = percentile(&mut delays, 0.5);
        let what = format!("a flap among {count} to the receiver, p99");
        show(&what, percentile(&mut delays, 0.99), "ms", format_args!("median {middle:.2}"));
    }
    Ok(())
}

fn terms(trigger: &str) -> String {
    let yp = "xmlns='urn:ietf:params:xml:ns:yang:ietf-yang-push'";
    format!(
        "<datastore {yp} xmlns:ds='urn:ietf:params:xml:ns:yang:ietf-datastores'>ds:operational</datastore>\
         <datastore-xpath-filter {yp}>/ietf-interfaces:interfaces</datastore-xpath-filter>{}",
        trigger.replace("YP", yp)
    )
}

fn ip() -> Result<Process> {
    Ok(Process(Command::new("ip").args(["-batch", "-"]).stdin(Stdio::piped()).spawn()?))
}

/// The share of a core that periodic updates take, the delays of changes, and the peak of
/// anonymous memory.
fn measure(count: u64) -> Result<(f64, Vec<f64>, f64)> {
    let pairs =
        (0..count / 2).map(|pair| format!("link add a{pair} type veth peer name b{pair}\n"));
    let mut making = ip()?;
    let script = pairs.collect::<String>();
    making.0.stdin.take().context("no pipe")?.write_all(script.as_bytes())?;
    ensure!(making.0.wait()?.success(), "cannot make the interfaces");

    let mut device = Device::start(MIB, false, "")?;
    let watch = device.agent.watch_memory();
    let sink = Sink::for_call_home(&device, Counting::Text("</statistics>"))?;
    device.configure(&subscription(
        1,
        sink.place(),
        &terms("<periodic YP><period>100</period></periodic>"),
    ))?;
    let began = sink.wait(2 * (count + 1))?;
    let used = device.agent.cpu()?;
    let ended = sink.wait((2 + PERIODS) * (count + 1))?;
    let cpu = (device.agent.cpu()? - used) / (ended - began).as_secs_f64();

    let sink = Sink::for_call_home(&device, Counting::Text("</admin-status>"))?;
    device.configure(&subscription(1, sink.place(), &terms("<on-change YP/>")))?;
    sink.wait(count + 1)?;
    // The sampling ends here, so that it adds nothing to the delays.
    let memory = watch.peak()?;
    Ok((cpu, flap(&sink)?, memory))
}

/// The milliseconds from each of the kernel's reports to its patch at the receiver.
fn flap(sink: &Sink) -> Result<Vec<f64>> {
    let reports = socket::socket(
        AddressFamily::Netlink,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::NetlinkRoute,
    )?;
    socket::bind(
        reports.as_raw_fd(),
        &NetlinkAddr::new(0, nix::libc::RTMGRP_LINK.cast_unsigned()),
    )?;
    let mut ip = ip()?;
    let mut delays = Vec::new();
    let before = sink.arrived();
    let mut commands = ip.0.stdin.take().context("no pipe")?;
    for number in 1..=FLAPS {
        std::thread::sleep(Duration::from_millis(10));
        while socket::recv(reports.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT).is_ok() {}
        commands.write_all(
            format!("link set a7 {}\n", ["down", "up"][number as usize % 2]).as_bytes(),
        )?;
        socket::recv(reports.as_raw_fd(), &mut [0], MsgFlags::empty())?;
        let reported = Instant::now();
        delays.push((sink.wait(before + number)? - reported).as_secs_f64() * 1e3);
    }
    Ok(delays)
}
