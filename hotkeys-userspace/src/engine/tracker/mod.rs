//! Arms and disarms the probes as the pacer says, for as long as anybody is counting.

mod windows;

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{
    attachment::Attachment,
    collector::{Collector, Ends, Spending},
    tallies::Demand,
};
use crate::sampling::{
    pacer::{Pacer, Plan},
    trap::Pace,
};

/// How often the ring is emptied, and the budget checked, while the probes stay armed.
const TICK: Duration = Duration::from_millis(5);
/// The span over which rates are judged.
const RATE_SPAN: Duration = Duration::from_millis(100);
const FAST_WINDOW: Duration = Duration::from_micros(500);
const SLOW_WINDOW: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
enum Phase {
    Armed {
        since: Instant,
    },
    Resting {
        until: Instant,
        next: Plan,
    },
    /// Without a plan, this is the end of a stretch of staying armed.
    Window {
        opened: Instant,
        plan: Option<Plan>,
        closed: bool,
    },
}

pub struct Tracker {
    demand: Demand,
    pacer: Pacer,
    pub collector: Collector,
    phase: Phase,
    /// Since the phase began or, while armed, since the last tick.
    spending: Spending,
    /// The cost of probing one command of the current traffic.
    command_cost: Duration,
    /// The server's count of commands shortly before the next window, and when it was read.
    lead_in: Option<(u64, Instant)>,
    /// The pace from then until the window.
    unprobed: Option<Pace>,
    span_began: Instant,
    span_spent: Duration,
    span_commands: u64,
    /// The share of a core that the probes have lately cost the server.
    pub overhead: f64,
}

impl Tracker {
    pub fn start(demand: Demand, ends: &mut Ends<'_>) -> Result<Self> {
        let attachment = &mut *ends.attachment;
        attachment.probes.watch_sockets()?;
        let shortest =
            if attachment.probes.mechanisms.fast_arming { FAST_WINDOW } else { SLOW_WINDOW };
        let now = Instant::now();
        let mut tracker = Self {
            pacer: Pacer::new(demand.goal, shortest),
            collector: Collector::new(attachment)?,
            demand,
            phase: Phase::Armed { since: now },
            spending: Spending::default(),
            command_cost: attachment.calibration.call_cost,
            lead_in: None,
            unprobed: None,
            span_began: now,
            span_spent: Duration::ZERO,
            span_commands: 0,
            overhead: 0.0,
        };
        if tracker.pacer.is_exact() || tracker.pacer.can_begin_armed(glance_at_demand(attachment)) {
            tracker.stay_armed(ends)?;
            tracker.collector.count_processed(ends.attachment);
        } else {
            tracker.collector.stop_counting_each(ends.attachment);
            tracker.begin_windows(ends)?;
            // At once, so that even a short session has a sample.
            tracker.schedule_window(Duration::ZERO, ends);
        }
        ends.tallies.end_break(tracker.collector.server_count());
        Ok(tracker)
    }

    /// Meets `demand` without a break, if it needs no other pacing than the current one.
    pub fn adapt(&mut self, demand: &Demand, attachment: &mut Attachment) -> Result<bool> {
        let same_pace = demand.goal == self.demand.goal;
        if same_pace {
            self.demand = demand.clone();
            self.configure(attachment)?;
        }
        Ok(same_pace)
    }

    /// Hands over what is left and takes the breakpoints out.
    pub fn stop(mut self, ends: &mut Ends<'_>) -> Result<()> {
        self.collector.count_processed(ends.attachment);
        // Records end with the probes, but samples also stand for what runs until they are settled.
        let last_probed = (!self.collector.is_windowed()).then(|| self.collector.server_count());
        let disarmed = ends.attachment.probes.disarm();
        self.flush(ends)?;
        self.collector.end_windows(ends);
        ends.tallies.begin_break(last_probed.unwrap_or(self.collector.server_count()));
        disarmed
    }

    pub fn flush(&mut self, ends: &mut Ends<'_>) -> Result<()> {
        self.collector.flush(ends);
        self.book(ends)
    }

    /// Does what is due, and returns how long until more is.
    pub fn tick(&mut self, ends: &mut Ends<'_>) -> Result<Duration> {
        let now = Instant::now();
        match self.phase {
            Phase::Armed { since } => self.tick_armed(now - since, ends),
            Phase::Resting { until, .. } if now < until => self.tick_resting(until, ends),
            Phase::Resting { next, .. } => self.open_window(next, ends),
            Phase::Window { opened, plan, closed } => self.tick_window(opened, plan, closed, ends),
        }
    }

    fn configure(&self, attachment: &mut Attachment) -> Result<()> {
        let demand = &self.demand;
        let replicating = attachment.facts.replicas > 0;
        attachment.probes.configure(|config| {
            config.options.metrics = demand.metrics;
            config.options.sample_ratio = 1;
            config.options.filter_slots = demand.slots.is_some().into();
            config.options.name_unselected = demand.name_unselected.into();
            config.options.replicating = replicating.into();
            if let Some(slots) = &demand.slots {
                config.slots = slots.bitmap();
            }
        })
    }

    fn book(&mut self, ends: &mut Ends<'_>) -> Result<()> {
        let Spending { traps, commands, time } = self.collector.read_counters(ends)?;
        self.spending.traps += traps;
        self.spending.commands += commands;
        self.spending.time += time;
        self.span_spent += time;
        Ok(())
    }

    fn take_spending(&mut self) -> Duration {
        let Spending { commands, time, .. } = std::mem::take(&mut self.spending);
        if commands > 0 {
            self.command_cost = time.div_f64(commands as f64);
        }
        time
    }

    /// Once a span, updates the overhead and sees whether the windows can end.
    fn judge_span(&mut self, ends: &mut Ends<'_>) -> Result<()> {
        let elapsed = self.span_began.elapsed();
        if elapsed < RATE_SPAN {
            return Ok(());
        }
        self.span_began = Instant::now();
        let share = std::mem::take(&mut self.span_spent).div_duration_f64(elapsed);
        self.overhead += (share - self.overhead) / 3.0;
        if let Phase::Resting { .. } = self.phase {
            let total = self.collector.count_processed(ends.attachment);
            let commands = total - std::mem::replace(&mut self.span_commands, total);
            let demand = self.command_cost.div_duration_f64(elapsed) * commands as f64;
            if self.pacer.can_rearm(elapsed, demand) {
                return self.stay_armed(ends);
            }
            self.span_spent += self.collector.next_span(ends)?.time;
        }
        Ok(())
    }

    fn stay_armed(&mut self, ends: &mut Ends<'_>) -> Result<()> {
        ends.attachment.probes.watch_sockets()?;
        ends.attachment.probes.arm()?;
        self.book(ends)?;
        self.collector.drain(ends);
        self.collector.end_windows(ends);
        self.configure(ends.attachment)?;
        self.phase = Phase::Armed { since: Instant::now() };
        ends.attachment.probes.open_gate()
    }

    fn tick_armed(&mut self, elapsed: Duration, ends: &mut Ends<'_>) -> Result<Duration> {
        if elapsed < TICK {
            return Ok(TICK - elapsed);
        }
        self.phase = Phase::Armed { since: Instant::now() };
        self.book(ends)?;
        let spent = self.take_spending();
        if !self.pacer.can_stay_armed(elapsed, spent) {
            return self.tick_window(Instant::now(), None, false, ends);
        }
        self.collector.drain(ends);
        self.judge_span(ends)?;
        Ok(TICK)
    }
}

/// The share of a core that probing every command would cost, at the server's rate right now.
fn glance_at_demand(attachment: &Attachment) -> f64 {
    let processed = || attachment.processed_commands().unwrap_or(0);
    let (since, before) = (Instant::now(), processed());
    std::thread::sleep(Duration::from_millis(2));
    let commands = processed().saturating_sub(before);
    attachment.calibration.call_cost.div_duration_f64(since.elapsed()) * commands as f64
}
