//! Starts and stops the ticks, and adds them up by activity.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::{
    Activity, Profile,
    code::{Code, Place},
    elf,
    evidence::Verdict,
    landmarks::{self, Clue, Landmarks},
    ticks::{Record, Ticks},
    traps::Traps,
};
use crate::{probe::Image, server::process::Process};

pub struct Clock {
    process: Arc<Process>,
    landmarks: Arc<Landmarks>,
    traps: Traps,
    running: Option<(Ticks, Code)>,
    wakeups: Wakeups,
    untaken: Profile,
}

impl Clock {
    /// Reads only the server's binary, and keeps a few kilobytes.
    pub fn open(process: &Arc<Process>, image: &Image) -> Result<Self> {
        let (file, binary) = (process.binary()?, &image.binary);
        let mut landmarks = elf::landmarks(&file, landmarks::in_server);
        // Even a binary without names has these two.
        for (address, clue) in [
            (binary.call.address, Clue::Task(Activity::Commands)),
            (binary.entry_point, Clue::Root),
        ] {
            if !landmarks.iter().any(|(_, known)| *known == clue) {
                landmarks.extend(elf::function_around(&file, address).map(|range| (range, clue)));
            }
        }
        Ok(Self {
            process: process.clone(),
            landmarks: Arc::new(landmarks.into_iter().collect()),
            traps: Traps::of(&file, image),
            running: None,
            wakeups: Wakeups::default(),
            untaken: Profile::default(),
        })
    }

    /// Ticks about `hertz` times in each second of the main thread's CPU time, so an idle server pays
    /// nothing. The time since the last tick is lost at each start and stop.
    pub fn start(&mut self, hertz: u32) -> Result<()> {
        self.collect();
        let code = self.running.take().map(|(_, code)| code);
        let ticks = Ticks::start(self.process.pid(), hertz).context(
            "the kernel refused a CPU clock on the server; run as root, or with CAP_PERFMON and \
             a higher limit on locked memory",
        )?;
        // Otherwise the pid may have been somebody else's.
        ensure!(self.process.is_alive(), "the server has exited");
        let code = code.unwrap_or_else(|| Code::new(self.process.clone(), self.landmarks.clone()));
        self.running = Some((ticks, code));
        Ok(())
    }

    /// Frees all that `start` took. The last ticks are kept for `take`.
    pub fn stop(&mut self) {
        self.collect();
        self.running = None;
    }

    /// The CPU time that the ticks since the last call stand for, without that of our own probes.
    pub fn take(&mut self) -> Profile {
        self.collect();
        std::mem::take(&mut self.untaken)
    }

    fn collect(&mut self) {
        let Some((ticks, code)) = &mut self.running else { return };
        let period = ticks.period_ns();
        ticks.drain(|record| match record {
            Record::Tick(stack) => {
                let at = stack.instruction();
                code.expect(at);
                let in_trap = matches!(code.place(at), Place::Trampoline) || self.traps.contain(at);
                if !in_trap {
                    self.untaken.0[self.wakeups.activity(stack.verdict(code)) as usize] += period;
                }
            }
            Record::Unseen(count) => self.untaken.0[Activity::Other as usize] += count * period,
        });
    }
}

/// The server wakes to accept and to close as well as to read, and a stack does not say for which. A
/// tick of waiting goes to connections if they had the socket work just before it, so they get a part
/// that grows with their own, and never more than that again.
#[derive(Default)]
struct Wakeups {
    for_connections: bool,
}

impl Wakeups {
    fn activity(&mut self, verdict: Verdict) -> Activity {
        let activity = match verdict {
            Verdict::Doing(activity) => activity,
            Verdict::Waiting if self.for_connections => Activity::Connections,
            Verdict::Waiting => Activity::Network,
        };
        if matches!(activity, Activity::Connections | Activity::Network) {
            self.for_connections = verdict == Verdict::Doing(Activity::Connections);
        }
        activity
    }
}
