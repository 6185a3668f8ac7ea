//! Reads the main thread's CPU time, and runs the CPU clock within its part of the budget.

use std::time::{Duration, Instant};

use crate::{engine::observed::Observed, sampling::Readings};

/// What the clock costs the server in a virtual machine: for a tick, and for each of its wakeups.
const TICK_COST: Duration = Duration::from_micros(25);
const WAKEUP_COST: Duration = Duration::from_nanos(1600);
/// The parts of the budget that the ticks get, and that the clock gets in all.
const TICK_SHARE: f64 = 0.05;
const CLOCK_SHARE: f64 = 0.25;
const HERTZ: (f64, f64) = (30.0, 100.0);
/// The clock's cost is judged over this long. If it is too high, the clock rests in proportion.
const TURN: Duration = Duration::from_millis(150);

#[derive(Clone, Copy, Default)]
struct ThreadTimes {
    cpu: Duration,
    wakeups: u64,
}

pub struct Profiler {
    times: ThreadTimes,
    /// 0 if nobody wants the clock.
    hertz: u32,
    share: f64,
    rests_until: Option<Instant>,
    /// When the clock's turn began, and what it has cost since.
    turn: (Instant, Duration),
    /// The time that the last turn stood for, over its length.
    stretch: f64,
}

impl Profiler {
    pub fn new(server: &Observed) -> Self {
        let times = thread_times(server).unwrap_or_default();
        Self {
            times,
            hertz: 0,
            share: 1.0,
            rests_until: None,
            turn: (Instant::now(), Duration::ZERO),
            stretch: 1.0,
        }
    }

    /// Runs the clock as fast as `budget` allows, or stops it.
    pub fn want(&mut self, is_wanted: bool, budget: Option<f64>, server: &mut Observed) {
        let budget = budget.unwrap_or(1.0);
        let affordable = (budget * TICK_SHARE / TICK_COST.as_secs_f64()).clamp(HERTZ.0, HERTZ.1);
        let hertz = if is_wanted { affordable as u32 } else { 0 };
        self.share = budget * CLOCK_SHARE;
        if std::mem::replace(&mut self.hertz, hertz) != hertz {
            self.restart(server);
        }
    }

    fn restart(&mut self, server: &mut Observed) {
        let Some(clock) = &mut server.attachment.clock else { return };
        clock.stop();
        if self.hertz > 0
            && let Err(error) = clock.start(self.hertz)
        {
            log::warn!("activities cannot be told apart: {error:#}");
            server.attachment.clock = None;
        }
        (self.rests_until, self.turn) = (None, (Instant::now(), Duration::ZERO));
    }

    /// Adds what has happened since the last call, and returns what the clock cost meanwhile.
    pub fn read(&mut self, server: &mut Observed, readings: &mut Readings) -> Duration {
        let now = thread_times(server).unwrap_or(self.times);
        let before = std::mem::replace(&mut self.times, now);
        readings.server_cpu = now.cpu.saturating_sub(before.cpu);
        if let Some(until) = self.rests_until {
            if Instant::now() >= until {
                self.restart(server);
            }
            return Duration::ZERO;
        }
        let Some(clock) = server.attachment.clock.as_mut().filter(|_| self.hertz > 0) else {
            return Duration::ZERO;
        };
        // It ticks only while the server runs.
        let cost = TICK_COST.mul_f64(readings.server_cpu.as_secs_f64() * f64::from(self.hertz))
            + WAKEUP_COST.mul_f64(now.wakeups.saturating_sub(before.wakeups) as f64);
        let profile = clock.take();
        self.turn.1 += cost;
        let length = self.turn.0.elapsed();
        if length >= TURN {
            self.stretch = (self.turn.1.div_duration_f64(length) / self.share).max(1.0);
            self.turn = (Instant::now(), Duration::ZERO);
            if self.stretch > 1.0 {
                clock.stop();
                self.rests_until = Some(Instant::now() + length.mul_f64(self.stretch - 1.0));
            }
        }
        readings.profile.0 = profile.0.map(|nanos| (nanos as f64 * self.stretch) as u64);
        cost
    }
}

fn thread_times(server: &Observed) -> Option<ThreadTimes> {
    let thread = server.attachment.process.proc().task_main_thread().ok()?;
    if let Ok(stat) = thread.schedstat() {
        return Some(ThreadTimes {
            cpu: Duration::from_nanos(stat.sum_exec_runtime),
            wakeups: stat.pcount,
        });
    }
    let (stat, status) = (thread.stat().ok()?, thread.status().ok()?);
    let cpu = Duration::from_millis((stat.utime + stat.stime) * 1000 / procfs::ticks_per_second());
    Some(ThreadTimes { cpu, wakeups: status.voluntary_ctxt_switches.unwrap_or(0) })
}
