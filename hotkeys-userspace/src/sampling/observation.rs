//! What the estimator is told, besides the probe's events.

use std::time::Duration;

use crate::drain::Charge;

/// A stretch of time in which the probes were in throughout, or out throughout.
#[derive(Clone, Copy, Debug)]
pub struct Slice {
    pub length: Duration,
    /// By the server's own count, which includes the commands that scripts run.
    pub commands: u64,
    /// The part of `length` that went to traps. They go on while the probes are being taken out.
    pub held_up: Duration,
    /// What the probes held each command up by, if they were in.
    pub trap_cost: Option<Duration>,
}

/// One run of a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RunId {
    pub command: u16,
    /// See [`Charge::ordinal`].
    pub ordinal: u32,
}

impl RunId {
    pub fn of(charge: &Charge) -> Self {
        Self { command: charge.origin.command, ordinal: charge.ordinal }
    }
}

/// A look from outside that found a slow command running.
#[derive(Clone, Debug)]
pub struct Look {
    pub run: RunId,
    /// On the monotonic clock.
    pub at_ns: u64,
    /// The time since the look before, whatever that found.
    pub stands_for: Duration,
    /// The command, with the bytes of its request, if that was read this time.
    pub charge: Option<Charge>,
    /// If it is a script that was running a slow command: the script, with that command's keys.
    pub fragment: Option<Charge>,
}

/// How much a command's timer grew across a run that was looked at. Looks alone cannot tell a slow
/// command from a server that was preempted just outside its timer, and they can be late.
#[derive(Clone, Copy, Debug)]
pub struct Bound {
    pub run: RunId,
    pub cpu_ns: u64,
    /// The later runs that this includes, and the mean time of all runs before.
    pub others: u64,
    pub usual_ns: u64,
}

/// What the server has counted of one command. The totals survive a reset of its statistics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timer {
    pub calls: u64,
    pub cpu_ns: u64,
    /// That of the last run to have ended.
    pub ordinal: u32,
}

/// By command id. Where a module keeps a command's timer is not known until it is seen to run.
pub type Timers = [Option<Timer>];
