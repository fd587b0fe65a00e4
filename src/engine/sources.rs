//! The text of the modules, for `get-schema` (RFC 6022 3.1).

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use tokio::task::spawn_blocking;

use super::Engine;
use crate::base::text::{quoted, read_text_file};
use crate::yang::module::Module;
use crate::yang::{Error, ErrorTag, Schema};

/// The file of each module that is installed. Ours are built in.
pub(super) struct Sources(BTreeMap<&'static str, PathBuf>);

impl Sources {
    pub fn find(schema: &Schema, directories: &[PathBuf]) -> Self {
        let find = |module: &Module| {
            let names = [
                format!("{}@{}.yang", module.name, module.revision),
                format!("{}.yang", module.name),
            ];
            let mut paths = names
                .iter()
                .flat_map(|name| directories.iter().map(move |directory| directory.join(name)));
            Some((module.name, paths.find(|path| has_revision(path, module.revision))?))
        };
        Self(schema.modules().filter(|module| module.text.is_none()).filter_map(find).collect())
    }

    pub fn has(&self, module: &Module) -> bool {
        module.text.is_some() || self.0.contains_key(module.name)
    }
}

/// A module's revisions are listed newest first.
fn has_revision(path: &Path, revision: &str) -> bool {
    read_text_file(path).is_ok_and(|text| {
        let dates = text.lines().filter_map(|line| line.trim_start().strip_prefix("revision "));
        let mut dates = dates.map(|rest| rest.trim_start_matches([' ', '"', '\'']));
        dates
            .find(|date| date.starts_with(|c: char| c.is_ascii_digit()))
            .is_some_and(|date| date.starts_with(revision))
    })
}

impl Engine {
    pub async fn module_text(&self, name: &str, revision: Option<&str>) -> Result<String, Error> {
        let refusal = |message| Error::protocol(ErrorTag::InvalidValue, message);
        let found = self.schema.modules().find(|module| module.name == name);
        let module =
            found.ok_or_else(|| refusal(format!("there is no module {}", quoted(name))))?;
        if let Some(other) = revision.filter(|wanted| *wanted != module.revision) {
            return Err(refusal(format!(
                "{name} has the revision {}, not {}",
                module.revision,
                quoted(other)
            )));
        }
        if let Some(text) = module.text {
            return Ok(text.into());
        }
        let path = self.sources.0.get(name).cloned();
        let path = path.ok_or_else(|| {
            refusal(format!("the file of {name} is not installed in yang.library"))
        })?;
        let read = spawn_blocking(move || read_text_file(&path))
            .await
            .unwrap_or_else(|panic| Err(panic.into()));
        read.map_err(|error| Error::protocol(ErrorTag::OperationFailed, format!("{error:#}")))
    }
}
