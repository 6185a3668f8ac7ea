//! Keeps the counters, and writes all servers' samples as one page.

use std::{collections::BTreeMap, sync::atomic::AtomicU64};

use prometheus_client::{
    encoding::text::encode,
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};

use super::series::{self, Series};
use crate::host::{Name, Reading};

/// OpenMetrics lets no counter have a gauge's name, even with `_total` after it.
pub const COUNTER_PREFIX: &str = "hotkeys_tracked_";

type Labels = Vec<(&'static str, String)>;
type Values = BTreeMap<Series, f64>;

/// Each server's sums since it was found.
#[derive(Default)]
pub struct Counters(BTreeMap<Option<Name>, Values>);

impl Counters {
    /// Adds the interval that `readings` describe, and returns the page in OpenMetrics.
    pub fn render(&mut self, readings: &[Reading]) -> String {
        self.0.retain(|name, _| readings.iter().any(|reading| reading.name == *name));
        let mut gauges = Families::<Gauge<f64, AtomicU64>>::default();
        let mut counters = Families::<Counter<f64, AtomicU64>>::default();
        for Reading { name, report } in readings {
            // Clients of one name, with different users or libraries, share a series.
            for (series, value) in series::gauges(report) {
                gauges.get(&series, name.as_ref()).inc_by(value);
            }
            let sums = self.0.entry(name.clone()).or_default();
            for (series, value) in report.nodes.iter().flat_map(series::increments) {
                *sums.entry(series).or_default() += value;
            }
            for (series, sum) in sums {
                counters.get(series, name.as_ref()).inc_by(*sum);
            }
        }

        let mut registry = Registry::default();
        for ((name, help), family) in gauges.0 {
            registry.register(format!("hotkeys_{name}"), help, family);
        }
        for ((name, help), family) in counters.0 {
            registry.register(format!("{COUNTER_PREFIX}{name}"), help, family);
        }
        let mut page = String::new();
        // Writing to a string cannot fail.
        let _ = encode(&mut page, &registry);
        // The library writes braces even around no labels. Nothing else follows a name directly.
        let without_braces = |line: &str| match line.split_once('{') {
            Some((name, rest)) if rest.starts_with('}') => format!("{name}{}\n", &rest[1..]),
            _ => format!("{line}\n"),
        };
        page.lines().map(without_braces).collect()
    }
}

/// By name and help.
#[derive(Default)]
struct Families<M>(BTreeMap<(String, String), Family<Labels, M>>);

impl<M: Clone + Default> Families<M> {
    fn get(&mut self, series: &Series, server: Option<&Name>) -> M {
        let server = server.map(|name| ("server", name.to_string()));
        // The library writes label values as they are. Names hold no line end by now.
        let escape = |(label, value): (&'static str, String)| {
            (label, value.replace('\\', r"\\").replace('"', r#"\""#))
        };
        let labels: Labels = server.into_iter().chain(series.labels.clone()).map(escape).collect();
        let family = self.0.entry((series.name.clone(), series.help.clone())).or_default();
        family.get_or_create(&labels).clone()
    }
}
