//! What the commands tell their user: results, warnings, and that the agent cannot be reached.

use std::fmt;
use std::io::{self, Write};
use std::path::Path;

use homeward_system::stderr;
use homeward_yang::text::printable;

/// The agent's socket could not be connected to. This gives the exit status 3.
#[derive(Debug)]
pub(super) struct Unreachable(String);

impl Unreachable {
    pub fn at(socket: &Path, error: &io::Error) -> anyhow::Error {
        let hint = match error.kind() {
            io::ErrorKind::PermissionDenied => "the socket's mode and group are in the settings",
            _ => "is `homeward run` running with the same settings?",
        };
        Self(format!("cannot reach the agent at {}: {error}; {hint}", socket.display())).into()
    }
}

impl fmt::Display for Unreachable {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Unreachable {}

/// Writes a line to standard output. A reader that has had enough, such as `head`, is no failure.
pub(super) fn print(text: &str) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(anyhow::Error::new(error).context("cannot write to standard output"))
        }
        _ => Ok(()),
    }
}

/// Writes a line to standard error and waits for it, within a limit, so the process may then end.
pub(super) fn report(text: &str) {
    stderr::write(format!("homeward: {}\n", printable(text)));
    stderr::flush();
}
