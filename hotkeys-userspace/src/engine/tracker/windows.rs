//! The cycle of a sampled server: rest, arm, measure for a window, disarm.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Phase, RATE_SPAN, TICK, Tracker};
use crate::{
    engine::collector::Ends,
    sampling::{Readings, pacer::Plan, trap::Pace},
};

const SHORTEST_SLEEP: Duration = Duration::from_micros(60);
/// What the server pays for having its code patched and restored: TLB flushes and cold caches.
const PATCHING_COST: Duration = Duration::from_micros(30);
/// How long before a window the server's unprobed pace is taken from.
const LEAD: Duration = Duration::from_millis(3);

impl Tracker {
    pub(super) fn begin_windows(&mut self, ends: &mut Ends<'_>) -> Result<()> {
        self.collector.begin_windows();
        self.span_commands = self.collector.count_processed(ends.attachment);
        self.configure(ends.attachment)
    }

    pub(super) fn tick_resting(&mut self, until: Instant, ends: &mut Ends<'_>) -> Result<Duration> {
        self.judge_span(ends)?;
        if !matches!(self.phase, Phase::Resting { .. }) {
            return Ok(TICK);
        }
        let left = until.saturating_duration_since(Instant::now());
        if left > LEAD {
            return Ok((left - LEAD).min(RATE_SPAN));
        }
        if self.lead_in.is_none() {
            self.lead_in = Some((self.collector.count_processed(ends.attachment), Instant::now()));
        }
        Ok(left)
    }

    pub(super) fn open_window(&mut self, plan: Plan, ends: &mut Ends<'_>) -> Result<Duration> {
        self.collector.drain(ends);
        self.collector.begin_window(plan.weight);
        let attachment = &mut *ends.attachment;
        self.unprobed = self.lead_in.take().map(|(before, since)| Pace {
            commands: self.collector.count_processed(attachment) - before,
            elapsed: since.elapsed(),
        });
        attachment.probes.arm()?;
        attachment.probes.open_window(plan.length, self.collector.trap_cost.delay())?;
        self.phase = Phase::Window { opened: Instant::now(), plan: Some(plan), closed: false };
        Ok(plan.length)
    }

    pub(super) fn tick_window(
        &mut self,
        opened: Instant,
        plan: Option<Plan>,
        closed: bool,
        ends: &mut Ends<'_>,
    ) -> Result<Duration> {
        if !closed {
            self.book(ends)?;
            if let Some(left) = plan.and_then(|plan| self.time_left(&plan, opened)) {
                return Ok(left);
            }
            ends.attachment.probes.close_gate()?;
            if let Some(before) = self.unprobed.take() {
                let inside = Pace { commands: self.spending.traps, elapsed: opened.elapsed() };
                self.collector.trap_cost.observe(before, inside);
            }
            if plan.is_none() {
                self.collector.stop_counting_each(ends.attachment);
            }
            self.phase = Phase::Window { opened, plan, closed: true };
        }
        // A command that began in the window is seen to its end, however slow: those matter most.
        for _ in 0..8 {
            self.book(ends)?;
            if !self.collector.has_open_frames() {
                return self.rest(opened, plan, ends);
            }
        }
        self.collector.drain(ends);
        Ok((opened.elapsed() / 8).clamp(SHORTEST_SLEEP, TICK))
    }

    /// The least that the window will last, as more traps may put its end off.
    fn time_left(&self, plan: &Plan, opened: Instant) -> Option<Duration> {
        // Without a trap in this window, the extension is still the last one's.
        let extension = if self.spending.traps > 0 {
            self.collector.window_extension()
        } else {
            Duration::ZERO
        };
        Some((plan.length + extension).checked_sub(opened.elapsed())?.max(SHORTEST_SLEEP))
    }

    fn rest(
        &mut self,
        opened: Instant,
        plan: Option<Plan>,
        ends: &mut Ends<'_>,
    ) -> Result<Duration> {
        ends.attachment.probes.disarm()?;
        let armed = opened.elapsed();
        self.book(ends)?;
        self.collector.drain(ends);
        let (sampled, paid) = (self.collector.take_sampled(), self.spending.commands);
        let spent = self.take_spending();
        if let Some(plan) = plan {
            log::debug!(
                "window of {:?}: armed {armed:?}, {sampled} of {paid} commands, traps of {:?}, weight {:.0}",
                plan.length,
                self.collector.trap_cost.delay(),
                plan.weight
            );
            self.span_spent += PATCHING_COST;
            ends.tallies.note(&Readings { probe_time: PATCHING_COST, ..Readings::default() });
            self.pacer.window_ended(&plan, armed, spent + PATCHING_COST);
            self.pacer.note_yield(sampled, paid);
            self.collector.settle_if_ripe(ends);
            self.schedule_window(Duration::MAX, ends);
        } else {
            self.begin_windows(ends)?;
            // Soon, or the rest of a short burst would have no sample.
            self.schedule_window(TICK, ends);
        }
        Ok(Duration::ZERO)
    }

    pub(super) fn schedule_window(&mut self, longest_gap: Duration, ends: &mut Ends<'_>) {
        let next = self.pacer.plan();
        ends.tallies.note(&Readings { governed: next.governed, ..Readings::default() });
        self.phase = Phase::Resting { until: Instant::now() + next.gap.min(longest_gap), next };
    }
}
