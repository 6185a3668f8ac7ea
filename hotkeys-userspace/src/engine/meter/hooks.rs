//! Decides how much the socket hooks may do, by what they cost.

use std::time::{Duration, Instant};

/// A call that is followed, and one that is only counted, cost these parts of a probed command.
const FOLLOWED_PER_TRAP: f64 = 20.0;
const SPARED_PER_TRAP: f64 = 40.0;
/// Chatty sockets are spared above the first of these parts of the budget, until below the second.
const SPARE_ABOVE: f64 = 0.3;
const FOLLOW_BELOW: f64 = 0.2;
/// Hooks that cost all of the budget even so leave for this long.
const ABSENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Effort {
    #[default]
    Full,
    SparingChatty,
    AwaySince(Instant),
}

/// What the hooks have cost over some time, and would have if they had followed every call.
#[derive(Clone, Copy, Default)]
pub struct Bill {
    pub elapsed: Duration,
    spent: Duration,
    in_full: Duration,
}

impl Bill {
    /// Returns what these `calls` cost.
    pub fn add(&mut self, calls: u64, spared: u64, trap_cost: Duration) -> Duration {
        let followed = calls.saturating_sub(spared) as f64;
        let spent =
            trap_cost.mul_f64(followed / FOLLOWED_PER_TRAP + spared as f64 / SPARED_PER_TRAP);
        self.spent += spent;
        self.in_full += trap_cost.mul_f64(calls as f64 / FOLLOWED_PER_TRAP);
        spent
    }
}

impl Effort {
    /// `share` is the budget's part of a core.
    pub fn next(self, bill: Bill, share: f64) -> Self {
        let [spent, in_full] =
            [bill.spent, bill.in_full].map(|cost| cost.div_duration_f64(bill.elapsed) / share);
        let least = in_full * FOLLOWED_PER_TRAP / SPARED_PER_TRAP;
        match self {
            Self::Full if least > 1.0 => Self::AwaySince(Instant::now()),
            Self::Full if spent > SPARE_ABOVE => Self::SparingChatty,
            Self::SparingChatty if spent > 1.0 => Self::AwaySince(Instant::now()),
            Self::SparingChatty if in_full < FOLLOW_BELOW => Self::Full,
            Self::AwaySince(left) if left.elapsed() >= ABSENCE => Self::SparingChatty,
            _ => self,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After a second with so many calls, under a budget of 5%.
    fn after(effort: Effort, calls: u64, spared: u64) -> Effort {
        let mut bill = Bill { elapsed: Duration::from_secs(1), ..Bill::default() };
        bill.add(calls, spared, Duration::from_micros(5));
        effort.next(bill, 0.05)
    }

    #[test]
    fn hooks_do_less_before_they_leave_and_more_once_the_flood_is_over() {
        assert_eq!(after(Effort::Full, 50_000, 0), Effort::Full);
        assert_eq!(after(Effort::Full, 300_000, 0), Effort::SparingChatty);
        assert_eq!(after(Effort::SparingChatty, 300_000, 290_000), Effort::SparingChatty);
        assert_eq!(after(Effort::SparingChatty, 30_000, 29_000), Effort::Full);
        assert!(matches!(after(Effort::SparingChatty, 300_000, 0), Effort::AwaySince(_)));
        assert!(matches!(after(Effort::Full, 500_000, 0), Effort::AwaySince(_)));
    }
}
