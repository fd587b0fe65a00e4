//! The fuzz target for recovery. The input is a script, in steps of four bytes, that writes a
//! journal, damages its files and opens it again; few inputs would pass the checksums as files.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use homeward_proto::record::{Batch, Event, Extent, Sequence, block};
use homeward_system::file::simulated::SimulatedDisk;
use homeward_yang::time::Timestamp;

use super::{BootId, Files, Saved, SizeLimits, Writer};

/// Where a record was stored, and as what.
struct Stored {
    segment: PathBuf,
    offset: usize,
    bytes: Vec<u8>,
}

#[derive(Default)]
struct Script {
    disk: SimulatedDisk,
    /// `None` from damage until the next opening.
    writer: Option<Writer>,
    boot: u8,
    /// The head that the store has seen, if the script has had it look.
    saved_head: Sequence,
    /// The head after the last append.
    accepted: Sequence,
    written: BTreeMap<Sequence, Stored>,
    count: i64,
    /// Bytes that no writer wrote have been given a checksum, so they may pass for a record.
    is_forged: bool,
}

pub(crate) fn recovery(input: &[u8]) {
    let mut script = Script::default();
    for &[kind, a, b, c] in input.as_chunks().0.iter().take(48) {
        match kind % 11 {
            0..=2 => script.append(a % 8 + 1, usize::from(b) * usize::from(c % 8)),
            3 => (script.writer, script.boot) = (None, script.boot ^ (a % 2)),
            4 => script.saved_head = script.writer().extent().head,
            damage => script.damage(damage, kind / 11, u16::from_be_bytes([a, b]).into(), c),
        }
    }
    script.append(1, 0);
    script.writer = None;
    script.writer();
}

impl Script {
    fn files(&self) -> Files {
        Files::new(Arc::new(self.disk.clone()), Path::new("state"), "s")
    }

    fn writer(&mut self) -> &mut Writer {
        let writer = self.writer.take().unwrap_or_else(|| self.open());
        self.writer.insert(writer)
    }

    fn open(&mut self) -> Writer {
        let boot = BootId([self.boot; 16]);
        let saved = Saved { head: self.saved_head, has_lost_cursors: false };
        let whole = Vec::from_iter(self.written.keys().copied().filter(|it| self.is_whole(*it)));
        let size_limits = SizeLimits { cap: 64 << 10 };
        let writer = Writer::open(self.files(), size_limits, boot, saved, Timestamp(0)).unwrap();
        let found = read_all(&writer);
        let extent = writer.extent();
        assert!(extent.head >= self.saved_head && extent.boot_start <= extent.head, "{extent:?}");
        if !self.is_forged {
            assert!(extent.head >= self.accepted, "a loss is hidden: {extent:?}");
            for (sequence, bytes) in &found {
                assert_eq!(Some(bytes), self.written.get(sequence).map(|it| &it.bytes), "invented");
            }
            for sequence in whole.iter().filter(|sequence| **sequence >= extent.oldest) {
                assert!(found.contains_key(sequence), "{sequence:?} is whole, and lost");
            }
        }
        self.written.retain(|sequence, _| *sequence < extent.head);
        writer
    }

    fn is_whole(&self, sequence: Sequence) -> bool {
        let Stored { segment, offset, bytes } = &self.written[&sequence];
        self.disk.paths().contains(segment)
            && self.disk.contents(segment).get(*offset..).is_some_and(|it| it.starts_with(bytes))
    }

    fn append(&mut self, records: u8, length: usize) {
        let mut batch = Batch::default();
        let body = vec![b'x'; length];
        for _ in 0..records {
            self.count += 1;
            let time = Timestamp(self.count);
            batch.push(Event { time, time_text: b"then", body: &body, json: b"" });
        }
        let block = self.writer().append(batch, Timestamp(0)).unwrap();
        self.accepted = block.end;
        let segment = self.files().path(self.writer().span().unwrap().1);
        let start = self.disk.contents(&segment).len() - block.bytes().len();
        let length = block.bytes().len() / usize::from(records);
        for (index, bytes) in block.bytes().chunks(length).enumerate() {
            let stored = Stored {
                segment: segment.clone(),
                offset: start + index * length,
                bytes: bytes.into(),
            };
            self.written.insert(block.first.plus(index as u64), stored);
        }
    }

    /// `age` counts segments from the newest, and `back` bytes from the end.
    fn damage(&mut self, kind: u8, age: u8, back: usize, value: u8) {
        self.writer = None;
        let names = self.files().list().unwrap();
        let age = usize::from(age) % names.len().max(1);
        let Some(&name) = names.iter().nth_back(age) else { return };
        let path = self.files().path(name);
        let mut bytes = self.disk.contents(&path);
        let at = bytes.len() - back % (bytes.len() + 1);
        match kind {
            5 => {
                for byte in bytes.iter_mut().skip(at).take(1) {
                    *byte ^= value;
                }
            }
            6 => {
                for it in bytes.iter_mut().skip(at).take(8 * usize::from(value)) {
                    *it = 0;
                }
            }
            7 => bytes.truncate(at),
            8 => bytes.resize(bytes.len() + back % 300, value),
            9 => return self.disk.lose(&path),
            _ => {
                let mut forged = [value; block::HEADER + 4];
                let sequence = name.0.wrapping_add((back as u64) << (value % 64));
                forged[4..8].copy_from_slice(&(block::HEADER as u32 + 4).to_be_bytes());
                forged[8..16].copy_from_slice(&sequence.to_be_bytes());
                forged[25] = value % 8;
                let checksum = crc32fast::hash(&forged[4..]);
                forged[..4].copy_from_slice(&checksum.to_be_bytes());
                bytes.extend(forged);
                self.is_forged = true;
            }
        }
        self.disk.damage(&path, |stored| *stored = bytes);
    }
}

/// Each record that can be read, as it is stored.
fn read_all(writer: &Writer) -> BTreeMap<Sequence, Vec<u8>> {
    let Extent { oldest: mut next, head, .. } = writer.extent();
    let mut found = BTreeMap::new();
    let mut bookmark = None;
    while next < head {
        let (block, mark) = writer.reader().read(next, head, bookmark.as_slice()).unwrap();
        assert!(block.covers(next) && block.missing() <= head.since(next));
        for record in block.records_from(next) {
            let mut alone = Batch::default();
            alone.push(record.event);
            assert!(block.covers(record.sequence));
            assert_eq!(
                found.insert(
                    record.sequence,
                    alone.seal(record.sequence, record.epoch).bytes().to_vec()
                ),
                None
            );
        }
        next = block.end;
        bookmark = mark;
    }
    found
}
