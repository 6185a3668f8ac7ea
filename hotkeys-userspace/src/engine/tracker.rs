//! Arms and disarms the probes as the pacer says, for as long as anybody is counting.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{
    collector::Collector,
    meter::Meter,
    observed::Observed,
    tallies::{Demand, Tallies},
};
use crate::{
    drain::Cost,
    lookout::Placement,
    sampling::{
        pacer::{Pacer, Step, Tick},
        trap::Pace,
    },
    server::{memory::Memory, statistics::Statistics},
};

/// How often the ring is emptied, and the budget checked, while every command is counted.
const EXACT_TICK: Duration = Duration::from_millis(5);
/// How often the overhead is judged, and our sums are held against the server's.
const REVIEW_PERIOD: Duration = Duration::from_millis(200);
/// About what it takes to attach and detach the probes without tracefs.
const SLOW_ARMING: Duration = Duration::from_millis(300);

pub struct Tracker {
    demand: Demand,
    pacer: Pacer,
    meter: Meter,
    collector: Collector,
    due: Instant,
    /// What has happened since the pacer last decided.
    pending: Tick,
    /// The server's pace just before the window.
    unprobed: Option<Pace>,
    last_review: Instant,
    spent_since_review: Duration,
    overhead: f64,
    /// Counts the times that large transfers have begun to be reported.
    stint: u32,
    has_warned_of_loss: bool,
}

impl Tracker {
    pub fn start(demand: Demand, server: &mut Observed, tallies: &mut Tallies) -> Result<Self> {
        let now = Instant::now();
        let mut tracker = Self {
            pacer: new_pacer(&demand, server),
            meter: Meter::start(server)?,
            collector: Collector::new(server),
            demand,
            due: now,
            pending: Tick::default(),
            unprobed: None,
            last_review: now,
            spent_since_review: Duration::ZERO,
            overhead: 0.0,
            has_warned_of_loss: false,
            stint: fastrand::u32(1..u32::MAX / 2),
        };
        tracker.begin(server, tallies)?;
        tallies.end_break(tracker.meter.processed());
        Ok(tracker)
    }

    /// Meets another demand without a break.
    pub fn adapt(
        &mut self,
        demand: Demand,
        server: &mut Observed,
        tallies: &mut Tallies,
    ) -> Result<()> {
        let goal = std::mem::replace(&mut self.demand, demand).goal;
        if goal == self.demand.goal {
            return self.configure(server);
        }
        self.pacer = new_pacer(&self.demand, server);
        self.begin(server, tallies)
    }

    fn begin(&mut self, server: &mut Observed, tallies: &mut Tallies) -> Result<()> {
        if self.pacer.may_sample() {
            // Long enough to tell a busy server, on which even a short exact start would be felt.
            self.advance(server, tallies)?;
            std::thread::sleep(Duration::from_millis(2));
        }
        let tick = self.advance(server, tallies)?;
        let is_exact = self.pacer.can_begin_exact(&tick)
            && !(self.pacer.may_sample() && server.lookout.is_in_a_slow_command());
        self.configure(server)?;
        self.arm(true, server)?;
        self.flush(server, tallies)?;
        if is_exact { self.count_each(server) } else { self.sample(server) }
    }

    fn count_each(&mut self, server: &mut Observed) -> Result<()> {
        self.collector.count_each(server);
        self.meter.fit_hooks(None, server)?;
        self.meter.take_traffic();
        (self.pending, self.due) = (Tick::default(), Instant::now() + EXACT_TICK);
        self.configure(server)
    }

    fn sample(&mut self, server: &mut Observed) -> Result<()> {
        self.collector.sample(server, self.meter.trap_cost.delay());
        self.meter.take_traffic();
        self.stint += 1;
        (self.pending, self.due) = (Tick::default(), Instant::now() + self.pacer.begin_sampling());
        self.configure(server)
    }

    /// Hands over what is left and takes the breakpoints out.
    pub fn stop(mut self, server: &mut Observed, tallies: &mut Tallies) -> Result<()> {
        let flushed = self.flush(server, tallies);
        tallies.begin_break(self.meter.processed());
        server.stand_down();
        flushed
    }

    /// Brings the tallies up to every command that the server has answered.
    pub fn flush(&mut self, server: &mut Observed, tallies: &mut Tallies) -> Result<()> {
        let attachment = &server.attachment;
        let stream = attachment.process.word(attachment.calibration.layout.replication_offset, 0);
        let timers = self.collector.read_timers(&self.demand, server);
        self.advance(server, tallies)?;
        if let Some(offset) = stream {
            self.collector.stream_reached(offset, server, tallies);
        }
        self.pass_readings(server, tallies);
        if let Some(timers) = timers {
            self.collector.settle(&timers, self.meter.take_traffic(), server, tallies);
        }
        Ok(())
    }

    /// Call this after a flush, when a count begins: nothing older may be charged to it.
    pub fn write_off(&mut self) {
        self.collector.write_off();
    }

    pub fn is_sampling(&self) -> bool {
        self.collector.is_sampling()
    }

    /// The share of a core that the probes have lately cost the server.
    pub fn overhead(&self) -> f64 {
        self.overhead
    }

    pub fn take_facts_are_stale(&mut self) -> bool {
        self.collector.take_facts_are_stale()
    }

    pub fn note_statistics(&mut self, grown: &Statistics, over: Duration) {
        self.meter.note_statistics(grown, over);
        self.collector.note_statistics(grown);
    }

    /// Does what is due, and returns how long until more is.
    pub fn tick(
        &mut self,
        server: &mut Observed,
        tallies: &mut Tallies,
        placement: &mut Placement,
    ) -> Result<Duration> {
        if Instant::now() >= self.due {
            if self.is_sampling() {
                self.step(server, tallies, placement)?;
            } else {
                self.step_exactly(server, tallies)?;
            }
        }
        Ok(self.due.saturating_duration_since(Instant::now()))
    }

    fn step_exactly(&mut self, server: &mut Observed, tallies: &mut Tallies) -> Result<()> {
        self.due = Instant::now() + EXACT_TICK;
        self.advance(server, tallies)?;
        if self.pacer.can_stay_exact(&std::mem::take(&mut self.pending)) {
            return self.review(server, tallies);
        }
        self.flush(server, tallies)?;
        self.sample(server)
    }

    fn step(
        &mut self,
        server: &mut Observed,
        tallies: &mut Tallies,
        placement: &mut Placement,
    ) -> Result<()> {
        let tick = self.read_meter(server)?;
        let mut step = self.pacer.step(&std::mem::take(&mut self.pending));
        if step == Step::Disarm {
            if let Some(before) = self.unprobed.take() {
                self.meter
                    .trap_cost
                    .observe(before, Pace { commands: tick.commands, elapsed: tick.elapsed });
            }
            // First, as every moment costs the server. What it runs meanwhile joins this slice.
            let since = Instant::now();
            server.attachment.probes.disarm();
            self.pending.arming += since.elapsed();
            self.end_slice(&tick, Probed::UntilNow, server, tallies);
            self.advance(server, tallies)?;
            step = self.pacer.step(&std::mem::take(&mut self.pending));
            if let Step::Wait(wait) = step {
                self.due = Instant::now() + wait;
                return self.tidy_up(server, tallies, placement);
            }
        } else {
            self.unprobed = None;
            self.end_slice(&tick, probed(server), server, tallies);
        }
        match step {
            Step::Arm(wait) => {
                self.unprobed = Some(Pace { commands: tick.commands, elapsed: tick.elapsed });
                // A calm window stays open, and is to count everything.
                let is_calm = tick.commands < 16;
                self.arm(is_calm || self.collector.expects_waits(), server)?;
                self.pacer.note_arming(&std::mem::take(&mut self.pending));
                self.due = Instant::now() + wait;
            }
            Step::Wait(wait) => {
                self.due = Instant::now() + wait;
                // A short window that is filling up must not be kept waiting.
                if tick.spent < tick.elapsed / 8 || self.pacer.has_long_windows() {
                    self.tidy_up(server, tallies, placement)?;
                }
            }
            Step::Disarm => {}
            // The probes have missed the start of that command, so only the looks can charge it.
            Step::StopSampling if server.lookout.is_in_a_slow_command() => {
                self.due = Instant::now() + EXACT_TICK
            }
            Step::StopSampling => {
                self.arm(true, server)?;
                self.flush(server, tallies)?;
                self.count_each(server)?;
            }
        }
        Ok(())
    }

    fn tidy_up(
        &mut self,
        server: &mut Observed,
        tallies: &mut Tallies,
        placement: &mut Placement,
    ) -> Result<()> {
        placement.keep_clear_of(&server.attachment.process);
        if self.collector.is_ripe() {
            self.flush(server, tallies)?;
        }
        self.review(server, tallies)
    }

    fn arm(&mut self, with_waits: bool, server: &mut Observed) -> Result<()> {
        let (probes, since) = (&mut server.attachment.probes, Instant::now());
        let was_armed = probes.is_armed();
        if with_waits { probes.arm() } else { probes.arm_for_commands() }?;
        if !was_armed {
            self.pending.arming += since.elapsed();
            self.meter.note_window();
            let tick = self.read_meter(server)?;
            self.collector.end_slice(self.meter.slice(&tick, false));
        }
        Ok(())
    }

    /// Ends a slice here.
    fn advance(&mut self, server: &mut Observed, tallies: &mut Tallies) -> Result<Tick> {
        let tick = self.read_meter(server)?;
        self.end_slice(&tick, probed(server), server, tallies);
        Ok(tick)
    }

    fn read_meter(&mut self, server: &Observed) -> Result<Tick> {
        let tick = self.meter.tick(server)?;
        self.pending += tick;
        self.spent_since_review += tick.spent + tick.spent_otherwise;
        Ok(tick)
    }

    fn end_slice(
        &mut self,
        tick: &Tick,
        probed: Probed,
        server: &mut Observed,
        tallies: &mut Tallies,
    ) {
        self.collector.drain(probed == Probed::UntilNow, &self.demand, server, tallies);
        self.collector.end_slice(self.meter.slice(tick, probed != Probed::No));
    }

    fn pass_readings(&mut self, server: &mut Observed, tallies: &mut Tallies) {
        let mut readings = self.meter.take_readings(server);
        if readings.lost.calls > 0 {
            self.collector.note_lost();
        }
        if self.is_sampling() {
            // They are estimated like any command that was not probed.
            readings.lost = Cost::default();
            readings.governed = self.pacer.is_governed();
        } else if readings.lost.calls > 0 && !std::mem::replace(&mut self.has_warned_of_loss, true)
        {
            log::warn!("the probe could not report some commands; INFO counts them as lost");
        }
        tallies.note(&readings);
    }

    fn review(&mut self, server: &mut Observed, tallies: &mut Tallies) -> Result<()> {
        let elapsed = self.last_review.elapsed();
        if elapsed < REVIEW_PERIOD {
            return Ok(());
        }
        self.last_review = Instant::now();
        let share = std::mem::take(&mut self.spent_since_review).div_duration_f64(elapsed);
        self.overhead += (share - self.overhead) / 2.0;
        self.pass_readings(server, tallies);
        if !self.is_sampling() {
            self.collector.audit(self.meter.take_traffic(), server, tallies);
        } else if self.meter.fit_hooks(Some(self.pacer.share()), server)? {
            self.stint += 1;
            self.configure(server)?;
        }
        Ok(())
    }

    fn configure(&mut self, server: &mut Observed) -> Result<()> {
        let demand = &self.demand;
        self.meter.profiler().want(demand.is_watched, demand.goal.budget, server);
        let attachment = &mut server.attachment;
        let replicating = attachment.facts.replicas > 0;
        let transfers = self.pacer.may_sample() && attachment.probes.mechanisms.transfers;
        attachment.probes.configure(|config| {
            config.options.metrics = demand.metrics;
            config.options.filter_slots = demand.slots.is_some().into();
            config.options.name_unselected = demand.is_watched.into();
            config.options.replicating = replicating.into();
            config.options.transfers = if transfers { self.stint } else { 0 };
            config.options.spare_chatty = (transfers && self.meter.spares_chatty()).into();
            if let Some(slots) = &demand.slots {
                config.slots = slots.bitmap();
            }
        })
    }
}

/// Whether the probes were in during a slice.
#[derive(Clone, Copy, PartialEq)]
enum Probed {
    No,
    Yes,
    UntilNow,
}

fn probed(server: &Observed) -> Probed {
    if server.attachment.probes.is_armed() { Probed::Yes } else { Probed::No }
}

fn new_pacer(demand: &Demand, server: &Observed) -> Pacer {
    let attachment = &server.attachment;
    let mut pacer = Pacer::new(demand.goal, attachment.calibration.call_cost, fastrand::Rng::new());
    if !attachment.probes.mechanisms.fast_arming {
        pacer.expect_arming(SLOW_ARMING);
    }
    pacer
}
