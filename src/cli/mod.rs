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
mod manage;
mod output;
#[cfg(feature = "tools")]
mod receive;
mod splitter;
mod status;
mod subscribe;

use std::process::ExitCode;

use homeward_system::{logging, stderr};

use arguments::{CONFIG, Command, Parsed, UsageError};
use output::{Unreachable, print, report};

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

/// Runs the command that the arguments name, and turns its error into a message and an exit status.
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
    report(&format!("{error:#}"));
    ExitCode::from(match error {
        _ if error.is::<UsageError>() => 2,
        _ if error.is::<Unreachable>() => 3,
        _ => 1,
    })
}
