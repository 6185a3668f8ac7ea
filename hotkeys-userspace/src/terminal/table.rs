//! The report as text.

use unicode_width::UnicodeWidthStr;

use super::format;
use crate::{
    rank::Metric,
    report::{Node, Report, Row},
};

const NAME_WIDTH: usize = 60;
/// Keys that get their details spelled out.
const DETAILED: usize = 3;

/// `report` must be sorted by `metric`.
pub fn render(report: &Report, metric: Metric, count: usize) -> String {
    let mut lines: Vec<String> = report.nodes.iter().flat_map(describe_node).collect();
    if report.keys.is_empty() {
        lines.extend(["".into(), "No command with a key was seen.".into()]);
        return lines.join("\n");
    }
    let with_nodes = report.nodes.len() > 1;
    for (title, rows) in [("KEY", &report.keys), ("FAMILY", &report.families)] {
        lines.push(String::new());
        lines.extend(table(title, &rows[..rows.len().min(count)], metric, with_nodes));
    }
    for key in report.keys.iter().take(DETAILED.min(count)) {
        let place =
            if with_nodes { format!(" on {}", format::node_names(key)) } else { String::new() };
        lines.extend([String::new(), format!("{}{place}", key.name)]);
        lines.extend(format::details(key, 1.0).map(|line| format!("  {line}")));
    }
    lines.join("\n")
}

fn describe_node(node: &Node) -> Vec<String> {
    let heading = match &node.error {
        Some(error) if !node.up => format!("{}: DOWN, {error}", node.name),
        _ => format!(
            "{}: {}, {:.1} s, sampling {}, overhead {:.1}%",
            node.name,
            node.server,
            node.duration_ms as f64 / 1000.0,
            format::sampling(node.sample_ratio),
            node.overhead_percent
        ),
    };
    std::iter::once(heading).chain(format::gaps(node).map(|gaps| format!("  {gaps}"))).collect()
}

fn table(title: &str, rows: &[Row], metric: Metric, with_nodes: bool) -> Vec<String> {
    const NUMBERS: std::ops::Range<usize> = 1..6;
    let by = format!("{title} by {}", metric.name());
    let heading =
        [&by, "CPU", "BYTES", "CALLS", "SHARE", "ERROR", "COMMAND", "NODE"].map(String::from);
    let cells = rows.iter().map(|row| {
        let [cpu, bytes, calls] =
            Metric::ALL.map(|metric| format::amount(metric, row.amounts.get(metric) as f64));
        [
            format::fit(&row.name, NAME_WIDTH),
            cpu,
            bytes,
            calls,
            format::percent(row.share.get(metric)),
            format::error(row, metric),
            format::parts(&row.commands, row.amounts.calls, 1),
            format::node_names(row),
        ]
    });
    let grid: Vec<[String; 8]> = std::iter::once(heading).chain(cells).collect();
    let widths: [usize; 8] = std::array::from_fn(|column| {
        grid.iter().map(|line| line[column].width()).max().unwrap_or(0)
    });
    let lay_out = |line: &[String; 8]| {
        let padded =
            line.iter().enumerate().take(if with_nodes { 8 } else { 7 }).map(|(column, cell)| {
                let padding = " ".repeat(widths[column] - cell.width());
                if NUMBERS.contains(&column) { padding + cell } else { format!("{cell}{padding}") }
            });
        padded.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    grid.iter().map(lay_out).collect()
}
