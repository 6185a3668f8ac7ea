//! Numbers and names, as the tables and the live view both show them.

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use crate::{
    rank::Metric,
    report::{Node, Part, Row},
};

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

/// How far off the row's amount may be.
pub fn error(row: &Row, metric: Metric) -> String {
    match row.error.get(metric) as f64 / row.amounts.get(metric).max(1) as f64 {
        0.0 => "exact".into(),
        share @ ..9.99 => format!("±{:.0}%", (share * 100.0).ceil()),
        _ => "rough".into(),
    }
}

/// Such as "get 90%, set 10%".
pub fn parts(parts: &[Part], calls: u64, most: usize) -> String {
    let show = |part: &Part| match part.calls {
        all if all == calls => part.name.clone(),
        some => format!("{} {:.0}%", part.name, 100.0 * some as f64 / calls.max(1) as f64),
    };
    parts.iter().take(most).map(show).collect::<Vec<_>>().join(", ")
}

/// The lines that say everything else about a row. `per` divides its amounts.
pub fn details(row: &Row, per: f64) -> [String; 4] {
    let bytes = |count: u64| amount(Metric::Bytes, count as f64 / per);
    let calls = |count: u64| amount(Metric::Calls, count as f64 / per);
    let list = |list: &[Part], most| parts(list, row.amounts.calls, most);
    let slot = row.slot.map_or(String::new(), |slot| format!("; slot {slot}"));
    [
        format!(
            "commands  {}; {} reads, {} writes",
            list(&row.commands, 3),
            calls(row.reads),
            calls(row.writes)
        ),
        format!(
            "bytes     {} in, {} out, {} to replicas",
            bytes(row.bytes_in),
            bytes(row.bytes_out),
            bytes(row.bytes_to_replicas)
        ),
        format!("clients   {}", list(&row.clients, 3)),
        format!("hosts     {}; db {}{slot}", list(&row.hosts, 2), list(&row.databases, 3)),
    ]
}

pub fn node_names(row: &Row) -> String {
    match &row.nodes[..] {
        [only] => only.clone(),
        several => format!("{} nodes", several.len()),
    }
}

pub fn sampling(sample_ratio: f64) -> String {
    match sample_ratio {
        ..=1.0 => "every command".into(),
        ratio @ ..10.0 => format!("1 in {ratio:.1}"),
        ratio => format!("1 in {ratio:.0}"),
    }
}

/// What the node's numbers leave out, if anything.
pub fn gaps(node: &Node) -> Option<String> {
    let gaps = [
        (node.lost.calls, "commands lost"),
        (node.unsampled_commands, "commands with no sample"),
        (node.inexact_commands, "commands counted in part"),
        (node.unattributed.bytes, "bytes unattributed"),
    ];
    let counted = gaps.iter().filter(|(count, _)| *count > 0);
    let missed = node.missed_command.iter().map(|command| {
        let time = amount(Metric::Cpu, node.missed_cpu_us as f64);
        format!("sampling missed {time} of {command} (raise --max-overhead)")
    });
    let listed: Vec<String> =
        missed.chain(counted.map(|(count, what)| format!("{count} {what}"))).collect();
    (!listed.is_empty()).then(|| listed.join(", "))
}

/// Cuts the middle out of a name that is too wide: keys tend to differ at both ends.
pub fn fit(name: &str, width: usize) -> String {
    if name.width() <= width {
        return name.into();
    }
    let take = |characters: &mut dyn Iterator<Item = char>, mut room: usize| -> Vec<char> {
        let fits = |character: &char| {
            room.checked_sub(character.width().unwrap_or(0)).map(|left| room = left).is_some()
        };
        characters.take_while(fits).collect()
    };
    let room = width.saturating_sub(1);
    let (head, tail) =
        (take(&mut name.chars(), room - room / 2), take(&mut name.chars().rev(), room / 2));
    head.into_iter().chain(['…']).chain(tail.into_iter().rev()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_keep_three_digits() {
        let shown = [0.0, 999.0, 999.6, 12_340.0, 5.5e9].map(|value| amount(Metric::Bytes, value));
        assert_eq!(shown, ["0B", "999B", "1.00kB", "12.3kB", "5.50GB"]);
    }

    #[test]
    fn long_names_lose_their_middle() {
        assert_eq!(fit("user:12345:cart", 10), "user:…cart");
        assert_eq!(fit("鍵鍵鍵鍵鍵鍵", 6), "鍵…鍵");
    }
}
