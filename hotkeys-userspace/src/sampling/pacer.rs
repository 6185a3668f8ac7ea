//! Decides when the probes are in.
//!
//! A window ends once it has cost enough, and the next begins after a number of commands, not after
//! a time, so that a burst gets its share of windows however short it is. Calm traffic costs less
//! than the budget earns, so a window that meets it stays open and counts all of it.

use std::time::Duration;

/// With `SAMPLE`, the probes may always cost this share of a core...
const QUIET_SHARE: f64 = 0.01;
/// ...and a burst of this many seconds, which lets a short test run be seen whole.
const QUIET_BURST: f64 = 0.03;
/// A budget may be overspent by what it allows in this many seconds.
const BUDGET_SPAN: f64 = 0.1;
/// The part of a budget that is planned with. The rest is for costs that no counter shows.
const PLANNED: f64 = 0.85;
/// Traffic is calm if probing all of it costs this much of the allowance.
const CALM: f64 = 0.7;
/// Sampling ends once a window has stayed open for this long, in seconds.
const CALM_SECONDS: f64 = 1.0;
/// A window holds every waiting client up by what it costs, so it is as short as arming allows.
const LEAST_COST: f64 = 0.0002;
/// Windows come no more often than this on average, in seconds, for the daemon's own sake...
const LEAST_CYCLE: f64 = 0.007;
/// ...nor so often that arming and disarming take more than this share of the time.
const MOST_ARMING: f64 = 0.33;
/// A debt makes the gaps longer, at first by this factor at most, so that one window which was held
/// open does not blind the next second. The factor doubles for each so many seconds' allowance owed.
const MOST_THRIFT: f64 = 4.0;
const LONG_DEBT: f64 = 2.0;
/// A window that is to cost this many seconds may be kept waiting while a batch is settled.
const LONG_WINDOW: f64 = 0.02;
const TICK: f64 = 0.001;
/// No burst stands out from a flood, so it need not be watched as closely.
const FLOOD_TICK: f64 = 0.004;
const SHORTEST_TICK: f64 = 0.00005;
/// How long a window that a burst has closed goes on, so that one slice holds that burst alone.
const BURST_SLICE: f64 = 0.00012;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Goal {
    pub sample_ratio: u32,
    /// The share of one core that the probes may cost the server.
    pub budget: Option<f64>,
}

/// What has happened since the last decision.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tick {
    pub elapsed: Duration,
    pub commands: u64,
    /// What the breakpoints cost the server, and what all else did.
    pub spent: Duration,
    pub spent_otherwise: Duration,
    /// The part of `elapsed` that went to arming or disarming.
    pub arming: Duration,
}

impl std::ops::AddAssign for Tick {
    fn add_assign(&mut self, other: Self) {
        self.elapsed += other.elapsed;
        self.commands += other.commands;
        self.spent += other.spent;
        self.spent_otherwise += other.spent_otherwise;
        self.arming += other.arming;
    }
}

impl Tick {
    fn pace(&self) -> f64 {
        self.commands as f64 / self.elapsed.as_secs_f64().max(1e-6)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Wait(Duration),
    /// Arm, and then wait.
    Arm(Duration),
    Disarm,
    /// Keep the probes in, and count every command again.
    StopSampling,
}

#[derive(Clone, Copy)]
enum Phase {
    /// `debt` is what it has cost beyond a calm server's allowance.
    Window {
        debt: f64,
        open_for: f64,
    },
    Gap {
        commands_left: f64,
        length: f64,
    },
    /// The window has been told to close, and the next tick has the rest of its cost.
    Closing,
}

/// A mean that forgets: what is `span` old counts for a third as much.
#[derive(Clone, Copy, Default)]
struct Fading {
    sum: f64,
    weight: f64,
}

impl Fading {
    fn add(&mut self, amount: f64, weight: f64, span: f64) {
        let kept = (-weight / span).exp();
        *self = Self { sum: self.sum * kept + amount, weight: self.weight * kept + weight };
    }

    fn mean(self) -> Option<f64> {
        (self.weight > 0.0).then(|| self.sum / self.weight)
    }
}

/// Times are in seconds.
pub struct Pacer {
    goal: Goal,
    phase: Phase,
    /// What the probes may yet cost beyond what is earned from now on.
    balance: f64,
    first_command_cost: f64,
    /// Commands a second, and seconds a second that go to other things than breakpoints.
    rate: Fading,
    fixed_share: Fading,
    command_cost: Fading,
    /// Of whole windows: their cost, and the logarithm of the time that arming and disarming took.
    window_cost: Fading,
    arming_time: Fading,
    this_window: [f64; 2],
    random: fastrand::Rng,
}

impl Pacer {
    pub fn new(goal: Goal, command_cost: Duration, random: fastrand::Rng) -> Self {
        let mut pacer = Self {
            goal,
            phase: Phase::Window { debt: 0.0, open_for: 0.0 },
            balance: 0.0,
            first_command_cost: command_cost.as_secs_f64(),
            rate: Fading::default(),
            fixed_share: Fading::default(),
            command_cost: Fading::default(),
            window_cost: Fading::default(),
            arming_time: Fading::default(),
            this_window: [0.0; 2],
            random,
        };
        pacer.balance = pacer.exact_allowance().map_or(0.0, |(_, burst)| burst);
        pacer
    }

    /// Lets the first window be as long as those that follow, since it too stands for a long gap.
    pub fn expect_arming(&mut self, time: Duration) {
        self.arming_time.add(time.as_secs_f64().ln(), 1.0, 20.0);
    }

    /// The share of a core, and the burst, within which every command is counted; `None` if always.
    fn exact_allowance(&self) -> Option<(f64, f64)> {
        let quiet = (self.goal.sample_ratio > 1).then_some((QUIET_SHARE, QUIET_BURST));
        let budget = self.goal.budget.map(|share| (share, share * BUDGET_SPAN));
        quiet.into_iter().chain(budget).reduce(|a, b| (a.0.min(b.0), a.1.min(b.1)))
    }

    pub fn may_sample(&self) -> bool {
        self.exact_allowance().is_some()
    }

    fn command_cost(&self) -> f64 {
        self.command_cost.mean().unwrap_or(self.first_command_cost)
    }

    /// What the sample ratio alone would have the breakpoints cost.
    fn share_for_ratio(&self) -> f64 {
        let demand = self.rate.mean().unwrap_or(0.0) * self.command_cost();
        match self.goal.sample_ratio {
            1 => f64::INFINITY,
            ratio => (demand / f64::from(ratio)).max(QUIET_SHARE * PLANNED),
        }
    }

    /// The share of a core that sampling may cost in all.
    pub fn share(&self) -> f64 {
        self.share_for_ratio()
            .min(self.goal.budget.map_or(f64::INFINITY, |budget| budget * PLANNED))
    }

    /// Whether the budget makes the sample sparser than the ratio would.
    pub fn is_governed(&self) -> bool {
        self.share() < self.share_for_ratio()
    }

    /// The share that is left for the breakpoints.
    fn allowance(&self) -> f64 {
        (self.share() - self.fixed_share.mean().unwrap_or(0.0)).max(self.share() / 4.0)
    }

    fn note(&mut self, tick: &Tick) -> (f64, f64) {
        let (elapsed, spent) = (tick.elapsed.as_secs_f64().max(1e-6), tick.spent.as_secs_f64());
        self.rate.add(tick.commands as f64, elapsed, 1.0);
        self.fixed_share.add(tick.spent_otherwise.as_secs_f64(), elapsed, 1.0);
        (elapsed, spent)
    }

    /// Whether to begin by counting every command, given a short `tick` without probes.
    pub fn can_begin_exact(&mut self, tick: &Tick) -> bool {
        let (elapsed, _) = self.note(tick);
        // Only a server that is clearly busy is judged by so little.
        let demand = tick.commands as f64 * self.command_cost() / elapsed;
        self.exact_allowance().is_none_or(|(share, _)| demand <= 4.0 * share)
    }

    /// Books a tick in which every command was counted, and returns whether that may go on.
    pub fn can_stay_exact(&mut self, tick: &Tick) -> bool {
        let (elapsed, spent) = self.note(tick);
        let Some((share, burst)) = self.exact_allowance() else { return true };
        let spent = spent + tick.spent_otherwise.as_secs_f64();
        self.balance = (self.balance + share * elapsed - spent).min(burst);
        self.balance >= 0.0
    }

    /// The probes are in. Returns how long to wait before the first step.
    pub fn begin_sampling(&mut self) -> Duration {
        (self.balance, self.this_window) = (0.0, [0.0; 2]);
        self.phase = Phase::Window { debt: 0.0, open_for: 0.0 };
        seconds(self.target_cost())
    }

    /// The geometric mean, as a kernel that is quick most times is quickest when it is asked often.
    fn arming_time(&self) -> f64 {
        self.arming_time.mean().map_or(0.0, f64::exp)
    }

    /// How long to sleep, when `commands` are to run first.
    fn until_run(&self, commands: f64, pace: f64) -> Duration {
        let is_flood = pace.min(self.rate.mean().unwrap_or(0.0)) * self.command_cost() >= 0.5;
        let longest = if is_flood { FLOOD_TICK } else { TICK };
        Duration::from_secs_f64((commands / pace.max(1.0)).clamp(SHORTEST_TICK, longest))
    }

    fn least_cycle(&self) -> f64 {
        LEAST_CYCLE.max(self.arming_time() / MOST_ARMING)
    }

    fn target_cost(&self) -> f64 {
        LEAST_COST.max(self.allowance() * self.least_cycle())
    }

    pub fn has_long_windows(&self) -> bool {
        self.target_cost() >= LONG_WINDOW
    }

    /// A balance of this much halves the gaps, or doubles them.
    fn span(&self) -> f64 {
        self.allowance() * BUDGET_SPAN.max(self.least_cycle())
    }

    /// What the gaps are multiplied by.
    fn thrift(&self) -> f64 {
        let most = MOST_THRIFT * (-self.balance / (self.allowance() * LONG_DEBT)).exp2();
        (-self.balance / self.span()).exp2().min(most).min(1e3)
    }

    fn book(&mut self, tick: &Tick) -> (f64, f64) {
        let (elapsed, spent) = self.note(tick);
        self.balance = (self.balance + self.allowance() * elapsed - spent).min(2.0 * self.span());
        self.this_window =
            [self.this_window[0] + spent, self.this_window[1] + tick.arming.as_secs_f64()];
        (elapsed, spent)
    }

    /// Books the time from [`Step::Arm`] until the probes were in.
    pub fn note_arming(&mut self, tick: &Tick) {
        self.book(tick);
        self.phase = Phase::Window { debt: tick.spent.as_secs_f64(), open_for: 0.0 };
    }

    pub fn step(&mut self, tick: &Tick) -> Step {
        let (elapsed, spent) = self.book(tick);
        let (allowance, span) = (self.allowance(), self.span());
        match self.phase {
            Phase::Window { debt, open_for } => {
                if tick.commands > 0 {
                    self.command_cost.add(spent, tick.commands as f64, 10_000.0);
                }
                let was_calm = debt == 0.0 && open_for > 0.0;
                let debt = (debt + spent - CALM * allowance * elapsed).max(0.0);
                self.phase = Phase::Window { debt, open_for: open_for + elapsed };
                let left = self.target_cost() - debt;
                if open_for >= CALM_SECONDS && debt == 0.0 {
                    self.balance = self.exact_allowance().map_or(0.0, |(_, burst)| burst);
                    Step::StopSampling
                } else if left > 0.3 * self.target_cost() {
                    Step::Wait(seconds(left * elapsed / spent.max(1e-9)))
                } else if was_calm && spent < elapsed / 2.0 {
                    Step::Wait(seconds(BURST_SLICE))
                } else {
                    self.phase = Phase::Closing;
                    Step::Disarm
                }
            }
            Phase::Closing => {
                let [cost, arming] = std::mem::take(&mut self.this_window);
                let usual = self.window_cost.mean().unwrap_or(cost);
                // One window that was held open, or a calm one, says little of the next.
                self.window_cost.add(cost.min(4.0 * usual.max(self.target_cost())), 1.0, 20.0);
                self.arming_time.add(arming.max(1e-6).ln(), 1.0, 20.0);
                let rate = self.rate.mean().unwrap_or(0.0);
                let gap = (usual * rate / allowance - usual / self.command_cost()).max(0.0);
                // Evenly spaced windows would alias with periodic traffic.
                let commands_left = gap * self.thrift() * (0.5 + self.random.f64());
                self.phase = Phase::Gap { commands_left, length: 0.0 };
                Step::Wait(self.until_run(commands_left, rate.max(tick.pace())))
            }
            Phase::Gap { commands_left, length } => {
                let (commands_left, length) =
                    (commands_left - tick.commands as f64, length + elapsed);
                self.phase = Phase::Gap { commands_left, length };
                let pace = tick.pace();
                let load = pace * self.command_cost();
                let usual = self.window_cost.mean().unwrap_or(0.0);
                let is_paid = self.balance > -span || length * allowance >= usual * self.thrift();
                let is_calm = load <= CALM * allowance && elapsed >= TICK / 2.0 && is_paid;
                // Traffic that has slowed down must not wait for a count that was planned for more.
                let is_overdue = self.balance >= 2.0 * span && length >= BUDGET_SPAN;
                let is_due = commands_left <= pace * SHORTEST_TICK || is_calm || is_overdue;
                if !is_due {
                    return Step::Wait(self.until_run(commands_left, pace));
                }
                if length < self.arming_time() {
                    return Step::Wait(seconds(TICK));
                }
                // The probes slow a saturated server down, so they never take all of a window.
                Step::Arm(seconds(0.8 * self.target_cost() / (load / (1.0 + load)).max(1e-9)))
            }
        }
    }
}

fn seconds(wait: f64) -> Duration {
    Duration::from_secs_f64(wait.clamp(SHORTEST_TICK, TICK))
}
