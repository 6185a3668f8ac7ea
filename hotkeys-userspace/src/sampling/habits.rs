//! Commands that are too short for most looks, and too few for a window to meet in every batch.
//!
//! If all the runs that were lately seen of such a command were the same, those that the server
//! counted after them, and that took about as long, are taken to be so too.

use std::{collections::HashMap, time::Duration};

use super::{LOOK_PERIOD, batch::Sample, books::Books, large::Witness, runs::Run};
use crate::drain::{Charge, Cost, Estimate};

/// A command is costly from this mean time on, in nanoseconds.
const COSTLY_NS: f64 = 20_000.0;
/// So many runs in a row make a habit, and so many once the command has been seen to vary.
const AT_FIRST: u32 = 2;
const AFTER_A_CHANGE: u32 = 8;
/// A habit ends when none of its runs has been seen for this long.
const REACH: Duration = Duration::from_secs(3);
/// Runs that are this many times shorter than those seen are other runs...
const SHORTER: f64 = 4.0;
/// ...and time beyond this multiple may be that of a slow one, which the looks have missed.
const LONGER: f64 = 2.0;

struct Habit {
    /// `None` if the last run seen can stand for no other.
    charge: Option<Charge>,
    in_a_row: u32,
    needed: u32,
    /// The sum of the times of those runs.
    cpu_ns: f64,
    unseen_for: Duration,
    /// The calls that it has been given since a run was last seen, which all err together.
    given: f64,
}

#[derive(Default)]
pub struct Habits {
    by_command: HashMap<u16, Habit, foldhash::fast::RandomState>,
    /// The costly commands of this batch, with their mean times.
    costly: HashMap<u16, f64, foldhash::fast::RandomState>,
}

impl Habits {
    /// Call this once the timers are read, before anything is granted. The batch has lasted for
    /// `age`, and the `runs` that looks saw took at least `wait_ns`.
    pub fn learn(
        &mut self,
        books: &Books,
        age: Duration,
        samples: &[Sample],
        runs: &[Run],
        wait_ns: f64,
    ) {
        let is_costly = |(_, mean): &_| (COSTLY_NS..LOOK_PERIOD.as_nanos() as f64).contains(mean);
        self.costly = books.unpaid_means().filter(is_costly).collect();
        self.by_command.retain(|_, habit| {
            habit.unseen_for += age;
            habit.unseen_for < REACH
        });
        for sample in samples.iter().filter(|sample| sample.is_due || sample.charge.is_none()) {
            let is_whole = sample.calls == 1 && sample.witness == Witness::Nobody;
            self.note(sample.command, sample.due().filter(|_| is_whole), sample.cpu_ns);
        }
        for Run { charge, .. } in runs {
            // The hooks have taken over the bytes of a large one.
            let whole = Some(charge).filter(|charge| charge.cost.bytes_in > 0);
            self.note(charge.origin.command, whole, wait_ns);
        }
    }

    pub fn is_costly(&self, command: u16) -> bool {
        self.costly.contains_key(&command)
    }

    fn note(&mut self, command: u16, charge: Option<&Charge>, cpu_ns: f64) {
        if !self.is_costly(command) && !self.by_command.contains_key(&command) {
            return;
        }
        let fresh = |needed| Habit {
            charge: None,
            in_a_row: 0,
            needed,
            cpu_ns: 0.0,
            unseen_for: Duration::ZERO,
            given: 0.0,
        };
        let habit = self.by_command.entry(command).or_insert_with(|| fresh(AT_FIRST));
        let is_same = |(last, new): (&Charge, &Charge)| {
            last.subject == new.subject && last.keys.iter().eq(new.keys.iter())
        };
        if habit.in_a_row > 0 && !habit.charge.as_ref().zip(charge).is_some_and(is_same) {
            *habit = fresh(AFTER_A_CHANGE);
        }
        *habit = Habit {
            // A script's cost goes to the keys that it touched, which differ from run to run.
            charge: charge.filter(|charge| charge.signature == 0).cloned(),
            in_a_row: habit.in_a_row + 1,
            cpu_ns: habit.cpu_ns + cpu_ns,
            ..fresh(habit.needed)
        };
    }

    /// Takes what the grants have left of commands with a habit. The charges have no replies yet.
    pub fn claim(&mut self, books: &mut Books, may_claim: impl Fn(u16) -> bool) -> Vec<Charge> {
        let claim = |(&command, habit): (&u16, &mut Habit)| {
            let usual_ns = habit.cpu_ns / f64::from(habit.in_a_row);
            let is_alike = *self.costly.get(&command)? >= usual_ns / SHORTER;
            (is_alike && habit.in_a_row >= habit.needed && may_claim(command)).then_some(())?;
            let charge = habit.charge.as_ref()?;
            let (calls, cpu_ns) = books.take_rest(command, usual_ns * LONGER)?;
            let correlation = 1.0 + 2.0 * habit.given / calls as f64;
            habit.given += calls as f64;
            let noise = [(correlation / f64::from(habit.in_a_row)).sqrt() as f32; 3];
            let estimate = Some(Estimate { seen: Cost::default(), cluster: u32::MAX, noise });
            let cost = Cost { calls, cpu_ns, bytes_out: 0, ..charge.cost.times(calls) };
            Some(Charge { cost, estimate, ..charge.clone() })
        };
        self.by_command.iter_mut().filter_map(claim).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampling::Timer;

    /// What is claimed of 100 runs of `each_ns`, after samples of 100 µs with these `keys`.
    fn claimed(keys: &[&str], each_ns: u64) -> Option<[u64; 2]> {
        let (mut habits, mut books) = (Habits::default(), Books::default());
        books.read(&[Some(Timer { calls: 100, cpu_ns: 100 * each_ns, ordinal: 100 })]);
        let sample = |key: &&str| {
            let mut charge =
                Charge { cost: Cost { calls: 1, ..Cost::default() }, ..Charge::default() };
            charge.keys.push(key.as_bytes());
            Sample::of(&charge, 1e5, true)
        };
        habits.learn(
            &books,
            Duration::ZERO,
            &keys.iter().map(sample).collect::<Vec<_>>(),
            &[],
            0.0,
        );
        habits.claim(&mut books, |_| true).pop().map(|it| [it.cost.calls, it.cost.cpu_ns / 1000])
    }

    #[test]
    fn only_runs_that_agree_stand_for_others_and_only_for_those_of_a_like_time() {
        assert_eq!(claimed(&["a", "a"], 120_000), Some([100, 12_000]));
        assert_eq!(claimed(&["a", "a"], 900_000), Some([100, 20_000]));
        assert_eq!(claimed(&["a", "a"], 22_000), None);
        assert_eq!(claimed(&["a"], 120_000), None);
        assert_eq!(claimed(&["b", "a", "a", "a"], 120_000), None);
    }
}
