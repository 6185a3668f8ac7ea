//! The samples that wait for the server's timers to say what they stand for.

use std::collections::HashMap;

use super::{
    LOOK_PERIOD, SLOW,
    books::{Evidence, Grant, Guess},
    large::{Witness, is_large},
    matching::Probed,
};
use crate::drain::{Charge, Cost, Estimate};

/// The server's timer counts whole microseconds, so most fast commands take none by it.
const LEAST_NS: f64 = 100.0;

pub struct Sample {
    pub command: u16,
    pub calls: u64,
    /// What it would have taken unprobed.
    pub cpu_ns: f64,
    /// Looks stand for its time beyond this.
    pub border_ns: f64,
    /// `None` if its cost is part of another's.
    pub charge: Option<Box<Charge>>,
    /// Its own cost is known, and has not been charged yet.
    pub is_due: bool,
    pub witness: Witness,
    /// It was kept for its size when others were dropped, so it is no fair sample of them.
    pub stands_alone: bool,
    /// The commands that it stands for, besides its own.
    pub weight: f64,
}

impl Sample {
    pub fn uncharged(command: u16, calls: u64, cpu_ns: f64) -> Self {
        Self {
            command,
            calls,
            cpu_ns,
            border_ns: SLOW.as_nanos() as f64,
            charge: None,
            is_due: false,
            witness: Witness::Nobody,
            stands_alone: false,
            weight: 0.0,
        }
    }

    pub fn of(charge: &Charge, cpu_ns: f64, is_due: bool) -> Self {
        let uncharged = Self::uncharged(charge.origin.command, charge.cost.calls, cpu_ns);
        Self { charge: Some(Box::new(charge.clone())), is_due, ..uncharged }
    }

    /// Its own charge, unless that has been posted.
    pub fn due(&self) -> Option<&Charge> {
        self.charge.as_deref().filter(|_| self.is_due)
    }

    /// The chance that no look would have seen it.
    fn unseen(&self) -> f64 {
        1.0 - ((self.cpu_ns - self.border_ns) / LOOK_PERIOD.as_nanos() as f64).clamp(0.0, 1.0)
    }

    /// Whether looks or a habit may charge others like it, and nothing tells of their replies.
    pub fn tells_of_replies(&self, is_costly: bool) -> bool {
        let is_slow = is_costly || self.cpu_ns > SLOW.as_nanos() as f64;
        self.is_due && self.calls > 0 && self.witness == Witness::Nobody && is_slow
    }

    /// The calls and the time, of each command like it, that only a sample can tell of.
    fn part(&self) -> [f64; 2] {
        let calls =
            if self.witness == Witness::Hooks { 0.0 } else { self.calls as f64 * self.unseen() };
        [calls, self.cpu_ns.min(self.border_ns) + LEAST_NS]
    }
}

/// All that the samples of one command come to.
#[derive(Default)]
pub struct Stratum {
    pub evidence: Evidence,
    pub grant: Grant,
    /// The time granted to samples whose cost is part of a script's.
    pub inner_ns: f64,
    clusters: f64,
    /// The estimated calls of each first key.
    by_key: HashMap<u64, f64, foldhash::fast::RandomState>,
    /// Fractions of a call, which go to the next sample.
    odd_calls: f64,
}

pub type Strata = HashMap<u16, Stratum, foldhash::fast::RandomState>;

pub fn first_key(charge: &Charge) -> u64 {
    use std::hash::BuildHasher;
    foldhash::fast::FixedState::default().hash_one(charge.keys.iter().next())
}

/// Adds up the evidence of the samples, slice by slice: those of one slice are not independent.
pub fn weigh(samples: &[Sample], slices: &[Probed], strata: &mut Strata) {
    // By command: its calls and time as estimated, and as measured.
    let mut sums: HashMap<u16, [(f64, f64); 2], foldhash::fast::RandomState> = HashMap::default();
    for slice in slices {
        for sample in samples[slice.samples.clone()].iter().filter(|sample| sample.weight > 0.0) {
            let parts = sample.part();
            for (sum, part) in sums.entry(sample.command).or_default().iter_mut().zip(parts) {
                *sum = (sum.0 + part * sample.weight, sum.1 + part);
            }
            if let Some(charge) = &sample.charge {
                let by_key = &mut strata.entry(sample.command).or_default().by_key;
                *by_key.entry(first_key(charge)).or_default() += parts[0] * sample.weight;
            }
        }
        for (command, [calls, time]) in sums.drain() {
            let stratum = strata.entry(command).or_default();
            let add = |guess: &mut Guess, (estimated, measured): (f64, f64)| {
                guess.value += estimated;
                guess.variance += estimated * (estimated + measured);
            };
            add(&mut stratum.evidence.sampled_calls, calls);
            add(&mut stratum.evidence.sampled_ns, time);
            stratum.clusters += 1.0;
        }
    }
}

impl Stratum {
    /// What the estimates of calls and of time are multiplied by, to come to the grant.
    fn corrections(&self) -> [f64; 2] {
        let Evidence { sampled_calls, sampled_ns, .. } = self.evidence;
        [(self.grant.sampled_calls, sampled_calls), (self.grant.sampled_ns, sampled_ns)]
            .map(|(granted, guess)| if guess.value > 0.0 { granted / guess.value } else { 1.0 })
    }

    /// The cost of the commands that `sample` stands for, besides its own. `bytes_left` is as much
    /// of the wire's bytes as nothing explains yet, which bounds what a large sample may claim.
    pub fn extrapolate(&mut self, sample: &Sample, bytes_left: &mut f64) -> Cost {
        let weight = sample.weight;
        let ([calls, time], [for_calls, for_time]) = (sample.part(), self.corrections());
        let cpu_ns = time * weight * for_time;
        let Some(Charge { cost, .. }) = sample.charge.as_deref() else {
            self.inner_ns += cpu_ns;
            return Cost::default();
        };
        self.odd_calls += calls * weight * for_calls;
        let whole_calls = (self.odd_calls + 1e-6).floor();
        self.odd_calls -= whole_calls;
        let mut commands = if sample.calls > 0 { whole_calls } else { weight * for_calls };
        if is_large(cost) {
            commands = commands.min(bytes_left.max(0.0) / cost.bytes() as f64);
        }
        let times = |bytes: u64| (bytes as f64 * commands) as u64;
        let extrapolated = Cost {
            calls: whole_calls as u64,
            cpu_ns: cpu_ns as u64,
            bytes_in: times(cost.bytes_in),
            bytes_out: times(cost.bytes_out),
            bytes_to_replicas: times(cost.bytes_to_replicas),
        };
        *bytes_left -= extrapolated.bytes() as f64;
        extrapolated
    }

    pub fn estimate(&self, charge: &Charge, seen: Cost, weight: f64, cluster: u32) -> Estimate {
        // When the command's total is known, only the key's share of it can be off, and the less
        // so the nearer that is to all. A few clusters that agree prove little.
        let calls = self.by_key.get(&first_key(charge)).copied().unwrap_or(0.0);
        let share = calls / self.evidence.sampled_calls.value.max(1.0);
        let agreement =
            if self.grant.is_whole { share * self.clusters / (self.clusters + 2.0) } else { 0.0 };
        let noise = (weight / (weight + 1.0) * (1.0 - agreement)).sqrt() as f32;
        Estimate { seen, cluster, noise: [noise; 3] }
    }
}
