//! Deciding whether a record goes to a receiver, and turning it into JSON. A record is parsed only
//! if the decision needs its contents, and then once for all the receivers that are near it in the
//! stream.

use std::collections::VecDeque;
use std::rc::Rc;

use homeward_yang::filter::{Exhausted, Filter, Index, RecordKey};
use homeward_yang::json::Writer;
use homeward_yang::{Node, Schema, TreeLimits};

use crate::access::Rights;
use crate::model::SubscriptionParams;
use crate::record::{Block, Sequence};

/// How many parsed records are kept.
pub(crate) const WINDOW: usize = 256;
/// Of the records longer than this, only the latest is kept.
const SMALL: usize = 1024;
/// The work that looking inside a record counts as, in filter steps.
pub(crate) const TREE_WORK: u32 = 250;

/// How many blocks' indices are kept.
const INDICES: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Verdict {
    Passes,
    /// The subscription's filter drops it.
    Filtered,
    /// The user may not read it.
    Withheld,
}

/// Applies access rules and filters to records, for every receiver.
///
/// It owns only caches: parsed records, their JSON, and the indices of blocks. Flows call it
/// through their send context, and each call adds what it cost to their count of work.
pub(crate) struct RecordFilter {
    /// The budget of one filter on one record.
    filter_steps: u32,
    /// Empty until needed. The last place is for a large record.
    trees: Vec<Option<(RecordKey, Rc<Node>)>>,
    /// The same cache for records as JSON.
    converted: Vec<Option<(RecordKey, Rc<str>)>>,
    /// Each with its stream, and its block's first record and end.
    indices: VecDeque<((usize, Sequence, Sequence), Option<Index>)>,
    schema: Rc<Schema>,
}

impl RecordFilter {
    pub fn new(schema: Rc<Schema>, filter_steps: u32) -> Self {
        Self {
            filter_steps,
            trees: Vec::new(),
            converted: Vec::new(),
            indices: VecDeque::new(),
            schema,
        }
    }

    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    pub fn clear(&mut self) {
        self.trees = Vec::new();
        self.converted = Vec::new();
        self.indices = VecDeque::new();
    }

    /// The first record from `from` on that the block's index does not rule out for `filter`.
    pub fn first_possible(
        &mut self,
        filter: &Filter,
        stream: usize,
        block: &Block,
        from: Sequence,
        work: &mut u32,
    ) -> Sequence {
        if !filter.has_index_keys() || block.missing() > 0 {
            return from;
        }
        let key = (stream, block.first, block.end);
        if self.indices.iter().all(|(held, _)| *held != key) {
            *work += block.memory() as u32 / 32;
            self.indices.truncate(INDICES - 1);
            let bodies = block.records_from(block.first).map(|record| record.event.body);
            self.indices.push_front((key, Index::of(bodies)));
        }
        *work += 4;
        let Some((_, Some(index))) = self.indices.iter().find(|(held, _)| *held == key) else {
            return from;
        };
        let place = filter.first_in(index, from.since(block.first) as u32);
        place.map_or(block.end, |place| block.first.plus(place.into()))
    }

    /// Decides whether the record goes to the receiver, and adds what that cost to `work`. Access
    /// rules come first, so that a filter learns nothing of a record that its user may not read.
    pub fn evaluate(
        &mut self,
        key: RecordKey,
        body: &[u8],
        params: &SubscriptionParams,
        rights: &Rights,
        work: &mut u32,
    ) -> Result<Verdict, Exhausted> {
        *work += 1;
        if !rights.reads_every_event() {
            let root = self.tree(key, body, work)?;
            if !root.children.iter().all(|event| rights.may_read_event(&params.stream, event)) {
                return Ok(Verdict::Withheld);
            }
        }
        let redacted = self.redacted(key, body, rights, work)?;
        let Some(filter) = &params.filter else { return Ok(Verdict::Passes) };
        let mut steps = self.filter_steps;
        let verdict = match redacted {
            Some(event) => filter.evaluate(&Node::new("", "").with(event), &mut steps),
            None => filter.passes(key, body, || self.tree(key, body, work), &mut steps),
        };
        let used = if verdict.is_ok() { self.filter_steps - steps } else { self.filter_steps };
        *work += used + body.len() as u32 / 64;
        verdict.map(|passes| if passes { Verdict::Passes } else { Verdict::Filtered })
    }

    /// The record without the parts that the user may not read, if it has any such.
    pub fn redacted(
        &mut self,
        key: RecordKey,
        body: &[u8],
        rights: &Rights,
        work: &mut u32,
    ) -> Result<Option<Node>, Exhausted> {
        if !rights.may_redact(body) {
            return Ok(None);
        }
        let root = self.tree(key, body, work)?;
        Ok(root.children.first().and_then(|event| rights.redacted(event)))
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
                let event = homeward_yang::parse(body, TreeLimits::WIDEST)
                    .unwrap_or_else(|_| Node::new("", ""));
                Writer::notification(&self.schema, &event, Some(body))
            }
        };
        self.converted[place].insert((key, json.into())).1.clone()
    }

    /// A root whose child is the record. It costs the same whether or not it is kept, so that
    /// sessions which are served alternately stay within one window.
    fn tree(&mut self, key: RecordKey, body: &[u8], work: &mut u32) -> Result<Rc<Node>, Exhausted> {
        *work += cost(body);
        self.trees.resize(WINDOW + 1, None);
        let place = place(key, body);
        if let Some((_, root)) = self.trees[place].as_ref().filter(|(held, _)| *held == key) {
            return Ok(root.clone());
        }
        let event = homeward_yang::parse(body, TreeLimits::WIDEST).map_err(|_| Exhausted)?;
        Ok(self.trees[place].insert((key, Node::new("", "").with(event).into())).1.clone())
    }
}

fn cost(body: &[u8]) -> u32 {
    TREE_WORK.max(body.len() as u32 / 4)
}

fn place((_, number): RecordKey, body: &[u8]) -> usize {
    if body.len() > SMALL { WINDOW } else { (number % WINDOW as u64) as usize }
}
