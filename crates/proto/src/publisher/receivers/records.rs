//! Sending a flow's records: finding the block that is due, filtering it, and noting what is in
//! flight.

use std::rc::Rc;

use homeward_yang::filter::Exhausted;
use homeward_yang::time::Timestamp;

use super::counters::Counters;
use super::flow::{Flow, Step};
use crate::publisher::record_filter::Verdict;
use crate::publisher::send_context::SendContext;
use crate::record::{Block, Record, Sequence};

/// How many blocks a flow skips through by their indices before it is queued like any other.
const MAX_BLOCKS_SKIPPED: usize = 4;

impl Flow {
    /// Where its run of records ends: at the head, at the next state change, or with its quantum.
    fn limit(&self, context: &SendContext<'_>) -> Sequence {
        let change = self.changes.front().map(|change| change.due);
        let due = [self.replay_end, change, self.finish_at, context.until];
        due.into_iter().flatten().fold(context.extent.head, Ord::min)
    }

    /// The block of the next record, if that is due, and where its run of records ends.
    fn due(&mut self, context: &mut SendContext<'_>) -> Result<(Rc<Block>, Sequence), Step> {
        let held = self.block.take().filter(|block| block.covers(self.next));
        let limit = self.limit(context);
        if self.next >= limit {
            return Err(Step::Idle);
        }
        let block = held
            .or_else(|| context.blocks.block(context.stream, self.next))
            .ok_or(Step::Reading)?;
        self.block = context.keeps_blocks.then(|| block.clone());
        let end = limit.min(block.end);
        Ok((block, end))
    }

    /// When the next record happened, if one is due.
    pub(super) fn waiting_since(&mut self, context: &mut SendContext<'_>) -> Option<Timestamp> {
        let (block, _) = self.due(context).ok()?;
        block.records_from(self.next).next().map(|record| record.event.time)
    }

    /// Sends the wanted records of one block, as far as the quantum allows.
    pub(super) fn send_records(
        &mut self,
        counters: &mut Counters,
        context: &mut SendContext<'_>,
    ) -> Step {
        let (block, end) = match self.due(context) {
            Ok(due) => due,
            Err(step) => return step,
        };
        let mut records = None;
        let mut step = Step::Progressed;
        let mut passed_over = None;
        let mut may_skip = true;
        while self.next < end && context.has_room() {
            if may_skip && self.skip_by_index(&block, end, counters, context) {
                may_skip = false;
                records = None;
                passed_over = Some(self.next);
                continue;
            }
            let records = records.get_or_insert_with(|| block.records_from(self.next));
            let record = records.next();
            let Some(record) = record.filter(|record| record.sequence == self.next) else {
                self.skip_to(record.map_or(end, |record| record.sequence.min(end)));
                break;
            };
            let Ok(wanted) = self.offer(&record, counters, context) else {
                step = Step::Exhausted;
                break;
            };
            self.next = self.next.plus(1);
            passed_over = (!wanted).then_some(self.next);
            may_skip = !wanted;
            if wanted {
                counters.sent += 1;
                self.last_message = context.connection.sent();
                self.in_flight.note(self.last_message, self.next);
            }
        }
        // What is not for this receiver needs no message of its own to be confirmed.
        if let Some(next) = passed_over {
            self.in_flight.note(self.last_message, next);
        }
        self.block.take_if(|block| !block.covers(self.next));
        step
    }

    /// Skips the records that the index rules out, in a few blocks that are in memory.
    pub fn pass_over_unwanted(&mut self, counters: &mut Counters, context: &mut SendContext<'_>) {
        let has_index_keys =
            self.params.filter.as_ref().is_some_and(|filter| filter.has_index_keys());
        if !has_index_keys || self.skipped > 0 || self.next < context.extent.oldest {
            return;
        }
        let limit = self.limit(context);
        for _ in 0..MAX_BLOCKS_SKIPPED {
            if self.next >= limit {
                break;
            }
            let Some(block) = context.blocks.block_at_hand(context.stream, self.next) else {
                break;
            };
            if !self.skip_by_index(&block, limit.min(block.end), counters, context) {
                break;
            }
            self.in_flight.note(self.last_message, self.next);
            self.block.take_if(|block| !block.covers(self.next));
        }
    }

    /// Skips to the first record that the block's index does not rule out for the filter. Returns
    /// whether it skipped any.
    fn skip_by_index(
        &mut self,
        block: &Block,
        end: Sequence,
        counters: &mut Counters,
        context: &mut SendContext<'_>,
    ) -> bool {
        let only_filter_decides = self.params.push().is_none()
            && (self.params.replay_from.is_none() || self.replay_end.is_none())
            && context.connection.rights().reads_every_event();
        let Some(filter) =
            self.params.filter.as_ref().filter(|_| context.uses_index && only_filter_decides)
        else {
            return false;
        };
        let first = context.record_filter.first_possible(
            filter,
            context.stream.0,
            block,
            self.next,
            &mut context.work,
        );
        let count = first.min(end).since(self.next);
        self.next = self.next.plus(count);
        counters.excluded += count;
        count > 0
    }

    /// Sends the record if it is for this receiver, and returns whether it is.
    fn offer(
        &mut self,
        record: &Record<'_>,
        counters: &mut Counters,
        context: &mut SendContext<'_>,
    ) -> Result<bool, Exhausted> {
        if self.params.push().is_some() {
            return Ok(self.offer_update(record, counters, context));
        }
        // RFC 8639 2.4.2.1. Producers choose their events' times, which may be out of order.
        if let Some(from) = self.params.replay_from
            && self.replay_end.is_some()
        {
            let time = record.event.time;
            if time < from || self.params.stop_time.is_some_and(|stop| time > stop) {
                context.work += 1;
                return Ok(false);
            }
        }
        let key = (context.stream.0, record.sequence.0);
        let body = record.event.body;
        let verdict = context.record_filter.evaluate(
            key,
            body,
            &self.params,
            context.connection.rights(),
            &mut context.work,
        )?;
        if verdict == Verdict::Passes {
            context.send_record(&self.params, record);
        } else {
            counters.excluded += 1;
        }
        if verdict == Verdict::Withheld {
            counters.withhold(record.sequence);
        }
        Ok(verdict == Verdict::Passes)
    }
}
