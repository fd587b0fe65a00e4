//! The running agent: its settings, the wiring of its parts, and its signals.
//!
//! This module starts the runtime, and connects the listeners, the event sources and the calls home
//! to it. It may touch every part, and leaves the protocols to `northbound` and `delivery`.

mod accept;
mod bindings;
mod call_home;
mod controller_settings;
mod controllers;
mod credentials;
mod history;
mod listen;
pub(crate) mod modules;
pub(crate) mod settings;
mod supervisor;

use std::fs::{self, File};
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use homeward_proto::config::{Operation, Target};
use homeward_system::file::create_directory;
use homeward_system::stderr;
use homeward_system::tasks;
use homeward_yang::schema::module::{HAS_PUSH, RCMON, RSN};
use homeward_yang::text::read_text;
use homeward_yang::{Node, Schema};
use nix::fcntl::{Flock, FlockArg};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::task::LocalSet;

use crate::ingest::{interfaces, links, management};
use crate::journal::BootId;
use crate::kernel::devices;
use crate::northbound::netconf::document::Document;
use crate::runtime::{Edit, Engine, Setup};
use crate::sockets::local::Inherited;
use credentials::Credentials;
use settings::{DEFAULT_STREAM, Settings};
use supervisor::Supervisor;

/// The credentials and the boot id, read from the files that the settings name.
pub(crate) struct Resources {
    credentials: Credentials,
    boot: BootId,
}

impl Resources {
    pub fn load(settings: &Settings) -> anyhow::Result<Self> {
        for socket in
            [&settings.sockets.netconf, &settings.sockets.events, &settings.sockets.syslog]
        {
            socket.group_id()?;
        }
        let credentials = Credentials::load(settings)?;
        Ok(Self { credentials, boot: read_boot_id(&settings.boot_id_file)? })
    }
}

/// Runs the agent until SIGTERM or SIGINT. `path` is where `settings` came from.
pub(crate) fn run(settings: Settings, path: &Path) -> anyhow::Result<()> {
    // Where huge pages are on for every process, as in Debian, a touched byte of each thread's
    // stack or of sled's page table can cost 2 MiB. A kernel that refuses this only costs memory.
    let _ = nix::sys::prctl::set_thp_disable(true);
    let inherited = Inherited::take().context("cannot take the service manager's sockets")?;
    stderr::write_in_background().context("cannot start the log's thread")?;
    tasks::log_panics();
    let resources = Resources::load(&settings)?;
    let _claim = claim(&settings.state_directory)?;
    // The limits in the settings bound the descriptors; the shell's soft limit should not.
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = LocalSet::new().block_on(&runtime, serve(settings, path, resources, inherited));
    // A name lookup cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    result
}

async fn serve(
    settings: Settings,
    path: &Path,
    resources: Resources,
    inherited: Inherited,
) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    // With SIGXFSZ handled, a write past the file size limit returns an error instead of killing
    // the process.
    let _file_too_big = signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?;
    let credentials = Rc::new(resources.credentials);
    let (engine, listeners) = start(&settings, resources.boot, &credentials, inherited).await?;
    let supervisor = Rc::new(Supervisor::default());
    let own = supervisor.clone();
    engine.tasks.spawn("the service manager", async move { own.keep_informed().await });
    supervisor.ready();
    log::info!("homeward {} is ready", env!("CARGO_PKG_VERSION"));
    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => {
                supervisor.reloading();
                credentials.reload(path.into()).await;
                engine.access.set_signer(credentials.signer());
                supervisor.ready();
            }
        }
    }
    tasks::stopping();
    supervisor.stopping();
    listeners.close();
    engine.shut_down().await?;
    log::info!("stopped; the cursors are saved");
    Ok(())
}

async fn start(
    settings: &Settings,
    boot: BootId,
    credentials: &Rc<Credentials>,
    inherited: Inherited,
) -> anyhow::Result<(Rc<Engine>, listen::Listeners)> {
    // Modules are compiled first, so that everything else can reuse the memory that this frees.
    let modules::Loaded { mut schema, files, faults } = modules::load(&settings.yang);
    for fault in faults.iter() {
        log::error!("{fault}");
    }
    schema
        .modules
        .retain(|module| settings.has_restconf() || ![RCMON, RSN].contains(&module.namespace));
    let (watch, devices) = devices::Watch::open().context("cannot watch the network devices")?;
    let links = settings
        .link_events
        .then(links::Watcher::open)
        .transpose()
        .context("cannot watch the links")?;
    let (engine, calls) = Engine::start(Setup {
        state_directory: settings.state_directory.clone(),
        streams: settings.streams.clone(),
        limits: settings.limits.clone(),
        boot,
        devices: devices.clone(),
        save_interval: Duration::from_secs(settings.cursor_save_seconds),
        administrators: settings.administrators.clone(),
        schema: Rc::new(schema),
        module_files: files,
        netconf_events: settings.netconf_events,
        device_capabilities: settings.device_capabilities(),
        host_name: settings.host_name.clone(),
    })?;
    // From here on, a panic ends the process. The hook is not set earlier because the store must
    // survive opening a damaged sled database, which can panic anywhere, even in the standard
    // library. No task has run yet, so any other panic so far has unwound out of `main`.
    tasks::exit_on_panic();
    engine.access.set_signer(credentials.signer());
    if HAS_PUSH && settings.interface_state {
        let operational = engine.operational.clone();
        let follower =
            interfaces::Follower::open(&operational).context("cannot read the interfaces")?;
        engine.tasks.spawn("interface state", async move { follower.serve(&operational).await });
    }
    let streams = engine.streams.clone();
    let announcements = engine.announcements.clone();
    engine.tasks.spawn("management events", async move {
        if let Some(stream) = streams.named(DEFAULT_STREAM) {
            management::serve(&announcements, stream).await;
        }
    });
    // A bad factory default is not fatal: the agent can still be managed, and keeps its events.
    if let Err(error) = apply_factory_default(&engine, settings).await {
        log::error!("starting with no configuration: {error:#}");
    }
    let (device_changes, devices) = watch::channel(devices);
    let listeners = listen::start(&engine, settings, credentials, inherited, &devices)?;
    let dialling =
        call_home::place_calls(engine.clone(), credentials.clone(), settings.udp_notif, calls);
    engine.tasks.spawn("call home", dialling);
    let delivery = engine.delivery.clone();
    let following = watch.follow(move |devices| {
        delivery.devices_changed(devices.clone());
        device_changes.send_replace(devices);
    });
    engine.tasks.spawn("network devices", following);
    if let Some(links) = links {
        let streams = engine.streams.clone();
        let tasks = engine.tasks.clone();
        engine.tasks.spawn("link events", async move {
            if let Some(stream) = streams.named(DEFAULT_STREAM) {
                links.serve(&tasks, stream).await;
            }
        });
    }
    Ok((engine, listeners))
}

/// The factory default's `<config>`, if the settings name one.
pub(crate) fn read_factory_default(
    settings: &Settings,
    schema: &Schema,
) -> anyhow::Result<Option<Rc<Node>>> {
    let Some(path) = &settings.factory_default else { return Ok(None) };
    let read = || {
        let text = read_text(File::open(path)?, Document::max_bytes(&settings.limits))?;
        Document::parse(&text, &settings.limits, || schema)?.into_config()
    };
    read().map(Some).with_context(|| format!("the factory default {}", path.display()))
}

async fn apply_factory_default(engine: &Engine, settings: &Settings) -> anyhow::Result<()> {
    if !engine.configuration.has_been_configured().await
        && let Some(config) = read_factory_default(settings, &engine.schema)?
    {
        let edit = Edit::new(Target::Running, &config, Operation::Merge);
        let applied = engine.configuration.edit(None, edit).await;
        applied.map_err(|error| anyhow!("the factory default is refused: {error}"))?;
        log::info!("applied the factory default");
    }
    Ok(())
}

/// Locks the state directory, so that no second agent can use it.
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
