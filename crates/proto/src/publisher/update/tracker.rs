//! What has changed in an on-change subscription's view since its last update (RFC 8641 3.3).

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use homeward_yang::Node;
use homeward_yang::data::patch::{Change, Edit};

use super::views::Views;

/// The most nodes that are remembered to have changed while an update is held back.
const MAX_TOUCHED: usize = 16_384;

/// The view as it was last reported, the view as it is now, and the nodes that changed in between.
///
/// Its generator has it [observe](Self::observe) each snapshot, and takes the edits when an update
/// is due. A change that was undone in the meantime is still reported.
pub(super) struct ChangeTracker {
    /// The view that the updates so far add up to.
    reported: Rc<Node>,
    latest: Rc<Node>,
    /// The top-level nodes that `latest` was made from, or `None` if it must be made again.
    inputs: Option<Vec<Rc<Node>>>,
    /// The last change of each node that has changed since `reported`.
    touched: BTreeMap<String, Change>,
}

impl ChangeTracker {
    pub fn new(root: &Rc<Node>) -> Self {
        Self {
            reported: root.clone(),
            latest: root.clone(),
            inputs: None,
            touched: BTreeMap::new(),
        }
    }

    pub fn reported(&self) -> &Rc<Node> {
        &self.reported
    }

    pub fn has_changes(&self) -> bool {
        !self.touched.is_empty()
    }

    /// Has the view made again from the next snapshot, even if the data is the same.
    pub fn invalidate(&mut self) {
        self.inputs = None;
    }

    pub fn is_invalid(&self) -> bool {
        self.inputs.is_none()
    }

    /// Whether the latest view was made from these very nodes.
    pub fn is_made_from(&self, inputs: &[Rc<Node>]) -> bool {
        self.inputs
            .as_ref()
            .is_some_and(|old| old.iter().map(Rc::as_ptr).eq(inputs.iter().map(Rc::as_ptr)))
    }

    /// Takes `root`, which was made from `inputs`, as the latest view. Returns whether the next
    /// update may lack a change that its receiver has asked for.
    pub fn observe(
        &mut self,
        root: &Rc<Node>,
        inputs: Vec<Rc<Node>>,
        excluded: &BTreeSet<Change>,
        is_undampened: bool,
        views: &mut Views<'_>,
    ) -> bool {
        let had_changes = self.has_changes();
        let mut is_incomplete = false;
        for edit in views.between(&self.latest, root).iter() {
            if excluded.contains(&edit.change) {
                continue;
            }
            // Its receiver has asked for every change, and has not kept up.
            is_incomplete |= is_undampened && had_changes;
            let is_full = self.touched.len() >= MAX_TOUCHED;
            match self.touched.get_mut(&edit.target) {
                Some(last) => {
                    let stays_new = matches!(last, Change::Create | Change::Insert)
                        && matches!(edit.change, Change::Replace | Change::Move);
                    *last = if stays_new { *last } else { edit.change };
                }
                // The patch is still right, and only a change that is undone can be missing from
                // it.
                None if is_full => is_incomplete |= had_changes,
                None => _ = self.touched.insert(edit.target.clone(), edit.change),
            }
        }
        if self.touched.is_empty() {
            self.reported = root.clone();
        }
        self.latest = root.clone();
        self.inputs = Some(inputs);
        is_incomplete
    }

    /// The latest view has been reported, in a patch or in a full update.
    pub fn mark_reported(&mut self) {
        self.touched.clear();
        self.reported = self.latest.clone();
    }

    /// The edits from the reported view to the latest, and one for each change that has been
    /// undone.
    pub fn edits(&self, views: &mut Views<'_>) -> Vec<Edit> {
        let mut edits = views.between(&self.reported, &self.latest).to_vec();
        let targets: BTreeSet<_> = edits.iter().map(|edit| edit.target.clone()).collect();
        for (target, change) in &self.touched {
            let mut outer = target.match_indices('/').map(|(at, _)| &target[..at]);
            let is_covered = |path: &str| {
                let change = self.touched.get(path);
                change.is_some_and(|change| *change != Change::Move)
                    || (change.is_none() && targets.contains(path))
            };
            if !targets.contains(target) && !outer.any(is_covered) {
                edits.extend(Edit::restating(*change, target, &self.latest, views.schema));
            }
        }
        edits
    }
}
