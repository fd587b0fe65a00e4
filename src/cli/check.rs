//! `check`: validation without a running agent. It writes nothing.

use std::rc::Rc;

use anyhow::{Context, anyhow, ensure};
use homeward_proto::config::{Datastore, Operation};
use homeward_yang::text::{printable, quoted};
use homeward_yang::{Node, Schema};

use super::arguments::{Arguments, CONFIG, Command};
use super::manage;
use super::output::{print, report};
use crate::daemon::settings::Settings;
use crate::daemon::{Resources, modules, read_factory_default};

pub(super) const COMMAND: Command = Command {
    name: "check",
    operands: "[FILE]",
    summary: "Validate the settings, and a configuration, without running",
    details: "The settings are checked with the files and modules that they name. FILE (- for standard input) is\n\
              checked as an edit of an empty configuration. To check an edit of the running one, use\n\
              `homeward edit-config --test-only`.",
    options: &[CONFIG],
    run: check,
};

fn check(arguments: &Arguments) -> anyhow::Result<()> {
    let settings = arguments.settings()?;
    Resources::load(&settings)?;
    let modules::Loaded { schema, faults, .. } = modules::load(&settings.yang);
    for fault in &faults {
        report(fault);
    }
    ensure!(faults.is_empty(), "the agent would run without these modules");
    let schema = Rc::new(schema);
    let mut verdicts = vec![format!("{}: ok", arguments.settings_path().display())];
    if let (Some(path), Some(config)) =
        (&settings.factory_default, read_factory_default(&settings, &schema)?)
    {
        verdicts.push(check_config(&path.to_string_lossy(), &config, &settings, &schema)?);
    }
    if let Some(path) = arguments.operand(0) {
        let name = path.to_string_lossy();
        let config = manage::read_document(Some(path), &settings)?.into_config();
        verdicts.push(check_config(
            &name,
            &*config.with_context(|| name.to_string())?,
            &settings,
            &schema,
        )?);
    }
    verdicts.iter().try_for_each(|verdict| print(&printable(verdict)))
}

fn check_config(
    name: &str,
    config: &Node,
    settings: &Settings,
    schema: &Rc<Schema>,
) -> anyhow::Result<String> {
    let datastore = Datastore::new(schema.clone(), settings.limits.clone());
    let change = datastore.with(settings.device_capabilities()).plan_edit(config, Operation::Merge);
    let subscriptions = change.map_err(|error| anyhow!("{name}: {error}"))?.configured;
    for params in subscriptions.iter().map(|subscription| &subscription.params) {
        if params.push().is_none()
            && settings.streams.iter().all(|stream| stream.name != params.stream)
        {
            let stream = quoted(&params.stream);
            report(&format!(
                "warning: subscription {} will be invalid: there is no stream {stream}",
                params.id
            ));
        }
    }
    Ok(format!("{name}: ok, subscriptions: {}", subscriptions.len()))
}
