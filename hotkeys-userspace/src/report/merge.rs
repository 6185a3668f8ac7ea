//! Brings several nodes' reports together.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

use super::{Amounts, Part, Report, Row, SCHEMA};
use crate::{rank::Metric, text};

impl Report {
    /// Reads another daemon's report, and names its node. Its text is not trusted to be escaped.
    pub fn from_remote(json: &[u8], name: &str) -> Result<Self> {
        let mut report: Self =
            serde_json::from_slice(json).context("its report is not readable")?;
        ensure!(report.nodes.len() == 1, "its report is not that of one node");
        let node = &mut report.nodes[0];
        node.name = name.into();
        for text in
            std::iter::once(&mut node.server).chain(&mut node.error).chain(&mut node.missed_command)
        {
            *text = text::sanitize(text);
        }
        for row in report.keys.iter_mut().chain(&mut report.families) {
            row.name = text::escape(&row.raw_name());
            row.nodes = vec![name.into()];
            for part in row.parts().into_iter().flatten() {
                part.name = text::sanitize(&part.name);
            }
        }
        Ok(report)
    }

    /// A key stays its node's own. A family spans nodes, so its rows are added up.
    pub fn merge(reports: impl IntoIterator<Item = Self>) -> Self {
        let mut merged = Self { schema: SCHEMA, ..Self::default() };
        let mut families: BTreeMap<String, Row> = BTreeMap::new();
        for report in reports {
            merged.nodes.extend(report.nodes);
            merged.keys.extend(report.keys);
            for family in report.families {
                match families.get_mut(&family.name) {
                    Some(sum) => sum.absorb(family),
                    None => drop(families.insert(family.name.clone(), family)),
                }
            }
        }
        merged.families = families.into_values().collect();
        for family in &mut merged.families {
            for node in merged.nodes.iter().filter(|node| !family.nodes.contains(&node.name)) {
                family.error = family.error.plus(node.family_cutoff);
            }
        }
        let total = merged.nodes.iter().fold(Amounts::default(), |sum, node| sum.plus(node.total));
        for row in merged.keys.iter_mut().chain(&mut merged.families) {
            row.share = row.amounts.shares_of(&total);
        }
        merged.sort(Metric::Cpu);
        merged
    }
}

impl Row {
    fn parts(&mut self) -> [&mut Vec<Part>; 4] {
        [&mut self.databases, &mut self.commands, &mut self.clients, &mut self.hosts]
    }

    fn absorb(&mut self, mut other: Self) {
        self.amounts = self.amounts.plus(other.amounts);
        self.error = self.error.plus(other.error);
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
        for (ours, theirs) in self.parts().into_iter().zip(other.parts()) {
            for part in theirs.drain(..) {
                match ours.iter_mut().find(|known| known.name == part.name) {
                    Some(known) => known.calls = known.calls.saturating_add(part.calls),
                    None => ours.push(part),
                }
            }
            ours.sort_by_key(|part| std::cmp::Reverse(part.calls));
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
    fn a_remote_daemon_cannot_smuggle_escapes_in() {
        let json = r#"{"nodes":[{"server":"\u001b[2J"}],
            "keys":[{"name":"\u001b","name_base64":"Gw==","commands":[{"name":"\n"}]}]}"#;
        let report = remote("a", json);
        assert_eq!(report.nodes[0].server, "?[2J");
        assert_eq!((&*report.keys[0].name, &*report.keys[0].commands[0].name), (r"\x1b", "?"));
    }
}
