//! Whatever is damaged, a record has one identity, an identity has one record, and no loss is
//! hidden.

use super::*;

/// A record's epoch and number.
type Identity = (u64, u64);

/// Every record that has been accepted or read, as a collector would know it.
#[derive(Clone, Default)]
struct Witness {
    labels: BTreeMap<Identity, i64>,
    identities: BTreeMap<i64, Identity>,
}

impl Witness {
    fn see(&mut self, block: &Block, case: &str) {
        for Record { sequence, epoch, event } in block.records_from(block.first) {
            let identity = (epoch, sequence.0);
            let label = event.time.0;
            assert_eq!(*self.labels.entry(identity).or_insert(label), label, "{case}");
            assert_eq!(*self.identities.entry(label).or_insert(identity), identity, "{case}");
        }
    }

    /// Reads the whole journal. Returns how many numbers have no record.
    fn read(&mut self, writer: &Writer, case: &str) -> u64 {
        let Extent { oldest: mut next, head, .. } = writer.extent();
        let mut missing = next.0;
        while next < head {
            let (block, _) = writer.reader().read(next, head, &[]).unwrap();
            self.see(&block, case);
            missing += block.missing();
            next = block.end;
        }
        missing
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stop {
    Clean,
    CleanAndReboot,
    Kill,
    KillAndReboot,
    /// The mark has lost all that was not synced.
    PowerCut,
}

const ACCEPTED: i64 = 36;

/// A journal of two segments, whose writer has stopped.
fn stopped(stop: Stop) -> (SimulatedDisk, Witness) {
    let disk = SimulatedDisk::default();
    let mut witness = Witness::default();
    let mut writer = open_at(&disk, SMALL, 0, 0);
    let mut synced_mark = None;
    for first in (0..ACCEPTED).step_by(4) {
        witness.see(&append(&mut writer, first..first + 4).unwrap(), "writing");
        synced_mark.get_or_insert_with(|| disk.contents(Path::new(MARK)));
    }
    assert_eq!(segments(&disk).len(), 2);
    match stop {
        Stop::Clean | Stop::CleanAndReboot => writer.settle(),
        Stop::Kill | Stop::KillAndReboot => {}
        Stop::PowerCut => disk.damage(Path::new(MARK), |bytes| *bytes = synced_mark.unwrap()),
    }
    (disk, witness)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Damage {
    Flip,
    ZeroSome,
    ZeroRest,
    NoiseRest,
    Cut,
    Remove,
    /// The page that could not be read is readable again at the next start.
    Unreadable,
}

impl Damage {
    fn inflict(self, disk: &SimulatedDisk, path: &Path, at: usize) {
        let mut random = fastrand::Rng::with_seed(at as u64);
        match self {
            Self::Flip => disk.damage(path, |bytes| bytes[at] ^= 1 << (at % 8)),
            Self::ZeroSome => {
                disk.damage(path, |bytes| bytes[at..].iter_mut().take(300).for_each(|it| *it = 0))
            }
            Self::ZeroRest => disk.damage(path, |bytes| bytes[at..].fill(0)),
            Self::NoiseRest => disk.damage(path, |bytes| random.fill(&mut bytes[at..])),
            Self::Cut => disk.damage(path, |bytes| bytes.truncate(at)),
            Self::Remove => disk.lose(path),
            Self::Unreadable => disk.set_bad_spot(Some((path, at as u64))),
        }
    }
}

fn check(
    stop: Stop,
    looks_unwritten: bool,
    disk: &SimulatedDisk,
    mut witness: Witness,
    case: &str,
) {
    let boot = u8::from(!matches!(stop, Stop::Clean | Stop::Kill));
    let mut writer = open_at(disk, SMALL, boot, 0);
    let extent = writer.extent();
    let announced = witness.read(&writer, case);
    let lost = ACCEPTED as u64 - contents(&writer).len() as u64;
    match extent.uncounted {
        None if stop == Stop::PowerCut && looks_unwritten => {}
        None => assert_eq!(announced, lost, "{case}"),
        Some(Uncounted { bound, end }) => {
            assert!(matches!(stop, Stop::KillAndReboot | Stop::PowerCut), "{case}");
            assert_eq!((bound, end), (Bound::AtMost, extent.head), "{case}");
            assert!(announced >= lost && lost > 0, "{case}: {announced} for {lost}");
        }
    }
    witness.see(&append(&mut writer, 100..104).unwrap(), case);
    disk.set_bad_spot(None);
    let writer = open_at(disk, SMALL, boot, 0);
    witness.read(&writer, case);
    assert_eq!(writer.extent().uncounted, extent.uncounted, "{case}");
    assert!(labels(&writer).ends_with(&[100, 101, 102, 103]), "{case}");
}

#[test]
fn no_damage_to_any_byte_of_any_file_changes_an_identity_or_hides_a_loss() {
    use {Damage::*, Stop::*};
    for stop in [Clean, CleanAndReboot, Kill, KillAndReboot, PowerCut] {
        let (sample, witness) = stopped(stop);
        for path in sample.paths() {
            let whole = sample.contents(&path);
            let length = whole.len();
            // Every byte of the headers at either end, and some between.
            let last = length.saturating_sub(body(ACCEPTED - 1).len() + 38);
            let is_tried =
                |at: &usize| *at < 120 || (last..last + 36).contains(at) || at.is_multiple_of(97);
            for at in (0..length).filter(is_tried) {
                for damage in [Flip, ZeroSome, ZeroRest, NoiseRest, Cut, Remove, Unreadable] {
                    let every = match damage {
                        Flip => 1,
                        Remove | Unreadable => 97 * 8,
                        _ => 3,
                    };
                    if !at.is_multiple_of(every) {
                        continue;
                    }
                    let disk = sample.fork();
                    damage.inflict(&disk, &path, at);
                    // These leave what a power cut itself can, so after one they cannot be seen.
                    let is_boundary = at == segment::HEADER || whole[..at].ends_with(b"</e>");
                    let looks_unwritten = matches!(damage, Cut | Remove)
                        || (matches!(damage, ZeroSome | ZeroRest) && is_boundary);
                    let case = format!("{stop:?}, then {damage:?} at {at} of {path:?}");
                    check(stop, looks_unwritten, &disk, witness.clone(), &case);
                }
            }
        }
    }
}

#[test]
fn a_length_that_reached_the_disk_without_its_data_is_no_gap() {
    let (disk, _) = stopped(Stop::PowerCut);
    disk.damage(&segments(&disk)[1], |bytes| bytes.extend([0; 700]));
    let extent = open_at(&disk, SMALL, 1, 0).extent();
    assert_eq!((extent.head.0, extent.uncounted), (ACCEPTED as u64, None));
}

#[test]
fn with_the_mark_lost_too_the_count_is_given_as_the_bound_that_it_is() {
    for (damage, expected) in [
        (Damage::ZeroRest, Bound::AtMost),
        (Damage::Remove, Bound::AtLeast),
        (Damage::Cut, Bound::AtLeast),
    ] {
        let (disk, _) = stopped(Stop::Kill);
        damage.inflict(&disk, &segments(&disk)[1], 200);
        disk.lose(Path::new(MARK));
        let extent = open_at(&disk, SMALL, 0, 34).extent();
        assert_eq!(extent.bound_of_gap(Sequence(33)), Some(expected));
        assert_eq!(extent.bound_of_gap(extent.head), None);
        assert_eq!(extent.head >= Sequence(36), expected == Bound::AtMost);
        // A later loss of cursors must not turn the one kind of bound into the other.
        let files = Files::new(Arc::new(disk), Path::new("state"), "s");
        let saved = Saved { head: Sequence(0), has_lost_cursors: true };
        let size_limits = SizeLimits { cap: SMALL };
        let later = Writer::open(files, size_limits, BootId([0; 16]), saved, Timestamp(0)).unwrap();
        assert_eq!(later.extent().uncounted, extent.uncounted);
    }
}

#[test]
fn any_call_that_fails_during_recovery_costs_no_record_and_no_identity() {
    for stop in [Stop::Kill, Stop::PowerCut] {
        let (sample, witness) = stopped(stop);
        Damage::ZeroRest.inflict(&sample, &segments(&sample)[1], 500);
        let boot = u8::from(stop == Stop::PowerCut);
        let held = labels(&open_at(&sample.fork(), SMALL, boot, 0));
        for (kind, count) in Fault::ALL.into_iter().flat_map(|it| [1, 3, u32::MAX].map(|n| (it, n)))
        {
            for after in 0.. {
                let case = format!("{stop:?}, then {count} of {kind:?} after {after}");
                let disk = sample.fork();
                let mut witness = witness.clone();
                let mut expected = held.clone();
                disk.fail(Faults { kind, after, count });
                if let Ok(mut writer) = try_open(&disk, SMALL, boot, 0)
                    && let Ok(block) = append(&mut writer, 100..101)
                {
                    assert!(block.first.0 >= ACCEPTED as u64, "{case}");
                    witness.see(&block, &case);
                    expected.push(100);
                }
                if !disk.mend() {
                    break;
                }
                disk.cut_power(&mut fastrand::Rng::with_seed(after.into()));
                let mut writer = open_at(&disk, SMALL, 2, 0);
                assert!(labels(&writer).starts_with(&expected), "{case}");
                assert!(writer.extent().head.0 >= ACCEPTED as u64, "{case}");
                witness.see(&append(&mut writer, 200..203).unwrap(), &case);
                witness.read(&writer, &case);
            }
        }
    }
}

#[test]
fn a_refused_batch_that_stays_on_the_disk_does_not_share_its_identity_with_the_next() {
    let (disk, mut witness) = stopped(Stop::Kill);
    let mut writer = open_at(&disk, SMALL, 0, 0);
    append(&mut writer, 50..51).unwrap();
    // The write works; the sync and the taking back do not.
    disk.fail(Faults { kind: Fault::Write, after: 1, count: 2 });
    assert!(append(&mut writer, 100..110).is_err());
    witness.see(&append(&mut writer, 200..210).unwrap(), "accepted");
    disk.lose(segments(&disk).last().unwrap());
    let writer = open_at(&disk, SMALL, 0, 0);
    assert!(labels(&writer).iter().any(|label| (100..110).contains(label)));
    witness.read(&writer, "come back");
}

#[test]
fn a_record_of_version_2_keeps_its_identity_whichever_byte_of_a_header_is_damaged() {
    let directory =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/state-v2/journal/NETCONF");
    let sample = SimulatedDisk::default();
    let disk: &dyn homeward_system::file::Disk = &sample;
    for entry in std::fs::read_dir(directory).unwrap().map(Result::unwrap) {
        let path = Path::new("state/journal/s").join(entry.file_name());
        disk.replace(&path, &std::fs::read(entry.path()).unwrap()).unwrap();
    }
    let mut witness = Witness::default();
    witness.read(&open(&sample.fork()), "whole");
    // That release made the epoch of the header's boot and creation time.
    let header = sample.contents(&segments(&sample)[0]);
    let number = |at| u64::from_be_bytes(block::field(&header, at));
    assert!(
        witness.labels.keys().eq(&Vec::from_iter((0..60).map(|n| (number(16) ^ number(32), n))))
    );
    for (path, at) in segments(&sample).iter().flat_map(|path| (0..76).map(move |at| (path, at))) {
        for damage in [Damage::Flip, Damage::ZeroSome] {
            let disk = sample.fork();
            damage.inflict(&disk, path, at);
            assert!(witness.read(&open(&disk), &format!("{damage:?} at {at} of {path:?}")) < 5);
        }
    }
}
