//! Turns the entries of a tally's tables into rows.

use std::{borrow::Cow, cmp::Reverse};

use base64::{Engine, prelude::BASE64_STANDARD};
use hotkeys_ebpf::abi::MAX_KEY_LEN;

use super::{Amounts, Part, Ranking, Row, Source, row::keep_leaders};
use crate::{
    drain::{Cost, UNKNOWN_DATABASE, keys},
    rank::{
        Metric,
        entry::{Entry, Share},
        family::{self, Members},
        labels::{Client, Label},
        measures,
        spread::Spread,
        top::TopTable,
        traffic::{self, Identity, Scan},
    },
    server::slots,
    text,
};

/// How many a row lists by each metric: of its commands, and of its other parts.
const LISTED_COMMANDS: usize = 64;
const LISTED: usize = 8;

impl Source<'_> {
    /// The top `count` by `metric`, heaviest first.
    pub fn rows(&self, ranking: Ranking, metric: Metric, count: usize) -> Vec<Row> {
        let families = match ranking {
            Ranking::Families | Ranking::Prefixes => self.tally.families.table(),
            _ => Cow::Owned(TopTable::new(0)),
        };
        self.select(ranking, &families, &[metric], count).0
    }

    /// The top `count` by each of `metrics`, and the most that any other name can have had.
    pub(super) fn select(
        &self,
        ranking: Ranking,
        families: &TopTable<Members>,
        metrics: &[Metric],
        count: usize,
    ) -> (Vec<Row>, Amounts) {
        let traffic = &self.tally.traffic;
        let (mut rows, cutoff) = match ranking {
            Ranking::Keys => leaders(&self.tally.keys, metrics, count, |key| self.key_row(key)),
            Ranking::Families => leaders(families, metrics, count, |it| self.row(&it.name, it)),
            Ranking::Prefixes => {
                leaders(&family::roll_up(families), metrics, count, |it| self.row(&it.name, it))
            }
            Ranking::Commands => {
                leaders(&self.commands(), metrics, count, |it| self.command_row(it))
            }
            Ranking::Channels => {
                leaders(traffic.channels(), metrics, count, |it| self.row(&it.name, it))
            }
            Ranking::Scripts => leaders(traffic.scripts(), metrics, count, |script| Row {
                patterns: self.patterns(|scan| *scan.script == script.name[..]),
                ..self.row(&script.name, script)
            }),
            Ranking::Clients => {
                leaders(traffic.clients(), metrics, count, |it| self.client_row(it))
            }
        };
        let whole = if ranking.is_of_keys() { self.all_keys() } else { self.all_commands() };
        rows.iter_mut().for_each(|row| row.share = row.amounts.shares_of(&whole));
        (rows, cutoff)
    }

    /// By command id, what the server counted and no sample stands for.
    pub(super) fn unsampled(&self) -> impl Iterator<Item = (u16, Cost)> {
        let commands = self.tally.readings.unsampled.keys();
        commands.filter_map(|&command| Some((command, self.unsampled_of(command)?)))
    }

    fn unsampled_of(&self, command: u16) -> Option<Cost> {
        let rest = self.tally.readings.unsampled.get(&command)?;
        let [calls, cpu_ns] = [rest.calls, rest.cpu_ns].map(|sum| sum.max(0).unsigned_abs());
        (calls > 0 || cpu_ns > 0).then_some(Cost { calls, cpu_ns, ..Cost::default() })
    }

    fn commands(&self) -> TopTable {
        let mut commands = self.tally.traffic.commands().clone();
        for (id, cost) in self.unsampled() {
            commands
                .add(&traffic::command_name(id), &Share::unseen(cost, self.table.get(id).effect));
        }
        commands
    }

    fn key_row<Note>(&self, key: &Entry<Note>) -> Row {
        let name_is_cut = keys::is_cut(&key.name);
        let slot = if name_is_cut {
            slots::hash_tag(&key.name[..MAX_KEY_LEN as usize]).map(slots::slot_of_tag)
        } else {
            Some(slots::slot_of(&key.name))
        };
        Row { name_is_cut, slot, ..self.row(&key.name, key) }
    }

    fn command_row(&self, command: &Entry) -> Row {
        let id = traffic::command_id(&command.name);
        let mut row = self.row(self.table.get(id).name.as_bytes(), command);
        row.patterns = self.patterns(|scan| scan.command == Label::from(id));
        row.commands = vec![Part::new(row.name.clone(), row.amounts)];
        if self.unsampled_of(id).is_some() {
            // The server's counters made up for the calls and their time, but not for their bytes.
            row.error =
                Amounts { bytes: row.error.bytes, ..Amounts::bound(|by| command.error(by)) };
            row.mark_incomplete();
        }
        row
    }

    fn client_row(&self, client: &Entry) -> Row {
        let Identity { name, user, library, host } = Identity::of(&client.name);
        let known = |text: &[u8]| (!text.is_empty()).then(|| text::escape(text));
        let host = name.is_empty().then(|| host_name(self.tally.directory.client(host)));
        let row = self.row(host.as_ref().map_or(name, String::as_bytes), client);
        Row { user: known(user), library: known(library), ..row }
    }

    fn row<Note>(&self, name: &[u8], entry: &Entry<Note>) -> Row {
        let (cost, directory) = (&entry.cost, &self.tally.directory);
        let mut row = Row {
            name: text::escape(name),
            name_base64: BASE64_STANDARD.encode(name),
            nodes: vec![self.node.into()],
            amounts: Amounts::of(measures(cost)),
            bytes_in: cost.bytes_in,
            bytes_out: cost.bytes_out,
            bytes_to_replicas: cost.bytes_to_replicas,
            reads: entry.reads(),
            writes: entry.writes(),
            error: Amounts::bound(|metric| entry.error(metric)),
            databases: parts(entry.databases(), cost, LISTED, |number| match number as u32 {
                UNKNOWN_DATABASE => "unknown".into(),
                number => number.to_string(),
            }),
            commands: parts(entry.commands(), cost, LISTED_COMMANDS, |id| {
                self.command_name(id as u16)
            }),
            clients: parts(entry.clients(), cost, LISTED, |it| client_name(directory.client(it))),
            hosts: parts(entry.hosts(), cost, LISTED, |it| host_name(directory.client(it))),
            shared: entry.is_split(),
            ..Row::default()
        };
        let unsampled = self.share_of_unsampled(entry);
        row.error = row.error.plus(unsampled.unwrap_or_default());
        if unsampled.is_some() || self.tally.readings.discrepancy.is_some() {
            row.mark_incomplete();
        }
        row
    }

    /// What the entry lacks if the unsampled calls of its commands were like the sampled ones.
    fn share_of_unsampled<Note>(&self, entry: &Entry<Note>) -> Option<Amounts> {
        let commands = self.tally.traffic.commands();
        let lacking = entry.commands().parts(measures(&entry.cost)).filter_map(|(id, own)| {
            let rest = self.unsampled_of(id as u16)?;
            let seen = commands.entries()[commands.find(&traffic::command_name(id as u16))?].cost;
            Some(Amounts::bound(|metric| {
                let by = if metric == Metric::Cpu { metric } else { Metric::Calls };
                (own[metric as usize] as f64 * by.of(&rest) as f64 / by.of(&seen).max(1) as f64)
                    .ceil() as u64
            }))
        });
        lacking.reduce(Amounts::plus)
    }

    fn patterns(&self, belongs: impl Fn(&Scan<'_>) -> bool) -> Vec<Part> {
        let scans = self.tally.traffic.scans().filter(belongs);
        let mut patterns = Part::merged(
            scans.map(|scan| Part::new(text::escape(scan.pattern), Amounts::of(scan.amounts))),
        );
        keep_leaders(&mut patterns, LISTED, |part, metric| Reverse(part.get(metric)));
        patterns
    }
}

fn leaders<Note: Default>(
    table: &TopTable<Note>,
    metrics: &[Metric],
    count: usize,
    row: impl Fn(&Entry<Note>) -> Row,
) -> (Vec<Row>, Amounts) {
    let (mut chosen, mut first_out) = (Vec::new(), [0; 3]);
    for &metric in metrics {
        for (rank, at) in table.ranked(metric, count + 1).into_iter().enumerate() {
            if rank == count {
                first_out[metric as usize] = metric.of(&table.entries()[at].cost);
            } else if !chosen.contains(&at) {
                chosen.push(at);
            }
        }
    }
    let rows = chosen.into_iter().map(|at| Row { first_seen: at, ..row(&table.entries()[at]) });
    (rows.collect(), Amounts::bound(|by| first_out[by as usize].saturating_add(table.floor(by))))
}

fn parts(spread: &Spread, cost: &Cost, count: usize, name: impl Fn(Label) -> String) -> Vec<Part> {
    let mut parts: Vec<_> = spread.parts(measures(cost)).collect();
    parts.sort_unstable_by_key(|&(label, [.., calls])| (Reverse(calls), label));
    keep_leaders(&mut parts, count, |(_, amounts), metric| Reverse(amounts[metric as usize]));
    parts.into_iter().map(|(label, amounts)| Part::new(name(label), Amounts::of(amounts))).collect()
}

pub(super) fn client_name(client: Client<'_>) -> String {
    match client {
        Client::Named(name) => text::escape(name),
        Client::Address(address) => address.to_string(),
        Client::UnixSocket => "unix-socket".into(),
        Client::Unknown => "unknown".into(),
    }
}

pub(super) fn host_name(host: Client<'_>) -> String {
    match host {
        Client::Address(address) => address.ip().to_string(),
        _ => client_name(host),
    }
}
