//! The file sink, on the simulated disk and on a real one.
//!
//! As a device does, the tests send each record until it has been acknowledged.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use homeward_system::file::simulated::{Fault, Faults, SimulatedDisk};

use super::FileSink;
use super::open_file::{Batch, BatchLine, RecordKey};
use super::seen::Seen;

const OUTPUT: &str = "log/out";

fn line(id: u32) -> String {
    format!("{{\"device\":\"r1\",\"domain\":\"d\",\"id\":{id},\"xml\":\"<e{id}/>\"}}\n")
}

fn open(disk: &SimulatedDisk) -> anyhow::Result<FileSink> {
    FileSink::open_on(Arc::new(disk.clone()), Path::new(OUTPUT))
}

fn store(output: &FileSink, ids: Range<u32>) -> anyhow::Result<()> {
    let mut batch = Batch::default();
    for number in ids {
        batch.text.extend(line(number).bytes());
        let key = Some(RecordKey { device: "r1", domain: "d", number });
        batch.lines.push(BatchLine { end: batch.text.len(), key });
    }
    output.store_batch(&batch)
}

/// How often the output has the record's line, whole.
fn count(disk: &SimulatedDisk, id: u32) -> usize {
    let text = disk.contents(Path::new(OUTPUT));
    text.split_inclusive(|byte| *byte == b'\n').filter(|it| *it == line(id).as_bytes()).count()
}

/// One run of the collector, until something fails. Moves `next` past what was acknowledged.
fn run(disk: &SimulatedDisk, next: &mut u32, end: u32) {
    let Ok(output) = open(disk) else { return };
    while *next < end {
        // The device's saved cursor lags behind.
        if store(&output, next.saturating_sub(2)..*next + 3).is_err() {
            assert!(store(&output, 0..1).is_err());
            return;
        }
        *next += 3;
        if *next == 6 && output.reopen().is_err() {
            return;
        }
    }
}

#[test]
fn whichever_calls_fail_and_whenever_the_power_goes_each_record_is_stored_once() {
    for kind in Fault::ALL {
        'calls: for after in 0.. {
            for seed in 0..24 {
                let disk = SimulatedDisk::default();
                let mut random = fastrand::Rng::with_seed(u64::from(after) * 100 + seed);
                let mut next = 0;
                disk.fail(Faults { kind, after, count: [1, 2, u32::MAX][seed as usize % 3] });
                run(&disk, &mut next, 12);
                if !disk.mend() {
                    assert!(after > 20 && next == 12);
                    break 'calls;
                }
                // A second fault comes during recovery, or soon after it.
                for end in [15, 18] {
                    if random.bool() {
                        disk.cut_power(&mut random);
                    }
                    disk.fail(Faults { kind, after: random.u32(..30), count: u32::MAX });
                    run(&disk, &mut next, end);
                    disk.mend();
                }
                run(&disk, &mut next, 21);
                disk.cut_power(&mut random);
                let counts = Vec::from_iter((0..21).map(|id| count(&disk, id)));
                assert_eq!(counts, [1; 21], "{kind:?} after {after}, seed {seed}");
            }
        }
    }
}

#[test]
fn no_damage_to_any_file_makes_it_drop_a_new_record() {
    let sample = SimulatedDisk::default();
    store(&open(&sample).unwrap(), 0..3).unwrap();
    store(&open(&sample).unwrap(), 3..6).unwrap();
    assert_eq!(sample.paths().len(), 3);
    for path in sample.paths() {
        // Most of the summary is one empty page.
        let length = sample.contents(&path).len();
        for at in
            (0..length).filter(|at| !(200..length.saturating_sub(80)).contains(at) || length < 400)
        {
            for damage in 0..5 {
                let disk = sample.fork();
                disk.damage(&path, |bytes| match damage {
                    0 => bytes.truncate(at),
                    1 => {
                        for byte in bytes[at..].iter_mut().take(40) {
                            *byte = 0;
                        }
                    }
                    bit => bytes[at] ^= 1 << (bit - 1),
                });
                let output = open(&disk).unwrap();
                store(&output, 6..40).unwrap();
                for id in 6..40 {
                    assert_eq!(count(&disk, id), 1, "{path:?} at {at}, damage {damage}, id {id}");
                }
            }
        }
    }
}

#[test]
fn a_file_that_another_program_empties_is_read_from_its_start_after_a_crash() {
    let disk = SimulatedDisk::default();
    store(&open(&disk).unwrap(), 0..3).unwrap();
    let output = open(&disk).unwrap();
    disk.damage(Path::new(OUTPUT), Vec::clear);
    store(&output, 3..9).unwrap();
    store(&open(&disk).unwrap(), 0..10).unwrap();
    assert_eq!(Vec::from_iter((0..10).map(|id| count(&disk, id))), [0, 0, 0, 1, 1, 1, 1, 1, 1, 1]);
}

#[test]
fn a_record_is_new_once_for_each_device_and_domain() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut seen = Seen::default();
    let mut model = std::collections::BTreeSet::new();
    for round in 0..20_000 {
        let key = (
            ["a", "b"][random.usize(..2)],
            ["x", "y"][random.usize(..2)],
            random.u32(..9000).wrapping_sub(4500),
        );
        assert_eq!(seen.insert(key.0, key.1, key.2), model.insert(key));
        if round % 5000 == 0 {
            seen = serde_json::from_str(&serde_json::to_string(&seen).unwrap()).unwrap();
        }
    }
}

#[test]
fn past_its_bound_it_forgets_the_oldest_and_drops_nothing_new() {
    let mut seen = Seen::default();
    assert!((0..2000).all(|page| seen.insert("a", "x", page * 4096)));
    assert!(!seen.insert("a", "x", 1999 * 4096) && seen.insert("a", "x", 0));
}

fn stored(path: &std::path::Path) -> Vec<u64> {
    let id =
        |line| serde_json::from_str::<serde_json::Value>(line).unwrap()["id"].as_u64().unwrap();
    fs::read_to_string(path).unwrap().lines().map(id).collect()
}

#[test]
fn a_file_that_is_cut_at_any_byte_ends_up_with_each_record_once() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("out");
    store(&FileSink::open(&path).unwrap(), 0..3).unwrap();
    let whole = fs::read(&path).unwrap();
    for length in 0..=whole.len() {
        fs::remove_file(directory.path().join("out.seen")).unwrap();
        fs::write(&path, &whole[..length]).unwrap();
        store(&FileSink::open(&path).unwrap(), 0..4).unwrap();
        assert_eq!(stored(&path), [0, 1, 2, 3], "{length}");
    }
}

#[test]
fn the_summary_of_version_1_is_read_and_a_newer_one_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("out");
    let summary = directory.path().join("out.seen");
    let sample = include_str!("../../../../../tests/data/collector-v1.seen");
    fs::write(&summary, sample).unwrap();
    store(&FileSink::open(&path).unwrap(), 0..5).unwrap();
    assert_eq!(stored(&path), [3, 4]);
    let newer = sample.replace("\"version\":1", "\"version\":2");
    fs::write(&summary, &newer).unwrap();
    assert!(format!("{:#}", FileSink::open(&path).err().unwrap()).contains("run a newer release"));
    assert_eq!(fs::read_to_string(&summary).unwrap(), newer);
}

#[test]
fn a_file_that_was_renamed_with_no_word_to_the_collector_is_still_known() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("out");
    store(&FileSink::open(&path).unwrap(), 0..3).unwrap();
    fs::rename(&path, directory.path().join("out.1")).unwrap();
    store(&FileSink::open(&path).unwrap(), 0..4).unwrap();
    assert_eq!(stored(&path), [3]);
}

#[test]
fn a_file_of_somebody_elses_is_not_cut() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("notes");
    fs::write(&path, "one\ntwo").unwrap();
    assert!(FileSink::open(&path).is_err());
    assert_eq!(fs::read_to_string(&path).unwrap(), "one\ntwo");
}
