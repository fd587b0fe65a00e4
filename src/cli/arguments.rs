//! Reads the arguments, and writes the help, from one table of commands.

use std::ffi::{OsStr, OsString};
use std::fmt::{self, Write};
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::Context;
use homeward_yang::text::{quoted, read_text};
use lexopt::Arg;

use crate::daemon::settings::Settings;

const EXIT_STATUS: &str = "\
Exit status:
  0  done
  1  refused or failed
  2  the arguments are wrong
  3  the agent cannot be reached";

/// One command: its help, the flags that it takes, and the function that runs it.
pub(super) struct Command {
    pub name: &'static str,
    /// As the help shows them; one in brackets may be left out.
    pub operands: &'static str,
    pub summary: &'static str,
    pub details: &'static str,
    pub options: &'static [Flag],
    pub run: fn(&Arguments) -> anyhow::Result<()>,
}

/// A long option, such as `--config FILE`.
pub(super) struct Flag {
    pub name: &'static str,
    /// What the help calls its value; empty if it takes none.
    pub value: &'static str,
    pub help: &'static str,
}

pub(super) const CONFIG: Flag = Flag {
    name: "config",
    value: "FILE",
    help: "the settings (default: $HOMEWARD_CONFIG, else /etc/homeward/homeward.toml)",
};

/// The arguments are wrong. This gives the exit status 2.
#[derive(Debug)]
pub(super) struct UsageError(pub String);

impl fmt::Display for UsageError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for UsageError {}

/// What the arguments ask for: to run a command, or to print the help or the version.
pub(super) enum Parsed {
    Run(&'static Command, Arguments),
    Print(String),
}

/// The flags and operands that a command was given. Of a repeated flag, the last value counts.
#[derive(Default)]
pub(super) struct Arguments {
    options: Vec<(&'static str, OsString)>,
    operands: Vec<OsString>,
}

pub(super) fn parse(
    commands: &'static [Command],
    mut parser: lexopt::Parser,
) -> Result<Parsed, UsageError> {
    let mut command = None::<&Command>;
    let mut arguments = Arguments::default();
    let mut wants_help = false;
    let wrong = |command: Option<&Command>, what: &dyn fmt::Display| {
        UsageError(format!(
            "{what}; see `homeward {}--help`",
            command.map_or(String::new(), |c| format!("{} ", c.name))
        ))
    };
    while let Some(argument) = parser.next().map_err(|error| wrong(command, &error))? {
        match argument {
            Arg::Short('h') | Arg::Long("help") => wants_help = true,
            Arg::Short('V') | Arg::Long("version") => {
                return Ok(Parsed::Print(concat!("homeward ", env!("CARGO_PKG_VERSION")).into()));
            }
            Arg::Value(operand) if command.is_some() => arguments.operands.push(operand),
            Arg::Value(name) if name == "help" => wants_help = true,
            Arg::Value(name) => {
                let unknown = || {
                    wrong(None, &format!("there is no command {}", quoted(&name.to_string_lossy())))
                };
                command = Some(commands.iter().find(|each| name == each.name).ok_or_else(unknown)?);
            }
            Arg::Long(_) | Arg::Short(_) => {
                // `--config` is taken anywhere, so that one wrapper can put it on every command.
                let mut known = command.iter().flat_map(|command| command.options).chain([&CONFIG]);
                let Some(flag) = known.find(|flag| argument == Arg::Long(flag.name)) else {
                    return Err(wrong(command, &argument.unexpected()));
                };
                let value =
                    if flag.value.is_empty() { Ok(OsString::new()) } else { parser.value() };
                arguments.options.push((flag.name, value.map_err(|error| wrong(command, &error))?));
            }
        }
    }
    match (command, wants_help) {
        (None, true) => Ok(Parsed::Print(overview(commands))),
        (None, false) => {
            let names: Vec<_> = commands.iter().map(|command| command.name).collect();
            Err(wrong(None, &format!("a command is needed: {}", names.join(", "))))
        }
        (Some(command), true) => Ok(Parsed::Print(command.help())),
        (Some(command), false) => {
            let operands = command.operands.split_whitespace();
            let least = operands.clone().filter(|name| !name.starts_with('[')).count();
            if (least..=operands.count()).contains(&arguments.operands.len()) {
                return Ok(Parsed::Run(command, arguments));
            }
            Err(wrong(Some(command), &format!("usage: {}", command.synopsis())))
        }
    }
}

fn overview(commands: &[Command]) -> String {
    let mut text = format!(
        "{}.\n\nUsage: homeward COMMAND [OPTIONS]\n\nCommands:\n",
        env!("CARGO_PKG_DESCRIPTION")
    );
    for command in commands {
        let _ = writeln!(text, "  {:13}{}", command.name, command.summary);
    }
    text + "\n`homeward COMMAND --help` describes one; `homeward --version` prints the version.\n\n"
        + EXIT_STATUS
}

impl Command {
    fn synopsis(&self) -> String {
        let options = if self.options.is_empty() { "" } else { " [OPTIONS]" };
        format!("homeward {}{options} {}", self.name, self.operands).trim_end().to_owned()
    }

    fn help(&self) -> String {
        let mut text = format!(
            "{}.\n\nUsage: {}\n\n{}\n\nOptions:\n",
            self.summary,
            self.synopsis(),
            self.details
        );
        for flag in self.options {
            let _ = writeln!(
                text,
                "  {}\n      {}",
                format!("--{} {}", flag.name, flag.value).trim_end(),
                flag.help
            );
        }
        text + "  --help\n      print this\n\n" + EXIT_STATUS
    }
}

impl Arguments {
    pub fn option(&self, name: &str) -> Option<&OsStr> {
        self.options.iter().rfind(|(given, _)| *given == name).map(|(_, value)| value.as_os_str())
    }

    pub fn has(&self, name: &str) -> bool {
        self.option(name).is_some()
    }

    pub fn operand(&self, index: usize) -> Option<&OsStr> {
        self.operands.get(index).map(OsString::as_os_str)
    }

    /// An option's value, read as `expected` describes it.
    pub fn parsed<T: FromStr>(&self, name: &str, expected: &str) -> Result<Option<T>, UsageError> {
        self.option(name).map(|value| convert(&format!("--{name}"), value, expected)).transpose()
    }

    pub fn settings_path(&self) -> PathBuf {
        let from_environment =
            || std::env::var_os("HOMEWARD_CONFIG").filter(|path| !path.is_empty());
        let given = self.option(CONFIG.name).map(OsString::from).or_else(from_environment);
        given.map_or("/etc/homeward/homeward.toml".into(), PathBuf::from)
    }

    pub fn settings(&self) -> anyhow::Result<Settings> {
        let path = self.settings_path();
        anyhow::ensure!(
            path.try_exists().unwrap_or(true),
            "there are no settings at {}; name them with --config or $HOMEWARD_CONFIG, or write some with `homeward init DIR`",
            path.display()
        );
        Settings::load(&path)
    }
}

pub(super) fn convert<T: FromStr>(
    what: &str,
    value: &OsStr,
    expected: &str,
) -> Result<T, UsageError> {
    let text = value.to_string_lossy();
    text.trim()
        .parse()
        .map_err(|_| UsageError(format!("{what} takes {expected}, not {}", quoted(&text))))
}

/// A file named on the command line, or standard input for `-` or for none.
pub(super) struct Input {
    pub name: String,
    pub file: File,
}

impl Input {
    pub fn open(path: Option<&OsStr>) -> anyhow::Result<Self> {
        let (name, file) = match path.filter(|path| *path != "-").map(Path::new) {
            Some(path) => (path.display().to_string(), File::open(path)),
            None => {
                ("standard input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
            }
        };
        Ok(Self { file: file.with_context(|| format!("cannot read {name}"))?, name })
    }

    pub fn text(&mut self, limit: usize) -> anyhow::Result<String> {
        read_text(self.file.by_ref(), limit).with_context(|| self.name.clone())
    }
}
