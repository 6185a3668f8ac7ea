//! Checks a drafted layout by measuring, the real way, commands that played no part in drafting it.

use std::time::Duration;

use anyhow::Result;
use hotkeys_ebpf::abi::{KeySpec, Layout, Peer, Record, family, kind, mode};

use super::{
    Calibration, Mismatch,
    experiment::{Experiment, Trial, nonce},
    learn::Draft,
};
use crate::{
    drain::{keys::KeyList, record},
    server::{
        facts::{Info, Room},
        memory::Memory,
    },
};

/// `doubts_long_replies` has them tried even if the server must evict keys for that.
pub fn confirm(
    draft: Draft,
    experiment: &mut Experiment<'_>,
    doubts_long_replies: bool,
) -> Result<Calibration> {
    let Draft { layout, sockets, command_counter, database_id, running, contents } = draft;
    pretend_echo_has_a_key(experiment)?;
    let layout = choose_socket(experiment, layout, &sockets)?;

    let counted_before = experiment.process.word(command_counter, 0);
    // Every length at which a string's shape may change, and replies that outgrow the buffer.
    let longest =
        if experiment.room != Room::Ample && !doubts_long_replies { 1500 } else { 70_000 };
    let lengths = (0..=130).chain([255, 256, 1000, longest, 30]);
    let mut trials: Vec<Trial> = lengths.map(|len| Trial::of(&["ECHO", &nonce(len)])).collect();
    trials.extend([
        Trial::inline(&["ECHO", &nonce(20)]),
        Trial::inline(&["ECHO", &nonce(50)]),
        Trial::of(&["INFO", "commandstats"]),
        Trial::of(&["COMMAND", "INFO", "get"]),
        Trial::of(&["INFO", "commandstats"]),
    ]);
    let measured = measure(experiment, &mut trials)?;
    for (trial, (record, keys)) in trials.iter().zip(&measured) {
        check_command(experiment, trial, record, keys)?;
        let database =
            database_id.map_or(Some(0), |id| experiment.process.int(record.database, id));
        require(database == Some(0), "the database in use")?;
    }
    let timed = trials.len() - 2;
    check_time(
        experiment,
        [&trials[timed - 1], &trials[timed + 1]],
        &trials[timed],
        &measured[timed].0,
    )?;
    let counted = experiment.process.word(command_counter, 0).zip(counted_before);
    let all_counted = counted.is_some_and(|(after, before)| after >= before + trials.len() as u64);
    require(all_counted, "the count of processed commands")?;

    Ok(Calibration {
        layout,
        command_counter,
        database_id,
        running,
        contents,
        call_cost: time_probed_command(experiment)?,
    })
}

fn require(holds: bool, subject: &'static str) -> Result<(), Mismatch> {
    holds.then_some(()).ok_or(Mismatch(subject))
}

/// This exercises the finding of keys without touching any.
fn pretend_echo_has_a_key(experiment: &mut Experiment<'_>) -> Result<()> {
    let mut table = experiment.table.clone();
    let mut echo = table.resolve(&[b"echo"]).ok_or(Mismatch("the command table"))?.1.clone();
    echo.rule.spec_count = 1;
    echo.rule.specs[0] = KeySpec { begin: 1, step: 1, ..KeySpec::default() };
    table.insert(echo);
    experiment.probes.install(&table)
}

fn measure(
    experiment: &mut Experiment<'_>,
    trials: &mut [Trial],
) -> Result<Vec<(Record, KeyList)>> {
    let records = experiment.exchange(trials)?;
    trials.iter().try_for_each(Trial::check)?;
    let calls = records.iter().filter_map(|bytes| record::split(bytes));
    let measured: Vec<_> = (calls.filter(|(record, _)| record.kind == kind::CALL))
        .map(|(record, names)| {
            let mut keys = KeyList::default();
            keys.extend_from_record(names);
            (record, keys)
        })
        .collect();
    require(measured.len() == trials.len(), "where commands begin and end")?;
    Ok(measured)
}

/// Settles on the way to the descriptor that leads the kernel to our own address.
fn choose_socket(
    experiment: &mut Experiment<'_>,
    draft: Layout,
    sockets: &[(u32, u32)],
) -> Result<Layout> {
    for &(connection, connection_fd) in sockets {
        let mut layout = Layout { connection, connection_fd, ..draft };
        layout.client_len = span(&layout);
        experiment.probes.configure(|config| {
            config.layout = layout;
            config.options.mode = mode::CONFIRM;
        })?;
        let peer = measure(experiment, &mut [Trial::of(&["ECHO", "socket"])])?[0].0.peer;
        if !experiment.probes.mechanisms.client_addresses || is_own(experiment, &peer) {
            return Ok(layout);
        }
    }
    Err(Mismatch("a client's socket").into())
}

fn span(layout: &Layout) -> u32 {
    let words = [
        layout.argv,
        layout.command,
        layout.database,
        layout.connection,
        layout.request_counter,
        layout.reply_counter,
        layout.reply_list,
        layout.reply_list_size,
        layout.waited_keys + 8,
        layout.chunks_fill,
        layout.chunks_list,
    ];
    let ints = [layout.argc, layout.request_type, layout.reply_fill];
    words.map(|at| at + 8).into_iter().chain(ints.map(|at| at + 4)).max().unwrap_or(0)
}

fn is_own(experiment: &Experiment<'_>, peer: &Peer) -> bool {
    match experiment.control.own.address {
        Some(address) => peer.port == address.port(),
        None => peer.family == family::UNIX,
    }
}

fn check_command(
    experiment: &Experiment<'_>,
    trial: &Trial,
    record: &Record,
    keys: &KeyList,
) -> Result<()> {
    let id = experiment.table.resolve(&trial.words()).map(|(id, _)| id);
    require(id == Some(record.command), "which command is running")?;
    require(record.request_bytes == trial.request_len, "the size of a request")?;
    require(record.reply_bytes == trial.reply_len(), Mismatch::REPLY_SIZE.0)?;
    let mut expected = KeyList::default();
    if trial.words[0] == b"ECHO" {
        expected.push_whole(&trial.words[1]);
    }
    Ok(require(keys.iter().eq(expected.iter()), "where a command's arguments are")?)
}

/// Other clients may run the same command meanwhile, so the statistics are only an upper bound.
fn check_time(
    experiment: &Experiment<'_>,
    stats: [&Trial; 2],
    timed: &Trial,
    record: &Record,
) -> Result<()> {
    let name =
        &experiment.table.resolve(&timed.words()).ok_or(Mismatch("the command table"))?.1.name;
    let [before, after] = stats
        .map(|trial| Info::new(trial.reply_bytes()).command_statistic(name, "usec").unwrap_or(0));
    let grown = after.saturating_sub(before);
    let plausible = record.cpu_ns / 1000 <= grown && (record.cpu_ns > 0 || grown == 0);
    Ok(require(plausible, "the time a command takes")?)
}

/// The time from one pipelined `ECHO` to the next: the traps, the probe, and next to nothing else.
fn time_probed_command(experiment: &mut Experiment<'_>) -> Result<Duration> {
    const ROUNDS: usize = 3;
    let mut lowest = u64::MAX;
    for _ in 0..ROUNDS {
        let measured = measure(experiment, &mut vec![Trial::of(&["ECHO", "key"]); 64])?;
        let mut intervals: Vec<u64> =
            measured.windows(2).map(|pair| pair[1].0.started_ns - pair[0].0.started_ns).collect();
        intervals.sort_unstable();
        lowest = lowest.min(intervals[intervals.len() / 2]);
    }
    Ok(Duration::from_nanos(lowest))
}
