//! Finding the device's YANG modules, and compiling them into the schema.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use homeward_yang::Schema;
use homeward_yang::compiler::{Features, File};
use homeward_yang::schema::module::{HAS_PUSH, MODULES, UDP_MODULES};
use homeward_yang::text::quoted;
use serde::Deserialize;

use crate::runtime::{ModuleFiles, read_module};

/// The default directory of modules, beside the settings file. A missing directory of this name is
/// not an error.
const DEFAULT_DIRECTORY: &str = "yang";
const MAX_ENTRIES: usize = 16_384;
const MAX_DEPTH: usize = 4;

/// The `[yang]` table of the settings.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct YangSettings {
    /// The directories of the modules to load.
    pub modules: Vec<PathBuf>,
    /// The directories of the modules that are only imported, or fetched with `get-schema`.
    pub library: Vec<PathBuf>,
    pub features: Features,
    /// Events that no module describes are refused.
    pub strict: bool,
    /// A copy of `udp-notif.enabled`.
    #[serde(skip)]
    pub has_udp_notif: bool,
    /// A copy of `interface-state`.
    #[serde(skip)]
    pub has_interfaces: bool,
}

impl Default for YangSettings {
    fn default() -> Self {
        let modules = vec![DEFAULT_DIRECTORY.into()];
        let library = vec!["/usr/share/homeward/yang".into()];
        Self {
            modules,
            library,
            features: Default::default(),
            strict: false,
            has_udp_notif: false,
            has_interfaces: false,
        }
    }
}

/// The result of compiling the device's modules.
pub(crate) struct Loaded {
    pub schema: Schema,
    pub files: ModuleFiles,
    /// What is wrong with the modules that are left out.
    pub faults: Vec<String>,
}

/// Finds and compiles the modules that the settings name, blocking the calling thread.
pub(crate) fn load(settings: &YangSettings) -> Loaded {
    let mut loaded =
        Loaded { schema: Schema::builtin(), files: ModuleFiles::new(), faults: Vec::new() };
    let mut wanted = Vec::<File>::new();
    for path in loaded.list(&settings.modules, |directory| directory.ends_with(DEFAULT_DIRECTORY)) {
        if let Some(file) = loaded.read(&path) {
            // Of several revisions of a module, the newest is used.
            match wanted.iter().position(|known| known.name() == file.name()) {
                Some(at) if wanted[at].revision() >= file.revision() => continue,
                Some(at) => _ = wanted.swap_remove(at),
                None => {}
            }
            loaded.files.insert(file.name().into(), (file.revision().into(), path));
            wanted.push(file);
        }
    }
    let installed = loaded.list(&settings.library, |_| true);
    let library = loaded.imports(&wanted, &installed);
    let faults = loaded.schema.load(&wanted, &library, &settings.features);
    loaded.faults.extend(faults.iter().map(ToString::to_string));
    loaded.check_features(&settings.features);
    if HAS_PUSH && settings.has_interfaces {
        loaded.schema.add_interfaces();
    }
    if settings.has_udp_notif {
        loaded.schema.add_modules(UDP_MODULES);
    }
    loaded.find_own(&installed);
    loaded
}

impl Loaded {
    /// The `.yang` files in these directories and below them.
    fn list(
        &mut self,
        directories: &[PathBuf],
        may_be_absent: impl Fn(&Path) -> bool,
    ) -> Vec<PathBuf> {
        let mut open: Vec<_> = directories.iter().map(|directory| (directory.clone(), 0)).collect();
        let mut found = Vec::new();
        let mut seen = 0;
        while let Some((directory, depth)) = open.pop() {
            let entries = match fs::read_dir(&directory) {
                Ok(entries) => entries,
                Err(error) if error.kind() == ErrorKind::NotFound && may_be_absent(&directory) => {
                    continue;
                }
                Err(error) => {
                    self.faults.push(format!("cannot read {}: {error}", directory.display()));
                    continue;
                }
            };
            for entry in entries
                .flatten()
                .filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."))
            {
                seen += 1;
                match entry.path() {
                    _ if seen > MAX_ENTRIES => {
                        self.faults
                            .push(format!("{} has over {MAX_ENTRIES} files", directory.display()));
                        return found;
                    }
                    path if path.is_dir() => {
                        open.extend((depth < MAX_DEPTH).then_some((path, depth + 1)))
                    }
                    path => found.extend(
                        path.extension()
                            .is_some_and(|end| end.eq_ignore_ascii_case("yang"))
                            .then_some(path),
                    ),
                }
            }
        }
        found.sort();
        found
    }

    fn read(&mut self, path: &Path) -> Option<File> {
        let origin = path.display().to_string();
        let parsed = read_module(path)
            .map_err(|error| format!("cannot read {origin}: {error:#}"))
            .and_then(|text| File::parse(origin, &text).map_err(|fault| fault.to_string()));
        parsed.map_err(|fault| self.faults.push(fault)).ok()
    }

    /// The modules that `wanted` needs, directly or not, as far as they are built in or installed.
    fn imports(&mut self, wanted: &[File], installed: &[PathBuf]) -> Vec<File> {
        let mut open: Vec<String> = wanted.iter().flat_map(File::needs).map(Into::into).collect();
        let mut tried: Vec<String> = wanted.iter().map(|file| file.name().into()).collect();
        let mut found = Vec::new();
        while let Some(name) = open.pop() {
            if tried.contains(&name) {
                continue;
            }
            let own =
                MODULES.iter().find(|module| module.name == name).and_then(|module| module.text);
            let file = own.and_then(|text| File::parse(name.clone(), text).ok()).or_else(|| {
                let revisions =
                    named(installed, &name).filter_map(|path| Some((self.read(path)?, path)));
                let (file, path) =
                    revisions.max_by(|(a, _), (b, _)| a.revision().cmp(b.revision()))?;
                self.files.insert(file.name().into(), (file.revision().into(), path.clone()));
                Some(file)
            });
            open.extend(file.iter().flat_map(File::needs).map(Into::into));
            found.extend(file);
            tried.push(name);
        }
        found
    }

    fn check_features(&mut self, features: &Features) {
        for (name, chosen) in features {
            match self.schema.modules().find(|module| module.name == name && module.has_all_events)
            {
                Some(module) => self.faults.extend(
                    chosen.iter().filter(|each| !module.features.contains(&each.as_str())).map(
                        |each| {
                            format!(
                                "yang.features: {name} has no feature {}, or it needs another",
                                quoted(each)
                            )
                        },
                    ),
                ),
                None => self
                    .faults
                    .push(format!("yang.features: the module {} is not loaded", quoted(name))),
            }
        }
    }

    /// Notes the files of the modules that the agent itself implements or imports.
    fn find_own(&mut self, installed: &[PathBuf]) {
        for module in self.schema.modules().filter(|module| module.text.is_none()) {
            if self.files.get(module.name).is_none_or(|(revision, _)| revision != module.revision) {
                let has_revision = |path: &&PathBuf| {
                    read_module(path).is_ok_and(|text| newest_is(&text, module.revision))
                };
                let found = named(installed, module.name).find(has_revision);
                self.files.extend(
                    found.map(|path| (module.name.into(), (module.revision.into(), path.clone()))),
                );
            }
        }
    }
}

/// The paths whose file name is that of the module `name`, with any revision (RFC 7950 5.2).
fn named<'a>(paths: &'a [PathBuf], name: &str) -> impl Iterator<Item = &'a PathBuf> {
    paths.iter().filter(move |path| {
        path.file_stem().and_then(|stem| stem.to_str()?.split('@').next()) == Some(name)
    })
}

fn newest_is(text: &str, revision: &str) -> bool {
    File::parse(String::new(), text).is_ok_and(|file| file.revision() == revision)
}
