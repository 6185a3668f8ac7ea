//! The experiments from which the layout is inferred.

use anyhow::Result;
use hotkeys_ebpf::abi::{GLOBALS_SPAN, Layout, mode};

use super::{
    Mismatch,
    contents::{self, ContentsLayout},
    experiment::{Experiment, Trial, nonce},
    infer::{self, Observation},
    running::{self, RunningLayout},
    snapshot::{self, Capture},
};
use crate::{
    probe::Image,
    server::{
        facts::{Info, Room},
        memory::Memory,
    },
};

const NO_CAPTURE: Mismatch = Mismatch("how commands reach call()");
const NO_TIMER: Mismatch = Mismatch("the time a command takes");

/// A layout that is yet to be confirmed.
pub struct Draft {
    pub layout: Layout,
    /// The ways from the client to its descriptor that are still possible.
    pub sockets: Vec<(u32, u32)>,
    pub command_counter: u64,
    pub database_id: Option<u32>,
    pub running: RunningLayout,
    pub contents: ContentsLayout,
}

pub fn learn(experiment: &mut Experiment<'_>, image: &Image) -> Result<Draft> {
    experiment.probes.configure(|config| config.options.mode = mode::LEARN)?;
    // From Redis 7 on, the first use of each command costs the server 24 kB for good, so few are used.
    let (short, long) = (nonce(12), nonce(200));
    // First, so that the buffer's high-water mark stops moving in step with its fill.
    let mut seen = observe(experiment, &mut [Trial::of(&["ECHO", &nonce(900)])])?;
    seen.extend(observe(
        experiment,
        &mut [
            Trial::of(&["ECHO", &short]),
            Trial::inline(&["ECHO", &short]),
            Trial::of(&["ECHO", &long]),
            Trial::of(&["COMMAND", "INFO", &short, &short, &long]),
        ],
    )?);
    let echo = String::from_utf8_lossy(experiment.control.spelling(b"ECHO")).into_owned();
    // A reply with a length that is filled in afterwards goes to the list, and so do those behind it.
    let mut listed =
        [&["COMMAND", "INFO", &echo][..], &["ECHO", &long], &["ECHO", &short]].map(Trial::of);
    let listed = observe(experiment, &mut listed)?;
    seen.extend(listed.into_iter().map(|one| Observation { deferred: true, ..one }));
    // The shape of a short string may depend on the room that its allocation has to spare.
    let mut lengths = [6, 10, 14, 18, 22, 26, 30].map(|len| Trial::of(&["ECHO", &nonce(len)]));
    seen.extend(observe(experiment, &mut lengths)?);
    seen.extend(observe_queued(experiment)?);

    let mut layout = infer::client_layout(&seen, &image.binary.used_offsets, experiment.process)?;
    if experiment.control.info("server")?.is_valkey_9_0_0() {
        infer::find_chunks(&seen, &mut layout).ok_or(Mismatch::REPLY_SIZE)?;
    }
    locate_dispatcher(experiment, image, &seen[0].capture)?;
    let database_id = learn_database(experiment, image, &seen[0], &mut layout)?;
    let command_counter = learn_globals(experiment, image, &mut layout)?;
    let fd = experiment.control.own.fd;
    let mut sockets = infer::socket_candidates(&seen[0], fd, experiment.process);
    if image.binary.releases_before_replying() {
        learn_waited_keys(experiment, &seen[0], &mut layout)?;
        sockets.splice(..0, infer::bare_socket(&seen[0], fd));
    }
    let running = running::learn(experiment, image, &layout)?;
    let contents = contents::learn(experiment, &layout)?;
    Ok(Draft { layout, sockets, command_counter, database_id, running, contents })
}

pub fn capture(experiment: &mut Experiment<'_>, trials: &mut [Trial]) -> Result<Vec<Capture>> {
    if !experiment.room.allows_transactions()
        && trials.iter().any(|trial| trial.words[0] == b"MULTI")
    {
        return Ok(Vec::new());
    }
    Ok(snapshot::assemble(&experiment.exchange(trials)?).ok_or(NO_CAPTURE)?)
}

pub fn observe(experiment: &mut Experiment<'_>, trials: &mut [Trial]) -> Result<Vec<Observation>> {
    let captures = capture(experiment, trials)?;
    trials.iter().try_for_each(Trial::check)?;
    if captures.len() != trials.len() {
        return Err(NO_CAPTURE.into());
    }
    trials
        .iter()
        .zip(captures)
        .map(|(trial, capture)| observation(experiment, trial, capture))
        .collect()
}

fn observation(
    experiment: &Experiment<'_>,
    trial: &Trial,
    capture: Capture,
) -> Result<Observation> {
    let (_, command) =
        experiment.table.resolve(&trial.words()).ok_or(Mismatch("the command table"))?;
    Ok(Observation {
        name: command.name.clone(),
        argument_count: trial.words.len() as u32,
        first_argument: trial.words[1].clone(),
        inline: trial.inline,
        request_len: trial.request_len,
        reply_len: trial.reply_len(),
        capture,
        ..Observation::default()
    })
}

/// In a transaction the running command differs from the last one received, its twin elsewhere.
fn observe_queued(experiment: &mut Experiment<'_>) -> Result<Option<Observation>> {
    let mut trials =
        [Trial::of(&["MULTI"]), Trial::of(&["ECHO", &nonce(12)]), Trial::of(&["EXEC"])];
    let mut captures = capture(experiment, &mut trials)?;
    // The offsets that `call()` uses must do then.
    if !experiment.room.allows_transactions() || trials[1].error_code() == Some("OOM") {
        return Ok(None);
    }
    trials.iter().try_for_each(Trial::check)?;
    let inner = captures.pop().filter(|_| captures.len() == 2).ok_or(NO_CAPTURE)?;
    Ok(Some(Observation { queued: true, ..observation(experiment, &trials[1], inner)? }))
}

fn locate_dispatcher(
    experiment: &mut Experiment<'_>,
    image: &Image,
    top_level: &Capture,
) -> Result<()> {
    let caller = top_level.return_address.wrapping_sub(image.bias);
    let function = image.binary.callers.iter().find(|function| function.contains(&caller));
    let dispatcher = image.relocated(function.ok_or(NO_CAPTURE)?);
    experiment.probes.configure(|config| {
        config.server.tgid = top_level.tgid;
        config.server.dispatcher_start = dispatcher.start;
        config.server.dispatcher_end = dispatcher.end;
    })
}

/// How many databases can be selected, as far as that can be told without drawing an error.
fn database_count(experiment: &mut Experiment<'_>, image: &Image) -> Result<u32> {
    let in_cluster = experiment.control.info("cluster")?.number::<u8>("cluster_enabled")? != 0;
    let (name, usual) = if in_cluster { ("cluster-databases", 1) } else { ("databases", 16) };
    let setting = image.setting(experiment.process, name);
    Ok(setting.and_then(|address| experiment.process.int(address, 0)).unwrap_or(usual))
}

/// Before Redis 6.2, see [`Layout::waited_keys`].
fn learn_waited_keys(
    experiment: &Experiment<'_>,
    seen: &Observation,
    layout: &mut Layout,
) -> Result<()> {
    const MISSING: Mismatch = Mismatch("what a blocked client waits for");
    layout.waited_keys = infer::waited_keys(seen, experiment.process).ok_or(MISSING)?;
    let mut all_keys = ["del", "unlink", "exists", "touch", "watch"].into_iter();
    layout.all_keys_command =
        all_keys.find_map(|name| experiment.table.id_of(name)).ok_or(MISSING)?.into();
    Ok(())
}

fn learn_database(
    experiment: &mut Experiment<'_>,
    image: &Image,
    in_first: &Observation,
    layout: &mut Layout,
) -> Result<Option<u32>> {
    let mut seen = Vec::new();
    let count = database_count(experiment, image)?.max(1);
    if count == 1 {
        return Ok(None);
    }
    if experiment.room != Room::Ample
        && let Some((database, id)) = infer::database_in_array(in_first, count, experiment.process)
    {
        layout.database = database;
        return Ok(Some(id));
    }
    for number in [0, 1, 5].into_iter().filter(|&number| number < count) {
        let mut trials = [
            Trial::of(&["SELECT", &number.to_string()]),
            Trial::of(&["ECHO", "database"]),
            Trial::of(&["SELECT", "0"]),
        ];
        let mut captures = capture(experiment, &mut trials)?;
        if number > 0 && trials[0].error_code() == Some("ERR") {
            // There is no such database after all.
            break;
        }
        trials.iter().try_for_each(Trial::check)?;
        if captures.len() != trials.len() {
            return Err(NO_CAPTURE.into());
        }
        seen.push((number, observation(experiment, &trials[1], captures.swap_remove(1))?));
    }
    if seen.len() == 1 {
        return Ok(None);
    }
    let (database, id) =
        infer::database(&seen, experiment.process).ok_or(Mismatch("the database in use"))?;
    layout.database = database;
    Ok(Some(id))
}

/// `INFO` prints values that the snapshot of its own start also holds. Returns the address of the
/// count of processed commands.
fn learn_globals(
    experiment: &mut Experiment<'_>,
    image: &Image,
    layout: &mut Layout,
) -> Result<u64> {
    let mut trials = ["stats", "replication", "stats"].map(|section| Trial::of(&["INFO", section]));
    let seen = observe(experiment, &mut trials)?;
    let infos = trials.map(|trial| Info::new(trial.reply_bytes()));
    let mut globals = image.relocated(&image.binary.globals);
    globals.end = globals.end.min(globals.start + u64::from(GLOBALS_SPAN));

    let replication = &infos[1];
    layout.replication_offset = infer::replication_offset(
        &globals,
        &seen[1].capture.entry,
        [replication.text("master_replid")?, replication.text("master_replid2")?],
        [replication.number("master_repl_offset")?, replication.number("second_repl_offset")?],
    )
    .ok_or(Mismatch("the replication offset"))?;

    let info_command = seen[0].entry_word(layout.command).ok_or(NO_CAPTURE)?;
    layout.command_micros = learn_micros(experiment, info_command)?;

    let reading = |index: usize| -> Result<(&dyn Memory, u64)> {
        Ok((&seen[index].capture.entry, infos[index].number("total_commands_processed")?))
    };
    let counter = infer::global_counter(&globals, &[reading(0)?, reading(2)?]);
    Ok(counter.ok_or(Mismatch("the count of processed commands"))?)
}

/// The field of `INFO`'s own table entry that grows past what `INFO commandstats` reports for it.
fn learn_micros(experiment: &mut Experiment<'_>, info_command: u64) -> Result<u32> {
    let micros = fields_reported_as(experiment, info_command, "usec")?;
    if let [only] = micros[..] {
        return Ok(only);
    }
    // While the slow log takes every command, its sum of their times is a twin of the timer. The
    // timer is the one that the count of calls follows.
    let calls = fields_reported_as(experiment, info_command, "calls")?;
    let mut timers = micros.into_iter().filter(|at| calls.contains(&(at + 8)));
    Ok(timers.next().filter(|_| timers.next().is_none()).ok_or(NO_TIMER)?)
}

fn fields_reported_as(
    experiment: &mut Experiment<'_>,
    info_command: u64,
    statistic: &str,
) -> Result<Vec<u32>> {
    let mut candidates: Vec<u32> = (0..512).step_by(8).collect();
    for _ in 0..2 {
        let read = |at: u32| experiment.process.word(info_command, at);
        let before: Vec<(u32, Option<u64>)> = candidates.iter().map(|&at| (at, read(at))).collect();
        let stats = experiment.control.info("commandstats")?;
        let reported = stats.command_statistic("info", statistic).ok_or(NO_TIMER)?;
        let brackets = |(at, before): &(u32, Option<u64>)| {
            before.is_some_and(|before| before <= reported) && read(*at) > Some(reported)
        };
        candidates = before.into_iter().filter(brackets).map(|(at, _)| at).collect();
    }
    Ok(candidates)
}
