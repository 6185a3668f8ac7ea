//! Results in the form that every output shares. Its JSON is a public format: fields may be added,
//! and none may change or go. All its text is already escaped.

mod build;
mod causes;
mod merge;
mod node;
mod row;
mod rows;
mod summary;
pub mod units;

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

pub use self::{
    build::Source,
    node::{Cause, CauseKind, Node, RunningCommand},
    row::{Amounts, Part, Row, Shares, micros},
};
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ranking {
    Keys,
    Families,
    Prefixes,
    Commands,
    Channels,
    Scripts,
    Clients,
}

impl Ranking {
    pub const ALL: [Self; 7] = [
        Self::Keys,
        Self::Families,
        Self::Prefixes,
        Self::Commands,
        Self::Channels,
        Self::Scripts,
        Self::Clients,
    ];

    /// As in the JSON.
    pub fn name(self) -> &'static str {
        ["keys", "families", "prefixes", "commands", "channels", "scripts", "clients"]
            [self as usize]
    }

    /// What one row is.
    pub fn noun(self) -> &'static str {
        ["key", "family", "prefix", "command", "channel", "script", "client"][self as usize]
    }

    /// Whether its shares are of all keys, rather than of all commands.
    fn is_of_keys(self) -> bool {
        matches!(self, Self::Keys | Self::Families | Self::Prefixes)
    }
}

fn order(row: &Row, metric: Metric) -> (Reverse<u64>, usize) {
    (Reverse(row.amounts.get(metric)), row.first_seen)
}

impl Report {
    pub fn down(name: &str, error: &str) -> Self {
        let node = Node { name: name.into(), error: Some(error.into()), ..Node::default() };
        let mut report = Self { schema: SCHEMA, nodes: vec![node], ..Self::default() };
        report.summary = summary::of(&report);
        report
    }

    pub fn rows(&self, ranking: Ranking) -> &[Row] {
        let Self { keys, families, prefixes, commands, channels, scripts, clients, .. } = self;
        [keys, families, prefixes, commands, channels, scripts, clients][ranking as usize]
    }

    fn rows_mut(&mut self, ranking: Ranking) -> &mut Vec<Row> {
        match ranking {
            Ranking::Keys => &mut self.keys,
            Ranking::Families => &mut self.families,
            Ranking::Prefixes => &mut self.prefixes,
            Ranking::Commands => &mut self.commands,
            Ranking::Channels => &mut self.channels,
            Ranking::Scripts => &mut self.scripts,
            Ranking::Clients => &mut self.clients,
        }
    }

    /// The node that most needs looking at: one that is stuck, else the busiest.
    pub fn busiest(&self) -> Option<&Node> {
        self.nodes.iter().filter(|node| node.up).min_by_key(|node| {
            let busy = (node.busy().unwrap_or(0.0) * 1e6) as u64;
            Reverse((
                node.running.as_ref().is_some_and(RunningCommand::is_stuck),
                busy,
                node.total.cpu_us,
            ))
        })
    }

    /// Keeps the top `count` by each metric.
    pub fn keep_top(&mut self, count: usize) {
        for ranking in Ranking::ALL {
            row::keep_leaders(self.rows_mut(ranking), count, order);
        }
    }

    /// Puts the heaviest by `metric` first.
    pub fn sort(&mut self, metric: Metric) {
        for ranking in Ranking::ALL {
            self.rows_mut(ranking).sort_by_key(|row| order(row, metric));
        }
    }
}

#[cfg(test)]
mod tests;
