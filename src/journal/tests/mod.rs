//! Appending, reading, the size cap and recovery of a journal, on the simulated disk.

mod damage;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use homeward_proto::record::block::Record;
use homeward_proto::record::{Batch, Block, Bound, Event, Extent, Sequence, Uncounted, block};
use homeward_system::file::simulated::{Fault, Faults, SimulatedDisk};
use homeward_yang::time::Timestamp;

use super::*;

const SMALL: u64 = 64 << 10;
const LARGE: u64 = 16 << 20;
const MARK: &str = "state/marks/s";

fn try_open(disk: &SimulatedDisk, cap: u64, boot: u8, head: u64) -> std::io::Result<Writer> {
    let files = Files::new(Arc::new(disk.clone()), Path::new("state"), "s");
    let saved = Saved { head: Sequence(head), has_lost_cursors: false };
    let now = Timestamp(1000 + i64::from(boot));
    Writer::open(files, SizeLimits { cap }, BootId([boot; 16]), saved, now)
}

fn open_at(disk: &SimulatedDisk, cap: u64, boot: u8, head: u64) -> Writer {
    try_open(disk, cap, boot, head).unwrap()
}

/// Oldest first.
fn segments(disk: &SimulatedDisk) -> Vec<PathBuf> {
    disk.paths().into_iter().filter(|path| path.extension().is_some()).collect()
}

fn open(disk: &SimulatedDisk) -> Writer {
    open_at(disk, LARGE, 0, 0)
}

fn body(label: i64) -> String {
    format!("<e>{label}{}</e>", "x".repeat((label * 37 % 200) as usize))
}

/// Appends events whose time is their label.
fn append(writer: &mut Writer, labels: std::ops::Range<i64>) -> std::io::Result<Block> {
    let mut batch = Batch::default();
    for label in labels {
        batch.push(Event {
            json: b"",
            time: Timestamp(label),
            time_text: b"then",
            body: body(label).as_bytes(),
        });
    }
    writer.append(batch, Timestamp(5000))
}

/// Each sequence number that can be read, with its label.
fn contents(writer: &Writer) -> BTreeMap<u64, i64> {
    let Extent { oldest: mut next, head, .. } = writer.extent();
    let mut found = BTreeMap::new();
    let mut bookmark = None;
    while next < head {
        let (block, mark) = writer.reader().read(next, head, bookmark.as_slice()).unwrap();
        assert!(block.covers(next));
        for Record { sequence, event, .. } in block.records_from(next) {
            assert_eq!(
                (event.time_text, event.body),
                (&b"then"[..], body(event.time.0).as_bytes())
            );
            assert!(found.insert(sequence.0, event.time.0).is_none());
        }
        next = block.end;
        bookmark = mark;
    }
    found
}

fn labels(writer: &Writer) -> Vec<i64> {
    contents(writer).into_values().collect()
}

#[test]
fn a_read_can_start_at_any_record() {
    let mut writer = open_at(&SimulatedDisk::default(), 1 << 20, 0, 0);
    for n in 0..20 {
        drop(append(&mut writer, n * 100..n * 100 + 100).unwrap());
    }
    assert_eq!(labels(&writer), Vec::from_iter(0..2000));
    for from in (0..2000).step_by(7) {
        let (block, _) = writer.reader().read(Sequence(from), Sequence(2000), &[]).unwrap();
        assert_eq!(block.records_from(Sequence(from)).next().unwrap().event.time.0, from as i64);
    }
}

#[test]
fn the_files_stay_under_the_cap_and_the_aged_time_is_kept() {
    let disk = SimulatedDisk::default();
    let mut writer = open_at(&disk, SMALL, 0, 0);
    assert_eq!(writer.extent().aged, None);
    for n in 0..400 {
        append(&mut writer, n * 5..n * 5 + 5).unwrap();
        let used: usize = segments(&disk).iter().map(|path| disk.contents(path).len()).sum();
        assert_eq!(writer.extent().bytes, used as u64);
        assert!(used as u64 <= SMALL);
    }
    let extent = writer.extent();
    assert!(extent.bytes > SMALL * 3 / 4);
    assert_eq!(extent.aged_time(Timestamp(9000)), Some(Timestamp(extent.oldest.0 as i64 - 1)));
    assert_eq!(open_at(&disk, SMALL, 0, 0).extent(), extent);
}

#[test]
fn a_seek_passes_only_earlier_records_whatever_their_order_and_whatever_is_missing() {
    for seed in 0..40 {
        let disk = SimulatedDisk::default();
        let mut random = fastrand::Rng::with_seed(seed);
        let mut writer = open_at(&disk, SMALL, 0, 0);
        for n in 0..60 {
            let start = if random.u8(..40) == 0 { random.i64(0..600) } else { n * 5 };
            append(&mut writer, start..start + 5).unwrap();
            if random.u8(..10) == 0 {
                writer = open_at(&disk, SMALL, random.u8(..2), 0);
            }
        }
        let names = segments(&disk);
        disk.lose(&names[random.usize(1..names.len())]);
        let writer = open_at(&disk, SMALL, 0, 0);
        for time in (0..700).step_by(9) {
            let found = writer.reader().seek(Timestamp(time));
            assert!(contents(&writer).range(..found.0).all(|(_, label)| *label < time), "{seed}");
        }
    }
}

#[test]
fn a_seek_leaves_at_most_a_segment_to_read() {
    let disk = SimulatedDisk::default();
    let mut writer = open_at(&disk, SMALL, 0, 0);
    for n in 0..60 {
        drop(append(&mut writer, n * 5..n * 5 + 5).unwrap());
    }
    for reader in [writer.reader(), open_at(&disk, SMALL, 1, 0).reader()] {
        for time in 0..300 {
            assert!((time as u64).abs_diff(reader.seek(Timestamp(time)).0) < 40, "{time}");
        }
    }
}

#[test]
fn a_restart_keeps_the_boot_mark_and_a_reboot_moves_it() {
    let disk = SimulatedDisk::default();
    append(&mut open(&disk), 0..3).unwrap();
    assert_eq!(open(&disk).extent().boot_start, Sequence(0));
    assert_eq!(open_at(&disk, LARGE, 1, 0).extent().boot_start, Sequence(3));
    append(&mut open_at(&disk, LARGE, 1, 0), 3..5).unwrap();
    let extent = open_at(&disk, LARGE, 1, 0).extent();
    assert_eq!(
        (extent.boot_start, extent.head, extent.created),
        (Sequence(3), Sequence(5), Timestamp(1000))
    );
}

#[test]
fn a_tail_torn_anywhere_is_cut_off_without_a_gap() {
    for (cut, boot) in (1..body(2).len() + 38).flat_map(|cut| [(cut, 0), (cut, 1)]) {
        let disk = SimulatedDisk::default();
        let mut writer = open(&disk);
        append(&mut writer, 0..2).unwrap();
        // A write that is torn has not moved the mark.
        let mark = disk.contents(Path::new(MARK));
        append(&mut writer, 2..3).unwrap();
        disk.damage(Path::new(MARK), |bytes| *bytes = mark);
        disk.damage(&segments(&disk)[0], |bytes| bytes.truncate(bytes.len() - cut));
        let mut writer = open_at(&disk, LARGE, boot, 0);
        append(&mut writer, 7..8).unwrap();
        assert_eq!(contents(&writer), BTreeMap::from([(0, 0), (1, 1), (2, 7)]), "cut {cut}");
    }
}

#[test]
fn any_flipped_byte_costs_at_most_its_record_and_leaves_a_gap() {
    let sample = || {
        let disk = SimulatedDisk::default();
        append(&mut open(&disk), 0..4).unwrap();
        disk
    };
    let path = segments(&sample()).remove(0);
    let length = sample().contents(&path).len();
    for at in 0..length {
        let disk = sample();
        disk.damage(&path, |bytes| bytes[at] ^= 0x10);
        append(&mut open(&disk), 4..5).unwrap();
        let found = contents(&open(&disk));
        assert_eq!(found.len(), if at < segment::HEADER { 5 } else { 4 }, "byte {at}");
        assert!(found.iter().all(|(sequence, label)| *sequence as i64 == *label), "byte {at}");
    }
}

#[test]
fn an_unreadable_page_costs_only_its_records() {
    let disk = SimulatedDisk::default();
    let mut writer = open(&disk);
    append(&mut writer, 0..1000).unwrap();
    disk.set_bad_spot(Some((&segments(&disk)[0], 50_000)));
    assert!((960..1000).contains(&labels(&writer).len()));
}

#[test]
fn numbers_that_the_store_has_seen_are_not_used_again() {
    let disk = SimulatedDisk::default();
    append(&mut open(&disk), 0..5).unwrap();
    disk.damage(&segments(&disk)[0], |bytes| bytes.truncate(segment::HEADER + 50));
    disk.lose(Path::new(MARK));
    let mut writer = open_at(&disk, LARGE, 0, 5);
    append(&mut writer, 5..6).unwrap();
    assert_eq!(contents(&open(&disk)), BTreeMap::from([(0, 0), (6, 5)]));

    for path in disk.paths() {
        disk.lose(&path);
    }
    assert_eq!(append(&mut open_at(&disk, LARGE, 0, 7), 6..7).unwrap().first, Sequence(8));
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let disk = SimulatedDisk::default();
    append(&mut open(&disk), 0..3).unwrap();
    let mut bytes = disk.contents(&segments(&disk)[0]);
    bytes[11] = 4;
    let checksum = crc32fast::hash(&bytes[..12]);
    bytes[12..16].copy_from_slice(&checksum.to_be_bytes());
    bytes.extend(b"what looks like a torn tail");
    disk.damage(&segments(&disk)[0], |stored| stored.clone_from(&bytes));
    assert!(try_open(&disk, LARGE, 0, 0).err().unwrap().to_string().contains("format version 4"));
    assert_eq!(disk.contents(&segments(&disk)[0]), bytes);
}

#[test]
fn a_refused_batch_leaves_nothing_and_the_next_is_taken() {
    let runs = (0..20).flat_map(|after| (1..5).map(move |count| (after, count)));
    for ((after, count), kind) in runs.flat_map(|run| Fault::ALL.map(|kind| (run, kind))) {
        let disk = SimulatedDisk::default();
        let mut writer = open_at(&disk, SMALL, 0, 0);
        disk.fail(Faults { kind, after, count });
        let accepted = (0..12).filter(|n| append(&mut writer, n * 10..n * 10 + 10).is_ok());
        let accepted: Vec<_> = accepted.flat_map(|n| n * 10..n * 10 + 10).collect();
        assert!(disk.mend() && accepted.ends_with(&[119]));
        assert_eq!(labels(&writer), accepted);
        assert_eq!(labels(&open_at(&disk, SMALL, 0, 0)), accepted);
    }
}

#[test]
fn power_cuts_and_faults_keep_every_accepted_record_under_its_own_number() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let disk = SimulatedDisk::default();
        let mut visible = BTreeMap::new();
        let mut label = 0;
        let mut boot = 0;
        for _ in 0..8 {
            let mut writer = open_at(&disk, SMALL, boot, 0);
            let found = contents(&writer);
            let held = visible.range(writer.extent().oldest.0..);
            // Segments that had aged out can come back, with a hole after them.
            let aged = |sequence: &u64| *sequence + 250 < writer.extent().head.0;
            for (sequence, label) in held.filter(|(sequence, _)| !aged(sequence)) {
                assert_eq!(found.get(sequence), Some(label), "seed {seed}");
            }
            // Each file counts as a block of the disk, however little is in it.
            let oldest = writer.extent().oldest.0;
            let is_full = segments(&disk).len() >= 14;
            assert!(aged(&oldest) || is_full || oldest == 0 || visible.is_empty(), "seed {seed}");
            assert_eq!(BTreeSet::from_iter(found.values()).len(), found.len(), "seed {seed}");
            visible.extend(found);

            let count = if random.bool() { u32::MAX } else { random.u32(1..4) };
            disk.fail(Faults {
                kind: Fault::ALL[random.usize(..3)],
                after: random.u32(..80),
                count,
            });
            for _ in 0..random.u32(1..25) {
                let labels = label..label + random.i64(1..8);
                label = labels.end;
                if let Ok(block) = append(&mut writer, labels.clone()) {
                    for (sequence, label) in (block.first.0..).zip(labels) {
                        assert_eq!(visible.insert(sequence, label), None, "seed {seed}");
                    }
                }
            }
            disk.mend();
            if random.bool() {
                disk.cut_power(&mut random);
                boot += 1;
            }
        }
    }
}

#[test]
fn a_record_keeps_its_stored_form_and_that_of_version_1_is_read() {
    let event = Event { time: Timestamp(2), time_text: b"T", body: b"<a/>", json: b"\"m:a\":{}" };
    let mut batch = Batch::default();
    batch.push(event);
    let block = batch.seal(Sequence(7), 9);
    let numbers = b"\0\0\0\0\0\0\0\x07\0\0\0\0\0\0\0\x02";
    let content = b"T<a/>\0\"m:a\":{}";
    let current = [b"\0\0\0\x30", &numbers[..], b"\x03\x01\0\0\0\0\0\0\0\x09", content].concat();
    assert_eq!(block.bytes()[4..], current);
    let expected = Record { sequence: Sequence(7), epoch: 9, event };
    assert_eq!(block.records_from(Sequence(7)).next(), Some(expected));
    let first = [b"sum.\0\0\0\x28", &numbers[..], b"\x01\x01", content].concat();
    assert_eq!(block::decode(&first, 9), expected);
}

#[test]
fn a_time_far_in_the_future_does_not_hide_a_producer_whose_clock_is_a_little_ahead() {
    let mut writer = open_at(&SimulatedDisk::default(), SMALL, 0, 0);
    append(&mut writer, 1 << 40..(1 << 40) + 1).unwrap();
    for _ in 0..2000 {
        append(&mut writer, 7000..7001).unwrap();
    }
    assert_eq!(writer.extent().aged_time(Timestamp(9000)), Some(Timestamp(7000)));
}

#[test]
fn no_record_that_has_aged_out_is_later_than_the_aged_time() {
    const NOW: Timestamp = Timestamp(9000);
    for seed in 0..60 {
        let disk = SimulatedDisk::default();
        let mut random = fastrand::Rng::with_seed(seed);
        let mut writer = open_at(&disk, SMALL, 0, 0);
        let mut times = Vec::new();
        for n in 0..700 {
            let time = match random.u8(..10) {
                0 => 0,
                1 if seed % 2 == 1 => 1 << 40,
                _ => n + random.i64(0..20),
            };
            append(&mut writer, time..time + 1).unwrap();
            times.push(Timestamp(time));
            if seed % 2 == 0 && random.u8(..50) == 0 {
                writer = open_at(&disk, SMALL, random.u8(..2), 0);
            }
        }
        if seed % 6 == 0 {
            disk.damage(&segments(&disk)[0], |bytes| bytes[30] ^= 1);
            writer = open_at(&disk, SMALL, 0, 0);
        }
        let extent = writer.extent();
        let latest = *times[..extent.oldest.0 as usize].iter().max().unwrap();
        let aged = extent.aged_time(NOW).unwrap();
        match seed % 6 {
            0 => assert!((latest..NOW).contains(&aged), "seed {seed}"),
            2 | 4 => assert_eq!(aged, latest, "seed {seed}"),
            // Some are stamped in the future, so the time of storing stands in.
            _ => assert_eq!(aged, Timestamp(5000), "seed {seed}"),
        }
    }
}

#[test]
fn a_crash_at_every_operation_leaves_every_accepted_record_and_nothing_invented() {
    // It starts segments, fills them, and deletes some.
    let batches = || (0..90).map(|n| n * 6..n * 6 + 6);
    for (working, seed) in (0..).flat_map(|working| (0..4).map(move |seed| (working, seed))) {
        let disk = SimulatedDisk::default();
        let mut writer = open_at(&disk, SMALL, 0, 0);
        disk.fail(Faults { kind: Fault::Write, after: working, count: u32::MAX });
        let last = batches().map_while(|labels| append(&mut writer, labels).ok()).last();
        let held = writer.extent().oldest.0;
        let accepted = last.map_or(0, |block| block.end.0);
        let is_through = !disk.mend();
        // The first is a crash of the process alone.
        if seed > 0 {
            disk.cut_power(&mut fastrand::Rng::with_seed(u64::from(working) * 4 + seed));
        }
        let mut writer = open_at(&disk, SMALL, seed as u8, 0);
        let found = contents(&writer);
        let at = format!("operation {working}, seed {seed}");
        assert!(found.iter().all(|(sequence, label)| *sequence as i64 == *label), "{at}");
        assert!(found.keys().all(|sequence| *sequence < accepted + 6), "{at}");
        // A new segment, or the batch that was in hand, may push out the oldest.
        let kept = held.max(writer.extent().oldest.0);
        assert!(kept <= held + 60 && (kept..accepted).all(|it| found.contains_key(&it)), "{at}");
        assert!(append(&mut writer, 999..1000).unwrap().first.0 >= accepted, "{at}");
        if is_through {
            return assert!(held > 0 && accepted == 540, "{at}");
        }
    }
}
