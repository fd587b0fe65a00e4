//! What one user may do: the procedures of RFC 8341 3.4.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use homeward_yang::filter::Region;
use homeward_yang::schema::module::{NETCONF, NMDA, SN, YANG};
use homeward_yang::text::quoted;
use homeward_yang::{Definition, Error, ErrorTag, InstancePath, Name, Node, Path, PathStep};

use super::policy::Policy;
use super::rule::{Access, Rule, RuleType};
use super::user::User;
use crate::config::{Alteration, Difference, Trail};

/// What one user may do under one [`Policy`].
///
/// It holds the rules of the user's groups, and a cache of answers about the schema. It does not
/// follow the configuration, so whoever keeps one must replace it when the policy changes. The
/// `check_` methods refuse a request with an error, the `may_` methods answer a question, and
/// [`readable`](Self::readable) prunes a tree.
pub struct Rights {
    pub(super) policy: Rc<Policy>,
    pub(super) user: String,
    /// The rules of the user's groups, in their order.
    pub(super) rules: Vec<Rc<Rule>>,
    /// Whatever no rule decides is permitted.
    pub(super) privileged: bool,
    reads_every_event: bool,
    /// The answers that `may_hide` has worked out.
    pub(super) hidden_regions: RefCell<BTreeMap<Region, bool>>,
}

impl Policy {
    /// What `user` may do under this policy.
    pub fn rights(self: &Rc<Self>, user: &User) -> Rights {
        if self.exempts(user) {
            return Rights::new(self.clone(), user, Vec::new(), true);
        }
        Rights::new(self.clone(), user, self.rules_for(user), self.is_administrator(user))
    }
}

impl Rights {
    fn new(policy: Rc<Policy>, user: &User, rules: Vec<Rc<Rule>>, privileged: bool) -> Self {
        let hides_events = |rule: &Rc<Rule>| {
            !rule.permits
                && rule.covers(Access::Read)
                && !matches!(rule.rule_type, RuleType::Operation(_))
        };
        let is_open = policy.permits_by_default(Access::Read) && !policy.schema.has_secret_events();
        let reads_every_event = (privileged || is_open) && !rules.iter().any(hides_events);
        let hidden_regions = RefCell::default();
        Self {
            policy,
            user: user.name.clone(),
            rules,
            privileged,
            reads_every_event,
            hidden_regions,
        }
    }

    /// Refuses a protocol operation that the user may not invoke (RFC 8341 3.4.4).
    pub fn check_operation(&self, name: &Name) -> Result<(), Error> {
        let ruled = self.ruling(Access::Exec, name, |rule| match &rule.rule_type {
            RuleType::Operation(wanted) => is_named(wanted, &name.local),
            _ => false,
        });
        let by_default = || match (&*name.namespace, &*name.local) {
            _ if self.privileged => true,
            (NETCONF, "kill-session" | "delete-config") | (SN, "kill-subscription") => false,
            // RFC 8341 3.4.1: until rules are configured, only privileged users may edit or lock.
            (
                NETCONF,
                "edit-config" | "copy-config" | "commit" | "discard-changes" | "lock" | "unlock",
            )
            | (NMDA, "edit-data")
                if !self.policy.is_configured() =>
            {
                false
            }
            _ => self.policy.permits_by_default(Access::Exec),
        };
        if name.is(NETCONF, "close-session") || ruled.unwrap_or_else(by_default) {
            return Ok(());
        }
        Err(self.denial(
            &format!("use {name}"),
            &Path::default().child(&Name::new(NETCONF, "rpc")).child(name),
        ))
    }

    /// RFC 8341 3.1.3: `trail` leads to an action, whose ancestors must be readable.
    pub fn check_action(&self, trail: &[(&Definition, &Node)]) -> Result<(), Error> {
        if self.may_read(&trail[..trail.len().saturating_sub(1)])
            && (self.privileged || self.policy.is_configured())
            && self.permits(Access::Exec, trail)
        {
            return Ok(());
        }
        let name = trail.last().map(|(_, action)| action.name.to_string()).unwrap_or_default();
        let path =
            Path::default().child(&Name::new(NETCONF, "rpc")).child(&Name::new(YANG, "action"));
        Err(self.denial(&format!("use the action {name}"), &path))
    }

    /// Whether the user may read each node of `trail`.
    pub fn may_read(&self, trail: &[(&Definition, &Node)]) -> bool {
        (1..=trail.len()).all(|depth| self.permits(Access::Read, &trail[..depth]))
    }

    /// Refuses an edit if the user may not make one of its changes (RFC 8341 3.2.5).
    pub fn check_changes(&self, differences: &[Difference<'_>]) -> Result<(), Error> {
        for difference in differences.iter().filter(|_| !self.is_unrestricted()) {
            let access = match difference.alteration {
                Alteration::Create => Access::Create,
                Alteration::Update => Access::Update,
                Alteration::Delete => Access::Delete,
            };
            if !self.permits_throughout(access, &mut difference.trail.clone()) {
                // RFC 8341 3.4.3: the error must not show keys that the user cannot read.
                let mut shown = Difference { trail: difference.trail.clone(), ..*difference };
                let hidden = (1..=shown.trail.len())
                    .position(|depth| !self.permits(Access::Read, &shown.trail[..depth]));
                shown.trail.truncate(hidden.unwrap_or(usize::MAX));
                let message =
                    format!("the user {} may not {} data here", quoted(&self.user), access.name());
                return Err(Error::data(ErrorTag::AccessDenied, &shown.path(), message));
            }
        }
        Ok(())
    }

    /// Counts a request that has been refused, if that was for lack of the right to write.
    pub fn note_refused_write(&self, refusal: &Error) {
        if refusal.tag() == ErrorTag::AccessDenied {
            count(&self.policy.denials.writes);
        }
    }

    /// `root` without what the user may not read (RFC 8341 3.2.4).
    pub fn readable(&self, root: &Node) -> Node {
        if self.is_unrestricted() {
            return root.clone();
        }
        let hides = |rule: &Rc<Rule>| !rule.permits && rule.covers(Access::Read);
        let is_open = (self.privileged || self.policy.permits_by_default(Access::Read))
            && !self.rules.iter().any(hides);
        let kept = root.children.iter().filter_map(|top| {
            let definition = self.policy.schema.root.child(&top.name)?;
            match is_open && !definition.has(|each| each.secret) {
                true => Some(top.clone()),
                false => self.readable_part(definition, top, &mut Vec::new()),
            }
        });
        Node { children: kept.collect(), ..root.shallow() }
    }

    /// Whether the user may read an entry of the list in a top-level container.
    pub fn may_read_entry(&self, top: Name, entry: &Node) -> bool {
        let root = Node::new("", "").with(Node::named(top).with(entry.clone()));
        self.readable(&root)
            .children
            .first()
            .is_some_and(|top| top.children.first().is_some_and(|kept| **kept == *entry))
    }

    /// A stream is open to all, unless the first rule that covers it denies it.
    pub fn may_read_stream(&self, stream: &str) -> bool {
        let covers = |rule: &Rule| rule.covers_stream(stream, &self.user).is_some();
        let mut rules = self.rules.iter().filter(|rule| rule.covers(Access::Read) && covers(rule));
        rules
            .find(|rule| self.applies(rule, &Name::new(SN, "stream"), covers))
            .is_none_or(|rule| rule.permits)
    }

    /// Whether the user may read every event, so that `may_read_event` need not be asked.
    pub fn reads_every_event(&self) -> bool {
        self.reads_every_event
    }

    /// Whether the user may be sent the event (RFC 8341 3.4.6). A rule that has the stream's name
    /// in its path stands for every event in it.
    pub fn may_read_event(&self, stream: &str, event: &Node) -> bool {
        let trail = self.policy.schema.trail_to_notification(event);
        let is_secret = trail.iter().flatten().any(|(definition, _)| definition.secret);
        let decide = |name: &Name, concerns: &dyn Fn(&Rule) -> bool| {
            let names_stream = |rule: &Rule| rule.covers_stream(stream, &self.user) == Some(true);
            let ruling = self.rules.iter().filter(|rule| rule.covers(Access::Read)).find(|rule| {
                self.applies(rule, name, |rule| names_stream(rule) || concerns(rule))
                    || names_stream(rule) && self.applies(rule, &Name::new(SN, "stream"), |_| true)
                    || self.might_deny(rule, name)
            });
            let by_default =
                self.privileged || (!is_secret && self.policy.permits_by_default(Access::Read));
            ruling.map_or(by_default, |rule| rule.permits)
        };
        let permitted = match &trail {
            // The notification is nested in a data node, so each of its ancestors must be readable
            // too.
            Some(trail) if trail.len() > 1 => (1..=trail.len()).all(|depth| {
                decide(&trail[depth - 1].1.name, &|rule| self.is_on_trail(rule, &trail[..depth]))
            }),
            _ => decide(&event.name, &|rule| match &rule.rule_type {
                RuleType::Notification(wanted) => is_named(wanted, &event.name.local),
                // Without its module there is no telling where the notification is, so a path
                // denies if it leads anywhere into the event, and permits only from the top.
                RuleType::Data(InstancePath(steps)) if trail.is_none() => {
                    (steps.len() == 1 || !rule.permits) && self.leads_into(steps, event)
                }
                RuleType::Data(_) | RuleType::Anything | RuleType::Operation(_) => false,
            }),
        };
        if !permitted {
            count(&self.policy.denials.notifications);
        }
        permitted
    }

    /// A rule that denies a notification by name holds if its module may be the event's.
    fn might_deny(&self, rule: &Rule, name: &Name) -> bool {
        !rule.permits
            && matches!(&rule.rule_type, RuleType::Notification(Some(wanted)) if *wanted == *name.local)
            && self.may_be_of_module(rule, name)
    }

    fn leads_into(&self, steps: &[PathStep], node: &Node) -> bool {
        let Some((first, rest)) = steps.split_first() else { return false };
        first.matches(node, &self.user)
            && (rest.is_empty() || node.children.iter().any(|child| self.leads_into(rest, child)))
    }

    /// Whether the rule's path is that of the last node of `trail`, or of one before it.
    fn is_on_trail(&self, rule: &Rule, trail: &[(&Definition, &Node)]) -> bool {
        let RuleType::Data(InstancePath(steps)) = &rule.rule_type else { return false };
        steps.len() <= trail.len()
            && steps.iter().zip(trail).all(|(step, (_, node))| step.matches(node, &self.user))
    }

    pub(super) fn is_unrestricted(&self) -> bool {
        self.privileged && self.rules.is_empty()
    }

    /// What the user may read of `node`, which is below the last of `trail`.
    pub fn readable_part<'a>(
        &self,
        definition: &'a Definition,
        node: &'a Rc<Node>,
        trail: &mut Trail<'a>,
    ) -> Option<Rc<Node>> {
        trail.push((definition, node));
        let is_shown = self.permits(Access::Read, trail)
            && !(node.name.is(SN, "stream")
                && node.value_of(SN, "name").is_some_and(|name| !self.may_read_stream(name)));
        let kept = is_shown.then(|| {
            definition.pruned(node, |inner, child| self.readable_part(inner, child, trail))
        });
        trail.pop();
        kept.flatten()
    }

    /// Creating or deleting a node does the same to all that is in it.
    fn permits_throughout<'a>(&self, access: Access, trail: &mut Trail<'a>) -> bool {
        let Some(&(parent, node)) = trail.last() else { return true };
        let own = parent.is_structure() || self.permits(access, trail);
        own && (access == Access::Update
            || node.children.iter().all(|child| {
                parent.child(&child.name).is_none_or(|definition| {
                    trail.push((definition, child));
                    let permitted = self.permits_throughout(access, trail);
                    trail.pop();
                    permitted
                })
            }))
    }

    /// RFC 8341 3.4.5, for the last node of `trail`.
    fn permits(&self, access: Access, trail: &[(&Definition, &Node)]) -> bool {
        let Some((_, node)) = trail.last() else { return true };
        let ruled = self.ruling(access, &node.name, |rule| self.is_on_trail(rule, trail));
        let is_secret = || trail.iter().any(|(definition, _)| definition.secret);
        ruled.unwrap_or_else(|| {
            self.privileged || (!is_secret() && self.policy.permits_by_default(access))
        })
    }

    /// Whether the first rule that matches this access to a node called `name` permits it. `None`
    /// if no rule matches.
    fn ruling(
        &self,
        access: Access,
        name: &Name,
        concerns: impl Fn(&Rule) -> bool,
    ) -> Option<bool> {
        let mut rules = self.rules.iter().filter(|rule| rule.covers(access));
        rules.find(|rule| self.applies(rule, name, &concerns)).map(|rule| rule.permits)
    }

    /// Whether the rule matches a node called `name`. `concerns` decides for a rule that has a
    /// `rule-type`.
    fn applies(&self, rule: &Rule, name: &Name, concerns: impl Fn(&Rule) -> bool) -> bool {
        (matches!(rule.rule_type, RuleType::Anything) || concerns(rule))
            && self.is_of_module(rule, name)
    }

    /// Whether the rule is about every module, or about that of `name`.
    pub(super) fn is_of_module(&self, rule: &Rule, name: &Name) -> bool {
        let is_module =
            |wanted: &String| self.policy.schema.module_name(&name.namespace) == Some(wanted);
        rule.module.as_ref().is_none_or(is_module)
    }

    fn denial(&self, what: &str, path: &Path) -> Error {
        count(&self.policy.denials.operations);
        let message =
            format!("the user {} may not {what}; the rules are under /nacm", quoted(&self.user));
        Error::protocol(ErrorTag::AccessDenied, message).at(path)
    }
}

fn is_named(wanted: &Option<String>, name: &str) -> bool {
    wanted.as_ref().is_none_or(|wanted| wanted == name)
}

fn count(counter: &Cell<u32>) {
    counter.set(counter.get().wrapping_add(1));
}
