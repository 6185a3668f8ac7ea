//! Learns how to see from outside what the server is running, and where it counts each command.

use std::{collections::HashSet, ops::Range};

use anyhow::Result;
use hotkeys_ebpf::abi::{GLOBALS_SPAN, Layout};

use super::{
    Mismatch,
    experiment::{Experiment, Trial},
    learn::{capture, observe},
    snapshot::Capture,
};
use crate::{
    probe::Image,
    server::{commands::CommandTable, memory::Memory},
};

#[derive(Clone, Debug, Default)]
pub struct RunningLayout {
    pub globals: Range<u64>,
    /// The address of `server.current_client`.
    pub current_client: u64,
    /// In a client: the command that it sent, which stays when the server rewrites `argv`.
    pub command: u32,
    /// The addresses of integers that are 1 inside `EXEC` and 0 outside any command: the flag that
    /// says so, and the counts of nested calls. Empty if no transaction could be run.
    pub nesting: Vec<u64>,
    /// The address of the list of clients, if it was found.
    pub clients: Option<u64>,
    /// The table entries of the built-in commands, with their ids.
    pub commands: Vec<(u16, u64)>,
}

pub fn learn(
    experiment: &mut Experiment<'_>,
    image: &Image,
    layout: &Layout,
) -> Result<RunningLayout> {
    let mut trials = [Trial::of(&["ECHO", "outside"]), Trial::of(&["ECHO", "again"])];
    let seen = observe(experiment, &mut trials)?;
    let top_level = &seen[0].capture;
    let start = image.binary.globals.start.wrapping_add(image.bias);
    let len = (image.binary.globals.end - image.binary.globals.start).min(GLOBALS_SPAN.into());
    let globals = start..start + len;

    let is_ours = |&at: &u64| {
        seen.iter().all(|one| one.capture.entry.word(at, 0) == Some(one.capture.client))
    };
    let current_client =
        globals.clone().step_by(8).find(is_ours).ok_or(Mismatch("which client is being served"))?;

    let mut trials =
        [&["MULTI"][..], &["ECHO", "inside"], &["EXEC"], &["ECHO", "after"]].map(Trial::of);
    let captures = capture(experiment, &mut trials)?;
    let (nesting, command) = match &captures[..] {
        [_, exec, queued, after] => {
            (nesting(&globals, [top_level, exec, after], queued), sent_command(layout, queued))
        }
        _ => (Vec::new(), layout.command),
    };
    let live = experiment.process;
    let echo = seen[0].entry_word(layout.command).unwrap_or(0);
    Ok(RunningLayout {
        clients: client_list(&globals, top_level.client, live),
        commands: built_in_commands(echo, layout, experiment.table, live),
        globals,
        current_client,
        command,
        nesting,
    })
}

fn nesting(globals: &Range<u64>, outside: [&Capture; 3], queued: &Capture) -> Vec<u64> {
    let rises = |&at: &u64| {
        queued.entry.int(at, 0) == Some(1)
            && outside.iter().all(|one| one.entry.int(at, 0) == Some(0))
    };
    globals.clone().step_by(4).filter(rises).collect()
}

/// From Redis 7 on, that is the last of the running command's twins.
fn sent_command(layout: &Layout, queued: &Capture) -> u32 {
    let at = |offset| queued.entry.word(queued.client, offset);
    let mut twins = (layout.command..=layout.command + 24).rev().step_by(8);
    twins.find(|&offset| at(offset) == at(layout.command)).unwrap_or(layout.command)
}

/// The first list among the globals that has our client near its end, where new ones are added.
fn client_list(globals: &Range<u64>, client: u64, live: &dyn Memory) -> Option<u64> {
    const NEAR: usize = 256;
    let holds_client = |&list: &u64| {
        let nodes = std::iter::successors(live.word(list, 8), |&node| live.word(node, 0));
        let mut nodes = nodes.take(live.word(list, 40).unwrap_or(0).min(NEAR as u64) as usize);
        nodes.any(|node| live.word(node, 16) == Some(client))
    };
    let words = globals.clone().step_by(8).filter_map(|at| live.word(at, 0));
    words.filter(|word| *word >= 1 << 16 && word % 8 == 0).find(holds_client)
}

/// The id of the command whose table entry is at `address`.
pub fn command_at(
    address: u64,
    layout: &Layout,
    table: &CommandTable,
    live: &dyn Memory,
) -> Option<u16> {
    const PAGE: u64 = 4096;
    let text = live.word(address, layout.command_name)?;
    let mut name = [0; 64];
    // The next page may not be there.
    let in_page = ((PAGE - text % PAGE) as usize).min(name.len());
    live.read(text, &mut name).or_else(|| live.read(text, &mut name[..in_page]))?;
    table.id_of(str::from_utf8(name.split(|&byte| byte == 0).next()?).ok()?)
}

/// They lie in one array, and the subcommands of each in another that it points to.
fn built_in_commands(
    known: u64,
    layout: &Layout,
    table: &CommandTable,
    live: &dyn Memory,
) -> Vec<(u16, u64)> {
    // An entry begins with the last word of its name, which a place inside another entry does not.
    let entry = |address: u64| {
        let id = command_at(address, layout, table, live)?;
        let word = table.get(id).name.rsplit('|').next()?;
        live.holds(live.word(address, 0)?, word.as_bytes()).then_some((id, address))
    };
    // The array also holds commands that are disabled, or only a Sentinel's.
    const LONGEST_GAP: i64 = 24;
    let row = |from: u64, step: i64| {
        std::iter::successors(entry(from), move |&(_, at)| {
            (1..=LONGEST_GAP).find_map(|distance| entry(at.checked_add_signed(distance * step)?))
        })
    };
    // An entry has its name twice, so a wrong step can find a few too.
    let is_step = |&step: &i64| {
        let neighbours = [-4, -3, -2, -1, 1, 2, 3, 4].into_iter();
        neighbours.filter_map(|distance| entry(known.checked_add_signed(distance * step)?)).count()
            > 5
    };
    let Some(step) = (64..1024).step_by(8).find(is_step) else {
        return entry(known).into_iter().collect();
    };
    let mut found: Vec<(u16, u64)> = row(known, step).chain(row(known, -step).skip(1)).collect();
    let parents: HashSet<&str> =
        table.iter().filter_map(|(_, command)| Some(command.name.split_once('|')?.0)).collect();
    for (id, address) in found.clone() {
        let name = table.get(id).name.as_str();
        let is_child = |&(id, _): &(u16, u64)| {
            table.get(id).name.split_once('|').is_some_and(|(parent, _)| parent == name)
        };
        if parents.contains(name) {
            let mut pointers = (0..step as u32).step_by(8).filter_map(|at| live.word(address, at));
            let children = pointers.find(|&pointer| entry(pointer).as_ref().is_some_and(is_child));
            found.extend(
                children.into_iter().flat_map(|first| row(first, step).take_while(is_child)),
            );
        }
    }
    log::debug!("found the timers of {} of {} commands", found.len(), table.iter().count());
    found
}
