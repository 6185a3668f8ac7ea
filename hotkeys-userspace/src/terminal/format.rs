//! The words and numbers that the tables and the live view both show.

use crate::{
    rank::Metric,
    report::{
        Cause, CauseKind, Node, Part, Ranking, Report, Row,
        units::{amount, percent, round_percent},
    },
};

/// What the shares on screen are of. That is the whole server, or a lone key would have 100%.
pub struct Whole {
    amount: u64,
    metric: Metric,
    pub name: &'static str,
}

impl Whole {
    pub fn of(report: &Report, metric: Metric) -> Self {
        let sum =
            |of: &dyn Fn(&Node) -> u64| report.nodes.iter().map(of).fold(0, u64::saturating_add);
        let commands = |node: &Node| node.all_commands.get(metric).max(node.total.get(metric));
        // Older daemons know of keys alone.
        let knows_more = |node: &Node| node.server_cpu_us > 0 || node.total.calls == 0;
        let (amount, name) = match metric {
            Metric::Cpu if report.nodes.iter().all(knows_more) => {
                (sum(&|node| node.server_cpu_us.max(commands(node))), "the main thread's CPU time")
            }
            Metric::Cpu => (sum(&commands), "all commands' CPU time"),
            Metric::Bytes => (sum(&commands), "all commands' bytes"),
            Metric::Calls => (sum(&commands), "all calls"),
        };
        Self { amount, metric, name }
    }

    pub fn share(&self, row: &Row) -> String {
        percent((row.amounts.get(self.metric) as f64 / self.amount.max(1) as f64).min(1.0))
    }
}

/// How far off the row's amount may be.
pub fn error(row: &Row, metric: Metric) -> String {
    let error = row.error.get(metric);
    match error as f64 / row.amounts.get(metric).max(1) as f64 {
        _ if row.incomplete && error <= 1 => "rough".into(),
        _ if row.shared && error == 0 => "split".into(),
        0.0 => "exact".into(),
        share @ ..9.99 => {
            format!("{}±{:.0}%", if row.shared { "~" } else { "" }, (share * 100.0).ceil())
        }
        _ => "rough".into(),
    }
}

/// The `most` heaviest of the row's parts, and the rest: "get 85%, set 10%, other 5%".
fn parts(row: &Row, parts: &[Part], metric: Metric, most: usize) -> Vec<String> {
    // Older daemons count calls alone, and a session may not track the metric.
    let metric = if parts.iter().any(|part| part.get(metric) > 0) { metric } else { Metric::Calls };
    let (whole, ranked) = (row.amounts.get(metric), Part::ranked(parts, metric));
    let show = |name: &str, own: u64| match own {
        _ if own >= whole && ranked.len() == 1 => name.to_owned(),
        _ => format!("{name} {}", round_percent((own as f64 / whole.max(1) as f64).min(1.0))),
    };
    let listed = &ranked[..ranked.len().min(most)];
    let rest = listed.iter().fold(whole, |rest, part| rest.saturating_sub(part.get(metric)));
    // Microseconds are rounded one by one.
    let rounding = if metric == Metric::Cpu { listed.len() as u64 } else { 0 };
    let other = (rest > rounding && !listed.is_empty()).then(|| show("other", rest));
    listed.iter().map(|part| show(&part.name, part.get(metric))).chain(other).collect()
}

/// The heading of a ranking's last column, which says what a row is mostly made of.
pub fn note_title(ranking: Ranking) -> &'static str {
    match ranking {
        Ranking::Commands | Ranking::Channels | Ranking::Scripts => "CLIENT",
        _ => "COMMAND",
    }
}

pub fn note(ranking: Ranking, row: &Row, metric: Metric) -> String {
    let list = match ranking {
        Ranking::Commands | Ranking::Channels | Ranking::Scripts => {
            // No one connection of a nameless pool says much.
            let leader = Part::ranked(&row.clients, metric).first().map_or(0, |it| it.get(metric));
            if leader.saturating_mul(4) >= row.amounts.get(metric) {
                &row.clients
            } else {
                &row.hosts
            }
        }
        _ => &row.commands,
    };
    parts(row, list, metric, 1).into_iter().next().unwrap_or_default()
}

/// With a command's chief pattern, or a client's user and library.
pub fn title(row: &Row, metric: Metric) -> String {
    let patterns = Part::ranked(&row.patterns, metric);
    let pattern = patterns
        .first()
        .map(|first| format!("{}{}", first.name, if patterns.len() > 1 { " …" } else { "" }));
    let user =
        row.user.as_ref().filter(|user| *user != "default").map(|user| format!("user {user}"));
    let facts: Vec<String> = [pattern, user, row.library.clone()].into_iter().flatten().collect();
    if facts.is_empty() { row.name.clone() } else { format!("{} ({})", row.name, facts.join(", ")) }
}

/// The lines that say everything else about a row. `per` divides its amounts.
pub fn details(row: &Row, metric: Metric, per: f64) -> [String; 4] {
    let bytes = |count: u64| amount(Metric::Bytes, count as f64 / per);
    let calls = |count: u64| amount(Metric::Calls, count as f64 / per);
    let list = |list: &[Part], most| parts(row, list, metric, most).join(", ");
    let slot = row.slot.map_or(String::new(), |slot| format!("; slot {slot}"));
    let split = if row.shared { "; partly an even split" } else { "" };
    [
        match row.patterns[..] {
            [] => format!(
                "commands  {}; {} reads, {} writes",
                list(&row.commands, 3),
                calls(row.reads),
                calls(row.writes)
            ),
            _ => format!("patterns  {}", list(&row.patterns, 3)),
        },
        format!(
            "bytes     {} in, {} out, {} to replicas{split}",
            bytes(row.bytes_in),
            bytes(row.bytes_out),
            bytes(row.bytes_to_replicas)
        ),
        format!("clients   {}", list(&row.clients, 3)),
        format!("hosts     {}; db {}{slot}", list(&row.hosts, 2), list(&row.databases, 3)),
    ]
}

/// Such as "key cart:7", or "network".
pub fn cause(cause: &Cause) -> String {
    match cause.kind {
        CauseKind::Activity => cause.name.clone(),
        kind => format!("{} {}", kind.name(), cause.name),
    }
}

/// Of all nodes, largest first.
pub fn causes(report: &Report) -> Vec<(&Node, &Cause)> {
    let all = report.nodes.iter().flat_map(|node| node.causes.iter().map(move |it| (node, it)));
    let mut all: Vec<_> = all.collect();
    all.sort_by_key(|(_, cause)| std::cmp::Reverse(cause.cpu_us));
    all
}

/// What the server's counters add to a cause.
pub fn cause_note(node: &Node, cause: &Cause) -> String {
    let rate = |count: u64| amount(Metric::Calls, count as f64 / node.seconds());
    match (cause.kind, &*cause.name) {
        (CauseKind::Activity, "expiry") => format!("{} keys/s", rate(node.expired_keys)),
        (CauseKind::Activity, "eviction") => format!("{} keys/s", rate(node.evicted_keys)),
        (CauseKind::Activity, "connections") => {
            let host =
                node.connecting_hosts.first().map(|host| format!(", most from {}", host.name));
            format!("{}/s{}", rate(node.new_connections), host.unwrap_or_default())
        }
        (CauseKind::Activity, "network") => format!("{} commands/s", rate(node.all_commands.calls)),
        _ => String::new(),
    }
}

pub fn wire(node: &Node) -> Option<String> {
    let bytes = node.wire_bytes_in.saturating_add(node.wire_bytes_out);
    (bytes > 0 && node.server_cpu_us > 0).then(|| {
        let rate = amount(Metric::Bytes, bytes as f64 / node.seconds());
        format!("{rate}/s, {} of it for keys", round_percent(node.wire_share_of_keys))
    })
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
    let discrepancy = node.discrepancy.iter().map(|how| format!("no row is exact: {how}"));
    let listed: Vec<String> = discrepancy
        .chain(missed)
        .chain(counted.map(|(count, what)| format!("{count} {what}")))
        .collect();
    (!listed.is_empty()).then(|| listed.join(", "))
}
