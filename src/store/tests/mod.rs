//! The store on a real disk, with sled. `faults` has it on the simulated one.

mod faults;
mod stand_in;

use std::fs;

use homeward_yang::time::Timestamp;

use super::*;

fn read_copy(directory: &Path) -> Option<Config> {
    match ConfigCopy::read(&SystemDisk, directory).unwrap() {
        Found::Sound(config) => Some(config),
        Found::Missing | Found::Damaged => None,
    }
}

fn has_lost_progress(store: &Store) -> bool {
    store.progress_soundness() == Soundness::Damaged
}

fn put(store: &mut Store, key: &str, xml: &str) -> anyhow::Result<()> {
    let mut transaction = Transaction::default();
    transaction.config(key, Some(xml.into()));
    transaction.cursor(1, "a/b", Some(("NETCONF", 7)));
    transaction.concluded(1, Some((Timestamp(-5), 9)));
    store.commit(transaction)
}

fn config(store: &Store) -> Vec<&str> {
    store.config().map(|xml| str::from_utf8(xml).unwrap()).collect()
}

/// A closed store with the entries `<a/>` and `<b/>`.
fn stored() -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    let mut store = Store::open(directory.path()).unwrap();
    put(&mut store, "a", "<a/>").unwrap();
    put(&mut store, "b", "<b/>").unwrap();
    directory
}

#[test]
fn what_was_committed_is_there_on_opening() {
    let directory = stored();
    let store = Store::open(directory.path()).unwrap();
    assert_eq!(
        (config(&store), store.concluded(1)),
        (vec!["<a/>", "<b/>"], Some((Timestamp(-5), 9)))
    );
    assert_eq!((store.cursor(1, "a/b"), store.cursor(1, "a")), (Some(("NETCONF", 7)), None));
    assert_eq!((store.head("NETCONF"), store.head("other")), (7, 0));
}

#[test]
fn any_damage_to_the_database_leaves_the_configuration_whole() {
    for seed in 0..24 {
        let directory = stored();
        let mut random = fastrand::Rng::with_seed(seed);
        let file = directory.path().join(if seed % 8 == 0 { "sled/conf" } else { "sled/db" });
        let mut bytes = fs::read(&file).unwrap();
        let used = bytes.iter().rposition(|byte| *byte != 0).unwrap();
        match seed % 3 {
            0 => random.fill(&mut bytes),
            1 => bytes.truncate(random.usize(..used)),
            _ => bytes[random.usize(..used)] ^= 0x40,
        }
        fs::write(&file, bytes).unwrap();
        let mut store = Store::open(directory.path()).unwrap();
        assert_eq!(
            (config(&store), store.concluded(1).is_some(), store.cursor(1, "a/b")),
            (vec!["<a/>", "<b/>"], true, Some(("NETCONF", 7))),
            "seed {seed}"
        );
        put(&mut store, "c", "<c/>").unwrap();
        drop(store);
        // The database alone must now have all of it.
        fs::remove_file(directory.path().join("config.copy")).unwrap();
        assert_eq!(
            config(&Store::open(directory.path()).unwrap()),
            ["<a/>", "<b/>", "<c/>"],
            "seed {seed}"
        );
    }
}

#[test]
fn a_damaged_or_older_copy_is_written_anew_from_the_database() {
    let directory = stored();
    let path = directory.path().join("config.copy");
    let older = fs::read(&path).unwrap();
    put(&mut Store::open(directory.path()).unwrap(), "c", "<c/>").unwrap();
    let current = fs::read(&path).unwrap();
    for bytes in [&older, &current[..current.len() - 1]] {
        fs::write(&path, bytes).unwrap();
        assert_eq!(config(&Store::open(directory.path()).unwrap()).len(), 3);
        assert_eq!(fs::read(&path).unwrap(), current);
    }
}

#[test]
fn with_both_damaged_it_refuses_to_start_empty() {
    let directory = stored();
    fs::write(directory.path().join("config.copy"), "noise").unwrap();
    fs::write(directory.path().join("sled/db"), "noise").unwrap();
    let error = Store::open(directory.path()).err().unwrap().to_string();
    assert!(error.contains("no sound copy"), "{error}");
}

#[test]
fn a_commit_that_fails_leaves_nothing() {
    let directory = stored();
    let mut store = Store::open(directory.path()).unwrap();
    let obstacle = directory.path().join("config.copy.new");
    fs::create_dir(&obstacle).unwrap();
    assert!(put(&mut store, "a", "<changed/>").is_err());
    fs::remove_dir(&obstacle).unwrap();
    put(&mut store, "c", "<c/>").unwrap();
    drop(store);
    assert_eq!(config(&Store::open(directory.path()).unwrap()), ["<a/>", "<b/>", "<c/>"]);
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let directory = stored();
    let path = directory.path().join("config.copy");
    let mut bytes = fs::read(&path).unwrap();
    bytes[11] = 2;
    let end = bytes.len() - 4;
    let checksum = crc32fast::hash(&bytes[..end]);
    bytes[end..].copy_from_slice(&checksum.to_be_bytes());
    fs::write(&path, &bytes).unwrap();
    let database = fs::read(directory.path().join("sled/db")).unwrap();
    assert!(Store::open(directory.path()).err().unwrap().to_string().contains("format version 2"));
    assert_eq!(
        (fs::read(&path).unwrap(), fs::read(directory.path().join("sled/db")).unwrap()),
        (bytes, database)
    );
}

#[test]
fn a_database_that_has_killed_the_agent_twice_is_set_aside() {
    let directory = stored();
    for (marks, is_set_aside) in [(1, false), (1, false), (2, true)] {
        for n in 1..=marks {
            fs::write(directory.path().join(format!("sled.opening-{n}")), "").unwrap()
        }
        let store = Store::open(directory.path()).unwrap();
        assert_eq!((config(&store).len(), store.cursor(1, "a/b").is_some()), (2, true));
        assert_eq!(directory.path().join("sled.damaged").exists(), is_set_aside);
    }
}

/// A closed store with one large entry, and after that `<0/>` to `<4/>`, of which `<1/>` has gone.
fn logged() -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    let mut store = Store::open(directory.path()).unwrap();
    put(&mut store, "z", &"z".repeat(20_000)).unwrap();
    let copy = fs::read(directory.path().join("config.copy")).unwrap();
    for n in 0..5 {
        put(&mut store, &n.to_string(), &format!("<{n}/>")).unwrap();
    }
    let mut removal = Transaction::default();
    removal.config("1", None);
    store.commit(removal).unwrap();
    assert_eq!(fs::read(directory.path().join("config.copy")).unwrap(), copy);
    directory
}

#[test]
fn a_large_copy_and_its_log_restore_every_edit() {
    let directory = logged();
    fs::remove_dir_all(directory.path().join("sled")).unwrap();
    let mut store = Store::open(directory.path()).unwrap();
    assert_eq!(config(&store)[..4], ["<0/>", "<2/>", "<3/>", "<4/>"]);
    for n in 0..300 {
        put(&mut store, "0", &format!("{n:0200}")).unwrap();
        let length = fs::metadata(directory.path().join("config.log")).map_or(0, |it| it.len());
        assert!(length < 21_000);
        assert_eq!(read_copy(directory.path()).as_ref(), Some(store.copy.config()));
    }
}

#[test]
fn a_torn_log_gives_an_earlier_generation_and_a_damaged_one_gives_none() {
    let directory = logged();
    let path = directory.path().join("config.log");
    let whole = fs::read(&path).unwrap();
    let read = |log: &[u8]| {
        fs::write(&path, log).unwrap();
        read_copy(directory.path())
    };
    for at in 0..whole.len() {
        let torn = read(&whole[..at]).unwrap();
        assert!(torn.generation < 7, "{at}");
        assert_eq!(torn.pairs.len() as u64, 1 + torn.generation, "{at}");
        let mut flipped = whole.clone();
        flipped[at] ^= 4;
        // Damage to the last entry cannot be told from a tear.
        assert_eq!(read(&flipped), Some(torn).filter(|torn| torn.generation == 6), "{at}");
    }
    let store = Store::open(directory.path()).unwrap();
    assert_eq!(read_copy(directory.path()).as_ref(), Some(store.copy.config()));
    assert_eq!(store.copy.config().generation, 7);
}

#[test]
fn cursors_outlive_the_loss_of_sleds_blobs() {
    let directory = tempfile::tempdir().unwrap();
    let mut store = Store::open(directory.path()).unwrap();
    put(&mut store, "z", &"z".repeat(40_000)).unwrap();
    let mut transaction = Transaction::default();
    transaction.cursor(1, "a/b", Some(("NETCONF", 1200)));
    store.commit(transaction).unwrap();
    drop(store);
    let blobs = Vec::from_iter(fs::read_dir(directory.path().join("sled/blobs")).unwrap());
    assert!(!blobs.is_empty());
    for blob in blobs {
        fs::write(blob.unwrap().path(), "").unwrap();
    }
    let store = Store::open(directory.path()).unwrap();
    assert_eq!((config(&store).len(), store.cursor(1, "a/b")), (1, Some(("NETCONF", 1200))));
    assert!(!has_lost_progress(&store));
}
