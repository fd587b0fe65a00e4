//! `check`: validation without a running agent. It writes nothing.

use anyhow::{Context, anyhow};

use super::arguments::{Arguments, CONFIG, Command};
use super::{complain, manage, print};
use crate::base::text::{printable, quoted};
use crate::daemon::Resources;
use crate::datastore::{Datastore, Operation};

pub(super) const COMMAND: Command = Command {
    name: "check",
    operands: "[FILE]",
    summary: "Validate the settings, and a configuration, without running",
    details: "The settings are checked with the keys that they name. FILE (- for standard input) is\n\
              checked as an edit of an empty configuration. To check an edit of the running one, use\n\
              `homeward edit-config --test-only`.",
    options: &[CONFIG],
    run: check,
};

fn check(arguments: &Arguments) -> anyhow::Result<()> {
    let settings = arguments.settings()?;
    Resources::load(&settings)?;
    let mut verdict = format!("{}: ok", printable(&arguments.settings_path().to_string_lossy()));
    if let Some(path) = arguments.operand(0) {
        let (edit, name) =
            (manage::read_edit(Some(path), &settings.limits)?, path.to_string_lossy());
        let config = edit.children.iter().find(|child| &*child.name.local == "config");
        let config = config.with_context(|| format!("{name}: <edit-config> needs <config>"))?;
        let change = Datastore::new(settings.limits.clone()).prepare(config, Operation::Merge);
        let subscriptions = change.map_err(|error| anyhow!("{name}: {error}"))?.configured;
        for terms in subscriptions.iter().map(|subscription| &subscription.terms) {
            if settings.streams.iter().all(|stream| stream.name != terms.stream) {
                let stream = quoted(&terms.stream);
                complain(&format!(
                    "warning: subscription {} will be invalid: there is no stream {stream}",
                    terms.id
                ));
            }
        }
        verdict += &format!("\n{}: ok, subscriptions: {}", printable(&name), subscriptions.len());
    }
    print(&verdict)
}
