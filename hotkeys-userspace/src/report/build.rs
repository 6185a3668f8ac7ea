//! Turns a tally into a report.

use std::{
    net::{IpAddr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use hotkeys_ebpf::abi::{MAX_KEY_LEN, Peer, family};

use super::{Amounts, Node, Part, Report, Row, SCHEMA, micros};
use crate::{
    drain::{Cost, Running, keys},
    rank::{
        Metric,
        tally::Tally,
        top::{Entry, TopTable},
    },
    server::{commands::CommandTable, slots},
    text,
};

pub struct Source<'a> {
    pub tally: &'a Tally,
    pub table: &'a CommandTable,
    pub node: &'a str,
    /// What the server has been running for a while now, if anything.
    pub running: Option<&'a Running>,
}

impl Source<'_> {
    /// With the top `count` by each metric.
    pub fn report(
        &self,
        server: &str,
        duration: Duration,
        problem: Option<String>,
        count: usize,
    ) -> Report {
        let Tally { keys, families, totals, readings, .. } = self.tally;
        let cutoff = |metric: Metric| {
            let next =
                families.top(metric, count + 1).get(count).map(|entry| metric.of(&entry.cost));
            next.unwrap_or(0).saturating_add(families.floor(metric))
        };
        let (missed_command, missed_cpu_us) = self.missed().unzip();
        let node = Node {
            name: self.node.into(),
            up: problem.is_none(),
            error: problem,
            server: server.into(),
            duration_ms: duration.as_millis() as u64,
            sample_ratio: self.tally.sample_ratio(),
            overhead_percent: 100.0 * readings.probe_time.as_secs_f64()
                / duration.as_secs_f64().max(1e-3),
            total: self.total(),
            unattributed: amounts(&totals.unattributed),
            lost: amounts(&readings.lost),
            inexact_commands: self.tally.inexact_commands,
            unsampled_commands: readings.unsampled_commands(),
            missed_cpu_us: missed_cpu_us.unwrap_or(0),
            missed_command,
            wire_bytes_in: readings.wire_in,
            wire_bytes_out: readings.wire_out,
            family_cutoff: bound(cutoff),
            ..Node::default()
        };
        let mut report = Report {
            schema: SCHEMA,
            nodes: vec![node],
            keys: leaders(keys, count).into_iter().map(|key| self.key_row(key)).collect(),
            families: leaders(families, count)
                .into_iter()
                .map(|family| self.family_row(family))
                .collect(),
            ..Report::default()
        };
        report.sort(Metric::Cpu);
        report
    }

    /// The command that the sample most falls short of, and by how many microseconds.
    pub fn missed(&self) -> Option<(String, u64)> {
        /// A shortfall matters from this fraction of all the time charged.
        const NOTABLE: u64 = 20;
        let with_keys = (self.tally.readings.unsampled.iter())
            .filter(|&(&command, _)| self.table.get(command).rule.spec_count > 0);
        let (&command, worst) = with_keys.max_by_key(|(_, unsampled)| unsampled.cpu_ns)?;
        let nanos = u64::try_from(worst.cpu_ns).ok()?;
        (nanos > self.tally.totals.all_slots.cpu_ns / NOTABLE).then_some(())?;
        Some((self.command_name(command), micros(nanos)))
    }

    fn command_name(&self, id: u16) -> String {
        text::escape(self.table.get(id).name.as_bytes())
    }

    fn total(&self) -> Amounts {
        Amounts { calls: self.tally.totals.key_uses, ..amounts(&self.tally.totals.charged) }
    }

    pub fn key_row(&self, key: &Entry) -> Row {
        let name_is_cut = keys::is_cut(&key.name);
        let slot = if name_is_cut {
            slots::hash_tag(&key.name[..MAX_KEY_LEN as usize]).map(slots::slot_of_tag)
        } else {
            Some(slots::slot_of(&key.name))
        };
        Row { name_is_cut, slot, ..self.family_row(key) }
    }

    pub fn family_row(&self, entry: &Entry) -> Row {
        let cost = &entry.cost;
        let origins = &entry.breakdown;
        Row {
            name: text::escape(&entry.name),
            name_base64: BASE64_STANDARD.encode(&entry.name),
            name_is_cut: false,
            nodes: vec![self.node.into()],
            slot: None,
            amounts: amounts(cost),
            bytes_in: cost.bytes_in,
            bytes_out: cost.bytes_out,
            bytes_to_replicas: cost.bytes_to_replicas,
            reads: entry.reads,
            writes: entry.writes,
            share: amounts(cost).shares_of(&self.total()),
            error: bound(|metric| entry.error(metric)),
            databases: parts(origins.databases.ranked(cost.calls), |number| number.to_string()),
            commands: parts(origins.commands.ranked(cost.calls), |id| self.command_name(id)),
            clients: parts(origins.clients.ranked(cost.calls), |peer| {
                describe(&peer, |address| address.to_string())
            }),
            hosts: parts(origins.hosts.ranked(cost.calls), |peer| {
                describe(&peer, |address| address.ip().to_string())
            }),
            ..Row::default()
        }
    }
}

/// The top `count` by each metric, each once.
fn leaders(table: &TopTable, count: usize) -> Vec<&Entry> {
    let mut entries: Vec<&Entry> =
        Metric::ALL.iter().flat_map(|&by| table.top(by, count)).collect();
    entries.sort_unstable_by_key(|entry| &entry.name);
    entries.dedup_by(|a, b| a.name == b.name);
    entries
}

fn amounts(cost: &Cost) -> Amounts {
    Amounts { cpu_us: micros(cost.cpu_ns), bytes: cost.bytes(), calls: cost.calls }
}

/// Rounds up, as a bound must.
fn bound(of: impl Fn(Metric) -> u64) -> Amounts {
    let raw = Amounts::from_fn(of);
    Amounts { cpu_us: raw.cpu_us.div_ceil(1000), ..raw }
}

fn parts<T>(ranked: Vec<(T, u64)>, name: impl Fn(T) -> String) -> Vec<Part> {
    ranked
        .into_iter()
        .map(|(value, calls)| Part { name: name(value), calls, ..Part::default() })
        .collect()
}

fn describe(peer: &Peer, show: impl Fn(SocketAddr) -> String) -> String {
    let [a, b, c, d, ..] = peer.address;
    let ip = match peer.family {
        family::IPV4 => IpAddr::from([a, b, c, d]),
        family::IPV6 => Ipv6Addr::from(peer.address).to_canonical(),
        family::UNIX => return "unix-socket".into(),
        _ => return "unknown".into(),
    };
    show(SocketAddr::new(ip, peer.port))
}
