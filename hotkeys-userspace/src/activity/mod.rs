//! What the server's main thread does, told apart by a slow CPU clock.
//!
//! Each tick copies the top of the thread's stack. Unwinding that copy gives the functions that were
//! running, and those that are landmarks name the activity.

mod arch;
mod clock;
mod code;
mod elf;
mod evidence;
mod landmarks;
mod library;
mod stack;
mod sys;
mod ticks;
mod traps;

pub use clock::Clock;

/// No two overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// Inside `call()`. The charges say which commands, and more exactly for how long.
    Commands,
    Expiry,
    Eviction,
    /// Accepting and closing them, with TLS handshakes.
    Connections,
    /// Reading, parsing and writing, and waiting for sockets.
    Network,
    Persistence,
    Other,
}

impl Activity {
    pub const ALL: [Self; 7] = [
        Self::Commands,
        Self::Expiry,
        Self::Eviction,
        Self::Connections,
        Self::Network,
        Self::Persistence,
        Self::Other,
    ];

    pub fn name(self) -> &'static str {
        ["commands", "expiry", "eviction", "connections", "network", "persistence", "other"]
            [self as usize]
    }
}

/// The CPU time that the clock's ticks stand for, in nanoseconds, by [`Activity`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Profile(pub [u64; Activity::ALL.len()]);

impl std::ops::AddAssign for Profile {
    fn add_assign(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(ours, theirs)| *ours += theirs);
    }
}
