//! Numbers, as people read them.

use crate::rank::Metric;

/// Three significant digits at most, in the unit that suits.
pub fn amount(metric: Metric, value: f64) -> String {
    let units: &[&str] = match metric {
        Metric::Cpu => &["us", "ms", "s"],
        Metric::Bytes => &["B", "kB", "MB", "GB", "TB"],
        Metric::Calls => &["", "k", "M", "G"],
    };
    let (mut value, mut unit) = (value, 0);
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / 1000.0, unit + 1);
    }
    let decimals = match value {
        _ if unit == 0 => 0,
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    format!("{value:.decimals$}{}", units[unit])
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

/// Without decimals, unless that would make something look like nothing or like everything.
pub fn round_percent(share: f64) -> String {
    match share {
        0.0 => "0%".into(),
        ..0.0005 => "<0.1%".into(),
        ..0.0095 | 0.995..0.9995 => percent(share),
        _ => format!("{:.0}%", share * 100.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_keep_three_digits() {
        let shown = [0.0, 999.0, 999.6, 12_340.0, 5.5e9].map(|value| amount(Metric::Bytes, value));
        assert_eq!(shown, ["0B", "999B", "1.00kB", "12.3kB", "5.50GB"]);
    }
}
