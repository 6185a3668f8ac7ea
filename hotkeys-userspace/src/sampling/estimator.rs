//! Takes in all that is observed of a sampled server, and gives out charges with their errors.

use std::{collections::BTreeMap, time::Duration};

use super::{
    Bound, Look, Readings, RunId, SLOW, Slice, Timers,
    audit::WindowAudit,
    batch::{self, Sample, Strata, Stratum},
    books::Books,
    border::Border,
    connections::Connections,
    habits::Habits,
    large::{Large, Verdict, is_large},
    matching::{Probed, Timeline},
    replies::Replies,
    runs::{Run, Runs},
    scripts::{Fragment, Scripts},
};
use crate::{
    drain::{Charge, Cost, Event, script::is_script, transfer::Piece},
    server::commands::CommandTable,
};

/// A batch is settled once it holds this many samples and keys, or has lasted this long.
const FULL: usize = 8192;
const RIPE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Estimator {
    samples: Vec<Sample>,
    /// Those before this index are in a slice. The others hold this many commands.
    sliced: usize,
    commands_in_slice: u64,
    /// Of scripts, each with the index of a sample that came with it.
    fragments: Vec<(usize, Charge)>,
    transfers: Vec<Charge>,
    size: usize,
    age: Duration,
    trap_cost: Duration,
    /// What has crossed the sockets and is not charged yet, if that is known.
    bytes_left: Option<f64>,
    timeline: Timeline,
    runs: Runs,
    border: Border,
    habits: Habits,
    replies: Replies,
    scripts: Scripts,
    large: Large,
    connections: Connections,
    books: Books,
    audit: WindowAudit,
    has_lost: bool,
}

impl Estimator {
    /// Everything that `timers` count has been charged, or is of no interest.
    pub fn new(timers: &Timers, trap_cost: Duration, connections: Connections) -> Self {
        let mut estimator = Self { trap_cost, connections, ..Self::default() };
        estimator.books.read(timers);
        estimator.books.write_off();
        estimator
    }

    pub fn observe(&mut self, event: Event<'_>) {
        // A window can be held open for long. What does not fit is estimated, as if it were unprobed.
        let is_slow = |cpu_ns: u64| cpu_ns >= SLOW.as_nanos() as u64 / 2;
        let matters = matches!(event, Event::Charge(charge) if is_slow(charge.cost.cpu_ns) || is_large(&charge.cost));
        let is_full = self.size >= 2 * FULL;
        if is_full && !matters {
            return self.note_lost();
        }
        let mut sample = match event {
            Event::Uncharged { command, cpu_ns } => {
                self.books.pay(command, 1, cpu_ns);
                Sample::uncharged(command, 1, cpu_ns as f64)
            }
            Event::Charge(charge) => {
                let Cost { calls, cpu_ns, .. } = charge.cost;
                if is_slow(cpu_ns) && !self.runs.note_measured(RunId::of(charge)) {
                    return;
                }
                self.books.pay(charge.origin.command, calls, cpu_ns);
                if is_large(&charge.cost) {
                    self.large.note_sample(charge, self.samples.len());
                }
                // A script's time includes the traps of its commands.
                let traps = self.trap_cost.as_nanos() as f64 * f64::from(charge.inner_calls);
                Sample::of(
                    charge,
                    (cpu_ns as f64 - traps).max(charge.work.total().min(cpu_ns) as f64),
                    true,
                )
            }
            Event::Fragment(charge) => {
                if !charge.work.by_key.is_empty() {
                    self.size += charge.keys.len();
                    self.fragments.push((self.samples.len().saturating_sub(1), charge.clone()));
                }
                if charge.cost.calls == 0 {
                    return;
                }
                Sample::of(charge, charge.work.total() as f64, false)
            }
        };
        if let Some(charge) = sample.charge.as_deref().filter(|_| sample.cpu_ns > sample.border_ns)
        {
            sample.border_ns =
                self.border.of_slow(charge, self.books.is_usually_slow(sample.command));
        }
        self.size += sample.charge.as_ref().map_or(1, |charge| charge.keys.len().max(1));
        sample.stands_alone = is_full;
        self.has_lost |= is_full;
        self.commands_in_slice += if is_full { 0 } else { sample.calls };
        self.samples.push(sample);
    }

    /// The events since the last slice belong to this one, or to the next if this is not probed.
    pub fn end_slice(&mut self, slice: Slice) {
        self.age += slice.length;
        let Some(trap_cost) = slice.trap_cost else { return self.timeline.push(slice, 0..0, 0) };
        self.trap_cost = trap_cost;
        self.audit.add(self.commands_in_slice, slice.commands);
        let samples = std::mem::replace(&mut self.sliced, self.samples.len())..self.samples.len();
        self.timeline.push(slice, samples, std::mem::take(&mut self.commands_in_slice));
    }

    /// Tells how long a command must lately have gone on for a look to count.
    pub fn note_wait(&mut self, wait: Duration) {
        self.border.set_wait(wait);
    }

    pub fn look(&mut self, mut look: Look) {
        if let Some(charge) = &look.charge {
            self.border.note_slow(charge);
        }
        self.size +=
            look.charge.iter().chain(&look.fragment).map(|charge| charge.keys.len()).sum::<usize>();
        if let Some(charge) = look.fragment.take() {
            let (cluster, weight) = (look.at_ns as u32, look.stands_for.as_nanos() as f64);
            self.scripts.add_look(Fragment { charge, cluster, weight });
        }
        self.runs.look(look);
    }

    pub fn bound(&mut self, bound: Bound) {
        self.runs.bound(bound);
    }

    /// Call this after handing over the looks that came before it.
    pub fn transfer(&mut self, piece: Piece) {
        match self.large.judge(piece, &mut self.runs) {
            Verdict::Charge(charge) => {
                self.books.pay(charge.origin.command, charge.cost.calls, 0);
                self.size += 1;
                self.transfers.push(*charge);
            }
            Verdict::Sampled(index, witness) => self.samples[index].witness = witness,
            Verdict::Nothing => {}
        }
    }

    /// Tells of the bytes that have crossed the sockets since the last settlement, if they are being
    /// counted, and of those that came from each descriptor's place, if that is known.
    pub fn note_wire(&mut self, bytes: Option<u64>, inflow: &[Option<u64>]) {
        self.connections.note_inflow(inflow);
        self.bytes_left = bytes.map(|bytes| self.bytes_left.unwrap_or(0.0) + bytes as f64);
    }

    /// Some commands of the probed slices have no sample, for a known cause.
    pub fn note_lost(&mut self) {
        self.has_lost = true;
    }

    pub fn is_ripe(&self) -> bool {
        self.size >= FULL || self.age >= RIPE
    }

    /// Charges all that has been observed. Returns what has no sample.
    pub fn settle(
        &mut self,
        timers: &Timers,
        table: &CommandTable,
        post: &mut dyn FnMut(&Charge),
    ) -> Readings {
        // The time of `EXEC` is that of its commands, which have timers of their own.
        let exec = table.id_of("exec");
        let (slices, unmatched) = self.timeline.settle();
        self.runs.note_fast(self.samples.iter().filter_map(Sample::due).map(RunId::of));
        let mut runs = self.runs.take_ended(timers);
        runs.retain(|run| Some(run.charge.origin.command) != exec);
        self.connections.weigh(&self.transfers, &mut self.samples, &slices);
        let mut strata = Strata::default();
        batch::weigh(&self.samples, &slices, &mut strata);
        for run in &runs {
            let evidence = &mut strata.entry(run.charge.origin.command).or_default().evidence;
            evidence.runs += 1.0;
            evidence.glimpsed_runs += f64::from(run.looks == 1);
            evidence.looked_ns.value += run.time.value;
            evidence.looked_ns.variance += run.time.variance;
        }
        self.books.read(timers);
        self.habits.learn(&self.books, self.age, &self.samples, &runs, self.border.wait_ns());
        self.books.set_aside(unmatched, |command| {
            strata.get(&command).map(|stratum| stratum.evidence).unwrap_or_default()
        });
        let mut script_ns = 0.0;
        for (&command, stratum) in &mut strata {
            stratum.grant = self.books.grant(command, &stratum.evidence, self.border.wait_ns());
            if Some(command) == exec {
                stratum.grant.sampled_ns = 0.0;
            } else if is_script(table.get(command)) {
                script_ns += stratum.grant.sampled_ns + stratum.grant.looked_ns;
            }
        }

        let mut bytes_left =
            self.bytes_left.map_or(f64::INFINITY, |bytes| bytes - self.measured_bytes());
        self.post_samples(&slices, &mut strata, &mut bytes_left, post);
        self.post_runs(runs, &strata, &mut bytes_left, post);
        script_ns -= strata.values().map(|stratum| stratum.inner_ns).sum::<f64>();
        let may_be_inner = |command| Some(command) != exec && !is_script(table.get(command));
        self.books.absorb_into_scripts(script_ns.max(0.0), may_be_inner);
        for mut charge in self.habits.claim(&mut self.books, may_be_inner) {
            charge.cost.bytes_out = self.replies.guess(&charge, &mut bytes_left);
            post(&charge);
        }
        self.bytes_left = self.bytes_left.map(|_| bytes_left.max(0.0));
        if std::mem::take(&mut self.has_lost) {
            self.audit = WindowAudit::default();
        }
        let mut readings = Readings { discrepancy: self.audit.check(), ..Readings::default() };
        self.books.close(|command| Some(command) != exec, &mut readings);
        self.begin_batch(&slices);
        readings
    }

    /// Call this right after settling, when a count begins: nothing older may be charged to it.
    pub fn write_off(&mut self) {
        self.books.write_off();
        self.timeline.forget_unmatched();
        self.connections = Connections::default();
        self.habits = Habits::default();
        self.replies.forget_waiting();
        self.bytes_left = None;
    }

    fn measured_bytes(&self) -> f64 {
        let due = self.samples.iter().filter_map(Sample::due);
        due.chain(&self.transfers).map(|charge| charge.cost.bytes() as f64).sum()
    }

    fn post_samples(
        &mut self,
        slices: &[Probed],
        strata: &mut Strata,
        bytes_left: &mut f64,
        post: &mut dyn FnMut(&Charge),
    ) {
        for slice in slices {
            for sample in &mut self.samples[slice.samples.clone()] {
                let mut stratum = strata.get_mut(&sample.command).filter(|_| sample.weight > 0.0);
                let extrapolate =
                    |stratum: &mut &mut Stratum| stratum.extrapolate(sample, bytes_left);
                let mut cost = stratum.as_mut().map(extrapolate).unwrap_or_default();
                self.connections.note_charged(sample, cost.bytes_in);
                let tells_of_replies =
                    sample.tells_of_replies(self.habits.is_costly(sample.command));
                let Some(charge) = &mut sample.charge else { continue };
                if tells_of_replies {
                    cost.bytes_out += self.replies.learn(charge, bytes_left);
                }
                let own = charge.cost;
                let seen = if std::mem::take(&mut sample.is_due) { own } else { Cost::default() };
                cost += seen;
                charge.estimate = stratum
                    .map(|stratum| stratum.estimate(charge, seen, sample.weight, slice.cluster));
                if cost != Cost::default() {
                    charge.cost = cost;
                    post(charge);
                    charge.cost = own;
                }
            }
        }
        // After the samples, which may tell how a transfer is divided among its keys.
        self.transfers.drain(..).for_each(|charge| post(&charge));
        for (index, charge) in self.fragments.drain(..) {
            let at = slices.partition_point(|slice| slice.samples.end <= index);
            let (cluster, weight) =
                slices.get(at).map_or((0, 0.0), |slice| (slice.cluster, slice.weight));
            let weight = charge.work.total() as f64 * (1.0 + weight);
            self.scripts.add_window(Fragment { charge, cluster, weight });
        }
    }

    fn post_runs(
        &mut self,
        runs: Vec<Run>,
        strata: &Strata,
        bytes_left: &mut f64,
        post: &mut dyn FnMut(&Charge),
    ) {
        // By signature: the runs, and the time that their looks stand for.
        let mut scripts: BTreeMap<u64, (Vec<Charge>, f64)> = BTreeMap::new();
        for run in runs.iter().filter(|run| run.charge.signature != 0) {
            scripts.entry(run.charge.signature).or_default().1 += run.looked_ns;
        }
        for (command, of_command) in
            runs.into_iter().fold(BTreeMap::<_, Vec<_>>::new(), |mut by, run| {
                by.entry(run.charge.origin.command).or_default().push(run);
                by
            })
        {
            for mut charge in super::runs::charges(of_command, &strata[&command].grant) {
                // The hooks have taken over the bytes of a large one.
                if charge.cost.bytes_in > 0 {
                    charge.cost.bytes_out = self.replies.guess(&charge, bytes_left);
                }
                match charge.signature {
                    0 => post(&charge),
                    signature => scripts.entry(signature).or_default().0.push(charge),
                }
            }
        }
        scripts
            .into_values()
            .for_each(|(runs, looked_ns)| self.scripts.post(&runs, looked_ns, post));
    }

    /// Keeps the end of the last window, which stands for the time after it until there is another.
    fn begin_batch(&mut self, slices: &[Probed]) {
        let unsliced = self.samples.split_off(self.sliced);
        let kept = self.timeline.keep_last(slices);
        self.samples.truncate(kept.end);
        self.samples.drain(..kept.start);
        self.sliced = self.samples.len();
        self.samples.extend(unsliced);
        self.large.forget_indices();
        (self.size, self.age) = (0, Duration::ZERO);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_command_that_a_full_batch_still_keeps_stands_for_none_of_those_dropped() {
        const TRAP: Duration = Duration::from_micros(5);
        let mut estimator = Estimator::new(&[], TRAP, Connections::default());
        let mut window = |commands: &[(&[u8], u64, usize)]| {
            for &(key, cpu_ns, times) in commands {
                let cost = Cost { calls: 1, cpu_ns, ..Cost::default() };
                let mut charge = Charge { cost, key_count: 1, ..Charge::default() };
                charge.keys.push(key);
                (0..times).for_each(|_| estimator.observe(Event::Charge(&charge)));
            }
            let commands = commands.iter().map(|(.., times)| *times as u32).sum::<u32>();
            let (length, held_up) = (TRAP * commands * 6 / 5, TRAP * commands);
            let commands = commands.into();
            estimator.end_slice(Slice { length, commands, held_up, trap_cost: Some(TRAP) });
        };
        window(&[(b"usual", 1000, 2 * FULL)]);
        window(&[(b"usual", 1000, 1000), (b"slow", 40_000, 1)]);
        let mut calls = BTreeMap::<Vec<u8>, u64>::new();
        estimator.settle(&[], &CommandTable::default(), &mut |charge| {
            *calls.entry(charge.keys.iter().flatten().copied().collect()).or_default() +=
                charge.cost.calls;
        });
        assert_eq!(calls[&b"slow"[..]], 1);
        assert!(calls[&b"usual"[..]].abs_diff(2 * FULL as u64 + 1000) <= 1, "{calls:?}");
    }
}
