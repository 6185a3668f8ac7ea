//! Divides the CPU time of the server's main thread among its causes.

use std::{cmp::Reverse, collections::BTreeMap};

use super::{Cause, CauseKind, Source, micros};
use crate::{
    activity::Activity,
    drain::Running,
    rank::{Metric, top::TopTable},
    text,
};

/// The keys, and the channels, that are causes by name.
const NAMED: usize = 10;

/// The activities that are not the clock's.
pub(super) const OTHER_KEYS: &str = "other keys";
pub(super) const OTHER_CHANNELS: &str = "other channels";
pub(super) const PROBES: &str = "probes";

/// Nanoseconds by cause.
#[derive(Default)]
struct Times(BTreeMap<(CauseKind, String), u64>);

impl Times {
    fn add(&mut self, kind: CauseKind, name: impl Into<String>, nanos: u64) {
        let sum = self.0.entry((kind, name.into())).or_default();
        *sum = sum.saturating_add(nanos);
    }

    /// Names the heaviest of `table`, and gives the rest of `total` to the activity `others`.
    fn add_ranking<Note: Default>(
        &mut self,
        kind: CauseKind,
        table: &TopTable<Note>,
        mut total: u64,
        others: &str,
    ) {
        for entry in table.top(Metric::Cpu, NAMED) {
            self.add(kind, text::escape(&entry.name), entry.cost.cpu_ns);
            total = total.saturating_sub(entry.cost.cpu_ns);
        }
        self.add(CauseKind::Activity, others, total);
    }

    fn total(&self) -> u64 {
        self.0.values().copied().fold(0, u64::saturating_add)
    }
}

impl Source<'_> {
    /// Largest first.
    pub fn causes(&self) -> Vec<Cause> {
        let whole = self.tally.readings.server_cpu.as_nanos() as u64;
        let mut times = self.times_of_commands();
        if let Some(running) = self.running {
            self.add_running(running, whole, &mut times);
        }
        self.add_activities(whole.saturating_sub(times.total()), &mut times);

        // The server times commands by the wall clock, which runs on while it waits for a core.
        let total = times.total().max(whole).max(1) as f64;
        let causes = times.0.into_iter().map(|((kind, name), nanos)| {
            let share = nanos as f64 / total;
            Cause { kind, name, cpu_us: micros((share * whole as f64) as u64), share }
        });
        let mut causes: Vec<Cause> = causes.filter(|cause| cause.cpu_us > 0).collect();
        causes.sort_by_key(|cause| Reverse(cause.cpu_us));
        causes
    }

    /// With that of the probes on them.
    fn times_of_commands(&self) -> Times {
        let (tally, mut times) = (self.tally, Times::default());
        let of_keys = tally.totals.all_slots.cpu_ns.saturating_add(tally.readings.lost.cpu_ns);
        times.add_ranking(CauseKind::Key, &tally.keys, of_keys, OTHER_KEYS);
        let channels = tally.traffic.channels();
        let [of_channels, ..] = channels.total();
        times.add_ranking(CauseKind::Channel, channels, of_channels, OTHER_CHANNELS);
        for (&command, &nanos) in tally.traffic.keyless_cpu_ns() {
            times.add(CauseKind::Command, self.command_name(command), nanos);
        }
        for (command, rest) in self.unsampled() {
            match self.table.get(command).rule.spec_count {
                0 => times.add(CauseKind::Command, self.command_name(command), rest.cpu_ns),
                _ => times.add(CauseKind::Activity, OTHER_KEYS, rest.cpu_ns),
            }
        }
        times.add(CauseKind::Activity, PROBES, tally.readings.probe_time.as_nanos() as u64);
        times
    }

    /// It may have begun before the span, or be asleep, so it gets no more than is left.
    fn add_running(&self, Running { charge, elapsed }: &Running, whole: u64, times: &mut Times) {
        let nanos = (elapsed.as_nanos() as u64).min(whole.saturating_sub(times.total()));
        match charge.keys.iter().next() {
            Some(key) if charge.key_count <= 1 => {
                times.add(CauseKind::Key, text::escape(key), nanos)
            }
            Some(_) => times.add(CauseKind::Activity, OTHER_KEYS, nanos),
            None => times.add(CauseKind::Command, self.command_name(charge.origin.command), nanos),
        }
    }

    fn add_activities(&self, rest: u64, times: &mut Times) {
        let readings = &self.tally.readings;
        let mut weights = readings.profile.0;
        weights[Activity::Commands as usize] = 0;
        if weights.iter().all(|&weight| weight == 0) {
            let expiry = readings.statistics.expiry_ms.saturating_mul(1_000_000).min(rest);
            weights[Activity::Expiry as usize] = expiry;
            weights[Activity::Other as usize] = rest - expiry;
        }
        let total: u128 = weights.iter().copied().map(u128::from).sum();
        for (activity, weight) in Activity::ALL.into_iter().zip(weights) {
            let nanos = u128::from(rest) * u128::from(weight) / total.max(1);
            times.add(CauseKind::Activity, activity.name(), nanos as u64);
        }
    }
}
