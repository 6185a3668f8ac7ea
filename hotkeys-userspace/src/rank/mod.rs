//! Ranks keys, their families, commands, channels, scripts and clients in bounded memory. Knows
//! nothing of BPF or sockets.

pub mod entry;
pub mod family;
pub mod labels;
pub mod spread;
pub mod tally;
pub mod top;
pub mod traffic;

use crate::drain::Cost;

/// An amount by each [`Metric`], with CPU in nanoseconds.
pub type Measures = [u64; 3];

/// What a ranking can be ordered by.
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

pub fn measures(cost: &Cost) -> Measures {
    [cost.cpu_ns, cost.bytes(), cost.calls]
}

fn accumulate(sum: &mut Measures, more: Measures) {
    sum.iter_mut().zip(more).for_each(|(sum, more)| *sum = sum.saturating_add(more));
}
