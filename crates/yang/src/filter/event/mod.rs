//! A subscription's filter. On a stream it passes or drops a whole record (RFC 8639 2.2); on a
//! datastore it selects nodes (RFC 8641 3.6).

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use memchr::memmem;

use super::budget::Exhausted;
use super::index::Index;
use super::reach::Reach;
use super::tree_pattern::TreePattern;
use super::xpath::XPath;
use super::{selection, subtree};
use crate::schema::module::{NETCONF, NOTIFICATION, SN, YP};
use crate::xml::flat::flatten;
use crate::{Atom, Node, Schema};

/// A compiled subtree or XPath filter.
///
/// [`FilterCompiler`] gives the same `Rc` to all who ask for the same filter, so equality is identity. A
/// filter owns its compiled form, the cheap tests that are tried first, and a cache of recent
/// verdicts that its users share.
///
/// For a stream, call [`passes`](Self::passes) on each record. For a datastore, call
/// [`select`](Self::select). Both count `steps` down, and fail with [`Exhausted`] when none are
/// left.
pub struct Filter {
    /// The `<stream-subtree-filter>` or its like, as it is echoed.
    pub spec: Node,
    test: Test,
    schema: Rc<Schema>,
    /// Strings that a record must contain to pass. Searching for them is far quicker than parsing.
    required: Vec<memmem::Finder<'static>>,
    /// The elements and values that a record must have to pass.
    pattern: TreePattern,
    /// A record that fits `pattern` passes, so the filter asks nothing else.
    is_pattern_exact: bool,
    /// The keys to look up in an [`Index`]. A record that passes has one key of each pair.
    index_keys: Vec<[u32; 2]>,
    /// The latest verdicts, a bit each, so that all who use the filter share one evaluation.
    verdicts: [Cell<Page>; 8],
    reach: OnceCell<Reach>,
}

enum Test {
    XPath(XPath),
    Subtree(Node),
    /// As RFC 5277 5.1 reads a subtree filter.
    StrictSubtree(Node),
    /// A stored filter that no longer compiles, with the reason. Evaluating it always fails.
    Broken(String),
}

/// The cached verdicts on 64 consecutive records, a bit each.
#[derive(Clone, Copy, Default)]
struct Page {
    first: RecordKey,
    known: u64,
    passed: u64,
}

/// A stream's index, and a record's number in it.
pub type RecordKey = (usize, u64);

impl Filter {
    /// Whether the record passes. `tree` gives a root whose child is the parsed `body`.
    pub fn passes(
        &self,
        (stream, number): RecordKey,
        body: &[u8],
        tree: impl FnOnce() -> Result<Rc<Node>, Exhausted>,
        steps: &mut u32,
    ) -> Result<bool, Exhausted> {
        let slot = &self.verdicts[(number / 64) as usize % self.verdicts.len()];
        let first = (stream, number - number % 64);
        let bit = 1 << (number % 64);
        let mut page = Some(slot.get()).filter(|page| page.first == first).unwrap_or_default();
        if page.known & bit == 0 {
            let passed = match self.prefilter(body, steps)? {
                Some(verdict) => verdict,
                None => self.evaluate(&*tree()?, steps)?,
            };
            page = Page {
                first,
                known: page.known | bit,
                passed: page.passed | (bit * u64::from(passed)),
            };
            slot.set(page);
        }
        Ok(page.passed & bit != 0)
    }

    /// The verdict, if it can be had without building a tree.
    fn prefilter(&self, body: &[u8], steps: &mut u32) -> Result<Option<bool>, Exhausted> {
        if self.required.iter().any(|finder| finder.find(body).is_none()) {
            return Ok(Some(false));
        }
        let is_exact = self.is_pattern_exact;
        let tests_values = self.index_keys.len() > self.pattern.children.len();
        let elements = (is_exact || tests_values).then(|| flatten(body)).flatten();
        let verdict =
            elements.map(|elements| self.pattern.fits(&elements, "", steps)).transpose()?;
        Ok(verdict.flatten().filter(|fits| is_exact || !fits))
    }

    /// Whether an [`Index`] can rule out any records for this filter.
    pub fn has_index_keys(&self) -> bool {
        !self.index_keys.is_empty()
    }

    /// The position in the index, at or after `from`, before which no record can pass. `None` if
    /// none of the remaining records can.
    pub fn first_in(&self, index: &Index, from: u32) -> Option<u32> {
        index.first_with(&self.index_keys, from)
    }

    /// The top-level nodes of what it selects of a datastore.
    pub fn select(&self, root: &Node, steps: &mut u32) -> Result<Vec<Rc<Node>>, Exhausted> {
        match &self.test {
            Test::XPath(xpath) if !xpath.is_node_set() => Ok(Vec::new()),
            Test::XPath(xpath) => selection::by_xpath(xpath, root, &self.schema, usize::MAX, steps),
            Test::Subtree(filter) | Test::StrictSubtree(filter) => {
                subtree::select(root, Some(&self.schema.root), filter, usize::MAX, steps)
            }
            Test::Broken(_) => Err(Exhausted),
        }
    }

    /// What it can select of any datastore.
    pub fn reach(&self) -> &Reach {
        self.reach.get_or_init(|| match &self.test {
            Test::XPath(xpath) => Reach::of(xpath.analyse(&self.schema.root), &self.schema),
            Test::Subtree(filter) | Test::StrictSubtree(filter) => {
                Reach::of(Some(subtree::analyse(filter, &self.schema.root)), &self.schema)
            }
            Test::Broken(_) => Reach::of(None, &self.schema),
        })
    }

    /// Why the filter no longer compiles, if it does not. See [`FilterCompiler::restore`].
    pub fn compile_error(&self) -> Option<&str> {
        if let Test::Broken(why) = &self.test { Some(why) } else { None }
    }

    /// Evaluates the filter on a tree, without the cache. Use it for a record that differs from its
    /// stored form, such as a redacted one.
    pub fn evaluate(&self, root: &Node, steps: &mut u32) -> Result<bool, Exhausted> {
        match &self.test {
            Test::XPath(xpath) => xpath.test(root, &*self.schema, steps),
            Test::Subtree(filter) => {
                Ok(!subtree::select(root, None, filter, usize::MAX, steps)?.is_empty())
            }
            Test::StrictSubtree(filter) => subtree::holds_throughout(root, filter, steps),
            Test::Broken(_) => Err(Exhausted),
        }
    }
}

impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl std::fmt::Debug for Filter {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.spec.to_xml())
    }
}

/// Compiles each distinct filter once, for as long as anything uses it.
pub struct FilterCompiler {
    schema: Rc<Schema>,
    known: RefCell<BTreeMap<String, Weak<Filter>>>,
    /// The size of `known` at which the filters that have gone are swept out.
    sweep_at: Cell<usize>,
}

impl FilterCompiler {
    pub fn new(schema: Rc<Schema>) -> Self {
        Self { schema, known: RefCell::default(), sweep_at: Cell::new(0) }
    }

    /// Compiles a filter that was accepted earlier. If a module that it needs has gone since, the
    /// result has a [`compile_error`](Filter::fault).
    pub fn restore(&self, spec: &Node) -> Rc<Filter> {
        self.compile(spec).unwrap_or_else(|why| self.filter(spec, Test::Broken(why), &[]))
    }

    fn filter(&self, spec: &Node, test: Test, required: &[String]) -> Rc<Filter> {
        let (pattern, is_pattern_exact) = match &test {
            Test::XPath(xpath) => xpath.tree_pattern(),
            Test::Subtree(filter) => subtree::tree_pattern(filter),
            Test::StrictSubtree(_) | Test::Broken(_) => (TreePattern::default(), false),
        };
        Rc::new(Filter {
            spec: spec.clone(),
            test,
            schema: self.schema.clone(),
            required: required.iter().map(|text| memmem::Finder::new(text).into_owned()).collect(),
            index_keys: pattern.index_keys(),
            pattern,
            is_pattern_exact,
            verdicts: Default::default(),
            reach: OnceCell::new(),
        })
    }

    /// `spec` is in its stored form, or is RFC 5277's `<filter>` with a subtree in it. The error
    /// says where and why.
    pub fn compile(&self, spec: &Node) -> Result<Rc<Filter>, String> {
        let key = spec.to_xml();
        let known = &mut *self.known.borrow_mut();
        if let Some(filter) = known.get(&key).and_then(Weak::upgrade) {
            return Ok(filter);
        }
        let (test, mut required) = match &*spec.name.local {
            "stream-xpath-filter" | "datastore-xpath-filter" => {
                let xpath = XPath::compile(&spec.text, &spec.scope, &*self.schema);
                let xpath = xpath.map_err(|error| error.to_string())?;
                let required = xpath.required_text();
                (Test::XPath(xpath), required)
            }
            local => {
                let required = match spec.children.as_slice() {
                    [only] => vec![only.name.local.to_string()],
                    _ => Vec::new(),
                };
                let test = if local == "filter" { Test::StrictSubtree } else { Test::Subtree };
                (test(without_inherited_namespace(spec)), required)
            }
        };
        // Keep only strings that XML never escapes, since they are sought in the stored bytes.
        required.retain(|text| {
            text.bytes().all(|b| matches!(b, b' '..=b'~') && !b"<>&\"".contains(&b))
        });
        required.sort_by_key(|text| std::cmp::Reverse(text.len()));
        required.truncate(3);
        let filter = self.filter(spec, test, &required);
        if known.len() >= self.sweep_at.get() {
            known.retain(|_, filter| filter.strong_count() > 0);
            self.sweep_at.set(2 * known.len() + 8);
        }
        known.insert(key, Rc::downgrade(&filter));
        Ok(filter)
    }
}

/// A copy of a subtree filter in which the request's own namespaces are replaced by none. An
/// element there has only inherited its namespace, since no event is in one of them.
fn without_inherited_namespace(test: &Node) -> Node {
    let mut copy = test.shallow();
    if matches!(&*test.name.namespace, SN | NOTIFICATION | NETCONF | YP) {
        copy.name.namespace = Atom::Static("");
    }
    copy.with_all(test.children.iter().map(|child| without_inherited_namespace(child)))
}

#[cfg(test)]
mod tests;
