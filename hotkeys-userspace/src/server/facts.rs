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

    /// The major and minor version of Redis that the server is, or stands in for.
    pub fn version(&self) -> Result<(u32, u32)> {
        let mut numbers = self.text("redis_version")?.split('.').map(|number| number.parse().ok());
        (numbers.next().flatten().zip(numbers.next().flatten()))
            .context("INFO's redis_version is not a version")
    }

    pub fn is_valkey(&self) -> bool {
        self.text("valkey_version").is_ok()
    }

    /// This one release leaves out of its count the strings that it sends without copying them.
    pub fn is_valkey_9_0_0(&self) -> bool {
        self.text("valkey_version").is_ok_and(|version| version == "9.0.0")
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
        // Either shows that a module has come. The first is cheap only while there is none but the
        // built-in one, and the first use of the second costs the server memory.
        let is_built_in = |module: &String| module.starts_with("name=vectorset,");
        if self.modules.iter().all(is_built_in) && control.is_at_least(7, 0) {
            self.modules = modules(control)?;
        } else {
            self.command_count = control.query(&["COMMAND", "COUNT"])?;
        }
        Ok(())
    }

    pub fn fetch(control: &mut Control) -> Result<Self> {
        let mut facts = Self { modules: modules(control)?, ..Self::default() };
        facts.poll(control)?;
        if control.info("cluster")?.number::<u8>("cluster_enabled")? != 0 {
            let nodes: String = control.query(&["CLUSTER", "NODES"])?;
            let slots =
                parse_cluster_nodes(&nodes).context("CLUSTER NODES does not list the node")?;
            facts.cluster = Some(slots);
        }
        Ok(facts)
    }
}

fn modules(control: &mut Control) -> Result<Vec<String>> {
    Ok(control.info("modules")?.all("module").map(str::to_owned).collect())
}

/// How much memory the server has to spare, below `maxmemory`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Ample,
    /// What our requests and replies take, it frees by evicting keys.
    Tight,
    /// The same, and so small that it feels the 25 kB that Redis 7 keeps for each command once used.
    Scant,
    /// It may be unable to free anything, and then refuses to queue commands.
    Exhausted,
}

impl Room {
    pub fn fetch(control: &mut Control) -> Result<Self> {
        const MEGABYTE: i64 = 1 << 20;
        let memory = control.info("memory")?;
        let bytes = |name| memory.number::<i64>(name).unwrap_or(0).max(0);
        let used = (bytes("used_memory") - bytes("mem_not_counted_for_evict")).max(0);
        let spare = bytes("maxmemory") - used;
        let evicts_any = memory.text("maxmemory_policy").is_ok_and(|it| it.starts_with("allkeys"));
        Ok(if bytes("maxmemory") == 0 || spare > 8 * MEGABYTE {
            Self::Ample
        } else if spare <= if evicts_any { -MEGABYTE / 4 } else { MEGABYTE / 4 } {
            Self::Exhausted
        } else if spare < MEGABYTE && used < 32 * MEGABYTE && control.is_at_least(7, 0) {
            Self::Scant
        } else {
            Self::Tight
        })
    }

    /// Whether to try `MULTI` and `EXEC`. A server that is out of memory would count the errors.
    pub fn allows_transactions(self) -> bool {
        matches!(self, Self::Ample | Self::Tight)
    }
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
