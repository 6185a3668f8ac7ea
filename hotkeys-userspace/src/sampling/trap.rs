//! What a trap costs under the present load. A saturated server shows it directly: it is how much
//! longer each command takes inside a window than just before it.

use std::{collections::VecDeque, time::Duration};

/// Enough that windows which straddle the edge of a burst do not move the median.
const KEPT: usize = 21;
const NEEDED: usize = 5;
/// A server whose probes take less of its time than this may simply have been idle less.
const SATURATED: f64 = 0.4;
/// The part of a probed `PING`'s time that is the probes', not the command's.
const CALIBRATED_SHARE: f64 = 0.85;

/// Commands that the server processed, and the time they took.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    pub commands: u64,
    pub elapsed: Duration,
}

impl Pace {
    fn each(self) -> Option<Duration> {
        (self.commands > 0).then(|| self.elapsed.div_f64(self.commands as f64))
    }
}

pub struct TrapCost {
    calibrated: Duration,
    seen: VecDeque<Duration>,
    median: Option<Duration>,
}

impl TrapCost {
    pub fn new(calibrated: Duration) -> Self {
        Self { calibrated, seen: VecDeque::new(), median: None }
    }

    pub fn observe(&mut self, before: Pace, inside: Pace) {
        let Some((before, inside)) = before.each().zip(inside.each()) else { return };
        if self.calibrated.div_duration_f64(inside) < SATURATED || before > inside {
            return;
        }
        if self.seen.len() == KEPT {
            self.seen.pop_front();
        }
        self.seen.push_back(inside - before);
        let mut sorted = Vec::from(self.seen.clone());
        sorted.sort_unstable();
        // A server that waits for its clients inside a window seems slower than it is.
        self.median = (sorted.len() >= NEEDED)
            .then(|| sorted[sorted.len() / 2].clamp(self.calibrated / 2, self.calibrated * 5 / 4));
    }

    /// What to charge to the budget for each trap: until it is measured, a little too much.
    pub fn for_budget(&self) -> Duration {
        self.median.unwrap_or(self.calibrated)
    }

    /// The best guess at how much each trap holds the server up.
    pub fn delay(&self) -> Duration {
        self.median.unwrap_or(self.calibrated.mul_f64(CALIBRATED_SHARE))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn per_millisecond(commands: u64) -> Pace {
        Pace { commands, elapsed: Duration::from_millis(1) }
    }

    #[test]
    fn saturated_windows_correct_the_calibration_and_others_do_not() {
        let mut cost = TrapCost::new(Duration::from_micros(5));
        (0..30).for_each(|_| cost.observe(per_millisecond(20), per_millisecond(20)));
        assert_eq!(cost.for_budget(), Duration::from_micros(5));
        for _ in 0..10 {
            cost.observe(per_millisecond(1000), per_millisecond(250));
            cost.observe(per_millisecond(1000), per_millisecond(250));
            cost.observe(per_millisecond(1000), per_millisecond(100));
        }
        assert_eq!([cost.for_budget(), cost.delay()], [Duration::from_micros(3); 2]);
    }
}
