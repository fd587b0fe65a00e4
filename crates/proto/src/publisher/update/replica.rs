//! What is known of a receiver's copy of its datastore, and the last check of each update to it.

use std::rc::Rc;

use homeward_yang::data::patch::{Change, Edit};
use homeward_yang::data::resource::Step;
use homeward_yang::filter::Region;
use homeward_yang::time::Timestamp;
use homeward_yang::{Definition, Kind, Node, Schema};

use super::content::{Content, Update};
use crate::access::Rights;
use crate::model::SubscriptionParams;
use crate::model::push::Trigger;
use crate::record::Sequence;

/// The publisher's knowledge of one receiver's copy. It lasts as long as the receiver, whatever
/// becomes of its sessions, and sees every update on its way out.
#[derive(Default)]
pub(crate) struct Replica {
    /// The copy has something in it, if all that was sent has arrived.
    has_data: bool,
    /// It may have had something at some time.
    has_had_data: bool,
    /// The rules left nothing of its last full update, and it has been sent nothing since.
    is_known_empty: bool,
    /// The full update that the receiver of a journalled subscription is owed.
    pub resync: Option<Resync>,
}

/// A full update that is owed to one receiver of a journalled subscription.
pub(crate) enum Resync {
    /// The tree is taken with the next batch of updates.
    Wanted,
    Held(Held),
}

/// The tree for a full update, and the place in the journal at which it was true.
pub(crate) struct Held {
    /// With none, the receiver is only told that its copy is incomplete.
    pub root: Option<Rc<Node>>,
    pub is_partial: bool,
    pub time: Timestamp,
    /// The first record of the batch that it was taken with.
    pub batch_start: Sequence,
    /// It is sent before this record. `None` until that batch has been written.
    pub due: Option<Sequence>,
}

impl Resync {
    /// Whether a full update follows the batch that this record is in.
    pub fn follows(&self, record: Sequence) -> bool {
        matches!(self, Self::Held(held) if held.root.is_some() && held.batch_start <= record)
    }
}

impl Replica {
    /// The agent has restarted, so the copy may have data that this process never sent.
    pub fn note_restart(&mut self) {
        self.has_had_data = true;
    }

    /// The receiver has started again, and may have missed the last that it was sent.
    pub fn interrupt(&mut self) {
        self.has_data = self.has_had_data;
        self.is_known_empty = false;
    }

    /// What is sent for `update`, which has been cut to the user's rights already.
    ///
    /// RFC 8641 3.9 forbids an on-change `push-update` that access control has emptied. A copy
    /// that has data in it must still be emptied, so that is done with a patch.
    pub fn screen(
        &mut self,
        update: Update,
        params: &SubscriptionParams,
        rights: &Rights,
        schema: &Schema,
    ) -> Option<Update> {
        // A journal's patch deletes a container even if all that was in it is hidden.
        let only_deletes = !update.is_incomplete && update.has_only(&[Change::Delete]);
        if self.is_known_empty && !params.is_live() && only_deletes {
            return None;
        }
        let is_emptied = is_emptied(&update, params, rights);
        self.is_known_empty = is_emptied && !update.is_incomplete;
        if !is_emptied {
            self.has_data = match &update.content {
                Content::Full(view) => !view.root.children.is_empty(),
                Content::Patch(edits) => self.has_data || !edits.is_empty(),
            };
            self.has_had_data |= self.has_data;
            return Some(update);
        }
        if update.is_incomplete {
            return Some(Update::incomplete_patch(update.time));
        }
        if !std::mem::take(&mut self.has_data) || excludes_deletes(params) {
            return None;
        }
        // The entries of a list at the top level cannot be deleted without their keys.
        let (lists, others): (Vec<_>, Vec<_>) =
            selected_tops(params, schema).partition(|top| matches!(top.kind, Kind::List { .. }));
        let edits = Vec::from_iter(others.into_iter().map(|top| deletion(top, schema)));
        Some(Update { is_incomplete: !lists.is_empty(), ..Update::patch(&edits, update.time) })
    }
}

/// Whether this is an on-change subscription's full update, and the rules may be why it is empty.
/// Whether they really are must make no difference, or the user would learn that hidden data
/// exists.
pub(crate) fn is_emptied(update: &Update, params: &SubscriptionParams, rights: &Rights) -> bool {
    let is_empty = matches!(&update.content, Content::Full(view) if view.root.children.is_empty());
    is_empty
        && params.push().is_some_and(|push| push.is_on_change())
        && match params.filter.as_ref().map(|filter| filter.reach()) {
            Some(reach) => rights.may_hide(&reach.selected) || rights.may_hide(&reach.conditions),
            None => rights.may_hide(&[Region::EVERYTHING]),
        }
}

fn excludes_deletes(params: &SubscriptionParams) -> bool {
    let trigger = params.push().map(|push| &push.trigger);
    matches!(trigger, Some(Trigger::OnChange { excluded, .. }) if excluded.contains(&Change::Delete))
}

/// The top-level nodes that the subscription's updates can have.
fn selected_tops<'a>(
    params: &SubscriptionParams,
    schema: &'a Schema,
) -> impl Iterator<Item = &'a Definition> {
    let is_operational = params.push().is_some_and(|push| push.is_operational);
    schema.root.children.iter().filter(move |top| {
        let covers = |region: &Region| region.path.first().is_none_or(|name| *name == top.name);
        top.is_data()
            && (is_operational || top.config)
            && params.filter.as_ref().is_none_or(|it| it.reach().selected.iter().any(covers))
    })
}

fn deletion(top: &Definition, schema: &Schema) -> Edit {
    let mut target = String::new();
    Step { definition: top, keys: None }.write("", schema, &mut target);
    Edit { change: Change::Delete, target, after: None, value: None }
}
