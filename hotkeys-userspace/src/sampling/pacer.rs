//! Decides between staying armed and arming in windows, and how far apart the windows are.

use std::time::Duration;

/// With `SAMPLE`, the probes stay armed while they cost less than this share of a core...
const QUIET_SHARE: f64 = 0.01;
/// ...apart from a burst of this many seconds, which lets a short test run be seen whole.
const QUIET_BURST: f64 = 0.03;
/// A budget may be overspent by what it allows in this many seconds.
const BUDGET_SPAN: f64 = 0.1;
/// Windows give way to staying armed after a second in which that would have cost at most this
/// much of the allowance.
const CALM: f64 = 0.7;
const CALM_SECONDS: f64 = 1.0;
/// Windows are made long enough to come about this often, in seconds, within their limits.
const CYCLE: f64 = 0.02;
/// The probes never take more of a window than this, as commands take time too.
const MAX_LOAD: f64 = 0.85;
const LONGEST_WINDOW: f64 = 0.005;
/// Commands pay for the probes, unmeasured, while those go in and out. Where that is slow, windows
/// grow until they measure this share of the commands that pay.
const YIELD: f64 = 0.6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Goal {
    pub sample_ratio: u32,
    /// The share of one core that the probes may cost the server.
    pub budget: Option<f64>,
}

/// The next window.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// The pause before it.
    pub gap: Duration,
    /// Its length for an unprobed server.
    pub length: Duration,
    /// The inverse of the share of time that such windows cover.
    pub weight: f64,
    /// The budget made the pause longer than the sample ratio would have.
    pub governed: bool,
}

/// Time that the probes may cost, earned at a steady rate up to a cap.
struct Allowance {
    share: f64,
    cap: f64,
    balance: f64,
}

pub struct Pacer {
    goal: Goal,
    allowances: Vec<Allowance>,
    shortest_window: f64,
    /// The shortest window that has lately been worth arming for.
    worthwhile_window: f64,
    /// The share of a window that goes to the probes: the recent peak, so that one window is enough
    /// to react, while the spacing does not follow bursts, which would bias the sample.
    load: f64,
    /// How much longer than planned the probes stay in, on average.
    stretch: f64,
    calm_for: f64,
}

impl Pacer {
    pub fn new(goal: Goal, shortest_window: Duration) -> Self {
        let quiet = (goal.sample_ratio > 1).then_some((QUIET_SHARE, QUIET_BURST));
        let budget = goal.budget.map(|share| (share, share * BUDGET_SPAN));
        let allowances = quiet.into_iter().chain(budget);
        Self {
            goal,
            allowances: allowances
                .map(|(share, cap)| Allowance { share, cap, balance: cap })
                .collect(),
            shortest_window: shortest_window.as_secs_f64(),
            worthwhile_window: shortest_window.as_secs_f64(),
            load: 0.0,
            stretch: 1.0,
            calm_for: 0.0,
        }
    }

    /// Whether nothing can ever call for windows.
    pub fn is_exact(&self) -> bool {
        self.allowances.is_empty()
    }

    /// Whether to begin armed, when probing every command would cost `demand` of a core.
    pub fn can_begin_armed(&mut self, demand: f64) -> bool {
        self.load = demand / (1.0 + demand);
        // The rate comes from a glance, so only a server that is clearly busy is judged by it.
        self.allowances.iter().all(|allowance| demand <= 4.0 * allowance.share)
    }

    /// Books the cost of `elapsed` time spent armed, and returns whether that may go on.
    pub fn can_stay_armed(&mut self, elapsed: Duration, spent: Duration) -> bool {
        let (elapsed, spent) = (elapsed.as_secs_f64(), spent.as_secs_f64());
        self.load = (spent / elapsed.max(1e-6)).min(MAX_LOAD);
        self.calm_for = 0.0;
        for allowance in &mut self.allowances {
            allowance.balance =
                (allowance.balance + allowance.share * elapsed - spent).min(allowance.cap);
        }
        self.allowances.iter().all(|allowance| allowance.balance >= 0.0)
    }

    /// Notes that over `elapsed`, probing every command would have cost `demand` of a core, and
    /// returns whether the server is calm enough for that.
    pub fn can_rearm(&mut self, elapsed: Duration, demand: f64) -> bool {
        let calm = self.allowances.iter().all(|allowance| demand <= CALM * allowance.share);
        self.calm_for = if calm { self.calm_for + elapsed.as_secs_f64() } else { 0.0 };
        for allowance in &mut self.allowances {
            let earned = allowance.share * elapsed.as_secs_f64();
            allowance.balance = (allowance.balance.max(0.0) + earned).min(allowance.cap);
        }
        self.calm_for >= CALM_SECONDS
    }

    /// Books a window that kept the probes in for `armed`, at a cost of `spent`.
    pub fn window_ended(&mut self, plan: &Plan, armed: Duration, spent: Duration) {
        let (armed, spent) = (armed.as_secs_f64().max(1e-6), spent.as_secs_f64());
        let faded = self.load * (-(plan.gap.as_secs_f64() + armed)).exp();
        self.load = faded.max(spent / armed).clamp(1e-3, MAX_LOAD);
        // Time that a slow command held the probes in without hitting them costs nothing.
        let stretch = (spent / self.load / plan.length.as_secs_f64()).max(1.0);
        self.stretch += (stretch - self.stretch) / 10.0;
    }

    /// Notes that a window measured `sampled` of the commands that `paid` for it.
    pub fn note_yield(&mut self, sampled: u64, paid: u64) {
        // A window in a lull says little, however few of its commands it measured.
        const TELLING: f64 = 100.0;
        let deficit = (YIELD * paid as f64 - sampled as f64) / (paid as f64).max(TELLING);
        self.worthwhile_window = self.within_limits(self.worthwhile_window * (deficit / 2.0).exp());
    }

    fn within_limits(&self, length: f64) -> f64 {
        length.min(LONGEST_WINDOW).max(self.shortest_window)
    }

    /// How much longer than its length a window is expected to last.
    fn slowdown(&self) -> f64 {
        1.0 / (1.0 - 0.8 * self.load.min(MAX_LOAD))
    }

    pub fn plan(&self) -> Plan {
        let stretch = self.stretch.max(self.slowdown());
        let for_ratio = f64::from(self.goal.sample_ratio - 1);
        let for_budget = self.goal.budget.map_or(0.0, |budget| self.load / budget - 1.0);
        let gap_per_length = stretch * for_ratio.max(for_budget).max(0.2);
        let length =
            self.within_limits(CYCLE / (gap_per_length + stretch)).max(self.worthwhile_window);
        // Evenly spaced windows would alias with periodic traffic.
        let jitter = 0.5 + fastrand::f64();
        Plan {
            gap: Duration::from_secs_f64(length * gap_per_length * jitter),
            length: Duration::from_secs_f64(length),
            weight: gap_per_length + 1.0,
            governed: self.goal.budget.is_some() && for_budget.max(0.2) > for_ratio,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: Duration = Duration::from_millis(1);

    fn pacer(sample_ratio: u32, budget: Option<f64>) -> Pacer {
        Pacer::new(Goal { sample_ratio, budget }, MILLISECOND / 2)
    }

    /// The shares of time armed and spent in the probes, when they take `load` of each window.
    fn simulate(mut pacer: Pacer, load: f64) -> (f64, f64) {
        let (mut total, mut armed) = (Duration::ZERO, Duration::ZERO);
        for _ in 0..2000 {
            let plan = pacer.plan();
            let window = plan.length.div_f64(1.0 - load);
            pacer.window_ended(&plan, window, window.mul_f64(load));
            total += plan.gap + window;
            armed += window;
        }
        let share = armed.div_duration_f64(total);
        (share, share * load)
    }

    #[test]
    fn a_sample_ratio_sets_the_share_of_time_armed() {
        let (armed, _) = simulate(pacer(100, None), 0.7);
        assert!((0.009..0.011).contains(&armed), "{armed}");
    }

    #[test]
    fn a_budget_is_used_but_not_exceeded_whatever_the_load() {
        for load in [0.1, 0.3, 0.7] {
            let (_, spent) = simulate(pacer(1, Some(0.05)), load);
            assert!((0.045..0.052).contains(&spent), "{load}: {spent}");
        }
    }

    #[test]
    fn windows_grow_while_arming_takes_most_of_their_cost_and_shrink_again() {
        let mut pacer = pacer(100, None);
        let mut settle = |unmeasured: u64| {
            for _ in 0..200 {
                let sampled = pacer.plan().length.as_micros() as u64;
                pacer.note_yield(sampled, sampled + unmeasured);
            }
            pacer.plan().length.as_micros()
        };
        assert!((2900..3100).contains(&settle(2000)));
        assert_eq!(settle(100), 500);
    }

    #[test]
    fn twice_the_budget_is_noticed_within_100_ms_and_less_than_it_never() {
        let ticks_until_windows = |load: f64| {
            let mut pacer = pacer(1, Some(0.05));
            (1..10_000).find(|_| !pacer.can_stay_armed(MILLISECOND, MILLISECOND.mul_f64(load)))
        };
        assert!(ticks_until_windows(0.101).unwrap() <= 100);
        assert_eq!(ticks_until_windows(0.049), None);
    }

    #[test]
    fn only_a_whole_calm_second_ends_the_windows() {
        let mut pacer = pacer(1, Some(0.05));
        assert!(!pacer.can_rearm(MILLISECOND * 900, 0.01));
        assert!(!pacer.can_rearm(MILLISECOND * 100, 0.5));
        assert!(!pacer.can_rearm(MILLISECOND * 900, 0.01));
        assert!(pacer.can_rearm(MILLISECOND * 100, 0.01));
    }
}
