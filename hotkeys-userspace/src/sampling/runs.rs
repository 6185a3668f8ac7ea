//! The slow commands that were looked at from outside.

use std::collections::HashSet;

use super::{
    Bound, LOOK_PERIOD, Look, RunId, Timers,
    books::{Grant, Guess},
};
use crate::drain::{Charge, Cost, Estimate};

/// Looks may have missed this many periods of a run whose time is not known exactly.
const MOST_LATENESS: f64 = 8.0;

pub struct Run {
    pub charge: Charge,
    pub first_look_ns: u64,
    pub last_look_ns: u64,
    pub looks: u32,
    /// What its looks stand for, and that as corrected by its command's timer.
    pub looked_ns: f64,
    pub time: Guess,
}

#[derive(Default)]
pub struct Runs {
    open: Vec<Run>,
    /// Slow runs that the probes measured, since the last settlement and in the one before.
    measured: [HashSet<RunId>; 2],
    /// Those that the last settlement charged.
    charged: HashSet<RunId>,
}

impl Runs {
    pub fn look(&mut self, look: Look) {
        let period = look.stands_for.as_nanos() as f64;
        match self.open.last_mut().filter(|run| RunId::of(&run.charge) == look.run) {
            Some(run) => {
                (run.looks, run.last_look_ns) = (run.looks + 1, look.at_ns);
                // Only its two ends are in doubt now, each spread evenly over a period.
                run.time.variance =
                    (run.time.value / f64::from(run.looks - 1)).max(period).powi(2) / 6.0;
                (run.looked_ns, run.time.value) = (run.looked_ns + period, run.time.value + period);
                if let Some(charge) = look.charge {
                    run.charge = charge;
                }
            }
            None => self.open.extend(look.charge.map(|charge| Run {
                charge,
                first_look_ns: look.at_ns,
                last_look_ns: look.at_ns,
                looks: 1,
                looked_ns: period,
                time: Guess { value: period, variance: period * period },
            })),
        }
    }

    pub fn bound(&mut self, Bound { run: id, cpu_ns, others, usual_ns }: Bound) {
        let Some(run) = self.open.iter_mut().rfind(|run| RunId::of(&run.charge) == id) else {
            return;
        };
        let (most, period) = (cpu_ns as f64, LOOK_PERIOD.as_nanos() as f64);
        let least = match others {
            0 => most,
            // One of the others may have been slow too.
            _ => (most - 2.0 * others as f64 * usual_ns as f64)
                .min(run.time.value + MOST_LATENESS * period),
        };
        // A short run that one look has met stands for those like it that none has.
        if run.looks == 1 && least < period {
            return;
        }
        let value = if run.looks == 1 { run.time.value } else { run.time.value.min(most) };
        run.time.value = value.max(least).max(1.0);
        let doubt = (most - least).max(run.time.value - most).max(period / 100.0);
        run.time.variance = run.time.variance.min(doubt.min(run.time.value).powi(2));
    }

    /// Notes a slow run that the probes saw whole. Returns false if it has been charged already.
    pub fn note_measured(&mut self, run: RunId) -> bool {
        self.measured[0].insert(run);
        !self.charged.contains(&run)
    }

    /// Notes those of all `measured` runs that were looked at. A fast one is, if the server was
    /// preempted beside its timer.
    pub fn note_fast(&mut self, measured: impl Iterator<Item = RunId>) {
        let open: HashSet<RunId> = self.open.iter().map(|run| RunId::of(&run.charge)).collect();
        self.measured[0].extend(measured.filter(|run| open.contains(run)));
    }

    pub fn open_mut(&mut self) -> impl DoubleEndedIterator<Item = &mut Run> {
        self.open.iter_mut()
    }

    /// The runs that have ended, which the server's timers now include, and that no probe measured.
    pub fn take_ended(&mut self, timers: &Timers) -> Vec<Run> {
        let has_ended = |run: &Run| {
            let timer = timers.get(usize::from(run.charge.origin.command)).copied().flatten();
            timer.is_some_and(|timer| timer.ordinal.wrapping_sub(run.charge.ordinal) as i32 >= 0)
        };
        // An earlier one that has not ended never began: the server refused it, or made it wait.
        let running = self.open.pop_if(|run| !has_ended(run));
        let mut ended = std::mem::replace(&mut self.open, running.into_iter().collect());
        let is_measured = |id: RunId| self.measured.iter().any(|runs| runs.contains(&id));
        ended.retain(|run| has_ended(run) && !is_measured(RunId::of(&run.charge)));
        self.measured[1] = std::mem::take(&mut self.measured[0]);
        self.charged = ended.iter().map(|run| RunId::of(&run.charge)).collect();
        ended
    }
}

/// Shares a command's grant among its runs. Those whose time is least certain take most of the
/// difference between the looks and the server's timer.
pub fn charges(runs: Vec<Run>, grant: &Grant) -> impl Iterator<Item = Charge> {
    let sum = |of: fn(&Run) -> f64| runs.iter().map(of).sum::<f64>();
    let (looked, variance) = (sum(|run| run.time.value), sum(|run| run.time.variance));
    let difference = (grant.looked_ns - looked) / variance;
    let corrected = move |run: &Run| (run.time.value + difference * run.time.variance).max(0.0);
    let scale = grant.looked_ns / runs.iter().map(corrected).sum::<f64>().max(1.0);
    let (mut unseen, mut glimpsed) =
        (grant.unseen_runs as u64, sum(|run| f64::from(run.looks == 1)) as u64);

    runs.into_iter().map(move |run| {
        let others = if run.looks == 1 { unseen / glimpsed } else { 0 };
        (unseen, glimpsed) = (unseen - others, glimpsed - u64::from(run.looks == 1));
        let cpu_ns = (corrected(&run) * scale) as u64;
        let cost = Cost { calls: 1 + others, cpu_ns, ..run.charge.cost.times(1 + others) };
        // One look may have found a run that most looks would miss. No look tells a reply's size.
        let in_doubt = if run.looks == 1 { 1.0 } else { 0.0 };
        let noise = [(run.time.variance.sqrt() / run.time.value) as f32, 1.0, in_doubt];
        let seen = Cost { calls: 1, ..Cost::default() };
        let estimate = Some(Estimate { seen, cluster: run.first_look_ns as u32, noise });
        Charge { cost, estimate, ..run.charge }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The microseconds of a run that so many `looks` met, given its timer's growth.
    fn corrected(looks: u64, grown_micros: u64, others: u64) -> u64 {
        let (mut runs, charge) = (Runs::default(), Charge::default());
        let run = RunId::of(&charge);
        for at_ns in 0..looks {
            let charge = Some(charge.clone());
            runs.look(Look { run, at_ns, stands_for: LOOK_PERIOD, charge, fragment: None });
        }
        runs.bound(Bound { run, cpu_ns: grown_micros * 1000, others, usual_ns: 200 });
        runs.open[0].time.value as u64 / 1000
    }

    #[test]
    fn the_timer_makes_up_for_late_looks_and_takes_back_what_was_no_command() {
        assert_eq!(corrected(1, 30_000, 0), 30_000);
        assert_eq!(corrected(2, 4000, 500), 3800);
        assert_eq!(corrected(5, 100, 500), 100);
        // It stands for the short runs that no look met.
        assert_eq!(corrected(1, 200, 0), 1000);
    }
}
