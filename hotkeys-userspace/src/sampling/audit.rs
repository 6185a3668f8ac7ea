//! Holds our sums against the server's own while every command is counted, in case this build has
//! a path that the probes do not cover.

use super::Timers;
use crate::{drain::Event, server::commands::CommandTable};

/// The two sides are never read at one instant, so a gap counts once it has outlasted this many checks.
const CHECKS: usize = 3;
/// Gaps below these, or below this share of the server's sum, may have causes that are known.
const CALLS: f64 = 8.0;
const NANOS: f64 = 2e6;
const BYTES: f64 = 256e3;
const SHARE: f64 = 0.05;

#[derive(Clone, Copy, Default)]
struct Sum {
    ours: f64,
    theirs: f64,
    /// At the latest checks.
    gaps: [f64; CHECKS],
}

impl Sum {
    /// Returns both sides if they have parted, and then begins afresh.
    fn check(&mut self, least: f64) -> Option<(f64, f64)> {
        self.gaps.rotate_left(1);
        self.gaps[CHECKS - 1] = self.theirs - self.ours;
        let allowed = least.max(SHARE * self.theirs);
        let all = |beyond: &dyn Fn(f64) -> bool| self.gaps.iter().all(|&gap| beyond(gap));
        if all(&|gap| gap > allowed) || all(&|gap| gap < -allowed) {
            let Self { ours, theirs, .. } = std::mem::take(self);
            return Some((ours, theirs));
        }
        // What agrees is forgotten slowly, so that a long good run cannot hide a new fault.
        let agreed = self.ours.min(self.theirs) / 16.0;
        (self.ours, self.theirs) = (self.ours - agreed, self.theirs - agreed);
        None
    }
}

#[derive(Default)]
pub struct Audit {
    /// By command id: calls and time.
    commands: Vec<[Sum; 2]>,
    timers: Vec<Option<super::Timer>>,
    reply_bytes: Sum,
    /// Checks to come at which the sums of commands, and of bytes, begin afresh.
    excused: [u8; 2],
}

impl Audit {
    /// Call this once the probes are in.
    pub fn new(timers: &Timers) -> Self {
        // Replies from before may still be on their way.
        Self { timers: timers.to_vec(), excused: [1, 4], ..Self::default() }
    }

    fn sums(&mut self, command: u16) -> &mut [Sum; 2] {
        let index = usize::from(command);
        if index >= self.commands.len() {
            self.commands.resize(index + 1, Default::default());
        }
        &mut self.commands[index]
    }

    pub fn observe(&mut self, event: Event<'_>) {
        let (command, calls, cpu_ns) = match event {
            Event::Charge(charge) => {
                self.reply_bytes.ours += charge.cost.bytes_out as f64;
                (charge.origin.command, charge.cost.calls, charge.cost.cpu_ns)
            }
            Event::Uncharged { command, cpu_ns } => (command, 1, cpu_ns),
            Event::Fragment(_) => return,
        };
        let [our_calls, our_time] = self.sums(command);
        our_calls.ours += calls as f64;
        our_time.ours += cpu_ns as f64;
    }

    /// The sums may have parted for a known cause, such as a reset of the server's statistics.
    pub fn excuse(&mut self) {
        self.excused = self.excused.map(|checks| checks.max(2));
    }

    /// Tells of the bytes written to the sockets, or with `None` that they hold more than replies.
    pub fn note_output(&mut self, bytes: Option<u64>) {
        if bytes.is_none() {
            self.excused[1] = self.excused[1].max(2);
        }
        self.reply_bytes.theirs += bytes.unwrap_or(0) as f64;
    }

    /// Says how the sums have parted, if they have. Call it a few times a second.
    pub fn check(&mut self, timers: &Timers, table: &CommandTable) -> Option<String> {
        let earlier = std::mem::replace(&mut self.timers, timers.to_vec());
        let [commands_excused, bytes_excused] = self.excused.map(|checks| checks > 0);
        self.excused = self.excused.map(|checks| checks.saturating_sub(1));
        let mut found = None;
        for (id, now) in (0..).zip(timers) {
            let command = table.get(id);
            let [calls, time] = self.sums(id);
            let before = earlier.get(usize::from(id)).copied().flatten();
            let Some((before, now)) = before.zip(*now).filter(|_| !commands_excused) else {
                (*calls, *time) = Default::default();
                continue;
            };
            calls.theirs += now.calls.saturating_sub(before.calls) as f64;
            time.theirs += now.cpu_ns.saturating_sub(before.cpu_ns) as f64;
            let name = crate::text::escape(command.name.as_bytes());
            // Some versions count a waiting command when it begins, and some when it ends.
            if let Some((ours, theirs)) =
                calls.check(CALLS).filter(|(ours, theirs)| theirs > ours || !command.may_block())
            {
                found = Some(format!(
                    "the server counted {theirs:.0} calls of {name}, and the probes {ours:.0}"
                ));
            } else if let Some((ours, theirs)) =
                time.check(NANOS).filter(|_| command.name != "exec")
            {
                let [ours, theirs] = [ours, theirs].map(|nanos| nanos / 1e3);
                found = Some(format!(
                    "the server timed {theirs:.0} us of {name}, and the probes {ours:.0}"
                ));
            }
        }
        // Replies that wait in a buffer, or that a closed connection never got, are ours alone.
        let bytes = &mut self.reply_bytes;
        if bytes_excused {
            *bytes = Sum::default();
        }
        let short = bytes.check(BYTES).filter(|(ours, theirs)| theirs > ours);
        found.or(short.map(|(ours, theirs)| {
            format!(
                "the server sent {theirs:.0} bytes, and the probes counted {ours:.0} of replies"
            )
        }))
    }
}

/// While sampling: whether the windows hold the commands that the server counted in them.
#[derive(Default)]
pub struct WindowAudit(Sum);

impl WindowAudit {
    pub fn add(&mut self, sampled: u64, counted: u64) {
        (self.0.ours, self.0.theirs) =
            (self.0.ours + sampled as f64, self.0.theirs + counted as f64);
    }

    pub fn check(&mut self) -> Option<String> {
        const LEAST: f64 = 200.0;
        let (ours, theirs) = self.0.check(LEAST).filter(|(ours, theirs)| *ours < 0.75 * theirs)?;
        Some(format!(
            "the server counted {theirs:.0} commands while the probes were in, and they {ours:.0}"
        ))
    }
}
