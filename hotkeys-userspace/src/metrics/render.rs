//! The metrics' names and values. All are gauges that describe the last complete interval.

use std::sync::atomic::AtomicU64;

use prometheus_client::{
    encoding::text::encode,
    metrics::{family::Family, gauge::Gauge},
    registry::Registry,
};

use crate::{
    rank::Metric,
    report::{Amounts, Report},
};

type Value = Gauge<f64, AtomicU64>;

pub fn render(report: &Report) -> String {
    let mut registry = Registry::with_prefix("hotkeys");
    for metric in Metric::ALL {
        let (unit, what, scale) = match metric {
            Metric::Cpu => ("cpu_seconds", "CPU time", 1e-6),
            Metric::Bytes => ("bytes", "Bytes", 1.0),
            Metric::Calls => ("calls", "Calls", 1.0),
        };
        let value = |amounts: &Amounts| amounts.get(metric) as f64 * scale;
        for (label, rows) in [("key", &report.keys), ("family", &report.families)] {
            let series = Family::<[(&str, String); 1], Value>::default();
            for row in rows {
                // The library writes label values as they are. Names hold no line end by now.
                let name = row.name.replace('\\', r"\\").replace('"', r#"\""#);
                series.get_or_create(&[(label, name)]).set(value(&row.amounts));
            }
            registry.register(
                format!("{label}_{unit}"),
                format!("{what} of a hot {label}"),
                series,
            );
        }
        for node in &report.nodes {
            for (name, whose, amounts) in [
                ("all_keys", "all keys", &node.total),
                ("unattributed", "keys whose names are unknown", &node.unattributed),
                ("lost", "commands that the probe could not report", &node.lost),
            ] {
                gauge(
                    &mut registry,
                    &format!("{name}_{unit}"),
                    &format!("{what} of {whose}"),
                    value(amounts),
                );
            }
        }
    }
    for node in &report.nodes {
        for (name, help, value) in [
            ("up", "Whether the server is being tracked", f64::from(node.up)),
            ("interval_seconds", "Length of the interval", node.duration_ms as f64 / 1e3),
            ("sample_ratio", "Commands that each sampled one stands for", node.sample_ratio),
            (
                "overhead_ratio",
                "Share of a core that the probes cost the server",
                node.overhead_percent / 100.0,
            ),
            (
                "inexact_commands",
                "Commands with keys or bytes beyond those counted",
                node.inexact_commands as f64,
            ),
            (
                "unsampled_commands",
                "Commands that no sample stands for",
                node.unsampled_commands as f64,
            ),
            (
                "missed_cpu_seconds",
                "CPU time that sampling missed, of the command that it missed most",
                node.missed_cpu_us as f64 / 1e6,
            ),
            (
                "wire_in_bytes",
                "Bytes that the server read from its sockets",
                node.wire_bytes_in as f64,
            ),
            (
                "wire_out_bytes",
                "Bytes that the server wrote to its sockets",
                node.wire_bytes_out as f64,
            ),
        ] {
            gauge(&mut registry, name, help, value);
        }
    }
    let mut page = String::new();
    // Writing to a string cannot fail.
    let _ = encode(&mut page, &registry);
    page
}

fn gauge(registry: &mut Registry, name: &str, help: &str, value: f64) {
    let gauge = Value::default();
    gauge.set(value);
    registry.register(name, help, gauge);
}
