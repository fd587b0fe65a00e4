//! Sending journalled updates to one receiver, cut down to what its user may read.
//!
//! Their filter has seen all the data. Where it depends on something that the user may not read,
//! cutting is not enough, because what is left would tell of the hidden part (RFC 8641 3.9). Such a
//! receiver passes over the journal, and gets a generator of its own as if there were none.

use std::rc::Rc;

use homeward_yang::data::patch::{Change, Edit};
use homeward_yang::data::resource::{Resource, Step};
use homeward_yang::filter::Region;
use homeward_yang::schema::module::{HW, YP};
use homeward_yang::{Node, Schema, TreeLimits};

use super::journalled::{CONDITIONS, PARTIAL};
use super::update::{Content, FULL, Update, View};
use crate::access::Rights;
use crate::publisher::flow::{Flow, Step as Progress};
use crate::publisher::receiver::{Counters, Receiver};
use crate::publisher::schedule::SendContext;
use crate::publisher::states::ReceiverState;
use crate::record::Record;

impl Receiver {
    /// Sends what the receiver of a journalled subscription is due that is not in the journal.
    pub(in crate::publisher) fn step_journalled(
        &mut self,
        context: &mut SendContext<'_>,
    ) -> Option<Progress> {
        let flow = self.flow.as_deref_mut()?;
        if flow.params.push().is_none() || flow.params.is_live() {
            return None;
        }
        let replica = context.replica.as_deref_mut()?;
        if !flow.depends_on_hidden_data(&context.session.rights) {
            if flow.drop_generator() {
                context.wants_resync = replica.resync.is_none();
                self.last_error = None;
            }
            return self.step_resync(context);
        }
        let is_owed_resync = replica.resync.take().is_some();
        match &mut flow.live {
            Some(live) if is_owed_resync => {
                live.generator.resync();
                context.wants_snapshot = true;
            }
            Some(_) => {}
            None if self.state == ReceiverState::Active && flow.next >= context.extent.head => {
                context.wants_snapshot |= flow.tune(true);
                let cause = "the filter depends on data that the user may not read, \
                             so the receiver gets live updates instead of the journal's";
                self.last_error = Some((context.now.wall, cause.into()));
            }
            None => return None,
        }
        self.step_live(context)
    }
}

impl Flow {
    /// Sends a record of the journal of updates, if it is this subscription's and the user may read
    /// any of it.
    pub(in crate::publisher) fn offer_update(
        &mut self,
        record: &Record<'_>,
        counters: &mut Counters,
        context: &mut SendContext<'_>,
    ) -> bool {
        let body = record.event.body;
        let inside = memchr::memchr(b'>', body).map_or(body, |at| &body[at + 1..]);
        context.work += 1;
        let is_own = inside.starts_with(format!("<id>{}</id>", self.params.id).as_bytes());
        if !is_own || self.live.is_some() {
            return false;
        }
        context.work = context.work.saturating_add(body.len() as u32 / 4);
        let update = self.read_update(record, context);
        if update.as_ref().is_some_and(|update| is_superseded(update, record, context)) {
            return false;
        }
        let Some((_, content)) = update.and_then(|update| self.prepare(update, context)) else {
            counters.withhold(record.sequence);
            return false;
        };
        context.send_as(&self.params, record, content.as_bytes());
        true
    }

    /// What the user may be told of a stored update.
    fn read_update(&self, record: &Record<'_>, context: &SendContext<'_>) -> Option<Update> {
        let schema = context.record_filter.schema();
        let rights = &context.session.rights;
        let stored = homeward_yang::parse(record.event.body, TreeLimits::WIDEST).ok()?;
        let is_tainted =
            self.depends_on_hidden_data(rights) || rights.may_hide(&conditions(&stored, schema));
        let (content, is_incomplete) = match self.params.push()?.is_on_change() {
            // Even the time of a change would tell something.
            true if is_tainted => return None,
            false if is_tainted => (Content::Full(View::new(Vec::new()).into()), true),
            _ => readable(&stored, rights, schema)?,
        };
        let is_incomplete = is_incomplete || stored.child(HW, PARTIAL).is_some();
        let time = record.event.time;
        Some(Update { time, content, is_incomplete, bytes: 0 })
    }

    fn depends_on_hidden_data(&self, rights: &Rights) -> bool {
        self.params
            .filter
            .as_ref()
            .is_some_and(|filter| rights.may_hide(&filter.reach().conditions))
    }
}

/// An empty patch stands in for a full update, and is of no use if that is about to follow.
fn is_superseded(update: &Update, record: &Record<'_>, context: &SendContext<'_>) -> bool {
    let resync = context.replica.as_ref().and_then(|replica| replica.resync.as_ref());
    matches!(&update.content, Content::Patch(edits) if edits.is_empty())
        && resync.is_some_and(|resync| resync.follows(record.sequence))
}

/// Those of the filter that a stored update was made with.
fn conditions(update: &Node, schema: &Schema) -> Vec<Region> {
    let words = update.value_of(HW, CONDITIONS).unwrap_or_default().split_whitespace();
    words.map(|word| Region::parse(word, schema).unwrap_or(Region::EVERYTHING)).collect()
}

/// What the user may read of an update, and whether that is incomplete.
fn readable(update: &Node, rights: &Rights, schema: &Schema) -> Option<(Content, bool)> {
    let mut is_incomplete = update.child(YP, "incomplete-update").is_some();
    if update.name.is(YP, FULL) {
        let tops = rights.readable(update.child(YP, "datastore-contents")?).children;
        return Some((Content::Full(View::new(tops).into()), is_incomplete));
    }
    let mut edits = Vec::new();
    for edit in update.child(YP, "datastore-changes")?.child(YP, "yang-patch")?.all(YP, "edit") {
        let part = |path| Some(readable_at(&Resource::parse(path, schema).ok()?, None, rights));
        let target =
            edit.value_of(YP, "target").and_then(|path| Resource::parse(path, schema).ok());
        let value = edit.child(YP, "value").and_then(|value| value.children.first());
        let kept = target.as_ref().map(|target| readable_at(target, value, rights));
        let is_replace = edit.value_of(YP, "operation") == Some(Change::Replace.name());
        match (kept, edit.value_of(YP, "point").map(part)) {
            // Nothing that the user may read is left in it, though the user's copy may have some.
            (Some(None), _)
                if is_replace
                    && target.is_some_and(|it| readable_at(&it, None, rights).is_some()) =>
            {
                let target = edit.value_of(YP, "target")?.into();
                let gone = Edit { change: Change::Delete, target, value: None, after: None };
                edits.push(gone.to_node(edits.len() + 1));
            }
            (Some(None), _) => {}
            // Its module has gone, or it is placed after an entry that is hidden.
            (None, _) | (_, Some(None | Some(None))) => is_incomplete = true,
            (Some(Some(kept)), _) => {
                let mut edit = edit.clone();
                edit.children[0] =
                    Node::leaf(YP, "edit-id", format_args!("edit{}", edits.len() + 1)).into();
                if let Some(value) = edit.children.iter_mut().find(|it| it.name.is(YP, "value")) {
                    Rc::make_mut(value).children = vec![kept];
                }
                edits.push(edit);
            }
        }
    }
    (is_incomplete || !edits.is_empty()).then_some((Content::Patch(edits), is_incomplete))
}

/// What the user may read of `value`, or of the bare node, at this place.
fn readable_at(
    place: &Resource<'_>,
    value: Option<&Rc<Node>>,
    rights: &Rights,
) -> Option<Rc<Node>> {
    let blanks: Vec<Rc<Node>> = place.steps.iter().map(|step| Step::blank(step).into()).collect();
    let mut trail = Vec::new();
    for (step, blank) in place.steps.iter().zip(&blanks) {
        if !step.definition.keys().is_empty() {
            rights.readable_part(step.definition, blank, &mut trail)?;
        }
        trail.push((step.definition, &**blank));
    }
    let is_readable = rights.may_read(&trail);
    let (definition, _) = trail.pop().filter(|_| is_readable)?;
    value
        .map_or(blanks.last().cloned(), |value| rights.readable_part(definition, value, &mut trail))
}
