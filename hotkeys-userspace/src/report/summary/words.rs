//! The summary's phrases and cures.

use crate::{
    activity::Activity,
    rank::Metric,
    report::{Cause, CauseKind, Node, Part, Row, RunningCommand, units::amount},
    text,
};

pub const CURE_FOR_VOLUME: &str =
    "Pipeline or batch more requests, or spread the load over I/O threads or more shards.";
pub const CURE_FOR_BYTES: &str =
    "Shrink or compress the value, fetch only a part of it, or cache it in the clients.";
pub const CURE_FOR_CHANNEL: &str =
    "Publish less, or split the channel so that each message reaches fewer subscribers.";
const CURE_FOR_KEYS: &str = "Replace KEYS with SCAN, or keep the names in a set.";

pub fn name(name: &str) -> String {
    text::fit(name, 60)
}

pub fn sentence(clause: &str) -> String {
    let mut characters = clause.chars();
    characters
        .next()
        .map(|first| first.to_ascii_uppercase())
        .into_iter()
        .chain(characters)
        .chain(['.'])
        .collect()
}

pub fn leader(parts: &[Part], metric: Metric) -> Option<&Part> {
    Part::ranked(parts, metric).first().copied()
}

/// Such as "sort from worker, 4.10ms a call".
pub fn usage(kind: CauseKind, row: &Row, script: Option<&Row>, is_slow: bool) -> String {
    let most_of =
        |parts| leader(parts, Metric::Cpu).filter(|part| part.cpu_us >= row.amounts.cpu_us / 2);
    let command = leader(&row.commands, Metric::Cpu);
    let what = match (script, command) {
        (Some(script), _) => Some(format!("script {}", name(&script.name))),
        (None, Some(command)) if kind == CauseKind::Key => Some(command.name.clone()),
        _ => None,
    };
    let scanner = script.unwrap_or(row);
    let pattern = leader(&scanner.patterns, Metric::Cpu).map(|pattern| {
        let is_chief = pattern.cpu_us >= scanner.amounts.cpu_us / 2;
        format!(
            "{} {}",
            if is_chief { "matching" } else { "with patterns like" },
            name(&pattern.name)
        )
    });
    let sender = match most_of(&row.clients).or(most_of(&row.hosts)) {
        Some(sender) => format!("from {}", name(&sender.name)),
        None if row.clients.is_empty() => "from clients that no sample saw".into(),
        None => "from several clients".into(),
    };
    let usage = [what, pattern, Some(sender)].into_iter().flatten().collect::<Vec<_>>().join(" ");
    match command.filter(|_| is_slow) {
        Some(it) => format!(
            "{usage}, {} a call",
            amount(Metric::Cpu, it.cpu_us as f64 / it.calls.max(1) as f64)
        ),
        None => usage,
    }
}

pub fn activity(activity: Activity, node: &Node) -> String {
    let rate = |count: u64| amount(Metric::Calls, count as f64 / node.seconds());
    match activity {
        Activity::Expiry => format!("expiry ({} keys a second)", rate(node.expired_keys)),
        Activity::Eviction => format!("eviction ({} keys a second)", rate(node.evicted_keys)),
        Activity::Connections => {
            let from = node.connecting_hosts.first().map_or(String::new(), |host| {
                let part = if host.calls >= node.new_connections / 2 { "mostly" } else { "some" };
                format!(", {part} from {}", name(&host.name))
            });
            format!("new connections ({} a second{from})", rate(node.new_connections))
        }
        Activity::Network => {
            format!("network I/O ({} commands a second)", rate(node.all_commands.calls))
        }
        Activity::Persistence | Activity::Commands => activity.name().into(),
        Activity::Other => "other work outside commands".into(),
    }
}

pub fn cure_for_activity(activity: Activity) -> Option<&'static str> {
    Some(match activity {
        Activity::Expiry => "Add jitter to the TTLs, so that keys do not expire together.",
        Activity::Eviction => "Raise maxmemory, or write less and set shorter TTLs.",
        Activity::Connections => "Keep connections open, in a pool.",
        Activity::Persistence => "Save less often, or leave persistence to a replica.",
        _ => return None,
    })
}

pub fn cure(cause: &Cause, row: Option<&Row>, is_slow: bool) -> &'static str {
    let command = match cause.kind {
        CauseKind::Channel | CauseKind::Activity => return CURE_FOR_CHANNEL,
        CauseKind::Command => &cause.name,
        CauseKind::Key => {
            row.and_then(|row| leader(&row.commands, Metric::Cpu)).map_or("", |it| &it.name)
        }
    };
    match command {
        "keys" => CURE_FOR_KEYS,
        "scan" => {
            "SCAN walks every key whatever it matches, so run it less often or keep the names in a set."
        }
        "publish" | "spublish" => CURE_FOR_CHANNEL,
        "del" if is_slow => "Delete large keys with UNLINK.",
        "get" | "set" | "mget" | "mset" if is_slow => CURE_FOR_BYTES,
        "flushall" | "flushdb" => "Flush with ASYNC.",
        _ if is_script(command) => "Make the script do less in each call, or call it less often.",
        _ if cause.kind == CauseKind::Command => "Send that command less often.",
        _ if is_slow => "Work on a part of the key at a time, or split it into smaller keys.",
        _ if row.is_some_and(|key| key.writes > key.reads) => {
            "Batch the writes, or spread them over several keys."
        }
        _ => "Cache the key in the clients, or spread its load over several keys or replicas.",
    }
}

fn is_script(command: &str) -> bool {
    command.starts_with("eval") || command.starts_with("fcall")
}

pub fn cure_for_running(running: &RunningCommand) -> &'static str {
    match &*running.command {
        "keys" => CURE_FOR_KEYS,
        command if command.starts_with("fcall") => {
            "FUNCTION KILL ends a function that has not written yet."
        }
        command if is_script(command) => "SCRIPT KILL ends a script that has not written yet.",
        _ => "It cannot be interrupted, so have that client do such work in smaller steps.",
    }
}

impl RunningCommand {
    /// A shorter one is more likely one of many, which the causes describe better.
    pub fn is_stuck(&self) -> bool {
        self.elapsed_ms >= 1000
    }

    /// Such as "sort on key queue from worker, for 3.20s so far".
    pub fn describe(&self) -> String {
        let details =
            [("of script", &self.script), ("on key", &self.key), ("matching", &self.pattern)];
        let details =
            details.map(|(word, text)| text.as_ref().map(|it| format!(" {word} {}", name(it))));
        format!(
            "{}{} from {}, for {} so far",
            self.command,
            details.into_iter().flatten().collect::<String>(),
            name(&self.client),
            amount(Metric::Cpu, self.elapsed_ms as f64 * 1000.0)
        )
    }
}
