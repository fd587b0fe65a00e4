//! Deciding whether a record goes to a receiver, and turning it into JSON. It is parsed only if that
//! has to look inside, and then once for all the receivers that are about as far along.

use std::rc::Rc;

use crate::access::Rights;
use crate::datastore::model::Terms;
use crate::filter::{Exhausted, RecordKey};
use crate::yang::json::Writer;
use crate::yang::{self, Node, Schema, TreeLimits};

/// How many parsed records are kept.
pub(super) const WINDOW: usize = 256;
/// Of the records longer than this, only the latest is kept.
const SMALL: usize = 1024;
/// The work that looking inside a record counts as, in filter steps.
pub(super) const TREE_WORK: u32 = 250;

pub(super) struct Sieve {
    /// The budget of one filter on one record.
    filter_steps: u32,
    /// Empty until needed. The last place is for a large record.
    trees: Vec<Option<(RecordKey, Rc<Node>)>>,
    /// The same for records as JSON.
    converted: Vec<Option<(RecordKey, Rc<str>)>>,
    schema: Rc<Schema>,
}

impl Sieve {
    pub fn new(schema: Rc<Schema>, filter_steps: u32) -> Self {
        Self { filter_steps, trees: Vec::new(), converted: Vec::new(), schema }
    }

    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    pub fn clear(&mut self) {
        (self.trees, self.converted) = Default::default();
    }

    /// Adds what it cost to `work`. Access comes first, so that a filter learns nothing of a
    /// record that its user may not read.
    pub fn passes(
        &mut self,
        key: RecordKey,
        body: &[u8],
        terms: &Terms,
        rights: &Rights,
        work: &mut u32,
    ) -> Result<bool, Exhausted> {
        *work += 1;
        if !rights.reads_every_event() {
            let root = self.tree(key, body, work)?;
            if !root.children.iter().all(|event| rights.may_read_event(&terms.stream, event)) {
                return Ok(false);
            }
        }
        let Some(filter) = &terms.filter else { return Ok(true) };
        let mut steps = self.filter_steps;
        let verdict = filter.passes(key, body, || self.tree(key, body, work), &mut steps);
        let used = if verdict.is_ok() { self.filter_steps - steps } else { self.filter_steps };
        *work += used + body.len() as u32 / 64;
        verdict
    }

    /// The record as the member of a JSON object.
    pub fn json(&mut self, key: RecordKey, body: &[u8], work: &mut u32) -> Rc<str> {
        *work += cost(body);
        self.converted.resize(WINDOW + 1, None);
        let place = place(key, body);
        if let Some((_, json)) = self.converted[place].as_ref().filter(|(held, _)| *held == key) {
            return json.clone();
        }
        let parsed =
            self.trees.get(place).and_then(Option::as_ref).filter(|(held, _)| *held == key);
        let json = match parsed.and_then(|(_, root)| root.children.first()) {
            Some(event) => Writer::notification(&self.schema, event, Some(body)),
            None => {
                let event =
                    yang::parse(body, TreeLimits::WIDEST).unwrap_or_else(|_| Node::new("", ""));
                Writer::notification(&self.schema, &event, Some(body))
            }
        };
        self.converted[place].insert((key, json.into())).1.clone()
    }

    /// A root whose child is the record. It costs the same whether or not it is kept, so that
    /// sessions which take turns stay within one window.
    fn tree(&mut self, key: RecordKey, body: &[u8], work: &mut u32) -> Result<Rc<Node>, Exhausted> {
        *work += cost(body);
        self.trees.resize(WINDOW + 1, None);
        let place = place(key, body);
        if let Some((_, root)) = self.trees[place].as_ref().filter(|(held, _)| *held == key) {
            return Ok(root.clone());
        }
        let event = yang::parse(body, TreeLimits::WIDEST).map_err(|_| Exhausted)?;
        Ok(self.trees[place].insert((key, Node::new("", "").with(event).into())).1.clone())
    }
}

fn cost(body: &[u8]) -> u32 {
    TREE_WORK.max(body.len() as u32 / 4)
}

fn place((_, number): RecordKey, body: &[u8]) -> usize {
    if body.len() > SMALL { WINDOW } else { (number % WINDOW as u64) as usize }
}
