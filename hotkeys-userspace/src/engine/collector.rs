//! Moves what the probe has gathered to the audience.

use std::{collections::HashMap, time::Duration};

use anyhow::Result;
use hotkeys_ebpf::abi::Counters;

use super::{attachment::Attachment, tallies::Tallies};
use crate::{
    drain::{
        Charge, Cost, Estimate,
        ledger::{Context, Ledger},
    },
    probe::{Probes, WireHook},
    sampling::{
        Readings,
        batch::{Batch, Item},
        trap::TrapCost,
        wire::WireSampler,
    },
    server::{commands::CommandTable, memory::Memory},
};

/// The two ends that a collector works between.
pub struct Ends<'a> {
    pub attachment: &'a mut Attachment,
    pub table: &'a CommandTable,
    pub tallies: &'a mut Tallies,
}

pub struct Collector {
    ledger: Ledger,
    /// Present while the probes come and go.
    batch: Option<Batch>,
    pub trap_cost: TrapCost,
    wire: WireSampler,
    /// The count of commands when the counters were last read.
    counted_at: u64,
    counters: Counters,
    /// The server's count of processed commands when last read.
    server_count: u64,
    /// The same count without its resets, and how much of that is accounted for.
    processed: u64,
    settled: u64,
    database_numbers: HashMap<u64, u32, foldhash::fast::RandomState>,
    /// A command was seen that may have changed the server's modules or replicas.
    pub facts_are_stale: bool,
}

/// What the probes cost the server between two readings.
#[derive(Clone, Copy, Default)]
pub struct Spending {
    pub traps: u64,
    /// Those, and the commands that hit only some of the probes.
    pub commands: u64,
    pub time: Duration,
}

impl Collector {
    pub fn new(attachment: &mut Attachment) -> Result<Self> {
        attachment.probes.drain(|_| {});
        let server_count = attachment.processed_commands().unwrap_or(0);
        Ok(Self {
            ledger: Ledger::default(),
            batch: None,
            trap_cost: TrapCost::new(attachment.calibration.call_cost),
            wire: WireSampler::default(),
            counted_at: 0,
            counters: attachment.probes.counters()?,
            server_count,
            processed: 0,
            settled: 0,
            database_numbers: HashMap::default(),
            facts_are_stale: false,
        })
    }

    pub fn is_windowed(&self) -> bool {
        self.batch.is_some()
    }

    /// As of the last reading.
    pub fn has_open_frames(&self) -> bool {
        self.counters.open_frames > 0
    }

    /// As of the last reading.
    pub fn window_extension(&self) -> Duration {
        Duration::from_nanos(self.counters.extension_ns)
    }

    /// Every command so far has had its own record; samples must stand for the next ones.
    pub fn stop_counting_each(&mut self, attachment: &Attachment) {
        self.settled = self.count_processed(attachment);
    }

    pub fn begin_windows(&mut self) {
        self.batch = Some(Batch::default());
        self.wire = WireSampler::default();
    }

    /// Gives the socket hooks their turn, or ends it. Reads the counters in between.
    pub fn next_span(&mut self, ends: &mut Ends<'_>) -> Result<Spending> {
        // Attaching takes a while, and the span must not begin until it is done.
        if self.wire.is_turn_next() {
            ends.attachment.probes.watch_sockets()?;
        }
        let spending = self.read_counters(ends)?;
        // Any other kind of hook is too slow to attach and detach that often.
        if ends.attachment.probes.mechanisms.wire_hook == WireHook::Tracepoint {
            self.wire.next_span();
        }
        if !self.wire.is_hooked() {
            ends.attachment.probes.unwatch_sockets();
        }
        Ok(spending)
    }

    pub fn begin_window(&mut self, weight: f64) {
        self.batch.get_or_insert_default().begin_window(weight);
    }

    /// The commands that windows have measured since the last call.
    pub fn take_sampled(&mut self) -> u64 {
        self.batch.as_mut().map_or(0, |batch| std::mem::take(&mut batch.sampled))
    }

    pub fn end_windows(&mut self, ends: &mut Ends<'_>) {
        if self.is_windowed() {
            self.settle(ends);
            let unsampled_commands = (self.processed - self.settled) as i64;
            ends.tallies.note(&Readings { unsampled_commands, ..Readings::default() });
            self.batch = None;
            self.ledger.interrupt();
        }
    }

    /// The server's own count of its commands, as last read.
    pub fn server_count(&self) -> u64 {
        self.server_count
    }

    /// A running count of the server's commands, which only grows.
    pub fn count_processed(&mut self, attachment: &Attachment) -> u64 {
        if let Some(now) = attachment.processed_commands() {
            // `CONFIG RESETSTAT` starts the server's count again.
            self.processed += now.checked_sub(self.server_count).unwrap_or(now);
            self.server_count = now;
        }
        self.processed
    }

    pub fn read_counters(&mut self, ends: &mut Ends<'_>) -> Result<Spending> {
        let now = ends.attachment.probes.counters()?;
        let before = std::mem::replace(&mut self.counters, now);
        let traps = now.traps - before.traps;
        let commands = traps + (now.stray_exits - before.stray_exits);
        let time = self.trap_cost.for_budget().mul_f64(commands as f64)
            + Duration::from_nanos(now.wide_ns - before.wide_ns);
        let lost = Cost {
            calls: now.lost_commands - before.lost_commands,
            cpu_ns: now.lost_cpu_ns - before.lost_cpu_ns,
            bytes_in: now.lost_bytes - before.lost_bytes,
            ..Cost::default()
        };
        if lost.calls > 0 && before.lost_commands == 0 {
            log::warn!("the probe could not report some commands; INFO counts them as lost");
        }
        let mut wire = [now.wire_in - before.wire_in, now.wire_out - before.wire_out];
        let processed = self.count_processed(ends.attachment);
        let since_last = processed - std::mem::replace(&mut self.counted_at, processed);
        if self.is_windowed() {
            wire = self.wire.account(wire, since_last);
        }
        let [wire_in, wire_out] = wire;
        ends.tallies.note(&Readings {
            wire_in,
            wire_out,
            lost,
            probe_time: time,
            ..Readings::default()
        });
        Ok(Spending { traps, commands, time })
    }

    pub fn drain(&mut self, ends: &mut Ends<'_>) {
        if let Some(batch) = &mut self.batch {
            return ends.attachment.probes.drain(|record| batch.push(record));
        }
        self.with_ledger(ends, |feed, probes| probes.drain(|record| feed(Item::Record(record, 1))));
    }

    pub fn settle_if_ripe(&mut self, ends: &mut Ends<'_>) {
        if self.batch.as_ref().is_some_and(Batch::is_ripe) {
            self.settle(ends);
        }
    }

    /// Brings the audience up to every command that the server has answered.
    pub fn flush(&mut self, ends: &mut Ends<'_>) {
        let Attachment { process, calibration, facts, .. } = &*ends.attachment;
        let replicas = u64::from(facts.replicas);
        // Read first: whatever moved the stream this far is then in the ring, or is the woken write.
        let stream = process.word(calibration.layout.replication_offset, 0);
        self.drain(ends);
        self.settle(ends);
        if let Some(offset) = stream.filter(|_| self.ledger.awaits_stream() && !self.is_windowed())
        {
            self.ledger.stream_reached(offset, replicas, &mut |charge| ends.tallies.post(charge));
            ends.tallies.rank_queued();
        }
    }

    fn settle(&mut self, ends: &mut Ends<'_>) {
        let Some(mut batch) = self.batch.as_mut().map(std::mem::take) else { return };
        let processed = self.count_processed(ends.attachment);
        let unsettled = processed - self.settled;
        if self.with_ledger(ends, |feed, _| batch.settle(unsettled, feed)) {
            self.settled = processed;
        }
        self.batch = Some(batch);
    }

    /// Lets `work` feed records through the ledger to the audience.
    fn with_ledger<T>(
        &mut self,
        Ends { attachment, table, tallies }: &mut Ends<'_>,
        work: impl FnOnce(&mut dyn FnMut(Item<'_>), &mut Probes) -> T,
    ) -> T {
        let Attachment { probes, process, calibration, facts } = &mut **attachment;
        let mut database_number = |address: u64| match calibration.database_id {
            Some(id) if address != 0 => *(self.database_numbers.entry(address))
                .or_insert_with(|| process.int(address, id).unwrap_or(0)),
            _ => 0,
        };
        let mut context = Context {
            table,
            replicas: facts.replicas.into(),
            is_replica: facts.is_replica,
            windowed: self.batch.is_some(),
            database_number: &mut database_number,
        };
        let mut post = |charge: &Charge, weight: u64| {
            if charge.key_count == 0 && table.get(charge.origin.command).changes_facts() {
                self.facts_are_stale = true;
            }
            if weight == 1 {
                return tallies.post(charge);
            }
            let noise = [(1.0 - 1.0 / weight.max(1) as f32).sqrt(); 3];
            let estimate = Some(Estimate { seen: charge.cost, cluster: fastrand::u32(..), noise });
            tallies.post(&Charge { cost: charge.cost.times(weight), estimate, ..charge.clone() });
        };
        let mut feed = |item: Item<'_>| match item {
            Item::WindowBegins => self.ledger.interrupt(),
            Item::Record(bytes, weight) => {
                self.ledger.read(bytes, &mut context, &mut |charge| post(charge, weight));
            }
        };
        let outcome = work(&mut feed, probes);
        tallies.rank_queued();
        outcome
    }
}
