//! Reads what is not a charge: the counters of the probe and of the server.

use std::time::{Duration, Instant};

use anyhow::Result;
use hotkeys_ebpf::abi::Counters;

mod hooks;
mod profiler;

use self::{
    hooks::{Bill, Effort},
    profiler::Profiler,
};
use super::observed::Observed;
use crate::{
    drain::Cost,
    sampling::{Readings, Slice, pacer::Tick, trap::TrapCost},
    server::statistics::{Statistics, growth},
};

/// What the server pays for having its code patched and restored: TLB flushes and cold caches.
const PATCHING_COST: Duration = Duration::from_micros(60);

pub struct Meter {
    pub trap_cost: TrapCost,
    counters: Counters,
    processed: u64,
    last_tick: Instant,
    /// Costs that no counter of the probe shows, since the last tick.
    patching: Duration,
    profiler: Profiler,
    /// What it has cost since the last tick.
    profiling: Duration,
    effort: Effort,
    /// Since the hooks were last judged.
    hook_bill: Bill,
    /// Yet to be handed over.
    readings: Readings,
    traffic: Traffic,
}

/// What the socket hooks have counted.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub calls: u64,
    /// They were there all along.
    pub is_whole: bool,
}

impl Meter {
    pub fn start(server: &mut Observed) -> Result<Self> {
        server.attachment.probes.watch_sockets()?;
        Ok(Self {
            trap_cost: TrapCost::new(server.attachment.calibration.call_cost),
            counters: server.attachment.probes.counters()?,
            processed: server.attachment.processed_commands().unwrap_or(0),
            last_tick: Instant::now(),
            patching: Duration::ZERO,
            profiler: Profiler::new(server),
            profiling: Duration::ZERO,
            effort: Effort::Full,
            hook_bill: Bill::default(),
            readings: Readings::default(),
            traffic: Traffic::default(),
        })
    }

    /// The server's count of commands at the last tick.
    pub fn processed(&self) -> u64 {
        self.processed
    }

    pub fn note_window(&mut self) {
        self.patching += PATCHING_COST;
    }

    pub fn tick(&mut self, server: &Observed) -> Result<Tick> {
        let processed = server.attachment.processed_commands().unwrap_or(self.processed);
        let elapsed = std::mem::replace(&mut self.last_tick, Instant::now());
        let elapsed = self.last_tick - elapsed;
        let now = server.attachment.probes.counters()?;
        let before = std::mem::replace(&mut self.counters, now);

        let trap_cost = self.trap_cost.for_budget();
        // A command that meets the exit probe alone pays for one trap of two.
        let traps =
            (now.traps - before.traps) as f64 + (now.stray_exits - before.stray_exits) as f64 / 2.0;
        let spent = trap_cost.mul_f64(traps)
            + Duration::from_nanos(now.wide_ns - before.wide_ns)
            + std::mem::take(&mut self.patching);
        let calls = now.wire_calls.saturating_sub(before.wire_calls);
        let spared = now.spared_calls.saturating_sub(before.spared_calls);
        let hooks = self.hook_bill.add(calls, spared, trap_cost);
        let commands = growth(processed, std::mem::replace(&mut self.processed, processed));
        let spent_otherwise = hooks + std::mem::take(&mut self.profiling);

        let lost = Cost {
            calls: now.lost_commands - before.lost_commands,
            cpu_ns: now.lost_cpu_ns - before.lost_cpu_ns,
            bytes_in: now.lost_bytes - before.lost_bytes,
            ..Cost::default()
        };
        let (bytes_in, bytes_out) = (now.wire_in - before.wire_in, now.wire_out - before.wire_out);
        let (readings, traffic) = (&mut self.readings, &mut self.traffic);
        (readings.wire_in, readings.wire_out) =
            (readings.wire_in + bytes_in, readings.wire_out + bytes_out);
        readings.lost += lost;
        readings.probe_time += spent + spent_otherwise;
        (traffic.bytes_in, traffic.bytes_out) =
            (traffic.bytes_in + bytes_in, traffic.bytes_out + bytes_out);
        traffic.calls += calls;
        self.hook_bill.elapsed += elapsed;
        Ok(Tick { elapsed, commands, spent, spent_otherwise, arming: Duration::ZERO })
    }

    pub fn slice(&self, tick: &Tick, is_probed: bool) -> Slice {
        let delay = self.trap_cost.delay();
        Slice {
            length: tick.elapsed,
            commands: tick.commands,
            held_up: tick.spent.mul_f64(delay.div_duration_f64(self.trap_cost.for_budget())),
            trap_cost: is_probed.then_some(delay),
        }
    }

    /// All since the last call, up to the last tick.
    pub fn take_readings(&mut self, server: &mut Observed) -> Readings {
        let mut readings = std::mem::take(&mut self.readings);
        self.profiling += self.profiler.read(server, &mut readings);
        readings
    }

    /// All since the last call; `None` while the hooks are away.
    pub fn take_traffic(&mut self) -> Option<Traffic> {
        let next = Traffic { is_whole: self.has_hooks(), ..Traffic::default() };
        Some(std::mem::replace(&mut self.traffic, next)).filter(|_| self.has_hooks())
    }

    pub fn has_hooks(&self) -> bool {
        !matches!(self.effort, Effort::AwaySince(_))
    }

    /// While the hooks are away, the server's own count of bytes takes their place.
    pub fn note_statistics(&mut self, grown: &Statistics, over: Duration) {
        if let Effort::AwaySince(since) = self.effort {
            let part = since.elapsed().div_duration_f64(over).min(1.0);
            self.readings.wire_in += (grown.bytes_in as f64 * part) as u64;
            self.readings.wire_out += (grown.bytes_out as f64 * part) as u64;
        }
    }

    pub fn spares_chatty(&self) -> bool {
        self.effort == Effort::SparingChatty
    }

    /// Keeps the hooks within their part of `share`, if there is one. Returns whether they changed.
    pub fn fit_hooks(&mut self, share: Option<f64>, server: &mut Observed) -> Result<bool> {
        let bill = std::mem::take(&mut self.hook_bill);
        let effort = share.map_or(Effort::Full, |share| self.effort.next(bill, share));
        let has_changed = std::mem::replace(&mut self.effort, effort) != effort;
        if self.has_hooks() {
            server.attachment.probes.watch_sockets()?;
        } else {
            server.attachment.probes.unwatch_sockets();
        }
        Ok(has_changed)
    }

    pub fn profiler(&mut self) -> &mut Profiler {
        &mut self.profiler
    }
}
