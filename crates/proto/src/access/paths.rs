//! Read access where there is no data to walk: to a node that is known only by its path, and to any
//! node that could exist in a region of the schema.

use homeward_yang::filter::Region;
use homeward_yang::{Definition, InstancePath, Name, PathStep, Predicate};

use super::rights::Rights;
use super::rule::{Access, Rule, RuleType};

/// How many answers of `may_hide` one user's rights remember.
const MAX_REMEMBERED: usize = 256;

impl Rights {
    /// RFC 8341 3.4.5, for a node that may be gone or have no loaded module. The keys on the way
    /// must be readable too, since the path shows them.
    pub(super) fn may_read_path(&self, path: &[PathStep]) -> bool {
        let mut definition = Some(&self.policy.schema.root);
        let mut is_secret = false;
        for (depth, step) in path.iter().enumerate() {
            definition = definition.and_then(|parent| parent.child(&step.name));
            is_secret |= definition.is_some_and(|node| node.secret);
            let by_default = self.reads_by_default(is_secret);
            let permits =
                |path: &[PathStep]| self.rule_for(path).map_or(by_default, |rule| rule.permits);
            let way = &path[..=depth];
            let is_key_readable = |predicate: &Predicate| match predicate {
                Predicate::Equals(Some(key), _) => {
                    let key = PathStep { name: key.clone(), predicates: Vec::new() };
                    permits(&[way, &[key]].concat())
                }
                Predicate::Equals(None, _) | Predicate::Position(_) => true,
            };
            if !permits(way) || !step.predicates.iter().all(is_key_readable) {
                return false;
            }
        }
        true
    }

    /// Whether the node is hidden by a rule that has a path or a module's name, rather than by a
    /// default or by a rule about everything.
    pub(super) fn is_denied_by_name(&self, path: &[PathStep]) -> bool {
        let is_specific = |rule: &Rule| {
            rule.module.is_some()
                || matches!(&rule.rule_type, RuleType::Data(InstancePath(steps)) if !steps.is_empty())
        };
        let mut rules = (1..=path.len()).filter_map(|depth| self.rule_for(&path[..depth]));
        rules.any(|rule| !rule.permits && is_specific(rule))
    }

    /// Whether the rules could hide a node of one of the regions, whatever the data is. A node
    /// that is hidden only with an ancestor outside its region does not count.
    pub fn may_hide(&self, regions: &[Region]) -> bool {
        if self.is_unrestricted() {
            return false;
        }
        let remembered = &mut *self.hidden_regions.borrow_mut();
        regions.iter().any(|region| {
            if let Some(answer) = remembered.get(region) {
                return *answer;
            }
            if remembered.len() >= MAX_REMEMBERED {
                remembered.clear();
            }
            *remembered.entry(region.clone()).or_insert(self.may_hide_region(region))
        })
    }

    fn may_hide_region(&self, region: &Region) -> bool {
        let mut definition = &self.policy.schema.root;
        let mut trail = Vec::new();
        for name in &region.path {
            let Some(child) = definition.child(name) else { return false };
            definition = child;
            trail.push(child);
            if trail.len() > region.outside && self.may_hide_instance(&mut trail) {
                return true;
            }
        }
        region.has_descendants && self.may_hide_below(definition, &mut trail)
    }

    /// `parent` is the last of `trail`, or the root.
    fn may_hide_below<'a>(&self, parent: &'a Definition, trail: &mut Vec<&'a Definition>) -> bool {
        let mut children = parent.children.iter().filter(|child| child.is_data());
        children.any(|child| {
            trail.push(child);
            let may_hide = self.may_hide_instance(trail) || self.may_hide_below(child, trail);
            trail.pop();
            may_hide
        })
    }

    /// Whether an instance of the last of `trail` could be left out of a parent that is shown. An
    /// entry goes with any of its keys, and a container with no presence with all of its content.
    fn may_hide_instance(&self, trail: &mut Vec<&Definition>) -> bool {
        let node = match trail.as_slice() {
            [.., parent, node] if parent.is_key(&node.name) => return false,
            [.., node] => *node,
            [] => return false,
        };
        let mut holds_of = |child, test: &dyn Fn(&mut Vec<&Definition>) -> bool| {
            trail.push(child);
            let holds = test(trail);
            trail.pop();
            holds
        };
        let may_lose_key = node.keys().iter().any(|key| holds_of(key, &|it| self.may_deny(it)));
        let may_be_emptied = node.is_structure()
            && !node.children.is_empty()
            && node.children.iter().all(|child| holds_of(child, &|it| self.may_hide_instance(it)));
        may_lose_key || may_be_emptied || self.may_deny(trail)
    }

    /// Whether an instance of the last of `trail` could be denied while its parent is permitted.
    fn may_deny(&self, trail: &[&Definition]) -> bool {
        let Some((node, outer)) = trail.split_last() else { return false };
        // Within one module, a rule about an ancestor says the same of a node as of its parent.
        let is_like_parent =
            outer.last().is_some_and(|it| it.name.namespace == node.name.namespace);
        for rule in self.read_rules() {
            let steps = match &rule.rule_type {
                RuleType::Anything => &[][..],
                RuleType::Data(InstancePath(steps)) => steps,
                RuleType::Operation(_) | RuleType::Notification(_) => continue,
            };
            let is_on_trail = steps.len() <= trail.len()
                && steps.iter().zip(trail).all(|(step, node)| step.name == node.name);
            if !is_on_trail || !self.is_of_module(rule, &node.name) {
                continue;
            }
            if rule.permits && steps.iter().all(|step| step.predicates.is_empty()) {
                return false;
            }
            if !rule.permits && (steps.len() == trail.len() || !is_like_parent) {
                return true;
            }
        }
        let is_secret = trail.iter().any(|each| each.secret);
        (node.secret || !is_like_parent) && !self.reads_by_default(is_secret)
    }

    /// The first rule about reading the last node of `path`. Where the path does not tell whether
    /// a rule applies, one that denies does and one that permits does not.
    fn rule_for(&self, path: &[PathStep]) -> Option<&Rule> {
        let name = &path.last()?.name;
        self.read_rules().find(|rule| {
            let holds = |(wanted, given)| self.step_holds(wanted, given, !rule.permits);
            let is_on_path = match &rule.rule_type {
                RuleType::Anything => true,
                RuleType::Data(InstancePath(steps)) => {
                    steps.len() <= path.len() && steps.iter().zip(path).all(holds)
                }
                RuleType::Operation(_) | RuleType::Notification(_) => false,
            };
            is_on_path
                && (self.is_of_module(rule, name)
                    || (!rule.permits && self.may_be_of_module(rule, name)))
        })
    }

    /// Whether a rule's step is about the node that `given` names. A predicate on a leaf for which
    /// `given` has no value counts as `if_unknown`.
    fn step_holds(&self, wanted: &PathStep, given: &PathStep, if_unknown: bool) -> bool {
        let holds = |predicate: &Predicate| {
            let Predicate::Equals(leaf, value) = predicate else { return true };
            let known = given.predicates.iter().find_map(|each| match each {
                Predicate::Equals(key, known) if key == leaf => known.as_deref(),
                _ => None,
            });
            known.map_or(if_unknown, |known| known == value.as_deref().unwrap_or(&self.user))
        };
        wanted.name == given.name && wanted.predicates.iter().all(holds)
    }

    /// Neither the rule's module nor the name's is loaded, so they may be the same.
    pub(super) fn may_be_of_module(&self, rule: &Rule, name: &Name) -> bool {
        let schema = &self.policy.schema;
        schema.module_name(&name.namespace).is_none()
            && rule.module.as_ref().is_some_and(|module| schema.namespace_of(module).is_none())
    }

    fn read_rules(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().map(|rule| &**rule).filter(|rule| rule.covers(Access::Read))
    }

    fn reads_by_default(&self, is_secret: bool) -> bool {
        self.privileged || (!is_secret && self.policy.permits_by_default(Access::Read))
    }
}
