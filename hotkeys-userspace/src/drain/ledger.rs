//! The rules of attribution for everything that takes more than one record: transactions, scripts,
//! and commands that wait.

use std::{collections::HashSet, sync::Arc};

use hotkeys_ebpf::abi::{Record, flag, kind};

use super::{
    Charge, Cost, Event, Origin,
    keys::KeyList,
    notes::{self, Notes},
    record,
    script::{self, Touched, Work},
    transaction::Transaction,
};
use crate::server::commands::{CommandTable, Effect};

/// The reply to a command that a transaction queues.
const QUEUED_REPLY: u64 = "+QUEUED\r\n".len() as u64;
/// The longest reply to a wait that timed out.
const TIMEOUT_REPLY: u64 = "*-1\r\n".len() as u64;
const MAX_WAITING: usize = 65_536;

/// What the ledger needs to know of the server.
pub struct Context<'a> {
    pub table: &'a CommandTable,
    pub replicas: u64,
    pub is_replica: bool,
    /// The probes come and go, so a command may have begun to wait unseen.
    pub windowed: bool,
    pub database_number: &'a mut dyn FnMut(u64) -> u32,
}

#[derive(Default)]
pub struct Ledger {
    /// The charge being put together; its buffers are reused.
    charge: Charge,
    sequence: u32,
    notes: Notes,
    /// The running script or module command as it began, and what it has done since.
    outer: Option<Charge>,
    touched: Touched,
    transaction: Transaction,
    /// The probes left in the middle of this sequence's script or transaction. A uretprobe still
    /// reports its end, which covers commands that were not seen.
    is_cut_short: bool,
    /// Clients whose request has been charged, and whose reply is yet to come.
    waiting: HashSet<u64>,
    /// The client that was just released to run its command again.
    resuming: Option<u64>,
    /// The replication offset after the last event; 0 if unknown.
    stream: u64,
    /// A woken write. The server may replicate it just after the event that reported it.
    woken: Option<Charge>,
}

impl Ledger {
    /// Takes in one record.
    pub fn read(
        &mut self,
        bytes: &[u8],
        context: &mut Context<'_>,
        post: &mut impl FnMut(Event<'_>),
    ) {
        if let Some((note, contents)) = notes::split(bytes) {
            self.reach(note.sequence, context, post);
            return self.notes.add(&note, contents);
        }
        let Some((record, names)) = record::split(bytes) else { return };
        if record.kind == kind::STREAM_MARK {
            // Between windows the stream moves unseen, so a mark may be long overdue.
            let offset = if context.windowed { 0 } else { record.stream_after };
            return self.stream_reached(offset, context.replicas, post);
        }
        self.reach(record.sequence, context, post);
        if self.is_cut_short {
            return;
        }
        self.charge.keys.extend_from_record(names);
        if record.kind == kind::MORE_KEYS {
            return;
        }
        self.describe(&record, context);
        match record.kind {
            kind::OUTER => {
                self.touched.clear();
                self.outer = Some(self.charge.clone());
            }
            kind::INNER => {
                self.touched.add(&self.charge);
                post(Event::Uncharged { command: record.command, cpu_ns: record.cpu_ns });
            }
            kind::QUEUED => self.queued(&record, context, post),
            kind::CALL => self.call(&record, context, post),
            kind::UNBLOCK => self.released(&record, context, post),
            _ => {}
        }
        self.charge.keys.clear();
        self.charge.work = Work::default();
    }

    fn reach(&mut self, sequence: u32, context: &Context<'_>, post: &mut impl FnMut(Event<'_>)) {
        if std::mem::replace(&mut self.sequence, sequence) != sequence {
            self.is_cut_short = false;
            self.abandon(context, post);
        }
    }

    /// The probes have left, so the next event will not follow on from the last.
    pub fn interrupt(&mut self, context: &Context<'_>, post: &mut impl FnMut(Event<'_>)) {
        // The end of any other command may yet come, and needs what was noted at its start.
        if self.outer.is_some() || self.transaction.commands > 0 {
            self.is_cut_short = true;
            self.abandon(context, post);
        }
        self.resuming = None;
        self.stream = 0;
        self.woken = None;
    }

    /// Whether [`Self::stream_reached`] may have something to add.
    pub fn awaits_stream(&self) -> bool {
        self.woken.is_some()
    }

    /// Charges what the stream has gained since the last event to the write that was woken then.
    pub fn stream_reached(&mut self, offset: u64, replicas: u64, post: &mut impl FnMut(Event<'_>)) {
        let gained = stream_growth(self.stream, offset);
        if let Some(mut woken) = self.woken.take().filter(|_| gained > 0) {
            woken.cost =
                Cost { bytes_to_replicas: gained.saturating_mul(replicas), ..Cost::default() };
            woken.inner_calls = 0;
            post(Event::Charge(&woken));
        }
        self.stream = self.stream.max(offset);
    }

    /// Anything still here belongs to a command whose end the probes missed, or whose last record
    /// was lost, and counted so.
    fn abandon(&mut self, context: &Context<'_>, post: &mut impl FnMut(Event<'_>)) {
        self.charge.keys.clear();
        self.notes.discard();
        if let Some(mut outer) = self.outer.take() {
            outer.cost.calls = (outer.cost.bytes_in > 0).into();
            hand_over(&mut self.touched, &mut outer, context);
            post(Event::Fragment(&outer));
        }
        self.touched.clear();
        if self.transaction.commands > 0 {
            // The stream holds about what the writes' requests did.
            let replicated = self.transaction.write_bytes.saturating_mul(context.replicas);
            self.transaction.settle(replicated, post);
        }
    }

    /// Gives a command that has ended the keys that it declared or touched, if it ran others.
    fn end_outer(&mut self, context: &Context<'_>) {
        if let Some(outer) = self.outer.take() {
            (self.charge.keys, self.charge.script) = (outer.keys, outer.script);
            self.charge.flags |= outer.flags & flag::INEXACT;
            hand_over(&mut self.touched, &mut self.charge, context);
        }
    }

    fn describe(&mut self, record: &Record, context: &mut Context<'_>) {
        let command = context.table.get(record.command);
        let charge = &mut self.charge;
        charge.flags = record.flags | if command.incomplete { flag::INEXACT } else { 0 };
        if charge.keys.len() > record.key_count as usize {
            charge.keys = KeyList::default();
            charge.flags |= flag::INEXACT;
        }
        charge.key_count = record.key_count;
        (charge.ordinal, charge.inner_calls, charge.signature) = (record.ordinal, 0, 0);
        charge.origin = Origin {
            command: record.command,
            effect: command.effect,
            database: (context.database_number)(record.database),
            peer: record.peer,
            client: record.client,
        };
        // A replica passes its primary's stream on as it came, outside any command.
        let from_primary =
            context.is_replica && record.reply_bytes == 0 && command.effect != Effect::Read;
        let streamed = match record.kind {
            kind::UNBLOCK => 0,
            _ if from_primary => record.request_bytes,
            _ => stream_growth(record.stream_before, record.stream_after),
        };
        charge.cost = Cost {
            calls: 1,
            cpu_ns: record.cpu_ns,
            bytes_in: record.request_bytes,
            bytes_out: record.reply_bytes,
            bytes_to_replicas: streamed.saturating_mul(context.replicas),
        };
        self.notes.apply(record, command, self.outer.is_some(), charge);
    }

    fn queued(&mut self, record: &Record, context: &Context<'_>, post: &mut impl FnMut(Event<'_>)) {
        self.end_outer(context);
        let (charge, transaction) = (&mut self.charge, &mut self.transaction);
        if record.reply_bytes > 0 {
            charge.cost.bytes_out = charge.cost.bytes_out.saturating_add(QUEUED_REPLY);
            if let Some(own) = &mut charge.own {
                Arc::make_mut(own).lengthen_reply(QUEUED_REPLY);
            }
        }
        transaction.commands = transaction.commands.saturating_add(1);
        transaction.reply_bytes = transaction.reply_bytes.saturating_add(record.reply_bytes);
        let streamed = stream_growth(record.stream_before, record.stream_after);
        transaction.stream_bytes = transaction.stream_bytes.saturating_add(streamed);

        let may_replicate = context.replicas > 0
            && !context.is_replica
            && charge.key_count > 0
            && charge.origin.effect != Effect::Read;
        if !(may_replicate && transaction.hold(charge)) {
            post(Event::Charge(charge));
        }
    }

    fn call(&mut self, record: &Record, context: &Context<'_>, post: &mut impl FnMut(Event<'_>)) {
        if self.woken.is_some() {
            self.stream_reached(record.stream_before, context.replicas, post);
        }
        self.stream = record.stream_after;
        if self.transaction.commands > 0 {
            self.end_transaction(record, context, post);
        } else {
            self.end_outer(context);
        }

        if self.resuming.take() == Some(record.client) {
            (self.charge.cost.calls, self.charge.cost.bytes_in) = (0, 0);
            self.await_stream(context);
        }
        if record.reply_bytes == 0 && context.table.get(record.command).may_block() {
            if self.waiting.len() >= MAX_WAITING {
                self.waiting.clear();
                self.charge.flags |= flag::INEXACT;
            }
            self.waiting.insert(record.client);
        }
        post(match record.flags & flag::OWN {
            0 => Event::Charge(&self.charge),
            _ => Event::Uncharged { command: record.command, cpu_ns: record.cpu_ns },
        });
    }

    /// Leaves the `EXEC` with only what its commands did not take.
    fn end_transaction(
        &mut self,
        record: &Record,
        context: &Context<'_>,
        post: &mut impl FnMut(Event<'_>),
    ) {
        let cost = &mut self.charge.cost;
        // The rest of its time is nearly all traps.
        cost.cpu_ns = 0;
        cost.bytes_out = cost.bytes_out.saturating_sub(self.transaction.reply_bytes);
        let streamed = stream_growth(record.stream_before, record.stream_after)
            .saturating_sub(self.transaction.stream_bytes);
        cost.bytes_to_replicas =
            self.transaction.settle(streamed.saturating_mul(context.replicas), post);
    }

    fn released(
        &mut self,
        record: &Record,
        context: &Context<'_>,
        post: &mut impl FnMut(Event<'_>),
    ) {
        let was_waiting = self.waiting.remove(&record.client);
        let served = record.reply_bytes > TIMEOUT_REPLY;
        // Redis 6 replicates a woken write before this event, and later versions after it.
        let streamed_before = match self.woken {
            None if served => stream_growth(self.stream, record.stream_after),
            _ => 0,
        };
        self.stream_reached(record.stream_after, context.replicas, post);

        self.resuming = None;
        if !served {
            self.charge.own = None;
        }
        if record.reply_bytes == 0 {
            // From Redis 7.2 on the command now runs again. A client that `CLIENT PAUSE` held back
            // is released here too, but its command has yet to run at all.
            self.resuming = (was_waiting || context.windowed).then_some(record.client);
        }
        self.charge.cost.calls = 0;
        self.charge.cost.bytes_to_replicas = streamed_before.saturating_mul(context.replicas);
        if served && streamed_before == 0 {
            self.await_stream(context);
        }
        if self.charge.cost != Cost::default() {
            post(Event::Charge(&self.charge));
        }
    }

    fn await_stream(&mut self, context: &Context<'_>) {
        if context.replicas > 0 && self.charge.origin.effect == Effect::Write {
            self.woken = Some(self.charge.clone());
        }
    }
}

/// A module reaches its declared keys without running a command, so what it touched is not all.
fn hand_over(touched: &mut Touched, outer: &mut Charge, context: &Context<'_>) {
    let is_script = script::is_script(context.table.get(outer.origin.command));
    outer.signature = script::signature(outer);
    touched.give_to(outer, !is_script && outer.key_count > 0);
}

fn stream_growth(before: u64, after: u64) -> u64 {
    if before == 0 { 0 } else { after.saturating_sub(before) }
}

#[cfg(test)]
mod tests;
