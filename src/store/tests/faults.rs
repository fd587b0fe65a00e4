//! The store on the simulated disk: what it has confirmed stays, and what it has refused does not.

use homeward_system::file::simulated::{Fault, Faults, SimulatedDisk};

use super::stand_in::{self, StandIn};
use super::*;

fn open(disk: &SimulatedDisk) -> anyhow::Result<Store> {
    Store::open_on(Arc::new(disk.clone()), Box::new(StandIn::new(disk)), Path::new("state"))
}

/// What the agent has been told. Edit `n` adds the entry `n` and starts its receiver's cursor.
#[derive(Clone, Default)]
struct Model {
    /// The configuration is too large to be copied for each edit.
    is_large: bool,
    next: u32,
    confirmed: Vec<u32>,
    /// Edits that were refused with the warning that a restart may bring them in.
    doubtful: Vec<u32>,
    /// The last cursor whose save was confirmed.
    cursor: u64,
}

impl Model {
    fn edit(&mut self, store: &mut Store) {
        self.next += 1;
        let mut transaction = Transaction::default();
        if self.is_large {
            transaction.config("padding", Some("x".repeat(16_400)));
        }
        transaction.config(&format!("{:03}", self.next), Some(self.next.to_string()));
        transaction.cursor(self.next, "r", Some(("s", 1)));
        match store.commit(transaction) {
            Ok(()) => {
                self.confirmed.push(self.next);
                self.doubtful.clear();
            }
            Err(error) if error.to_string().contains("may bring it in") => {
                self.doubtful.push(self.next)
            }
            Err(_) => {}
        }
        assert_eq!(edits(store), self.confirmed);
    }

    fn save(&mut self, store: &mut Store) {
        self.next += 1;
        let mut transaction = Transaction::default();
        transaction.cursor(0, "r", Some(("s", self.next.into())));
        if store.commit(transaction).is_ok() {
            self.cursor = self.next.into();
        }
    }

    fn work(&mut self, store: &mut Store) {
        for _ in 0..3 {
            self.edit(store);
            self.save(store);
        }
    }

    /// Holds a store that has just been opened against the model.
    fn check(&mut self, store: &Store, case: &str) {
        let found = edits(store);
        let extra = found.strip_prefix(&self.confirmed[..]);
        let is_explained = |extra: &[u32]| extra.iter().all(|edit| self.doubtful.contains(edit));
        assert!(extra.is_some_and(is_explained), "{case}: {found:?} for {:?}", self.confirmed);
        if has_lost_progress(store) {
            self.cursor = 0;
        }
        assert!(store.cursor(0, "r").map_or(0, |(_, next)| next) >= self.cursor, "{case}");
        for edit in (1..=self.next).filter(|edit| !self.doubtful.contains(edit)) {
            let has_cursor = store.cursor(edit, "r").is_some();
            assert!(has_cursor == found.contains(&edit) || self.cursor == 0, "{case}: {edit}");
        }
    }
}

fn edits(store: &Store) -> Vec<u32> {
    config(store).iter().filter_map(|entry| entry.parse().ok()).collect()
}

/// A store that has done some work, and has not been stopped cleanly.
fn sample(is_large: bool) -> (SimulatedDisk, Model) {
    let disk = SimulatedDisk::default();
    let mut model = Model { is_large, ..Model::default() };
    model.work(&mut open(&disk).unwrap());
    assert_eq!(model.confirmed.len(), 3);
    (disk, model)
}

/// Runs the agent with these faults, and ends it in some way. Returns whether any was met.
fn run(disk: &SimulatedDisk, model: &mut Model, faults: Faults, seed: u64, case: &str) -> bool {
    let mut random = fastrand::Rng::with_seed(seed);
    disk.fail(faults);
    if let Ok(mut store) = open(disk) {
        model.check(&store, case);
        assert!(faults.kind == Fault::Any || !has_lost_progress(&store), "{case}");
        if edits(&store) == model.confirmed {
            model.work(&mut store);
        }
        if random.bool() {
            store.settle();
        }
    }
    let was_met = disk.mend();
    if random.bool() {
        disk.cut_power(&mut random);
    }
    was_met
}

#[test]
fn whichever_calls_fail_an_edit_is_kept_or_refused_and_no_saved_cursor_goes_back() {
    let starts = [sample(false), sample(true), Default::default()];
    for (start, (sample, model)) in starts.iter().enumerate() {
        for (kind, count) in Fault::ALL.into_iter().flat_map(|it| [1, 2, u32::MAX].map(|n| (it, n)))
        {
            for after in 0.. {
                let case = format!("start {start}, {count} of {kind:?} after {after}");
                let mut random =
                    fastrand::Rng::with_seed(u64::from(after) << 32 | u64::from(count));
                let disk = sample.fork();
                let mut model = model.clone();
                if !run(&disk, &mut model, Faults { kind, after, count }, random.u64(..), &case) {
                    assert!(after > 15, "{case}");
                    break;
                }
                // The second fault comes during recovery.
                let second = Faults { kind, after: random.u32(..16), count };
                run(&disk, &mut model, second, random.u64(..), &case);
                let mut store = open(&disk).unwrap();
                model.check(&store, &case);
                model.confirmed = edits(&store);
                model.edit(&mut store);
                assert_eq!(model.confirmed.last(), Some(&model.next), "{case}");
            }
        }
    }
}

#[test]
fn on_a_full_disk_a_refusal_is_final() {
    for (sample, model) in [sample(false), sample(true)] {
        for after in 0..40 {
            let disk = sample.fork();
            let mut model = model.clone();
            let mut store = open(&disk).unwrap();
            disk.fail(Faults { kind: Fault::Full, after, count: u32::MAX });
            model.work(&mut store);
            store.settle();
            model.doubtful.clear();
            model.check(&open(&disk).unwrap(), "still full");
            disk.mend();
            model.check(&open(&disk).unwrap(), "freed");
        }
    }
}

#[test]
fn no_damage_to_any_one_file_loses_an_edit() {
    for (is_large, is_clean) in [(false, false), (true, false), (true, true)] {
        let (sample, model) = sample(is_large);
        if is_clean {
            open(&sample).unwrap().settle();
        }
        for path in sample.paths() {
            let whole = sample.contents(&path);
            let is_padding =
                |at: &usize| whole[*at..].starts_with(b"xxxx") && !at.is_multiple_of(4000);
            for at in (0..whole.len()).filter(|at| !is_padding(at)) {
                let disk = sample.fork();
                match at % 4 {
                    _ if at == 0 => disk.lose(&path),
                    0 => disk.damage(&path, |bytes| bytes.truncate(at)),
                    1 => disk.damage(&path, |bytes| bytes[at..].fill(0)),
                    2 if at % 64 == 2 => disk.set_bad_spot(Some((&path, at as u64))),
                    _ => disk.damage(&path, |bytes| bytes[at] ^= 0x10),
                }
                let case = format!("{path:?} at {at}");
                let mut model = model.clone();
                // The database has the cursors as of the last edit, or of a clean stop.
                if path.ends_with("progress.log") && !is_clean {
                    model.cursor -= 2;
                }
                // A second fault during the recovery.
                disk.fail(Faults { kind: Fault::Write, after: at as u32 % 14, count: u32::MAX });
                drop(open(&disk));
                disk.cut_power(&mut fastrand::Rng::with_seed(at as u64));
                let store = open(&disk).unwrap();
                assert!(store.cursor(0, "r").unwrap().1 >= model.cursor, "{case}");
                model.check(&store, &case);
                assert!(path.ends_with("progress.log") || !has_lost_progress(&store), "{case}");
            }
        }
    }
}

#[test]
fn a_database_that_is_ahead_is_not_overwritten_though_it_opens_late() {
    let (disk, mut model) = sample(true);
    disk.lose(Path::new("state/config.log"));
    disk.fail(Faults { kind: Fault::Full, after: 0, count: u32::MAX });
    let mut store = open(&disk).unwrap();
    assert_eq!(edits(&store), [1]);
    disk.mend();
    let mut edit = Transaction::default();
    edit.config("other", Some("other".into()));
    assert!(store.commit(edit).unwrap_err().to_string().contains("restart the agent"));
    model.save(&mut store);
    store.settle();
    let store = open(&disk).unwrap();
    assert_eq!((edits(&store), store.cursor(0, "r")), (model.confirmed, Some(("s", 7))));
}

#[test]
fn a_database_that_is_behind_does_not_stand_in_for_an_unreadable_copy() {
    let (disk, mut model) = sample(false);
    let mut store = open(&disk).unwrap();
    disk.lose(Path::new(stand_in::PATH));
    model.edit(&mut store);
    assert_eq!(model.confirmed.len(), 4);
    let earlier = sample(false).0.contents(Path::new(stand_in::PATH));
    (&disk as &dyn Disk).replace(Path::new(stand_in::PATH), &earlier).unwrap();
    disk.set_bad_spot(Some((Path::new("state/config.copy"), 0)));
    assert!(open(&disk).err().unwrap().to_string().contains("lacks the last edits"));
    disk.set_bad_spot(None);
    model.check(&open(&disk).unwrap(), "readable again");
    assert!(!disk.paths().iter().any(|path| path.to_str().unwrap().contains("sled.behind")));
}

#[test]
fn the_log_of_progress_stays_short_and_the_database_is_never_far_behind_it() {
    let (disk, mut model) = sample(false);
    let mut store = open(&disk).unwrap();
    let path = Path::new("state/progress.log");
    for _ in 0..2000 {
        model.save(&mut store);
        assert!(disk.contents(path).len() < 17_000);
    }
    disk.lose(path);
    let store = open(&disk).unwrap();
    assert!(has_lost_progress(&store));
    assert!((model.cursor - 400..model.cursor).contains(&store.cursor(0, "r").unwrap().1));
}

#[test]
fn with_both_copies_set_back_it_refuses_to_start_until_they_are_taken_away() {
    let [copy, log, sled] =
        ["state/config.copy", "state/config.log", stand_in::PATH].map(Path::new);
    for (lost, emptied) in [(log, sled), (copy, sled), (sled, log), (sled, copy)] {
        let (disk, _) = sample(true);
        disk.lose(lost);
        disk.damage(emptied, |bytes| bytes.truncate(8));
        for _ in 0..2 {
            assert!(open(&disk).err().unwrap().to_string().contains("no sound copy"), "{lost:?}");
        }
        for path in [copy, log, sled] {
            disk.lose(path);
        }
        for _ in 0..2 {
            assert!(edits(&open(&disk).unwrap()).is_empty());
        }
    }
}

#[test]
fn an_edit_that_only_the_log_had_is_not_lost_in_silence() {
    let (disk, mut model) = sample(true);
    let mut store = open(&disk).unwrap();
    model.edit(&mut store);
    disk.lose(Path::new(stand_in::PATH));
    model.edit(&mut store);
    disk.damage(Path::new("state/config.log"), |bytes| bytes.truncate(bytes.len() - 10));
    assert!(open(&disk).err().unwrap().to_string().contains("lacks the last edits"));
}

#[test]
fn a_log_of_progress_whose_end_is_wiped_out_does_not_pass_for_whole() {
    let (disk, _) = sample(false);
    disk.damage(Path::new("state/progress.log"), |bytes| *bytes.last_mut().unwrap() ^= 1);
    assert!(open(&disk).unwrap().progress_soundness() == Soundness::Torn);
}
