//! What the server says of itself.

use std::str::FromStr;

use anyhow::{Context, Result};

use super::{control::Control, slots::SlotSet};

pub const LARGE_REPLY_SETTING: &str = "commandlog-reply-larger-than";

/// A reply to `INFO`.
pub struct Info(String);

impl Info {
    pub fn new(reply: &[u8]) -> Self {
        Self(String::from_utf8_lossy(reply).into_owned())
    }

    fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.lines().filter_map(move |line| line.strip_prefix(name)?.strip_prefix(':'))
    }

    pub fn text<'a>(&'a self, name: &'a str) -> Result<&'a str> {
        self.all(name).next().with_context(|| format!("the server's INFO has no {name}"))
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<T> {
        self.text(name)?.parse().ok().with_context(|| format!("INFO's {name} is not a number"))
    }

    /// Each command of the `commandstats` section, with one of its statistics, such as `usec`.
    pub fn commands<'a>(&'a self, statistic: &'a str) -> impl Iterator<Item = (&'a str, u64)> {
        self.0.lines().filter_map(move |line| {
            let (command, stats) = line.strip_prefix("cmdstat_")?.rsplit_once(':')?;
            let mut pairs = stats.split(',').filter_map(|pair| pair.split_once('='));
            Some((command, pairs.find(|(name, _)| *name == statistic)?.1.parse().ok()?))
        })
    }

    pub fn command_statistic(&self, command: &str, statistic: &str) -> Option<u64> {
        self.commands(statistic).find_map(|(name, value)| (name == command).then_some(value))
    }

    /// Such as "Valkey 8.1.1".
    pub fn product(&self) -> Result<String> {
        let product = match self.text("valkey_version") {
            Ok(version) => format!("Valkey {version}"),
            Err(_) => format!("Redis {}", self.text("redis_version")?),
        };
        Ok(crate::text::escape(product.as_bytes()))
    }
}

/// What may change while the server runs.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Facts {
    pub replicas: u32,
    pub is_replica: bool,
    /// `None` outside a cluster.
    pub cluster: Option<ClusterSlots>,
    /// The command table is fetched again when either of these changes.
    pub command_count: u32,
    pub modules: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ClusterSlots {
    pub owned: SlotSet,
    /// The node's own, or on a replica its primary's.
    pub served: SlotSet,
}

impl Facts {
    /// Updates what is cheap to ask for.
    pub fn poll(&mut self, control: &mut Control) -> Result<()> {
        let replication = control.info("replication")?;
        self.replicas = replication.number("connected_slaves")?;
        self.is_replica = replication.text("role")? != "master";
        self.command_count = control.query(&["COMMAND", "COUNT"])?;
        Ok(())
    }

    pub fn fetch(control: &mut Control) -> Result<Self> {
        let mut facts = Self::default();
        facts.poll(control)?;
        facts.modules = control.info("modules")?.all("module").map(str::to_owned).collect();
        if control.info("cluster")?.number::<u8>("cluster_enabled")? != 0 {
            let nodes: String = control.query(&["CLUSTER", "NODES"])?;
            let slots =
                parse_cluster_nodes(&nodes).context("CLUSTER NODES does not list the node")?;
            facts.cluster = Some(slots);
        }
        Ok(facts)
    }
}

/// Whether Valkey's log of large replies is on, without which some versions do not count them.
/// `None` if the server will not say.
pub fn logs_large_replies(control: &mut Control) -> Option<bool> {
    let reply: Vec<String> = control.query(&["CONFIG", "GET", LARGE_REPLY_SETTING]).ok()?;
    Some(reply.get(1)? != "-1")
}

pub fn parse_cluster_nodes(nodes: &str) -> Option<ClusterSlots> {
    const ID: usize = 0;
    const FLAGS: usize = 2;
    const PRIMARY: usize = 3;
    const SLOTS: usize = 8;
    let nodes: Vec<Vec<&str>> = (nodes.lines().map(|line| line.split(' ').collect::<Vec<_>>()))
        .filter(|fields| fields.len() >= SLOTS)
        .collect();
    let slots_of = |node: &Vec<&str>| -> SlotSet {
        // Slots in transit are written in brackets, and do not parse.
        let ranges = node[SLOTS..].iter().filter_map(|range| {
            let (from, to) = range.split_once('-').unwrap_or((range, range));
            Some(from.parse::<u16>().ok()?..=to.parse().ok()?)
        });
        ranges.flatten().collect()
    };
    let myself = nodes.iter().find(|node| node[FLAGS].split(',').any(|flag| flag == "myself"))?;
    let primary = nodes.iter().find(|node| node[ID] == myself[PRIMARY]).unwrap_or(myself);
    Some(ClusterSlots { owned: slots_of(myself), served: slots_of(primary) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_serves_its_primarys_slots_and_owns_none() {
        let nodes = "a 127.0.0.1:1@2 master - 0 0 1 connected 0-5 9 [7->-c]\n\
                     b 127.0.0.1:3@4 myself,slave a 0 0 1 connected\n";
        let slots = parse_cluster_nodes(nodes).unwrap();
        assert_eq!(slots.served.ranges(), [(0, 5), (9, 9)]);
        assert_eq!(slots.owned.ranges(), []);
    }
}
