//! Updates that go through a journal (`hw:journal-updates`). They are made with no regard to access,
//! since the user is not known until the receiver connects, and are cut down when they are sent.

use std::rc::Rc;

use super::super::flow::Flow;
use super::super::schedule::Turn;
use super::super::states::{SubscriptionState, Unsupportable};
use super::super::{Action, Publisher};
use super::Unwritten;
use super::tap::{Tap, Yield};
use super::update::{Content, FULL, Update, View};
use crate::access::Rights;
use crate::base::time::Now;
use crate::datastore::model::{Encoding, SubscriptionId};
use crate::journal::Record;
use crate::yang::module::YP;
use crate::yang::patch::{Change, Edit};
use crate::yang::resource::{Resource, Step};
use crate::yang::{self, Node, Schema, TreeLimits};

impl Publisher {
    /// A subscription journals for as long as it can make updates, whether or not its receivers can
    /// be reached. With `has_newcomers`, some receiver has no copy yet.
    pub(in crate::publisher) fn review_journalling(
        &mut self,
        id: SubscriptionId,
        has_newcomers: bool,
    ) {
        let old = self.taps.journalling.remove(&id);
        let Some(subscription) = self.subscriptions.get(&id) else { return };
        let terms = &subscription.config.terms;
        let Some(push) = terms.push().filter(|_| !terms.is_live()) else { return };
        if let SubscriptionState::Concluded(_)
        | SubscriptionState::Invalid(Unsupportable::Filter(_) | Unsupportable::Terms(_)) =
            subscription.state
        {
            return;
        }
        let is_interrupted = old.as_ref().is_some_and(Tap::has_untold);
        let kept = old.and_then(|mut tap| tap.retune(terms, push).then_some(tap));
        let mut tap = kept.unwrap_or_else(|| Tap::new(terms.clone(), push.clone(), is_interrupted));
        tap.has_failed &= !has_newcomers;
        if has_newcomers && tap.may_sync() {
            tap.resync();
        }
        self.taps.journalling.insert(id, tap);
        self.actions.push_back(Action::Sample);
    }

    /// A receiver has started again; or, with `has_gap`, will never have some of the journal.
    pub(in crate::publisher) fn resync_journal(&mut self, id: SubscriptionId, has_gap: bool) {
        if let Some(tap) =
            self.taps.journalling.get_mut(&id).filter(|tap| has_gap || tap.may_sync())
        {
            tap.resync();
            tap.has_failed = false;
            self.actions.push_back(Action::Sample);
        }
    }

    /// What is to be appended to the journal of updates, in this order.
    pub fn take_unwritten(&mut self) -> Vec<Unwritten> {
        std::mem::take(&mut self.taps.unwritten)
    }

    /// The journal has not taken one of those.
    pub fn update_lost(&mut self, id: SubscriptionId, now: Now) {
        self.taps.journalling.get_mut(&id).into_iter().for_each(|tap| tap.lose(now));
        self.actions.push_back(Action::Sample);
    }
}

/// The record for what a tap has made. Nobody may be there to be told of a suspension, so an update
/// that cannot be made is written as one that is empty and incomplete.
pub(super) fn record(
    tap: &Tap,
    Yield { missed, update }: Yield,
    schema: &Schema,
    now: Now,
) -> Option<Unwritten> {
    let blank = || match tap.is_on_change() {
        true => Update::patch(&[], now.wall),
        false => Update::full(View::new(Vec::new()).into(), Encoding::Xml, schema, now.wall),
    };
    let mut update = update?.unwrap_or_else(|_| Update { is_incomplete: true, ..blank() });
    update.is_incomplete |= missed > 0;
    let subscription = tap.terms.id;
    let xml = update.encode(subscription, &mut 0, Encoding::Xml, schema);
    Some(Unwritten { subscription, time: now.wall, xml })
}

impl Flow {
    /// Sends a record of the journal of updates, if it is this subscription's and the user may read
    /// any of it.
    pub(in crate::publisher) fn offer_update(
        &mut self,
        record: &Record<'_>,
        boot: u64,
        turn: &mut Turn<'_>,
    ) -> bool {
        let (body, id) = (record.event.body, self.terms.id);
        let inside = memchr::memchr(b'>', body).map_or(body, |at| &body[at + 1..]);
        turn.work += 1;
        if !inside.starts_with(format!("<id>{id}</id>").as_bytes()) {
            return false;
        }
        turn.work = turn.work.saturating_add(body.len() as u32 / 4);
        let (schema, encoding) = (turn.sieve.schema(), turn.wire.encoding(&self.terms));
        let stored = yang::parse(body, TreeLimits::WIDEST).ok();
        let content = stored.as_ref().and_then(|it| readable(it, &turn.session.rights, schema));
        let Some((content, is_incomplete)) = content else { return false };
        let update = Update { time: record.event.time, content, is_incomplete, bytes: 0 };
        let content = update.encode(id, &mut self.patches, encoding, schema);
        turn.send_as(&self.terms, record, boot, content.as_bytes());
        true
    }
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
