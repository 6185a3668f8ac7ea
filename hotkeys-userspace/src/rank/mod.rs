//! Ranks keys and key families in bounded memory. Knows nothing of BPF or sockets.

pub mod breakdown;
pub mod family;
pub mod tally;
pub mod top;

use crate::drain::Cost;

/// What keys can be ranked by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Metric {
    Cpu,
    Bytes,
    Calls,
}

impl Metric {
    pub const ALL: [Self; 3] = [Self::Cpu, Self::Bytes, Self::Calls];

    pub fn of(self, cost: &Cost) -> u64 {
        match self {
            Self::Cpu => cost.cpu_ns,
            Self::Bytes => cost.bytes(),
            Self::Calls => cost.calls,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Cpu => "CPU",
            Self::Bytes => "bytes",
            Self::Calls => "calls",
        }
    }
}
