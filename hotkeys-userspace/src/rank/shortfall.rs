//! Holds the sample against the server's own timers, which see every command. A command that is rare
//! and slow can fall between all the windows, and a ranking without it would look complete.

use crate::drain::Charge;

/// A shortfall matters from this fraction of all the time estimated.
const NOTABLE: u64 = 20;

/// Times are in nanoseconds.
#[derive(Default)]
pub struct Shortfall {
    /// By command id.
    commands: Vec<Times>,
    /// The estimate for commands that ran others. Those have timers, but no charges, of their own.
    nesting: u64,
    has_baseline: bool,
}

#[derive(Clone, Copy, Default)]
struct Times {
    estimated: u64,
    /// How much the server's timer has grown, and its latest value.
    measured: u64,
    timer: u64,
}

impl Shortfall {
    fn times(&mut self, command: u16) -> &mut Times {
        let index = usize::from(command);
        if index >= self.commands.len() {
            self.commands.resize(index + 1, Times::default());
        }
        &mut self.commands[index]
    }

    pub fn note_charge(&mut self, charge: &Charge, estimate: u64) {
        let estimated = &mut self.times(charge.origin.command).estimated;
        *estimated = estimated.saturating_add(estimate);
        if charge.inner_calls > 0 {
            self.nesting = self.nesting.saturating_add(estimate);
        }
    }

    /// Takes the timers of the commands that have keys. Only growth between two readings counts.
    pub fn note_timers(&mut self, timers: &[(u16, u64)]) {
        let has_baseline = std::mem::replace(&mut self.has_baseline, true);
        for &(command, timer) in timers {
            let times = self.times(command);
            let growth = timer.saturating_sub(std::mem::replace(&mut times.timer, timer));
            times.measured = times.measured.saturating_add(if has_baseline { growth } else { 0 });
        }
    }

    /// Of the commands whose time is under half explained, the one with the most left, and how much.
    pub fn worst(&self) -> Option<(u16, u64)> {
        let total = self.commands.iter().map(|times| times.estimated).fold(0, u64::saturating_add);
        let unexplained = (0..).zip(&self.commands).filter_map(|(command, times)| {
            let explained = times.estimated.saturating_add(self.nesting);
            let missed = times.measured.checked_sub(explained)?;
            (missed > explained && missed >= total / NOTABLE).then_some((command, missed))
        });
        unexplained.max_by_key(|&(_, missed)| missed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::drain::Origin;

    const GET: u16 = 1;
    const SORT: u16 = 2;
    const EVAL: u16 = 3;

    /// After a first reading in which only `GET` has ever run.
    fn worst(estimates: &[(u16, u64)], timers: &[(u16, u64)]) -> Option<(u16, u64)> {
        let mut shortfall = Shortfall::default();
        shortfall.note_timers(&[(GET, 50_000)]);
        for &(command, estimate) in estimates {
            let origin = Origin { command, ..Origin::default() };
            let inner_calls = (command == EVAL).into();
            shortfall.note_charge(&Charge { origin, inner_calls, ..Charge::default() }, estimate);
        }
        shortfall.note_timers(timers);
        shortfall.worst()
    }

    #[test]
    fn a_command_that_was_never_sampled_is_named_if_it_matters() {
        assert_eq!(worst(&[(GET, 1000)], &[(GET, 51_000), (SORT, 300)]), Some((SORT, 300)));
        assert_eq!(worst(&[(GET, 1000)], &[(GET, 51_000), (SORT, 30)]), None);
    }

    #[test]
    fn so_is_one_whose_slow_runs_were_missed_but_not_one_that_is_merely_noisy() {
        assert_eq!(worst(&[(GET, 1000)], &[(GET, 55_000)]), Some((GET, 4000)));
        assert_eq!(worst(&[(GET, 1000)], &[(GET, 51_900)]), None);
    }

    #[test]
    fn what_scripts_ran_and_a_reset_of_the_timers_are_no_shortfall() {
        assert_eq!(worst(&[(EVAL, 1000)], &[(EVAL, 1000), (SORT, 900)]), None);
        assert_eq!(worst(&[], &[(GET, 10)]), None);
    }
}
