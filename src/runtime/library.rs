//! The modules as a client discovers them: capabilities, and texts for `get-schema` (RFC 6022 3.1).

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use homeward_yang::schema::module::{self, BUNDLES, LIBRARY, Module};
use homeward_yang::text::{quoted, read_text};
use homeward_yang::{Error, ErrorTag, Schema};
use tokio::task::spawn_blocking;

const CAPABILITIES: [&str; 8] = [
    "writable-running:1.0",
    "candidate:1.0",
    "rollback-on-error:1.0",
    "validate:1.0",
    "validate:1.1",
    "xpath:1.0",
    "notification:1.0",
    "interleave:1.0",
];

const MAX_FILE_BYTES: usize = 16 << 20;

/// The files of modules and submodules, by name, each with its revision. Ours are built in.
pub(crate) type ModuleFiles = BTreeMap<String, (String, PathBuf)>;

/// A module or a submodule.
pub(super) struct Part<'a> {
    pub name: &'a str,
    pub revision: &'a str,
    pub module: &'a Module,
}

/// Owns the paths of the modules' files. It does not change after start-up.
pub(crate) struct Library {
    schema: Rc<Schema>,
    module_files: ModuleFiles,
}

impl Library {
    pub(super) fn new(schema: Rc<Schema>, module_files: ModuleFiles) -> Self {
        Self { schema, module_files }
    }

    /// The capabilities of the server's `<hello>`.
    pub fn capabilities(&self) -> Vec<String> {
        let revision = module::by_namespace(LIBRARY).map_or("", |module| module.revision);
        let id = self.schema.content_id();
        let libraries = [
            format!("yang-library:1.0?revision={revision}&module-set-id={id}"),
            format!("yang-library:1.1?revision={revision}&content-id={id}"),
        ];
        let optional = CAPABILITIES.map(String::from).into_iter().chain(libraries);
        let announce = |Module { namespace, name, revision, features, deviations, .. }: &Module| {
            let mut uri = format!("{namespace}?module={name}");
            uri.extend((!revision.is_empty()).then(|| format!("&revision={revision}")));
            uri.extend((!features.is_empty()).then(|| format!("&features={}", features.join(","))));
            uri.extend(
                (!deviations.is_empty()).then(|| format!("&deviations={}", deviations.join(","))),
            );
            uri
        };
        (["1.0", "1.1"]
            .into_iter()
            .map(|version| format!("urn:ietf:params:netconf:base:{version}")))
        .chain(optional.map(|name| format!("urn:ietf:params:netconf:capability:{name}")))
        .chain([BUNDLES.into()])
        .chain(self.schema.modules().filter(|module| module.is_implemented()).map(announce))
        .collect()
    }

    /// Every module and submodule of the YANG library.
    fn parts(&self) -> impl Iterator<Item = Part<'_>> {
        self.schema.modules().flat_map(|module| {
            let all = [(module.name, module.revision)]
                .into_iter()
                .chain(module.submodules.iter().copied());
            all.map(move |(name, revision)| Part { name, revision, module })
        })
    }

    fn file_of(&self, part: &Part<'_>) -> Option<&PathBuf> {
        self.module_files
            .get(part.name)
            .filter(|(revision, _)| revision == part.revision)
            .map(|(_, path)| path)
    }

    /// The modules and submodules whose text can be fetched.
    pub(super) fn installed_parts(&self) -> impl Iterator<Item = Part<'_>> {
        self.parts().filter(|part| part.module.text.is_some() || self.file_of(part).is_some())
    }

    pub async fn module_text(&self, name: &str, revision: Option<&str>) -> Result<String, Error> {
        let refusal = |message| Error::protocol(ErrorTag::InvalidValue, message);
        let found = self.parts().find(|part| part.name == name);
        let part = found.ok_or_else(|| refusal(format!("there is no module {}", quoted(name))))?;
        if let Some(other) = revision.filter(|wanted| *wanted != part.revision) {
            return Err(refusal(format!(
                "{name} has the revision {}, not {}",
                quoted(part.revision),
                quoted(other)
            )));
        }
        if let Some(text) = part.module.text {
            return Ok(text.into());
        }
        let path = self.file_of(&part).cloned().ok_or_else(|| {
            refusal(format!("the file of {name} is not installed in yang.library"))
        })?;
        let read = spawn_blocking(move || read_module(&path))
            .await
            .unwrap_or_else(|panic| Err(panic.into()));
        read.map_err(|error| {
            Error::protocol(ErrorTag::OperationFailed, format!("cannot read {name}: {error:#}"))
        })
    }
}

pub(crate) fn read_module(path: &Path) -> anyhow::Result<String> {
    // Opening a pipe would wait for ever.
    anyhow::ensure!(fs::metadata(path)?.is_file(), "it is not a file");
    let text = read_text(fs::File::open(path)?, MAX_FILE_BYTES)?;
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
}
