//! The whole schema tree, with groupings, augments and deviations worked in. It lasts only until
//! the notifications have been taken from it.

use super::error::CompileError;
use super::statement::{SECRET, Statement};
use super::units::{MAX_DEPTH, Units};
use crate::data::instance::is_identifier;
use crate::text::quoted;

/// Groupings that use groupings can make a small module expand exponentially.
const MAX_NODES: usize = 400_000;

/// A node of the full schema tree, in which choices, cases and operations are still nodes.
pub(super) struct SchemaNode<'a> {
    pub keyword: &'static str,
    pub name: &'a str,
    /// The module whose namespace it is in.
    pub owner: usize,
    pub statement: Statement<'a>,
    /// The `refine` and `deviate` statements that apply to it. A later one overrides an earlier
    /// one.
    amendments: Vec<Statement<'a>>,
    /// A feature or a deviation has removed it. It stays in the tree, since other statements may
    /// name it.
    pub disabled: bool,
    /// It has a `when`.
    pub conditional: bool,
    /// It is `default-deny-all`, or the `uses` or `augment` that brought it is.
    pub secret: bool,
    pub children: Vec<SchemaNode<'a>>,
}

impl<'a> SchemaNode<'a> {
    fn new(keyword: &'static str, name: &'a str, owner: usize, statement: Statement<'a>) -> Self {
        Self {
            keyword,
            name,
            owner,
            statement,
            amendments: Vec::new(),
            disabled: false,
            conditional: false,
            secret: false,
            children: Vec::new(),
        }
    }

    /// The substatement with this keyword, after refinements and deviations.
    pub fn property(&self, keyword: &'static str) -> Option<Statement<'a>> {
        // An implied case shares its statement with the node in it.
        let own = Some(&self.statement).filter(|own| own.keyword() == self.keyword);
        self.amendments.iter().rev().chain(own).find_map(|each| each.child(keyword))
    }

    /// Whether the node leaves no trace in the data.
    pub fn is_transparent(&self) -> bool {
        matches!(self.keyword, "choice" | "case" | "input" | "output")
    }

    fn adopt(&mut self, children: Vec<Self>) -> Result<(), CompileError> {
        self.children.reserve_exact(children.len());
        for mut child in children {
            if self.children.iter().any(|each| each.name == child.name && each.owner == child.owner)
            {
                return Err(child.statement.error("a sibling has this name"));
            }
            // RFC 7950 7.9.2.
            if self.keyword == "choice" && child.keyword != "case" {
                let case = Self::new("case", child.name, child.owner, child.statement);
                child = Self { children: vec![child], ..case };
            }
            self.children.push(child);
        }
        Ok(())
    }
}

/// The top-level nodes of all the modules, under a root that stands for nothing.
pub(super) fn expand<'a>(
    units: &Units<'a>,
    implemented: &[bool],
    any: Statement<'a>,
) -> Result<SchemaNode<'a>, CompileError> {
    let mut expander = Expander { units, nodes: 0, by_owner: vec![0; units.all.len()] };
    let mut root = SchemaNode::new("", "", 0, any);
    let mut augments = Vec::new();
    for (owner, unit) in units.all.iter().enumerate() {
        for file in &unit.files {
            let nodes = expander.body(file.root(), owner, 0);
            nodes.and_then(|nodes| root.adopt(nodes)).map_err(|error| error.blame(unit.name))?;
        }
        augments.extend(unit.statements("augment").map(|augment| (owner, augment)));
    }
    // An augment's target may be added by another augment, whose path is then shorter. So shorter
    // paths go first.
    augments.sort_by_key(|(_, augment)| augment.argument().matches('/').count());
    for (owner, augment) in augments {
        let target = expander.target(&mut root.children, augment);
        let depth = augment.argument().matches('/').count();
        let done = target.and_then(|target| {
            let before = target.children.len();
            let done = expander.augment(target, augment, owner, depth);
            // The nodes that an import-only module adds are kept only as the targets of leafrefs.
            for node in target.children[before..].iter_mut() {
                node.disabled |= !implemented[owner];
            }
            done
        });
        if implemented[owner] {
            done.map_err(|error| error.blame(units.all[owner].name))?;
        }
    }
    for unit in units.all.iter().filter(|unit| unit.wanted) {
        for deviation in unit.statements("deviation") {
            let target = expander
                .target(&mut root.children, deviation)
                .map_err(|error| error.blame(unit.name))?;
            target.disabled |=
                deviation.all("deviate").any(|each| each.argument() == "not-supported");
            target
                .amendments
                .extend(deviation.all("deviate").filter(|each| each.argument() != "delete"));
        }
    }
    Ok(root)
}

struct Expander<'a, 'b> {
    units: &'b Units<'a>,
    nodes: usize,
    by_owner: Vec<usize>,
}

impl<'a> Expander<'a, '_> {
    /// The nodes that the statements in `parent` define.
    fn body(
        &mut self,
        parent: Statement<'a>,
        owner: usize,
        depth: usize,
    ) -> Result<Vec<SchemaNode<'a>>, CompileError> {
        let mut nodes = Vec::new();
        for statement in parent.children() {
            match statement.keyword() {
                "uses" => nodes.extend(self.uses(statement, owner, depth + 1)?),
                "container" | "list" | "leaf" | "leaf-list" | "choice" | "case" | "anydata"
                | "anyxml" | "notification" | "rpc" | "action" | "input" | "output" => {
                    nodes.push(self.node(statement, owner, depth + 1)?);
                }
                _ => {}
            }
        }
        Ok(nodes)
    }

    fn count(
        &mut self,
        statement: Statement<'a>,
        owner: usize,
        depth: usize,
    ) -> Result<(), CompileError> {
        self.nodes += 1;
        self.by_owner[owner] += 1;
        match (depth > MAX_DEPTH, self.nodes > MAX_NODES) {
            (true, _) => {
                Err(statement.error("it is nested too deep, or in a grouping that uses itself"))
            }
            (_, true) => {
                let largest = (0..self.by_owner.len())
                    .max_by_key(|unit| self.by_owner[*unit])
                    .unwrap_or(owner);
                let error = statement
                    .error(format!("the modules have over {MAX_NODES} nodes, and it has the most"));
                Err(error.blame(self.units.all[largest].name))
            }
            _ => Ok(()),
        }
    }

    fn node(
        &mut self,
        statement: Statement<'a>,
        owner: usize,
        depth: usize,
    ) -> Result<SchemaNode<'a>, CompileError> {
        self.count(statement, owner, depth)?;
        let keyword = statement.keyword();
        let name =
            if matches!(keyword, "input" | "output") { keyword } else { statement.argument() };
        if !is_identifier(name) {
            return Err(statement.error("this is not an identifier"));
        }
        let mut node = SchemaNode::new(keyword, name, owner, statement);
        self.restrict(std::slice::from_mut(&mut node), statement)?;
        node.adopt(self.body(statement, owner, depth)?)?;
        if matches!(keyword, "rpc" | "action") {
            let implied =
                ["input", "output"].into_iter().filter(|each| statement.child(each).is_none());
            node.children.extend(implied.map(|each| SchemaNode::new(each, each, owner, statement)));
        }
        Ok(node)
    }

    /// Puts the conditions of `statement` on `nodes`.
    fn restrict(
        &self,
        nodes: &mut [SchemaNode<'a>],
        statement: Statement<'a>,
    ) -> Result<(), CompileError> {
        let is_enabled = self.units.is_enabled(statement)?;
        for node in nodes {
            node.disabled |= !is_enabled;
            node.conditional |= statement.child("when").is_some();
            node.secret |= statement.child(SECRET).is_some();
        }
        Ok(())
    }

    fn uses(
        &mut self,
        uses: Statement<'a>,
        owner: usize,
        depth: usize,
    ) -> Result<Vec<SchemaNode<'a>>, CompileError> {
        self.count(uses, owner, depth)?;
        let (_, grouping) = self.units.find(uses, "grouping", uses.argument())?;
        let mut nodes = self.body(grouping, owner, depth)?;
        self.restrict(&mut nodes, uses)?;
        for augment in uses.all("augment") {
            let below = depth + augment.argument().split('/').count();
            self.augment(self.target(&mut nodes, augment)?, augment, owner, below)?;
        }
        for refine in uses.all("refine") {
            let target = self.target(&mut nodes, refine)?;
            self.restrict(std::slice::from_mut(target), refine)?;
            target.amendments.push(refine);
        }
        Ok(nodes)
    }

    fn augment(
        &mut self,
        target: &mut SchemaNode<'a>,
        augment: Statement<'a>,
        owner: usize,
        depth: usize,
    ) -> Result<(), CompileError> {
        let mut nodes = self.body(augment, owner, depth)?;
        self.restrict(&mut nodes, augment)?;
        target.adopt(nodes)
    }

    /// The node that a statement's argument leads to (RFC 7950 6.5). Within a grouping all nodes
    /// are of the module that uses it, whatever prefix the path has for them.
    fn target<'t>(
        &self,
        tops: &'t mut [SchemaNode<'a>],
        at: Statement<'a>,
    ) -> Result<&'t mut SchemaNode<'a>, CompileError> {
        let path = at.argument().trim();
        let child = |nodes: &'t mut [SchemaNode<'a>], step: &str| {
            let (unit, name) = self.units.resolve(at, step.trim())?;
            let fits = |node: &&mut SchemaNode<'a>| {
                node.name == name && (node.owner == unit || !path.starts_with('/'))
            };
            nodes
                .iter_mut()
                .find(fits)
                .ok_or_else(|| at.error(format!("there is no node {}", quoted(step))))
        };
        let mut steps = path.trim_start_matches('/').split('/');
        let first = child(tops, steps.next().unwrap_or(""))?;
        steps.try_fold(first, |node, step| child(&mut node.children, step))
    }
}
