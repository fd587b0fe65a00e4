//! The fuzz target for recovery. The input is a script, in steps of four bytes, that writes a
//! journal, damages its files and opens it again; few inputs would pass the checksums as files.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::simulated::SimulatedDisk;
use super::{Batch, BootId, Event, Extent, Geometry, Sequence, Writer, record};
use crate::base::time::Timestamp;

/// Where a record was stored, and as what.
struct Stored {
    segment: Sequence,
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
    witnessed: Sequence,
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
            4 => script.witnessed = script.writer().extent().head,
            damage => script.damage(damage, kind / 11, u16::from_be_bytes([a, b]).into(), c),
        }
    }
    script.append(1, 0);
    script.writer = None;
    script.writer();
}

impl Script {
    fn writer(&mut self) -> &mut Writer {
        let writer = self.writer.take().unwrap_or_else(|| self.open());
        self.writer.insert(writer)
    }

    fn open(&mut self) -> Writer {
        let (disk, boot) = (Arc::new(self.disk.clone()), BootId([self.boot; 16]));
        let whole = Vec::from_iter(self.written.keys().copied().filter(|it| self.is_whole(*it)));
        let geometry = Geometry { cap: 64 << 10 };
        let writer = Writer::open(disk, geometry, boot, self.witnessed, Timestamp(0)).unwrap();
        let (found, extent) = (read_all(&writer), writer.extent());
        assert!(extent.head >= self.witnessed && extent.boot_start <= extent.head, "{extent:?}");
        if !self.is_forged {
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
        let (Stored { segment, offset, bytes }, state) =
            (&self.written[&sequence], self.disk.state());
        let file = state.names.get(segment).map(|file| &state.files[*file].cached);
        file.and_then(|file| file.get(*offset..)).is_some_and(|rest| rest.starts_with(bytes))
    }

    fn append(&mut self, records: u8, length: usize) {
        let (mut batch, body) = (Batch::default(), vec![b'x'; length]);
        for _ in 0..records {
            self.count += 1;
            let time = Timestamp(self.count);
            batch.push(Event { time, time_text: b"then", body: &body, json: b"" });
        }
        let block = self.writer().append(batch).unwrap();
        let (segment, state) = (self.writer().span().unwrap().1, self.disk.state());
        let start = state.files[state.names[&segment]].cached.len() - block.bytes.len();
        let length = block.bytes.len() / usize::from(records);
        for (index, bytes) in block.bytes.chunks(length).enumerate() {
            let stored = Stored { segment, offset: start + index * length, bytes: bytes.into() };
            self.written.insert(block.first.plus(index as u64), stored);
        }
    }

    /// `age` counts segments from the newest, and `back` bytes from the end.
    fn damage(&mut self, kind: u8, age: u8, back: usize, value: u8) {
        self.writer = None;
        let state = &mut *self.disk.state();
        let age = usize::from(age) % state.names.len().max(1);
        let Some((&name, &file)) = state.names.iter().nth_back(age) else { return };
        let bytes = &mut state.files[file].cached;
        let at = bytes.len() - back % (bytes.len() + 1);
        match kind {
            5 => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= value),
            6 => bytes.iter_mut().skip(at).take(8 * usize::from(value)).for_each(|it| *it = 0),
            7 => bytes.truncate(at),
            8 => bytes.resize(bytes.len() + back % 300, value),
            9 => drop(state.names.remove(&name)),
            _ => {
                let mut forged = [value; record::HEADER + 4];
                let sequence = name.0.wrapping_add((back as u64) << (value % 64));
                forged[4..8].copy_from_slice(&(record::HEADER as u32 + 4).to_be_bytes());
                forged[8..16].copy_from_slice(&sequence.to_be_bytes());
                forged[25] = value % 8;
                let checksum = crc32fast::hash(&forged[4..]);
                forged[..4].copy_from_slice(&checksum.to_be_bytes());
                bytes.extend(forged);
                self.is_forged = true;
            }
        }
    }
}

/// Each record that can be read, as it is stored.
fn read_all(writer: &Writer) -> BTreeMap<Sequence, Vec<u8>> {
    let Extent { oldest: mut next, head, .. } = writer.extent();
    let (mut found, mut bookmark) = (BTreeMap::new(), None);
    while next < head {
        let (block, mark) = writer.reader().read(next, head, bookmark.as_slice()).unwrap();
        assert!(block.covers(next) && block.missing() <= head.since(next));
        for record in block.records_from(next) {
            let mut alone = Batch::default();
            alone.push(record.event);
            assert!(block.covers(record.sequence));
            assert_eq!(found.insert(record.sequence, alone.seal(record.sequence).bytes), None);
        }
        (next, bookmark) = (block.end, mark);
    }
    found
}
