//! The output on the simulated disk. A device sends each record until it has been acknowledged.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use homeward_system::file::simulated::{Fault, Faults, SimulatedDisk};

use super::file::OutputFile;
use crate::cli::receive::collector::Lines;

const OUTPUT: &str = "log/out";

fn line(id: u32) -> String {
    format!("{{\"device\":\"r1\",\"domain\":\"d\",\"id\":{id},\"xml\":\"<e{id}/>\"}}\n")
}

fn open(disk: &SimulatedDisk) -> anyhow::Result<OutputFile> {
    OutputFile::open(Arc::new(disk.clone()), Path::new(OUTPUT))
}

fn store(output: &OutputFile, ids: Range<u32>) -> anyhow::Result<()> {
    let mut lines = Lines::default();
    for id in ids {
        lines.text.extend(line(id).bytes());
        lines.ends.push((lines.text.len(), Some(("d".into(), id))));
    }
    output.store("r1", &lines)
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
