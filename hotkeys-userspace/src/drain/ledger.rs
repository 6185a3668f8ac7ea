//! The rules of attribution for everything that takes more than one record: transactions, scripts
//! that declare no keys, and commands that wait.

use std::collections::HashSet;

use hotkeys_ebpf::abi::{MAX_KEYS, Record, flag, kind};

use super::{Charge, Cost, Origin, keys::KeyList, record, transaction::Transaction};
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
    touched: Touched,
    transaction: Transaction,
    /// Clients whose request has been charged, and whose reply is yet to come.
    waiting: HashSet<u64>,
    /// The client that was just released to run its command again.
    resuming: Option<u64>,
    /// The replication offset after the last event; 0 if unknown.
    stream: u64,
    /// A woken write. The server may replicate it just after the event that reported it.
    woken: Option<Charge>,
}

/// The keys that the running script has used without declaring them.
#[derive(Default)]
struct Touched {
    names: HashSet<Box<[u8]>>,
    unnamed: u32,
    flags: u32,
    effect: Effect,
}

impl Ledger {
    /// Takes in one record.
    pub fn read(
        &mut self,
        bytes: &[u8],
        context: &mut Context<'_>,
        post: &mut impl FnMut(&Charge),
    ) {
        let Some((record, names)) = record::split(bytes) else { return };
        if record.kind == kind::STREAM_MARK {
            // Between windows the stream moves unseen, so a mark may be long overdue.
            let offset = if context.windowed { 0 } else { record.stream_after };
            return self.stream_reached(offset, context.replicas, post);
        }
        if record.sequence != self.sequence {
            self.begin_sequence(record.sequence, post);
        }
        self.charge.keys.extend_from_record(names);
        if record.kind == kind::MORE_KEYS {
            return;
        }
        self.describe(&record, context);
        match record.kind {
            kind::TOUCHED => self.touched.add(&self.charge),
            kind::QUEUED => self.queued(&record, context, post),
            kind::CALL => self.call(&record, context, post),
            kind::UNBLOCK => self.released(&record, context, post),
            _ => {}
        }
        self.charge.keys.clear();
    }

    /// The probes were absent for a while, so the next event does not follow on from the last.
    pub fn interrupt(&mut self) {
        self.resuming = None;
        self.stream = 0;
        self.woken = None;
    }

    /// Whether [`Self::stream_reached`] may have something to add.
    pub fn awaits_stream(&self) -> bool {
        self.woken.is_some()
    }

    /// Charges what the stream has gained since the last event to the write that was woken then.
    pub fn stream_reached(&mut self, offset: u64, replicas: u64, post: &mut impl FnMut(&Charge)) {
        let gained = stream_growth(self.stream, offset);
        if let Some(mut woken) = self.woken.take().filter(|_| gained > 0) {
            woken.cost =
                Cost { bytes_to_replicas: gained.saturating_mul(replicas), ..Cost::default() };
            woken.inner_calls = 0;
            post(&woken);
        }
        self.stream = self.stream.max(offset);
    }

    /// Anything still here belongs to a command whose last record was lost, and counted so.
    fn begin_sequence(&mut self, sequence: u32, post: &mut impl FnMut(&Charge)) {
        self.sequence = sequence;
        self.charge.keys.clear();
        if self.touched.count() > 0 {
            self.touched = Touched::default();
        }
        if self.transaction.commands > 0 {
            self.transaction.settle(0, post);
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
        charge.inner_calls = record.inner_calls;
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
    }

    fn queued(&mut self, record: &Record, context: &Context<'_>, post: &mut impl FnMut(&Charge)) {
        self.touched.give_to(&mut self.charge);
        let (charge, transaction) = (&mut self.charge, &mut self.transaction);
        if record.reply_bytes > 0 {
            charge.cost.bytes_out = charge.cost.bytes_out.saturating_add(QUEUED_REPLY);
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
            post(charge);
        }
    }

    fn call(&mut self, record: &Record, context: &Context<'_>, post: &mut impl FnMut(&Charge)) {
        if self.woken.is_some() {
            self.stream_reached(record.stream_before, context.replicas, post);
        }
        self.stream = record.stream_after;
        if self.transaction.commands > 0 {
            self.end_transaction(record, context, post);
        } else {
            self.touched.give_to(&mut self.charge);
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
        if record.flags & flag::OWN == 0 {
            post(&self.charge);
        }
    }

    /// Leaves the `EXEC` with only what its commands did not take.
    fn end_transaction(
        &mut self,
        record: &Record,
        context: &Context<'_>,
        post: &mut impl FnMut(&Charge),
    ) {
        let cost = &mut self.charge.cost;
        cost.bytes_out = cost.bytes_out.saturating_sub(self.transaction.reply_bytes);
        let streamed = stream_growth(record.stream_before, record.stream_after)
            .saturating_sub(self.transaction.stream_bytes);
        cost.bytes_to_replicas =
            self.transaction.settle(streamed.saturating_mul(context.replicas), post);
    }

    fn released(&mut self, record: &Record, context: &Context<'_>, post: &mut impl FnMut(&Charge)) {
        let was_waiting = self.waiting.remove(&record.client);
        let served = record.reply_bytes > TIMEOUT_REPLY;
        // Redis 6 replicates a woken write before this event, and later versions after it.
        let streamed_before = match self.woken {
            None if served => stream_growth(self.stream, record.stream_after),
            _ => 0,
        };
        self.stream_reached(record.stream_after, context.replicas, post);

        self.resuming = None;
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
            post(&self.charge);
        }
    }

    fn await_stream(&mut self, context: &Context<'_>) {
        if context.replicas > 0 && self.charge.origin.effect == Effect::Write {
            self.woken = Some(self.charge.clone());
        }
    }
}

fn stream_growth(before: u64, after: u64) -> u64 {
    if before == 0 { 0 } else { after.saturating_sub(before) }
}

impl Touched {
    fn count(&self) -> u32 {
        self.unnamed.saturating_add(self.names.len() as u32)
    }

    fn add(&mut self, inner: &Charge) {
        let mut unnamed = inner.key_count.saturating_sub(inner.keys.len() as u32);
        for name in inner.keys.iter() {
            if self.names.len() < MAX_KEYS as usize {
                self.names.insert(name.into());
            } else if !self.names.contains(name) {
                unnamed += 1;
            }
        }
        self.unnamed = self.unnamed.saturating_add(unnamed);
        self.flags |= inner.flags & (flag::SELECTED | flag::INEXACT);
        if self.effect != Effect::Write {
            self.effect = inner.origin.effect;
        }
    }

    /// Makes these the keys of `script`.
    fn give_to(&mut self, script: &mut Charge) {
        if self.count() == 0 {
            return;
        }
        let touched = std::mem::take(self);
        script.key_count = touched.count();
        script.flags |= touched.flags;
        script.origin.effect = touched.effect;
        for name in &touched.names {
            script.keys.push(name);
        }
    }
}
