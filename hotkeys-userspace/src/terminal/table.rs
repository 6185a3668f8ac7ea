//! The report as text.

use std::ops::Range;

use unicode_width::UnicodeWidthStr;

use super::format::{self, Whole};
use crate::{
    rank::Metric,
    report::{
        Node, Ranking, Report,
        units::{amount, percent, round_percent},
    },
    text,
};

const NAME_WIDTH: usize = 60;
/// Keys that get their details spelled out.
const DETAILED: usize = 3;
/// A cause with less of its node's time is left to the JSON.
const LEAST_CAUSE: f64 = 0.002;

/// `report` must be sorted by `metric`.
pub fn render(report: &Report, metric: Metric, count: usize) -> String {
    let whole = Whole::of(report, metric);
    let mut sections = vec![
        vec![report.summary.clone()],
        report.nodes.iter().flat_map(describe_node).collect(),
        causes(report, count),
    ];
    if Ranking::ALL.iter().any(|&ranking| !report.rows(ranking).is_empty()) {
        sections.push(vec![format!("Below, SHARE is of {}.", whole.name)]);
    }
    if report.keys.is_empty() {
        sections.push(vec!["No command with a key was seen.".into()]);
    }
    sections.extend(Ranking::ALL.map(|ranking| table(report, ranking, metric, count, &whole)));
    for key in report.keys.iter().take(DETAILED.min(count)) {
        let place = (report.nodes.len() > 1).then(|| format!(" on {}", format::node_names(key)));
        let heading = format!(
            "{}{}, with shares of its {}",
            key.name,
            place.unwrap_or_default(),
            metric.name()
        );
        let details = format::details(key, metric, 1.0).map(|line| format!("  {line}"));
        sections.push(std::iter::once(heading).chain(details).collect());
    }
    let sections = sections.iter().filter(|lines| !lines.is_empty());
    sections.map(|lines| lines.join("\n")).collect::<Vec<_>>().join("\n\n")
}

fn describe_node(node: &Node) -> Vec<String> {
    let heading = match &node.error {
        Some(error) if !node.up => format!("{}: DOWN, {error}", node.name),
        _ => format!(
            "{}: {}, {:.1} s, {}sampling {}, overhead {:.1}%",
            node.name,
            node.server,
            node.duration_ms as f64 / 1000.0,
            node.busy().map_or(String::new(), |busy| format!("{} busy, ", round_percent(busy))),
            format::sampling(node.sample_ratio),
            node.overhead_percent
        ),
    };
    let notes = [
        node.running.as_ref().map(|running| format!("running {}", running.describe())),
        format::wire(node).map(|wire| format!("its sockets carried {wire}")),
        format::gaps(node),
    ];
    std::iter::once(heading)
        .chain(notes.into_iter().flatten().map(|it| format!("  {it}")))
        .collect()
}

fn causes(report: &Report, count: usize) -> Vec<String> {
    let with_nodes = report.nodes.len() > 1;
    let heading = ["CAUSE", "CPU", "OF MAIN THREAD", if with_nodes { "NODE" } else { "" }];
    let causes = format::causes(report).into_iter().filter(|(_, it)| it.share >= LEAST_CAUSE);
    let lines = causes.take(count).map(|(node, cause)| {
        vec![
            text::fit(&format::cause(cause), NAME_WIDTH),
            amount(Metric::Cpu, cause.cpu_us as f64),
            percent(cause.share),
            if with_nodes { node.name.clone() } else { format::cause_note(node, cause) },
        ]
    });
    lay_out(&heading, lines.collect(), 1..3)
}

fn table(
    report: &Report,
    ranking: Ranking,
    metric: Metric,
    count: usize,
    whole: &Whole,
) -> Vec<String> {
    let by = format!("{} by {}", ranking.noun().to_uppercase(), metric.name());
    let heading =
        [&by, "CPU", "BYTES", "CALLS", "SHARE", "ERROR", format::note_title(ranking), "NODE"];
    let lines = report.rows(ranking).iter().take(count).map(|row| {
        let [cpu, bytes, calls] = Metric::ALL.map(|by| amount(by, row.amounts.get(by) as f64));
        vec![
            text::fit(&format::title(row, metric), NAME_WIDTH),
            cpu,
            bytes,
            calls,
            whole.share(row),
            format::error(row, metric),
            text::fit(&format::note(ranking, row, metric), NAME_WIDTH / 2),
            format::node_names(row),
        ]
    });
    lay_out(&heading[..if report.nodes.len() > 1 { 8 } else { 7 }], lines.collect(), 1..6)
}

/// In as many columns as `heading` has. Those of `numbers` are aligned right.
fn lay_out(heading: &[&str], mut grid: Vec<Vec<String>>, numbers: Range<usize>) -> Vec<String> {
    if grid.is_empty() {
        return Vec::new();
    }
    grid.insert(0, heading.iter().map(|&title| title.into()).collect());
    let width = |column: usize| grid.iter().map(|line| line[column].width()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..heading.len()).map(width).collect();
    let join = |line: &Vec<String>| {
        let padded = line.iter().zip(&widths).enumerate().map(|(column, (cell, width))| {
            let padding = " ".repeat(width - cell.width());
            if numbers.contains(&column) { padding + cell } else { format!("{cell}{padding}") }
        });
        padded.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    grid.iter().map(join).collect()
}
