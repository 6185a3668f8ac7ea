//! What stands out from a server's ordinary load.

use super::words::{self, name};
use crate::{
    activity::Activity,
    rank::Metric,
    report::{
        Cause, CauseKind, Node, Ranking, Report, Row,
        causes::{OTHER_CHANNELS, OTHER_KEYS},
        units::{amount, round_percent},
    },
};

/// A cause matters from this share of the main thread's time. A slow command holds everybody up,
/// so it matters sooner.
const NOTABLE: f64 = 0.01;
const NOTABLE_IF_SLOW: f64 = 0.002;
const SLOW_CALL_US: u64 = 1000;
/// The server's timer runs on while it waits for a core, so any one call may seem to take this long.
const STALL_US: u64 = 50_000;
/// Less than this, each second, is not worth a word however idle the server is.
const LEAST_CPU_US: f64 = 500.0;
const LEAST_BYTES: f64 = 500_000.0;
const LEAST_CONNECTIONS: f64 = 50.0;
const LEAST_EVICTIONS: f64 = 100.0;

pub struct Finding<'a> {
    pub clause: String,
    pub cure: Option<&'static str>,
    pub cause: Option<&'a Cause>,
    pub is_about_a_key: bool,
    pub is_slow: bool,
}

pub struct Findings<'a> {
    report: &'a Report,
    node: &'a Node,
}

fn activity(cause: &Cause) -> Option<Activity> {
    let is_named = |activity: &Activity| activity.name() == cause.name;
    Activity::ALL.into_iter().find(is_named).filter(|_| cause.kind == CauseKind::Activity)
}

impl<'a> Findings<'a> {
    pub fn new(report: &'a Report, node: &'a Node) -> Self {
        Self { report, node }
    }

    /// Most important first.
    pub fn notable(&self) -> Vec<Finding<'a>> {
        let mut found: Vec<_> = self.node.causes.iter().filter_map(|it| self.by_cpu(it)).collect();
        // Beside a cause ten times as large, the key that happens to lead is a bystander.
        let largest = found.first().and_then(|chief| chief.cause).map_or(0, |cause| cause.cpu_us);
        found.retain(|it| {
            !it.is_about_a_key
                || it.is_slow
                || it.cause.is_some_and(|key| key.cpu_us >= largest / 10)
        });
        found.extend(
            [Activity::Connections, Activity::Eviction]
                .into_iter()
                .filter_map(|it| self.by_rate(it)),
        );
        // After the chief cause: a second one of CPU says less than the chief one of bytes.
        let by_bytes =
            [Ranking::Keys, Ranking::Channels].into_iter().find_map(|it| self.by_bytes(it));
        let second = found.len().min(1);
        found.splice(second..second, by_bytes);
        let chief =
            found.first().map(|finding| finding.cause.filter(|it| it.kind == CauseKind::Key));
        let group = match chief {
            None => self.group(None),
            Some(key) => key.and_then(|key| self.group(Some(key))),
        };
        let second = found.len().min(1);
        found.splice(second..second, group);
        found
    }

    fn rate(&self, count: u64) -> f64 {
        count as f64 / self.node.seconds()
    }

    fn row(&self, cause: &Cause) -> Option<&'a Row> {
        let ranking = match cause.kind {
            CauseKind::Key => Ranking::Keys,
            CauseKind::Channel => Ranking::Channels,
            CauseKind::Command => Ranking::Commands,
            CauseKind::Activity => return None,
        };
        self.report.rows(ranking).iter().find(|row| row.name == cause.name)
    }

    /// Whether its chief command is slow by nature, and did not just meet a stall.
    fn is_slow(&self, row: &Row) -> bool {
        let Some(own) = words::leader(&row.commands, Metric::Cpu) else { return false };
        let is_costly_anywhere = self.report.commands.iter().any(|all| {
            all.name == own.name
                && all.amounts.cpu_us / all.amounts.calls.max(1) >= SLOW_CALL_US / 10
        });
        own.cpu_us / own.calls.max(1) >= SLOW_CALL_US
            && (is_costly_anywhere || own.cpu_us >= STALL_US)
    }

    /// The script that most of the row's time must have gone to.
    fn script(&self, row: &Row) -> Option<&'a Row> {
        let command = words::leader(&row.commands, Metric::Cpu)?;
        let runs = |script: &&Row| script.commands.iter().any(|own| own.name == command.name);
        let mut scripts = self.report.scripts.iter().filter(runs);
        let could_be = |script: &&Row| script.amounts.cpu_us >= command.cpu_us / 2;
        scripts.find(could_be).filter(|_| !scripts.any(|other| could_be(&other)))
    }

    /// Whether the key is well ahead of the crowd, by more than sampling could have put it there.
    fn stands_out(&self, key: &Row, metric: Metric) -> bool {
        let mut amounts: Vec<u64> =
            self.report.keys.iter().map(|it| it.amounts.get(metric)).collect();
        amounts.sort_unstable_by(|a, b| b.cmp(a));
        let ordinary = amounts.get(8).or(amounts.last()).copied().unwrap_or(0);
        let (own, error) = (key.amounts.get(metric), key.error.get(metric));
        let share = key.share.get(metric);
        let may_be_a_stall = metric == Metric::Cpu && own < STALL_US;
        error < own
            && (share >= 0.2 || share >= 0.02 && (own - error) / 5 >= ordinary && !may_be_a_stall)
    }

    fn by_cpu(&self, cause: &'a Cause) -> Option<Finding<'a>> {
        let row = self.row(cause);
        let is_slow = row.is_some_and(|row| self.is_slow(row));
        let is_notable = match (cause.kind, activity(cause)) {
            _ if self.rate(cause.cpu_us) < LEAST_CPU_US => false,
            (CauseKind::Activity, None) => {
                cause.name == OTHER_CHANNELS && cause.share >= 5.0 * NOTABLE
            }
            (_, Some(Activity::Expiry)) => self.node.expired_keys > 0 && cause.share >= NOTABLE,
            (_, Some(Activity::Eviction)) => self.node.evicted_keys > 0 && cause.share >= NOTABLE,
            (_, Some(Activity::Connections)) => {
                let rate = self.rate(self.node.new_connections);
                rate >= LEAST_CONNECTIONS || rate >= 5.0 && cause.share >= 10.0 * NOTABLE
            }
            (_, Some(Activity::Persistence)) => cause.share >= 5.0 * NOTABLE,
            (_, Some(_)) => false,
            _ if is_slow => cause.share >= NOTABLE_IF_SLOW,
            (CauseKind::Key, _) => {
                cause.share >= NOTABLE && row.is_some_and(|key| self.stands_out(key, Metric::Cpu))
            }
            _ => cause.share >= NOTABLE,
        };
        is_notable.then(|| Finding {
            clause: format!(
                "{} of its time goes to {}",
                round_percent(cause.share),
                self.describe(cause)
            ),
            cure: match activity(cause) {
                Some(activity) => words::cure_for_activity(activity),
                None => Some(words::cure(cause, row, is_slow)),
            },
            cause: Some(cause),
            is_about_a_key: cause.kind == CauseKind::Key,
            is_slow,
        })
    }

    /// The server's counters tell of these even where no clock does.
    fn by_rate(&self, of: Activity) -> Option<Finding<'a>> {
        let (count, least) = match of {
            Activity::Connections => (self.node.new_connections, LEAST_CONNECTIONS),
            _ => (self.node.evicted_keys, LEAST_EVICTIONS),
        };
        let timed = self.node.causes.iter().find(|cause| activity(cause) == Some(of));
        (self.rate(count) >= least && timed.and_then(|cause| self.by_cpu(cause)).is_none()).then(
            || Finding {
                clause: format!("it deals with {}", words::activity(of, self.node)),
                cure: words::cure_for_activity(of),
                cause: None,
                is_about_a_key: false,
                is_slow: false,
            },
        )
    }

    fn by_bytes(&self, ranking: Ranking) -> Option<Finding<'a>> {
        let row = self.report.rows(ranking).iter().max_by_key(|row| row.amounts.bytes)?;
        let (bytes, is_key) = (row.amounts.bytes, ranking == Ranking::Keys);
        let share =
            bytes as f64 / self.node.all_commands.bytes.max(self.node.total.bytes).max(1) as f64;
        let stands_out = if is_key {
            share >= 0.02 && self.stands_out(row, Metric::Bytes)
        } else {
            share >= 0.2
        };
        (stands_out && self.rate(bytes) >= LEAST_BYTES).then(|| Finding {
            clause: format!(
                "{} {} moves {} a second, {} of all commands' bytes",
                ranking.noun(),
                name(&row.name),
                amount(Metric::Bytes, self.rate(bytes)),
                round_percent(share.min(1.0))
            ),
            cure: Some(if is_key { words::CURE_FOR_BYTES } else { words::CURE_FOR_CHANNEL }),
            cause: None,
            is_about_a_key: is_key,
            is_slow: false,
        })
    }

    /// The narrowest family or prefix that has most of the keys' time, and far more than `key` in it.
    fn group(&self, key: Option<&Cause>) -> Option<Finding<'a>> {
        let groups = [Ranking::Families, Ranking::Prefixes].into_iter();
        let groups = groups.flat_map(|by| self.report.rows(by).iter().map(move |row| (by, row)));
        let dominant = groups.filter(|(_, row)| {
            let stem = row.name.split_once('*').map(|(stem, _)| stem);
            let outweighs = |key: &Cause| {
                stem.is_some_and(|it| key.name.starts_with(it))
                    && row.amounts.cpu_us / 2 >= key.cpu_us
            };
            stem.is_some() && row.share.cpu > 0.5 && key.is_none_or(outweighs)
        });
        let (ranking, row) = dominant.min_by_key(|(_, row)| row.amounts.cpu_us)?;
        (self.rate(row.amounts.cpu_us) >= LEAST_CPU_US).then(|| Finding {
            clause: format!(
                "the {} {} has {} of the time spent on keys",
                ranking.noun(),
                name(&row.name),
                round_percent(row.share.cpu)
            ),
            cure: None,
            cause: None,
            is_about_a_key: false,
            is_slow: false,
        })
    }

    /// What the cause is and who is behind it, as a noun phrase.
    pub fn describe(&self, cause: &Cause) -> String {
        if let Some(activity) = activity(cause) {
            return words::activity(activity, self.node);
        }
        match (cause.kind, self.row(cause)) {
            (CauseKind::Activity, _) if cause.name == OTHER_KEYS => "commands on many keys".into(),
            (CauseKind::Activity, _) if cause.name == OTHER_CHANNELS => {
                "publishing to many channels".into()
            }
            (CauseKind::Activity, _) => name(&cause.name),
            (kind, None) => format!("{} {}", kind.name(), name(&cause.name)),
            (kind, Some(row)) => {
                let usage = words::usage(kind, row, self.script(row), self.is_slow(row));
                format!("{} {} ({usage})", kind.name(), name(&row.name))
            }
        }
    }
}
