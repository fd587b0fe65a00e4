//! The command line: one module a command, and the table that names them.

mod arguments;
mod check;
#[cfg(feature = "tools")]
mod demo;
mod emit;
#[cfg(feature = "tools")]
mod init;
#[cfg(feature = "tools")]
mod keys;
mod lines;
mod manage;
#[cfg(feature = "tools")]
pub(crate) mod receive;
mod splitter;
mod status;
mod subscribe;

use std::fmt;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use homeward_system::{logging, stderr};
use homeward_yang::text::printable;

use arguments::{CONFIG, Command, Parsed, Usage};

const RUN: Command = Command {
    name: "run",
    operands: "",
    summary: "Run the agent in the foreground",
    details: "It logs to standard error. SIGTERM or SIGINT saves the cursors and ends it. SIGHUP\n\
              reloads the certificates and keys.",
    options: &[CONFIG],
    run: |arguments| crate::daemon::run(arguments.settings()?, &arguments.settings_path()),
};

const COMMANDS: &[Command] = &[
    RUN,
    #[cfg(feature = "tools")]
    init::COMMAND,
    emit::COMMAND,
    subscribe::COMMAND,
    manage::EDIT_CONFIG,
    manage::GET,
    manage::GET_CONFIG,
    manage::RESET,
    status::COMMAND,
    check::COMMAND,
    #[cfg(feature = "tools")]
    receive::COMMAND,
    #[cfg(feature = "tools")]
    demo::COMMAND,
];

/// The agent's socket could not be connected to.
#[derive(Debug)]
struct Unreachable(String);

impl Unreachable {
    fn at(socket: &Path, error: &io::Error) -> anyhow::Error {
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

pub(crate) fn main() -> ExitCode {
    homeward_system::sys::use_built_in_name_services();
    homeward_system::sys::use_one_heap();
    logging::install();
    let result = match arguments::parse(COMMANDS, lexopt::Parser::from_env()) {
        Ok(Parsed::Run(command, arguments)) => (command.run)(&arguments),
        Ok(Parsed::Print(text)) => print(&text),
        Err(usage) => Err(usage.into()),
    };
    let Err(error) = result else {
        stderr::flush();
        return ExitCode::SUCCESS;
    };
    complain(&format!("{error:#}"));
    ExitCode::from(match error {
        _ if error.is::<Usage>() => 2,
        _ if error.is::<Unreachable>() => 3,
        _ => 1,
    })
}

/// Writes a line to standard output. A reader that has had enough, such as `head`, is no failure.
fn print(text: &str) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(anyhow::Error::new(error).context("cannot write to standard output"))
        }
        _ => Ok(()),
    }
}

/// The line is out when this returns, unless standard error is stuck, so the process may then end.
fn complain(text: &str) {
    stderr::write(format!("homeward: {}\n", printable(text)));
    stderr::flush();
}
