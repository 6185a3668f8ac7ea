//! Brings several nodes' reports together.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

use super::{Amounts, Node, Part, Ranking, Report, Row, SCHEMA, summary};
use crate::{rank::Metric, text};

impl Report {
    /// Reads another daemon's report, and names its node. Its text is not trusted to be escaped.
    pub fn from_remote(json: &[u8], name: &str) -> Result<Self> {
        let mut report: Self =
            serde_json::from_slice(json).context("its report is not readable")?;
        ensure!(report.nodes.len() == 1, "its report is not that of one node");
        report.nodes[0].adopt(name);
        for ranking in Ranking::ALL {
            report.rows_mut(ranking).iter_mut().for_each(|row| row.adopt(name));
        }
        report.summary = summary::of(&report);
        Ok(report)
    }

    /// A key stays its node's own. The other rankings span nodes, so their rows are added up.
    pub fn merge(reports: impl IntoIterator<Item = Self>) -> Self {
        let reports: Vec<Self> = reports.into_iter().collect();
        let nodes = reports.iter().flat_map(|report| report.nodes.clone()).collect();
        let mut merged = Self { schema: SCHEMA, nodes, ..Self::default() };
        for ranking in Ranking::ALL {
            let mut rows = match ranking {
                Ranking::Keys => reports.iter().flat_map(|report| report.keys.clone()).collect(),
                _ => add_up(&reports, ranking),
            };
            let wholes = merged
                .nodes
                .iter()
                .map(|node| if ranking.is_of_keys() { node.total } else { node.all_commands });
            let whole = wholes.fold(Amounts::default(), Amounts::plus);
            rows.iter_mut().for_each(|row| row.share = row.amounts.shares_of(&whole));
            *merged.rows_mut(ranking) = rows;
        }
        merged.summary = summary::of_several(&merged, &reports);
        merged.sort(Metric::Cpu);
        merged
    }

    /// A node leaves out a prefix that would only repeat a longer one, or one family. This is that row.
    fn stand_in_for(&self, prefix: &Row) -> Option<&Row> {
        let stem = prefix.name.strip_suffix('*')?;
        let within =
            self.families.iter().chain(&self.prefixes).filter(|row| row.name.starts_with(stem));
        within.max_by_key(|row| row.amounts.calls)
    }
}

fn add_up(reports: &[Report], ranking: Ranking) -> Vec<Row> {
    let mut sums = BTreeMap::new();
    for row in reports.iter().flat_map(|report| report.rows(ranking)) {
        sums.entry((&row.name, &row.user, &row.library))
            .and_modify(|sum: &mut Row| sum.absorb(row))
            .or_insert_with(|| row.clone());
    }
    for sum in sums.values_mut() {
        for report in reports {
            let Some(node) = report.nodes.first().filter(|node| !sum.nodes.contains(&node.name))
            else {
                continue;
            };
            if let Some(row) =
                (ranking == Ranking::Prefixes).then(|| report.stand_in_for(sum)).flatten()
            {
                sum.absorb(row);
            }
            match node.cutoff(ranking) {
                Some(cutoff) => sum.error = sum.error.plus(cutoff),
                None if node.up => sum.mark_incomplete(),
                None => {}
            }
        }
    }
    sums.into_values().collect()
}

fn sanitize(text: &mut String) {
    *text = text::sanitize(text);
}

impl Node {
    fn adopt(&mut self, name: &str) {
        self.name = name.into();
        sanitize(&mut self.server);
        [&mut self.error, &mut self.missed_command, &mut self.discrepancy]
            .into_iter()
            .flatten()
            .for_each(sanitize);
        self.causes.iter_mut().for_each(|cause| sanitize(&mut cause.name));
        self.connecting_hosts.iter_mut().for_each(|host| sanitize(&mut host.name));
        self.cutoffs.retain(|name, _| Ranking::ALL.iter().any(|ranking| ranking.name() == name));
        if let Some(running) = &mut self.running {
            [&mut running.command, &mut running.client].into_iter().for_each(sanitize);
            [&mut running.key, &mut running.pattern, &mut running.script]
                .into_iter()
                .flatten()
                .for_each(sanitize);
        }
    }
}

impl Row {
    fn adopt(&mut self, node: &str) {
        self.name = text::escape(&self.raw_name());
        self.nodes = vec![node.into()];
        [&mut self.user, &mut self.library].into_iter().flatten().for_each(sanitize);
        self.part_lists().into_iter().flatten().for_each(|part| sanitize(&mut part.name));
    }

    fn absorb(&mut self, other: &Self) {
        let mut other = other.clone();
        self.amounts = self.amounts.plus(other.amounts);
        self.error = self.error.plus(other.error);
        self.shared |= other.shared;
        self.incomplete |= other.incomplete;
        self.first_seen = self.first_seen.min(other.first_seen);
        for (ours, theirs) in [
            (&mut self.bytes_in, other.bytes_in),
            (&mut self.bytes_out, other.bytes_out),
            (&mut self.bytes_to_replicas, other.bytes_to_replicas),
            (&mut self.reads, other.reads),
            (&mut self.writes, other.writes),
        ] {
            *ours = ours.saturating_add(theirs);
        }
        self.nodes.append(&mut other.nodes);
        self.nodes.dedup();
        for (ours, theirs) in self.part_lists().into_iter().zip(other.part_lists()) {
            *ours = Part::merged(ours.drain(..).chain(theirs.drain(..)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn remote(name: &str, json: &str) -> Report {
        Report::from_remote(json.as_bytes(), name).unwrap()
    }

    #[test]
    fn families_add_up_and_a_node_without_the_row_widens_the_error() {
        let with_row =
            r#"{"nodes":[{"total":{"calls":40}}],"families":[{"name_base64":"Zg==","calls":30}]}"#;
        let without = r#"{"nodes":[{"total":{"calls":20},"family_cutoff":{"calls":3}}]}"#;
        let merged =
            Report::merge([remote("a", with_row), remote("b", with_row), remote("c", without)]);
        let family = &merged.families[0];
        assert_eq!((family.amounts.calls, family.error.calls, family.share.calls), (60, 3, 0.6));
        assert_eq!(family.nodes, ["a", "b"]);
    }

    #[test]
    fn clients_add_up_and_an_older_daemon_makes_them_incomplete() {
        let newer = r#"{"nodes":[{"up":true,"all_commands":{"calls":10},"cutoffs":{"clients":{}}}],
            "clients":[{"name_base64":"Zg==","calls":6,"user":"u"},{"name_base64":"Zg==","calls":4}]}"#;
        let older = r#"{"nodes":[{"up":true,"total":{"calls":20}}]}"#;
        let merged = Report::merge([remote("a", newer), remote("b", newer)]);
        let clients =
            merged.clients.iter().map(|row| (row.amounts.calls, row.share.calls, row.incomplete));
        assert_eq!(clients.collect::<Vec<_>>(), [(8, 0.4, false), (12, 0.6, false)]);
        assert!(Report::merge([remote("a", newer), remote("b", older)]).clients[0].incomplete);
    }

    #[test]
    fn a_prefix_takes_in_a_node_where_it_has_one_family() {
        // `a:*` and `a:b`.
        let wide = r#"{"nodes":[{}],"prefixes":[{"name_base64":"YToq","calls":5}]}"#;
        let narrow = r#"{"nodes":[{}],"families":[{"name_base64":"YTpi","calls":2}]}"#;
        let merged = Report::merge([remote("a", narrow), remote("b", wide)]);
        assert_eq!((&*merged.prefixes[0].name, merged.prefixes[0].amounts.calls), ("a:*", 7));
    }

    #[test]
    fn a_remote_daemon_cannot_smuggle_escapes_in() {
        let json = r#"{"summary":"\u001b","clients":[{"user":"\u001b","patterns":[{"name":"\u001b"}]}],
            "nodes":[{"server":"\u001b[2J","up":true,"discrepancy":"\u001b","running":{"key":"\u001b"},
                "causes":[{"kind":"new","name":"\u001b"}],"connecting_hosts":[{"name":"\u001b"}]}],
            "keys":[{"name":"\u001b","name_base64":"Gw==","commands":[{"name":"\n"}]}]}"#;
        let report = remote("a", json);
        assert!(!serde_json::to_string(&report).unwrap().contains("u001b"));
        assert_eq!(report.nodes[0].server, "?[2J");
        assert_eq!((&*report.keys[0].name, &*report.keys[0].commands[0].name), (r"\x1b", "?"));
    }
}
