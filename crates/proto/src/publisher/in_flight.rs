//! Maps the count of a session's messages that the peer has to a position of the cursor.

use heapless::Deque;

use crate::record::Sequence;

/// Once the peer has `message`, the cursor is at `next`. Each of the `run` messages before it
/// carried one consecutive record, so a count that falls among them is exact too.
#[derive(Clone, Copy, Debug)]
struct Mark {
    message: u64,
    next: Sequence,
    run: u64,
}

/// The messages that have been sent and not confirmed, in constant space. The sender notes each,
/// and confirms them as the peer's count grows.
#[derive(Debug, Default)]
pub(crate) struct InFlight(Deque<Mark, 32>);

impl InFlight {
    /// Notes that everything before `next` is covered by the session's first `message` messages.
    pub fn note(&mut self, message: u64, next: Sequence) {
        let full = self.0.is_full();
        match self.0.back_mut() {
            Some(last) if last.message + 1 == message && last.next.plus(1) == next => {
                *last = Mark { message, next, run: last.run + 1 };
            }
            Some(last) if last.message == message && last.run == 0 => last.next = next,
            // With no room, the newest mark gives way. That can cost duplicates, never records.
            Some(last) if full => *last = Mark { message, next, run: 0 },
            _ => _ = self.0.push_back(Mark { message, next, run: 0 }),
        }
    }

    /// Where the cursor is, if the first `count` messages move it.
    pub fn confirm(&mut self, count: u64) -> Option<Sequence> {
        let mut reached = None;
        while let Some(mark) = self.0.front().copied() {
            let short = mark.message.saturating_sub(count);
            if short <= mark.run {
                reached = Some(mark.next.minus(short));
            }
            if short > 0 {
                break;
            }
            self.0.pop_front();
        }
        reached
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_within_a_run_is_exact() {
        let mut marks = InFlight::default();
        for n in 0..1000 {
            marks.note(2 + n, Sequence(51 + n));
        }
        assert_eq!(marks.confirm(1), None);
        assert_eq!(marks.confirm(2), Some(Sequence(51)));
        assert_eq!(marks.confirm(700), Some(Sequence(749)));
        assert_eq!(marks.confirm(1001), Some(Sequence(1050)));
        assert!(marks.is_empty());
    }

    #[test]
    fn the_cursor_never_passes_what_the_count_covers() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut marks = InFlight::default();
            let mut notes = vec![(0, Sequence(0))];
            let mut count = 0;
            let mut cursor = Sequence(0);
            for _ in 0..500 {
                let (message, next) = *notes.last().unwrap();
                notes.push((message + random.u64(0..3), next.plus(random.u64(0..3))));
                marks.note(notes.last().unwrap().0, notes.last().unwrap().1);
                if random.u8(..60) == 0 {
                    count = random.u64(count..=message);
                    cursor = marks.confirm(count).unwrap_or(cursor).max(cursor);
                    assert!(
                        cursor <= notes.iter().rfind(|note| note.0 <= count).unwrap().1,
                        "seed {seed}"
                    );
                }
            }
            assert_eq!(marks.confirm(u64::MAX), Some(notes.last().unwrap().1));
        }
    }
}
