//! The finding, in three sentences at most: how busy the server is and with what, what else stands
//! out, and the usual cure.

mod findings;
mod words;

use self::findings::{Finding, Findings};
use super::{CauseKind, Node, Report, causes, units::round_percent};

/// Shares of the time that the main thread runs.
const IDLE: f64 = 0.05;
const LOADED: f64 = 0.5;

/// Of a report of one node.
pub fn of(report: &Report) -> String {
    report.nodes.first().map_or(String::new(), |node| sentences(report, node, "The server"))
}

/// Speaks of the busiest node. `merged` was made of `reports`.
pub fn of_several(merged: &Report, reports: &[Report]) -> String {
    let busiest = merged.busiest().and_then(|node| {
        let has_node = |report: &&Report| report.nodes.iter().any(|own| own.name == node.name);
        Some((reports.iter().find(has_node)?, node))
    });
    let up = merged.nodes.iter().filter(|node| node.up).count();
    match (reports, busiest) {
        ([only], _) => of(only),
        (_, None) => "No server is being tracked.".into(),
        (_, Some((report, node))) => {
            let subject = match merged.nodes.len() {
                all if all == up => format!("The busiest of {all} nodes, {},", node.name),
                all => format!("{up} of {all} nodes are up, and the busiest, {},", node.name),
            };
            sentences(report, node, &subject)
        }
    }
}

fn sentences(report: &Report, node: &Node, subject: &str) -> String {
    if !node.up {
        return format!("{subject} is not being tracked.");
    }
    if let Some(running) = node.running.as_ref().filter(|running| running.is_stuck()) {
        return format!(
            "{subject} is stuck in {}, and every other client waits. {}",
            running.describe(),
            words::cure_for_running(running)
        );
    }
    let findings = Findings::new(report, node);
    let mut notable = findings.notable();
    let is_idle = node
        .busy()
        .map_or(node.total.calls == 0, |busy| busy < IDLE + node.overhead_percent / 100.0);
    let cure = match notable.iter().find_map(|finding| finding.cure) {
        _ if is_idle => notable.iter().find(|finding| finding.is_slow).and_then(|it| it.cure),
        None if node.busy() >= Some(LOADED) => Some(words::CURE_FOR_VOLUME),
        cure => cure,
    };
    let is_key_blamed = notable.iter().any(|finding| finding.is_about_a_key);

    let leader = node
        .causes
        .iter()
        .find(|cause| (cause.kind, &*cause.name) != (CauseKind::Activity, causes::PROBES));
    let opening = match (node.busy(), leader) {
        (Some(busy), _) if is_idle => {
            format!("{subject} is idle: its main thread works {} of the time.", round_percent(busy))
        }
        (Some(busy), Some(leader)) => {
            notable.retain(|finding| finding.cause != Some(leader));
            format!(
                "{subject} is {} busy, and {} of its main thread's time goes to {}.",
                round_percent(busy),
                round_percent(leader.share),
                findings.describe(leader)
            )
        }
        _ if is_idle => format!("{subject} is idle."),
        _ => format!("{subject} does not tell how busy it is."),
    };
    let mut clauses: Vec<String> =
        notable.into_iter().take(2).map(|Finding { clause, .. }| clause).collect();
    if !is_key_blamed && !is_idle {
        clauses.push("no single key is the cause".into());
    }
    let middle = (!clauses.is_empty()).then(|| words::sentence(&clauses.join("; ")));
    [Some(opening), middle, cure.map(String::from)]
        .into_iter()
        .flatten()
        .collect::<Vec<_>>()
        .join(" ")
}
