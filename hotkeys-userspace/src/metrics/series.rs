//! The metrics' names, and their values for one server and one interval.

use crate::{
    rank::Metric,
    report::{Amounts, Cause, CauseKind, Node, Report, Row},
};

/// A metric's name, without the prefix, and one set of its labels.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Series {
    pub name: String,
    pub help: String,
    pub labels: Vec<(&'static str, String)>,
}

pub type Sample = (Series, f64);

const MICROS: f64 = 1e6;

/// Their counters begin at 0, since `rate()` cannot see the first rise of a series.
const USUAL_CAUSES: [(CauseKind, &[&str]); 4] = [
    (CauseKind::Key, &[""]),
    (CauseKind::Channel, &[""]),
    (CauseKind::Command, &["keys", "scan", "eval", "evalsha", "fcall", "flushall", "flushdb"]),
    (CauseKind::Activity, &["expiry", "eviction", "connections", "network", "other keys", "other"]),
];

fn sample(name: &str, help: &str, value: f64) -> Sample {
    (Series { name: name.into(), help: help.into(), labels: Vec::new() }, value)
}

fn labelled((series, value): Sample, labels: Vec<(&'static str, String)>) -> Sample {
    (Series { labels, ..series }, value)
}

fn by_metric(name: &str, whose: &str, amounts: &Amounts) -> [Sample; 3] {
    Metric::ALL.map(|metric| {
        let (unit, what, per_unit) = match metric {
            Metric::Cpu => ("cpu_seconds", "CPU time", MICROS),
            Metric::Bytes => ("bytes", "Bytes", 1.0),
            Metric::Calls => ("calls", "Calls", 1.0),
        };
        let value = amounts.get(metric) as f64 / per_unit;
        sample(&format!("{name}_{unit}"), &format!("{what} of {whose}"), value)
    })
}

/// What is known of the last interval.
pub fn gauges(report: &Report) -> Vec<Sample> {
    let mut samples = Vec::new();
    for (label, rows) in [
        ("key", &report.keys),
        ("family", &report.families),
        ("command", &report.commands),
        ("channel", &report.channels),
        ("script", &report.scripts),
        ("client", &report.clients),
    ] {
        for Row { name, amounts, .. } in rows {
            let amounts = by_metric(label, &format!("a hot {label}"), amounts);
            samples.extend(amounts.map(|sample| labelled(sample, vec![(label, name.clone())])));
        }
    }
    for node in &report.nodes {
        samples.extend(totals(node).into_iter().chain(state(node)));
        samples.extend(node.causes.iter().map(|it| cause(it.kind, &it.name, it.cpu_us)));
    }
    samples
}

/// What the last interval adds to each counter.
pub fn increments(node: &Node) -> Vec<Sample> {
    let seconds = if node.up { node.duration_ms as f64 / 1e3 } else { 0.0 };
    let mut samples = totals(node);
    samples.push(sample("seconds", "Time for which the server was tracked", seconds));
    samples.push(sample(
        "overhead_seconds",
        "CPU time that the probes cost the server",
        seconds * node.overhead_percent / 100.0,
    ));
    for (kind, names) in USUAL_CAUSES {
        samples.extend(names.iter().map(|name| cause(kind, name, 0)));
    }
    samples.extend(node.causes.iter().map(|Cause { kind, name, cpu_us, .. }| {
        // A counter stays for good, and there is no end to keys and channels.
        let is_unbounded = matches!(kind, CauseKind::Key | CauseKind::Channel);
        cause(*kind, if is_unbounded { "" } else { name }, *cpu_us)
    }));
    samples
}

fn cause(kind: CauseKind, name: &str, cpu_us: u64) -> Sample {
    let help = "The part of the server's CPU time that one cause took";
    let labels = vec![("kind", kind.name().into()), ("name", name.into())];
    labelled(sample("cause_cpu_seconds", help, cpu_us as f64 / MICROS), labels)
}

/// Amounts that can be added up over time.
fn totals(node: &Node) -> Vec<Sample> {
    let amounts = [
        by_metric("all_keys", "all keys", &node.total),
        by_metric("all_commands", "all commands, with keys or without", &node.all_commands),
        by_metric("unattributed", "keys whose names are unknown", &node.unattributed),
        by_metric("lost", "commands that the probe could not report", &node.lost),
    ];
    let counts = [
        (
            "inexact_commands",
            "Commands with keys or bytes beyond those counted",
            node.inexact_commands,
        ),
        ("unsampled_commands", "Commands that no sample stands for", node.unsampled_commands),
        ("wire_in_bytes", "Bytes that the server read from its sockets", node.wire_bytes_in),
        ("wire_out_bytes", "Bytes that the server wrote to its sockets", node.wire_bytes_out),
        ("new_connections", "Connections that the server accepted", node.new_connections),
        ("expired_keys", "Keys that expired", node.expired_keys),
        ("evicted_keys", "Keys that were evicted", node.evicted_keys),
    ];
    let counts = counts.map(|(name, help, count)| sample(name, help, count as f64));
    let server_cpu = node.server_cpu_us as f64 / MICROS;
    let server_cpu =
        sample("server_cpu_seconds", "CPU time of the server's main thread", server_cpu);
    amounts.into_iter().flatten().chain(counts).chain([server_cpu]).collect()
}

fn state(node: &Node) -> [Sample; 6] {
    [
        sample("up", "Whether the server is being tracked", node.up.into()),
        sample("interval_seconds", "Length of the interval", node.duration_ms as f64 / 1e3),
        sample("sample_ratio", "Commands that each sampled one stands for", node.sample_ratio),
        sample(
            "overhead_ratio",
            "Share of a core that the probes cost the server",
            node.overhead_percent / 100.0,
        ),
        sample(
            "missed_cpu_seconds",
            "CPU time that sampling missed, of the command that it missed most",
            node.missed_cpu_us as f64 / MICROS,
        ),
        sample(
            "discrepancy",
            "Whether our sums and the server's own have parted",
            node.discrepancy.is_some().into(),
        ),
    ]
}
