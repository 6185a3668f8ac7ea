//! Results in the form that every output shares. Its JSON is a public format: fields may be added,
//! and none may change or go. All its text is already escaped.

mod build;
mod merge;

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};

pub use self::build::Source;
use crate::rank::Metric;

const SCHEMA: u32 = 1;
/// The most rows by each metric that a node reports.
pub const MAX_ROWS: usize = 64;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub schema: u32,
    pub nodes: Vec<Node>,
    /// The top rows by each of the three metrics.
    pub keys: Vec<Row>,
    pub families: Vec<Row>,
    /// The finding, in one to three sentences.
    pub summary: String,
    /// Families rolled up by how their names begin, such as `bull:emails:*`.
    pub prefixes: Vec<Row>,
    /// These four cover commands without keys too. Their shares are of the nodes' `all_commands`.
    pub commands: Vec<Row>,
    pub channels: Vec<Row>,
    pub scripts: Vec<Row>,
    /// Rows of one name may differ in `user` and `library`.
    pub clients: Vec<Row>,
}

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

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Row {
    pub name: String,
    pub name_base64: String,
    pub name_is_cut: bool,
    pub nodes: Vec<String>,
    pub slot: Option<u16>,
    #[serde(flatten)]
    pub amounts: Amounts,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub bytes_to_replicas: u64,
    pub reads: u64,
    pub writes: u64,
    pub share: Shares,
    pub error: Amounts,
    pub databases: Vec<Part>,
    pub commands: Vec<Part>,
    pub clients: Vec<Part>,
    pub hosts: Vec<Part>,
    /// Part of the amount is an even split among a command's keys.
    pub shared: bool,
    /// Of `KEYS` and `SCAN`.
    pub patterns: Vec<Part>,
    /// A client's ACL user and library, if known.
    pub user: Option<String>,
    pub library: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Amounts {
    pub cpu_us: u64,
    pub bytes: u64,
    pub calls: u64,
}

/// From 0 to 1.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Shares {
    pub cpu: f64,
    pub bytes: f64,
    pub calls: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Part {
    pub name: String,
    pub calls: u64,
    pub cpu_us: u64,
    pub bytes: u64,
}

/// To the nearest.
pub fn micros(nanos: u64) -> u64 {
    nanos.saturating_add(500) / 1000
}

impl Amounts {
    fn from_fn(amount: impl Fn(Metric) -> u64) -> Self {
        let [cpu_us, bytes, calls] = Metric::ALL.map(amount);
        Self { cpu_us, bytes, calls }
    }

    pub fn get(&self, metric: Metric) -> u64 {
        [self.cpu_us, self.bytes, self.calls][metric as usize]
    }

    fn plus(self, other: Self) -> Self {
        Self::from_fn(|metric| self.get(metric).saturating_add(other.get(metric)))
    }

    fn shares_of(&self, total: &Self) -> Shares {
        let [cpu, bytes, calls] = Metric::ALL
            .map(|metric| (self.get(metric) as f64 / total.get(metric).max(1) as f64).min(1.0));
        Shares { cpu, bytes, calls }
    }
}

impl Shares {
    pub fn get(&self, metric: Metric) -> f64 {
        [self.cpu, self.bytes, self.calls][metric as usize]
    }
}

impl Row {
    pub fn raw_name(&self) -> Vec<u8> {
        BASE64_STANDARD.decode(&self.name_base64).unwrap_or_default()
    }
}

impl Report {
    pub fn down(name: &str, error: &str) -> Self {
        let node = Node { name: name.into(), error: Some(error.into()), ..Node::default() };
        Self { schema: SCHEMA, nodes: vec![node], ..Self::default() }
    }

    /// Keeps the top `count` by each metric.
    pub fn keep_top(&mut self, count: usize) {
        for rows in [&mut self.keys, &mut self.families] {
            let mut kept = vec![false; rows.len()];
            for metric in Metric::ALL {
                let mut order: Vec<usize> = (0..rows.len()).collect();
                order.sort_by_key(|&index| std::cmp::Reverse(rows[index].amounts.get(metric)));
                order.into_iter().take(count).for_each(|index| kept[index] = true);
            }
            let mut kept = kept.into_iter();
            rows.retain(|_| kept.next() == Some(true));
        }
    }

    /// Puts the heaviest by `metric` first.
    pub fn sort(&mut self, metric: Metric) {
        for rows in [&mut self.keys, &mut self.families] {
            rows.sort_by(|a, b| {
                let amount = |row: &Row| (row.amounts.get(metric), row.amounts.bytes);
                amount(b).cmp(&amount(a)).then_with(|| a.name.cmp(&b.name))
            });
        }
    }
}
