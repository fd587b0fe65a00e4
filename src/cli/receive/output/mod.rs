//! Where lines go: standard output, or a file that gets each record once.

mod file;
mod summary;
mod sums;

#[cfg(test)]
mod tests;

use std::io::{self, Write};
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::Context;
use homeward_system::file::SystemDisk;

use super::collector::Lines;
use crate::cli::complain;
use file::OutputFile;

pub(super) struct Output(Option<OutputFile>);

impl Output {
    pub fn open(path: Option<&Path>) -> anyhow::Result<Self> {
        path.map(|path| OutputFile::open(Arc::new(SystemDisk), path)).transpose().map(Self)
    }

    /// Returns once `lines` may be acknowledged. What cannot be stored must not be, by this session
    /// or by any other, so that ends the process.
    pub fn store(&self, device: &str, lines: &mut Lines) {
        let stored = match &self.0 {
            _ if lines.text.is_empty() => Ok(()),
            None => {
                let mut output = io::stdout().lock();
                (output.write_all(&lines.text).and_then(|()| output.flush()))
                    .context("cannot write to standard output")
            }
            Some(file) => file.store(device, lines),
        };
        stored.unwrap_or_else(|error| fail(&error));
        lines.text.clear();
        lines.ends.clear();
    }

    /// Goes on in whichever file has the name now. Returns whether there is one.
    pub fn reopen(&self) -> anyhow::Result<bool> {
        self.0.as_ref().map(OutputFile::reopen).transpose().map(|reopened| reopened.is_some())
    }

    /// Nothing is written after this.
    pub fn close(&self) -> anyhow::Result<()> {
        hold_standard_output();
        self.0.as_ref().map_or(Ok(()), OutputFile::close)
    }
}

/// Lets a line that is being written end, unless nobody is reading it.
fn hold_standard_output() {
    let (held, is_held) = mpsc::channel();
    let _ = std::thread::Builder::new().spawn(move || {
        std::mem::forget(io::stdout().lock());
        held.send(())
    });
    let _ = is_held.recv_timeout(Duration::from_secs(1));
}

fn fail(error: &anyhow::Error) -> ! {
    complain(&format!("{error:#}"));
    std::process::exit(1)
}
