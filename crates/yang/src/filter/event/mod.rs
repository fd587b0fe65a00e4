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

/// A compiled filter. Equal ones are the same `Rc`.
pub struct Filter {
    /// The `<stream-subtree-filter>` or its like, as it is echoed.
    pub spec: Node,
    test: Test,
    schema: Rc<Schema>,
    /// Text that a record must hold to stand a chance, which is far quicker to seek than to parse.
    required: Vec<memmem::Finder<'static>>,
    /// The elements and values that a record must have to pass.
    pattern: TreePattern,
    /// A record that fits `pattern` passes, so the filter asks nothing else.
    is_pattern_exact: bool,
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
    /// It was stored, and no longer compiles, for this reason.
    Broken(String),
}

/// The verdicts on 64 records in a row.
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

    /// The verdict, if it takes no tree.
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

    /// Whether an [`Index`] can tell it anything.
    pub fn has_index_keys(&self) -> bool {
        !self.index_keys.is_empty()
    }

    /// It passes none of the index's records from the place `from` up to this one. `None` if none
    /// at all.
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

    /// Why it cannot be used, if it cannot.
    pub fn fault(&self) -> Option<&str> {
        if let Test::Broken(why) = &self.test { Some(why) } else { None }
    }

    /// Whether a record passes that is not as it is stored, so that its verdict cannot be shared.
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
pub struct Compiler {
    schema: Rc<Schema>,
    known: RefCell<BTreeMap<String, Weak<Filter>>>,
    /// The size of `known` at which the filters that have gone are swept out.
    sweep_at: Cell<usize>,
}

impl Compiler {
    pub fn new(schema: Rc<Schema>) -> Self {
        Self { schema, known: RefCell::default(), sweep_at: Cell::new(0) }
    }

    /// For a filter that compiled when it was set. A module that it needs may have gone since.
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
        // Anything else may be escaped in a stored record.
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

/// No event is in the namespace of the request, so a test that inherits it has been given none.
fn without_inherited_namespace(test: &Node) -> Node {
    let mut copy = test.shallow();
    if matches!(&*test.name.namespace, SN | NOTIFICATION | NETCONF | YP) {
        copy.name.namespace = Atom::Static("");
    }
    copy.with_all(test.children.iter().map(|child| without_inherited_namespace(child)))
}

#[cfg(test)]
mod tests;
