//! What a report says of one server as a whole.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Amounts, Part, Ranking};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Node {
    pub name: String,
    pub up: bool,
    pub error: Option<String>,
    pub server: String,
    pub duration_ms: u64,
    pub sample_ratio: f64,
    pub overhead_percent: f64,
    pub total: Amounts,
    pub unattributed: Amounts,
    pub lost: Amounts,
    pub inexact_commands: u64,
    pub unsampled_commands: u64,
    pub missed_cpu_us: u64,
    pub missed_command: Option<String>,
    pub wire_bytes_in: u64,
    pub wire_bytes_out: u64,
    /// The most that a family without a row can have had.
    pub family_cutoff: Amounts,
    /// The CPU time of the server's main thread.
    pub server_cpu_us: u64,
    /// That time, divided with no overlap, largest first.
    pub causes: Vec<Cause>,
    /// The amount of all commands, with keys or without.
    pub all_commands: Amounts,
    pub running: Option<RunningCommand>,
    /// How our sums and the server's parted, if they did. No row is exact then.
    pub discrepancy: Option<String>,
    pub new_connections: u64,
    /// The hosts that those came from. `calls` counts the connections.
    pub connecting_hosts: Vec<Part>,
    pub expired_keys: u64,
    pub evicted_keys: u64,
    /// How much of the bytes on the wire the keys explain, from 0 to 1.
    pub wire_share_of_keys: f64,
    /// Like `family_cutoff`, for the other rankings that span nodes, by their names.
    pub cutoffs: BTreeMap<String, Amounts>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Cause {
    pub kind: CauseKind,
    pub name: String,
    pub cpu_us: u64,
    /// Of the node's `server_cpu_us`.
    pub share: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CauseKind {
    Key,
    Channel,
    /// One without keys.
    Command,
    /// Also any kind that a later release adds.
    #[default]
    #[serde(other)]
    Activity,
}

impl CauseKind {
    pub fn name(self) -> &'static str {
        ["key", "channel", "command", "activity"][self as usize]
    }
}

/// A command that the server is in the middle of. No row has it until it ends.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RunningCommand {
    pub command: String,
    /// The first, if it has several.
    pub key: Option<String>,
    pub pattern: Option<String>,
    pub script: Option<String>,
    pub client: String,
    pub elapsed_ms: u64,
}

impl Node {
    /// The share of the time that the main thread ran. `None` from a daemon that does not tell.
    pub fn busy(&self) -> Option<f64> {
        let busy = self.server_cpu_us as f64 / 1000.0 / self.duration_ms.max(1) as f64;
        (self.server_cpu_us > 0).then_some(busy.min(1.0))
    }

    pub fn seconds(&self) -> f64 {
        self.duration_ms.max(1) as f64 / 1000.0
    }

    /// The most that a name without a row can have had. `None` if the daemon lacks the ranking.
    pub(super) fn cutoff(&self, ranking: Ranking) -> Option<Amounts> {
        match ranking {
            Ranking::Keys | Ranking::Families => Some(self.family_cutoff),
            _ => self.cutoffs.get(ranking.name()).copied(),
        }
    }
}
