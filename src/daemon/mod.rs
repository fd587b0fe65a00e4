//! The running agent: its settings, the wiring of its parts, and its signals.

mod call_home;
mod listen;
pub(crate) mod settings;

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use nix::fcntl::{Flock, FlockArg};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::{LocalSet, spawn_blocking, spawn_local};

use crate::base::file::create_directory;
use crate::base::logging::Repeats;
use crate::engine::{Engine, Setup};
use crate::journal::BootId;
use crate::transport::{devices, tls};
use settings::Settings;

/// A burst of netlink messages causes a few readings of the device list, not one each.
const DEVICE_PAUSE: Duration = Duration::from_millis(20);

/// What the settings point at, read and checked.
pub(crate) struct Resources {
    tls: Option<tls::Server>,
    boot: BootId,
}

impl Resources {
    pub fn load(settings: &Settings) -> anyhow::Result<Self> {
        settings.sockets.netconf.group_id()?;
        settings.sockets.events.group_id()?;
        let tls = settings.tls.as_ref().map(tls::Server::load).transpose()?;
        Ok(Self { tls, boot: read_boot_id(&settings.boot_id_file)? })
    }
}

/// Runs the agent until SIGTERM or SIGINT.
pub(crate) fn run(settings: Settings) -> anyhow::Result<()> {
    let resources = Resources::load(&settings)?;
    let _claim = claim(&settings.state_directory)?;
    // The limits in the settings bound the descriptors; the shell's soft limit should not.
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = LocalSet::new().block_on(&runtime, serve(settings, resources));
    // A name lookup cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    result
}

async fn serve(settings: Settings, resources: Resources) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // Handled, this makes a write past a file size limit fail like any other, instead of killing us.
    let _file_too_big = signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?;
    let watch = devices::Watch::open().context("cannot watch the network devices over netlink")?;
    let (engine, calls) = Engine::start(Setup {
        state_directory: settings.state_directory.clone(),
        streams: settings.streams.clone(),
        limits: settings.limits.clone(),
        boot: resources.boot,
        devices: devices::snapshot().context("cannot list the network devices")?,
        save_interval: Duration::from_secs(settings.cursor_save_seconds),
    })?;
    let tls = Rc::new(resources.tls);
    (DirBuilder::new().recursive(true).mode(0o755).create(&settings.run_directory))
        .with_context(|| format!("cannot create {}", settings.run_directory.display()))?;
    let socket_files = listen::start(&engine, &settings, &tls)?;
    spawn_local(call_home::place_calls(engine.clone(), tls, calls));
    spawn_local(follow_devices(engine.clone(), watch));
    log::info!("homeward {} is ready", env!("CARGO_PKG_VERSION"));

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    drop(socket_files);
    engine.shut_down().await?;
    log::info!("stopped; the cursors are saved");
    Ok(())
}

async fn follow_devices(engine: Rc<Engine>, watch: devices::Watch) {
    let mut failures = Repeats::default();
    let mut signal = watch.changed().await;
    loop {
        let snapshot =
            spawn_blocking(devices::snapshot).await.unwrap_or_else(|panic| Err(panic.into()));
        signal = match snapshot.map(|devices| engine.devices_changed(devices)).and(signal) {
            Ok(()) => {
                tokio::time::sleep(DEVICE_PAUSE).await;
                watch.changed().await
            }
            Err(error) => {
                failures.warn("cannot follow the network devices", &error.to_string());
                tokio::time::sleep(Duration::from_secs(1)).await;
                Ok(())
            }
        };
    }
}

/// Takes the state directory for this process alone.
fn claim(directory: &Path) -> anyhow::Result<Flock<File>> {
    let shown = directory.display();
    let opened = create_directory(directory).and_then(|()| File::open(directory));
    let opened = opened.with_context(|| format!("cannot open the state directory {shown}"))?;
    Flock::lock(opened, FlockArg::LockExclusiveNonblock).map_err(|(_, error)| match error {
        nix::errno::Errno::EWOULDBLOCK => {
            anyhow!("another agent is using the state directory {shown}")
        }
        other => anyhow!("cannot lock the state directory {shown}: {other}"),
    })
}

fn read_boot_id(path: &Path) -> anyhow::Result<BootId> {
    let text = fs::read(path)
        .with_context(|| format!("cannot read the boot id from {}", path.display()))?;
    ensure!(!text.trim_ascii().is_empty(), "{} holds no boot id", path.display());
    let hash = ring::digest::digest(&ring::digest::SHA256, text.trim_ascii());
    Ok(BootId(hash.as_ref().first_chunk().copied().unwrap_or_default()))
}
