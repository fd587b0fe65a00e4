//! The text of the modules, for `get-schema` (RFC 6022 3.1).

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use homeward_yang::schema::module::Module;
use homeward_yang::text::{quoted, read_text};
use homeward_yang::{Error, ErrorTag};
use tokio::task::spawn_blocking;

use super::Engine;

const MAX_FILE_BYTES: usize = 16 << 20;

/// The files of modules and submodules, by name, each with its revision. Ours are built in.
pub(crate) type ModuleFiles = BTreeMap<String, (String, PathBuf)>;

/// A module or a submodule.
pub(super) struct Part<'a> {
    pub name: &'a str,
    pub revision: &'a str,
    pub module: &'a Module,
}

impl Engine {
    /// Those of the library.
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

    /// Those that can be fetched.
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
