//! Turns a tally into a report.

use std::{cmp::Reverse, time::Duration};

use super::{Amounts, Node, Part, Ranking, Report, RunningCommand, SCHEMA, micros, rows, summary};
use crate::{
    drain::{Running, Subject},
    rank::{Metric, labels::Directory, measures, tally::Tally},
    server::commands::CommandTable,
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
        let mut node = Node {
            up: problem.is_none(),
            error: problem,
            server: server.into(),
            ..self.node(duration)
        };
        let mut report = Report { schema: SCHEMA, ..Report::default() };
        let families = self.tally.families.table();
        for ranking in Ranking::ALL {
            let (rows, cutoff) = self.select(ranking, &families, &Metric::ALL, count);
            *report.rows_mut(ranking) = rows;
            match ranking {
                Ranking::Keys => {}
                Ranking::Families => node.family_cutoff = cutoff,
                _ => drop(node.cutoffs.insert(ranking.name().into(), cutoff)),
            }
        }
        report.nodes.push(node);
        report.sort(Metric::Cpu);
        report.summary = summary::of(&report);
        report
    }

    fn node(&self, duration: Duration) -> Node {
        let Tally { totals, readings, .. } = self.tally;
        let (missed_command, missed_cpu_us) = self.missed().unzip();
        let wire = readings.wire_in.saturating_add(readings.wire_out);
        Node {
            name: self.node.into(),
            duration_ms: duration.as_millis() as u64,
            sample_ratio: self.tally.sample_ratio(),
            overhead_percent: 100.0 * readings.probe_time.as_secs_f64()
                / duration.as_secs_f64().max(1e-3),
            total: self.all_keys(),
            unattributed: Amounts::of(measures(&totals.unattributed)),
            lost: Amounts::of(measures(&readings.lost)),
            inexact_commands: self.tally.inexact_commands,
            unsampled_commands: readings.unsampled_commands(),
            missed_cpu_us: missed_cpu_us.unwrap_or(0),
            missed_command,
            wire_bytes_in: readings.wire_in,
            wire_bytes_out: readings.wire_out,
            server_cpu_us: readings.server_cpu.as_micros() as u64,
            causes: self.causes(),
            all_commands: self.all_commands(),
            running: self.running.map(|running| self.describe_running(running)),
            discrepancy: readings.discrepancy.as_deref().map(text::sanitize),
            new_connections: readings.statistics.connections,
            connecting_hosts: self.connecting_hosts(),
            expired_keys: readings.statistics.expired_keys,
            evicted_keys: readings.statistics.evicted_keys,
            wire_share_of_keys: match wire {
                0 => 0.0,
                _ => (totals.charged.bytes() as f64 / wire as f64).min(1.0),
            },
            ..Node::default()
        }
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

    pub(super) fn command_name(&self, id: u16) -> String {
        text::escape(self.table.get(id).name.as_bytes())
    }

    pub(super) fn all_keys(&self) -> Amounts {
        let totals = &self.tally.totals;
        Amounts { calls: totals.key_uses, ..Amounts::of(measures(&totals.charged)) }
    }

    pub(super) fn all_commands(&self) -> Amounts {
        let unsampled = self.unsampled().map(|(_, cost)| Amounts::of(measures(&cost)));
        unsampled.fold(Amounts::of(self.tally.traffic.commands().total()), Amounts::plus)
    }

    /// The server counts the connections, and those that were seen say from where.
    fn connecting_hosts(&self) -> Vec<Part> {
        const LISTED: usize = 8;
        let connections = self.tally.readings.statistics.connections as f64;
        let hosts = self.tally.traffic.connecting_hosts().map(|(host, share)| Part {
            name: rows::host_name(self.tally.directory.client(host)),
            calls: (share * connections).round() as u64,
            ..Part::default()
        });
        let mut hosts: Vec<Part> = hosts.filter(|host| host.calls > 0).collect();
        hosts.sort_by_key(|host| Reverse(host.calls));
        hosts.truncate(LISTED);
        hosts
    }

    fn describe_running(&self, Running { charge, elapsed }: &Running) -> RunningCommand {
        let mut directory = Directory::default();
        let client = directory.labels(charge).client;
        RunningCommand {
            command: self.command_name(charge.origin.command),
            key: charge.keys.iter().next().map(text::escape),
            pattern: match &charge.subject {
                Subject::Pattern(pattern) => Some(text::escape(pattern)),
                _ => None,
            },
            script: charge.script.as_deref().map(text::escape),
            client: rows::client_name(directory.client(client)),
            elapsed_ms: elapsed.as_millis() as u64,
        }
    }
}
